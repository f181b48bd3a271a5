"""A set for shares of something that need not all be spent, and projections with unequal steps."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dopd_torch.internals import is_transformed
from dopd_torch.sets import Box, Projection, Simplex


def _shift(x: Tensor, steps: Tensor, total: Tensor) -> Tensor:
    """The least s >= 0 for which [x - s steps]_+ sums to `total` or less, for x >= 0. [N, 1]"""
    order = (x / steps).argsort(dim=1, descending=True, stable=True)
    excess = x.gather(1, order).cumsum(1) - total
    return (excess / steps.gather(1, order).cumsum(1)).amax(1, keepdim=True).relu()


@torch.library.custom_op("dopd_torch::budget_shift", mutates_args=())
def _shift_where_needed(x: Tensor, steps: Tensor, total: Tensor, spent: Tensor) -> Tensor:
    # Few agents spend all that they have, and only their rows need sorting. As an operator of its
    # own, it may pick them by value even when a round is recorded or compiled.
    shift = x.new_zeros(x.size(0), 1)
    over = (spent > total).nonzero()[:, 0]
    if len(over):
        shift[over] = _shift(x[over], steps[over], total.expand_as(shift)[over])
    return shift


_shift_where_needed.register_fake(lambda x, *_: x.new_empty(x.size(0), 1))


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
            shift = _shift(x, steps, total)
        else:
            shift = _shift_where_needed(x, steps, total, x.sum(1, keepdim=True))
        return x.addcmul(shift, steps, value=-1).relu()

    def diameter(self, x: Tensor) -> Tensor:
        free = torch.ones_like(x) if self.mask is None else self.mask.to(x).expand_as(x)
        return (self.total.to(x) * free.sum(1, keepdim=True).clamp(max=2).sqrt())[:, 0]


def weighted_projection(project: Projection) -> Callable[[Tensor, Tensor], Tensor] | None:
    """`(x, steps) -> x`, if the set can be projected onto when each entry has its own step."""
    if type(project) is Box:
        return lambda x, steps: project(x)
    return project if type(project) is Budget else None
