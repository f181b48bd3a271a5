"""One agent tracks a moving target under two budgets: by our library call, and by Cooper."""

import cooper
import numpy as np
import torch
from torch import Tensor

from dopd_torch import DOPD, Box

_random = torch.Generator().manual_seed(0)
_TARGETS = torch.rand(64, 1, 10, generator=_random, dtype=torch.float64)
_USES = torch.rand(10, 2, generator=_random, dtype=torch.float64)


def _cost(x: Tensor, t: int) -> Tensor:
    return (x - _TARGETS[t % 64]).square().sum(1) / 2


def _constraint(x: Tensor) -> Tensor:
    return (x @ _USES - 1) / 4


class LibraryCall:
    def __init__(self) -> None:
        self.algorithm = DOPD(_constraint, Box(0, 1))
        self.state = self.algorithm.init(torch.zeros(1, 10, dtype=torch.float64))

    @property
    def x(self) -> np.ndarray:
        return self.state.x.numpy()

    def play(self, count: int) -> None:
        no_edges = torch.empty(2, 0, dtype=torch.long)
        for _ in range(count):
            self.state = self.algorithm(self.state, lambda x: _cost(x, self.state.t), no_edges)


class CooperLoop(cooper.ConstrainedMinimizationProblem):
    def __init__(self) -> None:
        super().__init__()
        multiplier = cooper.multipliers.DenseMultiplier(num_constraints=2, dtype=torch.float64)
        self.budget = cooper.Constraint(cooper.ConstraintType.INEQUALITY, multiplier=multiplier)
        self.decision = torch.zeros(1, 10, dtype=torch.float64, requires_grad=True)
        self.steppers = (
            torch.optim.SGD([self.decision], lr=1),
            torch.optim.SGD(self.dual_parameters(), lr=1, maximize=True),
        )
        self.optimizer = cooper.optim.SimultaneousOptimizer(self, *self.steppers)
        self.t = 0

    @property
    def x(self) -> np.ndarray:
        return self.decision.detach().numpy()

    def compute_cmp_state(self) -> cooper.CMPState:
        violation = cooper.ConstraintState(violation=_constraint(self.decision)[0])
        return cooper.CMPState(_cost(self.decision, self.t)[0], {self.budget: violation})

    def play(self, count: int) -> None:
        for _ in range(count):
            self.t += 1
            for stepper in self.steppers:
                stepper.param_groups[0]["lr"] = self.t**-0.5
            self.optimizer.roll()
            with torch.no_grad():
                self.decision.clamp_(0, 1)
