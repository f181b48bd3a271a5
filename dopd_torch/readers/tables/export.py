"""An operator's export, in CSV or JSON, whose columns are known only by their looks."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from dopd_torch.readers.messages import FilePath, Refusal, quoted
from dopd_torch.readers.tables import quantities
from dopd_torch.readers.tables.header import HeaderTest, find_header, top_lines, words
from dopd_torch.readers.tables.quantities import DOUBTFUL, cell_digits, decimal_marks
from dopd_torch.readers.tables.records import Fit, read_records, unpacked
from dopd_torch.readers.tables.table import MAX_CELL_LENGTH, Column, Floats, is_blank, read_body
from dopd_torch.readers.tables.text import is_json, read_text

_DOTTED = re.compile(r"\d+\.\d\d?\.\d")  # a date or a version


@dataclass(frozen=True)
class Export:
    columns: list[Column]  # each `heading` is the `words` of the name
    delimiter: str  # "" for JSON
    notes: list[str]

    def amounts(self, column: Column, large: bool | None = None) -> Floats:
        """The numbers without their units, and NaN for other cells.

        `large` says whether 12,345 is in the thousands, should nothing in the file show it.
        """
        digits = column.rewritten(cell_digits)
        doubtful = next(filter(DOUBTFUL.fullmatch, digits.texts), None)
        marks = self._decimal_marks(digits, doubtful, large) if doubtful else {"."}
        if len(marks) != 1:
            quantities.refuse_doubtful(column, digits.where(DOUBTFUL.fullmatch))
        # The cap is far past any limit that a reader checks, and keeps sums from overflowing.
        return quantities.to_numbers(digits, marks.pop()).clip(-1e150, 1e150)

    def _decimal_marks(self, digits: Column, doubtful: str, large: bool | None) -> set[str]:
        """By the column, else by the others, else by the file's style."""
        if (marks := decimal_marks(digits)) or not self.delimiter:
            return marks or {"."}
        mark = doubtful[-4]
        if large is False:
            return {mark}
        others = [other.rewritten(cell_digits) for other in self.columns if is_numeric(other)]
        if len(marks := set().union(*map(decimal_marks, others))) == 1:
            return marks
        if self.delimiter == "," and mark == ".":
            return {mark}
        dotted = any(_DOTTED.match(other.texts[0]) for other in self.columns)
        if large or self.delimiter == "," or (self.delimiter == ";" and dotted and mark == "."):
            self.notes.append(
                f"Read {doubtful} in {quoted(digits.name)} as {doubtful.replace(mark, '')}; "
                "if it is a decimal, write one more digit after the mark."
            )
            return {".", ","} - {mark}
        return set()


def read_export(
    path: FilePath,
    tests: Sequence[HeaderTest],
    keeps: Callable[[str], bool],
    fit: Fit,
    example: str,
) -> Export:
    """The columns whose heading `keeps` accepts, under the first row that passes a test.

    No refusal quotes a row, which may be about a person.
    """
    text, notes = read_text(path)
    if is_json(text):
        columns, delimiter = read_records(text, keeps, fit, notes), ""
    else:
        header = find_header(top_lines(text), tests)
        if header is None:
            cause = "found no header row with dated rows under it"
            raise Refusal(cause, f"write a table such as {example}")
        positions = [k for k in range(header.width) if keeps(header.cells[k])]
        columns = _with_units_row(read_body(text, header, positions, notes))
        columns = [inner for column in columns for inner in unpacked(column, keeps)]
        delimiter = header.delimiter
    columns = [replace(column.rewritten(_tidy), heading=words(column.name)) for column in columns]
    return Export(columns, delimiter, notes)


def _tidy(text: str) -> str:
    return unicodedata.normalize("NFKC", text) if len(text) <= MAX_CELL_LENGTH else "..."


def is_numeric(column: Column) -> bool:
    return column.mostly(lambda text: cell_digits(text) and not _DOTTED.match(text))


def _with_units_row(columns: list[Column]) -> list[Column]:
    """A first row without a number or a date continues the headings."""
    first = [column.cell(0) for column in columns]
    is_data = any(re.search(r"(?<![A-Za-z])\d", text) for text in first)
    is_empty = all(map(is_blank, first)) and "-" not in first  # - stands for no unit
    if is_data or is_empty or len(columns[0].codes) == 1:
        return columns
    units = ["" if is_blank(text) else f" ({text.strip('()[]')})" for text in first]
    return [
        replace(column.select(slice(1, None)), name=column.name + unit)
        for column, unit in zip(columns, units, strict=True)
    ]
