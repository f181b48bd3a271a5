"""An operator's export, in CSV or JSON, whose columns are known only by their looks."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np
from numpy.typing import NDArray

from dopd_torch.readers.messages import FilePath, quoted, refusal
from dopd_torch.readers.tables.header import HEADER_SEARCH_LINES, HeaderTest, first_row, words
from dopd_torch.readers.tables.quantities import decimal_marks_in, is_missing, quantities_or_nan
from dopd_torch.readers.tables.records import read_records
from dopd_torch.readers.tables.table import MAX_CELL_LENGTH, Column, read_body
from dopd_torch.readers.tables.text import is_json, iterate_lines, read_text

_AMOUNT = re.compile(
    r"([-+\u2212\u2013]?)([$€£]?) ?"
    r"('?[-+\u2212\u2013]?[.,]?\d(?:[\d.,'\u2019 ]*\d)?\.?(?:[eE][-+]?\d+)?)"
    r" ?([A-Za-z%$€£¢][A-Za-z$€£/2]*)?"
)
_DOUBTFUL = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
_DOTTED = re.compile(r"\d+\.\d\d?\.\d")  # a date or a version
_NO_VALUE = {"n/e", "nd", "--", "\u2013", "\u2014", ".", "?", "nat", "missing", "\\n"}


@dataclass(frozen=True)
class Export:
    columns: list[Column]  # the field's name is the heading as written, and `heading` its words
    delimiter: str
    notes: list[str]

    def amounts(self, column: Column, large: bool | None = None) -> NDArray[np.float64]:
        """The numbers without their units, and NaN for other cells.

        `large` says whether 12,345 is in the thousands, should nothing in the file show it.
        """
        digits = column.rewritten(_digits)
        doubtful = next(filter(_DOUBTFUL.fullmatch, digits.texts), None)
        mark = self._decimal_mark(digits, doubtful, large) if doubtful else ""
        return quantities_or_nan(digits, decimal_mark=mark)

    def _decimal_mark(self, column: Column, doubtful: str, large: bool | None) -> str:
        """By the column, else by the others, else by the file's style."""
        if (marks := decimal_marks_in(column)) or not self.delimiter:
            return "," if marks == {","} else "."
        mark = doubtful[-4]
        other_mark = "," if mark == "." else "."
        if large is False:
            return mark
        others = [other.rewritten(_digits) for other in self.columns if is_numeric(other)]
        if len(marks := set().union(*map(decimal_marks_in, others))) == 1:
            return marks.pop()
        dotted = any(_DOTTED.match(other.texts[0]) for other in self.columns)
        if self.delimiter == "," and mark == ".":
            return mark
        if large or self.delimiter == "," or (self.delimiter == ";" and dotted and mark == "."):
            self.notes.append(
                f"Read {doubtful} in {quoted(column.field.name)} as {doubtful.replace(mark, '')}; "
                "if it is a decimal, write one more digit after the mark."
            )
            return other_mark
        fix = f"write {doubtful.replace(mark, '')} or {doubtful}0"
        raise column.refusal(column.where(doubtful.__eq__), "can be read in two ways", fix)


def read_export(
    path: FilePath, tests: Sequence[HeaderTest], keeps: Callable[[str], bool], example: str
) -> Export:
    """The columns whose heading `keeps` accepts, under the first row that passes a test.

    No refusal quotes a row, which may be about a person.
    """
    text, notes = read_text(path)
    delimiter = ""
    if is_json(text):
        columns = read_records(path, text, keeps)
    else:
        lines = iterate_lines(path, text)
        top = list(islice(lines, HEADER_SEARCH_LINES))
        header = next(filter(None, (first_row(top, test) for test in tests)), None)
        if header is None:
            cause = "found no header row with dated rows under it"
            raise refusal(path, None, cause, f"write a table such as {example}")
        width = max(position for position, cell in enumerate(header.cells) if cell) + 1
        positions = [position for position in range(width) if keeps(header.cells[position])]
        columns = read_body(path, chain(top[header.line - 1 :], lines), header, positions, notes)
        columns, delimiter = _with_units_row(columns), header.delimiter
    columns = [replace(column, heading=words(column.field.name)) for column in columns]
    return Export([column.rewritten(_tidy) for column in columns], delimiter, notes)


def _tidy(text: str) -> str:
    return unicodedata.normalize("NFKC", text) if len(text) <= MAX_CELL_LENGTH else "..."


def is_blank(text: str) -> bool:
    return is_missing(text) or text.casefold() in _NO_VALUE


def mostly(column: Column, test: Callable[[str], object]) -> bool:
    """Whether at least half of the cells that are not blank pass, in a sample of the rows."""
    cells = [column.texts[code] for code in column.codes[:: len(column.codes) // 199 + 1]]
    cells = [text for text in cells if not is_blank(text)]
    cells = cells or [text for text in column.texts[:200] if not is_blank(text)]
    return bool(cells) and 2 * sum(bool(test(text)) for text in cells) >= len(cells)


def is_numeric(column: Column) -> bool:
    return mostly(column, lambda text: _AMOUNT.fullmatch(text) and not _DOTTED.match(text))


def cell_unit(text: str) -> str:
    amount = _AMOUNT.fullmatch(text)
    return amount[2] + (amount[4] or "") if amount else ""


def _digits(text: str) -> str:
    amount = _AMOUNT.fullmatch(text)
    return amount[1] + amount[3] if amount else ""


def _with_units_row(columns: list[Column]) -> list[Column]:
    """A first row without a number or a date continues the headings."""
    first = [column.cell(0) for column in columns]
    is_data = any(re.search(r"(?<![A-Za-z])\d", text) for text in first)
    is_empty = all(map(is_blank, first)) and "-" not in first  # - stands for no unit
    if is_data or is_empty or len(columns[0].codes) == 1:
        return columns
    below = []
    for column, text in zip(columns, first, strict=True):
        name = column.field.name + ("" if is_blank(text) else f" ({text.strip('()[]')})")
        rest = column.select(column.lines > column.lines[0])
        below.append(replace(rest, field=replace(column.field, name=name)))
    return below
