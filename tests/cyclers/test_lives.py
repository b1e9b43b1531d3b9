"""One life of four cycles, spelt as labs keep it: odd clocks, other languages and many files."""

import shutil
import warnings
from types import SimpleNamespace

import fuzzing
import numpy as np
import pandas as pd
import pytest
from galvani import BioLogic
from helpers import FAULTS

import batfit_lab as bl
from batfit_lab.cells.potential_table import read_table
from batfit_lab.cells.sentences import parse_sentence
from batfit_lab.cyclers.finding import name_files
from batfit_lab.cyclers.header import Reading
from batfit_lab.diagnosis.history import gather_logs
from batfit_lab.studies.diagnosing import Group

LIVES = FAULTS / "lives"
PLAIN = pd.read_csv(LIVES / "plain_reference.csv")
CAPACITIES_AH = [2.0383, 1.9897, 1.94, 1.8897]
DATES = pd.Timestamp("2022-05-09 23:58:01") + pd.to_timedelta(PLAIN["time_s"], "s")
ONE_DAY = pd.Timedelta(days=1)
UNIX_HEADINGS = (("epoch", 1), ("Time (s)", 10**3), ("time (us)", 10**6), ("timestamp_ns", 10**9))
NO_CLOCK = PLAIN.drop(columns="time_s")


def with_warnings(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bl.TrustWarning)
        found = action()
    return found, " ".join(str(w.message) for w in caught if w.category is bl.TrustWarning)


def assert_is_plain(table):
    np.testing.assert_allclose(table[list(PLAIN)[1:]], PLAIN.iloc[:, 1:], atol=1e-6)
    np.testing.assert_allclose(table["time_s"], PLAIN["time_s"], rtol=2e-4, atol=1.5)


def saved(table, folder, name="log.csv", **options):
    table.to_csv(folder / name, index=False, **options)
    return folder / name


def cycles_of(*paths):
    def gathered():
        [logs] = Group(name_files(paths), Reading(), None).cells().values()
        return gather_logs("cell", logs).table()

    return with_warnings(gathered)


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


def test_half_cell_tables_as_frames_give_the_lifes_loss():
    cathode = pd.read_csv(LIVES / "cathode_bare_capacity.csv")
    life = bl.diagnose({"A": PLAIN}, anode="graphite", cathode=cathode)
    assert life.results["lli"].iloc[-1] == pytest.approx(0.075, abs=0.005)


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
