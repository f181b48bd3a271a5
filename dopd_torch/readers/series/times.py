"""Which columns of a series tell the time, and the clock time at which each row starts."""

import re
from dataclasses import replace
from datetime import UTC

import numpy as np

from dopd_torch.readers.messages import Refusal
from dopd_torch.readers.tables.export import Export
from dopd_torch.readers.tables.table import Column, Floats, Mask, is_blank
from dopd_torch.readers.times import zones
from dopd_torch.readers.times.cells import CLOCK, ZONE_NAME
from dopd_torch.readers.times.stamps import ZONE_HEADING, Stamps, has_dates, read_dates
from dopd_torch.readers.times.zones import DAY, HOUR, Seconds

TIME_WORD = re.compile(
    r"time|date|datum|zeit|stamp|fecha|\b(?:year|day|hours?|period|mtu|utc|start|from|ts|epoch)\b"
)
# AEMO's SETTLEMENTDATE is the end of its interval.
_END = re.compile(
    r"\b(?:end|ending|ende|to|until|bis|fin|he)\b|endtime|enddate|hourending|^settlementdate$"
)
_START = re.compile("start|begin|from|debut|von|anfang")
_NOT_THE_TIME = re.compile(r"publi|updat|creat|modif|issue|changed|generated|\brun\b")
_PREFIX = r"(?:(?:delivery|settlement|trading|trade|opr|oper|local|market) ?)?"
_PARTS = {
    name: re.compile(_PREFIX + f"(?:{pattern})")
    for name, pattern in {
        "year": "year|yr|yyyy|jahr|annee|ano",
        "month": "month|mo|mm|monat|mois|mes",
        "day": "day|dy|dd|tag|jour|dia",
        "hour": r"(?:hours?|time|hr|he|hh|heures?|stunde|hora|ora)"
        r"(?: ?(?:end|ending|beginning|start|number|of day))?(?: [a-z]{2}t| utc)?",
        "minute": "minutes?",
        "period": "period|periodo|sp|interval|half hour",
    }.items()
}
_PERIOD_LENGTHS = (HOUR, 1800, 900, 600, 300, 60)
_INTERVAL = re.compile(r"(.*\d.*?)(?: [-\u2013] | to |(?<=[\dZ])/(?=\d{4}-))(.*\d[:.]\d.*)")
_ZONE = re.compile(rf"{ZONE_NAME.pattern}| \(?[A-Z]{{3,4}}\)?$")
_HOURS = re.compile(r"(\d\d?)(?::(\d\d))? ?[-\u2013] ?(\d\d?)(?::(\d\d))?")


def tells_time(column: Column) -> bool:
    """Whether the column is about time, and so holds neither values nor zones of load."""
    named = any(part.fullmatch(column.heading) for part in _PARTS.values())
    if named and len(column.heading) == 2:  # HR is Croatia too
        named = column.mostly(lambda text: len(text) <= 2 or column.heading == "yr")
    is_zone = bool(ZONE_HEADING.search(column.heading))
    return named or is_zone or _is_date(column) or _is_clock(column)


def read_row_times(export: Export) -> tuple[Stamps, Seconds, bool]:
    """The rows' stamps, their lengths (NaN where not given), and whether the stamps are ends."""
    dates = list(filter(_is_date, export.columns))
    dates = [column for column in dates if not _NOT_THE_TIME.search(column.heading)] or dates
    days = read_dates(
        [half for date in dates or [_joined_date(export)] for half in _starts_and_ends(date)]
    )
    # A day that runs to 25:00 numbers its hours, and shows no clock.
    clocks = [column for column in filter(_is_clock, export.columns) if "25:00" not in column.texts]
    clocks = [half for column in clocks for half in _starts_and_ends(column)]
    timed = [stamps for stamps in days if (stamps.clock % DAY > 0).any()]
    timed = timed or [_days_for(clock, days).at(clock) for clock in clocks]
    numbered = None if timed else _from_period_numbers(export, days[0])
    stamps, length, at_end = numbered or _starts_or_ends(timed or days, whole_days=not timed)
    for column in export.columns:
        if ZONE_HEADING.search(column.heading) and not all(map(is_blank, column.texts)):
            return stamps.in_zones_of(column), length, at_end
    return stamps, length, at_end


def marked_repeats(export: Export) -> Mask:
    """ERCOT flags the second of the two hours that have one name when the clock goes back."""
    marked = np.zeros(len(export.columns[0].codes), dtype=bool)
    for column in export.columns:
        if re.fullmatch(r"(?:dst|repeated hour) ?flag", column.heading):
            marked = column.where(lambda text: text.casefold() in ("y", "true"))
    return marked


def _starts_or_ends(found: list[Stamps], whole_days: bool) -> tuple[Stamps, Seconds, bool]:
    """Chooses among starts and ends, in UTC and on the local clock."""
    starts = [stamps for stamps in found if not _is_end(stamps.time)]
    ends = [stamps for stamps in found if _is_end(stamps.time)]
    surely_starts = any(_is_absolute(s) or _START.search(s.time.heading) for s in starts)
    if not starts and whole_days:
        starts, ends = ends, []
    elif any(map(_is_absolute, ends)) and not surely_starts:  # the same ends on the local clock
        starts, ends = [], ends + starts

    # A stamp with an offset is surest.
    stamps, *others = sorted(starts or ends, key=lambda stamps: not _is_absolute(stamps))
    end = next((end for end in ends if starts and end.zone == stamps.zone), None)
    length = np.full(len(stamps.clock), np.nan)
    if end:
        length = end.clock - stamps.clock - np.nan_to_num(end.offset - stamps.offset)
        overnight = np.nan if stamps.time is stamps.date else length % DAY
        length = np.where(length > 0, length, overnight)
    stamps = _on_local_clock(stamps, others)
    # Times of day that run up to 24:00 and never show 00:00 are ends, whatever their heading.
    to_24 = any(re.search(r"(?:^|[ T])24:00", text) for text in stamps.time.texts)
    from_0 = any(re.search(r"(?:^|[ T])0?0:00", text) for text in stamps.time.texts)
    return stamps, length, not starts or (to_24 and not from_0 and not end)


def _on_local_clock(stamps: Stamps, others: list[Stamps]) -> Stamps:
    """Beside times in UTC, a column that keeps its distance shows the file's own clock."""
    if stamps.zone is UTC or (stamps.offset == 0).all():
        for local in others:
            offset = local.clock - stamps.clock
            if (np.abs(offset) <= 14 * HOUR).all() and np.ptp(offset) <= HOUR and offset.any():
                return replace(stamps, clock=local.clock, offset=offset, zone=local.zone)
    return stamps


def _is_end(column: Column) -> bool:
    return bool(_END.search(column.heading))


def _is_absolute(stamps: Stamps) -> bool:
    return stamps.zone is UTC or not np.isnan(stamps.offset).all()


def _is_date(column: Column) -> bool:
    serial = re.search(
        r"(?:time|date|datum|stamp| dt|^ts|^epoch|^period)(?: \w+)?$", column.heading
    )
    return has_dates(column, serial=bool(serial) and not re.search("real|price", column.heading))


def _is_clock(column: Column) -> bool:
    if re.fullmatch(r"time|hours?|heures?|uhrzeit|zeit|period", column.heading):
        return column.mostly(lambda text: CLOCK.fullmatch(text) or _HOURS.fullmatch(text))
    return column.mostly(lambda text: ":" in text and CLOCK.fullmatch(text))


def _days_for(clock: Column, days: list[Stamps]) -> Stamps:
    return next((stamps for stamps in days if _is_end(stamps.date) == _is_end(clock)), days[0])


def _starts_and_ends(column: Column) -> list[Column]:
    """A column of intervals as one of starts and one of ends."""

    def split(text: str) -> tuple[str, str]:
        """A zone after the end goes for the start too, unless that has its own."""
        zone = "".join(_ZONE.findall(text))
        start, end = split_times(text.removesuffix(zone))
        return start if _ZONE.search(start) else start + zone, end and end + zone

    def split_times(text: str) -> tuple[str, str]:
        if hours := _HOURS.fullmatch(text):
            return f"{hours[1]}:{hours[2] or '00'}", f"{hours[3]}:{hours[4] or '00'}"
        if not (both := _INTERVAL.fullmatch(text) or (unspaced and unspaced.fullmatch(text))):
            return text, ""
        day = re.match(r"\S+[ T]", both[1]) if CLOCK.fullmatch(both[2][:8]) else None
        return both[1], both[2] if not day or len(both[2]) > 11 else day[0] + both[2]

    # 00:00-01:00 is an interval if its end moves on, and else a time with an offset.
    endings = {text[-6:] for text in column.texts[:100] if re.search(r":\d\d-\d\d:\d\d$", text)}
    unspaced = re.compile(r"(.*:\d\d)-(\d\d:\d\d)") if len(endings) > 2 else None
    if not column.mostly(lambda text: split(text)[1]):
        return [column]
    starts, ends = zip(*map(split, column.texts), strict=True)
    heading = _END.sub("", column.heading)
    return [
        replace(column, texts=list(starts), heading=heading),
        replace(column, texts=list(ends), heading=f"{heading} end"),
    ]


def _date_part(export: Export, name: str) -> Column | None:
    named = (column for column in export.columns if _PARTS[name].fullmatch(column.heading))
    small = re.compile(r"\d{1,4}(?:[.,]0+|:00)?[A-Za-z]?").fullmatch  # 02X is a repeated hour
    return next((column for column in named if column.mostly(small)), None)


def _joined_date(export: Export) -> Column:
    parts = [part for name in ("year", "month", "day") if (part := _date_part(export, name))]
    if len(parts) < 3:
        fix = "add a column such as time, with 2024-03-14 08:00, or Year, Month, Day and Period"
        raise Refusal("no column holds dates", fix)
    days, codes = np.unique([export.amounts(part) for part in parts], axis=1, return_inverse=True)
    texts = [f"{year:04.0f}-{month:02.0f}-{day:02.0f}" for year, month, day in days.T]
    return replace(parts[0], name="date", texts=texts, codes=codes.ravel())


def _from_period_numbers(export: Export, days: Stamps) -> tuple[Stamps, Seconds, bool] | None:
    """Times from the numbers of hours or periods in the day."""
    hour, minute, period = (_date_part(export, name) for name in ("hour", "minute", "period"))
    if not (column := hour or period):
        return None
    number = _counts(export, column)
    lowest, highest = np.nanmin(number), np.nanmax(number)
    step: float = HOUR
    if not hour:
        fits = [length for length in _PERIOD_LENGTHS if highest * length <= 25 * HOUR]
        step = min([*fits[:1], 1800 if "settlement" in column.heading else HOUR])
    says_start = _START.search(column.heading)
    from_one = not hour or _END.search(column.heading) or lowest == 1 or highest >= 24
    first = int(lowest > 0 and bool(from_one) and not says_start)
    export.notes.append(f"Took {column.name} {first} for the {step / 60:g} minutes from 00:00.")
    elapsed = (number - first) * step
    clock = _on_changing_days(days.clock, elapsed, step)
    if hour and minute:
        clock, step = clock + 60 * _counts(export, minute), np.nan
    elif hour and period and 1 < np.nanmax(within := _counts(export, period)) <= 12:
        step = HOUR / np.nanmax(within)
        clock = clock + (within - 1) * step
    stamps = replace(days, clock=clock, zone=zones.heading_zone(column.name) or days.zone)
    return stamps, np.full(len(clock), step if first else np.nan), False


def _counts(export: Export, column: Column) -> Floats:
    numbers = export.amounts(column.rewritten(lambda text: text.removesuffix(":00")))
    return np.where((numbers >= 0) & (numbers < 10_000), numbers, np.nan)


def _on_changing_days(day: Seconds, elapsed: Seconds, step: float) -> Seconds:
    """Clock times, where a day of 23 or 25 hours numbers its periods straight through."""
    clock = np.where((elapsed >= 0) & (elapsed < DAY), day + elapsed, np.nan)
    days, index = np.unique(day, return_inverse=True)
    lengths = np.zeros(len(days))
    np.fmax.at(lengths, index, elapsed + step)
    # Half-hours are Britain's settlement periods.
    rules = zones.seasonal_zones()
    rules.sort(key=lambda zone: step != 1800 or "London" not in str(zone))
    for odd in np.flatnonzero(np.abs(lengths - DAY) == HOUR)[:500]:
        for zone in rules:
            midnights = zones.to_instants(zone, days[odd] + np.array([0, DAY]))[0]
            if midnights[1] - midnights[0] == lengths[odd]:
                instants = midnights[0] + elapsed[index == odd]
                clock[index == odd] = instants + zones.offsets_at(zone, instants)
                break
    return clock
