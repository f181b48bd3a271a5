"""The agents' private sets. Calling a set projects row i of an [N, n] tensor onto X_i."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dopd_torch.errors import InputError
from dopd_torch.internals import is_recording, is_transformed, values_of

Projection = Callable[[Tensor], Tensor]


def norms(x: Tensor) -> Tensor:
    """The Euclidean norms along the last dimension, which is kept. No square overflows."""
    top = x.detach().abs().amax(-1, keepdim=True)
    bounded = top != math.inf
    top = top.where(bounded & (top > 0), 1)
    return (top * (x.where(bounded, 0) / top).norm(dim=-1, keepdim=True)).where(bounded, math.inf)


def _refuse_empty(empty: Tensor, cause: str) -> None:
    """`empty` is a scalar, or has a row for each agent."""
    found = values_of(empty)
    if found is None or not found.any():
        return
    whose = f" of agent {int(empty.nonzero()[0, 0])}" if empty.dim() == 2 else ""
    raise InputError(f"the feasible set{whose} is empty: {cause}")


def _may_exceed(values: Tensor, limit: Tensor) -> bool:
    """False only if the two can be read and compared, and no value is above its limit."""
    try:
        above = values_of(values > limit)
    except RuntimeError:  # Shapes that do not fit are explained once x is known.
        return True
    return above is None or bool(above.any())


def _tensor(value: Any) -> Tensor:
    return value if isinstance(value, Tensor) else torch.as_tensor(value, dtype=torch.float64)


def _column(value: Any) -> Tensor:
    """A scalar as it is, and one number for each agent as [N, 1]."""
    value = _tensor(value)
    return value[:, None] if value.dim() == 1 else value


@torch.library.custom_op("dopd_torch::sort_rows", mutates_args=())
def _numpy_sorted(x: Tensor) -> Tensor:
    return torch.from_numpy(np.sort(x.contiguous().numpy()))


_numpy_sorted.register_fake(lambda x: x.new_empty(x.shape))


def _descending(x: Tensor) -> Tensor:
    # NumPy sorts many short rows several times faster than torch does.
    # A recorded round sees to that itself, and torch.func cannot follow it.
    followed = (
        x.requires_grad
        or is_recording()
        or (is_transformed() and not torch.compiler.is_compiling())
    )
    if x.is_cpu and x.dtype == torch.float64 and x.numel() > 4096 and not followed:
        return _numpy_sorted(x).flip(1)
    return x.sort(descending=True).values


class _Set(nn.Module):
    def _keep(self, **tensors: Tensor | None) -> None:
        for name, value in tensors.items():
            if isinstance(value, nn.Parameter):
                self.register_parameter(name, value)
            else:
                self.register_buffer(name, value)


class Box(_Set):
    """lower <= x <= upper. The bounds are scalars, or tensors that broadcast to [N, n]."""

    lower: Tensor
    upper: Tensor

    def __init__(self, lower: Any, upper: Any) -> None:
        super().__init__()
        self._keep(lower=_tensor(lower), upper=_tensor(upper))
        try:
            ordered = self.lower <= self.upper
        except RuntimeError:
            raise InputError(
                f"lower has shape {list(self.lower.shape)} and upper {list(self.upper.shape)}; "
                "both must broadcast to [N, n]"
            ) from None
        _refuse_empty(~ordered, "each lower bound must be a number at or below its upper bound")

    def forward(self, x: Tensor) -> Tensor:
        return x.clamp(self.lower.to(x), self.upper.to(x))

    def diameter(self, x: Tensor) -> Tensor:
        return norms((self.upper - self.lower).to(x).expand_as(x))[:, 0]


class Simplex(_Set):
    """x >= 0 with entries that sum to `total`. Entries where `mask` is False are pinned at 0."""

    mask: Tensor | None
    total: Tensor

    def __init__(self, mask: Tensor | None = None, total: Any = 1.0) -> None:
        super().__init__()
        self._keep(
            mask=None if mask is None else torch.as_tensor(mask).bool(), total=_column(total)
        )
        _refuse_empty(~(self.total >= 0), "a simplex needs a total of 0 or more")
        if self.mask is not None:
            _refuse_empty(~self.mask.any(-1, keepdim=True), "its mask needs an entry that is True")

    def forward(self, x: Tensor) -> Tensor:
        if self.mask is not None:
            x = torch.where(self.mask.to(x.device), x, -math.inf)
        total = self.total.to(x)
        if torch.compiler.is_compiling() and x.size(1) <= 64:
            # An entry stays positive if those above it stand out by less than the total. Comparing
            # all pairs fuses into one loop, where a sort would be a call back to torch.
            stays = (x[:, :, None] - x[:, None, :]).relu().sum(1) <= total
            shift = (x.where(stays, 0).sum(1, keepdim=True) - total) / stays.sum(1, keepdim=True)
        else:
            counts = torch.arange(1, x.size(1) + 1, dtype=x.dtype, device=x.device)
            shift = ((_descending(x).cumsum(1) - total) / counts).amax(1, keepdim=True)
        return (x - shift).relu()

    def diameter(self, x: Tensor) -> Tensor:
        free = torch.ones_like(x) if self.mask is None else self.mask.to(x).expand_as(x)
        return (math.sqrt(2) * self.total.to(x) * (free.sum(1, keepdim=True) > 1))[:, 0]


class Ball(_Set):
    """|x - center| <= radius. Entries where `mask` is False are pinned at the center."""

    radius: Tensor
    center: Tensor
    mask: Tensor | None

    def __init__(self, radius: Any = 1.0, center: Any = 0.0, mask: Tensor | None = None) -> None:
        super().__init__()
        self._keep(radius=_column(radius), center=_tensor(center), mask=mask)
        _refuse_empty(~(self.radius >= 0), "a ball needs a radius of 0 or more")

    def forward(self, x: Tensor) -> Tensor:
        center, radius = self.center.to(x), self.radius.to(x)
        if self.mask is not None:
            x = x.where(self.mask.to(x.device, torch.bool), center)
        offset = x - center
        length = norms(offset)
        outside = length > radius
        # A point inside is left alone, since a far center would round it.
        shrink = radius.where(outside, 1) / length.where(outside, 1)
        return (center + offset * shrink).where(outside, x)

    def diameter(self, x: Tensor) -> Tensor:
        return (2 * self.radius.to(x)).expand(len(x), 1)[:, 0]


class FixedSumBox(Box):
    """lower <= x <= upper, both finite, with entries that sum to `total` (a scalar, or [N])."""

    total: Tensor

    def __init__(self, lower: Any, upper: Any, total: Any) -> None:
        super().__init__(lower, upper)
        self._keep(total=_column(total))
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
        _refuse_empty(
            ~((total >= least - below) & (total <= most + above)),
            "its total must lie between the sums of its lower and of its upper bounds",
        )

    def forward(self, x: Tensor) -> Tensor:
        lower, upper, total = self.lower.to(x), self.upper.to(x), self.total.to(x)
        # The sum of clamp(x + shift) is piecewise linear in the shift: each entry joins the slope
        # at lower - x, and leaves it at upper - x.
        with torch.no_grad():
            corners, order = torch.cat([lower - x, upper - x], 1).sort()
            first = lower.expand_as(x)
            if self._loose:  # Corners far beyond any shift would round the near ones away.
                boxed = x.clamp(lower, upper)
                missing = total - boxed.sum(1, keepdim=True)
                reach = (boxed - x).abs().amax(1, keepdim=True) + missing.abs()
                corners = corners.clamp(-reach, reach)
                first = (x + corners[:, :1]).clamp(lower, upper)
            slopes = torch.where(order < x.size(1), 1, -1).cumsum(1)[:, :-1]
            gained = (slopes * corners.diff()).cumsum(1)
            needed = total - first.sum(1, keepdim=True)
            piece = (gained < needed).sum(1, keepdim=True).clamp(max=gained.size(1) - 1)
            inside = (corners.gather(1, piece) + corners.gather(1, piece + 1)) / 2
        # On that piece the same entries are free throughout, so one Newton step is exact.
        near = (x + inside).clamp(lower, upper)
        free = ((near > lower) & (near < upper)).sum(1, keepdim=True).clamp(min=1)
        return (x + (inside + (total - near.sum(1, keepdim=True)) / free)).clamp(lower, upper)

    def diameter(self, x: Tensor) -> Tensor:
        """An upper bound, which is exact for a simplex."""
        lower, upper, total = self.lower.to(x).expand_as(x), self.upper.to(x), self.total.to(x)
        spare = (total - lower.sum(1, keepdim=True)).relu()
        room = (upper - lower).minimum(spare)
        excess = upper.minimum(lower + spare).sum(1, keepdim=True) - total
        movable = spare.minimum(excess).relu()
        return norms(room).minimum((2 * movable).sqrt() * room.amax(1, keepdim=True).sqrt())[:, 0]


class Product(_Set):
    """The first `sizes[0]` entries lie in `sets[0]`, the next `sizes[1]` in `sets[1]`, ..."""

    def __init__(self, sets: Sequence[Projection], sizes: Sequence[int]) -> None:
        super().__init__()
        if len(sets) != len(sizes):
            raise InputError(f"Product got {len(sets)} sets and {len(sizes)} sizes; give one each")
        self.sets, self.sizes = list(sets), list(sizes)
        self._registered = nn.ModuleList(part for part in sets if isinstance(part, nn.Module))

    def _pairs(self, x: Tensor) -> list[tuple[Projection, Tensor]]:
        return list(zip(self.sets, x.split_with_sizes(self.sizes, 1), strict=True))

    def check(self, x: Tensor) -> None:
        for part, columns in self._pairs(x):
            checked_projection(part, columns)

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([part(columns) for part, columns in self._pairs(x)], 1)

    def diameter(self, x: Tensor) -> Tensor:
        return norms(torch.stack([diameter(*pair) for pair in self._pairs(x)], 1))[:, 0]


def set_or_everything(project: Projection | None) -> Projection:
    return Box(-math.inf, math.inf) if project is None else project


def checked_projection(project: Projection, x: Tensor) -> Tensor:
    """Project x, refusing a set that is empty or that does not fit it."""
    if not callable(project):
        raise InputError(f"feasible_set must be callable on x, not {type(project).__name__}")
    advice = "give its tensors one row an agent, so that they broadcast to [N, n]"
    try:
        if hasattr(project, "check"):
            project.check(x)
        projected = project(x)
    except RuntimeError as error:
        raise InputError(
            f"the feasible set does not fit x of shape {list(x.shape)} ({error}); {advice}"
        ) from error
    if not isinstance(projected, Tensor):
        raise InputError(
            f"the feasible set returned a {type(projected).__name__}; it must return x projected, "
            "as `lambda x, data: Box(0, data)(x)` does"
        )
    if projected.shape != x.shape:
        raise InputError(
            f"the feasible set turns shape {list(x.shape)} into {list(projected.shape)}; {advice}"
        )
    return projected


def diameter(project: Projection, x: Tensor) -> Tensor:
    """The diameter of each agent's set, [N]; infinite where the set is unbounded.

    For a plain callable it is estimated by projecting far points on either side of x. A set that
    is still widening at the farthest of them counts as unbounded.
    """
    if hasattr(project, "diameter"):
        return project.diameter(x)
    # As scattered as random directions, but the same in every call and under any transform.
    k = torch.arange(1, x.size(1) + 1, dtype=torch.float32, device=x.device)
    directions = [(k * (k + 7.3) * rate).sin().to(x.dtype) for rate in (1.0, 2.1, 3.7, 5.9)]
    x, farthest = x.detach(), torch.finfo(x.dtype).max ** 0.9
    size = width = norms(x)
    for _ in range(6):  # The reach follows x and the width, so that it has no unit of its own.
        before = width.maximum(size)
        reach = (100 * before.where(before > 0, 1)).clamp(max=farthest)
        spans = [norms(project(x + reach * way) - project(x - reach * way)) for way in directions]
        width = torch.stack(spans).amax(0).nan_to_num(farthest, farthest)
    return width.where(width <= reach / 50, math.inf)[:, 0]
