"""A finished run, checked against every line: its summary, closing lines and tables."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dopd_torch.problems.grid.model import Model
from dopd_torch.problems.grid.optimum import Infeasible
from dopd_torch.problems.optimum import NoOptimum, Optimum
from dopd_torch.readers.matpower.power_grid import Floats
from dopd_torch.readers.messages import counted

Table = tuple[Sequence[str], Iterable[Sequence[Any]]]

_FAR = 0.01  # Beyond this imbalance, overload or error in cost, a step has not settled.
_OVER = 1e-3
_MOST_NAMED = 3


class Results:
    """`output` is [steps, units] in MW, and `multipliers` [steps, rows] for a MWh."""

    def __init__(self, model: Model, output: Floats, multipliers: Floats) -> None:
        self.model, self.labels = model, model.timeline.labels[: len(output)]
        self.outcomes = [model.outcome(k, each) for k, each in enumerate(output)]
        self.prices = np.array([model.bus_prices(each) for each in multipliers])
        self.optima = [model.optimum(k) for k in range(len(output))]
        self.feasible = np.array([not isinstance(best, Infeasible) for best in self.optima])
        self.loading = np.array([now.loading for now in self.outcomes])

    def facts(self) -> dict[str, Any]:
        """Means are over the feasible steps, and costs over those that have an optimum."""
        hours, pairs = self.model.timeline.hours, zip(self.outcomes, self.optima, strict=True)
        served = [now for now, ok in zip(self.outcomes, self.feasible, strict=True) if ok]
        costs = [(now.cost, best.cost) for now, best in pairs if isinstance(best, Optimum)]
        cost, least = (hours * np.sum(costs, axis=0)).tolist() if costs else (None, None)
        facts = {
            "demand_mwh": hours * sum(now.demand for now in self.outcomes),
            "infeasible_steps": int((~self.feasible).sum()),
            "unsettled_steps": len(self._unsettled()),
            "cost": cost,
            "optimal_cost": least,
            "cost_gap": (cost - least) / abs(least) if least else None,
            "carried_lines": len(set(self.model.rows.lines)),
            "uncarried_overloads": len(self._uncarried_over()),
        }
        for name in ("imbalance", "overload"):
            values = [getattr(now, name) for now in served]
            facts[f"mean_{name}"] = float(np.mean(values)) if values else None
            facts[f"worst_{name}"] = max(values, default=None)
        return facts

    def remarks(self, summary: dict[str, Any]) -> list[str]:
        """With several seeds the figures are their means, and what is named is of the first."""
        lines, steps = [], len(self.outcomes)
        if summary["mean_imbalance"] is not None:
            over = f"Mean of {counted(self.feasible.sum(), 'feasible step')}"
            lines.append(
                f"{over if self.labels else 'Final dispatch'}: imbalance "
                f"{summary['mean_imbalance']:.3%} of demand, worst line "
                f"{summary['mean_overload']:.3%} over its limit."
            )
        if summary["cost"] is not None:
            gap = "" if summary["cost_gap"] is None else f" ({summary['cost_gap']:+.3%})"
            lines.append(
                f"Cost {summary['cost']:,.2f}{'' if self.labels else ' an hour'}; the central "
                f"optimum's is {summary['optimal_cost']:,.2f}{gap}."
            )
        if len(failed := np.flatnonzero(~self.feasible)):
            which = f"{len(failed):,} of {counted(steps, 'step')}, whose reasons are in steps.csv"
            lines.append(f"No dispatch can serve {which if self.labels else 'this case'}:")
            lines += [f"  {self._when(k)}{self.optima[k]}" for k in failed[:_MOST_NAMED]]
        if unsolved := sum(type(best) is NoOptimum for best in self.optima):
            lines.append(
                f"The central solver failed in {counted(unsolved, 'step')}; see steps.csv."
            )
        if len(lines_over := self._uncarried_over()):
            names = ", ".join(map(self.model.network.line_name, lines_over[:_MOST_NAMED]))
            lines.append(
                f"warning: {counted(len(lines_over), 'line')} that the agents do not carry went "
                f"over the limit, such as {names}; run with problem.all_lines=true."
            )
        return lines + self._unsettled_lines(summary)

    def schedule(self) -> Table:
        outputs = (now.output for now in self.outcomes)
        return self._by_step(["generator", "mw"], [self.model.grid.units.row], zip(outputs))

    def tables(self) -> dict[str, Table]:
        buses, lines = self.model.grid.buses, self.model.grid.lines
        flows = (
            (now.flows, np.where(np.isinf(lines.limit), np.nan, lines.limit))
            for now in self.outcomes
        )
        header = ["branch", "from_bus", "to_bus", "mw", "limit_mw"]
        return {
            "prices": self._by_step(["bus", "price"], [buses.number], zip(self.prices)),
            "flows": self._by_step(header, [lines.row, *buses.number[lines.ends]], flows),
            "steps": self._steps(),
        }

    def _steps(self) -> Table:
        header = ["demand_mw", "supply_mw", "imbalance", "overload", "cost", "optimal_cost"]
        rows, hours = [], self.model.timeline.hours
        for k, (now, best) in enumerate(zip(self.outcomes, self.optima, strict=True)):
            verdict = [best.cost * hours, ""] if isinstance(best, Optimum) else [None, str(best)]
            figures = [now.demand, float(now.output.sum()), now.imbalance, now.overload]
            rows.append([*self.labels[k : k + 1], *figures, now.cost * hours, *verdict])
        return [*["time"] * bool(self.labels), *header, "reason"], rows

    def _by_step(self, header: list[str], ids: list[Any], steps: Iterable[Sequence[Any]]) -> Table:
        """A row for each step and id. NaN is left blank."""
        rows = (
            [*self.labels[k : k + 1], *(None if cell != cell else cell for cell in row)]
            for k, columns in enumerate(steps)
            for row in zip(*(column.tolist() for column in (*ids, *columns)), strict=True)
        )
        return [*["time"] * bool(self.labels), *header], rows

    def _when(self, step: int) -> str:
        return f"{self.labels[step]}: " if self.labels else ""

    def _uncarried_over(self) -> Any:
        """A line that went further over than any carried one, whose twin it may be."""
        loading, carried = self.loading[self.feasible], self.model.rows.lines
        worst_carried = loading[:, carried].max(axis=1, initial=1, keepdims=True)
        return np.flatnonzero((loading > worst_carried + _OVER).any(axis=0))

    def _unsettled(self) -> list[int]:
        def is_far(k: int) -> bool:
            now, best = self.outcomes[k], self.optima[k]
            dear = (
                isinstance(best, Optimum) and abs(now.cost - best.cost) > _FAR * abs(best.cost) > 0
            )
            return dear or max(now.imbalance, now.overload) > _FAR

        return list(filter(is_far, np.flatnonzero(self.feasible).tolist()))

    def _unsettled_lines(self, summary: dict[str, Any]) -> list[str]:
        measure = f"over {_FAR:.0%} off in balance, a line's limit or cost"
        fix = "raise problem.rounds_per_step" if self.labels else "go on with resume and a larger T"
        if not (steps := self._unsettled()):
            others = summary["unsettled_steps"] != 0
            return [f"warning: other seeds ended {measure}; {fix}."] * others
        if not self.labels:
            return [f"warning: the dispatch has not settled, and is {measure}; {fix}."]
        first = self.labels[steps[0]]
        return [f"warning: {counted(len(steps), 'step')} ended {measure} (first: {first}); {fix}."]
