"""The same stays under central rules, and the measures by which all are compared."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.stats import rankdata

from dopd_torch.problems.base import Floats, Integers
from dopd_torch.problems.crashes import Crashes
from dopd_torch.problems.optimum import NoOptimum
from dopd_torch.problems.site.scenario.stays import Stays
from dopd_torch.sets.capped_sum import fill_in_order

_FILLED = 0.99  # A car with less than this share of its need counts as left short.


@dataclass(frozen=True)
class Charges:
    """Session `session[k]` draws a mean of `kw[k]` over slot `slot[k]`. Entries add up."""

    session: Integers
    slot: Integers
    kw: Floats

    def load(self, slots: int) -> Floats:
        return np.bincount(self.slot, self.kw, slots).astype(float)

    def served(self, stays: Stays) -> Floats:
        """Each session's kWh."""
        kwh = self.kw * stays.clock.slot_hours
        return np.bincount(self.session, kwh, len(stays.need)).astype(float)

    def before(self, slot: int) -> "Charges":
        early = self.slot < slot
        return Charges(self.session[early], self.slot[early], self.kw[early])

    def measures(self, stays: Stays, prices: Floats | None) -> dict[str, float | None]:
        """`worst_share` is of a car's need. Every car that needs something counts."""
        kwh = self.kw * stays.clock.slot_hours
        shares = self.served(stays)[stays.need > 0] / stays.need[stays.need > 0]
        return {
            "delivered_kwh": float(kwh.sum()),
            "peak_kw": float(self.load(1).max()),
            "cost": None if prices is None else float(kwh @ prices[self.slot]),
            "worst_share": float(shares.min(initial=1)),
            "short_cars": float((shares < _FILLED).sum()),  # A batch of seeds gives its mean.
        }


class Outages(NamedTuple):
    crashes: Crashes
    agent: Integers  # Of each session.


def uncontrolled(stays: Stays) -> Charges:
    """Every car takes all that it can, whatever the limit."""
    return earliest_deadline_first(stays, np.inf)


def earliest_deadline_first(stays: Stays, limit_kw: float) -> Charges:
    return _in_turn(stays, limit_kw, by_laxity=False)


def least_laxity_first(stays: Stays, limit_kw: float) -> Charges:
    """A car's laxity is how long it could wait, and still be filled."""
    return _in_turn(stays, limit_kw, by_laxity=True)


def _spans(stays: Stays) -> tuple[Floats, Floats]:
    """The starts and lengths of the occupied slots, cut wherever a car comes or goes."""
    edges = np.union1d(stays.decision_times(), stays.ends)
    busy = stays.cars(edges[:-1]) > 0
    return edges[:-1][busy], np.diff(edges)[busy]


def _in_turn(stays: Stays, limit_kw: float, by_laxity: bool) -> Charges:
    left, ends, parts = stays.need / stays.clock.slot_hours, stays.ends, []
    for start, length in zip(*_spans(stays), strict=True):
        cars = np.flatnonzero((stays.arrives <= start) & (start < ends))
        urgency = ends[cars] - by_laxity * left[cars] / stays.power[cars]
        cars = cars[np.argsort(urgency, kind="stable")]
        kw = fill_in_order(limit_kw * length, np.minimum(left[cars], stays.power[cars] * length))
        left[cars] -= kw
        parts.append((cars, np.full(len(cars), int(start)), kw))
    return Charges(*map(np.concatenate, zip(*parts, strict=True)))


def offline_optimum(
    stays: Stays, limit_kw: float, prices: Floats | None, outages: Outages | None = None
) -> Charges:
    """With every arrival known: the most energy, at the least cost, and then shared most fairly."""
    starts, lengths = _spans(stays)
    # There is a variable for each span of each stay: the mean kW that it adds to its slot.
    first = starts.searchsorted(stays.arrives)
    counts = starts.searchsorted(stays.ends) - first
    session = np.repeat(np.arange(len(counts)), counts)
    span = np.arange(len(session)) - np.repeat(counts.cumsum() - counts - first, counts)
    by_car, by_span = _sums(session, len(counts)), _sums(span, len(starts))
    need, most = stays.need / stays.clock.slot_hours, stays.power[session] * lengths[span]

    slots, limits = starts.astype(np.int64), limit_kw * lengths
    if outages is not None:  # Those who are up have their own even shares of the limit.
        up = outages.crashes.present(slots * stays.clock.slot_hours).numpy()
        most, limits = most * up[span, outages.agent[session]], limits * up.mean(1)

    # The loads that can be drawn form a polymatroid. So any positive rewards for the spans give the
    # most energy, and only their order decides the cost. Among equal prices, the sooner goes first.
    order = rankdata(slots if prices is None else prices[slots], method="ordinal")
    rows, room = sparse.vstack([by_car, by_span]), np.r_[need, limits]
    kw = _solved((order - len(slots) - 1.0)[span], rows, room, most)

    # The same loads, with the largest share that every car can have.
    stay = counts > 0
    rows = sparse.bmat([[rows, None], [-by_car[stay], need[stay, None]]], format="csr")
    room = np.r_[need, by_span @ kw, np.zeros(stay.sum())]
    kw = _solved(np.full(len(kw) + 1, -1.0), rows, room, np.r_[most, 1])[:-1]
    return Charges(session, slots[span], kw)


def _sums(group: Integers, count: int) -> sparse.csr_array:
    entries = np.arange(len(group))
    return sparse.csr_array((np.ones(len(group)), (group, entries)), (count, len(group)))


def _solved(cost: Floats, rows: sparse.sparray, room: Floats, most: Floats) -> Floats:
    found = linprog(cost, rows, room, bounds=np.c_[np.zeros_like(most), most])
    if not found.success:
        raise NoOptimum(f"HiGHS says: {found.message}")
    return found.x.clip(0, most)
