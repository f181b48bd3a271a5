"""Takes the matrices out of a MATPOWER case without running it."""

import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import unquote

import numpy as np

from dopd_torch.readers.matpower.arithmetic import NUMBER, TooLong, Unsupported, Workspace, to_float
from dopd_torch.readers.matpower.source import CONTINUED, RUN_IT, reached_statements
from dopd_torch.readers.messages import FilePath, Refusal, counted, quoted
from dopd_torch.readers.tables.table import Floats, Integers, Mask
from dopd_torch.readers.tables.text import is_json, read_text

Labels = dict[str, list[list[str]]]  # The fields that hold more than [], and their rows of text.

_FUNCTION = re.compile(r"function\b\s*+(?:\[?\s*+(\w++)\s*+\]?\s*+=)?")
_ASSIGNMENT = re.compile(r"([^=]++)=(?!=|\s*+[\w.]++\s*+=[^=])\s*+(.*)", re.DOTALL)
_TARGET = re.compile(r"(\w++)\s*+(?:\.\s*+(\w++))?")
_HARMLESS = re.compile(r"end|endfunction|clc|(?:clear|close)(?: all)?")
_LITERAL = re.compile(r"\[[^][]*+\]")
_CELL = re.compile(rf"[+-]?(?:{NUMBER}|inf|nan)", re.I)
# Longer values of other variables are tables, such as the branches, that no conversion needs.
_MAX_VARIABLE_LENGTH = 2000

# What MATPOWER's index functions return, in order, up to the last column that matters here.
_BUS_COLUMNS = "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN"
_INDEX_FUNCTIONS = {
    function: {name: number for names in lists for number, name in enumerate(names.split(), 1)}
    for function, lists in {
        "idx_bus": ["PQ PV REF NONE", _BUS_COLUMNS],
        "idx_gen": ["GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN"],
        "idx_brch": ["F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS"],
        "idx_cost": ["PW_LINEAR POLYNOMIAL", "MODEL STARTUP SHUTDOWN NCOST COST"],
    }.items()
}
# idx_brch alone returns its columns out of order.
_INDEX_FUNCTIONS["idx_brch"] |= {"PF": 14, "QF": 15, "PT": 16, "QT": 17, "MU_SF": 18, "MU_ST": 19}
_INDEX_FUNCTIONS["idx_brch"] |= {"ANGMIN": 12, "ANGMAX": 13}
_COLUMNS = {name: k - 1 for names in _INDEX_FUNCTIONS.values() for name, k in names.items()}


@dataclass(frozen=True)
class Matrix:
    """`bus["PD"]` is a column, by MATPOWER's name for it."""

    name: str
    values: Floats
    lines: Integers  # of the file, for each row
    rows: Integers  # counted from 1

    def __getitem__(self, column: str) -> Floats:
        return self.values[:, _COLUMNS[column]]

    def has(self, column: str) -> bool:
        return _COLUMNS[column] < self.values.shape[1]

    def only(self, rows: Mask | Integers) -> "Matrix":
        return Matrix(self.name, self.values[rows], self.lines[rows], self.rows[rows])

    def refuse_any(self, bad: Mask, cause: str, fix: str) -> None:
        if bad.any():
            cause = f"{self.name} row {self.rows[bad][0]} {cause}"
            raise Refusal(cause, fix, self.lines[bad][0])


def read_matrices(path: FilePath, widths: dict[str, int]) -> tuple[list[Matrix], Labels]:
    """The named fields of the struct that the file returns, or its variables of those names,
    each with at least so many columns.

    Plain arithmetic and `if` on known numbers are worked out. Other assignments are passed over
    if the matrices do not depend on them. Any other code could change these, and so is refused.
    """
    text, _ = read_text(path)  # only comments and names depend on the encoding
    if is_json(text):
        fix = "give a .m file, as MATPOWER's savecase writes it"
        raise Refusal("this is JSON, not a MATPOWER case", fix)
    script = _Script(widths)
    for line, statement in reached_statements(text, script.workspace):
        function = _FUNCTION.match(statement)
        if statement == "return" or (function and script.matrices):
            break
        if function:
            script.struct = function[1] or ""  # version 1 returns several variables and no struct
        elif assignment := _ASSIGNMENT.fullmatch(statement):
            value_line = line + statement.count(CONTINUED, 0, assignment.start(2))
            script.assign(line, assignment[1].strip(), value_line, assignment[2])
        elif statement == "define_constants":
            for function_name, constants in _INDEX_FUNCTIONS.items():
                script.assign(line, f"[{' '.join(constants)}]", line, function_name)
        elif not _HARMLESS.fullmatch(statement):
            if not script.workspace.values and "mpc" not in text and "gencost" not in text:
                cause = f"this is not a MATPOWER case, as {quoted(statement)} shows"
                raise Refusal(cause, "give a .m file that sets mpc.bus and mpc.gen", line)
            raise Refusal(f"{quoted(statement)} is code that is not run here", RUN_IT, line)
    for name, least in widths.items():
        wanted = script.full_name(name)
        if (matrix := script.matrices.get(name)) is None:
            raise Refusal(f"found no {wanted}", f"add {wanted} = [...] with its rows")
        if (width := matrix.values.shape[1]) < least:
            cause = f"{wanted} has {counted(width, 'column')}"
            raise Refusal(cause, f"give at least the first {least}", matrix.lines[0])
    return [script.matrices[name] for name in widths], script.labels


class _Script:
    """What the assignments so far have set."""

    def __init__(self, names: Collection[str]) -> None:
        self.names, self.struct = names, "mpc"
        self.workspace = Workspace()
        self.matrices: dict[str, Matrix] = {}
        self.labels: Labels = {}

    def full_name(self, name: str) -> str:
        return f"{self.struct}.{name}" if self.struct else name

    def assign(self, line: int, target: str, value_line: int, value: str) -> None:
        several = target.startswith("[")
        parts = _TARGET.findall(target.replace("~", "_"))[: None if several else 1]
        changed = [".".join(filter(None, part)) for part in parts]
        wanted = {self.full_name(name): name for name in self.names}
        if target == self.struct and not self.matrices and value.startswith("struct"):
            self.workspace.values.pop(self.full_name("baseMVA"), None)
        elif {self.struct, *wanted}.isdisjoint(changed):
            self._assign_variable(target, changed, value)
        else:
            try:
                if several or changed[0] not in wanted:
                    raise Unsupported
                self._assign_matrix(wanted[changed[0]], target, value_line, value)
            except Unsupported as error:
                long = isinstance(error, TooLong)
                kind = "too long to work out" if long else "more than arithmetic on known numbers"
                cause = f"{quoted(target)} is computed in code that is {kind}"
                raise Refusal(cause, RUN_IT, line) from None

    def _assign_variable(self, target: str, changed: list[str], value: str) -> None:
        """Sets a variable that a conversion may use later, or else marks it as unknown."""
        if (field := _TARGET.fullmatch(target)) and field[2] and value.strip("[]{} \t\n"):
            rows = (re.findall("'(.*?)'", row) for row in re.split(r"[;\n]", value))
            self.labels[field[2]] = [list(map(unquote, row)) for row in rows if row]
        known = {}
        if re.fullmatch(r"\[[\w\s,~]*+\]", target):
            numbers = _INDEX_FUNCTIONS.get(value.removesuffix("()"), {}).values()
            for name, number in zip(changed, numbers, strict=False):
                known[name] = np.array([[float(number)]])
        elif target.isidentifier() or target == self.full_name("baseMVA"):
            with suppress(Unsupported):
                if len(value) <= _MAX_VARIABLE_LENGTH:
                    known[target] = self.workspace.evaluate(value)
        self.workspace.values.update(dict.fromkeys(changed) | known)

    def _assign_matrix(self, name: str, target: str, line: int, value: str) -> None:
        full_name = self.full_name(name)
        if not _TARGET.fullmatch(target):
            # In place, so the rows keep the lines on which they were written.
            self.workspace.assign_part(target, self.workspace.evaluate(value))
            return
        if _LITERAL.fullmatch(value):
            values, lines = self._literal(line, full_name, value[1:-1])
        else:
            values = self.workspace.evaluate(value)
            lines = [line] * len(values)
        self.workspace.values[full_name] = values
        rows = np.arange(len(values)) + 1
        self.matrices[name] = Matrix(full_name, values, np.array(lines), rows)

    def _literal(self, line: int, name: str, body: str) -> tuple[Floats, list[int]]:
        rows: list[list[float]] = []
        lines = []
        for text in body.split("\n"):
            for row in text.split(";"):
                start = line + row.count(CONTINUED, 0, len(row) - len(row.lstrip()))
                for numbers in self._numbers(start, name, row):
                    rows.append(numbers)
                    lines.append(start)
                    if len(numbers) != (width := len(rows[0])):
                        cause = f"this row of {name} has {len(numbers)} values, its first {width}"
                        raise Refusal(cause, "give all rows the same length", start)
                line += row.count(CONTINUED)
            line += 1
        if not rows:
            raise Refusal(f"{name} is empty", "give it its rows", line - 1)
        return np.array(rows), lines

    def _numbers(self, line: int, name: str, row: str) -> list[list[float]]:
        """No row for a blank, and several where a variable that holds them is named."""
        cells = row.replace(",", " ").split()
        if not (others := [cell for cell in cells if not _CELL.fullmatch(cell)]):
            return [[to_float(cell) for cell in cells]] if cells else []
        try:
            return self.workspace.evaluate(f"[{row}]").tolist()
        except TooLong:
            raise
        except Unsupported:
            cause = f"{quoted(' '.join(others))} in {name} is not a number or plain arithmetic"
            raise Refusal(cause, "write its value", line) from None
