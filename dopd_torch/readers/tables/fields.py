"""A table whose columns have known headings, such as a list of links or of vehicles."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from dopd_torch.readers.messages import Refusal, quoted
from dopd_torch.readers.tables import header as headers
from dopd_torch.readers.tables.header import Header, simplified
from dopd_torch.readers.tables.table import MAX_CELL_LENGTH, Column, read_body
from dopd_torch.readers.tables.text import is_json

_NUMBER_OR_TIME = re.compile(r"[+-]?[.,]?[0-9][0-9.,:]*+(?:e[+-]?[0-9]++)? ?(?:%|[km]?wh?)?", re.I)


@dataclass(frozen=True)
class Field:
    """A column that a reader wants. Synonyms and units are spelt as `simplified` gives them."""

    name: str
    synonyms: str = ""
    units: Mapping[str, float] = field(default_factory=dict)
    required: bool = True
    holds: str = ""  # said when the column is missing, so that no other is renamed to it blindly

    @cached_property
    def headings(self) -> dict[str, tuple[int, str]]:
        """Each accepted heading, with its rank (0 for the field's own name) and its unit."""
        return {
            name + suffix: (rank, unit)
            for rank, name in enumerate([self.name, *self.synonyms.split()])
            for unit in ["", *self.units]
            for suffix in {unit, unit and f"in{unit}"}
        }


def read_table(text: str, fields: Sequence[Field], notes: list[str]) -> dict[str, Column]:
    """The columns that the text has, by field name. What was skipped is added to `notes`.

    The header is the first row that names every required field. What stands above it is a title.
    """
    required = [field for field in fields if field.required]
    if is_json(text):
        names = ",".join(field.name for field in required)
        raise Refusal("this is JSON, not a table", f"write it as CSV with {names}")
    lines = headers.top_lines(text)
    header = headers.find_header(lines, [lambda cells, _: not _missing(cells, required)])
    if header is None:
        raise _no_header(lines, required)
    present = {k: field for field in fields if (k := _position(header, field)) is not None}
    last_required = max(position for position, field in present.items() if field.required)
    found = read_body(text, header, list(present), notes, last_required)
    columns = []
    for wanted, column in zip(present.values(), found, strict=True):
        _, unit = wanted.headings[column.heading]
        column = replace(column, name=wanted.name, units=wanted.units, unit=unit)
        too_long = column.where(lambda text: len(text) > MAX_CELL_LENGTH)
        column.refuse_any(too_long, f"is over {MAX_CELL_LENGTH} characters long", "shorten it")
        columns.append(column)
    return {column.name: column for column in _apply_units_row(columns)}


def _position(header: Header, wanted: Field) -> int | None:
    matches = sorted(
        (wanted.headings[heading][0], position)
        for position, heading in enumerate(map(simplified, header.cells))
        if heading in wanted.headings
    )
    if wanted.required and len(matches) > 1:
        (best_rank, best), (next_rank, runner_up) = matches[:2]
        if best_rank > 0 or next_rank == 0:
            both = f"{quoted(header.cells[best])} and {quoted(header.cells[runner_up])}"
            fix = f"name the right one {wanted.name}, and remove the others"
            raise Refusal(f"{both} could each be {wanted.name}", fix, header.line)
    return matches[0][1] if matches else None


def _apply_units_row(columns: list[Column]) -> list[Column]:
    """Data loggers put the units in a row of their own, under the header."""
    units = {column: simplified(column.cell(0)) if column.units else "" for column in columns}
    fit = [unit in c.units and c.unit in ("", unit) for c, unit in units.items() if unit]
    if not fit or not all(fit) or len(columns[0].codes) == 1:
        return columns
    return [replace(c.select(slice(1, None)), unit=unit or c.unit) for c, unit in units.items()]


def _missing(cells: list[str], required: list[Field]) -> list[Field]:
    headings = [simplified(cell) for cell in cells]
    return [field for field in required if field.headings.keys().isdisjoint(headings)]


def _no_header(lines: list[str], required: list[Field]) -> Refusal:
    """Names the row that stands where a header would, and what it lacks."""
    tables = [_split_alike(lines, delimiter) for delimiter in headers.DELIMITERS + " "]
    _, width, delimiter, rows = max(tables, key=lambda table: table[:2])
    names = (delimiter if delimiter in ",;|" else " ").join(field.name for field in required)
    if not rows:
        cause = "found no header row, nor any cells between commas, semicolons, tabs, | or spaces"
        return Refusal(cause, f"write a table whose first line is {names}", 1)
    numeric = [index for index, cells in rows.items() if any(map(_NUMBER_OR_TIME.fullmatch, cells))]
    start = next((index for index in numeric if len(rows[index]) == width), len(lines))
    candidates = [index for index in rows if index < start and index not in numeric]
    # A header may hold numbers too, such as channels.
    if start in rows and len(required) - len(_missing(rows[start], required)) >= 2:
        candidates = candidates or [start]
    if not candidates:
        fix = f"add a first line that names the columns in their order, such as {names}"
        if delimiter == "\t":
            fix += ", with tabs between"
        return Refusal("found no header row above the data", fix, min(rows) + 1)
    index = min(candidates, key=lambda k: (len(rows[k]) < width, len(_missing(rows[k], required))))
    if len(lines[index]) > headers.MAX_LENGTH:
        cause = f"the header is over the limit of {headers.MAX_LENGTH:,} characters"
        return Refusal(cause, f"keep only the columns {names}", index + 1)
    missing = _missing(rows[index], required)
    lacks = " or ".join(field.name for field in missing)
    cause = f"the header {quoted(delimiter.join(rows[index]), 100)} has no {lacks} column"
    wanted = ", ".join(f"{field.name} for {field.holds}" for field in missing)
    return Refusal(cause, f"use the heading {wanted}", index + 1)


def _split_alike(lines: list[str], delimiter: str) -> tuple[float, int, str, dict[int, list[str]]]:
    """How many lines a delimiter splits alike, into how many cells, and its rows by line."""
    rows = {}
    for index, line in enumerate(lines):
        cells = headers.row_at(lines, index, delimiter)
        if sum(map(bool, cells)) > 1 and not line.startswith("{"):  # K7's first line
            rows[index] = cells
    [(width, count)] = Counter(map(len, reversed(rows.values()))).most_common(1) or [(0, 0)]
    # Times and names have spaces too, so those count for less.
    return count / 2 if delimiter == " " else count, width, delimiter, rows
