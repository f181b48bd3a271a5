"""Reads the wanted columns of a delimited table, as text."""

import csv
import re
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np
from numpy.typing import NDArray

from dopd_torch.errors import InputError
from dopd_torch.readers.messages import FilePath, counted, quoted, refusal
from dopd_torch.readers.tables.header import (
    HEADER_SEARCH_LINES,
    Field,
    Header,
    find_header,
    simplified,
    split_rows,
)
from dopd_torch.readers.tables.text import is_json, iterate_lines

MAX_CELL_LENGTH = 256

# Colour codes come with text that was copied from a terminal.
_BLANKS = re.compile(r"(?:\x1b\[[0-9;]*m|[\s\x00-\x1f\x7f-\x9f])+")


@dataclass(frozen=True)
class Column:
    """Row r holds `texts[codes[r]]`. Traces repeat their values, so each is parsed only once."""

    path: FilePath
    field: Field
    heading: str
    unit: str
    texts: list[str]
    codes: NDArray[np.int64]
    lines: NDArray[np.int64]

    def where(self, test: Callable[[str], bool]) -> NDArray[np.bool_]:
        return np.array([test(text) for text in self.texts], dtype=bool)[self.codes]

    def numbers(self, parse: Callable[[str], float]) -> NDArray[np.float64]:
        return np.array([parse(text) for text in self.texts], dtype=float)[self.codes]

    def rewritten(self, change: Callable[[str], str]) -> "Column":
        return replace(self, texts=[change(text) for text in self.texts])

    def cell(self, row: int | np.integer) -> str:
        return self.texts[self.codes[row]]

    def select(self, rows: NDArray[np.bool_]) -> "Column":
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        texts = [self.texts[code] for code in used]
        return replace(self, texts=texts, codes=codes, lines=self.lines[rows])

    def refusal(self, rows: NDArray[np.bool_], cause: str, fix: str) -> InputError:
        """Names the first of `rows` and its cell."""
        row = rows.argmax()
        cell = quoted(self.texts[self.codes[row]])
        return refusal(self.path, int(self.lines[row]), f"{self.field.name} {cell} {cause}", fix)

    def refuse_any(self, rows: NDArray[np.bool_], cause: str, fix: str) -> None:
        if rows.any():
            raise self.refusal(rows, cause, fix)


def read_table(
    path: FilePath, text: str, fields: Sequence[Field], notes: list[str]
) -> dict[str, Column]:
    """The columns that the text has, by field name. What was skipped is added to `notes`."""
    if is_json(text):
        names = ",".join(field.name for field in fields if field.required)
        raise refusal(path, None, "this is JSON, not a table", f"write it as CSV with {names}")
    lines = iterate_lines(path, text)
    top = list(islice(lines, HEADER_SEARCH_LINES))
    header = find_header(path, top, fields)
    present = [field for field in fields if field.name in header.positions]
    positions = [header.positions[field.name] for field in present]
    body = chain(top[header.line - 1 :], lines)
    found = read_body(path, body, header, positions, notes)

    columns = {}
    for field, column in zip(present, found, strict=True):
        column = replace(column, field=field, unit=field.headings[column.heading][1])
        too_long = column.where(lambda text: len(text) > MAX_CELL_LENGTH)
        column.refuse_any(too_long, f"is over {MAX_CELL_LENGTH} characters long", "shorten it")
        columns[field.name] = column
    return _apply_units_row(columns)


def read_body(
    path: FilePath, lines: Iterator[str], header: Header, positions: list[int], notes: list[str]
) -> list[Column]:
    """The columns at `positions`. `lines` start with the header."""
    titles = {position: header.cells[position] for position in positions}
    by_position = gather(path, titles, _data_rows(path, lines, header, notes))
    return [by_position[position] for position in positions]


def gather(
    path: FilePath, titles: dict[int, str], rows: Iterable[tuple[int, list[str]]]
) -> dict[int, Column]:
    """Numbered rows as columns, by position. Each column's field is named by its title."""
    stores: list[tuple[int, dict[str, int], array[int]]] = [
        (position, {}, array("q")) for position in titles
    ]
    line_numbers = array("q")
    for line, cells in rows:
        line_numbers.append(line)
        for position, seen, codes in stores:
            codes.append(seen.setdefault(cells[position], len(seen)))

    columns = {}
    lines = np.asarray(line_numbers)
    for position, seen, codes in stores:
        title, *texts = (_BLANKS.sub(" ", text).strip() for text in [titles[position], *seen])
        field, heading = Field(title[:MAX_CELL_LENGTH]), simplified(titles[position])
        columns[position] = Column(path, field, heading, "", texts, np.asarray(codes), lines)
    return columns


def _apply_units_row(columns: dict[str, Column]) -> dict[str, Column]:
    """Data loggers put the units in a row of their own, under the header."""
    below: dict[str, Column] = {}
    first_cells = {name: simplified(column.texts[0]) for name, column in columns.items()}
    if not any(first_cells[name] in column.field.units for name, column in columns.items()):
        return columns
    for name, column in columns.items():
        unit = first_cells[name] if column.field.units else ""
        known = [column.unit] if column.unit else column.field.units
        if len(column.codes) == 1 or (unit and unit not in known):
            return columns
        rest = column.select(column.lines > column.lines[0])
        below[name] = replace(rest, unit=unit or column.unit)
    return below


def _data_rows(
    path: FilePath, lines: Iterator[str], header: Header, notes: list[str]
) -> Iterator[tuple[int, list[str]]]:
    """Each row below the header, as wide as the header, with the line that it starts on."""
    width = max(position for position, cell in enumerate(header.cells) if cell) + 1
    # A comment is blanked before it is split, since it may hold stray quotes.
    uncommented = ("#\n" if line.startswith("# ") else line for line in lines)
    rows = split_rows(chain(islice(lines, 1), uncommented), header.delimiter)
    first_heading = header.cells[0]
    skipped: list[int] = []
    marked = found = 0
    line = header.line
    try:
        next(rows)
        line = header.line + rows.line_num
        for cells in rows:
            start, line = line, header.line + rows.line_num
            content = "".join(cells).strip()
            if not content:
                continue
            first = cells[0].strip()
            is_remark = content == first and (len(cells) == 1 or first.startswith("#"))
            is_header = first == first_heading and [cell.strip() for cell in cells] == header.cells
            is_total = first.casefold() in ("total", "total:", "totals")
            if is_header or is_total or (is_remark and _holds_no_row(first)):
                skipped.append(start)
            else:
                found += 1
                marked += first.startswith("#")
                yield (
                    start,
                    cells if len(cells) == width else _fit(path, start, cells, header, width),
                )
    except csv.Error:
        cause = "a quote is misplaced or never closed, or a cell is far too long"
        fix = 'close the quote, write "" for one inside a cell, or shorten the cell'
        raise refusal(path, line, cause, fix) from None
    if not found and skipped:
        cause = "every line under the header reads as a remark, a total or the header again"
        fix = f"write rows with {header.delimiter!r} between cells, and no # before them"
        raise refusal(path, skipped[0], cause, fix)
    if not found:
        raise refusal(path, header.line, "the header has no rows under it", "add the data")
    if marked:
        notes.append(f"Read {counted(marked, 'row')} with a leading # as data; a comment has '# '.")
    if skipped:
        notes.append(
            f"Skipped {counted(len(skipped), 'line')} with a remark, a total or the header again "
            f"(first: line {skipped[0]})."
        )


def _holds_no_row(text: str) -> bool:
    """Tells a remark from a row that was typed with another delimiter."""
    words = text.replace(",", " ").replace(";", " ").split()
    return text.startswith("#") or not (words and words[-1].replace(".", "").isdigit())


def _fit(path: FilePath, line: int, cells: list[str], header: Header, width: int) -> list[str]:
    """Accepts a row of another width only where its cells cannot have shifted."""
    if len(cells) > width:
        extra = "".join(cells[width:]).strip()
        if not extra or (len(cells) == len(header.cells) and not extra.isdigit()):
            return cells
        fix = "quote cells that hold the delimiter, such as decimal commas, or name every column"
    else:
        if header.delimiter != " " and len(cells) > header.last_required:
            return cells + [""] * (width - len(cells))
        fix = f"give it a cell for each heading, with {header.delimiter!r} between them"
        if header.delimiter == " ":
            fix += ", and quote headings that hold a space"
    raise refusal(path, line, f"{counted(len(cells), 'cell')} under a header of {width}", fix)
