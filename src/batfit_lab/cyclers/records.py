"""From a sheet's rows to the columns of its records: past preambles, unit rows and nesting."""

import re
from dataclasses import dataclass
from itertools import chain

import pandas as pd

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError, a_few, caution
from batfit_lab.base.tabular import numbers
from batfit_lab.base.tabular.numbers import Column, Numbered, Row, looks_like_number
from batfit_lab.cyclers import formats
from batfit_lab.cyclers.formats import CLOCKS, UNITS, name_and_unit
from batfit_lab.cyclers.header import Columns, Roles, find_roles, is_header, missing_roles

Top = list[tuple[int, Row]]  # a sheet's first rows, each with its line
N_JUDGED_ROWS = 20
INHERITED = ("cycle", "step", "state")  # what a nested file states above its records
_SUMMARIES = {"total", "grand total", "sum", "average", "mean", "min", "max"}
_DATE_AND_TIME = re.compile(r"\s*\d{1,4}[-/.]\w{1,3}[-/.]\d{2,4}[ T,]+\d\d?:\d\d")
_CELL_MARK = re.compile(
    r"(?i)^\W*((?:test ?)?channel|cell|battery|barcode|serial)[ _]?(?:id|name|number|no)?"
    r"\W+(.{1,200})$"
)
_LABEL = re.compile(r"(?!\s*\d).*[^\W\d_]")  # it has a letter, and no digit first
_DIGITS = frozenset("0123456789")


class NoHeader(InputError):
    def __init__(self, message: str, n_found: int, headings: str = "") -> None:
        super().__init__(message)
        self.n_found, self.headings = n_found, headings


@dataclass(frozen=True)
class Records:
    source: str
    header: Row
    units: Row
    roles: Roles
    table: pd.DataFrame  # of text, by line and place
    rows: Array | None = None  # those of one channel, which are only copied out when it is read

    def __len__(self) -> int:
        return len(self.table)

    def columns(self, *roles: str) -> list[Column]:
        places = [k for role in roles for k in self.roles.get(role, [])]
        return [Column(self.source, self.header[k], self.table[k], self.units[k]) for k in places]


def read_records(source: str, top: Top, rest: Numbered, given: Columns) -> Records:
    """From a sheet's first rows, among which its header must be, and then the others."""
    rows = [row for _, row in top]
    given = _with_another_clock(rows, given)
    at = _header_place(rows, given, source)
    first, header, roles = at + 1, rows[at], find_roles(rows[at], given)
    if given.are_positions:
        is_named = at > 0 and len(rows[at - 1]) == len(header)
        places = [f"column {k + 1}" for k in range(len(header))]
        first, header = at, rows[at - 1] if is_named else places
    header = [" ".join(cell.split()) for cell in header]
    if dates := _date_columns(rows[first : first + N_JUDGED_ROWS], roles):
        roles["date"] = [*roles.get("date", []), *dates]
    body = _without_preambles(chain(top[first:], rest), rows[:at], source)
    if parents := _parent_headers(rows[:at], header):
        body = _flatten(body, parents, len(header))
        for role in INHERITED:
            roles.setdefault(role, []).append(len(header))
            header.append(role)
    body = _records(body, header, roles, source, given)
    return _gathered(source, header, roles, top[first:], body)


def read_probe(source: str, top: Top, rest: Numbered) -> list[Records]:
    """A sheet's records, if it holds a temperature and no voltage."""
    for first, (_, header) in enumerate(top[:N_JUDGED_ROWS], 1):
        roles = find_roles(header, Columns())
        if "temperature" in roles and len(roles) > 1 and not {"voltage", "current"} <= set(roles):
            rows = ((line, row[: len(header)]) for line, row in chain(top[first:], rest))
            body = ((line, row) for line, row in rows if any(map(looks_like_number, row)))
            return [_gathered(source, header, roles, top[first:], body)]
    return []


def _gathered(source: str, header: Row, roles: Roles, below: Top, body: Numbered) -> Records:
    """The units are those of a row below the header, or else of the headings."""
    stated = [formats.clean_unit(cell) for _, row in below[:1] for cell in row] + [""] * len(header)
    telling = {*UNITS["current"], *UNITS["voltage"], *formats.TEMPERATURE_UNITS}
    has_unit_row = not (any(map(looks_like_number, stated)) or telling.isdisjoint(stated))
    units = [stated[k] * has_unit_row or name_and_unit(each)[1] for k, each in enumerate(header)]
    for role, places in roles.items():
        if (quantity := role.rpartition("_")[2]) in UNITS:  # as of other_current, or step_time
            for k in places:
                units[k] = units[k] or formats.unit_in(header[k], quantity)
    table = numbers.as_frame(source, body, len(header), sorted(set(chain(*roles.values()))))
    return Records(source, header, units, roles, table)


def _date_columns(below: list[Row], roles: Roles) -> list[int]:
    """Columns that hold changing dates and times, under a heading that does not say so."""
    spare = "any_time" if "time" in roles else ""  # a mere 'Time', beside the test's own clock
    taken = {k for role, found in roles.items() if role != spare for k in found}
    columns = enumerate(zip(*(row for row in below if _is_record(row, roles)), strict=False))
    changing = ((k, cells) for k, cells in columns if k not in taken and len(set(cells)) > 1)
    return [k for k, cells in changing if all(map(_DATE_AND_TIME.match, cells))]


def _with_another_clock(top: list[Row], given: Columns) -> Columns:
    """Where no heading names a clock, a column of dates is one, or else the count of charge."""
    counts: list[str] = []
    for k, row in enumerate(top[:200]):
        missing = missing_roles(roles := find_roles(row, given) if len(row) >= 3 else {}, given)
        if not missing or given.time:
            return given
        if missing == ["time"] and (dates := _date_columns(top[k + 1 : k + N_JUDGED_ROWS], roles)):
            return given.model_copy(update={"time": row[dates[0]].strip() or str(dates[0] + 1)})
        if missing == ["time"]:
            places = roles.get("capacity", []) + roles.get("charged", []) * ("discharged" in roles)
            counts += [row[place].strip() for place in places]
    counts = [each for each in counts if name_and_unit(each)[1] in formats.CHARGE_UNITS_AH]
    return given.model_copy(update={"time": counts[0]}) if counts else given


def _without_preambles(body: Numbered, preamble: list[Row], source: str) -> Numbered:
    """Exports that were joined repeat their preamble. It must then be the same cell's."""
    marks = dict(mark for row in preamble for mark in _CELL_MARK.findall(" ".join(row).strip()))
    labels = {row[0].partition(":")[0] for row in preamble if _LABEL.match(row[0])}
    for line, row in body:
        if labels and row[0].partition(":")[0] in labels:
            for kind, name in _CELL_MARK.findall(" ".join(row).strip()):
                if name != marks.get(kind, name):
                    cause = f"{source}, line {line} begins another cell's log ({kind} {name:.40})"
                    raise InputError(f"{cause}. Save each in its own file.")
            if sum(map(looks_like_number, row)) <= 2:
                continue
        yield line, row


def _header_place(top: list[Row], given: Columns, source: str) -> int:
    """Of several candidates above the first record the last wins: preambles name limits alike."""
    place = None
    for k, row in enumerate(top):
        if place is not None and _is_record(row, find_roles(top[place], given)):
            break
        if is_header(row, given) and (place is None or not given.are_positions):
            place = k
    if place is not None:
        return place
    lacking = [(missing_roles(find_roles(row, given), given), row) for row in top or [[]]]
    missing, nearest = min(lacking, key=lambda each: (len(each[0]), len(each[1]) < 3))
    missing = missing or ["time", "current", "voltage"]
    seen = a_few((f"'{cell.strip():.24}'" for cell in nearest if cell.strip()), 12)
    raise NoHeader(
        f"{source}: found no column for {' or '.join(missing)} among {seen or 'its rows'}. "
        f"Name it with columns.{missing[0]}=HEADING, or by its position counted from 1.",
        3 - len(missing),
        " ".join(nearest),
    )


def _is_record(row: Row, roles: Roles) -> bool:
    cells = ([row[k] for k in roles[role] if k < len(row)] for role in ("current", "voltage"))
    return all(any(map(looks_like_number, each)) for each in cells)


def _indent(row: Row) -> int:
    return next((k for k, cell in enumerate(row) if cell.strip()), len(row))


def _parent_headers(above: list[Row], header: Row) -> list[Row]:
    """Neware's nested layout has a header for cycles, one for steps and one for records."""
    depth = _indent(header)
    parents = above[-depth:] if depth else []
    are_headers = all(set(find_roles(row, Columns())) & set(INHERITED) for row in parents)
    return parents if are_headers and list(map(_indent, parents)) == list(range(depth)) else []


def _flatten(body: Numbered, parents: list[Row], width: int) -> Numbered:
    """Records alone, each followed by its cycle, step and state, and by any cells too many."""
    roles = [find_roles(row, Columns()) for row in parents]
    widths = [len(row) - _indent(row[::-1]) for row in parents]
    inherited = dict.fromkeys(INHERITED, "")
    for line, row in body:
        if len(parents) <= (depth := _indent(row)) < len(row):
            yield line, [*(row + [""] * width)[:width], *inherited.values(), *row[width:]]
        while depth < min(len(parents), len(row)):
            places = {role: roles[depth][role][0] for role in INHERITED if role in roles[depth]}
            inherited |= {role: row[k] for role, k in places.items() if k < len(row)}
            # The first step may be written on its cycle's line.
            rest, depth = row[widths[depth] :], depth + 1
            row = [""] * depth + rest if any(rest) else []


def _records(body: Numbered, header: Row, roles: Roles, source: str, given: Columns) -> Numbered:
    """Without units, repeated headers, comments, footers, and a last line that is cut short."""
    clock = next(roles[role][0] for role in CLOCKS if role in roles)
    current, voltage, width = roles["current"][0], roles["voltage"][0], len(header)
    last_line, last, before = 0, Row(), Row()
    for line, written in body:
        row = written + [""] * (width - len(written)) if len(written) < width else written
        if _DIGITS.isdisjoint(measured := row[current] + row[voltage]):
            is_another = last and " ".join(row).split() != " ".join(header).split()
            if is_another and not given.are_positions and is_header(row, given):
                cause = f"{source}, line {line} starts a table with other columns"
                raise InputError(f"{cause}. Save each in its own file.")
            is_setting = last and row[0].isalpha() and not last[0].isalpha()  # below the table
            has_time = looks_like_number(row[clock]) or (last and ":" in row[clock])
            if not has_time or (not numbers.is_missing(measured) and (is_setting or not last)):
                continue
        if row[0][:1].isdigit() or not _is_remark(row, clock):
            if last:
                yield last_line, last
            last_line, last, before = line, written, last
    if _is_cut_short(before, last, max(clock, current, voltage)):
        caution(f"{source}: line {last_line} is cut short, and was left out.")
    elif last:
        yield last_line, last


def _is_cut_short(before: Row, last: Row, last_needed: int) -> bool:
    """A row that lacks only its closing separator is whole, unless it ends on a needed value."""
    return len(last) < len(before) and (any(before[len(last) :]) or len(last) <= last_needed + 1)


def _is_remark(row: Row, clock: int) -> bool:
    """A comment, or a row of totals: such a word in the first cell, or any word and no time."""
    first = row[0].strip().lower()
    is_footer = first.rstrip("s:") in _SUMMARIES or (first.isalpha() and not row[clock].strip())
    return is_footer or first.startswith(("#", "//"))
