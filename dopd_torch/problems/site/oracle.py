"""The same stays under central rules, and the measures by which all are compared."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import linprog
from scipy.stats import rankdata

from dopd_torch.problems.optimum import NoOptimum
from dopd_torch.problems.site.scenario.stays import Stays

Numbers = NDArray[np.float64]


@dataclass(frozen=True)
class Charges:
    """Session `session[k]` draws `kw[k]` throughout slot `slot[k]`."""

    session: NDArray[np.int64]
    slot: NDArray[np.int64]
    kw: Numbers

    def load(self, slots: int) -> Numbers:
        return np.bincount(self.slot, self.kw, slots).astype(float)

    def served(self, stays: Stays) -> Numbers:
        """Each session's kWh."""
        kwh = self.kw * stays.clock.slot_hours
        return np.bincount(self.session, kwh, len(stays.need)).astype(float)

    def before(self, slot: int) -> "Charges":
        early = self.slot < slot
        return Charges(self.session[early], self.slot[early], self.kw[early])

    def measures(self, stays: Stays, prices: Numbers | None) -> dict[str, float | None]:
        """`worst_share` is of a car's need, among those that stay for a whole slot."""
        kwh, served = self.kw * stays.clock.slot_hours, self.served(stays)
        counts = (stays.end > stays.first) & (stays.need > 0)
        return {
            "delivered_kwh": float(kwh.sum()),
            "peak_kw": float(self.load(1).max()),
            "cost": None if prices is None else float(kwh @ prices[self.slot]),
            "worst_share": float((served[counts] / stays.need[counts]).min(initial=1)),
        }


def uncontrolled(stays: Stays) -> Charges:
    """Every car takes all that it can, whatever the limit."""
    return earliest_deadline_first(stays, np.inf)


def earliest_deadline_first(stays: Stays, limit_kw: float) -> Charges:
    return _in_turn(stays, limit_kw, by_laxity=False)


def least_laxity_first(stays: Stays, limit_kw: float) -> Charges:
    """A car's laxity is how long it could wait, and still be filled."""
    return _in_turn(stays, limit_kw, by_laxity=True)


def _in_turn(stays: Stays, limit_kw: float, by_laxity: bool) -> Charges:
    left, parts = stays.need / stays.clock.slot_hours, []
    for slot in stays.occupied():
        cars = np.flatnonzero((stays.first <= slot) & (slot < stays.end))
        urgency = stays.end[cars] - by_laxity * left[cars] / stays.power[cars]
        cars = cars[np.argsort(urgency, kind="stable")]
        wanted = np.minimum(left[cars], stays.power[cars])
        kw = (limit_kw - (wanted.cumsum() - wanted)).clip(0, wanted)
        left[cars] -= kw
        parts.append((cars, np.full(len(cars), slot), kw))
    return Charges(*map(np.concatenate, zip(*parts, strict=True)))


def offline_optimum(stays: Stays, limit_kw: float, prices: Numbers | None) -> Charges:
    """With every arrival known: the most energy, at the least cost, and then shared most fairly."""
    lengths = stays.end - stays.first
    session = np.repeat(np.arange(len(lengths)), lengths)
    slot = np.arange(len(session)) - np.repeat(lengths.cumsum() - lengths - stays.first, lengths)
    slots, place = np.unique(slot, return_inverse=True)
    by_car, by_slot = _sums(session, len(lengths)), _sums(place, len(slots))
    need, power = stays.need / stays.clock.slot_hours, stays.power[session]

    # The loads that can be drawn form a polymatroid. So any positive rewards for the slots give the
    # most energy, and only their order decides the cost. Among equal prices, the sooner goes first.
    order = rankdata(slots if prices is None else prices[slots], method="ordinal")
    rows, room = sparse.vstack([by_car, by_slot]), np.r_[need, np.full(len(slots), limit_kw)]
    kw = _solved((order - len(slots) - 1.0)[place], rows, room, power)

    # The same loads, with the largest share that every car can have.
    counts = lengths > 0
    rows = sparse.bmat(
        [[by_car, None], [by_slot, None], [-by_car[counts], need[counts, None]]], format="csr"
    )
    room = np.r_[need, by_slot @ kw, np.zeros(counts.sum())]
    kw = _solved(np.full(len(kw) + 1, -1.0), rows, room, np.r_[power, 1])[:-1]
    return Charges(session, slot, kw)


def _sums(group: NDArray[np.int64], count: int) -> sparse.csr_array:
    entries = np.arange(len(group))
    return sparse.csr_array((np.ones(len(group)), (group, entries)), (count, len(group)))


def _solved(cost: Numbers, rows: sparse.sparray, room: Numbers, most: Numbers) -> Numbers:
    found = linprog(cost, rows, room, bounds=np.c_[np.zeros_like(most), most])
    if not found.success:
        raise NoOptimum(f"HiGHS says: {found.message}")
    return found.x.clip(0, most)
