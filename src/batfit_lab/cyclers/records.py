"""From a sheet's rows to the columns of its records: past preambles, unit rows and nesting."""

import re
from dataclasses import dataclass
from itertools import chain

import pandas as pd

from batfit_lab.base.errors import InputError, caution
from batfit_lab.base.tabular.binary import Numbered, Row
from batfit_lab.base.tabular.numbers import Column, as_frame, is_missing, looks_like_number
from batfit_lab.cyclers.formats import (
    CHARGE_UNITS_AH,
    CLOCKS,
    TEMPERATURE_UNITS,
    UNITS,
    clean_unit,
    name_and_unit,
    unit_in,
)
from batfit_lab.cyclers.header import Columns, find_roles, is_by_position, is_header, missing_roles

INHERITED = ("cycle", "step", "state")  # what a nested file states above its records
_SUMMARIES = {"total", "grand total", "sum", "average", "mean", "min", "max"}
_DATE_AND_TIME = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{2,4}[ T,]+\d\d?:\d\d")
_CELL_MARK = re.compile(
    r"\W*((?:test ?)?channel|cell|battery|barcode|serial)[ _]?(?:id|name|number|no)?\W+(.{1,200})",
    re.IGNORECASE,
)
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
    roles: dict[str, list[int]]  # the places of their columns from 0, the likeliest first
    table: pd.DataFrame  # of text, by line and place

    def __len__(self) -> int:
        return len(self.table)

    def columns(self, *roles: str) -> list[Column]:
        places = [k for role in roles for k in self.roles.get(role, [])]
        return [Column(self.source, self.header[k], self.table[k], self.units[k]) for k in places]


def read_records(
    source: str, top: list[tuple[int, Row]], rest: Numbered, given: Columns
) -> Records:
    """From a sheet's first rows, among which its header must be, and then the others."""
    rows = [row for _, row in top]
    given = _with_another_clock(rows, given)
    at = _header_place(rows, given, source)
    first, header, roles = at + 1, rows[at], find_roles(rows[at], given)
    if is_by_position(given):
        is_named = at > 0 and len(rows[at - 1]) == len(header)
        numbers = [f"column {k + 1}" for k in range(len(header))]
        first, header = at, rows[at - 1] if is_named else numbers
    header = [" ".join(cell.split()) for cell in header]
    if dates := _date_columns(rows[first : first + 20], roles):
        roles["date"] = [*roles.get("date", []), *dates]
    body = _without_preambles(chain(top[first:], rest), rows[:at], source)
    if parents := _parent_headers(rows[:at], header):
        body = _flatten(body, parents, len(header))
        for offset, role in enumerate(INHERITED):
            roles[role] = [*roles.get(role, []), len(header) + offset]
        header = [*header, *INHERITED]
    table = as_frame(_records(body, header, roles, source, given), _places(roles))
    return Records(source, header, _units(header, rows[first:], roles), roles, table)


def read_probe(source: str, top: list[tuple[int, Row]], rest: Numbered) -> list[Records]:
    """A sheet's records, if it holds a temperature and no voltage."""
    for at, (_, header) in enumerate(top[:20]):
        roles = find_roles(header, Columns())
        if "temperature" in roles and len(roles) > 1 and not {"voltage", "current"} <= set(roles):
            rows = chain(top[at + 1 :], rest)
            body = (each for each in rows if any(map(looks_like_number, each[1])))
            units = _units(header, [row for _, row in top[at + 1 :]], roles)
            return [Records(source, header, units, roles, as_frame(body, _places(roles)))]
    return []


def _places(roles: dict[str, list[int]]) -> list[int]:
    return sorted({k for found in roles.values() for k in found})


def _date_columns(below: list[Row], roles: dict[str, list[int]]) -> list[int]:
    """Columns that hold changing dates and times, under a heading that does not say so."""
    records = [row for row in below if _is_record(row, roles)]
    spare = "any_time" if "time" in roles else ""  # a mere 'Time', beside the test's own clock
    taken = {k for role, found in roles.items() if role != spare for k in found}
    return [
        k
        for k in range(min(map(len, records), default=0))
        if k not in taken
        and all(_DATE_AND_TIME.match(row[k].strip()) for row in records)
        and len({row[k] for row in records}) > 1
    ]


def _with_another_clock(top: list[Row], given: Columns) -> Columns:
    """Where no heading names a clock, a column of dates is one, or else the count of charge."""
    counts: list[str] = []
    for k, row in enumerate(top[:200]):
        roles = find_roles(row, given) if len(row) >= 3 else {}
        missing = missing_roles(roles, given)
        if not missing or given.time:
            return given
        if missing == ["time"] and (dates := _date_columns(top[k + 1 : k + 20], roles)):
            return given.model_copy(update={"time": row[dates[0]].strip() or str(dates[0] + 1)})
        if missing == ["time"]:
            places = roles.get("capacity", []) + roles.get("charged", []) * ("discharged" in roles)
            counts += [row[place].strip() for place in places]
    counts = [each for each in counts if name_and_unit(each)[1] in CHARGE_UNITS_AH]
    return given.model_copy(update={"time": counts[0]}) if counts else given


def _without_preambles(body: Numbered, preamble: list[Row], source: str) -> Numbered:
    """Exports that were joined repeat their preamble. It must then be the same cell's."""
    lines = {" ".join(row).strip() for row in preamble}
    marks = {mark[1]: mark[2] for line in lines if (mark := _CELL_MARK.fullmatch(line))}
    starts = {row[0].partition(":")[0] for row in preamble if _is_label(row[0])}
    for line, row in body:
        if not (starts and row[0].partition(":")[0] in starts):
            yield line, row
        elif (mark := _CELL_MARK.fullmatch(" ".join(row).strip())) and mark[2] != marks.get(
            mark[1], mark[2]
        ):
            raise InputError(
                f"{source}, line {line} begins another cell's log ('{mark[0]:.40}'). "
                "Save each in its own file."
            )
        elif sum(map(looks_like_number, row)) > 2:
            yield line, row


def _is_label(cell: str) -> bool:
    return any(map(str.isalpha, cell)) and not cell.strip()[:1].isdigit()


def _header_place(top: list[Row], given: Columns, source: str) -> int:
    """Of several candidates above the first record the last wins: preambles name limits alike."""
    place = None
    for k, row in enumerate(top):
        if place is not None and _is_record(row, find_roles(top[place], given)):
            break
        if is_header(row, given):
            place = k
            if is_by_position(given):
                break
    if place is not None:
        return place
    nearest = min(top or [[]], key=lambda row: (_n_missing(row, given), len(row) < 3))
    missing = missing_roles(find_roles(nearest, given), given) or ["time", "current", "voltage"]
    seen = ", ".join(f"'{cell.strip():.24}'" for cell in nearest[:12] if cell.strip())
    raise NoHeader(
        f"{source}: found no column for {' or '.join(missing)} among {seen or 'its rows'}. "
        f"Name it with columns.{missing[0]}=HEADING, or by its position counted from 1.",
        3 - len(missing),
        " ".join(nearest),
    )


def _n_missing(row: Row, given: Columns) -> int:
    return len(missing_roles(find_roles(row, given), given))


def _is_record(row: Row, roles: dict[str, list[int]]) -> bool:
    cells = ([row[k] for k in roles[role] if k < len(row)] for role in ("current", "voltage"))
    return all(any(map(looks_like_number, each)) for each in cells)


def _units(header: Row, below: list[Row], roles: dict[str, list[int]]) -> Row:
    """From a row of units, or else from the headings."""
    stated = [clean_unit(cell) for row in below[:1] for cell in row] + [""] * len(header)
    has_unit_row = not any(map(looks_like_number, stated)) and any(
        unit in (*UNITS["current"], *UNITS["voltage"], *TEMPERATURE_UNITS) for unit in stated
    )
    units = [stated[k] * has_unit_row or name_and_unit(each)[1] for k, each in enumerate(header)]
    for role in (
        "current",
        "other_current",
        "voltage",
        "other_voltage",
        "cell_voltage",
        "any_time",
    ):
        for k in roles.get(role, []):
            units[k] = units[k] or unit_in(header[k], role.rpartition("_")[2])
    return units


def _indent(row: Row) -> int:
    return next((k for k, cell in enumerate(row) if cell.strip()), len(row))


def _parent_headers(above: list[Row], header: Row) -> list[Row]:
    """Neware's nested layout has a header for cycles, one for steps and one for records."""
    depth = _indent(header)
    parents = above[-depth:] if depth else []
    is_nested = [_indent(row) for row in parents] == list(range(depth)) and all(
        set(find_roles(row, Columns())) & set(INHERITED) for row in parents
    )
    return parents if is_nested else []


def _flatten(body: Numbered, parents: list[Row], width: int) -> Numbered:
    """Records alone, each followed by its cycle, step and state."""
    places = [find_roles(row, Columns()) for row in parents]
    widths = [max(k for k, cell in enumerate(row) if cell.strip()) + 1 for row in parents]
    inherited = dict.fromkeys(INHERITED, "")
    for line, row in body:
        depth = _indent(row)
        if depth >= len(parents):
            if len(row) > width and any(row[width:]):
                yield line, [*row, *INHERITED]  # too long, and refused as such
            elif depth < len(row):
                yield line, [*(row + [""] * width)[:width], *inherited.values()]
        while depth < min(len(parents), len(row)):
            for role in INHERITED:
                if role in places[depth] and places[depth][role][0] < len(row):
                    inherited[role] = row[places[depth][role][0]]
            # The first step may be written on its cycle's line.
            rest, depth = row[widths[depth] :], depth + 1
            row = [""] * depth + rest if any(rest) else []


def _records(
    body: Numbered, header: Row, roles: dict[str, list[int]], source: str, given: Columns
) -> Numbered:
    """Without units, repeated headers, comments, footers, and a last line that is cut short."""
    clock = next(roles[role][0] for role in CLOCKS if role in roles)
    current, voltage, width = roles["current"][0], roles["voltage"][0], len(header)
    last_line, last, before = 0, Row(), Row()
    for line, written in body:
        row = written + [""] * (width - len(written)) if len(written) < width else written
        if _DIGITS.isdisjoint(measured := row[current] + row[voltage]):
            if last and not is_by_position(given) and is_header(row, given):
                _check_same_header(row, header, f"{source}, line {line}")
            is_setting = last and row[0].isalpha() and not last[0].isalpha()  # below the table
            has_time = looks_like_number(row[clock]) or (last and ":" in row[clock])
            if not has_time or (not is_missing(measured) and (is_setting or not last)):
                continue
        if not row[0][:1].isdigit() and _is_remark(row, clock):
            continue
        if len(row) > width and any(cell.strip() for cell in row[width:]):
            raise InputError(
                f"{source}, line {line} has {len(row)} cells under a header of {width}. If commas "
                "are both separators and decimal marks, save it again with semicolons."
            )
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


def _check_same_header(row: Row, header: Row, where: str) -> None:
    if [cell.split() for cell in row if cell.strip()] != [cell.split() for cell in header if cell]:
        raise InputError(f"{where} starts a table with other columns. Save each in its own file.")
