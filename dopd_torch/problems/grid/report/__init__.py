"""A finished run, checked against every line: its summary, closing lines and tables."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dopd_torch.problems.base import Floats, Integers, Table
from dopd_torch.problems.grid.oracle import BestDispatch, Infeasible, Oracle
from dopd_torch.problems.grid.scenario import Scenario
from dopd_torch.problems.optimum import NoOptimum
from dopd_torch.readers.messages import counted

_FAR = 0.01  # Beyond this imbalance, overload, or error in cost or price, a step has not settled.
_OVER = 1e-3
_MOST_NAMED = 3


def faults(scenario: Scenario, step: int, output: Floats) -> dict[str, float]:
    """The islands' surpluses and shortfalls over the demand, and the worst line's overload."""
    network, demand = scenario.network, scenario.timeline.demand(step)
    missed = np.abs(network.members @ output - network.islands @ demand).sum()
    loading = network.loading(network.flows(output, demand))
    imbalance = float(missed / (abs(demand.sum()) or 1))
    return {"imbalance": imbalance, "overload": float(loading.max(initial=1)) - 1}


class Results:
    """`output` is [steps, units] in MW, and `multipliers` [steps, rows] for a MWh.

    The other arrays have a row for each step too. Costs are those of a whole step.
    """

    def __init__(self, oracle: Oracle, output: Floats, multipliers: Floats) -> None:
        self.scenario, self.output, steps = oracle.scenario, output, range(len(output))
        network, timeline, rows = self.scenario.network, self.scenario.timeline, self.scenario.rows
        self.labels, self.optima = timeline.labels[: len(output)], list(map(oracle.optimum, steps))
        self.feasible = np.array([not isinstance(best, Infeasible) for best in self.optima])

        self.demand = np.array([timeline.demand(k).sum() for k in steps])
        self.flows = np.array([network.flows(output[k], timeline.demand(k)) for k in steps])
        self.loading = network.loading(self.flows).max(axis=1)
        found = [faults(self.scenario, k, output[k]) for k in steps]
        self.faults = {name: np.array([each[name] for each in found]) for name in found[0]}

        # Errors are shares of the optimum's figures, or of these where those are about 0.
        terms = np.abs(np.c_[oracle.units.polynomial[:, 1], oracle.units.slopes])
        small_price = terms[terms > 0].min(initial=1)
        self.small_cost = small_price * timeline.hours * (np.abs(self.demand) / 100).clip(0.01)

        self.cost = timeline.hours * np.array([oracle.cost(each) for each in output])
        least = [best.cost if isinstance(best, BestDispatch) else np.nan for best in self.optima]
        self.least = timeline.hours * np.array(least)
        dear = np.abs(self.cost - self.least) > _FAR * np.abs(self.least).clip(self.small_cost)
        far = dear | (np.maximum(*self.faults.values()) > _FAR)
        self.unsettled = np.flatnonzero(self.feasible & far)

        # What one more MWh of demand costs at each bus; NaN where no unit reaches.
        prices = -multipliers[:, : len(rows.offset)] @ rows.factors
        self.prices = np.where(network.supplied, prices, np.nan)
        self.price_error = np.full(len(output), np.nan)
        for k in np.flatnonzero(~np.isnan(self.least)).tolist():
            right = oracle.nearest_prices(k, prices[k])[network.supplied]
            usual = max(np.abs(right).mean(), small_price)
            self.price_error[k] = np.abs(prices[k, network.supplied] - right).max() / usual
        self.mispriced = np.flatnonzero(self.price_error > _FAR)

    def facts(self) -> dict[str, Any]:
        """Means are over the feasible steps, and costs over those that have an optimum."""
        solved = ~np.isnan(self.least)
        cost, least = float(self.cost[solved].sum()), float(self.least[solved].sum())
        facts = {
            "demand_mwh": self.scenario.timeline.hours * float(self.demand.sum()),
            "infeasible_steps": int((~self.feasible).sum()),
            "unsettled_steps": len(self.unsettled),
            "mispriced_steps": len(self.mispriced),
            "cost": cost if solved.any() else None,
            "optimal_cost": least if solved.any() else None,
            "cost_gap": (cost - least) / abs(least) if abs(least) > self.small_cost.min() else None,
            "carried_lines": len(set(self.scenario.rows.lines)),
            "uncarried_overloads": len(self._uncarried_over()),
        }
        for name, values in (self.faults | {"price_error": self.price_error}).items():
            served = values[self.feasible & ~np.isnan(values)].tolist()
            facts[f"mean_{name}"] = float(np.mean(served)) if served else None
            facts[f"worst_{name}"] = max(served, default=None)
        return facts

    def remarks(self, summary: dict[str, Any]) -> list[str]:
        """With several seeds the figures are their means, and what is named is of the first."""
        return [*self._accuracy(summary), *self._obstacles(), *self._warnings(summary)]

    def schedule(self) -> Table:
        return self._by_step(generator=self.scenario.grid.units.row, mw=self.output)

    def tables(self) -> dict[str, Table]:
        buses, lines = self.scenario.grid.buses, self.scenario.grid.lines
        start, end = buses.number[lines.ends]
        flows = {"branch": lines.row, "from_bus": start, "to_bus": end, "mw": self.flows}
        steps = {"demand_mw": self.demand, "supply_mw": self.output.sum(axis=1), **self.faults}
        steps |= {"cost": self.cost, "optimal_cost": self.least}
        reasons = ["" if isinstance(best, BestDispatch) else str(best) for best in self.optima]
        steps |= {"reason": np.array(reasons), "price_error": self.price_error}
        backward = self.scenario.network.loading(self.flows).argmax(axis=1)
        nearer = np.where(backward, lines.limit[1], lines.limit[0])
        return {
            "prices": self._by_step(bus=buses.number, price=self.prices),
            "flows": self._by_step(**flows, limit_mw=nearer),
            "steps": self._by_step(**{name: values[:, None] for name, values in steps.items()}),
        }

    def _by_step(self, **columns: np.ndarray) -> Table:
        """A row for each step and id, from columns that broadcast to [steps, ids]."""
        rows = (
            [*self.labels[k : k + 1], *(None if x != x or x == np.inf else x for x in row)]
            for k, step in enumerate(zip(*np.broadcast_arrays(*columns.values()), strict=True))
            for row in zip(*(column.tolist() for column in step), strict=True)
        )
        return [*["time"] * bool(self.labels), *columns], rows

    def _uncarried_over(self) -> Integers:
        """A line that went further over than any carried one, whose twin it may be."""
        loading, carried = self.loading[self.feasible], self.scenario.rows.lines
        worst_carried = loading[:, carried].max(axis=1, initial=1, keepdims=True)
        return np.flatnonzero((loading > worst_carried + _OVER).any(axis=0))

    def _accuracy(self, summary: dict[str, Any]) -> Iterator[str]:
        if summary["mean_imbalance"] is not None:
            over = f"Mean of {counted(self.feasible.sum(), 'feasible step')}"
            yield (
                f"{over if self.labels else 'Final dispatch'}: imbalance "
                f"{summary['mean_imbalance']:.3%} of demand, worst line "
                f"{summary['mean_overload']:.3%} over its limit."
            )
        if summary["cost"] is not None:
            gap = "" if summary["cost_gap"] is None else f" ({summary['cost_gap']:+.3%})"
            yield (
                f"Cost {summary['cost']:,.2f}{'' if self.labels else ' an hour'}; the central "
                f"optimum's is {summary['optimal_cost']:,.2f}{gap}."
            )
        if (error := summary["mean_price_error"]) is not None:
            mean = " on average" if len(self.output) > 1 else ""
            yield f"The worst bus's price is {error:.3%} off{mean}."

    def _obstacles(self) -> Iterator[str]:
        """What held the central solver back, or stopped it."""
        binding = {
            k for best in self.optima if isinstance(best, BestDispatch) for k in best.binding
        }
        if angles := sorted(k for k in binding if self.scenario.grid.lines.by_angle.flat[k]):
            names = ", ".join(map(self.scenario.network.limit_name, angles[:_MOST_NAMED]))
            yield f"The optimum is held by {counted(len(angles), 'angle limit')}: {names}."
        if len(failed := np.flatnonzero(~self.feasible)):
            steps = counted(len(self.output), "step")
            which = f"{len(failed):,} of {steps}, whose reasons are in steps.csv"
            yield f"No dispatch can serve {which if self.labels else 'this case'}:"
            for k in failed[:_MOST_NAMED]:
                yield "  " + ": ".join([*self.labels[k : k + 1], str(self.optima[k])])
        if unsolved := sum(type(best) is NoOptimum for best in self.optima):
            yield f"The central solver failed in {counted(unsolved, 'step')}; see steps.csv."

    def _warnings(self, summary: dict[str, Any]) -> Iterator[str]:
        if len(lines := self._uncarried_over()):
            names = ", ".join(map(self.scenario.network.line_name, lines[:_MOST_NAMED]))
            yield (
                f"warning: {counted(len(lines), 'line')} that the agents do not carry went "
                f"over the limit, such as {names}; run with problem.all_lines=true."
            )
        fix = "raise problem.rounds_per_step" if self.labels else "go on with resume and a larger T"
        for steps, of_all_seeds, what in (
            (self.unsettled, summary["unsettled_steps"], "balance, a line's limit or cost"),
            (self.mispriced, summary["mispriced_steps"], "a bus's price"),
        ):
            measure = f"over {_FAR:.0%} off in {what}"
            if len(steps) and self.labels:
                count, first = counted(len(steps), "step"), self.labels[steps[0]]
                yield f"warning: {count} ended {measure} (first: {first}); {fix}."
            elif len(steps):
                yield f"warning: the dispatch has not settled, and is {measure}; {fix}."
            elif of_all_seeds != 0:
                yield f"warning: other seeds ended {measure}; {fix}."
