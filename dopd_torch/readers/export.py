"""An operator's export, in CSV or JSON, whose columns are known only by their looks."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np
from numpy.typing import NDArray

from dopd_torch.readers.header import HEADER_SEARCH_LINES, HeaderTest, first_row, words
from dopd_torch.readers.messages import FilePath, refusal
from dopd_torch.readers.quantities import decimal_marks_in, is_missing, quantities_or_nan
from dopd_torch.readers.records import read_records
from dopd_torch.readers.table import MAX_CELL_LENGTH, Column, read_body
from dopd_torch.readers.text import is_json, iterate_lines, read_text

_AMOUNT = re.compile(
    r"([-+\u2212\u2013]?)([$€£]?) ?('?[-+\u2212\u2013]?[.,]?\d(?:[\d.,'\u2019 ]*\d)?\.?(?:[eE][-+]?\d+)?)"
    r" ?([A-Za-z%$€£¢][A-Za-z$€£/2]*)?"
)
_NO_VALUE = {"n/e", "nd", "--", "\u2013", "\u2014", ".", "?", "nat", "missing", "\\n"}


@dataclass(frozen=True)
class Export:
    columns: list[Column]  # the field's name is the heading as written, and `heading` its words
    delimiter: str
    notes: list[str]

    def amounts(self, column: Column) -> NDArray[np.float64]:
        """The numbers without their units, and NaN for other cells."""
        digits = column.rewritten(_digits)
        doubtful = any(re.fullmatch(r"-?[1-9]\d{0,2}[.,]\d{3}", text) for text in digits.texts)
        mark = self._decimal_mark(digits) if doubtful else ""
        return quantities_or_nan(digits, decimal_mark=mark)

    def _decimal_mark(self, column: Column) -> str:
        """For 12,345 or 12.345: by the column, else by the others, else by the file's style."""
        if len(marks := decimal_marks_in(column)) == 1 or not self.delimiter:
            return marks.pop() if marks else "."
        others = [other.rewritten(_digits) for other in self.columns if is_numeric(other)]
        if len(marks := set().union(*map(decimal_marks_in, others))) == 1:
            return marks.pop()
        dotted = any(re.match(r"\d\d\.\d\d\.\d{4}", other.texts[0]) for other in self.columns)
        mark = {",": ".", ";": "," if dotted else ""}.get(self.delimiter, "")
        grouped = (text for text in column.texts if ("." if mark == "," else ",") in text)
        if mark and (example := next(grouped, None)):
            self.notes.append(
                f"Read {example} in {column.field.name} as {re.sub('[.,]', '', example)}; "
                "if it is a decimal, write one more digit after the mark."
            )
        return mark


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
    short = [
        column.rewritten(lambda text: text if len(text) <= MAX_CELL_LENGTH else "...")
        for column in columns
    ]
    return Export(short, delimiter, notes)


def is_blank(text: str) -> bool:
    return is_missing(text) or text.casefold() in _NO_VALUE


def mostly(column: Column, test: Callable[[str], object]) -> bool:
    """Whether at least half of the cells that are not blank pass, in a sample of the rows."""
    cells = [column.texts[code] for code in column.codes[:: len(column.codes) // 199 + 1]]
    cells = [text for text in cells if not is_blank(text)]
    cells = cells or [text for text in column.texts[:200] if not is_blank(text)]
    return bool(cells) and 2 * sum(bool(test(text)) for text in cells) >= len(cells)


def is_numeric(column: Column) -> bool:
    return mostly(column, lambda text: _AMOUNT.fullmatch(text) and text.count(".") != 2)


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
    if is_data or all(map(is_blank, first)) or len(columns[0].codes) == 1:
        return columns
    below = []
    for column, text in zip(columns, first, strict=True):
        name = column.field.name + ("" if is_blank(text) else f" ({text.strip('()[]')})")
        rest = column.select(column.lines > column.lines[0])
        below.append(replace(rest, field=replace(column.field, name=name)))
    return below
