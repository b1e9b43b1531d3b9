"""A life in many files, or in pieces."""

import shutil

import numpy as np
import pandas as pd
import pytest
from plain_life import CAPACITIES_AH, LIVES, PLAIN, cycles_of, saved

import batfit_lab as bl


@pytest.mark.parametrize(
    ("folder", "warning"),
    [
        ("files_named_by_date", "order of their dates"),
        ("later_export_repeats_earlier", "count once"),
        ("log_cut_in_mid_step", ""),
        ("file_for_each_step", ""),
    ],
)
def test_a_life_in_several_files(folder, warning):
    found, said = cycles_of(*sorted((LIVES / folder).iterdir()))
    np.testing.assert_allclose(found["capacity_ah"], CAPACITIES_AH, atol=2e-3)
    assert (warning in said) if warning else not said
    assert found.equals(cycles_of(LIVES / folder)[0])


def test_an_impedance_file_among_them_is_passed_over():
    found, said = cycles_of(LIVES / "steps_with_impedance_file")
    np.testing.assert_allclose(found["capacity_ah"], CAPACITIES_AH[:2], atol=2e-3)
    assert "00005.csv holds an impedance test" in said


@pytest.mark.parametrize("evidence", ["clocks", "cycle numbers", "names"])
def test_without_dates_files_are_ordered_by_what_else_they_have(tmp_path, evidence):
    names = ("part2", "part9", "part10", "part11") if evidence == "names" else "dbca"
    for name, (_, rows) in zip(names, PLAIN.groupby("cycle"), strict=True):
        if evidence != "clocks":
            rows = rows.assign(time_s=rows["time_s"] - rows["time_s"].iloc[0])
        saved(rows if evidence == "cycle numbers" else rows.drop(columns="cycle"), tmp_path, name)
    found, said = cycles_of(*sorted(tmp_path.iterdir()))
    np.testing.assert_allclose(found["capacity_ah"], CAPACITIES_AH, atol=2e-3)
    assert f"order of their {evidence}" in said


def save_apart(folder, names, parts):
    """Each with a clock of its own, and no cycle numbers."""
    for name, rows in zip(names, parts, strict=True):
        own = rows.assign(time_s=rows["time_s"] - rows["time_s"].iloc[0])
        saved(own.drop(columns="cycle"), folder, f"{name}.csv")


def cycles_in(table):
    return [rows for _, rows in table.groupby("cycle")]


def dated(days, layout):
    starts = pd.to_datetime(days)[PLAIN["cycle"] - 1]
    since_s = PLAIN["time_s"] - PLAIN.groupby("cycle")["time_s"].transform("first")
    return PLAIN.assign(date=(starts + pd.to_timedelta(since_s.to_numpy(), "s")).strftime(layout))


PASSED_AH = PLAIN["current_a"] * PLAIN["time_s"].diff().fillna(0) / 3600
COUNTS = {
    "Charge_Capacity": PASSED_AH.clip(lower=0).cumsum(),
    "Discharge_Capacity": -PASSED_AH.clip(upper=0).cumsum(),
}
SPRING = ["2023-01-09", "2023-02-03", "2023-03-20", "2023-04-01"]  # the 20th tells the others' form
DIGATRON = dated(SPRING, "%d.%m.%Y %H:%M:%S").rename(columns={"date": "Zeit"})
DIGATRON["Programmdauer"] = PLAIN.groupby("cycle")["time_s"].transform(lambda s: s - s.iloc[0])
STEPS = [
    rows for _, rows in PLAIN[PLAIN["current_a"] != 0].groupby(["cycle", PLAIN["current_a"] < 0])
]


@pytest.mark.parametrize(
    ("names", "parts", "evidence"),
    [
        ("dbca", cycles_in(dated(SPRING, "%d/%m/%Y %H:%M:%S")), "dates"),
        ("dbca", cycles_in(dated(SPRING, "%m/%d/%Y %H:%M:%S")), "dates"),
        ("dbca", cycles_in(DIGATRON), "dates"),
        ("dbca", cycles_in(PLAIN.assign(Data_Point=PLAIN.index)), "row numbers"),
        ("dbca", cycles_in(PLAIN.assign(**COUNTS)), "counts of charge"),
        (
            [f"CS2_35_{d}" for d in ("8_17_10", "9_7_10", "10_15_10", "1_10_11")],
            cycles_in(PLAIN),
            "names",
        ),
        ([f"{way}_{k}" for k in range(1, 5) for way in ("charge", "discharge")], STEPS, "names"),
        (("part8", "part9", "part10"), [PLAIN[:250], PLAIN[250:390], PLAIN[390:]], "names"),
    ],
)
def test_other_evidence_of_order(tmp_path, names, parts, evidence):
    save_apart(tmp_path, names, parts)
    found, said = cycles_of(*sorted(tmp_path.iterdir()))
    np.testing.assert_allclose(found["capacity_ah"], CAPACITIES_AH, atol=2e-3)
    assert f"order of their {evidence}" in said
    assert "holds" not in said


def test_dates_that_give_two_orders_are_refused(tmp_path):
    days = ["2023-01-09", "2023-02-03", "2023-03-02", "2023-04-01"]
    save_apart(tmp_path, "dbca", cycles_in(dated(days, "%d/%m/%Y %H:%M:%S")))
    with pytest.raises(bl.InputError, match="changes their order"):
        cycles_of(tmp_path)


def test_an_order_of_names_in_which_the_cell_grows_is_warned_of(tmp_path):
    save_apart(tmp_path, ("jan", "feb", "mar", "apr"), cycles_in(PLAIN))
    assert "feb.csv holds 5% more than apr.csv" in cycles_of(tmp_path)[1]


def test_a_table_among_them_that_is_no_log_is_passed_over_but_not_one_that_lacks_a_column(tmp_path):
    saved(PLAIN, tmp_path)
    saved(pd.DataFrame({"type": ["18650"], "maker": ["x"], "mass": [45]}), tmp_path, "about.csv")
    found, said = cycles_of(tmp_path)
    assert len(found) == 4
    assert "about.csv holds no time, current or voltage" in said
    saved(PLAIN.drop(columns="voltage_v"), tmp_path, "about.csv")
    with pytest.raises(bl.InputError, match="no column for voltage"):
        cycles_of(tmp_path)


def test_files_of_one_time_with_other_voltages_are_not_one_cell(tmp_path):
    one = shutil.copy(LIVES / "later_export_repeats_earlier/export_1.csv", tmp_path)
    table = pd.read_csv(one)
    saved(table.assign(**{"Voltage(V)": table["Voltage(V)"] - 0.02}), tmp_path)
    with pytest.raises(bl.InputError, match="not one cell's"):
        cycles_of(tmp_path)


def test_charges_weeks_apart_are_pieces():
    found, _ = cycles_of(LIVES / "field_charges_only.csv")
    np.testing.assert_allclose(found["capacity_ah"], [1.3664, 0.7697, 1.2997, 0.7697], atol=2e-3)


@pytest.mark.parametrize("dropped", [[], ["cycle"]])
def test_the_middles_of_charges_are_pieces(tmp_path, dropped):
    rows = PLAIN[(PLAIN["current_a"] > 0) & PLAIN["voltage_v"].between(3.6, 3.8)]
    found, _ = cycles_of(saved(rows.drop(columns=dropped), tmp_path))
    hours = rows.groupby("cycle")["time_s"].agg(np.ptp) / 3600
    np.testing.assert_allclose(found["capacity_ah"], hours, rtol=1e-3)
