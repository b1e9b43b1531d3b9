"""One file of a life, with odd clocks, other languages and other headings."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from galvani import BioLogic
from helpers import FAULTS
from plain_life import CAPACITIES_AH, LIVES, PLAIN, assert_is_plain, cycles_of, saved, with_warnings

import batfit_lab as bl

DATES = pd.Timestamp("2022-05-09 23:58:01") + pd.to_timedelta(PLAIN["time_s"], "s")
ONE_DAY = pd.Timedelta(days=1)
UNIX_HEADINGS = (("epoch", 1), ("Time (s)", 10**3), ("time (us)", 10**6), ("timestamp_ns", 10**9))
NO_CLOCK = PLAIN.drop(columns="time_s")


@pytest.mark.parametrize(
    ("name", "options", "warning"),
    [
        ("export_pasted_under_earlier", {}, "count once"),
        ("minutes_headed_seconds", {"units": {"time": "min"}}, ""),
        ("unix_microseconds", {}, ""),
        ("stamps_without_marks", {"sign": "discharge_positive"}, ""),
        ("midnight_as_bare_date", {}, ""),
        ("step_clock_with_hold", {}, ""),
        ("start_date_on_every_row", {}, ""),
        ("chinese_gbk", {}, ""),
        ("landt_chinese", {}, ""),
        ("digatron_german", {}, ""),
        ("nul_in_preamble", {}, ""),
    ],
)
def test_each_spelling_gives_the_plain_log(name, options, warning):
    table, said = with_warnings(lambda: bl.read_cycler(LIVES / f"{name}.csv", **options))
    assert_is_plain(table)
    assert (warning in said) if warning else not said


@pytest.mark.parametrize(
    "clock",
    [
        *({"time": (1652087640 + PLAIN["time_s"].astype(int)) * n} for n in (1, 10**3, 10**9)),
        {"timestamp": DATES.dt.strftime("%Y%m%d_%H%M%S")},
        {"time": DATES.dt.strftime("%Y%m%d%H%M%S")},
        {"Date": DATES.dt.strftime("%d.%m.%Y"), "Time": DATES.dt.strftime("%H:%M:%S")},
        {"Date": DATES.dt.strftime("%m/%d/%Y"), "Time": DATES.dt.strftime("%I:%M:%S %p")},
        {"Date": DATES.dt.strftime("%Y-%m-%d"), "Time": pd.to_timedelta(PLAIN["time_s"], "s")},
        {"Date": DATES.dt.strftime("%Y-%m-%d %H:%M:%S").str.removesuffix(" 00:00:00")},
        {"Date": DATES.dt.strftime("%H:%M:%S %d/%m/%Y")},
        {"Date": DATES.dt.strftime("%a %b %d %H:%M:%S %Y")},
        {"Date": DATES.dt.strftime("%d.%m.%Y %H.%M.%S")},
        {"Corrected time (s)": PLAIN["time_s"]},
        *({name: (1652087640 + PLAIN["time_s"].astype(int)) * n} for name, n in UNIX_HEADINGS),
        {"time": DATES.dt.strftime("%y%m%d%H%M%S")},
        {"time": (DATES - 540 * ONE_DAY).dt.strftime("%y%m%d%H%M%S")},  # 201115…: no 15th month
        {"Date": DATES.dt.strftime("%Y%m%d"), "Time": DATES.dt.strftime("%H%M%S")},
        {"Date": 44690 + (DATES.dt.day - 9), "Time": (DATES - DATES.dt.normalize()) / ONE_DAY},
        {"Datum": DATES.dt.strftime("%d.%m.%Y"), "Uhrzeit": DATES.dt.strftime("%H:%M:%S")},
        {"绝对时间": DATES.dt.strftime("%Y年%m月%d日 %H:%M:%S")},
        {"Zeit [Std]": PLAIN["time_s"] / 3600},
        {"測試時間/分": PLAIN["time_s"] / 60},
    ],
)
def test_other_clocks(tmp_path, clock):
    assert_is_plain(bl.read_cycler(saved(NO_CLOCK.assign(**clock), tmp_path)))


@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("Europe/Berlin", "2024-03-30 20:00"),
        ("Europe/London", "2024-10-26 20:00"),
        ("America/Denver", "2024-11-03 01:00"),
        ("Australia/Sydney", "2024-10-05 09:00"),
    ],
)
def test_summer_time_is_taken_out(tmp_path, zone, start):
    dates = pd.Timestamp(start, tz="UTC") + pd.to_timedelta(PLAIN["time_s"], "s")
    on_the_wall = dates.dt.tz_convert(zone).dt.tz_localize(None)
    assert np.ptp(on_the_wall) != np.ptp(dates)
    assert_is_plain(bl.read_cycler(saved(NO_CLOCK.assign(Date=on_the_wall), tmp_path)))


def test_one_date_in_the_far_future_is_a_stray(tmp_path):
    clock_s = (1652087640 + PLAIN["time_s"]).mask(PLAIN.index == 30, 9e11)
    with pytest.warns(bl.TrustWarning, match="stray time"):
        assert len(bl.read_cycler(saved(NO_CLOCK.assign(time=clock_s), tmp_path))) == len(PLAIN) - 1


def test_a_date_beside_a_time_of_day_counts_the_days_between():
    assert bl.read_cycler(LIVES / "date_and_time_apart.csv")["time_s"].iloc[-1] == 260563


def with_a_pause(start, spell):
    """Three days pass before the third cycle."""
    time_s = PLAIN["time_s"] + 74 * 3600 * (PLAIN["cycle"] > 2)
    dates = (pd.Timestamp(start) + pd.to_timedelta(time_s, "s")).dt
    return NO_CLOCK.assign(Date=spell(dates), Time=dates.strftime("%H:%M:%S")), time_s


@pytest.mark.parametrize(
    ("start", "spell"),
    [
        ("2022-05-05 23:00", lambda dates: dates.strftime("%d/%m/%Y")),  # told by its midnight
        ("2022-05-05 23:00", lambda dates: dates.strftime("%m/%d/%Y")),
        ("2022-05-05 01:00", lambda dates: dates.strftime("%Y%m%d")),
        ("2022-05-05 01:00", lambda dates: dates.strftime("%Y-%m-%d 00:00:00")),
        (
            "2022-05-05 01:00",
            lambda dates: (dates.normalize() - pd.Timestamp("1899-12-30")).dt.days,
        ),
    ],
)
def test_a_column_of_days_counts_a_pause_however_it_is_spelt(tmp_path, start, spell):
    table, time_s = with_a_pause(start, spell)
    np.testing.assert_allclose(bl.read_cycler(saved(table, tmp_path))["time_s"], time_s, atol=1)


def test_days_that_could_be_months_are_refused_as_that(tmp_path):
    table, _ = with_a_pause("2022-05-05 01:00", lambda dates: dates.strftime("%d/%m/%Y"))
    with pytest.raises(bl.InputError, match="day first or month first"):
        bl.read_cycler(saved(table, tmp_path))


def test_time_comes_from_the_count_of_charge_where_there_is_none():
    table, said = with_warnings(lambda: bl.read_cycler(LIVES / "capacity_without_time.csv"))
    assert "charge over current" in said
    assert table["time_s"].iloc[-1] == pytest.approx(55808, rel=0.03)
    discharging = table[table["current_a"] < 0].groupby("cycle")["time_s"]
    np.testing.assert_allclose(discharging.agg(np.ptp) / 3600, CAPACITIES_AH, rtol=1e-3)


def test_time_comes_from_a_count_for_each_direction_too(tmp_path):
    table = pd.read_csv(LIVES / "minutes_headed_seconds.csv").drop(columns="time_in_s")
    found, _ = cycles_of(saved(table, tmp_path))
    np.testing.assert_allclose(found["capacity_ah"], CAPACITIES_AH, rtol=2e-3)


def test_amperes_that_are_labelled_ma_are_warned_of(tmp_path):
    table = pd.read_csv(LIVES / "minutes_headed_seconds.csv").assign(time_in_s=PLAIN["time_s"])
    with pytest.warns(bl.TrustWarning, match=r"units\.current=A"):
        bl.read_cycler(saved(table.rename(columns={"current_in_A": "I/mA"}), tmp_path))


@pytest.mark.parametrize("words", [("恒流放", "静置", "恒流充"), ("ELA", "PAU", "LAD")])
def test_states_and_units_in_other_languages(tmp_path, words):
    table = {
        "测试时间/秒": PLAIN["time_s"],
        "电流/毫安": 1e3 * PLAIN["current_a"].abs(),
        "电压/伏": PLAIN["voltage_v"],
        "状态": np.array(words)[np.sign(PLAIN["current_a"]).astype(int) + 1],
    }
    assert_is_plain(bl.read_cycler(saved(pd.DataFrame(table), tmp_path, encoding="gbk")))


def test_a_unit_that_the_count_of_charge_contradicts_is_refused_with_its_remedy(tmp_path):
    with pytest.raises(bl.InputError, match=r"units\.time=min"):
        bl.read_cycler(LIVES / "minutes_headed_seconds.csv")
    table = pd.read_csv(LIVES / "minutes_headed_seconds.csv").drop(columns="current_in_A")
    path = saved(
        table.assign(time_in_s=PLAIN["time_s"], current=1e3 * PLAIN["current_a"]), tmp_path
    )
    with pytest.raises(bl.InputError, match=r"units\.current=mA"):
        bl.read_cycler(path)
    assert_is_plain(bl.read_cycler(path, units={"current": "mA"}))


@pytest.mark.parametrize(
    ("current", "voltage"), [("WE(1).Current (A)", "WE(1).Potential (V)"), ("<I>/A", "<Ewe/V>")]
)
def test_a_heading_may_merely_contain_its_quantity(tmp_path, current, voltage):
    table = PLAIN.rename(columns={"current_a": current, "voltage_v": voltage})
    assert_is_plain(bl.read_cycler(saved(table.assign(**{"Potential applied (V)": 4}), tmp_path)))


@pytest.mark.parametrize(
    "probes",
    [
        {"aux1_temperature_degC": 0, "aux2_temperature_degC": 30},
        {"Cell_Temperature (C)": "", "Environment_Temperature (C)": 30},
        {"Environment_Temperature (C)": 20, "Cell_Temperature (C)": 30},
    ],
)
def test_the_first_probe_that_is_alive_is_taken(tmp_path, probes):
    table = bl.read_cycler(saved(PLAIN.assign(**probes), tmp_path))
    np.testing.assert_allclose(table["temperature_k"], 303.15)


@pytest.fixture
def mpr(tmp_path):
    (tmp_path / "log.mpr").write_bytes(b"BIO-LOGIC MODULAR FILE\0")
    return tmp_path / "log.mpr"


def test_a_three_electrode_mpr_gives_the_voltage_of_its_mpt(mpr, monkeypatch):
    text = FAULTS / "biologic_three_electrode.mpt"
    table = pd.read_csv(text, sep="\t", skiprows=2).drop(columns="mode")
    names = BioLogic.VMPdata_dtype_from_colIDs([4, 77, 441, 11])[0].names  # galvani's own
    stored = SimpleNamespace(data=np.rec.fromarrays(table.to_numpy().T, names=names), flags_dict={})
    monkeypatch.setattr(BioLogic, "MPRfile", lambda _: stored)
    np.testing.assert_allclose(*(bl.read_cycler(each)["voltage_v"] for each in (mpr, text)))


def test_an_mpr_with_unknown_columns_names_its_remedy(mpr, monkeypatch):
    monkeypatch.setattr(
        BioLogic, "MPRfile", lambda _: BioLogic.VMPdata_dtype_from_colIDs([4, 9999])
    )
    with pytest.raises(bl.InputError, match=r"export it as \.mpt"):
        bl.read_cycler(mpr)
