"""A stretch of a log, cut into slots."""

import math
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from dopd_torch.errors import InputError
from dopd_torch.problems.base import Floats, Integers
from dopd_torch.problems.site.scenario.clock import Clock, midnight, read_start, seconds, shown
from dopd_torch.readers import Sessions
from dopd_torch.readers.messages import counted

USUAL_DAYS = 7


@dataclass(frozen=True)
class Stays:
    """An entry for each session. Times are in slots of the clock, with their fractions."""

    row: Integers  # Among the log's data rows, from 1.
    charger: list[str]
    arrives: Floats
    leaves: Floats
    need: Floats  # kWh
    power: Floats  # kW at most
    clock: Clock
    stops: float = math.inf  # The replay goes no further. No charger is told of this.

    @property
    def ends(self) -> Floats:
        return np.minimum(self.leaves, self.stops)

    def cars(self, times: np.ndarray) -> Integers:
        """How many are plugged in at each of these times."""
        came, left = (np.sort(t).searchsorted(times, "right") for t in (self.arrives, self.ends))
        return came - left

    def decision_times(self) -> Floats:
        """Each arrival, and the start of each slot that finds a car there."""
        times = np.union1d(np.arange(math.ceil(self.ends.max())), self.arrives)
        return times[self.cars(times) > 0]

    def occupied(self) -> Integers:
        return np.unique(self.decision_times().astype(np.int64))

    def in_whole_slots(self) -> "Stays":
        arrives = np.ceil(self.arrives)
        leaves = np.maximum(np.floor(self.leaves), arrives)
        if (leaves == arrives).all():
            raise InputError("no session lasts a whole slot; lower problem.slot_minutes")
        return replace(self, arrives=arrives, leaves=leaves)


def stays_in(
    log: Sessions,
    start: str | None,
    days: float | None,
    slot_seconds: int,
    charger_kw: float,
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
    arrives, leaves = ((t[chosen] - clock.origin) / slot_seconds for t in (arrival, departure))
    power = np.where(np.isnan(log.power), charger_kw, log.power)[chosen]
    names = [log.charger[k] for k in chosen]
    return Stays(log.row[chosen], names, arrives, leaves, log.energy[chosen], power, clock)


def with_proven_power(stays: Stays, notes: list[str]) -> Stays:
    """A charger that delivered some energy in some time has at least that power."""
    mean_kw = stays.need / ((stays.leaves - stays.arrives) * stays.clock.slot_hours)
    if (faster := mean_kw > stays.power * (1 + 1e-9)).any():
        top = (mean_kw * faster).argmax()
        notes.append(
            f"Raised the power of {counted(faster.sum(), 'session')} to the energy over the stay, "
            f"which is up to {mean_kw[top]:,.1f} kW (row {stays.row[top]})."
        )
    return replace(stays, power=np.maximum(stays.power, mean_kw))


def note_unfillable(stays: Stays, notes: list[str]) -> None:
    unmet = stays.need - stays.power * (stays.leaves - stays.arrives) * stays.clock.slot_hours
    if (short := unmet > 1e-6).any():
        notes.append(
            f"Under any limit, {counted(short.sum(), 'session')} would fall short, by "
            f"{unmet[short].sum():,.1f} kWh in all; raise problem.charger_kw if the chargers give "
            "more."
        )


def without_long_tail(stays: Stays, limit_kw: float, notes: list[str]) -> Stays:
    """The replay stops once there has been time to fill cars left for weeks, twice over."""
    clock, need = stays.clock, stays.need
    quiet = math.ceil(stays.arrives.max()) + clock.slots_a_day
    if not (late := stays.leaves > quiet).any():
        return stays
    hours = need[late].sum() / limit_kw + (need / stays.power)[late].max()
    stops = quiet + math.ceil(2 * hours / clock.slot_hours)
    if cut := (stays.leaves > stops).sum():
        notes.append(
            f"Ended {counted(cut, 'long stay')} at {clock.label(stops)}, which leaves ample time "
            "to charge after the last arrival."
        )
    return replace(stays, stops=stops)


def _day(moment: datetime) -> str:
    return f"{moment:%Y-%m-%d}" if moment == midnight(moment) else f"{moment:%Y-%m-%d %H:%M}"
