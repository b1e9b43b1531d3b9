"""What cyclers call their columns, and their units. A new format is one entry in FORMATS."""

import re
import unicodedata
from functools import lru_cache
from itertools import chain, product

from batfit_lab.base.textfile import ENCODINGS

# Names are compared without unit, case, spaces or marks. An earlier name wins over a later one.
#   time       the test's own clock       step_time  a clock that restarts with each step
#   any_time   either of the two          date       the calendar
#   capacity   a count of charge          charged, discharged  counts for one direction each
#   channel    whatever tells one cell's rows from another's   record  the row's number
FORMATS: dict[str, dict[str, str]] = {
    "Arbin, Battery Archive": {
        "time": "test time", "step_time": "step time", "date": "date time",
        "current": "current", "voltage": "voltage", "cycle": "cycle index", "step": "step index",
        "charged": "charge capacity", "discharged": "discharge capacity", "capacity": "capacity",
        "temperature": "cell temperature, aux temperature 1, aux temperature",
        "channel": "channel, channel index, channel number, channel id, test id",
        "record": "data point",
    },
    "Battery Data Format": {
        "time": "test time", "date": "unix time", "cycle": "cycle count", "step": "step count",
        "charged": "charging capacity", "discharged": "discharging capacity",
        "capacity": "net capacity", "temperature": "surface temperature, temperature t1",
    },
    "Maccor": {
        "time": "test", "date": "dpt time", "current": "amps, mamps", "voltage": "volts, mvolts",
        "cycle": "cyc, cycle c, cycle p", "step": "step", "state": "state, md",
        "capacity": "amp-hr, mamp-hr", "temperature": "temp 1", "record": "rec",
    },
    "BioLogic": {
        "any_time": "time", "current": "i", "voltage": "ecell, ewe-ece, ewe",
        "cycle": "cycle number", "step": "ns", "counter": "ece, ecv", "increment": "dq",
        "capacity": "q-qo", "charged": "q charge", "discharged": "q discharge",
    },
    "Neware": {
        "time": "total time, cumulative time", "any_time": "record time",
        "step_time": "relative time, work time",
        "date": "date, realtime, absolute time", "current": "cur", "voltage": "vol",
        "cycle": "cycle id", "step": "step id, steps", "state": "step type, step name, status",
        "charged": "chg cap", "discharged": "dchg cap", "channel": "barcode",
        "record": "record id, record index",
        "temperature": ", ".join(f"aux{probe} temperature" for probe in range(1, 9)),
    },
    "Neware, in Chinese": {
        "time": "总时间", "any_time": "时间", "step_time": "相对时间", "date": "绝对时间",
        "current": "电流", "voltage": "电压", "cycle": "循环号, 循环", "step": "工步号",
        "state": "工步类型, 状态", "capacity": "容量", "temperature": "温度",
        "channel": "通道, 条码", "record": "数据序号, 记录序号",
    },
    "Landt, in Chinese": {
        "time": "测试时间", "step_time": "工步时间, 步骤时间", "date": "系统时间, 日期",
        "cycle": "循环序号", "step": "工步序号", "state": "工步状态, 工作模式",
        "charged": "充电容量", "discharged": "放电容量",
    },
    "in traditional Chinese": {
        "time": "總時間, 測試時間", "any_time": "時間", "step_time": "相對時間", "date": "絕對時間",
        "current": "電流", "voltage": "電壓", "cycle": "循環號, 循環", "step": "工步號",
        "state": "工步類型, 狀態", "temperature": "溫度",
    },
    "Basytec": {
        "step_time": "t-step", "voltage": "u", "cycle": "cyc-count", "step": "line",
        "state": "command", "capacity": "ah, ah-step", "temperature": "t1",
    },
    "Novonix": {
        "time": "run time", "date": "date and time", "voltage": "potential", "step": "step number",
    },
    "Digatron": {
        "time": "prog time, program time, program duration", "step_time": "step duration",
        "cycle": "cycle", "capacity": "ah accu", "temperature": "log temp mid, log temp 001",
    },
    "Digatron, in German": {
        "time": "programmdauer, progr zeit, gesamtzeit, testzeit", "any_time": "zeit, uhrzeit",
        "step_time": "schrittdauer, schrittzeit", "date": "zeitstempel, datum", "current": "strom",
        "voltage": "spannung", "cycle": "zyklus", "step": "schritt", "state": "zustand",
        "capacity": "ah akku", "temperature": "temperatur",
    },
    "in French": {
        "time": "temps total, temps écoulé, durée totale", "any_time": "temps, durée, heure",
        "date": "horodatage", "current": "courant, intensité", "voltage": "tension, potentiel",
        "cycle": "numéro de cycle", "step": "étape", "state": "état", "capacity": "capacité",
        "temperature": "température",
    },
    "in Spanish and Italian": {
        "any_time": "tiempo, tempo", "date": "fecha", "current": "corriente, intensidad, corrente",
        "voltage": "voltaje, tensione", "cycle": "ciclo", "temperature": "temperatura",
    },
    "in Japanese and Korean": {
        "time": "経過時間, 試験時間, 총 시간, 경과 시간", "any_time": "時刻, 시간",
        "date": "日時, 日付, 날짜", "current": "전류", "voltage": "電圧, 전압",
        "cycle": "サイクル, サイクル数, 사이클", "step": "ステップ, 스텝",
        "state": "状態, モード, 상태", "temperature": "온도",
    },
    "Gamry": {"current": "im", "voltage": "vf"},
    "Cadex": {"current": "ma", "voltage": "mv", "cycle": "pgm cycle", "step": "pgm step"},
    "PyBaMM": {"current": "current function", "temperature": "volume-averaged cell temperature"},
    "plain tables": {
        "time": "elapsed time, elapsed", "any_time": "t, seconds", "step_time": "step",
        "date": "timestamp, unix timestamp, epoch, epoch time",
        "current": "cell current, current measured, curr",
        "voltage": "cell voltage, terminal voltage, voltage measured, volt, v, e",
        "cycle": "cycle no", "state": "mode", "capacity": "amphr, cap",
        "temperature": "temperature, temperature 1, temperature measured, temp, t",
        "channel": "cell, cell id, cell name, cell number, cell no, battery, battery id, "
        "battery name, battery serial, serial, serial number, sample id, sample name, chan, ch",
    },
    "the chamber, for want of a probe on the cell": {
        "temperature": "environment temperature, ambient temperature, chamber temperature",
    },
    "BioLogic, with no current column": {"current": "control"},
}  # fmt: skip
CLOCKS = ("time", "any_time", "step_time", "date")
# Failing those names, a heading that has the right unit may merely contain one of these words,
CONTAINED = {
    "any_time": re.compile("time|zeit|temps|时间|時間|시간"),
    "current": re.compile("current|strom|courant|电流|電流|전류"),
    "voltage": re.compile("volt|potenti|spannung|tension|电压|电位|電圧|전압"),
}
# unless it is a setting, a summary, or another probe's.
NOT_MEASURED = re.compile(  # a closing 'min' may be minutes
    "appl|set|limit|cutoff|range|max|min(?!$)|start|end|aux|ref|soll|step|rest"
)
# What tells a pack's cells apart, as in 'Cell B Voltage', 'U2 [V]' or 'Aux_Temperature_2'.
OF_A_CELL = re.compile(r"(?<=^cell)[a-h](?=$|volt|temp)|\d+")
BARE_VOLTAGE = re.compile("(aux|cell)?v(olt(age)?)?(cell)?")  # such a heading, if it has no unit
PER_SIZE = re.compile(r"(?:cm|mm|\bm)\W*2|(?:\b|(?<=a))[mk]?g\b|density|densite|specific")
IMPEDANCE = re.compile(r"imped|freq|\bhz|(re|im)\(z|z_?(re|im|mod)|阻抗", re.IGNORECASE)
SIGNS = {"currentfunction": "discharge_positive"}  # by PyBaMM's definition

_PREFIXES = {"": 1.0, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "micro": 1e-6, "n": 1e-9, "k": 1e3}
_PREFIXES |= {"毫": 1e-3, "微": 1e-6}
_SECONDS = {
    "s sec secs second seconds ss.xxx sek sekunden secondes segundos secondi 秒 초": 1.0,
    "ms msec millisecond milliseconds 毫秒": 1e-3,
    "us microseconds": 1e-6,
    "ns nanoseconds": 1e-9,
    "min mins minute minutes minuten minutos minuti 分 分钟 분": 60.0,
    "h hr hrs hour hours std stunden heures horas ore 小时 小時 時間 시간": 3600.0,
    "d day days tage jours": 86400.0,
}


def _prefixed(*names: str) -> dict[str, float]:
    return {prefix + name: size for prefix, size in _PREFIXES.items() for name in names}


UNITS = {
    "time": {name: size for names, size in _SECONDS.items() for name in names.split()},
    # V/mA is BioLogic's control column, in a step that controls the current.
    "current": _prefixed("a", "amp", "amps", "ampere", "amperes", "安") | {"v/ma": 1e-3},
    "voltage": _prefixed("v", "volt", "volts", "伏"),
}
CHARGE_UNITS_AH = _prefixed("ah", "a.h", "安时") | {"c": 1 / 3600}
# From each unit to kelvin: a factor, and then an offset.
TEMPERATURE_UNITS = {
    **dict.fromkeys(("c", "degc", "celsius", "degreecelsius"), (1.0, 273.15)),
    **dict.fromkeys(("f", "degf"), (5 / 9, 459.67 * 5 / 9)),
    **dict.fromkeys(("k", "kelvin"), (1.0, 0.0)),
}
_ALL_UNITS = set[str]().union(*UNITS.values(), CHARGE_UNITS_AH, TEMPERATURE_UNITS)
# What becomes of µA in a file that was saved in one encoding, and opened in another.
_BYTEWISE = [each for each in ENCODINGS if not each.startswith(("utf-16", "utf-8-sig"))]
_MICRO = {
    f"{sign}A".encode(saved, "replace").decode(opened, "replace")
    for sign, saved, opened in product(("µ", "μ", "\ufffd", "??"), _BYTEWISE, _BYTEWISE)
}
_LOST_MICRO = re.compile("|".join(map(re.escape, sorted(_MICRO, key=len, reverse=True))))
_ACCENTS = "[\u0300-\u036f]"
_BRACKETED = re.compile(r"(.*?)[(\[{]([^()\[\]{}]*)[)\]}]\W*")


def _key(name: str) -> str:
    """Without accents too, which are often left off."""
    bare = unicodedata.normalize("NFD", name)
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFC", re.sub(_ACCENTS, "", bare)))


NAMES = {
    role: [_key(name) for own in FORMATS.values() if role in own for name in own[role].split(",")]
    for role in chain(*FORMATS.values())
}
_ALL_NAMES = sorted(set(chain(*NAMES.values())), key=len, reverse=True)


def plain(text: str) -> str:
    return unicodedata.normalize("NFKC", _LOST_MICRO.sub("uA", text[:200])).lower().strip()


def clean_unit(text: str) -> str:
    unit = plain(text).replace("μ", "u").replace("è", "e")
    return unit.strip(" \t[](){}<>-").removeprefix("in ").replace(" ", "").lstrip("°o\ufffd")


def unit_in(heading: str, quantity: str) -> str:
    """The unit in a heading that no format has: 'I_cell_mA' gives 'ma'."""
    words = [clean_unit(word) for word in re.split(r"[\W_]+", plain(heading)) if word]
    found = [word for word in words if word in UNITS[quantity] and len(word) > 1]
    if len(words) > 1 and words[-1] in UNITS[quantity]:
        return words[-1]
    return found[-1] if found else ""


@lru_cache(maxsize=4096)
def name_and_unit(heading: str) -> tuple[str, str]:
    """'Test Time (s)', 'test_time_s' and 'Test Time / s' all give ('testtime', 's')."""
    text = plain(heading)
    if text.startswith("|"):  # an impedance test's amplitude, as in '|I|/A'
        return "amplitude", ""
    if bracketed := _BRACKETED.fullmatch(text):
        return _key(bracketed[1]), clean_unit(bracketed[2])
    if "/" in text:
        name, _, unit = text.partition("/")
        return _key(name), clean_unit(unit)
    key = _key(text)
    if key in _ALL_NAMES:
        # As 'Amps' is. BioLogic's 'Ns' is a step's number.
        is_its_unit = key in _ALL_UNITS and len(key) > 1 and key not in NAMES["step"]
        return key, key * is_its_unit
    for name in filter(key.startswith, _ALL_NAMES):
        unit = clean_unit(key.removeprefix(name).removeprefix("in"))
        is_apart = len(name) > 2 or not text[len(name) : len(name) + 1].isalnum()
        if unit in _ALL_UNITS and is_apart:
            return name, unit
    return key, ""


_DISCHARGE = re.compile(
    r"d|dc|dis|ela|d(cc|cv|cp|cr|cccv|rate)|(cc|cv|cp|cr|cccv)d"
    r"|.*(dch|disch|dsch|dsg|entlad|decharg|descarg|scaric|방전|放[电電]|恒.放).*"
)
_CHARGE = re.compile(
    r"c|ch|cha|c(cc|cv|cp|cccv|rate)|(cv|cp|cccv)c|.*(chg|ch?ar[gi]|chrg|lad|충전|充[电電]|恒.充).*"
)
_REST = re.compile(r"r|rest|pau|pause|ocv|idle|repos|搁置|静置|休止|휴지")


@lru_cache(maxsize=4096)
def state_direction(state: str) -> float:
    """+1 for a charge, -1 for a discharge, 0 for a rest, and NaN where the word does not say."""
    word = _key(state[:60].lower())
    for pattern, direction in ((_DISCHARGE, -1.0), (_CHARGE, 1.0), (_REST, 0.0)):
        if pattern.fullmatch(word):
            return direction
    return float("nan")


def current_direction(name: str) -> float:
    """Of a heading such as 'Discharge Current' or 'I_chg': +1 or -1. Of any other, 0."""
    word, n_found = re.subn("^i|current|strom|courant(de(?=.?.?charge))?|电流", "", name)
    word = re.sub("[mu]?a$", "", word)
    direction = {"in": 1.0, "out": -1.0}.get(word, state_direction(word))
    return direction if n_found and abs(direction) == 1 else 0.0
