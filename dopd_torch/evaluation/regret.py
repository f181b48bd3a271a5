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
from dopd_torch.sets import Projection, set_or_everything


class Score:
    """The running sums of one run. Its memory does not grow with the rounds."""

    def __init__(self, penalty: RowFunction | None = None, equalities: int = 0) -> None:
        # With F(x) = x, unused budget would count as violation; the positive part stands in for it.
        self.penalty = torch.relu if penalty is None or isinstance(penalty, Identity) else penalty
        self.equalities = equalities
        self.rounds = 0
        self.cost = 0.0
        self.penalties = torch.zeros((), dtype=torch.float64)

    def add(self, cost: Tensor, usage: Tensor) -> None:
        """Count B rounds: the network's cost, [B], and sum_i g_i, [B, m]."""
        self.rounds += len(cost)
        self.cost += float(cost.sum())
        if self.equalities:  # These are violated on either side.
            usage = torch.cat([usage[:, : self.equalities].abs(), usage[:, self.equalities :]], 1)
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
    none, and `report` takes that decision's total cost from you. With `dynamic=True`, `record`
    solves each round by itself, and `dynamic_regret` is the cost over those optima.
    """

    def __init__(
        self,
        constraint: RowFunction,
        feasible_set: Projection | None,
        penalty: RowFunction | None = None,
        hindsight: bool = True,
        dynamic: bool = False,
        equalities: int = 0,
    ) -> None:
        self._constraint, self._feasible_set = constraint, set_or_everything(feasible_set)
        self._hindsight, self._dynamic, self._equalities = hindsight, dynamic, equalities
        self._score = Score(penalty, equalities)
        self._rounds: list[tuple[Tensor, RowFunction, RowFunction, Tensor]] = []
        self._sets_changed = False  # Then no fixed decision is sure to be allowed in all rounds.
        self._optima = 0.0

    @torch.no_grad()
    def record(
        self,
        x: Tensor,
        cost: RowFunction,
        constraint: RowFunction | None = None,
        feasible_set: Projection | None = None,
    ) -> None:
        """Charge `cost` at x: the decision made before it was seen, `state.x` before the call."""
        cost = shape_checked("cost", cost, len(x))
        constraint = shape_checked("constraint", constraint or self._constraint, len(x), None)
        sums = _sums(x, cost, constraint)
        if self._dynamic:
            project = self._feasible_set if feasible_set is None else feasible_set
            advice = f"check that they can be met in round {self._score.rounds + 1}"
            self._optima += self._solve([(cost, constraint)], project, x, advice).cost
        self._score.add(sums[:1], sums[None, 1:])
        if self._hindsight:
            self._rounds.append((x.clone(), cost, constraint, sums))
        self._sets_changed |= feasible_set not in (None, self._feasible_set)

    def report(self, hindsight_cost: float | None = None) -> dict[str, Any]:
        """Cost, regret and violation so far, under the names that `summary.json` uses."""
        if not self._score.rounds:
            raise InputError("there is nothing to report; call record in each round")
        optimum = None if hindsight_cost is None else Optimum(hindsight_cost)
        if optimum is None and self._hindsight and not self._sets_changed:
            optimum = self._best_fixed()
        dynamic = {"dynamic_regret": self._score.cost - self._optima} if self._dynamic else {}
        return self._score.report(optimum) | dynamic

    def _best_fixed(self) -> Optimum:
        for t, (x, cost, constraint, sums) in enumerate(self._rounds, 1):
            if not torch.allclose(_sums(x, cost, constraint), sums):
                raise InputError(
                    f"the functions of round {t} have changed since they were recorded; "
                    "bind each round's data, as in `lambda x, target=target: ...`"
                )
        functions = [(cost, constraint) for _, cost, constraint, _ in self._rounds]
        advice = "check that they can be met, or give hindsight_cost"
        return self._solve(functions, self._feasible_set, x, advice)

    def _solve(self, functions: list, project: Projection, x: Tensor, advice: str) -> Optimum:
        def averages(x: Tensor) -> tuple[Tensor, Tensor]:
            mean = torch.stack([_sums(x, *pair) for pair in functions]).mean(0).to(x)
            return mean[0], mean[1:]

        try:
            return solve_general(averages, project, project(x), len(functions), self._equalities)
        except NoOptimum as error:
            raise InputError(f"{error}; {advice}") from None


def _sums(x: Tensor, cost: RowFunction, constraint: RowFunction) -> Tensor:
    return torch.cat([cost(x).sum(0, keepdim=True), constraint(x).sum(0)]).double()
