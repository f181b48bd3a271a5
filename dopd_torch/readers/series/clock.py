"""From the clock times of a series to a time line that has no clock changes."""

from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from dopd_torch.readers.tables.table import Integers, Mask
from dopd_torch.readers.times import zones
from dopd_torch.readers.times.stamps import Stamps
from dopd_torch.readers.times.zones import HOUR, Seconds, changes, iso, offsets_at, to_instants


@dataclass(frozen=True)
class Timeline:
    start: Seconds  # of each row; in UTC if there is a zone
    zone: tzinfo | None
    rule: tzinfo | None = None  # the changes that a clock without a zone follows
    lag: float = 0  # by which it makes them late, as a clock of hours' ends does
    base: float = 0  # its offset at the first row

    def clock(self, times: Seconds) -> Seconds:
        if (zone := self.zone or self.rule) is None:
            return times
        instants = times - self.lag - self.base
        return instants + offsets_at(zone, instants) + self.lag


def usual_step(times: Seconds) -> float:
    """The commonest time between rows, or a part of it that a long run of rows has."""
    gaps, counts = np.unique(np.diff(np.unique(times)), return_counts=True)
    if not len(gaps):
        return np.nan
    common = gaps[counts.argmax()]
    finer = gaps[(common % gaps == 0) & (counts >= max(20, counts.sum() / 20))]
    return float(finer.min(initial=common))


def find_timeline(
    stamps: Stamps, rows: Mask, at_end: bool, keys: Integers, repeats: Mask, zone: tzinfo | None
) -> Timeline:
    """The starts of `rows`. `keys` tell apart those of a long table, and `zone` is the user's."""
    clock, offset, dates = stamps.clock[rows], stamps.offset[rows], stamps.date.select(rows)
    notes = dates.notes
    step = usual_step(clock)
    back = np.nan_to_num(step) if at_end else 0
    if at_end:
        notes.append(
            f"Took each time for the end of its step, which starts {back / 60:g} min before."
        )
    if step > HOUR and len(set(np.diff(np.unique(clock - np.nan_to_num(offset))) % step)) > 1:
        offset = np.full(len(clock), np.nan)  # days are even only on the clock
    bare = np.isnan(offset)
    if not bare.any():
        shown = zone or stamps.zone or zones.zone_of_offsets(clock - offset, offset, notes)
        return Timeline(clock - offset - back, shown)

    own = stamps.zone or zone
    if own is None and not bare.all():
        fix = "add it, or name its clock, as in problem.zone=Europe/Paris"
        raise dates.refusal(bare, "has no offset from UTC, as other rows do", fix)
    if step > HOUR and (own is None or np.ptp(offsets_at(own, clock)) > 0):
        return Timeline(clock - back, None)
    second = _is_second_of_two(clock, keys, repeats)
    if own is None:
        return _without_zone(clock - back, second, step, notes)
    # An hour that ends as the clock changes is named by the old clock or by the new.
    fits = []
    for ahead in (0, np.nan_to_num(step)):
        before, after = to_instants(own, clock - back + ahead)
        if not (bare & (after < before)).any():
            start = np.where(second, after, before) - ahead
            fits.append(np.where(bare, start, clock - offset - back))
    if fits:
        start = max(fits, key=lambda start: len(np.unique(start)))
        _note_changes(own, start, notes)
        return Timeline(start, zone or own)
    if stamps.zone is None:
        before, after = to_instants(own, clock - back)
        fix = "give the file's own zone, such as Etc/GMT+5 for UTC-5 all year, or none"
        raise dates.refusal(after < before, f"has a time that the clock skips in {own}", fix)
    winter = zones.fixed_zone(offsets_at(own, clock).min())
    notes.append(
        f"Read the times as {winter} all year, since some lie in an hour that {own} skips."
    )
    return Timeline(to_instants(winter, clock)[0] - back, zone or winter)


def _is_second_of_two(clock: Seconds, keys: Integers, repeats: Mask) -> Mask:
    """The later of two rows with one clock time: the one marked so, or else by the file's order."""
    moves = np.sign(np.diff(clock))
    direction = -1 if (moves < 0).sum() > 2 * (moves > 0).sum() + 1 else 1
    order = np.lexsort((direction * np.arange(len(clock)), repeats, clock, keys))
    second = np.zeros(len(clock), dtype=bool)
    second[order[1:]] = (np.diff(clock[order]) == 0) & (np.diff(keys[order]) == 0)
    return second


def _without_zone(clock: Seconds, second: Mask, step: float, notes: list[str]) -> Timeline:
    """An hour that is missing or doubled just when some zone changes its clock is such a change."""
    best, most = Timeline(clock, None), 0
    if not second.any() and (np.diff(np.unique(clock)) <= step).all():
        return best
    # The clock may change a step early, if it names each step by its end on the new clock.
    for lag in (0, step, -step):
        for rule in zones.seasonal_zones():
            before, after = to_instants(rule, clock - lag)
            if (after < before).any():
                continue
            instants = np.where(second, after, before)
            at, offsets = changes(rule, instants)
            # Where every row is doubled, a doubled hour shows nothing.
            shows = (np.diff(offsets) > 0) | (second.mean() < 0.4)
            seen = (shows & np.isin(at, instants) & np.isin(at - step, instants)).sum()
            if seen > most:
                late, starts = max(lag, 0), instants + min(lag, 0)
                base = offsets_at(rule, starts[[starts.argmin()]])[0]
                best, most = Timeline(starts + base + late, None, rule, late, base), seen
    if best.rule:
        _note_changes(best.rule, best.start - best.base - best.lag, notes)
    if best.lag:
        notes.append(
            "Took the times for starts, though their clock changes suit the ends of steps; "
            "if they are ends, head them Hour Ending."
        )
    return best


def _note_changes(zone: tzinfo, instants: Seconds, notes: list[str]) -> None:
    at, offsets = changes(zone, instants)
    inside = np.flatnonzero((at > instants.min()) & (at <= instants.max()))
    listed = [
        f"{'forward' if offsets[k + 1] > offsets[k] else 'back'} on {iso(at[k] + offsets[k])[:10]}"
        for k in inside
    ]
    if listed:
        more = f", and {len(listed) - 2} more times" if len(listed) > 2 else ""
        notes.append(
            f"The clock goes {' and '.join(listed[:2])}{more}; a skipped hour is no gap, "
            "and both rows of a repeated hour count, in the file's order."
        )
