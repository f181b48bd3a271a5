"""When each session of a charging log begins and ends."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo

import numpy as np

from dopd_torch.readers.charging.columns import candidates, rank, with_role
from dopd_torch.readers.messages import FilePath, counted, quoted, refusal
from dopd_torch.readers.tables.export import Export, is_numeric, mostly
from dopd_torch.readers.tables.table import Column
from dopd_torch.readers.times.stamps import (
    CLOCK,
    ZONE_HEADING,
    Stamps,
    has_dates,
    is_day_first,
    read_stamps,
    with_zone_column,
)
from dopd_torch.readers.times.swapped_dates import Moment, unswapped
from dopd_torch.readers.times.zones import DAY, HOUR, Seconds, to_instants, zone_of_offsets

_SECONDS_IN = {
    "h|hrs?|hours?|heures?": HOUR,
    "m|mins?|minutes?": 60,
    "s|secs?|seconde?s?": 1,
    "ms": 1e-3,
    "d|days?": DAY,
}
_ON_A_CLOCK = re.compile(
    r"'?(?:(\d+) ?(?:days?,? |d ?|[.:](?=\d+:\d+:)))?(\d+):(\d\d?)(?::(\d\d?))?(?:\.\d+)?"
)
_IN_WORDS = re.compile(
    r"p?(?:(\d+) ?[dj][a-z]*,? ?)?t?(?:(\d+) ?h[a-z]*,? ?)?"
    r"(?:(\d+) ?(?:m[a-z]*,? ?|$))?(?:(\d+) ?s[a-z]*)?"
)


@dataclass(frozen=True)
class Stays:
    arrival: Seconds  # in UTC if there is a zone; NaN where unknown
    departure: Seconds
    zone: tzinfo | None


def read_stays(path: FilePath, export: Export, zone: tzinfo | None) -> Stays:
    notes = export.notes
    begins = _find(export, "arrival", None)
    if begins is None:
        fix = "head them arrival, and write them as 2024-03-14 08:00"
        raise refusal(path, None, "no column holds the dates and times of arrivals", fix)
    ends, stay = _find(export, "departure", begins), _durations(export, "stay")
    if ends is None and stay is None:
        ends, stay = _find(export, "charged", begins), _durations(export, "charging")
        if ends is None and stay is None:
            fix = "add one headed departure, with times, or duration, with hours as 4:30"
            raise refusal(path, None, "no column holds departures or the lengths of stays", fix)
        notes.append("The log has no departures, so each car leaves when its charging ends.")

    dates = [moment.date for moment in (begins, ends) if moment]
    day_first = is_day_first(dates, notes)
    if any(re.match(r"00\d\d-", text) for column in dates for text in column.texts):
        notes.append("Read years such as 0014 as 2014.")
    arrival = _stamps(export, begins, day_first, "arrival")
    departure = _stamps(export, ends, day_first, "departure") if ends else None
    if ends and departure and ends.date is begins.date:
        overnight = DAY * (departure.clock < arrival.clock)
        departure = replace(departure, clock=departure.clock + overnight)
    arrival, departure = unswapped(begins, ends, arrival, departure, day_first, notes)

    own = _own_zone(arrival, departure, zone, notes)
    start = _instants(arrival, own, None)
    end = _instants(departure, own, start) if departure else np.full(len(start), np.nan)
    if stay is not None and (lacking := np.isnan(end) & ~np.isnan(start)).any():
        length, column, assumed = stay
        if not np.isnan(length[lacking]).all():
            end = np.where(lacking, start + np.round(length), end)
            count = counted((lacking & ~np.isnan(length)).sum(), "departure")
            notes.append(f"Took {count} from {quoted(column.field.name)}{assumed}.")
    return Stays(start, end, zone or own)


def _find(export: Export, role: str, arrival: Moment | None) -> Moment | None:
    """A column of dates with times, or one of each. Times alone borrow another column's dates."""
    groups = with_role(export.columns, role)
    dates = [column for group in groups for column in group if has_dates(column, serial=True)]
    for group in groups:
        own = [date for date in dates if any(date is column for column in group)]
        whole = [date for date in own if _has_times(date)]
        clocks = [column for column in group if mostly(column, _is_time_of_day)]
        # Connection time may be how long a car was connected.
        clocks = [column for column in clocks if rank(column.field.name, "stay") is None]
        days = own or dates or ([arrival.date] if arrival else [])
        if clocks and days and not whole:
            return Moment(days[0], clocks[0])
        if timed := whole or [date for date in own if mostly(date, lambda text: ":" in text)]:
            return Moment(timed[0], None)
    return None


def _has_times(date: Column) -> bool:
    """Whether there are others than midnight, which some exports put after every date."""
    rows = np.arange(len(date.codes))
    sample = date.select(rows % (len(rows) // 500 + 1) == 0)
    return any((read_stamps(sample, None, way).clock % DAY > 0).any() for way in (True, False))


def _is_time_of_day(text: str) -> bool:
    return bool(CLOCK.fullmatch(text) and re.search("[:hm]", text, re.I))


def _stamps(export: Export, moment: Moment, day_first: bool, role: str) -> Stamps:
    stamps = read_stamps(moment.date, moment.clock, day_first)
    zones = [column for column in export.columns if ZONE_HEADING.search(column.heading)]
    own = [c for c in zones if rank(ZONE_HEADING.sub("", c.heading), role) is not None]
    notes = export.notes if role == "arrival" else []
    return with_zone_column(stamps, (own or zones)[0], notes) if zones else stamps


def _own_zone(
    arrival: Stamps, departure: Stamps | None, given: tzinfo | None, notes: list[str]
) -> tzinfo | None:
    """The clock of the times that have no offset, which is also the log's own."""
    known = ~np.isnan(arrival.offset + arrival.clock)
    if arrival.zone or given or not known.any():
        own = arrival.zone or given or (departure.zone if departure else None)
    else:
        both = [stamps for stamps in (arrival, departure) if stamps]
        instants = np.concatenate([stamps.clock - stamps.offset for stamps in both])
        offsets = np.concatenate([stamps.offset for stamps in both])
        stated = ~np.isnan(instants)
        own = zone_of_offsets(instants[stated], offsets[stated], notes)
    if own is UTC and not given:
        notes.append("The log's times are in UTC, which may not be the site's own clock.")
    if own and known.any() and (bare := (~known & ~np.isnan(arrival.clock)).sum()):
        notes.append(f"Read {counted(bare, 'arrival')} with no offset on the clock of {own}.")
    return own


def _instants(stamps: Stamps, zone: tzinfo | None, after: Seconds | None) -> Seconds:
    """A time that comes twice is the first, unless that is before `after`."""
    if zone is None:
        return stamps.clock
    first, second = to_instants(stamps.zone or zone, stamps.clock)
    if after is not None:
        first = np.where((first <= after) & (second > first), second, first)
    return np.where(np.isnan(stamps.offset), first, stamps.clock - stamps.offset)


def _durations(export: Export, role: str) -> tuple[Seconds, Column, str] | None:
    """Seconds, their column, and what was assumed of its unit."""
    for column in candidates(export.columns, role):
        if not is_numeric(column) and mostly(column, lambda text: _spelt_duration(text) >= 0):
            return column.numbers(_spelt_duration), column, ""
        if not is_numeric(column) or has_dates(column, serial=False):
            continue
        amounts = export.amounts(column)
        for names, seconds in _SECONDS_IN.items():
            in_cells = mostly(column, re.compile(rf"\d ?(?:{names})$").search)
            if in_cells or re.search(rf"\b(?:{names})$", column.heading):
                return amounts * seconds, column, ""
        usual = np.median(amounts[amounts > 0]) if (amounts > 0).any() else 0
        if "hh mm" in column.heading:  # a spreadsheet's fraction of a day
            return amounts * DAY, column, ", read as days"
        unit = "hours" if usual <= 20 else "minutes" if usual <= 1200 else "seconds"
        seconds = {"hours": HOUR, "minutes": 60, "seconds": 1}[unit]
        return amounts * seconds, column, f", read as {unit}; its heading may name another unit"
    return None


def _spelt_duration(text: str) -> float:
    """4:30:00, 1 day 02:00:00, 4h 30min or PT4H30M."""
    text = text.lower()
    parts = _ON_A_CLOCK.fullmatch(text) or (re.search("[a-z]", text) and _IN_WORDS.fullmatch(text))
    if not parts or not any(parts.groups()):
        return np.nan
    return float(np.dot([float(part) for part in parts.groups("0")], [DAY, HOUR, 60, 1]))
