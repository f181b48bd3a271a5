"""A Euclidean ball for each agent."""

from typing import Any

import torch
from torch import Tensor

from dopd_torch.sets.base import ConvexSet, as_column, as_tensor, norms, refuse_empty


class Ball(ConvexSet):
    """|x - center| <= radius. Entries where `mask` is False are pinned at the center."""

    radius: Tensor
    center: Tensor
    mask: Tensor | None

    def __init__(self, radius: Any = 1.0, center: Any = 0.0, mask: Tensor | None = None) -> None:
        super().__init__()
        self._keep(radius=as_column(radius), center=as_tensor(center), mask=mask)
        refuse_empty(~(self.radius >= 0), "a ball needs a radius of 0 or more")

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
