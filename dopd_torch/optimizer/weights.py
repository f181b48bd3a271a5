"""The models' parameters as one tensor with a row for each agent, and the set that it lies in."""

from collections.abc import Iterator, Sequence
from functools import reduce

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from dopd_torch.errors import InputError
from dopd_torch.sets import Projection, checked_projection, diameter, set_or_everything

_MOST_PASSES = 200  # Of a projection that has to go round frozen entries.


class Weights:
    """Row i holds the parameters of model i that have ever been trainable, in order, then zeros.

    A frozen parameter keeps its columns, so that a set with a bound for each entry still fits.
    Calling this object projects onto the set, with the padding and the frozen entries held still.
    """

    def __init__(self, models: Sequence[nn.Module], feasible_set: Projection | None) -> None:
        if not models or not all(isinstance(model, nn.Module) for model in models):
            raise InputError("give a list of models, one for each agent, not their parameters")
        self.models = [list(model.parameters()) for model in models]
        self.every = [p for own in self.models for p in own]
        if len(set(self.every)) < len(self.every):
            raise InputError("two agents share a parameter; give each its own copy of the model")
        if not self.trainable():
            raise InputError("give one model for each agent, with a trainable parameter among them")
        self.is_free, self.project = feasible_set is None, set_or_everything(feasible_set)
        self.hold([p.requires_grad for p in self.every])

    def trainable(self) -> list[Tensor]:
        return [p for p in self.every if p.requires_grad]

    def sizes(self) -> list[list[int]]:
        return [[p.numel() for p in own] for own in self.models]

    def hold(self, held: list[bool]) -> None:
        """Give columns to these of `every`."""
        self.held, each = held, iter(held)
        self._rows = [[p for p in own if next(each)] for own in self.models]
        self._moving: tuple[tuple, Tensor] | None = None

    def take_in_unfrozen(self) -> bool:
        """Give columns to the trainable parameters that have none. Were there any?"""
        held = [was or p.requires_grad for was, p in zip(self.held, self.every, strict=True)]
        if held == self.held:
            return False
        self.hold(held)
        return True

    def columns_of(self, chosen: Sequence[bool]) -> Tensor:
        """Which entries of x belong to these of `every`, [N, n]."""
        marked = [p for p, mark in zip(self.every, chosen, strict=True) if mark]
        return self.flatten({p: torch.ones_like(p) for p in marked}).bool()

    def flatten(self, values: dict[Tensor, Tensor]) -> Tensor:
        """[N, n], in float32 at least, from a tensor for each parameter; 0 where there is none."""
        dtype = reduce(torch.promote_types, {p.dtype for p in self.every}, torch.float32)
        empty = self.every[0].new_empty(0, dtype=dtype)
        rows = [
            [values[p].reshape(-1) if p in values else p.new_zeros(p.numel()) for p in own]
            for own in self._rows
        ]
        return pad_sequence([torch.cat([empty, *row]) for row in rows], batch_first=True)

    @torch.no_grad()
    def read(self, written: Tensor | None = None) -> Tensor:
        """x. A parameter that only rounded what was last `written` gets the lost digits back."""
        values: dict[Tensor, Tensor] = {p: p for own in self._rows for p in own}
        if written is not None and any(p.dtype != written.dtype for p in values):
            for p, exact in self._parts(written):
                values[p] = exact.where(exact.to(p.dtype) == p, p)
        return self.flatten(values)

    @torch.no_grad()
    def write(self, x: Tensor) -> None:
        for p, values in self._parts(x):
            if p.requires_grad:
                p.copy_(values)

    def _parts(self, x: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        for own, row in zip(self._rows, x, strict=True):
            sizes = [p.numel() for p in own]
            for p, values in zip(own, row[: sum(sizes)].split_with_sizes(sizes), strict=True):
                yield p, values.view_as(p)

    def __call__(self, x: Tensor) -> Tensor:
        trainable = [p.requires_grad for p in self.every]
        if self._moving is None or self._moving[0] != (trainable, x.device):
            self._moving = (trainable, x.device), self.columns_of(trainable)
        moving, projected = self._moving[1], self.project(x)
        if trainable == self.held:
            return projected * moving
        # Dykstra's method: push on the frozen entries until the projection leaves them in place.
        still, rounding = self.read(), torch.finfo(x.dtype).eps
        for _ in range(_MOST_PASSES):
            x = x + (still - projected) * ~moving
            before, projected = projected, self.project(x)
            if ((projected - before).abs() <= rounding * before.abs().amax(1, True)).all():
                break
        return projected.where(moving, still)

    def check(self, x: Tensor) -> None:
        checked_projection(self.project, x)

    def diameter(self, x: Tensor) -> Tensor:
        return diameter(self.project, x)
