"""A grid with its steps, and what its operator tells each generator at set-up.

The operator knows the network and the units' registered limits. It makes no use of their costs.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from dopd_torch.problems.base import Floats
from dopd_torch.problems.dispatch.scenario import trimmed_limits, unit_crashes
from dopd_torch.problems.grid.scenario.carried import carried_rows
from dopd_torch.problems.grid.scenario.network import DcNetwork
from dopd_torch.problems.grid.scenario.timeline import Timeline
from dopd_torch.readers.matpower.power_grid import PowerGrid
from dopd_torch.readers.messages import counted


class Scenario:
    def __init__(
        self, grid: PowerGrid, timeline: Timeline, all_lines: bool, trim: bool, crashes: Any
    ) -> None:
        if crashes and not timeline.labels:  # Crashes need time to pass.
            load, available = timeline.load.repeat(24, 0), timeline.available.repeat(24, 0)
            labels = [f"2000-01-01T{hour:02}:00:00" for hour in range(24)]
            timeline = replace(timeline, labels=labels, load=load, available=available)
        self.grid, self.timeline, units = grid, timeline, grid.units
        self.up = np.broadcast_to(True, (len(timeline.load), len(units.row)))  # Which units run.
        # The most that each unit is expected to give in any step.
        rated = np.where(np.isinf(units.upper), self._enough(0), units.upper)
        limits: tuple[Floats, Floats] = units.lower, np.maximum(rated, self.available(0))
        demand = max(np.abs(each).sum() for each in (grid.buses.load, timeline.demand(0)))
        # The limits by which things are scaled. The true ones still hold.
        self.low, self.high = next(trimmed_limits(*limits, demand)) if trim else limits
        self.network = DcNetwork(grid, self.high - self.low)
        if crashes:
            hours = timeline.hours * np.arange(len(timeline.load))
            self.up = unit_crashes(crashes, units, "hours").present(hours).numpy()
            limits = units.lower.clip(max=0), limits[1].clip(0)  # Any unit might trip.
        self.rows = carried_rows(self.network, timeline, *limits, all_lines)

    def limits(self, step: int) -> tuple[Floats, Floats]:
        """The least and the most that each unit gives in this step: 0 if it has crashed."""
        return self.grid.units.lower * self.up[step], self.available(step) * self.up[step]

    def available(self, step: int) -> Floats:
        """The most that each unit can give in this step."""
        units, timeline = self.grid.units, self.timeline
        upper = units.upper.copy()
        upper[timeline.varying] = timeline.available[step]
        return np.where(np.isinf(upper), np.maximum(self._enough(step), units.lower), upper)

    def handed_out(self) -> dict[str, np.ndarray]:
        """A row for each unit: its own cost and limits, and its part in the constraint."""
        units, rows, timeline = self.grid.units, self.rows, self.timeline
        N, count = len(units.row), len(rows.offset)
        return {
            "polynomial": units.polynomial,
            "slopes": units.slopes,
            "intercepts": units.intercepts,
            "lower": units.lower,
            "upper": self.available(0),
            "low": self.low,
            "high": self.high,
            # Its part in the constraint is effect * output + offset + the zones' load @ by_load.
            "effect": np.ascontiguousarray(rows.factors[:, self.grid.sites].T),
            "offset": np.tile((rows.offset - rows.factors @ timeline.fixed) / N, (N, 1)),
            "by_load": np.tile(-timeline.shares @ rows.factors.T / N, (N, 1, 1)),
            "unit": np.arange(N),
            "changes": np.isin(np.arange(N), timeline.varying) | np.isinf(units.upper),
            # The rows whose prices it logs. They are dealt round until all units have as many.
            "noted": np.arange(math.ceil(count / N) * N).reshape(-1, N).T % count,
        }

    def notes(self) -> list[str]:
        carried, limited = len(set(self.rows.lines)), self.grid.lines.limited.sum()
        notes = [
            *self.grid.units.notes,
            f"Agents carry {carried:,} of {counted(limited, 'line limit')}, and the results check "
            "them all. Losses, ramps and commitment are ignored.",
        ]
        if (islands := len(self.network.islands)) > 1:
            notes.append(f"The grid has {islands:,} islands, each with its own balance.")
        return notes

    def _enough(self, step: int) -> float:
        """No balanced dispatch asks this much of one unit."""
        demand = np.abs(self.timeline.demand(step)).sum()
        return 2 * float(demand - self.grid.units.lower.clip(max=0).sum())
