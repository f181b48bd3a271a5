"""Finds a table's header row, and with it the delimiter. Spells headings plainly."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, product
from typing import Any

from dopd_torch.readers.tables.text import iterate_lines

_SEARCH_LINES = 200
MAX_LENGTH = 20_000
DELIMITERS = ",;\t|"

# Is given a row's cells, and the rows below it.
HeaderTest = Callable[[list[str], Iterator[list[str]]], bool]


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
    text = re.sub(
        r"(?:[kMG]Wh?|(?<![A-Z])TWh|Wh)(?![a-z])", lambda unit: f" {unit[0].lower()} ", text
    )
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
    return list(islice(iterate_lines(text), _SEARCH_LINES))


def width_of(cells: list[str]) -> int:
    return max((position + 1 for position, cell in enumerate(cells) if cell), default=0)


def find_header(lines: list[str], tests: Sequence[HeaderTest]) -> Header | None:
    """The first row that passes the first test, with any delimiter; failing that, the next test."""
    # Spaces come last, since a title such as "PDR from src to dst" splits into a header.
    for accepts, delimiters in product(tests, (DELIMITERS, " ")):
        for index, delimiter in product(range(len(lines)), delimiters):
            cells = row_at(lines, index, delimiter)
            below = (row_at(lines, k, delimiter) for k in range(index + 1, len(lines)))
            if accepts(cells, below):
                return Header(index + 1, delimiter, cells, width_of(cells))
    return None


def row_at(lines: list[str], index: int, delimiter: str) -> list[str]:
    # A heading that was wrapped in its cell runs over several lines.
    window = [line[:MAX_LENGTH] for line in lines[index : index + 10]]
    if delimiter == " ":
        window[0] = window[0].lstrip("#%")
    try:
        return [cell.strip() for cell in next(split_rows(window, delimiter), [])]
    except csv.Error:
        return []
