"""Takes literal matrices out of a MATLAB file without running it."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dopd_torch.readers.messages import FilePath, quoted, refusal
from dopd_torch.readers.text import iterate_lines, read_text

# Stands for the end of a continued line: white space to the parser, but still a line to count.
_CONTINUED = "\r"
# A quote straight after a value is a transpose, not the start of a string.
_STRING_OR_COMMENT = re.compile(
    r"""(?<![\w\])}.'])'(?:[^'\n]|'')*+'|"[^"\n]*+"|[%#].*|\.\.\..*\n?"""
)
_BRACKET = re.compile(r"[][(){}]")
_BRACKET_OR_END = re.compile(r"[][(){};,\n]")
_FUNCTION = re.compile(r"function\b\s*+(?:\[?\s*+(\w++)\s*+\]?\s*+=)?")
_ASSIGNMENT = re.compile(r"(?!(?:if|for|parfor|while|switch)\b)([^=]++)=(?!=)\s*+(.*)", re.DOTALL)
_TARGET = re.compile(r"(\w++)\s*+(?:\.\s*+(\w++))?")
_HARMLESS = re.compile(r"end|endfunction|define_constants|clc|(?:clear|close)(?: all)?")
_NUMBER = re.compile(r"[+-]?(?:(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[ed][+-]?[0-9]++)?|inf|nan)", re.I)
_RUN_IT = "run the case in MATLAB or Octave and write plain numbers with savecase"


@dataclass(frozen=True)
class Matrix:
    path: FilePath
    name: str
    values: NDArray[np.float64]
    lines: list[int]

    def refuse_any(self, rows: NDArray[np.bool_], cause: str, fix: str) -> None:
        if rows.any():
            row = int(rows.argmax())
            raise refusal(self.path, self.lines[row], f"{self.name} row {row + 1} {cause}", fix)


def read_matrices(path: FilePath, names: Collection[str]) -> dict[str, Matrix]:
    """The named fields of the struct that the file returns, or its variables of those names.

    Assignments to anything else are passed over. Any other code could change the matrices, and so
    is refused.
    """
    text, _ = read_text(path)  # only comments and names depend on the encoding
    struct = "mpc"
    matrices: dict[str, Matrix] = {}
    for line, statement in _statements(path, _without_comments(path, text)):
        function = _FUNCTION.match(statement)
        if statement == "return" or (function and matrices):
            break
        if function:
            struct = function[1] or ""  # version 1 returns several variables and no struct
        elif assignment := _ASSIGNMENT.fullmatch(statement):
            target, value = assignment[1].strip(), assignment[2]
            name = _field_set(target, struct, names)
            if name is None or (target == struct and not matrices and value.startswith("struct")):
                continue
            if name not in names or not _TARGET.fullmatch(target) or not _is_literal(value):
                raise refusal(path, line, f"{quoted(target)} is computed in code", _RUN_IT)
            line += statement.count(_CONTINUED, 0, assignment.start(2))
            matrices[name] = _matrix(path, line, target, value[1:-1])
        elif not _HARMLESS.fullmatch(statement):
            cause = f"{quoted(statement)} is code, or this is not a MATPOWER case"
            raise refusal(path, line, cause, _RUN_IT)
    return matrices


def _field_set(target: str, struct: str, names: Collection[str]) -> str | None:
    """Which of `names` an assignment changes: `struct` for all of them, None for none."""
    for variable, field in _TARGET.findall(target)[: None if target.startswith("[") else 1]:
        if variable == struct and (not field or field in names):
            return field or struct
        if not struct and variable in names:
            return variable
    return None


def _is_literal(value: str) -> bool:
    return value.startswith("[") and value.endswith("]")


def _without_comments(path: FilePath, text: str) -> str:
    """The code line for line, with its strings emptied."""

    def replacement(match: re.Match[str]) -> str:
        return {".": _CONTINUED, "'": "''", '"': "''"}.get(match[0][0], "")

    lines: list[str] = []
    block_depth = 0
    for line in iterate_lines(path, text):
        marker = line.strip()
        block_depth += marker == "%{"
        if block_depth or marker.startswith("%"):
            lines.append(_CONTINUED if lines and lines[-1].endswith(_CONTINUED) else "\n")
        else:
            lines.append(_STRING_OR_COMMENT.sub(replacement, line))
        block_depth -= block_depth > 0 and marker == "%}"
    return "".join(lines) + "\n"


def _statements(path: FilePath, code: str) -> Iterator[tuple[int, str]]:
    line, start, position, depth = 1, 0, 0, 0
    while match := (_BRACKET if depth else _BRACKET_OR_END).search(code, position):
        position = match.end()
        if match[0] in "([{":
            depth += 1
        elif match[0] in ")]}":
            depth = max(depth - 1, 0)
        else:
            if statement := code[start : match.start()].strip():
                yield line, statement
            line += code.count("\n", start, position) + code.count(_CONTINUED, start, position)
            start = position
    if depth:
        raise refusal(path, line, "a bracket is never closed", "check that the file is complete")


def _matrix(path: FilePath, line: int, name: str, body: str) -> Matrix:
    rows: list[list[float]] = []
    lines = []
    for text in body.split("\n"):
        for row in text.split(";"):
            if cells := row.replace(",", " ").split():
                start = line + row.count(_CONTINUED, 0, len(row) - len(row.lstrip()))
                rows.append(_numbers(path, start, name, cells))
                lines.append(start)
                if len(cells) != len(rows[0]):
                    cause = f"this row of {name} has {len(cells)} values, its first {len(rows[0])}"
                    raise refusal(path, start, cause, "give all rows the same length")
            line += row.count(_CONTINUED)
        line += 1
    if not rows:
        raise refusal(path, line - 1, f"{name} is empty", "a dispatch needs its rows")
    return Matrix(path, name, np.array(rows), lines)


def _numbers(path: FilePath, line: int, name: str, cells: list[str]) -> list[float]:
    for cell in cells:
        if not _NUMBER.fullmatch(cell):
            cause = f"{quoted(cell)} in {name} is computed in code, or not a number"
            raise refusal(path, line, cause, "write its value")
    return [float(cell.lower().replace("d", "e")) for cell in cells]
