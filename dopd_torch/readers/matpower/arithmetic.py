"""Works out the plain arithmetic in a MATLAB file. No part of the file is ever run."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dopd_torch.readers.tables.table import Floats, Integers

Value = Floats  # always with two dimensions

# Bounds time and memory: a number that is computed costs 1, and a token that is read 100.
MAX_WORK = 30_000_000
_TOKEN_WORK = 100

NUMBER = r"(?:[0-9]++(?:\.(?![*/^]))?+[0-9]*+|\.[0-9]++)(?:[eEdD][+-]?[0-9]++)?"
_TOKEN = re.compile(rf"([^\S\n]*+)({NUMBER}|\w++(?:\.\w++)?|\.[*/^]|[=~!<>]=|.|\n|$)")
_CONSTANTS = {"pi": np.pi, "true": 1.0, "false": 0.0}
_CONSTANTS |= {"Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_FUNCTIONS: dict[str, np.ufunc] = {
    **{"sqrt": np.sqrt, "abs": np.abs, "exp": np.exp, "log": np.log},
    **{"sin": np.sin, "cos": np.cos, "tan": np.tan},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan},
}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_COMPARISONS: dict[str, np.ufunc] = {
    **{"==": np.equal, "~=": np.not_equal, "!=": np.not_equal},
    **{"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal},
}


class Unsupported(Exception):
    """The code goes beyond plain arithmetic, or is wrong."""


class TooLong(Unsupported):
    """The code takes more than `MAX_WORK` to work out."""


def to_float(number: str) -> float:
    return float(number.lower().replace("d", "e"))


@dataclass
class Workspace:
    """Variables and fields by name. None marks one that was set by code which is not followed."""

    values: dict[str, Value | None] = field(default_factory=dict)
    work: int = 0

    def evaluate(self, expression: str) -> Value:
        return self._parse(expression, _Parser.sum)

    def holds(self, condition: str) -> bool:
        return self._parse(condition, _Parser.condition)

    def assign_part(self, target: str, value: Value) -> None:
        """Sets `name(rows, columns)`, which must exist already."""
        whole, (rows, columns) = self._parse(target, _Parser.target)
        if value.size != 1:
            shape = (rows.size, columns.size)
            _require(value.shape == shape or (1 in shape and value.shape == shape[::-1]))
            value = value.reshape(shape)
        whole[rows, columns] = value

    def spend(self, work: int) -> None:
        self.work += work
        if self.work > MAX_WORK:
            raise TooLong

    def _parse(self, code: str, read: Callable[["_Parser"], Any]) -> Any:
        try:
            # Where NumPy finds a result invalid, MATLAB's may be complex.
            with np.errstate(all="ignore", invalid="raise"):
                result = read(parser := _Parser(self, code))
        except (FloatingPointError, RecursionError):
            raise Unsupported from None
        _require(not parser.token)
        return result


def _require(condition: object) -> None:
    if not condition:
        raise Unsupported


def _scalar(value: Value) -> float:
    _require(value.size == 1 and not np.isnan(value.item()))
    return value.item()


class _Parser:
    """Recursive descent that computes as it reads, with a method for each level of precedence."""

    def __init__(self, workspace: Workspace, code: str) -> None:
        self.workspace, self.code = workspace, code + " "
        self.position, self.token, self.spaced = 0, "", False
        self.in_list = False  # directly inside [ ], where a space may separate values
        self.take()

    def take(self) -> str:
        self.workspace.spend(_TOKEN_WORK)
        taken, match = self.token, _TOKEN.match(self.code, self.position)
        assert match
        self.position, self.spaced, self.token = match.end(), bool(match[1]), match[2]
        return taken

    def accept(self, *tokens: str) -> str:
        """Takes the next token if it is one of these."""
        return self.take() if self.token in tokens else ""

    def condition(self) -> bool:
        """Comparisons exist only here, so that a mask is never taken for row numbers."""
        if self.token == "(" and self.code.rstrip().endswith(")") and self.code.count("(") == 1:
            return self._enclosed(self.condition)
        if self.accept("~", "!"):
            return not _scalar(self._operand())
        left = _scalar(self.sum())
        if self.token in _COMPARISONS:
            return bool(_COMPARISONS[self.take()](left, _scalar(self.sum())))
        return bool(left)

    def sum(self) -> Value:
        value = self._product()
        while self.token in ("+", "-"):
            # [1 -2] has two values, but [1 - 2] and [1-2] have one.
            if self.in_list and self.spaced and not self.code[self.position].isspace():
                break
            value = self._apply(self.take(), value, self._product())
        return value

    def _product(self) -> Value:
        value = self._signed(self._power)
        while self.token in ("*", "/", ".*", "./"):
            value = self._apply(self.take(), value, self._signed(self._power))
        return value

    def _signed(self, read: Callable[[], Value]) -> Value:
        if self.token in ("+", "-"):
            sign = np.array([[float(self.take() + "1")]])
            return self._apply("*", sign, self._signed(read))
        return read()

    def _power(self) -> Value:
        value = self._operand()
        if self.token in ("^", ".^"):
            value = self._apply(self.take(), value, self._signed(self._operand))
        return value

    def _apply(self, operator: str, left: Value, right: Value) -> Value:
        scalars = left.size == 1, right.size == 1
        # Without a dot, these three would be linear algebra.
        by_element = {"*": any(scalars), "/": scalars[1], "^": all(scalars)}
        _require(by_element.get(operator, any(scalars) or left.shape == right.shape))
        self.workspace.spend(max(left.size, right.size))
        return _OPERATORS[operator[-1]](left, right)

    def _operand(self) -> Value:
        if self.token == "(":
            return self._enclosed(self.sum)
        if self.token == "[":
            return self._enclosed(self._rows, "[]")
        token = self.take()
        if re.fullmatch(NUMBER, token):
            return np.array([[to_float(token)]])
        called = self.token == "(" and not (self.in_list and self.spaced)
        if token in self.workspace.values:
            value = self._variable(token)
            if called:
                return value[self._enclosed(lambda: self._subscripts(value))]
            self.workspace.spend(value.size)
            return value.copy()
        if called and token in _FUNCTIONS:
            argument = self._enclosed(self.sum)
            self.workspace.spend(argument.size)
            return _FUNCTIONS[token](argument)
        _require(token in _CONSTANTS)
        return np.array([[_CONSTANTS[token]]])

    def _enclosed(self, read: Callable[[], Any], brackets: str = "()") -> Any:
        _require(self.accept(brackets[0]))
        outer, self.in_list = self.in_list, brackets == "[]"
        inner = read()
        self.in_list = outer
        _require(self.accept(brackets[1]))
        return inner

    def _rows(self) -> Value:
        rows: list[list[Value]] = [[]]
        while self.token != "]":
            if self.token not in (",", ";", "\n"):
                rows[-1].append(self.sum())
                self.workspace.spend(rows[-1][-1].size)
                _require(self.spaced or self.token in (",", ";", "\n", "]"))
            elif self.take() != ",":
                rows.append([])
        try:
            return np.vstack([np.hstack(row) for row in rows if row])
        except ValueError:
            raise Unsupported from None

    def _variable(self, name: str) -> Value:
        if (value := self.workspace.values.get(name)) is None:
            raise Unsupported
        return value

    def target(self) -> tuple[Value, tuple[Integers, ...]]:
        whole = self._variable(self.take())
        return whole, self._enclosed(lambda: self._subscripts(whole))

    def _subscripts(self, value: Value) -> tuple[Integers, ...]:
        rows = self._range(value.shape[0])
        _require(self.accept(","))
        columns = self._range(value.shape[1])
        self.workspace.spend(rows.size * columns.size)
        return np.ix_(rows, columns)

    def _range(self, size: int) -> Integers:
        """`:`, `first:last`, or a list of places."""
        if self.accept(":"):
            return np.arange(size)
        first = self._places(size)
        if not self.accept(":"):
            return first
        last = self._places(size)
        _require(first.size == last.size == 1 and first <= last)
        return np.arange(first[0], last[0] + 1)

    def _places(self, size: int) -> Integers:
        """Each may come only once. MATLAB counts them from 1."""
        if self.accept("end"):
            return np.array([size - 1])
        listed = self.sum().ravel(order="F")
        _require(((listed >= 1) & (listed <= size) & (listed == listed.round())).all())
        _require(len(np.unique(listed)) == len(listed))
        return listed.astype(np.int64) - 1
