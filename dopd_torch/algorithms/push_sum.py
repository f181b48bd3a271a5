"""What DOPP and DUST share."""

import torch
from torch import Tensor

from dopd_torch.algorithms.base import Algorithm, RuleState, fields_of, initial


class PushSumState(RuleState):
    mu: Tensor  # The multipliers times w, [N, m].
    w: Tensor  # The push-sum weight, [N, 1].


class PushSumAlgorithm(Algorithm[PushSumState]):
    """W need only be column stochastic: the mixed mass w undoes its bias, as lam = mu~ / w~."""

    fields = fields_of(PushSumState)
    push_sum = True

    def start(self, x: Tensor, g: Tensor) -> PushSumState:
        return {**initial(x, g), "mu": torch.zeros_like(g), "w": x.new_ones(len(x), 1)}
