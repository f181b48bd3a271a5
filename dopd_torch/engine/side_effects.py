"""Notices a function that counts, logs or consumes something, which a replay would stop doing."""

import gc
import itertools
import operator
from collections import deque
from collections.abc import Iterable, Iterator
from types import FunctionType, ModuleType
from typing import Any

from torch import Tensor

_DEEPEST, _MOST = 6, 2000  # References followed from a function, and objects looked at.


class PythonState:
    """What some functions can reach through closures, globals and attributes, as it is now."""

    def __init__(self, functions: Iterable[Any]) -> None:
        self._functions = list(functions)
        self._before = self._look()  # This keeps the objects alive, so that no id is used twice.

    def has_changed(self) -> bool:
        return self._look()[1] != self._before[1]

    def _look(self) -> tuple[dict[int, Any], list[Any]]:
        seen: dict[int, Any] = {}
        marks: list[Any] = []
        queue = deque((function, 0) for function in self._functions)
        while queue and len(marks) < _MOST:
            value, depth = queue.popleft()
            if id(value) not in seen and not isinstance(value, type | ModuleType):
                seen[id(value)], parts = value, _parts(value)
                marks.append((id(value), [*map(id, parts[-_MOST:])], len(parts), _place(value)))
                if depth < _DEEPEST:
                    queue.extend((part, depth + 1) for part in parts[:_MOST])
        return seen, marks


def _parts(value: Any) -> list[Any]:
    if isinstance(value, FunctionType):
        named = [value.__globals__.get(name) for name in value.__code__.co_names]
        return [*(value.__closure__ or ()), value.__defaults__, value.__dict__, *named]
    return [] if isinstance(value, Tensor) else gc.get_referents(value)


def _place(value: Any) -> Any:
    """How far an iterator has come, which some keep where no reference shows it."""
    if isinstance(value, itertools.count):
        return repr(value)
    return operator.length_hint(value) if isinstance(value, Iterator) else None
