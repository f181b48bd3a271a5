"""A series of prices, lined up with a log's slots."""

import shlex
from pathlib import Path

import numpy as np

from dopd_torch.problems.base import Floats
from dopd_torch.problems.site.scenario.clock import Clock
from dopd_torch.problems.site.scenario.stays import Stays
from dopd_torch.readers import Series, read_series
from dopd_torch.readers.messages import counted, listed, quoted, refusal
from dopd_torch.readers.series.steps import note_mostly_filled
from dopd_torch.readers.times.zones import DAY, Seconds

_MINUTE = 60


def slot_prices(
    path: Path, column: str | None, zone: str | None, stays: Stays, slots: int, notes: list[str]
) -> tuple[Floats, str]:
    """The mean price in each of the first `slots` slots, and the column's name."""
    series, clock = read_series(path, column, zone, holds="price"), stays.clock
    notes.extend(f"{path.name}: {note}" for note in series.notes)
    if len(series.names) > 1:
        fix = f"name one, as in problem.price_column={shlex.quote(series.names[0])}"
        raise refusal(path, None, f"the prices could be {listed(series.names)}", fix)

    # The price is looked up for the middle of each minute, and averaged over the slot.
    minutes = np.arange(0.5, slots * clock.slot_seconds // _MINUTE) * _MINUTE + clock.origin
    is_one_day = len(series.time) * series.step_seconds == DAY
    starts, times = _on_one_clock(series, clock, minutes, is_one_day, notes)
    order = np.argsort(starts, kind="stable")
    starts, values = starts[order], series.values[order, 0]
    begins, ends = starts[0], starts[-1] + series.step_seconds

    busy, by_slot = stays.occupied(), times.reshape(slots, -1)
    early, late = by_slot[busy, 0] < begins, by_slot[busy, -1] >= ends
    covered = f"the prices run from {series.label(0)} to {series.label(-1)}"
    # A last day may stand in for the prices of cars that stay on, but not of those still to come.
    may_repeat = ends - begins >= DAY and not late[busy <= stays.arrives.max()].any()
    if is_one_day:
        if early.any() or late.any():
            notes.append(f"Used the one day of prices in {path.name} for every day.")
        times = begins + (times - begins) % DAY
    elif early.any() or (late.any() and not may_repeat):
        needed = f"cars charge from {clock.label(busy[0])} to {clock.label(busy[-1])}"
        fix = "give prices for that time, or change problem.start and problem.days"
        raise refusal(path, None, f"{covered}, and {needed}", fix)
    elif ends - begins >= DAY:
        if late.any():
            count = counted(late.sum(), "slot")
            notes.append(f"Cars stay for {count} more than {covered}; repeated their last day.")
        times = np.where(times < ends, times, ends - DAY + (times - ends) % DAY)
    notes.append(f"Took {quoted(series.names[0])} for the price, and as known a day ahead.")
    steps = (np.searchsorted(starts, times, side="right") - 1).clip(0)
    filled = series.filled[order][steps.reshape(slots, -1)[busy].ravel()]
    note_mostly_filled(series.names, filled, "the steps in which cars charge", notes)
    return values[steps].reshape(slots, -1).mean(1), series.names[0]


def _on_one_clock(
    series: Series, clock: Clock, times: Seconds, is_one_day: bool, notes: list[str]
) -> tuple[Seconds, Seconds]:
    """When the series' steps start, and the log's `times`, so that the two can be compared."""
    if series.zone is not None and clock.zone is not None:
        starts = series.time.astype(np.int64).astype(float)
        if is_one_day:  # A daily tariff follows the wall clock through the seasons.
            return clock.on_the_wall(starts), clock.on_the_wall(times)
        return starts, times
    if series.zone is not None:
        notes.append(
            f"The log names no time zone, so it was read on the prices' clock, {series.zone}. If "
            "that is wrong, the prices are hours off: name the site's, as in "
            "problem.zone=Europe/Paris."
        )
    elif clock.zone is not None:
        notes.append(
            f"The prices name no time zone, so they were read on the log's clock, {clock.zone}. If "
            "that is wrong, they are hours off: add their offset from UTC to the file."
        )
    return series.clock.astype(np.int64).astype(float), clock.on_the_wall(times)
