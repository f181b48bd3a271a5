"""Agents that are absent from some rounds, and come back with no memory.

An agent's `age` is the number of rounds that it has been up without a break, this one included. It
is 0 while the agent is absent.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dopd_torch.engine.round import Round
from dopd_torch.errors import InputError
from dopd_torch.rows import Rows


class Attendance:
    """Turns `present`, [N] or [rounds, N], into ages, for one block of rounds after another."""

    def __init__(self, present: Any, rounds: range, age: Tensor | None, like: Tensor) -> None:
        shape = (len(rounds), like.size(0))
        if present is None:
            present = torch.ones(shape[1], dtype=torch.bool)
        if isinstance(present, list | tuple) and all(isinstance(each, Tensor) for each in present):
            present = torch.stack(present) if len({v.shape for v in present}) == 1 else present
        is_mask = isinstance(present, Tensor) and present.dtype == torch.bool
        if not is_mask or present.shape not in (shape, shape[1:]):
            is_tensor = isinstance(present, Tensor)
            found = f"{present.dtype} {list(present.shape)}" if is_tensor else type(present)
            each = f", or {list(shape)} for each round" * (len(rounds) > 1)
            raise InputError(f"present must be torch.bool [{shape[1]}]{each}, not {found}")
        self.present, self.first = present.to(like.device).expand(shape), rounds.start
        self.age = like.new_full(shape[1:], rounds.start - 1, dtype=torch.long)
        self.age = self.age if age is None else age

    @staticmethod
    def of(present: Any, t: int, rounds: int, transit: Rows, like: Tensor) -> "Attendance | None":
        """From round t on. None if all agents have always been up, so that their age is t."""
        if present is None and "age" not in transit:
            return None
        return Attendance(present, range(t, t + rounds), transit.get("age"), like)

    def ages(self, block: range) -> Tensor:
        """[len(block), N]"""
        present = self.present[block.start - self.first : block.stop - self.first]
        count = torch.arange(1, len(block) + 1, device=present.device)[:, None]
        ages = count - count.where(~present, -self.age).cummax(0).values
        self.age = ages[-1]
        return ages


class Presence(NamedTuple):
    """One round's ages, [N], and those of them at which agents calibrate."""

    age: Tensor
    due: list[int]

    @staticmethod
    def of(age: Tensor, calibrates: Callable[[int], bool]) -> "Presence":
        return Presence(age, [each for each in set(age.tolist()) if each and calibrates(each)])

    def calibrated(self, calibrate: Callable[[Rows, Round], Rows], state: Rows, now: Round) -> Rows:
        """Each agent goes by its own count of rounds, as it knows no other."""
        for age in self.due:
            own = copy.copy(now)
            own.t = torch.full_like(now.t, age) if isinstance(now.t, Tensor) else age
            renewed = calibrate(state, own)
            changed = {name: v for name, v in renewed.items() if v is not state[name]}
            state = state | _choose(self.age == age, changed, state)
        return state

    def of_present(self, rows: Rows, otherwise: Rows | None = None) -> Rows:
        """`rows`, in which those of absent agents come from `otherwise`, or are 0."""
        if otherwise is None:
            otherwise = {name: torch.zeros_like(values) for name, values in rows.items()}
        return _choose(self.age > 0, {name: rows[name] for name in otherwise}, otherwise)


def _choose(agents: Tensor, rows: Rows, otherwise: Rows) -> Rows:
    return {
        name: values.where(agents.view(-1, *[1] * (values.dim() - 1)), otherwise[name])
        for name, values in rows.items()
    }
