"""Sets side by side, each for its own columns of x."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from dopd_torch.errors import InputError
from dopd_torch.sets.base import (
    ConvexSet,
    Projection,
    by_block,
    checked_projection,
    diameter,
    norms,
    widths,
)


class Product(ConvexSet):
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

    def by_block(self, pool: Projection, values: Tensor) -> Tensor:
        pairs = self._pairs(values)
        return torch.cat([by_block(part, pool, each).expand_as(each) for part, each in pairs], 1)

    def widths(self, x: Tensor) -> Tensor:
        return torch.cat([widths(part, each).expand_as(each) for part, each in self._pairs(x)], 1)

    def diameter(self, x: Tensor) -> Tensor:
        return norms(torch.stack([diameter(*pair) for pair in self._pairs(x)], 1))[:, 0]
