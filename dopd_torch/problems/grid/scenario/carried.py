"""The rows of the constraint: each island's balance, and the line limits that can be reached."""

from dataclasses import dataclass

import numpy as np

from dopd_torch.problems.base import Floats, Integers, require_memory
from dopd_torch.problems.grid.scenario.network import DcNetwork
from dopd_torch.problems.grid.scenario.timeline import Timeline
from dopd_torch.sets.capped_sum import fill_in_order

_NUMBERS_AT_A_TIME = 1 << 20
BYTES_AN_ENTRY = 800  # For one agent and one row: its state, its messages and their copies.
# How far an area's share of the load may stray from the case's, or from the first step's.
_SHARE_STRAYS = 1.25
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Carried:
    """Row j is `factors[j] @ (the buses' net injections) + offset[j]`, in MW."""

    factors: Floats  # [rows, buses]
    offset: Floats
    lines: Integers  # The line of each row after the balances.


def carried_rows(
    network: DcNetwork, timeline: Timeline, lower: Floats, upper: Floats, every: bool
) -> Carried:
    """Leave out a limit that no balanced dispatch reaches, or that a tighter one implies.

    Of the series this reads the first step alone, so that later data cannot sway a decision.
    """
    grid, balances = network.grid, -network.islands.astype(float)
    limited = np.flatnonzero(grid.lines.limited)
    reach = _Reach(network, timeline, lower, upper)
    parts = [(balances[:0], np.zeros(0), limited[:0])]
    size = max(1, _NUMBERS_AT_A_TIME // balances.shape[1])
    for lines in np.split(limited, range(size, len(limited), size)):
        one_way = network.sensitivities(lines)
        for sign, limit in zip((1, -1), grid.lines.limit[:, lines], strict=True):
            offset = sign * network.idle_flow[lines] - limit
            kept = every & np.isfinite(limit) | (reach.most(sign * one_way) + offset > 0)
            parts.append((sign * one_way[kept], offset[kept], lines[kept]))
        count = sum(len(part[2]) for part in parts)
        work = f"carrying {count:,} or more line limits for {len(lower):,} generators"
        advice = "set RATE_A to 0 for lines that need no watching, or use problem=dispatch"
        require_memory(count * (BYTES_AN_ENTRY * len(lower) + 32 * balances.shape[1]), work, advice)
    factors, offset, lines = map(np.concatenate, zip(*parts, strict=True))
    needed = reach.needed(factors, offset, every)
    offset = np.append(np.zeros(len(balances)), offset[needed])
    return Carried(np.vstack([balances, factors[needed]]), offset, lines[needed])


class _Reach:
    """The balanced dispatches, for any total load, with the zones' shares near the usual ones."""

    def __init__(
        self, network: DcNetwork, timeline: Timeline, lower: Floats, upper: Floats
    ) -> None:
        self.network, self.timeline, self.lower, self.upper = network, timeline, lower, upper
        self.sites = network.grid.sites
        listed, first = (timeline.shares != 0) @ network.grid.buses.load, timeline.load[0].clip(0)
        usual = np.array([load / load.sum() for load in (listed, first if first.any() else listed)])
        self.least_share = usual.min(axis=0) / _SHARE_STRAYS
        self.most_share = usual.max(axis=0) * _SHARE_STRAYS

    def most(self, factors: Floats) -> Floats:
        """The greatest value of each row of factors, or more."""
        by_unit, timeline = factors[:, self.sites], self.timeline
        fixed = -factors @ timeline.fixed
        if len(timeline.shares):
            # The load is one more unit, whose output is negative. Islands count as one.
            by_load = -_maximum(-factors @ timeline.shares.T, self.least_share, self.most_share, 1)
            least = np.append(self.lower, min(timeline.fixed.sum() - self.upper.sum(), 0))
            slopes = np.column_stack([by_unit, by_load])
            return fixed + _maximum(slopes, least, np.append(self.upper, 0), timeline.fixed.sum())
        for island in self.network.islands:
            own, demand = island[self.sites], timeline.fixed[island].sum()
            fixed += _maximum(by_unit[:, own], self.lower[own], self.upper[own], demand)
        return fixed

    def needed(self, factors: Floats, offset: Floats, every: bool) -> Integers:
        """The rows that some unit can move, less those that a parallel row always exceeds.

        Twin lines give such rows. Each would answer the same overload, and together overshoot.
        """
        by_unit = factors[:, self.sites] * (self.upper > self.lower)
        size = np.abs(by_unit).max(axis=1)
        movable = np.flatnonzero(size > _ROUNDING)
        direction = (by_unit[movable] / size[movable, None]).round(7) + 0.0
        at_first = (offset - factors @ self.timeline.demand(0))[movable] / size[movable]
        order = np.argsort(-at_first, kind="stable")  # So the first of each family is its tightest.
        _, first, family = np.unique(
            direction[order], return_index=True, return_inverse=True, axis=0
        )
        tightest = movable[order][first][family.ravel()][order.argsort()]
        ratio = size[movable] / size[tightest]
        excess = self.most(factors[movable] - ratio[:, None] * factors[tightest])
        excess += offset[movable] - ratio * offset[tightest]
        return movable[every | (tightest == movable) | (excess > 1e-6 * np.abs(offset[movable]))]


def _maximum(slopes: Floats, lower: Floats, upper: Floats, total: float) -> Floats:
    """For each row, the most of `slopes @ x`, for x between its bounds and with this sum."""
    order = np.argsort(-slopes, axis=1)
    added = fill_in_order(total - lower.sum(), (upper - lower)[order])
    return slopes @ lower + (np.take_along_axis(slopes, order, axis=1) * added).sum(axis=1)
