"""A stretch of a log, as whole slots at the sockets that are the agents."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from dopd_torch.errors import InputError
from dopd_torch.problems.site.clock import Clock, midnight, read_start, seconds, shown
from dopd_torch.readers import Sessions
from dopd_torch.readers.messages import counted
from dopd_torch.readers.times.zones import HOUR

Slots = NDArray[np.int64]

USUAL_DAYS = 7
OPENING_HOURS = 6, 21  # Of the generated workplace.
_GENERATED_MONDAY = "2024-01-01"


@dataclass(frozen=True)
class Stays:
    """An entry for each session. It can charge in the slots from `first` to before `end`."""

    row: NDArray[np.int64]  # Among the log's data rows, from 1.
    charger: list[str]
    first: Slots
    end: Slots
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

    def sockets(self) -> NDArray[np.int64]:
        """Each session's agent, or -1 if it stays for no whole slot.

        Sessions that overlap on a charger are at different sockets of it. Those that name no
        charger use any socket that is free, so that a long log has no more agents than it needs.
        """
        agents = np.full(len(self.row), -1)
        free_from: list[int] = []
        sockets: dict[str | None, list[int]] = {}
        for k in np.argsort(self.first, kind="stable"):
            if self.first[k] < self.end[k]:
                named = self.charger[k] != f"session {self.row[k]}"
                own = sockets.setdefault(self.charger[k] if named else None, [])
                agents[k] = next((a for a in own if free_from[a] <= self.first[k]), len(free_from))
                if agents[k] == len(free_from):
                    own.append(len(free_from))
                    free_from.append(0)
                free_from[agents[k]] = self.end[k]
        return agents


def generate_log(chargers: int, start: str | None, days: float | None, seed: int) -> Sessions:
    """A workplace, where a car comes to each charger on every weekday morning."""
    monday = np.datetime64(midnight(read_start(start or _GENERATED_MONDAY, None)), "D")
    dates = monday + np.arange(math.ceil(days or USUAL_DAYS))
    if not len(dates := dates[np.is_busday(dates)]):
        raise InputError("the generated workplace is shut at weekends; raise problem.days")
    rng, shape = np.random.default_rng([seed, 5]), (len(dates), chargers)
    opens, shuts = OPENING_HOURS
    comes = rng.normal(8.75, 1.25, shape).clip(opens, 13)
    leaves = (comes + rng.normal(7.5, 2.25, shape).clip(2)).clip(max=shuts)
    energy = np.minimum(rng.lognormal(2.2, 0.55, shape), 6 * (leaves - comes - 0.5)).round(2)
    arrival, departure = (
        (dates[:, None] + (hours * HOUR).astype("timedelta64[s]")).ravel()
        for hours in (comes, leaves)
    )
    names = [str(charger + 1) for charger in range(chargers)] * len(dates)
    rows, power = np.arange(len(names)) + 1, np.full(len(names), np.nan)
    return Sessions(rows, names, arrival, departure, energy.ravel(), power, None, [])


def opening_slots(stays: Stays) -> Slots:
    """When the generated workplace is open. This is the same for every seed."""
    clock = stays.clock
    slots = np.arange((stays.first.max() // clock.slots_a_day + 1) * clock.slots_a_day)
    hours = slots % clock.slots_a_day * clock.slot_hours
    busy = np.is_busday(clock.start(slots).astype(np.int64).astype("datetime64[s]").astype("M8[D]"))
    return slots[busy & (hours >= OPENING_HOURS[0]) & (hours < OPENING_HOURS[1])]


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
    end = _without_long_tail(first, end, need, power, clock, limit_kw, notes)
    return Stays(log.row[chosen], [log.charger[k] for k in chosen], first, end, need, power, clock)


def _without_long_tail(
    first: Slots,
    end: Slots,
    need: NDArray[np.float64],
    power: NDArray[np.float64],
    clock: Clock,
    limit_kw: float,
    notes: list[str],
) -> Slots:
    """Cars left for weeks go once there has been time to fill them all from empty, twice over."""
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
