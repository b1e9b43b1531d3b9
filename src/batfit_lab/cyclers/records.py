"""From a sheet's rows to the columns of its records: past preambles, unit rows and nesting."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice

from batfit_lab.base.errors import InputError, TrustWarning
from batfit_lab.base.tabular.binary import Row, Sheet
from batfit_lab.base.tabular.numbers import Column, is_missing, looks_like_number
from batfit_lab.base.tabular.rows import MAX_PREAMBLE_LINES
from batfit_lab.cyclers.formats import (
    CHARGE_UNITS_AH,
    CLOCKS,
    UNITS,
    clean_unit,
    name_and_unit,
    unit_in,
)
from batfit_lab.cyclers.header import Columns, find_roles, is_by_position, is_header, missing_roles

Numbered = Iterator[tuple[int, Row]]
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
    columns: dict[str, list[Column]]  # by role, the likeliest first
    units: dict[str, str]  # by heading
    places: dict[str, list[int]]  # of the columns, counted from 0

    def __len__(self) -> int:
        return len(self.columns["voltage"][0].cells)


def read_records(sheet: Sheet, given: Columns) -> Records:
    rows = enumerate(sheet.rows, 1)
    top = list(islice(rows, MAX_PREAMBLE_LINES))
    given = _with_another_clock([row for _, row in top], given)
    at = _header_place([row for _, row in top], given, sheet.name)
    if is_by_position(given):
        first, roles = at, find_roles(top[at][1], given)
        named = at > 0 and len(top[at - 1][1]) == len(top[at][1])
        header = top[at - 1][1] if named else [f"column {k + 1}" for k in range(len(top[at][1]))]
    else:
        first, header = at + 1, top[at][1]
        roles = find_roles(header, given)
    header = [cell.strip() for cell in header]
    units = _units(header, top[first][1] if first < len(top) else [], roles)
    if dates := _date_columns([row for _, row in top[first : first + 20]], roles):
        roles["date"] = [*roles.get("date", []), *dates]
    body: Numbered = _without_preambles(chain(top[first:], rows), top[:at], sheet.name)
    if parents := _parent_headers([row for _, row in top[:at]], header):
        body = _flatten(body, parents, len(header))
        for offset, role in enumerate(INHERITED):
            roles[role] = [*roles.get(role, []), len(header) + offset]
        header = [*header, *INHERITED]
    wanted = sorted({k for found in roles.values() for k in found})
    lines, cells = _collect(body, header, roles, wanted, sheet.name, given)
    columns = {k: Column(sheet.name, header[k], cells[n], lines) for n, k in enumerate(wanted)}
    by_role = {role: [columns[k] for k in found] for role, found in roles.items()}
    return Records(sheet.name, header, by_role, units, roles)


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


def _without_preambles(body: Numbered, preamble: list[tuple[int, Row]], source: str) -> Numbered:
    """Exports that were joined repeat their preamble. It must then be the same cell's."""
    lines = {" ".join(row).strip() for _, row in preamble}
    marks = {mark[1]: mark[2] for line in lines if (mark := _CELL_MARK.fullmatch(line))}
    starts = {row[0].partition(":")[0] for _, row in preamble if row and _is_label(row[0])}
    for line, row in body:
        if not (starts and row and row[0].partition(":")[0] in starts):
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
    places = (roles["current"][0], roles["voltage"][0])
    return len(row) > max(places) and all(looks_like_number(row[k]) for k in places)


def _units(header: Row, below: Row, roles: dict[str, list[int]]) -> dict[str, str]:
    stated = [clean_unit(cell) for cell in below] + [""] * len(header)
    has_unit_row = any(stated[roles[role][0]] in UNITS[role] for role in ("current", "voltage"))
    units = {
        heading: (stated[k] if has_unit_row else "") or name_and_unit(heading)[1]
        for k, heading in enumerate(header)
    }
    for role, quantity in (("current", "current"), ("voltage", "voltage"), ("any_time", "time")):
        for heading in (header[k] for k in roles.get(role, [])):
            units[heading] = units[heading] or unit_in(heading, quantity)
    return units


def _indent(row: Row) -> int:
    return next((k for k, cell in enumerate(row) if cell.strip()), len(row))


def _parent_headers(above: list[Row], header: Row) -> list[Row]:
    """Neware's nested layout has a header for cycles, one for steps and one for records."""
    depth = _indent(header)
    parents = [row for row in above if any(row)][-depth:] if depth else []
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


def _collect(
    body: Numbered, header: Row, roles: dict[str, list[int]], wanted: list[int], source: str,
    given: Columns,
) -> tuple[list[int], list[list[str]]]:  # fmt: skip
    """The line numbers of the records, and their cells in the wanted columns."""
    clock = next(roles[role][0] for role in CLOCKS if role in roles)
    current, voltage = roles["current"][0], roles["voltage"][0]
    width = len(header)
    lines: list[int] = []
    cells_start_with_words = False
    cells: list[list[str]] = [[] for _ in wanted]
    last_two: tuple[Row, Row] = ([], [])
    for line, row in body:
        length, written = len(row), row
        if length < width:
            row = row + [""] * (width - length)
        if _DIGITS.isdisjoint(row[current]) and _DIGITS.isdisjoint(row[voltage]):
            if lines and not is_by_position(given) and is_header(row, given):
                _check_same_header(row, header, f"{source}, line {line}")
            if (not looks_like_number(row[clock]) and ":" not in row[clock]) or not lines:
                continue
            if (
                row[0].isalpha()
                and not is_missing(row[current] + row[voltage])
                and not cells_start_with_words
            ):
                continue  # a setting that is written below the table
        if row[0].lstrip().startswith(("#", "//")) or _is_footer(row, clock):
            continue
        if length > width and any(cell.strip() for cell in row[width:]):
            raise InputError(
                f"{source}, line {line} has {length} cells under a header of {width}. If commas "
                "are both separators and decimal marks, save it again with semicolons."
            )
        last_two = (last_two[1], written)
        cells_start_with_words = row[0].isalpha()
        lines.append(line)
        for column, k in zip(cells, wanted, strict=True):
            column.append(row[k])
    if _is_cut_short(*last_two, max(clock, current, voltage)):
        warnings.warn(
            f"{source}: line {lines[-1]} is cut short, and was left out.", TrustWarning, 2
        )
        return lines[:-1], [column[:-1] for column in cells]
    return lines, cells


def _is_cut_short(before: Row, last: Row, last_needed: int) -> bool:
    """A row that lacks only its closing separator is whole, unless it ends on a needed value."""
    return len(last) < len(before) and (any(before[len(last) :]) or len(last) <= last_needed + 1)


def _is_footer(row: Row, clock: int) -> bool:
    """A row of totals or averages: such a word in the first cell, or any word and no time."""
    first = row[0].strip().lower()
    return first.rstrip("s:") in _SUMMARIES or (first.isalpha() and not row[clock].strip())


def _check_same_header(row: Row, header: Row, where: str) -> None:
    if [cell.strip() for cell in row if cell.strip()] != [cell for cell in header if cell]:
        raise InputError(f"{where} starts a table with other columns. Save each in its own file.")
