"""Each kind of fault that real exports have shown. The inputs are in tests/faults."""

import io
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from helpers import FAULTS, cli, steps_table

import batfit_lab as bl
from batfit_lab.cyclers.header import Reading
from batfit_lab.cyclers.reader import read_logs

EXPECTED = pd.read_csv(FAULTS / "expected.csv", index_col="file").iloc[:, 1:6]
CYCLE = steps_table(
    (600, 0, 4.1, 4.1, 3, 1), (7200, -1, 4.05, 3.0, 61, 1), (600, 0, 3.1, 3.2, 3, 1),
    (7200, 1, 3.3, 4.2, 61, 1),
)  # fmt: skip


def summary(table):
    ranges = table[["current_a", "voltage_v"]].agg(["min", "max"]).to_numpy().T.ravel()
    return np.array([table["time_s"].iloc[-1], *ranges])


def read(path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bl.TrustWarning)
        table = bl.read_cycler(path, **options)
    return table, " ".join(str(w.message) for w in caught if w.category is bl.TrustWarning)


def saved(tmp_path, table):
    table.to_csv(tmp_path / "log.csv", index=False)
    return tmp_path / "log.csv"


@pytest.mark.parametrize(
    ("name", "warning"),
    [
        ("checkup_gap_under_load.csv", "gap under load"),
        ("infer_gap_under_load.csv", "gap under load"),
        ("checkup_lone_zero_volt.csv", "impossible reading"),
        ("novonix_stray_run_time.csv", "stray time"),
        *(
            (name, "")
            for name in (
                "checkup_clocks_forward.csv", "biologic_three_electrode.mpt", "maccor_last_tab.txt",
                "line_break_in_cell.csv", "landt_unsigned.csv", "unsigned_capacity_columns.csv",
                "dst_autumn.csv", "biologic_with_eis_columns.mpt", "maccor_minutes_no_unit.txt",
                "gamry.dta", "biologic_no_current.mpt", "bitrode_formula_time.csv",
                "pybamm_out.csv", "zipped.zip",
            )
        ),
    ],
)  # fmt: skip
def test_what_the_file_proves_is_read(name, warning):
    table, warned = read(FAULTS / name)
    np.testing.assert_allclose(summary(table), EXPECTED.loc[name], rtol=2e-5)
    assert warning in warned
    assert bool(warning) == bool(warned)


@pytest.mark.parametrize(
    ("name", "message", "remedy"),
    [
        ("checkup_two_cells_two_sheets.xlsx", "2 'Channel_2_1'.*sheet=N", {"sheet": 1}),
        ("two_channels_one_with_aux.xlsx", "sheet=N", {"sheet": 1}),
        ("named_column_unit_suffix.csv", "'I_cell_mA'", {"columns": {"current": "I_cell_mA"}}),
        (
            "two_current_columns.csv",
            "'Current' with columns.current=4",
            {"columns": {"current": 4}},
        ),
        ("clock_3600_times.csv", "units.time=1/3600", {"units": {"time": "1/3600"}}),
    ],
)
def test_the_remedy_that_is_named_works(name, message, remedy):
    with pytest.raises(bl.InputError, match=message):
        bl.read_cycler(FAULTS / name)
    np.testing.assert_allclose(summary(read(FAULTS / name, **remedy)[0]), EXPECTED.loc[name], 2e-5)


def test_a_clock_without_a_unit_that_is_too_quick_is_named():
    assert "units.time=min" in read(FAULTS / "calce_cadex.txt")[1]
    table, _ = read(FAULTS / "calce_cadex.txt", units={"time": "min"})
    np.testing.assert_allclose(summary(table), EXPECTED.loc["calce_cadex.txt"])
    assert table["temperature_k"].to_numpy() == pytest.approx(295.15)


def test_a_voltage_of_zero_under_load_is_refused():
    with pytest.raises(bl.InputError, match="impossible"):
        bl.read_cycler(FAULTS / "biologic_zero_potential.mpt")


@pytest.mark.parametrize(
    ("column", "value"), [("voltage_v", 9999), ("voltage_v", 2.5), ("current_a", -9999)]
)
def test_one_impossible_reading_is_left_out(tmp_path, column, value):
    table = CYCLE.copy()
    table.loc[30, column] = value
    found, warned = read(saved(tmp_path, table))
    np.testing.assert_allclose(found, CYCLE.drop(index=30))
    assert "impossible" in warned


def test_one_stray_time_is_left_out(tmp_path):
    table = CYCLE.copy()
    table.loc[30, "time_s"] = 1e6
    found, warned = read(saved(tmp_path, table))
    np.testing.assert_allclose(found, CYCLE.drop(index=30))
    assert "stray time" in warned


def with_pause(witness):
    table = CYCLE.copy()
    step = (table["current_a"].diff() != 0).cumsum()
    step_s = table["time_s"] - table["time_s"].groupby(step).transform("first")
    columns = {"Step Time (s)": step_s, "Capacity (mAh)": step_s * table["current_a"].abs() / 3.6}
    table.loc[30:, "time_s"] += 90  # too short for the voltage to show
    return table.assign(**{witness: columns[witness]})


@pytest.mark.parametrize("witness", ["Step Time (s)", "Capacity (mAh)"])
def test_a_proven_pause_passes_no_charge(tmp_path, witness):
    table, warned = read(saved(tmp_path, with_pause(witness)))
    assert "paused" in warned
    assert table["time_s"].iloc[-1] == CYCLE["time_s"].iloc[-1] + 90
    assert np.trapezoid(table["current_a"].clip(upper=0), table["time_s"]) == pytest.approx(-7200)


def test_missing_rows_and_logging_by_voltage_are_no_gap(tmp_path):
    assert read(saved(tmp_path, CYCLE.drop(index=range(20, 40))))[1] == ""
    time_s = np.cumsum([0, 1, 2, 4, 10, 30, 90, 400, 5000, 600, 200, 80, 30, 10, 5, 2])
    plateau = {"time_s": time_s, "current_a": -1, "voltage_v": 3.4 - 0.02 * np.arange(len(time_s))}
    assert read(saved(tmp_path, pd.DataFrame(plateau)))[1] == ""


def test_a_curve_with_a_gap_is_skipped_by_name(tmp_path):
    file = FAULTS / "infer_gap_under_load.csv"
    assert cli("infer", file, "estimator=xcel_discharge", f"out={tmp_path}") == 0
    assert list(pd.read_csv(tmp_path / "results.csv")["cycle"]) == [1]
    assert "gap of 6 min" in (tmp_path / "skipped.csv").read_text()


@pytest.mark.parametrize("heading", ["Channel", "Cell_ID", "Battery name"])
@pytest.mark.parametrize("is_interleaved", [False, True])
def test_cells_in_one_table_are_kept_apart(tmp_path, heading, is_interleaved):
    other = CYCLE.assign(current_a=2 * CYCLE["current_a"], **{heading: "b"})
    both = pd.concat([CYCLE.assign(**{heading: "a"}), other])
    path = saved(tmp_path, both.sort_index(kind="stable") if is_interleaved else both)
    with pytest.raises(bl.InputError, match=r"2 cells.*channel=a"):
        bl.read_cycler(path)
    np.testing.assert_allclose(bl.read_cycler(path, channel="b"), other.drop(columns=heading))
    assert list(read_logs({"log": path}, Reading(), None)) == ["log [a]", "log [b]"]


def test_joined_exports_of_two_channels_are_refused(tmp_path):
    text = (FAULTS / "novonix_stray_run_time.csv").read_text()
    (tmp_path / "two.csv").write_text(text.replace("Channel: 4", "Channel: 3", 1))
    with pytest.raises(bl.InputError, match="another cell"):
        bl.read_cycler(tmp_path / "two.csv")


def test_unsigned_current_with_no_witness_has_a_remedy(tmp_path):
    path = saved(tmp_path, CYCLE.assign(current_a=CYCLE["current_a"].abs(), State="X1"))
    with pytest.raises(bl.InputError, match=r"X1.*sign=from_voltage"):
        bl.read_cycler(path)
    np.testing.assert_allclose(bl.read_cycler(path, sign="from_voltage"), CYCLE)


def test_dates_under_any_heading_are_a_clock(tmp_path):
    dates = pd.Timestamp("2024-05-01 10:00") + pd.to_timedelta(CYCLE["time_s"], "s")
    table = CYCLE.drop(columns="time_s").assign(Zeitstempel=dates)
    np.testing.assert_allclose(bl.read_cycler(saved(tmp_path, table)), CYCLE)


def test_parquet_also_in_a_zip_and_past_the_limit(tmp_path, monkeypatch):
    table = CYCLE.assign(temperature_k=300.0)
    with zipfile.ZipFile(tmp_path / "log.zip", "w") as archive:
        archive.writestr("folder/log.parquet", table.to_parquet())
        archive.writestr("__MACOSX/._log.parquet", "x")
    np.testing.assert_allclose(bl.read_cycler(tmp_path / "log.zip"), table)
    pd.DataFrame(np.zeros((10**5, 3)), columns=list(CYCLE)[:3]).to_parquet(tmp_path / "large")
    monkeypatch.setattr("batfit_lab.base.tabular.trees.MAX_CELLS", 10**5)
    with pytest.raises(bl.InputError, match="over the limit"):
        bl.read_cycler(tmp_path / "large")


@pytest.mark.parametrize(
    "start",
    [b"PAR1", b"NEWARE\0", b"\0\1\0\0Standard Jet", b"BIO-LOGIC MODULAR", b"\xd0\xcf\x11\xe0"],
)
def test_a_damaged_binary_file_gets_a_message(tmp_path, start):
    (tmp_path / "log").write_bytes(start + bytes(range(256)) * 20)
    with pytest.raises(bl.InputError, match="not a readable"):
        bl.read_cycler(tmp_path / "log")


def test_an_archive_of_several_logs_is_refused(tmp_path):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name in ("a.csv", "b.csv"):
            archive.writestr(name, CYCLE.to_csv())
    (tmp_path / "logs.zip").write_bytes(content.getvalue())
    with pytest.raises(bl.InputError, match="Unzip"):
        bl.read_cycler(tmp_path / "logs.zip")


def test_the_cyclers_own_files(shared_data):
    for name, *expected in pd.read_csv(shared_data / "binary/expected.csv").to_numpy():
        found, known = summary(read(shared_data / "binary" / name)[0]), ~np.isnan(expected)
        np.testing.assert_allclose(found[known], np.array(expected)[known], 1e-4, err_msg=name)
    assert read(shared_data / "binary/neware.nda")[0]["temperature_k"].between(296, 304).all()


def test_measured_lives_have_no_false_gap(shared_data):
    assert read(shared_data / "camp/b10a_cell3.csv.gz")[1] == ""
    table, warned = read(shared_data / "p45b/charge_000.csv.gz")
    assert (table["time_s"].iloc[-1], warned) == (106670, "")
