"""Files that are easily misread, each kind in several spellings, and the remedies offered."""

import json
import re
import tracemalloc
from unittest import mock

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io
from plain_life import LIVES, PLAIN, assert_is_plain, saved, with_warnings

import batfit_lab as bl
from batfit_lab.cyclers.header import Reading
from batfit_lab.cyclers.reader import from_table, read_logs
from batfit_lab.cyclers.values import Values
from batfit_lab.diagnosis.findings.events import find_other_scale
from batfit_lab.diagnosis.history.gathering import gather_logs

T, A, V, CYCLE = (PLAIN[name] for name in ("time_s", "current_a", "voltage_v", "cycle"))
NO_CURRENT = PLAIN.drop(columns="current_a")
COUNT_AH = (T.diff() * A.abs().rolling(2).mean() / 3600).fillna(0).cumsum()


def read(tmp_path, table, **how):
    return with_warnings(lambda: bl.read_cycler(saved(table, tmp_path, **how)))


@pytest.mark.parametrize(
    ("headings", "encoding"),
    [
        ("時間(s),サイクル,電流(A),電圧(V)", "cp932"),
        ("経過時間[s],サイクル数,電流[A],電圧[V]", "shift_jis"),
        ("시간(s),사이클,전류(A),전압(V)", "euc_kr"),
        ("測試時間,循環,電流(A),電壓(V)", "big5"),
        ("Durée (s),Cycle,Intensité (A),Tension (V)", "cp1252"),
        ("Temps (secondes),Cycle,Courant (ampères),Tension (volts)", "cp1252"),
        ("시간(초),사이클,전류(A),전압(V)", "cp949"),
        ("Tiempo (segundos),Ciclo,Intensidad (A),Tensión (V)", "cp1252"),
        ("duree_s,cycle,courant_A,tension_V", "ascii"),
    ],
)
def test_other_languages(tmp_path, headings, encoding):
    table = pd.concat([T, CYCLE, A, V], axis=1).set_axis(headings.split(","), axis=1)
    assert_is_plain(read(tmp_path, table, encoding=encoding)[0])


def test_a_french_discharge_is_no_charge(tmp_path):
    states = np.array(["Décharge", "Repos", "Charge"])[np.sign(A).astype(int) + 1]
    assert_is_plain(read(tmp_path, PLAIN.assign(current_a=A.abs(), État=states))[0])


@pytest.mark.parametrize(
    ("heading", "encoding"),
    [
        *(
            (each, "utf-8")
            for each in ("I (\ufffdA)", "current_\ufffdA", "I/?A", "I/??A", "I [ÂµA]")
        ),
        ("I/µA", "cp1252"),
        ("Current(μA)", "gbk"),
    ],
)
def test_a_micro_sign_in_any_state(tmp_path, heading, encoding):
    assert_is_plain(read(tmp_path, NO_CURRENT.assign(**{heading: 1e6 * A}), encoding=encoding)[0])


@pytest.mark.parametrize(
    "heading",
    ["current_mA_cm-2", "Current mA g-1", "I (mA·cm⁻²)", "Current (mAg-1)", "Current density (mA)"],
)
def test_a_current_per_size_needs_its_amperes(tmp_path, heading):
    path = saved(NO_CURRENT.assign(**{heading: A / 0.02}), tmp_path)
    options = {"columns": {"current": heading}} if heading.startswith("I ") else {}
    with pytest.raises(bl.InputError, match=r"per area or per mass.*units\.current="):
        bl.read_cycler(path, **options)
    assert_is_plain(bl.read_cycler(path, units={"current": 0.02}, **options))


@pytest.mark.parametrize(
    "columns",
    [
        {"Charge Current (A)": A.clip(lower=0), "Discharge Current (A)": -A.clip(upper=0)},
        {"I_dis_mA": 1e3 * A.where(A < 0), "I_chg_mA": 1e3 * A.where(A > 0)},
        {"Iin": A.clip(lower=0), "Iout": -A.clip(upper=0)},
        {"Courant de charge": A.clip(lower=0), "Courant de décharge": A.clip(upper=0)},
        {"I+ (A)": A.clip(lower=0), "I- (A)": -A.clip(upper=0)},
        {"I/mA": 1e3 * A.where(CYCLE < 3), "<I>/mA": 1e3 * A.where(CYCLE >= 3)},
    ],
)
def test_currents_that_take_turns_are_joined_whichever_is_named(tmp_path, columns):
    path = saved(NO_CURRENT.assign(**columns), tmp_path)
    for named in (None, *columns):
        assert_is_plain(bl.read_cycler(path, columns={"current": named}))


@pytest.mark.parametrize("at_rest", ["Ewe/V", "OCV (V)"])
def test_a_potential_under_two_headings(tmp_path, at_rest):
    both = {at_rest: V.where(A == 0), "<Ewe>/mV": 1e3 * V.where(A != 0)}
    assert_is_plain(read(tmp_path, PLAIN.drop(columns="voltage_v").assign(**both))[0])


def test_a_blank_is_no_change_or_a_rest_but_never_a_lost_voltage(tmp_path):
    assert_is_plain(read(tmp_path, PLAIN.where(PLAIN.diff() != 0))[0])
    assert_is_plain(read(tmp_path, PLAIN.assign(current_a=A.where(A != 0)))[0])
    lost = PLAIN.assign(voltage_v=V.mask((V.index > 5) & (V.index < 45)))
    table, said = read(tmp_path, lost)
    assert (len(table), "39 row(s)" in said) == (len(PLAIN) - 39, True)
    assert len(read(tmp_path, PLAIN.assign(voltage_v=V.where(A != 0)))[0]) == (A != 0).sum()


def test_a_counter_that_restarts_is_counted_on(tmp_path):
    table, said = read(tmp_path, PLAIN.assign(cycle=(CYCLE - 1) % 2 + 1))
    assert_is_plain(table)
    assert "restarts" in said
    assert read(tmp_path, PLAIN.assign(cycle=CYCLE.mask(V.index == 300, 0)))[1] == ""


@pytest.mark.parametrize("key", ["Test Time (s)", "Data Point"])
def test_a_temperature_on_its_own_sheet(tmp_path, key):
    log = PLAIN.rename(columns={"time_s": "Test Time (s)"}).assign(**{"Data Point": T.index})
    probe = log[[key]].assign(**{"Aux_Temperature_1(C)": 20 + log[key] / log[key].max()})
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        probe.iloc[[*range(0, len(T), 7), -1]].to_excel(book, sheet_name="Aux", index=False)
        log.to_excel(book, sheet_name="Channel_1", index=False)
    found_k = bl.read_cycler(tmp_path / "book.xlsx")["temperature_k"]
    np.testing.assert_allclose(found_k, 273.15 + probe.iloc[:, 1], atol=1e-3)


@pytest.mark.parametrize(
    ("voltage", "probe", "whole"),
    [
        ("Cell {} Voltage (V)", "Cell {} Temperature (C)", {}),
        ("V{}", "T{} (°C)", {}),
        ("Tension cellule {} (V)", "Sonde {} (°C)", {}),
        ("Battery {} Voltage (V)", "Battery {} Temp (C)", {"Pack Voltage (V)": 2 * V + 0.03}),
        ("Aux_Voltage_{}(V)", "Aux_Temperature_{}(C)", {"Voltage(V)": 2 * V + 0.03}),
    ],
)
def test_each_cell_of_a_pack_has_its_own_voltage_and_probe(tmp_path, voltage, probe, whole):
    own = {voltage.format(k): V + 0.01 * k for k in (1, 2)}
    own |= {probe.format(k): 20 + k for k in (1, 2)}
    path = saved(PLAIN.drop(columns="voltage_v").assign(**own, **whole), tmp_path)
    assert list(read_logs({"pack": path}, Reading(), None)) == ["pack [1]", "pack [2]"]
    second = bl.read_cycler(path, channel=2)
    assert_is_plain(second.assign(voltage_v=second["voltage_v"] - 0.02))
    np.testing.assert_allclose(second["temperature_k"], 295.15)


def test_a_packs_cells_may_have_letters(tmp_path):
    own = {"Cell A Voltage (V)": V + 0.01, "Cell B Voltage (V)": V}
    path = saved(PLAIN.drop(columns="voltage_v").assign(**own), tmp_path)
    assert_is_plain(bl.read_cycler(path, channel="B"))


def test_numbered_settings_and_variables_are_no_pack(tmp_path):
    others = {"Limit 1 (V)": 2.0, "Limit 2 (V)": 2.1, "VAR1": 2.0, "VAR2": "off"}
    assert_is_plain(read(tmp_path, PLAIN.assign(**others))[0])


def test_a_cells_two_electrodes_are_no_pack(tmp_path):
    electrodes = {"Aux_Voltage_1(V)": V + 0.1, "Aux_Voltage_2(V)": 0.1}
    assert_is_plain(read(tmp_path, PLAIN.assign(**electrodes))[0])


def as_hdf5(path):
    with h5py.File(path, "w") as file:
        file["about"], file["unset"] = "a cell", h5py.Empty("f")
        file.create_group("log").update({"t": T, "cycle": CYCLE, "I": 1e3 * A, "U": V})
        file["log/I"].attrs["units"] = "mA"


BY_CYCLE = PLAIN.groupby("cycle", as_index=False).agg(list)
RECORDS_BY_CYCLE = pd.DataFrame(
    {"cycle": cycle, "data": rows.drop(columns="cycle").to_dict("records")}
    for cycle, rows in PLAIN.groupby("cycle")
)
UNEVEN = {"tags": [["a", "b"]] * 4, "note": [None, *BY_CYCLE["time_s"][1:]]}
WRITERS = {
    "split": lambda path: PLAIN.to_json(path, orient="split"),
    "each cycle's records in JSON": lambda path: RECORDS_BY_CYCLE.to_json(path, orient="records"),
    "each cycle's records in Parquet": RECORDS_BY_CYCLE.to_parquet,
    "beside lists of other lengths": BY_CYCLE.assign(**UNEVEN).to_parquet,
    "records": lambda path: PLAIN.to_json(path, orient="records", indent=1),
    "columns": PLAIN.to_json,
    "padded after a power cut": lambda path: path.write_text(PLAIN.to_csv() + "\0" * 2000),
    "lines": lambda path: PLAIN.to_json(path, orient="records", lines=True),
    "under a key": lambda path: path.write_text(
        json.dumps({"id": 1, "log": PLAIN.to_dict("list")})
    ),
    "lists in JSON": lambda path: BY_CYCLE.to_json(path, orient="records"),
    "lists in Parquet": BY_CYCLE.to_parquet,
    "vectors": lambda path: scipy.io.savemat(path, PLAIN.to_dict("list"), False, oned_as="column"),
    "a struct": lambda path: scipy.io.savemat(path, {"data": PLAIN.to_dict("list")}, False),
    "HDF5": as_hdf5,
}


@pytest.mark.parametrize("name", WRITERS)
def test_other_containers(tmp_path, name):
    WRITERS[name](tmp_path / "log")
    assert_is_plain(bl.read_cycler(tmp_path / "log"))


def test_a_list_of_voltages_in_each_record_is_not_read_as_one_cells(tmp_path):
    PLAIN.assign(voltage_v=[[v, v + 0.05] for v in V]).to_json(tmp_path / "log", orient="records")
    with pytest.raises(bl.InputError, match="'voltage_v' is not a number"):
        bl.read_cycler(tmp_path / "log")


def test_an_open_quote_swallows_no_rows(tmp_path):
    lines = PLAIN.assign(note="a").to_csv(index=False).splitlines()
    lines[9], lines[30] = lines[9].replace(",a", ',"a'), lines[30] + '"'
    (tmp_path / "log.csv").write_text("\n".join(lines))
    with pytest.raises(bl.InputError, match="line 10 opens"):
        bl.read_cycler(tmp_path / "log.csv")


DATES = pd.Timestamp("2024-05-01") + pd.to_timedelta(T, "s")


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (PLAIN.assign(**{"Capacity (mAh)": COUNT_AH}), "count's unit"),
        (PLAIN.assign(current_a=1e3 * A, **{"Capacity (Ah)": COUNT_AH}), "current's"),
        (NO_CURRENT.assign(**{"I (mA)": 1e6 * A, "Capacity (Ah)": COUNT_AH}), "current's"),
        (NO_CURRENT.assign(**{"I (mA)": 1e3 * A, "Capacity (mAh)": COUNT_AH}), "count's unit"),
        (NO_CURRENT.assign(**{"I (mA)": A, "Capacity (Ah)": COUNT_AH}), "current's"),
        (PLAIN.assign(time_s=T / 3600, **{"Capacity (Ah)": COUNT_AH}), "clock's"),
        (PLAIN.assign(time_s=1e3 * T, **{"Capacity (Ah)": COUNT_AH}), "clock's"),
        (PLAIN.assign(time_s=T / 60, Date=DATES), ""),
        (PLAIN.assign(voltage_v=1e3 * V), ""),
        (PLAIN.rename(columns={"voltage_v": "U (mV)"}), ""),
        (PLAIN.assign(current_a=-A), ""),
        (PLAIN.assign(current_a=A.abs()), ""),
        (PLAIN.assign(Voltage=V + 0.2), ""),
    ],
)
def test_the_remedy_that_is_offered_for_the_true_cause_gives_the_plain_log(tmp_path, table, cause):
    try:
        said = read(tmp_path, table)[1]
    except bl.InputError as refusal:
        said = str(refusal)
    key, value = re.search(rf"{cause and f'If the {cause}'}.*? ([\w.]+)=(\w+)", said).groups()
    group, _, name = key.partition(".")
    options = {group: {name: value} if name else value}
    found, said = with_warnings(lambda: bl.read_cycler(tmp_path / "log.csv", **options))
    assert_is_plain(found)
    assert not said


@pytest.mark.parametrize(("offset_a", "noise_a"), [(0.04, 0), (-0.01, 0), (0.02, 5e-4)])
def test_rests_show_a_sensors_offset(tmp_path, offset_a, noise_a):
    logged_a = A + offset_a + np.random.default_rng(0).normal(0, noise_a, len(A))
    table, said = read(tmp_path, PLAIN.assign(current_a=logged_a))
    np.testing.assert_allclose(table["current_a"], A, atol=1e-9 + 4 * noise_a)
    assert "offset" in said


def test_a_slow_step_is_no_offset(tmp_path):
    slow = PLAIN[(CYCLE == 1) & (A != 0)]
    slow = slow.assign(current_a=slow["current_a"] / 25, time_s=T.max() + 25 * slow["time_s"] + 1)
    log = pd.concat([PLAIN[A != 0], slow.assign(cycle=5)])
    np.testing.assert_allclose(read(tmp_path, log)[0]["current_a"], log["current_a"])


@pytest.mark.parametrize(
    "current_a", [A + 0.04 * (A != 0), A * (1 + (A < 0)), A * (1 + (A > 0) / 20)]
)
def test_a_current_that_does_not_balance_is_named(tmp_path, current_a):
    assert "offset, or one range" in read(tmp_path, PLAIN.assign(current_a=current_a))[1]


def test_an_unbalanced_life_is_not_trusted(first_life, lives):
    log = lives[0].log.query("cycle <= 5")
    log = log.assign(current_a=log["current_a"] * (1 + 0.06 * (log["current_a"] > 0)))
    with pytest.warns(bl.TrustWarning, match="give back"):
        results = bl.diagnose(log, cell_type=first_life).results
    assert set(results["verdict"]) == {"unbalanced current"}


@pytest.mark.parametrize(
    ("cycles", "gain", "rows"),
    [
        ([1], 1.25, slice(0, 1)),
        ([1], 0.5, slice(0, 1)),
        ([4], 0.8, slice(3, None)),
        ([2], 2, slice(1, 2)),
        ([], 1, None),
    ],
)
def test_cycles_on_another_scale_are_found(tmp_path, cycles, gain, rows):
    path = saved(PLAIN.assign(current_a=A * np.where(CYCLE.isin(cycles), gain, 1)), tmp_path)
    logs, _ = with_warnings(lambda: read_logs({"log": path}, Reading(), None))
    event = find_other_scale(gather_logs("log", logs))
    assert (event and event.rows) == rows


@pytest.mark.parametrize("n_channels", [1, 4])
def test_a_log_is_read_within_four_times_its_size(tmp_path, n_channels):
    time_s = np.arange(0, 5 * T.max() / n_channels, 1.5)
    own = {name: np.interp(time_s % T.max(), T, PLAIN[name]) for name in ("current_a", "voltage_v")}
    log = pd.DataFrame({"time_s": time_s} | own)
    table = pd.concat(log.assign(channel=k) for k in range(n_channels)).sort_index(kind="stable")
    path = saved(table, tmp_path, float_format="%.6f")
    bl.read_cycler(LIVES / "plain_reference.csv")  # which imports all that it needs
    text_bytes, held_bytes = [], pa.total_allocated_bytes()
    numbers = Values.numbers

    def watched(self):
        text_bytes.append(pa.total_allocated_bytes() - held_bytes)
        return numbers(self)

    tracemalloc.start()
    try:
        with mock.patch.object(Values, "numbers", watched):
            logs, _ = with_warnings(lambda: read_logs({"log": path}, Reading(), None))
        assert sum(len(each.time_s) for each in logs.values()) == len(table)
        assert max(text_bytes) + tracemalloc.get_traced_memory()[1] < 4 * path.stat().st_size
    finally:
        tracemalloc.stop()


def test_a_cell_that_runs_out_of_memory_is_left_out(monkeypatch):
    def greedy(table, name):
        if name == "B":
            raise MemoryError
        return from_table(table, name)

    monkeypatch.setattr("batfit_lab.studies.sources.from_table", greedy)
    with pytest.warns(bl.TrustWarning, match="B ran out of memory"):
        assert set(bl.summarise({"A": PLAIN, "B": PLAIN})["file"]) == {"A"}
