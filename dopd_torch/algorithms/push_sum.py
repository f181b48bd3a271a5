"""What DOPP and DUST share."""

import torch
from torch import Tensor

from dopd_torch.algorithms.base import Algorithm
from dopd_torch.rows import Rows


class PushSumAlgorithm(Algorithm):
    """W need only be column stochastic: the mixed mass w undoes its bias, as lam = mu~ / w~."""

    fields = (*Algorithm.fields, "mu", "w")
    push_sum = True

    def start(self, x: Tensor, g: Tensor) -> Rows:
        return super().start(x, g) | {"mu": torch.zeros_like(g), "w": x.new_ones(len(x), 1)}
