"""Half-cell tables and step sentences as labs write them, and damaged input."""

import fuzzing
import numpy as np
import pandas as pd
import pytest
from plain_life import LIVES, PLAIN, saved

import batfit_lab as bl
from batfit_lab.cells.potential_table import read_table
from batfit_lab.cells.sentences import parse_sentence


@pytest.mark.parametrize("name", ["cathode_bare_capacity.csv", "anode_bare_ah.csv"])
def test_a_column_headed_as_a_capacity_is_one_also_below_1(name):
    sweep = read_table(LIVES / name)
    assert (sweep.x.min(), sweep.x.max()) == (0, 1)
    assert "as capacity" in sweep.taken


def test_units_inside_cells_are_read_and_an_empty_column_passed_over(tmp_path):
    table = pd.read_csv(LIVES / "cathode_bare_capacity.csv")
    spelt = {
        "a": table["Capacity"].map("{} mAh".format),
        "": "",
        "b": (1e3 * table["Voltage"]).map("{:.1f}mV".format),
    }
    found, clean = map(
        read_table, (saved(pd.DataFrame(spelt), tmp_path), LIVES / "cathode_bare_capacity.csv")
    )
    np.testing.assert_allclose([found.x, found.potential_v], [clean.x, clean.potential_v])


def test_a_table_of_too_many_rows_is_refused(monkeypatch):
    monkeypatch.setattr("batfit_lab.base.tabular.small.MAX_ROWS", 10)
    with pytest.raises(bl.InputError, match="limit of 10 rows"):
        read_table(LIVES / "anode_bare_ah.csv")


def test_half_cell_tables_as_frames_give_the_lifes_loss():
    cathode = pd.read_csv(LIVES / "cathode_bare_capacity.csv")
    life = bl.diagnose({"A": PLAIN}, anode="graphite", cathode=cathode)
    assert life.results["lli"].iloc[-1] == pytest.approx(0.075, abs=0.005)


@pytest.mark.parametrize(
    ("text", "usual"),
    [
        ("Discharge at 1C for 2 hours until 2.5 V", "Discharge at 1C for 2 hours or until 2.5 V"),
        ("Charge at 4.2 V until C/20", "Hold at 4.2 V until C/20"),
        ("Discharge at 1C until < 3 V", "Discharge at 1C until 3 V"),
        ("Discharge at 0 A for 1 hour", "Rest for 1 hour"),
        ("Rest for 1 hour(1 minute period)", "Rest for 1 hour"),
    ],
)
def test_pybamms_other_ways_to_write_a_step(text, usual):
    assert parse_sentence(text, 2.0) == parse_sentence(usual, 2.0)


@pytest.mark.parametrize(
    ("text", "why"),
    [
        ("Discharge at 2 Ohm for 1 hour", "constant resistance"),
        ("Discharge at 1C until > 3 V", "would end at once"),
    ],
)
def test_steps_that_are_not_simulated_are_refused_by_name(text, why):
    with pytest.raises(bl.InputError, match=why):
        parse_sentence(text, 2.0)


@pytest.mark.parametrize("clock", ["1" + "0" * 500 + ":15:59", "1" + "0" * 5000 + "d 09:15:59"])
def test_a_clock_of_countless_digits_is_refused(tmp_path, clock):
    text = (LIVES / "date_and_time_apart.csv").read_text()
    (tmp_path / "log.csv").write_text(text.replace("09:15:59", clock, 1))
    with pytest.raises(bl.InputError, match="line 3"):
        bl.read_cycler(tmp_path / "log.csv")


@pytest.mark.parametrize(
    ("parser", "n"), [("cycler", 100), ("table", 200), ("sentence", 1000), ("expression", 1000)]
)
def test_damaged_input_gives_a_result_or_a_refusal(parser, n):
    assert list(fuzzing.failures(parser, range(n))) == []
