"""A diagnosis predicts cycles that were hidden from it, and says what the margin to plating is."""

import numpy as np
import pandas as pd
import pytest

import batfit_lab as bl
from batfit_lab.cyclers.reader import from_table
from batfit_lab.diagnosis.history import hiding
from batfit_lab.diagnosis.history.gathering import gather_logs
from batfit_lab.diagnosis.posterior.draws import Band, Draws
from batfit_lab.diagnosis.quantities import plating
from batfit_lab.diagnosis.quantities.modes import Loss
from batfit_lab.diagnosis.simulated_life import CYCLE, ageing, simulate_life

CHECK_UP = ("Charge at C/20 until 4.2 V", "Discharge at C/20 until 3.0 V")
HIDDEN = [5, 8]


@pytest.fixture(scope="module")
def log():
    protocols = [CHECK_UP if number % 3 == 2 else CYCLE for number in range(1, 10)]
    return simulate_life(ageing(9, 0.1, 0.04, 0.05), physics="zones", protocols=protocols).log


def with_longer_check_ups(log, factor):
    steps_s = log["time_s"].diff().fillna(0) * np.where(log["cycle"].isin(HIDDEN), factor, 1)
    return log.assign(time_s=steps_s.cumsum())


def test_hidden_check_ups_are_predicted_and_reported(log, tmp_path):
    life = bl.diagnose(log, anode="graphite", cathode="nmc811")
    checks = life.checks
    assert list(checks["cycle"]) == HIDDEN
    assert set(checks["kind"]) == {"check-up"}
    measured_ah = life.cycles.set_index("cycle")["discharge_ah"][HIDDEN]
    np.testing.assert_allclose(checks["measured_ah"], measured_ah, rtol=1e-3)
    np.testing.assert_allclose(checks["predicted_ah"], measured_ah, rtol=0.005)
    assert checks["held"].all()
    assert (checks["predicted_ah_high"] / checks["predicted_ah_low"] < 1.1).all()
    life.save(tmp_path)
    assert "predicted the capacity of 2 hidden check-ups" in (tmp_path / "report.html").read_text()
    assert list(pd.read_csv(tmp_path / "checks.csv")) == list(checks)
    pd.testing.assert_frame_equal(bl.load_life(tmp_path).checks, checks, check_dtype=False)
    assert list(life.differentials["cycle"].unique()) == [2, *HIDDEN]


def test_a_prediction_has_not_seen_its_cycle_and_a_failed_one_widens_the_bands(log, first_life):
    sound, spoilt = (
        bl.diagnose(with_longer_check_ups(log, factor), cell_type=first_life)
        for factor in (1.0, 1.12)
    )
    np.testing.assert_allclose(spoilt.checks["predicted_ah"], sound.checks["predicted_ah"], 0.003)
    assert not spoilt.checks["held"].any()
    assert "times as wide" in spoilt.cells[0].checked
    assert "times as wide" not in sound.cells[0].checked
    assert spoilt.results["lli_sd"][6] > 1.5 * sound.results["lli_sd"][6]


def test_a_log_of_one_protocol_says_that_it_allows_no_check(first_life):
    assert first_life.checks.empty
    assert "could not test itself" in first_life.cells[0].checked


def test_no_cycle_is_hidden_that_a_type_has_seen_or_that_has_no_other_near_it(log):
    def hidden(log, taught):
        history = gather_logs("cell", {"cell": from_table(log, "cell")})
        return [history.records[k].number for k in hiding.to_hide(history, np.array(taught, int))]

    assert hidden(log, [4]) == [8]
    assert hidden(log.assign(cycle=100 * log["cycle"]), []) == []


def test_a_loss_is_resolved_only_if_its_band_tells_something():
    bands = [(0.038, -0.047, 0.123), (0.01, -0.02, 0.04), (0.27, 0.2, 0.35), (0.3, 0.1, 0.5)]
    value, low, high = np.array(bands).T
    found = Loss.of(Band(value, (high - low) / 4, low, high), True, 1.0)
    assert list(found.resolved) == [False, True, True, False]


@pytest.mark.parametrize(
    ("mv", "status", "words"),
    [
        ((30, -45, 110), "unresolved", "unresolved: the anode's lowest potential is 30 mV"),
        ((60, 20, 100), "resolved", "stays above 0 V"),
        ((-90, -150, -30), "resolved", "falls below 0 V from cycle 7"),
        ((2, -8, 12), "resolved", "comes near 0 V"),
    ],
)
def test_the_margin_to_plating_is_a_finding_or_is_called_unresolved(mv, status, words):
    columns = {
        f"lowest_anode_v{end}": [v / 1e3] for end, v in zip(("", "_low", "_high"), mv, strict=True)
    }
    results = pd.DataFrame(columns | {"cycle": 7, "lowest_anode_v_status": status})
    said = plating.margin_in_words(results, has_charges=True)
    assert words in said
    assert ("unresolved" in said) == (status == "unresolved")


def test_no_current_is_called_safe_beyond_what_the_data_support(first_life, discharges_life):
    results, cell = first_life.results, first_life.cells[0]
    excludes_zero = (results["lowest_anode_v_low"] > 0) | (results["lowest_anode_v_high"] < 0)
    assert ((results["lowest_anode_v_status"] == "resolved") == excludes_zero).all()
    assert len(cell.charge_limits) == excludes_zero[list(cell.ends)].sum()
    c_rates = plating.safe_c_rates(Draws(first_life.fits[0].posterior.at_cycle(0)), 0.5)
    assert c_rates.max() == pytest.approx(0.5)
    assert set(discharges_life.results["lowest_anode_v_status"]) == {"unresolved"}
    assert discharges_life.cells[0].charge_limits == []
