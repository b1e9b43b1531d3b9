import gzip
import re
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from helpers import steps_table

import batfit_lab as bl
from batfit_lab.cyclers import reader

STEPS = [(590, 0, 4.1, 4.1, 6, 1), (7200, -0.5, 4.05, 3.0, 31, 1), (600, 0, 3.1, 3.3, 6, 1),
         (90000, 0.04, 3.35, 4.2, 31, 2)]  # fmt: skip
CLEAN = steps_table(*STEPS).round(6)
STEP = np.repeat(np.arange(4), [each[4] for each in STEPS])
T, A, V, CYCLE = (CLEAN[name] for name in CLEAN)
STEP_T = T - T.groupby(STEP).transform("first")
STATE = np.array(["R", "D", "R", "C"])[STEP]
NEWARE_STATE = np.array(["Rest", "CC_DChg", "Rest", "CC_Chg"])[STEP]


def hms(seconds):
    return [f"{s // 3600:.0f}:{s % 3600 // 60:02.0f}:{s % 60:06.3f}" for s in seconds]


def dates(layout, start=datetime(2024, 3, 1, 22)):
    return [(start + timedelta(seconds=s)).strftime(layout) for s in T]


def text(columns, **options):
    return pd.DataFrame(columns).to_csv(index=False, **options)


def nested():
    lines = [
        "Cycle Index,Chg. Cap.(Ah)",
        ",Step Index,Step Type,Step Time",
        ",,DataPoint,Time,Current(mA),Voltage(V)",
    ]
    for k, clock in enumerate(hms(STEP_T)):
        step = f"{STEP[k] + 1},{NEWARE_STATE[k]},1:00:00"
        if k == 0:
            lines.append(f"1,0.5,{step}")
        elif STEP[k] != STEP[k - 1]:
            lines += [f"{CYCLE[k]},0.5"] * int(CYCLE[k] != CYCLE[k - 1]) + [f",{step}"]
        lines.append(f",,{k},{clock},{abs(A[k]) * 1e3},{V[k]}")
    return "\n".join(lines)


PLAIN = text(CLEAN)
LINES = PLAIN.splitlines()
FILES = {
    "plain": PLAIN,
    "arbin": text(
        {
            "Date_Time": dates("%m/%d/%Y %H:%M:%S"),
            "Test_Time(s)": T + 30,
            "Step_Time(s)": STEP_T,
            "Current(A)": A,
            "Voltage(V)": V,
            "Aux_Voltage_1(V)": 0,
            "dV/dt(V/s)": 0,
        }
    ),
    "maccor": "Today's Date\t01/02/2024\n"
    + text(
        {
            "Cyc#": CYCLE,
            "Step": STEP,
            "Test (Min)": T / 60,
            "Step (Min)": STEP_T / 60,
            "Amps": A.abs(),
            "Volts": V,
            "State": STATE,
        },
        sep="\t",
    ),
    "maccor days": text(
        {
            "TestTime": [f"  {s // 86400:.0f}d {hms([s % 86400])[0]}" for s in T],
            "mAmps": 1e3 * A,
            "Volts": V,
        }
    ),
    "biologic": "EC-Lab ASCII FILE\nNb header lines : 4\nEwe ctrl range : min = 0,00 V\n"
    + text(
        {"time/s": T, "control/mA": 0, "Ewe/V": V, "<I>/mA": 1e3 * A},
        sep="\t",
        decimal=",",
        float_format="%.9E",
    ),
    "neware": text(
        {
            "Step Type": NEWARE_STATE,
            "Time": hms(STEP_T),
            "Total Time": hms(T),
            "Current(µA)": 1e6 * A,
            "Voltage(mV)": 1e3 * V,
        }
    ),
    "neware nested": nested(),
    "neware nested, tabs in quotes": re.sub(r"[^,\n]+", '"\t\\g<0>"', nested()),
    "tabs after commas": PLAIN.replace(",", ",\t"),
    "settings that pass for a header": "BT-Lab ASCII FILE\nlim1_type   Time   Ecell   |I|\n"
    + "lim1_pct    100    100     100\nLimits: Time, Current, Voltage\n\n"
    + text({"time/s": T, "Ecell/V": V, "I/mA": 1e3 * A}, sep="\t"),
    "basytec": "~Resultfile\n~\n"
    + text({"~Time[h]": T / 3600, "U[V]": V, "I[A]": A, "T[°C]": 25, "State": 1}, sep=" "),
    "novonix": '[Summary]\n{"a":"b,c\n[Data]\n'
    + text({"Run Time (h)": T / 3600, "Current (A)": A, "Potential (V)": V}),
    "bdf": text({"Test Time / ms": 1e3 * T, "Voltage / V": V, "Current / A": A}),
    "bdf names": text({"test_time_second": T, "voltage_volt": V, "current_ampere": A}),
    "unit row": "t,I,U\n[min],[mA],[V]\n" + text({"t": T / 60, "i": 1e3 * A, "u": V}, header=False),
    "zero on each step's first row": text(CLEAN.assign(time_s=T.mask(STEP_T == 0, 0))),
    "chinese": text({"总时间": hms(T), "电流(mA)": 1e3 * A, "电压(V)": V}),
    "digatron": text({"Program Duration#s": T, "Voltage#V": V, "Current#A": A}),
    "step clock": text({"Step Time (s)": STEP_T, "Current": A, "Voltage": V}),
    "iso dates": text({"timestamp": dates("%Y-%m-%dT%H:%M:%SZ"), "current": A, "voltage": V}),
    "serial dates": text({"Date Time": 45000 + T / 86400, "current": A, "voltage": V}),
    "day first": text({"Date": dates("%d/%m/%Y %H:%M:%S"), "current": A, "voltage": V}),
    "month first": text({"Date": dates("%m/%d/%Y %I:%M:%S %p"), "current": A, "voltage": V}),
    "time of day": text(
        {"Date": dates("%d.%m.%Y"), "Time": dates("%H:%M:%S"), "current": A, "voltage": V}
    ),
    "semicolons": "sep=;\n" + text(CLEAN, sep=";", decimal=","),
    "quoted commas": text(CLEAN, decimal=","),
    "thousands": text(CLEAN.assign(time_s=[f"{s:,.0f}" for s in T])),
    "quoted lines": "\r\n".join(f'"{line}"' for line in LINES),
    "empty and repeated rows": "\n".join(
        [*LINES[:9], "", ",,,", LINES[8], LINES[0], *LINES[9:], "Total,1,2,3"]
    ),
    "newest first": "\n".join([LINES[0], *LINES[:0:-1]]),
    "state shows the sign": text({"time": T, "current": -A, "voltage": V, "status": NEWARE_STATE}),
    "unicode minus": PLAIN.replace("-", "−"),
}


def read(tmp_path, content, **options):
    path = tmp_path / "export.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return bl.read_cycler(path, **options)


def assert_is_clean(table):
    assert [name for name in table if name != "temperature_k"] == [
        "time_s",
        "current_a",
        "voltage_v",
        "cycle",
    ]
    np.testing.assert_allclose(table.iloc[:, :3], CLEAN.iloc[:, :3], atol=1e-6)


@pytest.mark.parametrize("name", FILES)
def test_every_form_gives_the_clean_result(tmp_path, name):
    assert_is_clean(read(tmp_path, FILES[name], capacity_ah=1.0))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings_and_gzip(tmp_path, encoding):
    assert_is_clean(read(tmp_path, gzip.compress(FILES["neware"].encode(encoding))))


def test_stray_zeros_are_not_restarts_but_a_rest_of_two_rows_is(tmp_path):
    def times(clock_s, current_a):
        table = text({"time": clock_s, "current": current_a, "voltage": 3.7})
        return list(read(tmp_path, table)["time_s"])

    hour = list(range(0, 3601, 60))
    later = [3600 + each for each in hour]
    assert times([*hour, 0, *later[1:]], [0] * 61 + [1] * 61) == [*hour, *later]
    expected = [*hour, 3600, 7200, *(3600 + each for each in later)]
    assert times([*hour, 0, 3600, *hour], [1] * 61 + [0, 0] + [-1] * 61) == expected


def test_a_stray_byte_does_not_spoil_a_unit(tmp_path):
    assert_is_clean(read(tmp_path, b"25 \xb0C\n" + FILES["neware"].encode()))


def test_nested_cycles_are_inherited(tmp_path):
    assert list(read(tmp_path, nested())["cycle"]) == list(CYCLE)


def test_a_workbook_continues_over_sheets_but_does_not_mix_tests(tmp_path):
    def workbook(*tables):
        with pd.ExcelWriter(tmp_path / "book.xlsx") as writer:
            for k, table in enumerate([pd.DataFrame({"Info": ["x"]}), *tables]):
                table.to_excel(writer, sheet_name=f"s{k}", index=False)
        return tmp_path / "book.xlsx"

    assert_is_clean(bl.read_cycler(workbook(CLEAN[:40], CLEAN[40:])))
    with pytest.raises(bl.InputError, match="sheet=N"):
        bl.read_cycler(workbook(CLEAN, CLEAN))
    assert_is_clean(bl.read_cycler(workbook(CLEAN, CLEAN), sheet=3))


def test_columns_units_and_sign_by_hand(tmp_path):
    columns = {"Zeit": T / 60, "Strom": -1e3 * A, "Spannung": V}
    given = {"units": {"time": "min", "current": "mA"}, "sign": "discharge_positive"}
    by_name = {"time": "Zeit", "current": "Strom", "voltage": "Spannung"}
    assert_is_clean(read(tmp_path, text(columns), columns=by_name, **given))
    by_place = {"time": 1, "current": 2, "voltage": 3}
    assert_is_clean(read(tmp_path, text(columns, header=False), columns=by_place, **given))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text(CLEAN.assign(current_a=-A)), "sign is flipped"),
        (text(CLEAN.assign(current_a=A.abs())), "unsigned"),
        (text(CLEAN.assign(time_s=1e3 * T)), "milliseconds labelled as seconds"),
        (text(CLEAN.assign(time_s=T / 3600)), "hours read as seconds"),
        (text(CLEAN.assign(time_s=1e3 * T, date=dates("%Y-%m-%d %H:%M:%S"))), "units.time=ms"),
        (text(CLEAN.assign(voltage_v=1e3 * V)), "units.voltage=mV"),
        (text(CLEAN.drop(columns="current_a")), "no column for current"),
        (text(CLEAN.sample(frac=1, random_state=0)), "back in time"),
        (text(CLEAN.assign(Voltage=V + 0.1)), "two different columns"),
        (PLAIN.replace("current_a", "Current (A/g)"), "per area or per mass"),
        (PLAIN.replace(".", ","), "cells under a header"),
        (PLAIN.replace("4.05", "4.O5"), "line 8: '4.O5'"),
        (PLAIN + "time_s,voltage_v,current_a\n1,4,0", "other columns"),
        (LINES[0], "no records"),
        ("", "empty"),
        (bytes(range(256)), "binary"),
        (gzip.compress(PLAIN.encode())[:-20], "cannot be read"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "file",
)
def test_what_would_be_misread_is_named(tmp_path, content, message):
    with pytest.raises(bl.InputError, match=message):
        read(tmp_path, content, capacity_ah=1.0)


def test_a_line_cut_short_is_left_out_with_a_warning(tmp_path):
    with pytest.warns(bl.TrustWarning, match="cut short"):
        assert len(read(tmp_path, PLAIN.rstrip()[:-4])) == len(CLEAN) - 1


def test_the_size_limit_also_holds_once_unzipped(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "MAX_BYTES", 2000)
    with pytest.raises(bl.InputError, match="over the limit"):
        read(tmp_path, gzip.compress(b"0" * 10**5))


def test_real_exports(shared_data):
    for name, *expected in pd.read_csv(shared_data / "cyclers/expected.csv").to_numpy():
        table = bl.read_cycler(shared_data / "cyclers" / name)
        ranges = table[["current_a", "voltage_v"]].agg(["min", "max"]).to_numpy().T.ravel()
        np.testing.assert_allclose(
            [table["time_s"].iloc[-1], *ranges], expected, rtol=2e-6, err_msg=name
        )
