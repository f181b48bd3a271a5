"""What a central operator would do in each step, or why nothing can be done."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval
from scipy.optimize import linprog

from dopd_torch.problems.base import Floats, Integers
from dopd_torch.problems.dispatch.scenario import trimmed_limits
from dopd_torch.problems.grid.scenario import Scenario
from dopd_torch.problems.optimum import NoOptimum, solve_model

_TOLERANCE = 1e-6  # As a share of a limit.
_NEAR = 1e-5  # A unit within this share of the demand of a limit or a kink is at it.
_LINES_AT_A_TIME = 200
_MOST_SOLVES = 100


class Infeasible(NoOptimum):
    """No dispatch can serve the step, for the reason given."""


@dataclass(frozen=True)
class BestDispatch:
    cost: float
    kind: str  # As in `Optimum`.
    output: Floats
    binding: Integers  # The line limits that are reached.


class Oracle:
    """Costs are those of an hour."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.network, self.units = scenario, scenario.network, scenario.grid.units
        self._optima: dict[int, BestDispatch | NoOptimum] = {}

    def cost(self, output: Floats) -> float:
        pieces = self._pieces(output)
        straight = pieces.max(axis=1).sum() if pieces.size else 0
        return float(self._polynomial(output).sum() + straight)

    def optimum(self, step: int) -> BestDispatch | NoOptimum:
        if step not in self._optima:
            self._optima[step] = self._find_optimum(step)
        return self._optima[step]

    def nearest_prices(self, step: int, prices: Floats) -> Floats:
        """Of all the buses' prices that are optimal, those nearest to these at the worst bus.

        They come from a price for each island and each binding limit, and leave no unit wishing
        to move. As the solution is not exact, a costly slack may bend that last condition.
        """
        best, network = self.optimum(step), self.network
        assert isinstance(best, BestDispatch)
        nudge = _NEAR * (np.abs(self.scenario.timeline.demand(step)).sum() or 1)
        less, more = best.output - nudge, best.output + nudge
        lower, upper = self.scenario.limits(step)
        falls, rises = less > lower, more < upper
        by_bus = np.vstack([network.islands, -network.loading_rows(best.binding)[0]]).T
        by_bus /= np.abs(by_bus).max(axis=0).clip(1e-12)
        by_unit, reached = by_bus[network.grid.sites], network.supplied
        sides = [  # Each is rows @ multipliers <= bound + weights . (distance, slack).
            (by_bus[reached], prices[reached], [1, 0]),
            (-by_bus[reached], -prices[reached], [1, 0]),
            (by_unit[rises], self._marginal(more)[rises], [0, 1]),
            (-by_unit[falls], -self._marginal(less)[falls], [0, 1]),
        ]
        rows = [np.c_[side, -np.tile(weights, (len(side), 1))] for side, _, weights in sides]
        found = linprog(
            np.append(np.zeros(by_bus.shape[1]), [1, 1000]),
            np.vstack(rows),
            np.concatenate([bound for _, bound, _ in sides]),
            bounds=[(None, None)] * len(network.islands) + [(0, None)] * (len(best.binding) + 2),
        )
        return np.where(reached, by_bus @ found.x[:-2] if found.success else np.nan, np.nan)

    def _polynomial(self, output: Floats, derivative: int = 0) -> Floats:
        coefficients = polyder(self.units.polynomial.T, derivative)
        return polyval(output, coefficients, tensor=False).astype(float)

    def _pieces(self, output: Floats) -> Floats:
        """[units, pieces]: a piecewise-linear cost is the highest of its row."""
        return self.units.slopes * output[:, None] + self.units.intercepts

    def _marginal(self, output: Floats) -> Floats:
        slope = self._polynomial(output, 1)
        if self.units.slopes.size:
            slope += self.units.slopes[np.arange(len(output)), self._pieces(output).argmax(axis=1)]
        return slope

    def _find_optimum(self, step: int) -> BestDispatch | NoOptimum:
        """Costs are convex, so an answer that reaches no trimmed limit is the true one."""
        import cvxpy as cp

        demand, (lower, upper) = self.scenario.timeline.demand(step), self.scenario.limits(step)
        found: BestDispatch | NoOptimum
        for low, high in trimmed_limits(lower, upper, np.abs(demand).sum()):
            # The solver's tolerances suit numbers near 1, so each variable runs from 0 to 1.
            share = cp.Variable(len(low), bounds=[0, 1])
            try:
                self._check_capacity(demand, lower, upper)
                found = self._solve(demand, low + cp.multiply(high - low, share), (low + high) / 2)
            except NoOptimum as reason:
                found = type(reason)(str(reason))  # Without the solver's frames.
            if (at := share.value) is not None:
                held_back = (low > lower) & (at < 0.01) | (high < upper) & (at > 0.99)
                if not held_back.any():
                    break
        return found

    def _solve(self, demand: Floats, output: Any, near: Floats) -> BestDispatch:
        """Over all lines: limits that a solution breaks are added, until it breaks none."""
        network, watched = self.network, np.zeros(0, np.int64)
        balance = network.members @ output == network.islands @ demand
        curved = self.units.polynomial[:, 3:].any()
        for _ in range(_MOST_SOLVES):
            slopes, offset = network.loading_rows(watched)
            loading = slopes[:, network.grid.sites] @ output + (offset - slopes @ demand)
            try:
                limits = [loading <= 1] if len(watched) else []
                kind = solve_model(self._cost_model(output, near), [balance, *limits]).kind
            except NoOptimum:
                self._check_lines(watched, loading, balance)
                raise
            before, near = self.cost(near), output.value
            excess = network.loading(network.flows(near, demand)).ravel() - 1
            binding, excess[watched] = np.flatnonzero(excess > -10 * _NEAR), 0
            worst = np.argsort(-excess)[:_LINES_AT_A_TIME]
            over, cost = worst[excess[worst] > _TOLERANCE], self.cost(near)
            if not len(over) and (not curved or abs(cost - before) <= 1e-8 * abs(cost)):
                return BestDispatch(cost, kind, near, binding)
            watched = np.append(watched, over)
        raise NoOptimum("the central solver did not settle")

    def _cost_model(self, output: Any, near: Floats) -> Any:
        """A cost above degree 2 is replaced by its parabola at `near`."""
        import cvxpy as cp

        units, bend = self.units, self._polynomial(near, 2)
        cost = self._polynomial(near, 1) @ output
        if bend.any():
            cost += cp.sum_squares(cp.multiply(np.sqrt(bend.clip(0) / 2), output - near))
        if units.slopes.size:
            lines = cp.multiply(units.slopes, output[:, None]) + units.intercepts
            cost += cp.sum(cp.max(lines, axis=1))
        return cost

    def _check_capacity(self, demand: Floats, lower: Floats, upper: Floats) -> None:
        islands, numbers = self.network.islands, self.network.grid.buses.number
        for island, members in zip(islands, self.network.members, strict=True):
            needed, least, most = demand[island].sum(), members @ lower, members @ upper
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
            names = " or ".join(map(self.network.limit_name, forcing[:3]))
            names += f" or one of {len(forcing) - 3} more" * (len(forcing) > 3)
            raise Infeasible(f"every dispatch puts {names} at least {100 * least:.3g}% over")
