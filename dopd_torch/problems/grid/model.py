"""A grid with its steps, as a central operator knows it. Agents get their parts at set-up."""

from dataclasses import dataclass

import numpy as np

from dopd_torch.problems.grid.carried import carried_rows
from dopd_torch.problems.grid.network import DcNetwork
from dopd_torch.problems.grid.offers import Offers
from dopd_torch.problems.grid.optimum import Conditions, central_optimum
from dopd_torch.problems.grid.timeline import Timeline
from dopd_torch.problems.optimum import NoOptimum, Optimum
from dopd_torch.readers.matpower.power_grid import Floats, PowerGrid

_HEADROOM = 2


@dataclass(frozen=True)
class Outcome:
    """What a dispatch does in one step."""

    output: Floats  # MW of each unit
    flows: Floats  # MW on each line
    loading: Floats  # of each line, as a share of its limit
    demand: float  # MW
    imbalance: float  # The islands' surpluses and shortfalls, as a share of the demand.
    cost: float  # of an hour

    @property
    def overload(self) -> float:
        return float(self.loading.max(initial=1)) - 1


class Model:
    def __init__(self, grid: PowerGrid, timeline: Timeline, all_lines: bool) -> None:
        self.grid, self.timeline, units = grid, timeline, grid.units
        # The most that each unit is expected to give in any step.
        rated = np.where(np.isinf(units.upper), self._enough(0), units.upper)
        self._rated = rated = np.maximum(rated, self.conditions(0).upper)
        # The algorithm sizes its steps by |x|. Counted from a whole range below the least output,
        # x does not make an idle unit look small.
        self.offers = Offers.of(units.costs, 2 * units.lower - rated)
        self.network = DcNetwork(grid, rated - units.lower)
        self.rows = carried_rows(self.network, timeline, units.lower, rated, all_lines)
        self._optima: dict[int, Optimum | NoOptimum] = {}

    def conditions(self, step: int) -> Conditions:
        units, timeline = self.grid.units, self.timeline
        upper = units.upper.copy()
        upper[timeline.varying] = timeline.available[step]
        upper = np.where(np.isinf(upper), np.maximum(self._enough(step), units.lower), upper)
        return Conditions(timeline.demand(step), units.lower, upper)

    def optimum(self, step: int) -> Optimum | NoOptimum:
        """For an hour of this step."""
        if step not in self._optima:
            try:
                found = central_optimum(self.network, self.offers, self.conditions(step))
                self._optima[step] = found
            except NoOptimum as reason:
                self._optima[step] = type(reason)(str(reason))  # Without the solver's frames.
        return self._optima[step]

    def outcome(self, step: int, output: Floats) -> Outcome:
        demand, islands = self.timeline.demand(step), self.network.islands
        flows = self.network.flows(output, demand)
        missed = np.abs(islands[:, self.grid.units.bus] @ output - islands @ demand).sum()
        total, loading = float(demand.sum()), np.abs(flows) / self.grid.lines.limit
        imbalance = float(missed) / (abs(total) or 1)
        return Outcome(output, flows, loading, total, imbalance, self.offers.cost(output))

    def usual_prices(self) -> tuple[Floats, Floats]:
        """For each row, the least and the most multiplier that the units' own costs account for.

        A balance's price lies among their marginal costs. A line's, with room to spare, makes up
        the widest gap in cost between the two units whose effects on it differ the most.
        """
        units, rows, balances = self.grid.units, self.rows, len(self.network.islands)
        cheapest, dearest = (self.offers.marginal(end) for end in (units.lower, self._rated))
        moves = (self._rated > units.lower) | np.isin(units.row, units.row[self.timeline.varying])
        moves |= ~moves.any()
        least, most = cheapest[moves].min(), dearest[moves].max()
        leverage = np.ptp(rows.factors[balances:, units.bus], axis=1)
        by_line = _HEADROOM * (most - least) / leverage.clip(1e-9)
        lower = np.append(np.full(balances, least), np.zeros_like(by_line))
        upper = np.append(np.full(balances, most), by_line)
        return lower * self.timeline.hours, upper * self.timeline.hours

    def bus_prices(self, multipliers: Floats) -> Floats:
        """What one more MWh of demand costs at each bus; NaN where no unit reaches."""
        prices = -multipliers[: len(self.rows.offset)] @ self.rows.factors
        return np.where(self.network.islands.any(axis=0), prices, np.nan)

    def _enough(self, step: int) -> float:
        """No balanced dispatch asks this much of one unit."""
        demand = np.abs(self.timeline.demand(step)).sum()
        return 2 * float(demand - self.grid.units.lower.clip(max=0).sum())
