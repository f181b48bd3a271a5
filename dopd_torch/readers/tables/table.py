"""Reads the wanted columns of a delimited table, as text."""

import csv
import re
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np
from numpy.typing import NDArray

from dopd_torch.readers.messages import Refusal, counted, quoted, tally
from dopd_torch.readers.tables.header import Header, simplified, split_rows
from dopd_torch.readers.tables.text import iterate_lines

MAX_CELL_LENGTH = 256

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]

_MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
_NO_VALUE = {"n/e", "nd", "--", "\u2013", "\u2014", ".", "?", "nat", "missing", "\\n"}
# Colour codes come with text that was copied from a terminal.
_SPACING = re.compile(r"(?:\x1b\[[0-9;]*m|[\s\x00-\x1f\x7f-\x9f])+")


@dataclass(frozen=True, eq=False)
class Column:
    """Row r holds `texts[codes[r]]`. Traces repeat their values, so each is parsed only once."""

    notes: list[str]  # the whole file's
    name: str  # its field's, or else the heading as written
    heading: str  # in a plain spelling
    texts: list[str]
    codes: Integers
    lines: Integers
    units: Mapping[str, float]  # those that its field allows, with their factors
    unit: str = ""  # the one that its heading states

    def where(self, test: Callable[[str], object]) -> Mask:
        return np.array([bool(test(text)) for text in self.texts], dtype=bool)[self.codes]

    def numbers(self, parse: Callable[[str], float | tuple[float, ...]]) -> Floats:
        return np.array([parse(text) for text in self.texts], dtype=float)[self.codes]

    def rewritten(self, change: Callable[[str], str]) -> "Column":
        return replace(self, texts=[change(text) for text in self.texts])

    def mostly(self, test: Callable[[str], object]) -> bool:
        """Whether at least half of the cells that are not blank pass, in a sample of the rows."""
        cells = [self.texts[code] for code in self.codes[:: len(self.codes) // 199 + 1]]
        cells = [text for text in cells if not is_blank(text)]
        cells = cells or [text for text in self.texts[:200] if not is_blank(text)]
        return bool(cells) and 2 * sum(bool(test(text)) for text in cells) >= len(cells)

    def cell(self, row: int | np.integer) -> str:
        return self.texts[self.codes[row]]

    def select(self, rows: Mask | Integers | slice) -> "Column":
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        texts = [self.texts[code] for code in used]
        return replace(self, texts=texts, codes=codes, lines=self.lines[rows])

    def refusal(self, rows: Mask, cause: str, fix: str) -> Refusal:
        """Names the first of `rows` and its cell."""
        cause = f"{self.name} {quoted(self.cell(rows.argmax()))} {cause}"
        return Refusal(cause, fix, int(self.lines[rows.argmax()]))

    def refuse_any(self, rows: Mask, cause: str, fix: str) -> None:
        if rows.any():
            raise self.refusal(rows, cause, fix)

    def note_any(self, rows: Mask, verb: str, reason: str) -> None:
        """Says what was done with `rows`, as in "Skipped 2 rows with no time (first: line 7)."."""
        if rows.any():
            self.notes.append(f"{verb} {tally(self.lines[rows], 'row', reason)}.")


def is_missing(text: str) -> bool:
    return text.casefold() in _MISSING


def is_blank(text: str) -> bool:
    """Whether it is missing, or has another of the marks that operators' exports put there."""
    return is_missing(text) or text.casefold() in _NO_VALUE


def read_body(
    text: str, header: Header, positions: list[int], notes: list[str], last_required: int = 1
) -> list[Column]:
    """The columns at `positions`. A row may end early, once it has the last required one."""
    titles = {position: header.cells[position] for position in positions}
    return gather(titles, _data_rows(text, header, last_required, notes), notes)


def gather(
    titles: dict[int, str], rows: Iterable[tuple[int, list[str]]], notes: list[str]
) -> list[Column]:
    """Numbered rows as columns, one for each position in `titles`."""
    stores = [(position, dict[str, int](), array("q")) for position in titles]
    line_numbers = array("q")
    for line, cells in rows:
        line_numbers.append(line)
        for position, seen, codes in stores:
            codes.append(seen.setdefault(cells[position], len(seen)))

    columns, lines = [], np.asarray(line_numbers)
    for position, seen, codes in stores:
        title, *texts = (_SPACING.sub(" ", text).strip() for text in [titles[position], *seen])
        name, heading = title[:MAX_CELL_LENGTH], simplified(titles[position])
        columns.append(Column(notes, name, heading, texts, np.asarray(codes), lines, {}))
    return columns


def _data_rows(
    text: str, header: Header, last_required: int, notes: list[str]
) -> Iterator[tuple[int, list[str]]]:
    """Each row below the header, as wide as the header, with the line that it starts on."""
    lines = islice(iterate_lines(text), header.line - 1, None)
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
                is_whole = len(cells) == header.width
                yield start, cells if is_whole else _fitted(start, cells, header, last_required)
    except csv.Error:
        cause = "a quote is misplaced or never closed, or a cell is far too long"
        fix = 'close the quote, write "" for one inside a cell, or shorten the cell'
        raise Refusal(cause, fix, line) from None
    if not found and skipped:
        cause = "every line under the header reads as a remark, a total or the header again"
        fix = f"write rows with {header.delimiter!r} between cells, and no # before them"
        raise Refusal(cause, fix, skipped[0])
    if not found:
        raise Refusal("the header has no rows under it", "add the data", header.line)
    if marked:
        notes.append(f"Read {counted(marked, 'row')} with a leading # as data; a comment has '# '.")
    if skipped:
        lines_skipped = tally(skipped, "line", "with a remark, a total or the header again")
        notes.append(f"Skipped {lines_skipped}.")


def _holds_no_row(text: str) -> bool:
    """Tells a remark from a row that was typed with another delimiter."""
    words = text.replace(",", " ").replace(";", " ").split()
    return text.startswith("#") or not (words and words[-1].replace(".", "").isdigit())


def _fitted(line: int, cells: list[str], header: Header, last_required: int) -> list[str]:
    """Accepts a row of another width only where its cells cannot have shifted."""
    width = header.width
    if len(cells) > width:
        extra = "".join(cells[width:]).strip()
        if not extra or (len(cells) == len(header.cells) and not extra.isdigit()):
            return cells
        fix = "quote cells that hold the delimiter, such as decimal commas, or name every column"
    else:
        if header.delimiter != " " and len(cells) > last_required:
            return cells + [""] * (width - len(cells))
        fix = f"give it a cell for each heading, with {header.delimiter!r} between them"
        if header.delimiter == " ":
            fix += ", and quote headings that hold a space"
    raise Refusal(f"{counted(len(cells), 'cell')} under a header of {width}", fix, line)
