"""When each session of a charging log begins and ends."""

import re
from dataclasses import replace
from datetime import UTC, tzinfo
from functools import lru_cache

import numpy as np

from dopd_torch.readers.charging.columns import candidates, rank, ranked_groups
from dopd_torch.readers.messages import Refusal, counted, quoted
from dopd_torch.readers.tables.export import Export, is_numeric
from dopd_torch.readers.tables.quantities import cell_unit
from dopd_torch.readers.tables.table import Column, Floats
from dopd_torch.readers.times.cells import CLOCK, parse_duration, parse_stamp
from dopd_torch.readers.times.day_order import unswapped
from dopd_torch.readers.times.stamps import ZONE_HEADING, Stamps, has_dates, read_dates
from dopd_torch.readers.times.zones import DAY, HOUR, Seconds, to_instants, zone_of_offsets

_SECONDS_IN = {
    "h|hrs?|hours?|heures?": HOUR,
    "m|mins?|minutes?": 60,
    "s|secs?|seconde?s?": 1,
    "ms": 1e-3,
    "d|days?": DAY,
}
# The columns of a date and of its time of day, which may be one and the same.
_Moment = tuple[Column, Column]


def read_stays(export: Export, zone: tzinfo | None) -> tuple[Seconds, Seconds, tzinfo | None]:
    """Arrivals and departures, in UTC if there is a zone and NaN where unknown, and that zone."""
    notes = export.notes
    begins = _find_moment(export, "arrival", None)
    if begins is None:
        fix = "head them arrival, and write them as 2024-03-14 08:00"
        raise Refusal("no column holds the dates and times of arrivals", fix)
    ends, stay = _find_moment(export, "departure", begins[0]), _durations(export, "stay")
    if ends is None and stay is None:
        ends, stay = _find_moment(export, "charged", begins[0]), _durations(export, "charging")
        if ends is None and stay is None:
            cause = "no column holds departures or the lengths of stays"
            fix = "add one headed departure, with times, or duration, with hours as 4:30"
            raise Refusal(cause, fix)
        notes.append("The log has no departures, so each car leaves when its charging ends.")

    # Without a column of departures, each is unknown until the stay's length gives it.
    blank = begins[0].rewritten(lambda _: "")
    arrival, departure = _read_moments(export, begins, ends or (blank, blank))
    own = _own_zone(arrival, departure, zone, notes)
    start = _instants(arrival, own)
    end = _instants(departure, own, after=start)
    if stay is not None:
        length, source = stay
        if (lacking := np.isnan(end) & ~np.isnan(start + length)).any():
            end = np.where(lacking, start + np.round(length), end)
            notes.append(f"Took {counted(lacking.sum(), 'departure')} from {source}.")
    return start, end, zone or own


def _find_moment(export: Export, role: str, arrival_date: Column | None) -> _Moment | None:
    """A column of dates with times, or one of each. Times alone borrow another column's dates."""
    groups = ranked_groups(export.columns, role)
    dates = [column for group in groups for column in group if has_dates(column, serial=True)]
    for group in groups:
        own = [date for date in dates if date in group]
        whole = [date for date in own if _has_times(date)]
        clocks = [column for column in group if column.mostly(_is_time_of_day)]
        # Connection time may be how long a car was connected.
        clocks = [column for column in clocks if rank(column.name, "stay") is None]
        day = next(iter(own or dates), arrival_date)
        if clocks and day and not whole:
            return day, clocks[0]
        if timed := whole or [date for date in own if date.mostly(lambda text: ":" in text)]:
            return timed[0], timed[0]
    return None


def _has_times(date: Column) -> bool:
    """Whether there are others than midnight, which some exports put after every date."""
    sample = date.select(slice(None, None, len(date.codes) // 500 + 1))
    return bool((sample.numbers(parse_stamp)[:, :2].round() % DAY > 0).any())


def _is_time_of_day(text: str) -> bool:
    return bool(CLOCK.fullmatch(text) and re.search("[:hm]", text, re.I))


def _read_moments(export: Export, begins: _Moment, ends: _Moment) -> tuple[Stamps, Stamps]:
    days = read_dates([begins[0], ends[0]])
    if any(re.match(r"00\d\d-", text) for text in begins[0].texts + ends[0].texts):
        export.notes.append("Read years such as 0014 as 2014.")
    arrival = _timed(export, days[0], begins[1], "arrival")
    departure = _timed(export, days[1], ends[1], "departure")
    written = np.array([[s.clock, s.swapped] for s in (arrival, departure)])
    if ends[0] is begins[0]:  # With one date for both, an earlier time is the next day's.
        written[1] += DAY * (written[1] < written[0])
    start, end = mended = np.array(unswapped(*written))
    if (changed := ((mended != written[:, 0]) & ~np.isnan(mended)).any(axis=0)).any():
        export.notes.append(
            f"Exchanged day and month in {counted(changed.sum(), 'row')}, as the date, the length "
            f"of the stay or the log's order showed (first: row {changed.argmax() + 1})."
        )
    return replace(arrival, clock=start), replace(departure, clock=end)


def _timed(export: Export, days: Stamps, time: Column, role: str) -> Stamps:
    stamps = days if time is days.date else days.at(time)
    zones = [column for column in export.columns if ZONE_HEADING.search(column.heading)]
    own = [c for c in zones if rank(ZONE_HEADING.sub("", c.heading), role) is not None]
    return stamps.in_zones_of((own or zones)[0]) if zones else stamps


def _own_zone(
    arrival: Stamps, departure: Stamps, given: tzinfo | None, notes: list[str]
) -> tzinfo | None:
    """The clock of the times that have no offset, which is also the log's own."""
    known = ~np.isnan(arrival.offset + arrival.clock)
    if arrival.zone or given or not known.any():
        own = arrival.zone or given or departure.zone
    else:
        offsets = np.append(arrival.offset, departure.offset)
        instants = np.append(arrival.clock, departure.clock) - offsets
        stated = ~np.isnan(instants)
        own = zone_of_offsets(instants[stated], offsets[stated], notes)
    if own is UTC and not given:
        notes.append("The log's times are in UTC, which may not be the site's own clock.")
    if own and known.any() and (bare := (~known & ~np.isnan(arrival.clock)).sum()):
        notes.append(f"Read {counted(bare, 'arrival')} with no offset on the clock of {own}.")
    return own


def _instants(stamps: Stamps, zone: tzinfo | None, after: Seconds | float = -np.inf) -> Seconds:
    """A time that comes twice is the first, unless that is before `after`."""
    if zone is None:
        return stamps.clock
    first, second = to_instants(stamps.zone or zone, stamps.clock)
    first = np.where((first <= after) & (second > first), second, first)
    return np.where(np.isnan(stamps.offset), first, stamps.clock - stamps.offset)


def _durations(export: Export, role: str) -> tuple[Seconds, str] | None:
    """Seconds, and for a note their column with what was assumed of its unit."""
    for column in candidates(export.columns, role):
        if is_numeric(column) and not has_dates(column):
            amounts = export.amounts(column)
            usual, assumed = _usual_unit(column, amounts)
            units = column.numbers(lambda text: _seconds_in(cell_unit(text).lower()))
            return amounts * np.where(units > 0, units, usual), quoted(column.name) + assumed
        if not is_numeric(column) and column.mostly(lambda text: parse_duration(text) >= 0):
            seconds = column.numbers(parse_duration)
            if "mm ss" in column.heading and " h" not in column.heading:  # 45:30 has no hours.
                seconds[column.where(lambda text: text.count(":") == 1)] /= 60
            return seconds, quoted(column.name)
    return None


@lru_cache
def _seconds_in(unit: str) -> float:
    """0 for what is no unit of time."""
    return next((seconds for names, seconds in _SECONDS_IN.items() if re.fullmatch(names, unit)), 0)


def _usual_unit(column: Column, amounts: Floats) -> tuple[float, str]:
    """The seconds in a duration that has no unit of its own, and what to note of a guess."""
    if seconds := _seconds_in(column.heading.rpartition(" ")[2]):
        return seconds, ""
    for names, seconds in _SECONDS_IN.items():
        if column.mostly(re.compile(rf"\d ?(?:{names})$", re.I).search):
            return seconds, ""
    if "hh mm" in column.heading:  # a spreadsheet's fraction of a day
        return DAY, ", read as days"
    median = np.median(amounts[amounts > 0]) if (amounts > 0).any() else 0
    unit = "hours" if median <= 20 else "minutes" if median <= 1200 else "seconds"
    return _seconds_in(unit), f", read as {unit}; its heading may name another unit"
