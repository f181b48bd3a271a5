"""What a central operator would do in each step, or why nothing can be done."""

from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from dopd_torch.problems.grid.scenario import Scenario
from dopd_torch.problems.optimum import NoOptimum, Optimum, solve_model
from dopd_torch.readers.matpower.matlab import Floats, Integers

_TOLERANCE = 1e-6  # As a share of a limit.
_LINES_AT_A_TIME = 200
_MOST_SOLVES = 100


class Infeasible(NoOptimum):
    """No dispatch can serve the step, for the reason given."""


class Oracle:
    """Costs are those of an hour."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.network, self.units = scenario, scenario.network, scenario.grid.units
        self._optima: dict[int, Optimum | NoOptimum] = {}

    def cost(self, output: Floats) -> float:
        lines = self.units.slopes * output[:, None] + self.units.intercepts
        curved = polyval(output, self.units.polynomial.T, tensor=False)
        return float(curved.sum() + (lines.max(axis=1).sum() if lines.size else 0))

    def optimum(self, step: int) -> Optimum | NoOptimum:
        if step not in self._optima:
            demand, upper = self.scenario.timeline.demand(step), self.scenario.available(step)
            try:
                self._check_capacity(demand, upper)
                self._optima[step] = self._solve(demand, self.units.lower, upper)
            except NoOptimum as reason:
                self._optima[step] = type(reason)(str(reason))  # Without the solver's frames.
        return self._optima[step]

    def _solve(self, demand: Floats, lower: Floats, upper: Floats) -> Optimum:
        """Over all lines: those that a solution overloads are added, until it overloads none."""
        import cvxpy as cp

        network, watched = self.network, np.zeros(0, np.int64)
        # The solver's tolerances suit numbers near 1, so each variable runs from 0 to 1.
        output = lower + cp.multiply(upper - lower, cp.Variable(len(lower), bounds=[0, 1]))
        balance = network.members @ output == network.islands @ demand
        near, curved = (lower + upper) / 2, self.units.polynomial[:, 3:].any()
        for _ in range(_MOST_SOLVES):
            slopes, offset = network.loading_rows(watched, demand)
            loading = cp.abs(slopes @ output + offset)
            try:
                limits = [loading <= 1] if len(watched) else []
                kind = solve_model(self._cost_model(output, near), [balance, *limits]).kind
            except NoOptimum:
                self._check_lines(watched, loading, balance)
                raise
            before, near = self.cost(near), output.value
            found = network.loading(network.flows(near, demand))
            found[watched] = 0
            worst = np.argsort(-found)[:_LINES_AT_A_TIME]
            over, cost = worst[found[worst] > 1 + _TOLERANCE], self.cost(near)
            if not len(over) and (not curved or abs(cost - before) <= 1e-8 * abs(cost)):
                return Optimum(cost, kind)
            watched = np.append(watched, over)
        raise NoOptimum("the central solver did not settle")

    def _cost_model(self, output: Any, near: Floats) -> Any:
        """A cost above degree 2 is replaced by its parabola at `near`."""
        import cvxpy as cp

        units = self.units
        slope, bend = (polyval(near, polyder(units.polynomial.T, k), tensor=False) for k in (1, 2))
        cost = slope @ output
        if bend.any():
            cost += cp.sum_squares(cp.multiply(np.sqrt(bend.clip(0) / 2), output - near))
        if units.slopes.size:
            lines = cp.multiply(units.slopes, output[:, None]) + units.intercepts
            cost += cp.sum(cp.max(lines, axis=1))
        return cost

    def _check_capacity(self, demand: Floats, upper: Floats) -> None:
        islands, numbers = self.network.islands, self.network.grid.buses.number
        for island, members in zip(islands, self.network.members, strict=True):
            needed, least, most = demand[island].sum(), members @ self.units.lower, members @ upper
            where = f" in the island of bus {numbers[island][0]}" * (len(islands) > 1)
            asked, margin = f"the demand{where} is {needed:,.1f} MW", 1e-9 * abs(needed)
            if needed > most + margin:
                raise Infeasible(f"{asked}, and the generators can give at most {most:,.1f} MW")
            if needed < least - margin:
                raise Infeasible(f"{asked}, and the generators must give at least {least:,.1f} MW")

    def _check_lines(self, lines: Integers, loading: Any, balance: Any) -> None:
        """Find the least worst overload. The lines with a price are those that force it."""
        import cvxpy as cp

        if not len(lines):
            return
        limits = loading <= 1 + (overload := cp.Variable())
        if (least := solve_model(overload, [balance, limits]).cost) > 0:
            blame = limits.dual_value
            forcing = lines[np.argsort(-blame)[: (blame > _TOLERANCE).sum()]]
            names = " or ".join(map(self.network.line_name, forcing[:3]))
            names += f" or one of {len(forcing) - 3} more" * (len(forcing) > 3)
            raise Infeasible(f"every dispatch puts {names} at least {100 * least:.3g}% over")
