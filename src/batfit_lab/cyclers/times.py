"""A column of times to seconds: numbers with a unit, h:m:s, or dates."""

import re
from functools import partial
from itertools import islice
from statistics import mode
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.base.tabular.numbers import Column, is_missing, looks_like_number, to_numbers

HOUR_S, DAY_S, N_MONTHS = 3600.0, 86400.0, 12
STAMP_YEAR = 1e10  # in yyyymmddHHMMSS
# A factor and years to add, which lead to that: from itself, without SS, with ms, and from yy.
STAMP_FORMS = ((1, 0), (100, 0), (1e-3, 0), (1, 2000))
LEAST_MS_US_NS = (1e11, 1e14, 1e17)  # of Unix time in each of those units
UNIX_RANGE_S = (6e8, 4.2e9)  # from about 1990 to 2100
# In Excel and in MATLAB: the range of a test's dates, and the number of 1 January 1970.
SERIAL_DAYS = (((3e4, 6e4), 25569), ((7.2e5, 7.6e5), 719529))
MOST_SERIAL_STEP_DAYS = 0.09  # between rows: numbers that step by more are seconds
_CLOCK = r"(?P<h>\d{1,9}):(?P<m>\d\d?)(?::(?P<s>\d\d?(?:[.,]\d*|:\d\d\d)?))%s ?(?P<half>[ap]m)?"
_DURATION = r"^(?:(?P<days>\d{1,9}) *(?:d|days?,?|[-.:]) *)?" + _CLOCK % "" + "$"
_DATE = r"^(?P<day>.*?)(?:[ ,_t-]+" + _CLOCK % "?" + r"(?P<zone>| ?[a-z+-].*| \d{4}))?$"
_SPELT_OUT = {  # other ways to write those
    r"^[\s'=\x22]+|[\s'\x22]+$": "",
    r"^(\d+:\d\d[.,]\d+)$": r"0:\1",
    r"^(\d{8}|\d{4}-\d\d-\d\d)[ _t-](\d\d)-?(\d\d)-?(\d\d)$": r"\1 \2:\3:\4",
    r"(\d \d\d?)\.(\d\d)\.(\d\d)$": r"\1:\2:\3",
    r"^(\d\d?:[\d:.]+(?: ?[ap]m)?),? (\d\S{5,})$": r"\2 \1",
    r"[年月년월] ?": "-",
    r"[日일\s\x{a0}\x{202f}]+": " ",
}
_DAY_AND_MONTH = re.compile(r"^\D*(\d\d?)[-/. ](\d\d?)[-/. ]\d\d")
_AFTER_MIDNIGHT = re.compile(r"(?<![\d:])(?!0?0:00)\d\d?:\d\d")


class AmbiguousDates(InputError):
    """They read as well day first as month first."""


def spelling(column: Column) -> str:
    """'number', 'duration', 'date', or 'empty': that of most of its first cells."""
    cells = islice((cell.strip() for cell in column.cells if not is_missing(cell)), 5)
    return mode([_spelling(cell) for cell in cells] or ["empty"])


def _spelling(cell: str) -> str:
    if looks_like_number(cell) and not re.match(r"(\d\d?|\d{4})\.\d\d?\.\d\d", cell):
        return "number"
    is_duration = re.match(_DURATION + r"|\d+:\d\d[.,]", cell.lower().strip("'=\""))
    return "duration" if is_duration else "date"


def is_date(seconds: Array | float) -> Any:
    return (UNIX_RANGE_S[0] < seconds) & (seconds < UNIX_RANGE_S[1])


def serial_dates_s(dates: Array, most_step: float = MOST_SERIAL_STEP_DAYS) -> Array:
    """Seconds from 1970 of dates as bare numbers: days in Excel and MATLAB, else long numbers."""
    known = dates[np.isfinite(dates)]
    for (low, high), days_at_1970 in SERIAL_DAYS:
        if len(known) > 1 and low < known[0] < high and np.median(abs(np.diff(known))) < most_step:
            return (dates - days_at_1970) * DAY_S
    return long_numbers_s(dates)


def long_numbers_s(numbers: Array) -> Array:
    """No test runs for 10¹¹ s. Such numbers are stamps without marks, or Unix time in ms to ns."""
    if (first := next(filter(np.isfinite, numbers), 0.0)) < LEAST_MS_US_NS[0]:
        return numbers
    for scale, years in STAMP_FORMS if not is_date(first / 1e3) else ():
        if is_date(_stamps_s(np.array([first * scale + years * STAMP_YEAR]))[0]):
            return _stamps_s(numbers * scale + years * STAMP_YEAR)
    return numbers / 1e3 ** int(np.searchsorted(LEAST_MS_US_NS, first))


def _stamps_s(stamps: Array) -> Array:
    text = pd.Series(np.nan_to_num(stamps).clip(0, 1e15).astype(np.int64)).astype(str)
    return _since_1970_s(text.where(text.str.len() == 14), format="%Y%m%d%H%M%S") + stamps % 1


def bare_time_of_day_s(numbers: Array) -> Array:
    """From a spreadsheet's share of a day, from HHMMSS, or from seconds."""
    if np.nanmax(numbers) < 1:
        return numbers * DAY_S
    hours, rest = np.divmod(numbers, 10_000)
    minutes, seconds = np.divmod(rest, 100)
    is_hhmmss = np.nanmax(minutes) < 60 and np.nanmax(seconds) < 60
    return HOUR_S * hours + 60 * minutes + seconds if is_hhmmss else numbers


def possible_starts_s(first_cell: str, dates_s: Array) -> tuple[float, float]:
    """As `Beginning.dates_s`. A file of one day may not tell 9 May from 5 September."""
    start_s, written = float(dates_s[0]), _DAY_AND_MONTH.match(first_cell)
    if not is_date(start_s):
        return np.nan, np.nan
    if not written or int(written[1]) == int(written[2]):
        return start_s, start_s
    first = pd.Timestamp(start_s, unit="s")
    if first.day > N_MONTHS or np.nanmax(dates_s) // DAY_S > start_s // DAY_S:
        return (np.nan, start_s) if first.day == int(written[1]) else (start_s, np.nan)
    return start_s, first.replace(day=first.month, month=first.day).timestamp()


def with_days_s(clock_s: Array, days: Column) -> Array:
    """A time of day joined to its column of dates. Any other clock comes back as it is."""
    if _AFTER_MIDNIGHT.search(days.cells.iloc[0]):  # the dates have times of their own
        return clock_s
    written = days.cells.str.strip().replace("", None).ffill()
    if not _is_time_of_day(clock_s, is_new_day=np.diff(pd.factorize(written)[0]) != 0):
        return clock_s
    try:
        days_s = pd.Series(_days_s(days)).ffill().to_numpy()
    except AmbiguousDates:
        raise
    except InputError:
        return clock_s
    return days_s + clock_s if (days_s % DAY_S == 0).all() else clock_s


def _is_time_of_day(clock_s: Array, is_new_day: Array) -> bool:
    steps_s = np.diff(clock_s)
    usual_s = np.nanquantile(np.abs(steps_s), 0.95) if len(steps_s) else 0.0
    # One of many pauses may last whole days by chance.
    runs_on = is_new_day & (steps_s >= 0) & (steps_s <= 2 * usual_s)
    runs_through_midnight = runs_on.sum() > is_new_day.sum() / 2
    restarts = (~is_new_day & (steps_s < -HOUR_S)).any()
    is_elapsed = clock_s[0] <= usual_s and not is_new_day.any()
    return not (np.nanmax(clock_s) > DAY_S or runs_through_midnight or restarts or is_elapsed)


def _days_s(days: Column) -> Array:
    """Of dates with no time: spelt out, as yyyymmdd, or as a spreadsheet counts them."""
    if spelling(days) == "date":
        return dates_s(days)
    numbers = to_numbers(days, ".")
    stamped_s = _stamps_s(numbers * 1e6)
    return stamped_s if np.isfinite(stamped_s).any() else serial_dates_s(numbers, np.inf)


def _fields(cells: pd.Series, pattern: str) -> pd.DataFrame:
    text = pa.array(cells.str.lower())
    for written, usual in _SPELT_OUT.items():
        text = pc.replace_substring_regex(text, written, usual)
    return pd.Series(text, dtype=cells.dtype).str.extract(pattern)


def _clock_s(fields: pd.DataFrame) -> Array:
    def number(name: str) -> Array:  # old Neware puts a colon before the milliseconds
        digits = "0" + fields.get(name, fields["h"].str[:0]).str.replace("[,:]", ".", regex=True)
        return np.asarray(pc.cast(pa.array(digits), pa.float64()))

    half = fields["half"].fillna("").to_numpy(str)
    hours = np.where(half == "", number("h"), number("h") % 12 + 12 * (half == "pm"))
    return DAY_S * number("days") + HOUR_S * hours + 60 * number("m") + number("s")


def durations_s(column: Column) -> Array:
    problem = "is not a time as h:mm:ss. Correct it, or delete the line."
    return column.converted(lambda cells: _clock_s(_fields(cells, _DURATION)), problem)


def _since_1970_s(text: pd.Series, **how: Any) -> Array:
    dates = pd.to_datetime(text, errors="coerce", utc=True, **how).dt.tz_localize(None)
    return (dates.to_numpy("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")


def _midnights_s(days: pd.Series, is_day_first: bool) -> Array:
    """NaN where the day and the month cannot be in that order: pandas would swap them."""
    month = days.str.extract(_DAY_AND_MONTH)[int(is_day_first)].astype(float)
    seconds = _since_1970_s(days.str.upper(), format="mixed", dayfirst=is_day_first)
    return np.where((month > N_MONTHS) | (seconds < 0), np.nan, seconds)


def dates_s(column: Column) -> Array:
    """Wall-clock seconds from 1970. Of day-first and month-first, the one that leaps least wins."""

    def read(cells: pd.Series, is_day_first: bool) -> Array:
        fields = _fields(cells, _DATE).fillna("")
        places, days = pd.factorize(fields["day"] + " 00:00 " + fields["zone"])
        seconds = _midnights_s(pd.Series(days, dtype=object), is_day_first)[places]
        return np.where(fields["day"].str.contains("^$|:"), np.nan, seconds + _clock_s(fields))

    problem = "is not a time like the others. Write 2024-12-31 23:59:59, or seconds."
    first_days = _fields(column.cells.iloc[:20], _DATE)["day"].dropna()
    readings, has_an_order = [], any(map(_DAY_AND_MONTH.match, first_days))
    for is_day_first in (False, True)[: 1 + has_an_order]:
        try:
            readings.append(column.converted(partial(read, is_day_first=is_day_first), problem))
        except InputError:
            if not readings and is_day_first == has_an_order:
                raise
    best, *others = sorted(readings, key=_leaps)
    if others and _leaps(others[0]) == _leaps(best) and np.nanstd(others[0] - best) > 1:
        problem = "could be day first or month first. Write dates as 2024-12-31."
        raise AmbiguousDates(str(column.fault(column.cells, problem)))
    return best


def _leaps(seconds: Array) -> tuple[int, int]:
    """How many steps of over a day go against the others, and how many there are in all."""
    steps_s = np.diff(seconds[np.isfinite(seconds)])
    forward, back = (steps_s > DAY_S).sum(), (steps_s < -DAY_S).sum()
    return int(min(forward, back)), int(forward + back)
