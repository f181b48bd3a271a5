"""Finds a table's header row, and with it the delimiter and the meaning of each column."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from dopd_torch.readers.messages import FilePath, quoted, refusal

HEADER_SEARCH_LINES = 200
_MAX_HEADER_LENGTH = 20_000


@dataclass(frozen=True)
class Field:
    """A column that a reader wants. Synonyms and units are spelt as `simplified` gives them."""

    name: str
    synonyms: str = ""
    units: Mapping[str, float] = field(default_factory=dict)
    required: bool = True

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
    positions: dict[str, int]
    last_required: int


def simplified(text: str) -> str:
    """`Power (kW)` and `power_kw` both give `powerkw`."""
    text = unicodedata.normalize("NFKC", text).casefold().replace("%", "percent")
    return re.sub(r"[\W_]", "", text)


def split_rows(lines: Iterable[str], delimiter: str) -> Any:
    """A csv reader. It is strict, or an unclosed quote would swallow the rows after it."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    else:
        padding = re.compile(rf'" +(?=[{delimiter}]|$)')
        lines = (padding.sub('"', line) if '" ' in line else line for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def find_header(path: FilePath, lines: list[str], fields: Sequence[Field]) -> Header:
    """The first row that names every required field. What stands above it is a title."""
    required = [field for field in fields if field.required]
    nearest: tuple[int, list[Field]] = (0, required)
    # Spaces come last, since a title such as "PDR from src to dst" splits into a header.
    for delimiters in (",;\t|", " "):
        for index in range(len(lines)):
            for delimiter in delimiters:
                cells = _row_at(lines, index, delimiter)
                headings = [simplified(cell) for cell in cells]
                missing = [
                    field for field in required if field.headings.keys().isdisjoint(headings)
                ]
                if not missing:
                    positions = _positions(path, index + 1, cells, fields)
                    last_required = max(positions[field.name] for field in required)
                    return Header(index + 1, delimiter, cells, positions, last_required)
                if len(missing) < len(nearest[1]):
                    nearest = (index, missing)
    index, missing = nearest
    if missing == required:
        names = ",".join(field.name for field in required)
        raise refusal(path, 1, "found no header row", f"name the columns in a first line: {names}")
    wanted = missing[0]
    cause = f"the header {quoted(lines[index].strip(), 60)} has no {wanted.name} column"
    units = f" (units: {', '.join(wanted.units)})" if wanted.units else ""
    raise refusal(path, index + 1, cause, f"name one {wanted.name}{units}")


def _row_at(lines: list[str], index: int, delimiter: str) -> list[str]:
    # A heading that was wrapped in its cell runs over several lines.
    window = [line[:_MAX_HEADER_LENGTH] for line in lines[index : index + 10]]
    if delimiter == " ":
        window[0] = window[0].lstrip("#%")
    try:
        return [cell.strip() for cell in next(split_rows(window, delimiter), [])]
    except csv.Error:
        return []


def _positions(
    path: FilePath, line: int, cells: list[str], fields: Sequence[Field]
) -> dict[str, int]:
    headings = [simplified(cell) for cell in cells]
    positions = {}
    for wanted in fields:
        matches = sorted(
            (wanted.headings[heading][0], position)
            for position, heading in enumerate(headings)
            if heading in wanted.headings
        )
        if wanted.required and len(matches) > 1:
            (best_rank, best), (next_rank, runner_up) = matches[:2]
            if best_rank > 0 or next_rank == 0:
                both = f"{quoted(cells[best])} and {quoted(cells[runner_up])}"
                raise refusal(path, line, f"{both} could each be {wanted.name}", "remove one")
        if matches:
            positions[wanted.name] = matches[0][1]
    return positions
