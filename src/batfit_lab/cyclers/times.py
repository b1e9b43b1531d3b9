"""A column of times to seconds: numbers with a unit, h:m:s, or dates."""

import re
from dataclasses import replace
from datetime import datetime
from itertools import islice
from statistics import mode

import numpy as np
import pandas as pd

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.base.tabular.numbers import Column, is_missing, looks_like_number, to_numbers

DAY_S, N_MONTHS = 86400.0, 12
STAMP_YEARS = (1990, 2100)
STAMP_YEAR = 1e10  # in yyyymmddHHMMSS
# A factor and years to add, which lead to that: from itself, without SS, with ms, and from yy.
STAMP_FORMS = ((1, 0), (100, 0), (1e-3, 0), (1, 2000))
LEAST_MS_US_NS = (1e11, 1e14, 1e17)  # of Unix time in each of those units
UNIX_RANGE_S = (6e8, 4.2e9)  # of STAMP_YEARS
# In Excel and in MATLAB: the range of a test's dates, and the number of 1 January 1970.
SERIAL_DAYS = (((3e4, 6e4), 25569), ((7.2e5, 7.6e5), 719529))
MOST_SERIAL_STEP_DAYS = 0.09  # between rows: numbers that step by more are seconds
_DURATION = re.compile(
    r"(?:(\d{1,9})\s*(?:d|days?,?|[-.:])\s*)?(\d{1,9}):(\d\d?):(\d\d?(?:[.,]\d*)?)\s*([ap]m)?",
    re.IGNORECASE,
)
_WITH_MILLISECONDS = re.compile(r"(\d+:\d\d:\d\d):(\d{3})")  # old Neware
_DAY_AND_MONTH = re.compile(r"\s*(\d\d?)[-/. ](\d\d?)[-/. ]\d\d")
_AFTER_MIDNIGHT = re.compile(r"(?<![\d:])(?!0?0:00)\d\d?:\d\d")
_MINUTES = re.compile(r"\d+:\d\d[.,]\d+")


class AmbiguousDates(InputError):
    """They read as well day first as month first."""


def spelling(column: Column) -> str:
    """'number', 'duration', 'date', or 'empty': that of most of its first cells."""
    cells = islice((cell.strip() for cell in column.cells if not is_missing(cell)), 5)
    return mode([_spelling(cell) for cell in cells] or ["empty"])


def _spelling(cell: str) -> str:
    if looks_like_number(cell) and not re.fullmatch(r"\d\d?\.\d\d?\.\d\d(\d\d)?", cell):
        return "number"
    return "duration" if _duration_s(cell) is not None else "date"


def is_date(seconds: float) -> bool:
    return UNIX_RANGE_S[0] < seconds < UNIX_RANGE_S[1]


def serial_dates_s(dates: Array) -> Array:
    """Seconds from 1970 of dates as bare numbers: days in Excel and MATLAB, else Unix time."""
    known = dates[np.isfinite(dates)]
    if len(known) < 2:
        return dates
    serial_s = _serial_days_s(dates)
    is_serial = np.median(np.abs(np.diff(known))) < MOST_SERIAL_STEP_DAYS
    return serial_s if serial_s is not None and is_serial else long_numbers_s(dates)


def _serial_days_s(days: Array) -> Array | None:
    first = next(iter(days[np.isfinite(days)]), 0.0)
    for (low, high), days_at_1970 in SERIAL_DAYS:
        if low < first < high:
            return (days - days_at_1970) * DAY_S
    return None


def long_numbers_s(numbers: Array) -> Array:
    """No test runs for 10¹¹ s. Such numbers are stamps without marks, or Unix time in ms to ns."""
    first = next(iter(numbers[np.isfinite(numbers)]), 0.0)
    for scale, century in STAMP_FORMS:
        stamp = np.array([first * scale + century * STAMP_YEAR])
        is_in_years = STAMP_YEARS[0] <= stamp[0] / STAMP_YEAR < STAMP_YEARS[1]
        is_unix_ms = is_date(first / 1e3)
        if first >= LEAST_MS_US_NS[0] and is_in_years and not is_unix_ms and _stamps_s(stamp) > 0:
            return _stamps_s(numbers * scale + century * STAMP_YEAR)
    return numbers / 1e3 ** int(np.searchsorted(LEAST_MS_US_NS, first))


def _stamps_s(stamps: Array) -> Array:
    whole = np.floor(stamps)
    return _parse(pd.Series([f"{each:.0f}" for each in whole]), "%Y%m%d%H%M%S") + (stamps - whole)


def bare_time_of_day_s(numbers: Array) -> Array:
    """From a spreadsheet's share of a day, from HHMMSS, or from seconds."""
    if np.nanmax(numbers) < 1:
        return numbers * DAY_S
    hours, rest = np.divmod(numbers, 10_000)
    minutes, seconds = np.divmod(rest, 100)
    is_hhmmss = np.nanmax(minutes) < 60 and np.nanmax(seconds) < 60
    return 3600 * hours + 60 * minutes + seconds if is_hhmmss else numbers


def order_of_day(first_cell: str, dates_s: Array) -> tuple[bool | None, float | None]:
    """Whether a log's dates prove to be day first; if they cannot, its start if they were."""
    written = _DAY_AND_MONTH.match(first_cell)
    if not written or int(written[1]) == int(written[2]):
        return None, None
    first = pd.Timestamp(dates_s[0], unit="s")
    if first.day > N_MONTHS or np.nanmax(dates_s) // DAY_S > dates_s[0] // DAY_S:
        return first.day == int(written[1]), None
    return None, first.replace(day=first.month, month=first.day).timestamp()


def with_days_s(clock_s: Array, days: Column) -> Array:
    """A time of day joined to its column of dates. Any other clock comes back as it is."""
    if _AFTER_MIDNIGHT.search(days.cells[0]):  # the dates have times of their own
        return clock_s
    written = pd.Series([None if is_missing(cell) else cell.strip() for cell in days.cells]).ffill()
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
    restarts = (~is_new_day & (steps_s < -3600)).any()
    is_elapsed = clock_s[0] <= usual_s and not is_new_day.any()
    return not (np.nanmax(clock_s) > DAY_S or runs_through_midnight or restarts or is_elapsed)


def _days_s(days: Column) -> Array:
    """Of dates with no time: spelt out, as yyyymmdd, or as a spreadsheet counts them."""
    if spelling(days) == "date":
        cells = [c if is_missing(c) or ":" in c else f"{c.strip()} 00:00:00" for c in days.cells]
        return dates_s(replace(days, cells=cells))
    numbers = to_numbers(days, ".")
    serial_s = _serial_days_s(numbers)
    return _stamps_s(numbers * 1e6) if serial_s is None else serial_s


def _duration_s(cell: str) -> float | None:
    text = cell.strip().strip("'=\"")
    if old := _WITH_MILLISECONDS.fullmatch(text):
        text = f"{old[1]}.{old[2]}"
    parts = _DURATION.fullmatch(f"0:{text}" if _MINUTES.fullmatch(text) else text)
    if parts is None:
        return None
    days, hours, minutes, seconds, half = parts.groups()
    hour = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
    return (
        DAY_S * int(days or 0) + 3600 * hour + 60 * int(minutes) + float(seconds.replace(",", "."))
    )


def durations_s(column: Column) -> Array:
    seconds = np.full(len(column.cells), np.nan)
    for row, cell in enumerate(column.cells):
        if (value := _duration_s(cell)) is not None:
            seconds[row] = value
        elif not is_missing(cell):
            raise column.fault(row, "is not a time as h:mm:ss. Correct it, or delete the line.")
    return seconds


def dates_s(column: Column) -> Array:
    """Wall-clock seconds from 1970. Of day-first and month-first, the one that leaps least wins."""
    cells = pd.Series(column.cells).str.strip().str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    present = ~cells.map(is_missing).to_numpy(bool)
    example = max(cells[present].iloc[:2], key=lambda cell: ":" in cell)  # midnight may be bare
    readings = [_parse(cells, layout) for layout in _layouts(example)]
    n_unread = [(np.isnan(each) & present).sum() for each in readings]
    complete = [each for each, n in zip(readings, n_unread, strict=True) if n == 0]
    if not complete:
        row = int((np.isnan(readings[np.argmin(n_unread)]) & present).argmax())
        raise column.fault(
            row, "is not a time like the others. Write 2024-12-31 23:59:59, or seconds."
        )
    leaps = [_leaps(each[present]) for each in complete]
    best, *alike = (each for each, own in zip(complete, leaps, strict=True) if own == min(leaps))
    if not all(np.allclose(np.diff(best[present]), np.diff(each[present])) for each in alike):
        fault = column.fault(0, "could be day first or month first. Write dates as 2024-12-31.")
        raise AmbiguousDates(str(fault))
    return best


def _leaps(seconds: Array) -> tuple[int, int]:
    """How many steps of over a day go against the others, and how many there are in all."""
    forward, back = (np.diff(seconds) > DAY_S).sum(), (np.diff(seconds) < -DAY_S).sum()
    return int(min(forward, back)), int(forward + back)


def _layouts(example: str) -> list[str]:
    """Those that can read the first date. pandas's own guess misses PM and two-digit years."""
    is_twelve_hour = example.lower().endswith(("am", "pm"))
    if re.match(r"\d{4}-\d\d-\d\d", example) and not is_twelve_hour:
        return ["ISO8601"]
    clocks = ("%I:%M:%S %p", "%I:%M %p") if is_twelve_hour else ("%H:%M:%S", "%H:%M")
    orders = ("%Y %m %d", "%m %d %Y", "%d %m %Y", "%m %d %y", "%d %m %y", "%d %b %Y", "%d %b %y")
    days = [order.replace(" ", mark) for order in orders for mark in "/.- "]
    days += ["%b %d, %Y", "%B %d, %Y", "%d %B %Y", "%Y年%m月%d日"]
    layouts = [day + gap + clock for day in days for gap in (" ", ", ") for clock in clocks]
    layouts += [f"%Y%m%d{gap}{clock}" for gap in " _-" for clock in ("%H%M%S", "%H:%M:%S")]
    whole = re.sub(r"(:\d\d)\.\d+", r"\1", example)
    return [each for each in layouts if _reads(each, whole)] or ["ISO8601"]


def _reads(layout: str, example: str) -> bool:
    try:
        datetime.strptime(example, layout)
    except ValueError:
        return False
    return True


def _parse(cells: pd.Series, layout: str) -> Array:
    """Fractions of a second may come and go within a column, and midnight may be a bare date."""
    seconds = np.full(len(cells), np.nan)
    with_fractions, day_alone = layout.replace("%S", "%S.%f"), re.sub(",? %[HI].*", "", layout)
    for each in dict.fromkeys([layout, with_fractions, day_alone]):
        if (unread := np.isnan(seconds)).any():
            dates = pd.to_datetime(cells[unread], format=each, errors="coerce", utc=True)
            since_1970 = dates - pd.Timestamp(0, unit="s", tz="UTC")
            seconds[unread] = since_1970.dt.total_seconds().to_numpy(float, na_value=np.nan)
    return seconds
