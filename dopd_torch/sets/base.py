"""What an algorithm may ask of a feasible set, and the answers for a plain callable."""

import math
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor, nn

from dopd_torch.errors import InputError
from dopd_torch.internals import values_of

Projection = Callable[[Tensor], Tensor]
WeightedProjection = Callable[[Tensor, Tensor], Tensor]


@runtime_checkable
class HasDiameter(Protocol):
    def diameter(self, x: Tensor) -> Tensor:
        """The diameter of each agent's set, or an upper bound on it. [N]"""


@runtime_checkable
class HasCheck(Protocol):
    def check(self, x: Tensor) -> None:
        """Raise an `InputError` if the set is empty for decisions of this shape."""


class ConvexSet(nn.Module):
    """The base of the library's sets. It is a module, so that its tensors move and can learn."""

    def weighted_projection(self) -> WeightedProjection | None:
        """`(x, steps) ->` the nearest point by sum_k dx_k^2 / steps_k, if the set can find it."""
        return None

    def by_block(self, pool: Projection, values: Tensor) -> Tensor:
        """`pool`, [N, k] -> [N, 1], of each block of entries that the set ties together.

        Scaling each block by a factor of its own leaves the projection as it is.
        """
        return pool(values)

    def widths(self, x: Tensor) -> Tensor:
        """The diameter of each entry's block. It broadcasts to [N, n]."""
        return diameter(self, x)[:, None]

    def _keep(self, **tensors: Tensor | None) -> None:
        for name, value in tensors.items():
            if isinstance(value, nn.Parameter):
                self.register_parameter(name, value)
            else:
                self.register_buffer(name, value)


def checked_projection(project: Projection, x: Tensor) -> Tensor:
    """Project x, refusing a set that is empty or that does not fit it."""
    if not callable(project):
        raise InputError(f"feasible_set must be callable on x, not {type(project).__name__}")
    advice = "give its tensors one row an agent, so that they broadcast to [N, n]"
    try:
        if isinstance(project, HasCheck):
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
    if isinstance(project, HasDiameter):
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


def weighted_projection(project: Projection) -> WeightedProjection | None:
    return project.weighted_projection() if isinstance(project, ConvexSet) else None


def by_block(project: Projection, pool: Projection, values: Tensor) -> Tensor:
    return project.by_block(pool, values) if isinstance(project, ConvexSet) else pool(values)


def widths(project: Projection, x: Tensor) -> Tensor:
    return project.widths(x) if isinstance(project, ConvexSet) else diameter(project, x)[:, None]


def norms(x: Tensor) -> Tensor:
    """The Euclidean norms along the last dimension, which is kept. No square overflows."""
    top = x.detach().abs().amax(-1, keepdim=True)
    bounded = top != math.inf
    top = top.where(bounded & (top > 0), 1)
    return (top * (x.where(bounded, 0) / top).norm(dim=-1, keepdim=True)).where(bounded, math.inf)


def refuse_empty(empty: Tensor, cause: str) -> None:
    """`empty` is a scalar, or has a row for each agent."""
    found = values_of(empty)
    if found is None or not found.any():
        return
    whose = f" of agent {int(empty.nonzero()[0, 0])}" if empty.dim() == 2 else ""
    raise InputError(f"the feasible set{whose} is empty: {cause}")


def as_tensor(value: Any) -> Tensor:
    return value if isinstance(value, Tensor) else torch.as_tensor(value, dtype=torch.float64)


def as_column(value: Any) -> Tensor:
    """A scalar as it is, and one number for each agent as [N, 1]."""
    value = as_tensor(value)
    return value[:, None] if value.dim() == 1 else value
