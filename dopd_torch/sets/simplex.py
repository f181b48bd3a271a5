"""Shares of a total, which must all be spent (`Simplex`) or need not be (`Budget`)."""

import math
from typing import Any

import torch
from torch import Tensor

from dopd_torch.internals import is_transformed, opaque_operator
from dopd_torch.sets.base import ConvexSet, WeightedProjection, as_column, refuse_empty
from dopd_torch.sets.capped_sum import shift_in_orthant


class Simplex(ConvexSet):
    """x >= 0 with entries that sum to `total`. Entries where `mask` is False are pinned at 0."""

    mask: Tensor | None
    total: Tensor

    def __init__(self, mask: Tensor | None = None, total: Any = 1.0) -> None:
        super().__init__()
        self._keep(
            mask=None if mask is None else torch.as_tensor(mask).bool(), total=as_column(total)
        )
        refuse_empty(~(self.total >= 0), "a simplex needs a total of 0 or more")
        if self.mask is not None:
            refuse_empty(~self.mask.any(-1, keepdim=True), "its mask needs an entry that is True")

    def forward(self, x: Tensor) -> Tensor:
        if self.mask is not None:
            x = torch.where(self.mask.to(x.device), x, -math.inf)
        return (x - shift_in_orthant(x, self.total.to(x))).relu()

    def diameter(self, x: Tensor) -> Tensor:
        free = torch.ones_like(x) if self.mask is None else self.mask.to(x).expand_as(x)
        return (math.sqrt(2) * self.total.to(x) * (free.sum(1, keepdim=True) > 1))[:, 0]


class Budget(Simplex):
    """x >= 0 with entries that sum to at most `total`. Those where `mask` is False stay at 0."""

    def __init__(self, mask: Tensor | None = None, total: Any = 1.0) -> None:
        super().__init__(None, total)  # Unlike a simplex, it is not empty if all is masked.
        self.mask = None if mask is None else torch.as_tensor(mask).bool()

    def forward(self, x: Tensor, steps: Tensor | None = None) -> Tensor:
        """With `steps` > 0, the nearest point as measured by sum_k dx_k^2 / steps_k."""
        x = (x if self.mask is None else x.where(self.mask.to(x.device), 0)).relu()
        steps, total = torch.ones_like(x) if steps is None else steps, self.total.to(x)
        followed = x.requires_grad or steps.requires_grad or total.requires_grad
        followed |= is_transformed() and not torch.compiler.is_compiling()
        if followed or not x.is_cpu:
            shift = shift_in_orthant(x, total, steps).relu()
        else:
            shift = _budget_shift(x, steps, total, x.sum(1, keepdim=True))
        return x.addcmul(shift, steps, value=-1).relu()

    def diameter(self, x: Tensor) -> Tensor:
        free = torch.ones_like(x) if self.mask is None else self.mask.to(x).expand_as(x)
        return (self.total.to(x) * free.sum(1, keepdim=True).clamp(max=2).sqrt())[:, 0]

    def weighted_projection(self) -> WeightedProjection | None:
        return self if type(self) is Budget else None  # A subclass may project without `steps`.


def _shift_where_needed(x: Tensor, steps: Tensor, total: Tensor, spent: Tensor) -> Tensor:
    # Few agents spend all that they have, and only their rows need sorting. As an operator of its
    # own, it may pick them by value even when a round is recorded or compiled.
    shift = x.new_zeros(x.size(0), 1)
    over = (spent > total).nonzero()[:, 0]
    if len(over):
        shift[over] = shift_in_orthant(x[over], total.expand_as(shift)[over], steps[over]).relu()
    return shift


_budget_shift = opaque_operator(
    "budget_shift", _shift_where_needed, lambda x, *_: x.new_empty(len(x), 1)
)
