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
from batfit_lab.base.tabular.numbers import Column, is_missing, looks_like_number

DAY_S = 86400.0
STAMP_YEARS = (1990, 2100)
STAMP_YEAR = 1e10  # in yyyymmddHHMMSS
STAMP_SCALES = (100, 1, 1e-3)  # to that, from a stamp without SS, and one with milliseconds
LEAST_MS_US_NS = (1e11, 1e14, 1e17)  # of Unix time in each of those units
UNIX_RANGE_S = (6e8, 4.2e9)  # of STAMP_YEARS
_DURATION = re.compile(
    r"(?:(\d{1,9})\s*(?:d|days?,?|[-.:])\s*)?(\d{1,9}):(\d\d?):(\d\d?(?:[.,]\d*)?)\s*([ap]m)?",
    re.IGNORECASE,
)
_WITH_MILLISECONDS = re.compile(r"(\d+:\d\d:\d\d):(\d{3})")  # old Neware
_MINUTES = re.compile(r"\d+:\d\d[.,]\d+")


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
    for (low, high), days_at_1970 in (((3e4, 6e4), 25569), ((7.2e5, 7.6e5), 719529)):
        if low < known[0] < high and np.median(np.abs(np.diff(known))) < 0.09:
            return (dates - days_at_1970) * DAY_S
    return long_numbers_s(dates)


def long_numbers_s(numbers: Array) -> Array:
    """No test runs for 10¹¹ s. Such numbers are stamps without marks, or Unix time in ms to ns."""
    first = next(iter(numbers[np.isfinite(numbers)]), 0.0)
    for to_seconds in STAMP_SCALES:
        if STAMP_YEARS[0] <= first * to_seconds / STAMP_YEAR < STAMP_YEARS[1]:
            return _stamps_s(numbers * to_seconds)
    return numbers / 1e3 ** int(np.searchsorted(LEAST_MS_US_NS, first))


def _stamps_s(stamps: Array) -> Array:
    whole = np.floor(stamps)
    return _parse(pd.Series([f"{each:.0f}" for each in whole]), "%Y%m%d%H%M%S") + (stamps - whole)


def with_days_s(clock_s: Array, days: Column) -> Array:
    """A time of day joined to its column of dates. Any other clock comes back as it is."""
    if np.nanmax(clock_s) > DAY_S or spelling(days) != "date" or ":" in days.cells[0]:
        return clock_s
    cells = [cell if is_missing(cell) else f"{cell.strip()} 00:00:00" for cell in days.cells]
    try:
        days_s = pd.Series(dates_s(replace(days, cells=cells))).ffill().to_numpy()
    except InputError:
        return clock_s
    steps_s, is_new_day = np.diff(clock_s), np.diff(days_s) != 0
    usual_s = np.nanquantile(np.abs(steps_s), 0.95) if len(steps_s) else 0.0
    runs_through_midnight = (is_new_day & (steps_s >= 0) & (steps_s <= 2 * usual_s)).any()
    restarts = (~is_new_day & (steps_s < -3600)).any()
    is_elapsed = clock_s[0] <= usual_s and not is_new_day.any()
    return clock_s if runs_through_midnight or restarts or is_elapsed else days_s + clock_s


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
    """Wall-clock seconds from 1970. Of day-first and month-first, the one without leaps wins."""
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
    leaps = [np.abs(np.diff(each[present])).max(initial=0) for each in complete]
    best = complete[np.argmin(leaps)]
    if min(leaps) > DAY_S and any(
        not np.allclose(best - best[present][0], e - e[present][0], equal_nan=True)
        for e in complete
    ):
        raise column.fault(0, "could be day first or month first. Write dates as 2024-12-31.")
    return best


def _layouts(example: str) -> list[str]:
    """Those that can read the first date. pandas's own guess misses PM and two-digit years."""
    is_twelve_hour = example.lower().endswith(("am", "pm"))
    if re.match(r"\d{4}-\d\d-\d\d", example) and not is_twelve_hour:
        return ["ISO8601"]
    clocks = ("%I:%M:%S %p", "%I:%M %p") if is_twelve_hour else ("%H:%M:%S", "%H:%M")
    orders = ("%Y %m %d", "%m %d %Y", "%d %m %Y", "%m %d %y", "%d %m %y", "%d %b %Y", "%d %b %y")
    days = [order.replace(" ", mark) for order in orders for mark in "/.- "]
    days += ["%b %d, %Y", "%B %d, %Y", "%d %B %Y"]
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
