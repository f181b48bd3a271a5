"""The site that is played if no log is given."""

import math

import numpy as np

from dopd_torch.errors import InputError
from dopd_torch.problems.base import Integers, require_memory
from dopd_torch.problems.site.scenario.clock import midnight, read_start
from dopd_torch.problems.site.scenario.stays import USUAL_DAYS, Stays
from dopd_torch.readers import Sessions
from dopd_torch.readers.times.zones import HOUR

_OPENING_HOURS = 6, 21
_MONDAY = "2024-01-01"


def generate_log(chargers: int, start: str | None, days: float | None, seed: int) -> Sessions:
    """A workplace, where a car comes to each charger on every weekday morning."""
    work = f"a site with N={chargers:,}"
    require_memory(2e4 * chargers * (days or USUAL_DAYS), work, "choose a smaller N")
    monday = np.datetime64(midnight(read_start(start or _MONDAY, None)), "D")
    dates = monday + np.arange(math.ceil(days or USUAL_DAYS))
    if not len(dates := dates[np.is_busday(dates)]):
        raise InputError("the generated workplace is shut at weekends; raise problem.days")
    rng, shape = np.random.default_rng([seed, 5]), (len(dates), chargers)
    opens, shuts = _OPENING_HOURS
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


def opening_slots(stays: Stays) -> Integers:
    """When the generated workplace is open. This is the same for every seed."""
    clock = stays.clock
    slots = np.arange((int(stays.arrives.max()) // clock.slots_a_day + 1) * clock.slots_a_day)
    hours = slots % clock.slots_a_day * clock.slot_hours
    busy = np.is_busday(clock.start(slots).astype(np.int64).astype("datetime64[s]").astype("M8[D]"))
    return slots[busy & (hours >= _OPENING_HOURS[0]) & (hours < _OPENING_HOURS[1])]
