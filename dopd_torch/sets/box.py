"""Bounds on each entry, alone or with a fixed sum."""

import math
from typing import Any

import torch
from torch import Tensor

from dopd_torch.errors import InputError
from dopd_torch.internals import values_of
from dopd_torch.sets.base import (
    ConvexSet,
    Projection,
    WeightedProjection,
    as_column,
    as_tensor,
    norms,
    refuse_empty,
)
from dopd_torch.sets.capped_sum import shift_in_box


class Box(ConvexSet):
    """lower <= x <= upper. The bounds are scalars, or tensors that broadcast to [N, n]."""

    lower: Tensor
    upper: Tensor

    def __init__(self, lower: Any, upper: Any) -> None:
        super().__init__()
        self._keep(lower=as_tensor(lower), upper=as_tensor(upper))
        try:
            ordered = self.lower <= self.upper
        except RuntimeError:
            raise InputError(
                f"lower has shape {list(self.lower.shape)} and upper {list(self.upper.shape)}; "
                "both must broadcast to [N, n]"
            ) from None
        refuse_empty(~ordered, "each lower bound must be a number at or below its upper bound")

    def forward(self, x: Tensor) -> Tensor:
        return x.clamp(self.lower.to(x), self.upper.to(x))

    def diameter(self, x: Tensor) -> Tensor:
        return norms((self.upper - self.lower).to(x).expand_as(x))[:, 0]

    def weighted_projection(self) -> WeightedProjection | None:
        # Each entry is clamped by itself, so steps do not matter. A subclass may tie them together.
        return (lambda x, steps: self(x)) if type(self) is Box else None

    def by_block(self, pool: Projection, values: Tensor) -> Tensor:
        return values if type(self) is Box else pool(values)

    def widths(self, x: Tensor) -> Tensor:
        return (self.upper - self.lower).to(x) if type(self) is Box else super().widths(x)


class FixedSumBox(Box):
    """lower <= x <= upper, both finite, with entries that sum to `total` (a scalar, or [N])."""

    total: Tensor

    def __init__(self, lower: Any, upper: Any, total: Any) -> None:
        super().__init__(lower, upper)
        self._keep(total=as_column(total))
        finite = values_of((self.upper - self.lower).isfinite())
        if finite is not None and not finite.all():
            raise InputError("FixedSumBox needs finite bounds; for x >= 0 alone, use Simplex")
        self._loose = _may_exceed(self.upper - self.lower, 30 * self.total.abs())

    def check(self, x: Tensor) -> None:
        """Scalar bounds do not say how many entries there are, so this check waits for x."""
        least, most = (
            bound.to(x).expand_as(x).sum(1, keepdim=True) for bound in (self.lower, self.upper)
        )
        total = self.total.to(x)
        below, above = (
            100 * torch.finfo(x.dtype).eps * bound.to(x).expand_as(x).abs().sum(1, keepdim=True)
            for bound in (self.lower, self.upper)
        )
        refuse_empty(
            ~((total >= least - below) & (total <= most + above)),
            "its total must lie between the sums of its lower and of its upper bounds",
        )

    def forward(self, x: Tensor) -> Tensor:
        lower, upper, total = self.lower.to(x), self.upper.to(x), self.total.to(x)
        with torch.no_grad():
            enters, leaves, first = lower - x, upper - x, lower.expand_as(x)
            if self._loose:  # Corners far beyond any shift would round the near ones away.
                boxed = x.clamp(lower, upper)
                missing = total - boxed.sum(1, keepdim=True)
                reach = (boxed - x).abs().amax(1, keepdim=True) + missing.abs()
                enters, leaves = enters.clamp(-reach, reach), leaves.clamp(-reach, reach)
                first = (x + enters.amin(1, keepdim=True)).clamp(lower, upper)
            rise = total - first.sum(1, keepdim=True)
            shift = shift_in_box(enters, leaves, x.new_ones(x.size(1)), rise)
        # A Newton step on the entries that are free mends the rounding, and carries the gradient.
        moved = x + shift
        near = moved.clamp(lower, upper)
        free = (near == moved).sum(1, keepdim=True).clamp(min=1)
        return (moved + (total - near.sum(1, keepdim=True)) / free).clamp(lower, upper)

    def diameter(self, x: Tensor) -> Tensor:
        """An upper bound, which is exact for a simplex."""
        lower, upper, total = self.lower.to(x).expand_as(x), self.upper.to(x), self.total.to(x)
        spare = (total - lower.sum(1, keepdim=True)).relu()
        room = (upper - lower).minimum(spare)
        excess = upper.minimum(lower + spare).sum(1, keepdim=True) - total
        movable = spare.minimum(excess).relu()
        return norms(room).minimum((2 * movable).sqrt() * room.amax(1, keepdim=True).sqrt())[:, 0]


def set_or_everything(project: Projection | None) -> Projection:
    return Box(-math.inf, math.inf) if project is None else project


def _may_exceed(values: Tensor, limit: Tensor) -> bool:
    """False only if the two can be read and compared, and no value is above its limit."""
    try:
        above = values_of(values > limit)
    except RuntimeError:  # Shapes that do not fit are explained once x is known.
        return True
    return above is None or bool(above.any())
