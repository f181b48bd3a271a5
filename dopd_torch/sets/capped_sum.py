"""The projection on a set whose entries have bounds, and whose sum is fixed or capped.

The nearest point is x moved by one shift and then clamped to the bounds. Its sum is piecewise
linear in the shift, with a corner wherever an entry meets a bound, so sorting the corners finds the
shift. With a lower bound alone the sum is convex, and that allows a much quicker search.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dopd_torch.internals import is_recording, is_transformed, opaque_operator


def shift_in_box(enters: Tensor, leaves: Tensor, slopes: Tensor, rise: Tensor) -> Tensor:
    """The shift by which a sum has grown by `rise`, or the last corner if it never does. [N, 1]

    Entry k adds `slopes[k]` to the sum's slope from the shift `enters[:, k]` to `leaves[:, k]`.
    """
    corners, order = torch.cat([enters, leaves], 1).sort()
    slope = torch.cat([slopes, -slopes]).expand_as(order).gather(1, order).cumsum(1)[:, :-1]
    slope = slope.maximum(slopes.new_full((), torch.finfo(slopes.dtype).tiny ** 0.5))  # Never 0.
    gaps = corners[:, 1:] - corners[:, :-1]
    # Of each gap, the shift crosses all but what would make the sum grow by too much.
    crossed = gaps - ((slope * gaps).cumsum(1) - rise) / slope
    return corners[:, :1] + crossed.relu().minimum(gaps).sum(1, keepdim=True)


def shift_in_orthant(x: Tensor, total: Tensor, steps: Tensor | None = None) -> Tensor:
    """The s for which [x - s steps]_+ sums to `total`. The steps are 1 if not given. [N, 1]"""
    if steps is not None:
        order = (x / steps).argsort(dim=1, descending=True, stable=True)
        largest, slope = x.gather(1, order), steps.gather(1, order).cumsum(1)
    elif torch.compiler.is_compiling() and x.size(1) <= 64:
        # An entry stays positive if those above it stand out by less than the total. Comparing
        # all pairs fuses into one loop, where a sort would be a call back to torch.
        stays = (x[:, :, None] - x[:, None, :]).relu().sum(1) <= total
        return (x.where(stays, 0).sum(1, keepdim=True) - total) / stays.sum(1, keepdim=True)
    else:
        largest = _descending(x)
        slope = torch.arange(1, x.size(1) + 1, dtype=x.dtype, device=x.device)
    # A convex sum is the largest of its linear pieces, so it meets the total where the last does.
    return ((largest.cumsum(1) - total) / slope).amax(1, keepdim=True)


def _sorted_by_numpy(x: Tensor) -> Tensor:
    return torch.from_numpy(np.sort(x.contiguous().numpy()))


_sort_rows = opaque_operator("sort_rows", _sorted_by_numpy, lambda x: x.new_empty(x.shape))


def _descending(x: Tensor) -> Tensor:
    # NumPy sorts many short rows several times faster than torch does.
    # A recorded round sees to that itself, and torch.func cannot follow it.
    followed = (
        x.requires_grad
        or is_recording()
        or (is_transformed() and not torch.compiler.is_compiling())
    )
    if x.is_cpu and x.dtype == torch.float64 and x.numel() > 4096 and not followed:
        return _sort_rows(x).flip(1)
    return x.sort(descending=True).values


def fill_in_order(total: Any, room: Any) -> Any:
    """Share `total` out along the last axis of an array or tensor: each is full before the next."""
    return (total - (room.cumsum(-1) - room)).clip(0).clip(max=room)
