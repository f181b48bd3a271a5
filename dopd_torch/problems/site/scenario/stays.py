"""A stretch of a log, cut into slots."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from dopd_torch.errors import InputError
from dopd_torch.problems.site.scenario.clock import Clock, midnight, read_start, seconds, shown
from dopd_torch.readers import Sessions
from dopd_torch.readers.messages import counted
from dopd_torch.readers.times.zones import HOUR

Slots = NDArray[np.int64]

USUAL_DAYS = 7


@dataclass(frozen=True)
class Stays:
    """An entry for each session. It can charge in the slots from `first` to before `end`."""

    row: NDArray[np.int64]  # Among the log's data rows, from 1.
    charger: list[str]
    first: Slots
    end: Slots
    leaves: Slots  # As its charger is told. It is after `end` only if the replay stops sooner.
    need: NDArray[np.float64]  # kWh
    power: NDArray[np.float64]  # kW at most
    clock: Clock

    def cars(self) -> NDArray[np.int64]:
        """How many are plugged in for the whole of each slot."""
        changes = np.zeros(self.end.max() + 1, dtype=np.int64)
        np.add.at(changes, self.first, 1)
        np.add.at(changes, self.end, -1)
        return changes.cumsum()

    def occupied(self) -> Slots:
        return np.flatnonzero(self.cars())


def stays_in(
    log: Sessions,
    start: str | None,
    days: float | None,
    slot_seconds: int,
    charger_kw: float,
    limit_kw: float,
    notes: list[str],
) -> Stays:
    """The sessions that arrive in the stretch, each to its end."""
    arrival, departure = (t.astype(np.int64).astype(float) for t in (log.arrival, log.departure))
    earliest, latest = (shown(time, log.zone) for time in (arrival.min(), arrival.max()))
    begins = midnight(earliest) if start is None else read_start(start, log.zone)
    ends = begins + timedelta(days or USUAL_DAYS)  # By the wall clock.
    chosen = np.flatnonzero((arrival >= seconds(begins)) & (arrival < seconds(ends)))
    stretch = f"from {_day(begins)} to before {_day(ends)}"
    whole = f"the log runs from {earliest.date()} to {latest.date()}"
    if not len(chosen):
        raise InputError(f"no session arrives {stretch}; {whole}, so change problem.start")
    if len(chosen) < len(arrival) and (start is None or days is None):
        notes.append(
            f"Playing the {counted(len(chosen), 'session')} {stretch}; {whole}. "
            "Choose others with problem.start and problem.days."
        )

    clock = Clock(seconds(midnight(begins)), slot_seconds, log.zone)
    first = np.ceil((arrival[chosen] - clock.origin) / slot_seconds).astype(np.int64)
    end = np.maximum((departure[chosen] - clock.origin) // slot_seconds, first).astype(np.int64)
    need, given = log.energy[chosen], log.power[chosen]
    power = np.where(np.isnan(given), charger_kw, given)
    if (end == first).all():
        raise InputError(f"no session {stretch} lasts a whole slot; lower problem.slot_minutes")
    if (unmet := need - np.minimum(need, power * (end - first) * clock.slot_hours)).any():
        fix = "lower problem.slot_minutes"
        if (np.isnan(given) & (need * HOUR > power * (departure - arrival)[chosen])).any():
            fix += f", or raise problem.charger_kw if the chargers give over {charger_kw:g} kW"
        notes.append(
            f"Under any limit, {counted((unmet > 0).sum(), 'session')} would fall short, by "
            f"{unmet.sum():,.1f} kWh in all, as cars charge only in whole slots of a stay; {fix}."
        )
    until = _without_long_tail(first, end, need, power, clock, limit_kw, notes)
    names = [log.charger[k] for k in chosen]
    return Stays(log.row[chosen], names, first, until, end, need, power, clock)


def _without_long_tail(
    first: Slots,
    end: Slots,
    need: NDArray[np.float64],
    power: NDArray[np.float64],
    clock: Clock,
    limit_kw: float,
    notes: list[str],
) -> Slots:
    """The replay stops once there has been time to fill cars left for weeks, twice over.

    That depends on later arrivals, so no charger is told of it.
    """
    quiet = first.max() + clock.slots_a_day
    if not (late := end > quiet).any():
        return end
    hours = need[late].sum() / limit_kw + (need / power)[late].max()
    last = quiet + math.ceil(min(2 * hours / clock.slot_hours, end.max()))
    if cut := (end > last).sum():
        notes.append(
            f"Ended {counted(cut, 'long stay')} at {clock.label(last)}, which leaves ample time to "
            "charge after the last arrival."
        )
    return np.minimum(end, last)


def _day(moment: datetime) -> str:
    return f"{moment:%Y-%m-%d}" if moment == midnight(moment) else f"{moment:%Y-%m-%d %H:%M}"
