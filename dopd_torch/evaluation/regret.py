"""Regret and violation, as the paper defines them."""

from typing import Any

import torch
from torch import Tensor

from dopd_torch.engine.checks import shape_checked
from dopd_torch.engine.round import RowFunction
from dopd_torch.errors import InputError
from dopd_torch.evaluation.hindsight import solve_general
from dopd_torch.penalties import Identity
from dopd_torch.problems.optimum import NoOptimum, Optimum
from dopd_torch.sets import Projection


class Score:
    """The running sums of one run. Its memory does not grow with the rounds."""

    def __init__(self, penalty: RowFunction | None = None) -> None:
        # With F(x) = x, unused budget would count as violation; the positive part stands in for it.
        self.penalty = torch.relu if penalty is None or isinstance(penalty, Identity) else penalty
        self.rounds = 0
        self.cost = 0.0
        self.penalties = torch.zeros((), dtype=torch.float64)

    def add(self, cost: Tensor, usage: Tensor) -> None:
        """Count B rounds: the network's cost, [B], and sum_i g_i, [B, m]."""
        self.rounds += len(cost)
        self.cost += float(cost.sum())
        self.penalties = self.penalties + self.penalty(usage).sum(0).cpu()

    def report(self, optimum: Optimum | None) -> dict[str, Any]:
        regret = None if optimum is None else self.cost - optimum.cost
        violation = float(self.penalties.norm())
        return {
            "T": self.rounds,
            "total_cost": self.cost,
            "hindsight_cost": None if optimum is None else optimum.cost,
            "hindsight_kind": None if optimum is None else optimum.kind,
            "hindsight_error": None if optimum is None else optimum.error,
            "regret": regret,
            "average_regret": None if regret is None else regret / self.rounds,
            "violation": violation,
            "average_violation": violation / self.rounds,
        }


class RegretMeter:
    """Measures a run from plain Python: call `record` in each round, and `report` at any time.

    It keeps every cost function to find the best fixed decision. With `hindsight=False` it keeps
    none, and `report` takes that decision's total cost from you.
    """

    def __init__(
        self,
        constraint: RowFunction,
        feasible_set: Projection,
        penalty: RowFunction | None = None,
        hindsight: bool = True,
    ) -> None:
        self._constraint, self._feasible_set, self._hindsight = constraint, feasible_set, hindsight
        self._score = Score(penalty)
        self._rounds: list[tuple[Tensor, RowFunction, RowFunction, Tensor]] = []

    @torch.no_grad()
    def record(self, x: Tensor, cost: RowFunction, constraint: RowFunction | None = None) -> None:
        """Charge `cost` at x: the decision made before it was seen, `state.x` before the call."""
        cost = shape_checked("cost", cost, len(x))
        constraint = shape_checked("constraint", constraint or self._constraint, len(x), None)
        sums = _sums(x, cost, constraint)
        self._score.add(sums[:1], sums[None, 1:])
        if self._hindsight:
            self._rounds.append((x.clone(), cost, constraint, sums))

    def report(self, hindsight_cost: float | None = None) -> dict[str, Any]:
        """Cost, regret and violation so far, under the names that `summary.json` uses."""
        if not self._score.rounds:
            raise InputError("there is nothing to report; call record in each round")
        if hindsight_cost is not None:
            return self._score.report(Optimum(hindsight_cost))
        return self._score.report(self._solve() if self._hindsight else None)

    def _solve(self) -> Optimum:
        for t, (x, cost, constraint, sums) in enumerate(self._rounds, 1):
            if not torch.allclose(_sums(x, cost, constraint), sums):
                raise InputError(
                    f"the functions of round {t} have changed since they were recorded; "
                    "bind each round's data, as in `lambda x, target=target: ...`"
                )

        def averages(x: Tensor) -> tuple[Tensor, Tensor]:
            mean = torch.stack([_sums(x, f, g) for _, f, g, _ in self._rounds]).mean(0).to(x)
            return mean[0], mean[1:]

        try:
            return solve_general(averages, self._feasible_set, x, len(self._rounds))
        except NoOptimum as error:
            raise InputError(
                f"{error}; check that they can be met, or give hindsight_cost"
            ) from None


def _sums(x: Tensor, cost: RowFunction, constraint: RowFunction) -> Tensor:
    return torch.cat([cost(x).sum(0, keepdim=True), constraint(x).sum(0)]).double()
