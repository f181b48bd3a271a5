"""A user's own problem, by the library and by the plain torch loop that they would write instead.

24 agents with 6 variables in a box pay quadratic costs under 3 budgets. Each round brings new
targets, and new edges with weights.
"""

import numpy as np
import torch
from torch import Tensor

from dopd_torch import DOPD, Algorithm, Box, GraphSequence, mixing_weights

_N, _ROUNDS = 24, 1024
_random = torch.Generator().manual_seed(0)
_TARGETS = torch.rand(_ROUNDS, _N, 6, generator=_random, dtype=torch.float64)
_USES = torch.rand(_N, 3, 6, generator=_random, dtype=torch.float64)
_EDGES = [GraphSequence.random(_N, 4, seed).with_failures(0.9)[1][0] for seed in range(_ROUNDS)]
_GRAPHS = [(edges, mixing_weights(edges, _N)) for edges in _EDGES]


def _cost(x: Tensor, target: Tensor) -> Tensor:
    return (x - target).square().sum(1) / 2


def _constraint(x: Tensor) -> Tensor:
    return (_USES * x[:, None]).sum(2) - 1


class TorchLoop:
    """Algorithm 1 with autograd, and no checks."""

    def __init__(self) -> None:
        self.decision = torch.zeros(_N, 6, dtype=torch.float64)
        self.y, self.lam, self.t = _constraint(self.decision), self.decision[:, :3].clone(), 0

    @property
    def x(self) -> np.ndarray:
        return self.decision.numpy()

    def play(self, count: int) -> None:
        x, lam, y = self.decision, self.lam, self.y
        for k, ((sender, receiver), weight) in enumerate(_GRAPHS[:count]):
            alpha = (self.t + k + 1) ** -0.5
            both = torch.cat([lam, y], 1)
            both = both.index_add(0, receiver, weight[:, None] * (both[sender] - both[receiver]))
            lam, y = both[:, :3], both[:, 3:]
            point = x.detach().requires_grad_()
            g = _constraint(point)
            lagrangian = _cost(point, _TARGETS[k]).sum() + (g * lam).sum() / _N
            x = (x - alpha * torch.autograd.grad(lagrangian, point)[0]).clamp(0, 1)
            lam = (lam + alpha * y).relu()
            y = y + _constraint(x) - g.detach()
        self.decision, self.lam, self.y, self.t = x, lam, y, self.t + count


class SingleCalls:
    def __init__(self, kind: type[Algorithm] = DOPD) -> None:
        self.algorithm = kind(_constraint, Box(0, 1))
        self.state = self.algorithm.init(torch.zeros(_N, 6, dtype=torch.float64))

    @property
    def x(self) -> np.ndarray:
        return self.state.x.numpy()

    def play(self, count: int) -> None:
        for k, graph in enumerate(_GRAPHS[:count]):
            self.state = self.algorithm(self.state, lambda x, k=k: _cost(x, _TARGETS[k]), *graph)


class Rollout(SingleCalls):
    def __init__(self, compile: bool = False, kind: type[Algorithm] = DOPD) -> None:
        super().__init__(kind)
        self.compile = compile

    def play(self, count: int) -> None:
        graphs, targets = _GRAPHS[:count], _TARGETS[:count]
        self.state = self.algorithm.rollout(
            self.state, _cost, graphs, count, targets, self.compile, trace=True
        )[0]
