"""Algorithm 1 of Lee and Zavlanos."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data

from dopd_torch.algorithms.base import Algorithm, RuleState
from dopd_torch.engine.round import Round, RowFunction, values_and_gradient
from dopd_torch.errors import InputError
from dopd_torch.penalties import Identity
from dopd_torch.rows import Rows
from dopd_torch.sets import Projection
from dopd_torch.step_sizes import PowerStep, refuse_negative


class DOPD(Algorithm[RuleState], projects_by_round=True):
    """The distributed online primal-dual method. With N = 1 it is the centralised one.

    In round t, with step size a and penalty F, agent i computes

        lam~_i = sum_j W_ij lam_j
        y~_i   = sum_j W_ij y_j
        x_i   <- P_i[x_i - a (grad f_it(x_i) + grad g_i(x_i)' grad F(N y~_i) lam~_i / N)]
        lam_i <- [lam~_i + a F(N y~_i) / N]_+
        y_i   <- y~_i + g_i(new x_i) - g_i(old x_i)

    Args:
        penalty: F; `Identity()` by default.
        step_size: a function of t, 1 / sqrt(t) by default; or a constant or `nn.Parameter`.

    The other arguments are those of `Algorithm`.
    """

    def __init__(
        self,
        constraint: RowFunction,
        feasible_set: Projection | None = None,
        penalty: RowFunction | None = None,
        step_size: Callable[[Any], Any] | float | Tensor | None = None,
        **options: Any,
    ) -> None:
        super().__init__(constraint, feasible_set, **options)
        self.penalty = Identity() if penalty is None else penalty
        if not callable(self.penalty):
            raise InputError(f"penalty must be callable, such as SmoothMax(), not {penalty!r}")
        if step_size is None:
            step_size = PowerStep()
        self.step_size = step_size if callable(step_size) else PowerStep(step_size, power=0)

    def tabulate(self, first: int, count: int) -> Rows:
        if isinstance(self.step_size, PowerStep):
            return {}
        # Any other function of t may branch on it, or look it up.
        one = torch.ones((), dtype=torch.float64)
        steps = torch.stack([one * self.step_size(first + k) for k in range(count)])
        refuse_negative("the step size", steps)
        return {"step_size": steps}

    def prices(self, state: Data, N: Tensor) -> Tensor:
        return values_and_gradient(lambda y: (self.penalty(y),), N * state.y, (state.lam / N,))[1]

    def update(self, state: RuleState, now: Round) -> RuleState:
        alpha = now.tabulated["step_size"] if now.tabulated else self.step_size(now.t)
        N = float(now.N) if isinstance(now.N, int) else now.N  # Torch is slower with an int.
        lam, y = now.mix(state["lam"], state["y"])
        penalty, price = now.pull_back(self.penalty, N * y, lam / N)
        x = now.project(state["x"] - alpha * now.gradient(state["x"], price))
        lam = (lam + alpha / N * penalty).relu_()
        return {"lam": lam, **now.track(y, state["g"], x)}
