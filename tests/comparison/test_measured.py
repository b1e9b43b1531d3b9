"""What a log says with no fit: each cycle's sums, the end of life, and the knee."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import cli, steps_table

import batfit_lab as bl
from batfit_lab.diagnosis.comparison.fading import Fading
from batfit_lab.diagnosis.history.labels import Label, label_of, read_labels
from batfit_lab.reports.figures import file_stems


def cycle(number, discharge_s=3600):
    return [
        (6480, 1.0, 3.4, 4.2, 109, number),
        (1800, (1.0, 0.05), 4.2, 4.2, 61, number),
        (600, 0.0, 4.18, 4.18, 11, number),
        (10, -4.0, 4.06, 4.02, 11, number),
        (600, 0.0, 4.17, 4.17, 11, number),
        (discharge_s, -2.0, 4.0, 3.0, 61, number),
        (600, 0.0, 3.2, 3.3, 11, number),
    ]


def test_each_cycle_has_its_sums():
    log = steps_table(*cycle(1), *cycle(2, 3420), *cycle(3)[:2])
    log["temperature_k"] = np.where(log["current_a"] == -2, 308.0, 298.0)
    table = bl.summarise(log, capacity_ah=2.5)
    in_hold_ah = 0.5 * 0.95 / np.log(20)
    expected = {
        "charge_ah": 1.8 + in_hold_ah,
        "discharge_ah": 2 + 40 / 3600,
        "charge_wh": 1.8 * 3.8 + in_hold_ah * 4.2,
        "discharge_wh": 7 + 4.04 * 40 / 3600,
        "coulombic_efficiency": (2 + 40 / 3600) / (1.8 + in_hold_ah),
        "mean_discharge_v": 3.503,
        "hold_s": 1800,
        "mean_temperature_k": 298 + 10 * 3600 / 13690,
        "peak_temperature_k": 308,
        "charge_c_rate": 0.4,
        "discharge_c_rate": 0.8,
        "pulse_resistance_ohm": 0.04,
        "health": (2 + 40 / 3600) / 2.5,
    }
    assert table.iloc[0][list(expected)].to_dict() == pytest.approx(expected, rel=1e-3)
    assert table[["coulombic_efficiency", "health"]].iloc[2].isna().all(), "a trailing half cycle"
    assert bl.summarise(log)["health"][1] == pytest.approx(0.95, abs=1e-3)


def test_pieces_that_begin_anywhere_give_no_health():
    starts_v = np.random.default_rng(0).uniform(3.55, 3.7, 30)
    log = steps_table(*((8000 * (4.2 - v), 1.0, v, 4.2, 50, k + 1) for k, v in enumerate(starts_v)))
    log["time_s"] += 86400 * log["cycle"]
    table = bl.summarise(log)
    assert len(table) == 30
    assert table["health"].isna().all()


def test_the_command_passes_over_a_cells_csv_and_a_bad_file(tmp_path, capsys):
    steps_table(*cycle(1), *cycle(2)).to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "cells.csv").write_text("file,name\na.csv,A\n")
    (tmp_path / "notes.csv").write_text("nothing,to,see")
    assert cli("summarise", tmp_path, f"out={tmp_path / 'out'}") == 0
    assert list(pd.read_csv(tmp_path / "out/cycles.csv")["file"]) == ["a.csv"] * 2
    said = capsys.readouterr().err
    assert "notes.csv" in said
    assert "cells.csv" not in said
    assert cli("summarise", tmp_path / "a.csv", "capacity_ah=-1") == 2


def test_diagnose_writes_the_same_table(two_lives, lives):
    written = pd.read_csv(two_lives / "cycles.csv")[:12].select_dtypes("number")
    alone = bl.summarise(lives[0].log)
    for name in written.columns.drop("fault"):
        np.testing.assert_allclose(written[name], alone[name], rtol=1e-6, err_msg=name)


def fading(cycles, health):
    results = pd.DataFrame({"cycle": cycles, "capacity_ah": 2 * health, "time_h": 3.0 * cycles})
    results["throughput_ah"] = 4.0 * np.arange(len(cycles))
    return Fading(SimpleNamespace(results=results, usual=np.arange(len(cycles)), first=0))


def test_the_end_of_life_is_measured_and_counts_the_cycles_that_were_not_logged():
    cycles = np.arange(0, 501, 50)
    health = 1 - cycles / 2100
    health[3] = 0.7  # one odd check-up
    found = fading(cycles, health).end_of_life(0.8)
    assert found["cycle_at_80"] == 420
    assert found["time_h_at_80"] == pytest.approx(1260)
    assert found["throughput_ah_at_80"] == pytest.approx(420 * 4 * 0.9, rel=0.05)
    assert np.isnan(fading(cycles, health).end_of_life(0.7)["cycle_at_70"])


def test_scattered_pieces_reach_no_end_of_life_and_no_knee():
    pieces = fading(np.arange(40), np.append(1, np.random.default_rng(0).uniform(0.6, 1, 39)))
    assert np.isnan([*pieces.end_of_life(0.8).values(), *pieces.knee().values()]).all()
    assert pieces.reach("cycles") == 39
    uneven = np.array([1.0, 0.9, 0.89, 0.7, 0.69, 0.5])  # but a fade, however uneven, counts
    np.testing.assert_allclose(fading(np.arange(6), uneven).usual["health"], uneven)


@pytest.mark.parametrize("seed", range(5))
def test_a_knee_is_found_only_where_there_is_one(seed):
    cycles = np.arange(1, 801, 4)
    usual = 1 - 0.004 * np.sqrt(cycles) - 5e-5 * cycles
    usual += np.random.default_rng(seed).normal(0, 0.003, len(cycles))
    assert np.isnan(fading(cycles, usual).knee()["knee_cycle"])
    bent = usual - 8e-4 * (cycles - 560).clip(0)
    assert fading(cycles, bent).knee()["knee_cycle"] == pytest.approx(560, abs=20)


@pytest.mark.parametrize("ending", ["", ".csv", ".csv.gz"])
def test_a_name_is_not_cut_at_its_dot(ending):
    labels = {f"cell_0.{n}C{ending}": Label(f"at {n}", "") for n in (5, 2)}
    assert label_of(labels, "cell_0.5C.csv.gz", "cell_0.5C.csv.gz").name == "at 5"
    assert label_of(labels, "cell_0.7C.csv", "cell_0.7C.csv").name == "cell_0.7C.csv"


def test_further_columns_make_the_conditions_where_none_is_named(tmp_path):
    rows = "file,T,serial\na,25,1\nb,25,2\nc,45,3\n"
    (tmp_path / "cells.csv").write_text(rows)
    labels = read_labels(tmp_path / "cells.csv")
    assert [each.condition for each in labels.values()] == ["T 25", "T 25", "T 45"]
    assert labels["c"].more == {"T": "45", "serial": "3"}


def test_figures_are_named_safely_and_apart():
    names = ["cell_0.5C.csv", "../A", "a", "<>", "电池 1"]
    assert file_stems(names) == ["cell_0.5C", "A", "a_3", "cell", "电池_1"]
