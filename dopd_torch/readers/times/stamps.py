"""Columns of dates and clock times, cell by cell, with NaN for what cannot be read."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo

import numpy as np

from dopd_torch.errors import InputError
from dopd_torch.readers.messages import counted, quoted
from dopd_torch.readers.tables.export import mostly
from dopd_torch.readers.tables.table import Column
from dopd_torch.readers.times.column import parse_date
from dopd_torch.readers.times.zones import (
    DAY,
    HOUR,
    HOURS_FROM_UTC,
    Seconds,
    heading_zone,
    named_zone,
    to_instants,
)

DATE = re.compile(
    r"(?<![\d.])(?:\d{1,4}([-/.])\d\d?\1\d{1,4}(?![.\d])|(?:19|20)\d{6}T\d\d)"
    r"|\b(?:\d\d?[- ][a-z]{3,9}\.?,?[- ]|[a-z]{3,9}\.? \d\d?,? )(?:\d{4}|\d\d)\b",
    re.I,
)
CLOCK = re.compile(r"'?\d\d?(?:[:.h]\d\d(?::\d\d(?:[.,]\d+)?)?|(?= ?[ap]\.?m))(?:[^\d.].*)?", re.I)
ZONE_HEADING = re.compile(r"\b(?:time ?zone|tz|fuseau|zeitzone|utc offset)\b")

_ZONE_NAME = re.compile(r"(?<![A-Z])\(?([A-Z]{3,4})\)?$")
_SPELLINGS = [
    (re.compile(pattern), replacement)
    for pattern, replacement in [
        (r"^'|\*$| DST$| UHR$|\[.*\]$| \(.{5,}\)$", ""),
        (r"([AP])\.M\.?", r"\1M"),
        (r" (\d\d?) ?([AP]M)", r" \1:00 \2"),
        (r" (\d\d?)H(\d\d)", r" \1:\2"),
        (r" ?(?:UTC|GMT)([+-])(\d)$", r"\g<1>0\2"),
        (r" ?(?:UTC|GMT)(?=[+-])", ""),
        (r"^((?:19|20)\d\d)(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)?$", r"\1\2\3T\4\5\6"),
    ]
]
_ISO = re.compile(r"(?:19|20)\d\d-\d\d-\d\d[ T](?!24)\d\d:\d\d(?::\d\d)?(?:Z|[+-]\d\d:\d\d)?")
_UNREAD = (np.nan, np.nan)


@dataclass(frozen=True)
class Stamps:
    clock: Seconds  # as written
    offset: Seconds  # from UTC; NaN where the file gives none
    zone: tzinfo | None  # where the file names one for the clock


def has_dates(column: Column, serial: bool = False) -> bool:
    """`serial` admits Unix time, a spreadsheet's day numbers and 20240314."""
    return mostly(column, lambda text: DATE.search(text) or (serial and _stamp(text)[0] > 0))


def read_stamps(date: Column, clock: Column | None, day_first: bool) -> Stamps:
    """Dates, with the times of day from a second column if there is one."""
    moments, offset = np.array([_stamp(text, day_first) for text in date.texts])[date.codes].T
    zone = heading_zone(date.field.name, date.heading)
    if clock is not None:
        seconds, offset = np.array([_time_of_day(text) for text in clock.texts])[clock.codes].T
        moments = moments // DAY * DAY + seconds
        zone = heading_zone(clock.field.name, clock.heading) or zone
    return Stamps(moments, offset, zone)


def is_day_first(columns: list[Column], notes: list[str]) -> bool:
    """The order in which more dates exist, or else the one that keeps them closer together."""
    texts = (text for column in columns for text in column.texts)
    found = (re.match(r"'?(\d\d?([-/.])\d\d?\2\d+)", text) for text in texts)
    dates = sorted({match[1] for match in found if match})
    by_day, by_month = (np.array([_stamp(d, order)[0] for d in dates]) for order in (True, False))
    if (unread := np.isnan(by_day).sum()) != np.isnan(by_month).sum():
        return bool(unread < np.isnan(by_month).sum())
    if np.array_equal(by_day, by_month, equal_nan=True) or "." in dates[0]:
        return True
    spans = [np.nanmax(days) - np.nanmin(days) for days in (by_day, by_month)]
    day_first = bool(spans[0] < spans[1]) if spans[0] != spans[1] else "-" in dates[0]
    example = dates[int(np.nanargmax(np.abs(by_day - by_month)))]
    notes.append(
        f"Read {example} with the {'day' if day_first else 'month'} first, though no date proves "
        "it; if that is wrong, write the dates as year-month-day."
    )
    return day_first


def with_zone_column(stamps: Stamps, column: Column, notes: list[str]) -> Stamps:
    """Applies a column of zones' names, abbreviations or offsets."""
    clock, offset, zone, most = stamps.clock.copy(), stamps.offset.copy(), stamps.zone, 0
    if zone is UTC:
        offset, zone = np.nan_to_num(offset), None
    unknown = []
    for code, text in enumerate(column.texts[:1000]):
        text = text.strip(".")
        rows = column.codes == code
        bare = rows & np.isnan(offset)
        if "/" not in text and not np.isnan(fixed := _time_of_day(f"0:00 {text}")[1]):
            # A time that has its own offset, such as UTC's, moves to the column's clock.
            clock[rows & ~bare] += fixed - offset[rows & ~bare]
            offset[rows] = fixed
            continue
        try:
            place = named_zone(text)
        except InputError:
            unknown += [text] * bool(text)
            continue
        if stamps.zone or len(column.texts) > 1:
            instants = to_instants(stamps.zone or place, stamps.clock[bare])[0]
            offset[bare] = stamps.clock[bare] - instants
        if rows.sum() > most:
            zone, most = place, rows.sum()
    if unknown:
        names = counted(len(unknown), "time zone")
        notes.append(f"Ignored {names} of unknown meaning, such as {quoted(unknown[0])}.")
    return Stamps(clock, offset, zone)


def _time_of_day(text: str) -> tuple[float, float]:
    # A spreadsheet may put a date before a time of day.
    text = re.sub(r"^\d{4}-\d\d-\d\d[ T]", "", text.lstrip("'"))
    moment, offset = _stamp(f"2000-01-01 {text}") if text else _UNREAD
    return moment - 946_684_800, offset


def _stamp(text: str, day_first: bool = True) -> tuple[float, float]:
    """The clock time, and the offset from UTC."""
    named, late = np.nan, 0
    try:
        if _ISO.fullmatch(text):
            moment = datetime.fromisoformat(text)
        elif re.fullmatch(r"[3-6]\d{4}(?:[.,]\d+)?", text):  # a spreadsheet's days, 1982 to 2091
            return round((float(text.replace(",", ".")) - 25_569) * DAY), np.nan
        elif unix := re.fullmatch(r"(1\d{9})(?:\d{3}){0,3}(?:\.\d+)?", text):
            return float(unix[1]), 0.0
        else:
            text = text.upper()
            if (name := _ZONE_NAME.search(text)) and name[1] in HOURS_FROM_UTC:
                named, text = HOURS_FROM_UTC[name[1]] * HOUR, text[: name.start()].strip()
            for pattern, replacement in _SPELLINGS:
                text = pattern.sub(replacement, text)
            text, late = re.subn(r"(?<=[ T])24(?=:00(?!:(?!00)))", "00", text)
            moment = parse_date(text, day_first)
        if moment.year < 100:
            moment = moment.replace(year=moment.year + 2000)
    except ValueError:
        return _UNREAD
    if not 1900 < moment.year < 2200:
        return _UNREAD
    offset = moment.utcoffset()
    clock = round(moment.replace(tzinfo=UTC).timestamp()) + late * DAY
    return clock, named if offset is None else offset.total_seconds()
