"""Finds a table's header row, and with it the delimiter and the meaning of each column."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any

from dopd_torch.readers.messages import Refusal, quoted
from dopd_torch.readers.tables.text import iterate_lines

_HEADER_SEARCH_LINES = 200
_MAX_HEADER_LENGTH = 20_000
_DELIMITERS = ",;\t|"
_NUMBER_OR_TIME = re.compile(r"[+-]?[.,]?[0-9][0-9.,:]*+(?:e[+-]?[0-9]++)? ?(?:%|[km]?wh?)?", re.I)

# Is given a row's cells, and the rows below it.
HeaderTest = Callable[[list[str], Iterator[list[str]]], bool]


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


@dataclass(frozen=True)
class Header:
    line: int
    delimiter: str
    cells: list[str]
    width: int  # without the blank cells at the end


def simplified(text: str) -> str:
    """`Power (kW)` and `power_kw` both give `powerkw`."""
    text = unicodedata.normalize("NFKC", text).casefold().replace("%", "percent")
    return re.sub(r"[\W_]", "", text)


def words(text: str) -> str:
    """`UTCStartTime` gives `utc start time`, and `Durée_(h)` gives `duree h`."""
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
    text = re.sub(r"[kMG]Wh?(?![a-z])|Wh(?![a-z])", lambda unit: f" {unit[0].lower()} ", text)
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", text)
    text = " ".join(re.findall(r"[^\W_]+", text.casefold()))
    return re.sub(r"\b([kmg]) (?=wh?\b)", r"\1", text)  # kWh, as a program splits it


def split_rows(lines: Iterable[str], delimiter: str) -> Any:
    """A csv reader. It is strict, or an unclosed quote would swallow the rows after it."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    else:
        padding = re.compile(rf'" +(?=[{delimiter}]|$)')
        lines = (padding.sub('"', line) if '" ' in line else line for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def top_lines(text: str) -> list[str]:
    return list(islice(iterate_lines(text), _HEADER_SEARCH_LINES))


def width_of(cells: list[str]) -> int:
    return max((position + 1 for position, cell in enumerate(cells) if cell), default=0)


def find_header(text: str, fields: Sequence[Field]) -> Header:
    """The first row that names every required field. What stands above it is a title."""
    lines, required = top_lines(text), [field for field in fields if field.required]
    if header := first_row(lines, lambda cells, _: not _missing(cells, required)):
        return header
    raise _no_header(lines, required)


def position_of(header: Header, wanted: Field) -> int | None:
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


def first_row(lines: list[str], accepts: HeaderTest) -> Header | None:
    """The first row that passes for a header, with any delimiter."""
    # Spaces come last, since a title such as "PDR from src to dst" splits into a header.
    for delimiters in (_DELIMITERS, " "):
        for index in range(len(lines)):
            for delimiter in delimiters:
                cells = _row_at(lines, index, delimiter)
                below = (_row_at(lines, k, delimiter) for k in range(index + 1, len(lines)))
                if accepts(cells, below):
                    return Header(index + 1, delimiter, cells, width_of(cells))
    return None


def _missing(cells: list[str], required: list[Field]) -> list[Field]:
    headings = [simplified(cell) for cell in cells]
    return [field for field in required if field.headings.keys().isdisjoint(headings)]


def _no_header(lines: list[str], required: list[Field]) -> Refusal:
    """Names the row that stands where a header would, and what it lacks."""
    tables = [_split_alike(lines, delimiter) for delimiter in _DELIMITERS + " "]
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
    if len(lines[index]) > _MAX_HEADER_LENGTH:
        cause = f"the header is over the limit of {_MAX_HEADER_LENGTH:,} characters"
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
        cells = _row_at(lines, index, delimiter)
        if sum(map(bool, cells)) > 1 and not line.startswith("{"):  # K7's first line
            rows[index] = cells
    [(width, count)] = Counter(map(len, reversed(rows.values()))).most_common(1) or [(0, 0)]
    # Times and names have spaces too, so those count for less.
    return count / 2 if delimiter == " " else count, width, delimiter, rows


def _row_at(lines: list[str], index: int, delimiter: str) -> list[str]:
    # A heading that was wrapped in its cell runs over several lines.
    window = [line[:_MAX_HEADER_LENGTH] for line in lines[index : index + 10]]
    if delimiter == " ":
        window[0] = window[0].lstrip("#%")
    try:
        return [cell.strip() for cell in next(split_rows(window, delimiter), [])]
    except csv.Error:
        return []
