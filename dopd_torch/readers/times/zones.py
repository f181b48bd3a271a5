"""Time zones, for whole columns. Clock times and instants are seconds since 1970."""

import re
from bisect import bisect_left
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import pairwise
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from numpy.typing import NDArray

from dopd_torch.errors import InputError
from dopd_torch.readers.messages import quoted
from dopd_torch.readers.tables.header import words

Seconds = NDArray[np.float64]
HOUR, DAY = 3600, 86_400

_SHIFT = r" ?([+-])([01]?\d|2[0-3])(?::?([0-5]\d))?"
# IST and others with several common meanings are left out. CST is North America's.
_HOURS_FROM_UTC = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2},
    **{"MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "KST": 9, "AWST": 8, "ACST": 9.5},
    **{"ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "HST": -10, "AKST": -9},
    **{"AKDT": -8, "PST": -8, "PDT": -7, "MST": -7, "MDT": -6, "CST": -6, "CDT": -5},
    **{"EST": -5, "EDT": -4},
}
# One zone for each common rule of clock changes, with the names that headings give it.
_SEASONAL = {
    "Europe/Brussels": "cet|cest|mez|mesz|central european",
    "Europe/London": "bst|uk time|wet west",
    "Europe/Helsinki": "eet|eest|eastern european",
    "America/New_York": "ept|et|edt|(?<!australian )eastern",
    "America/Chicago": "cpt|ct|cdt|central time",
    "America/Denver": "mpt|mdt|mountain",
    "America/Los_Angeles": "ppt|pt|pdt|pacific",
    "America/Halifax": "adt",
    "America/Anchorage": "akdt",
    "Australia/Sydney": "aedt",
    "Australia/Adelaide": "acdt",
    "Pacific/Auckland": "nzdt",
    "America/Santiago": "clst",
    "America/Sao_Paulo": "brst",
}


def find_zone(name: str) -> tzinfo | None:
    with suppress(ZoneInfoNotFoundError, ValueError, OSError):
        return UTC if name == "UTC" else ZoneInfo(name)
    return None


def named_zone(name: str) -> tzinfo:
    if zone := find_zone(name):
        return zone
    raise InputError(f"{quoted(name)} is not a time zone; give a name such as Europe/Paris or UTC.")


def fixed_zone(offset: float) -> tzinfo:
    return timezone(timedelta(seconds=float(offset)))


def seasonal_zones() -> list[tzinfo]:
    return [zone for name in _SEASONAL if (zone := find_zone(name))]


def utc_offset(text: str) -> float:
    """The seconds in +01:00, GMT+1 or CET, and NaN for other text."""
    if shift := re.fullmatch(rf"(?:UTC|GMT)?{_SHIFT}(?: \(?[A-Z]{{3,4}}\)?)?", text):
        return int(f"{shift[1]}1") * (int(shift[2]) * HOUR + int(shift[3] or 0) * 60)
    return _HOURS_FROM_UTC.get(text.strip("()"), np.nan) * HOUR


def heading_zone(title: str) -> tzinfo | None:
    """The zone that a heading names. Operators write CET for a clock that has summer time too."""
    title = re.sub("[\u2212\u2013]", "-", title)
    title = re.sub(r"(?<=\d)\.(?:5|30)\b", ":30", title)  # UTC+9.5
    # Etc/GMT+5 is five hours behind UTC.
    if reverse := re.search(r"Etc/GMT[+-]\d+", title):
        return find_zone(reverse[0])
    if shifted := re.search(rf"(?:UTC|GMT){_SHIFT}\b", title.upper()):
        return fixed_zone(utc_offset(shifted[0]))
    for place in re.findall(r"[A-Z][a-z]+/[A-Z][A-Za-z_]+", title):  # Date/Time may come first.
        if zone := find_zone(place):
            return zone
    heading = words(title)
    for name, spellings in _SEASONAL.items():
        if re.search(rf"\b(?:{spellings})\b(?! heure)", heading):
            return named_zone(name)
    for word in heading.upper().split():
        if word in _HOURS_FROM_UTC and word != "Z":
            return fixed_zone(utc_offset(word))
    return UTC if re.search(r"^utc|utc$", heading) else None


def changes(zone: tzinfo, times: Seconds) -> tuple[Seconds, Seconds]:
    """The instants around `times` at which the clock changes, and the offsets between them."""

    def offset(instant: int) -> float:
        moment = (datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=instant)).astimezone(zone)
        return (moment.utcoffset() or timedelta()).total_seconds()

    known = times[~np.isnan(times)]
    first, last = (int(known.min()), int(known.max())) if len(known) else (0, 0)
    weeks = [(start, offset(start)) for start in range(first - 2 * DAY, last + 9 * DAY, 7 * DAY)]
    instants, offsets = [], [weeks[0][1]]
    for (start, before), (end, after) in pairwise(weeks):
        if before != after:
            seconds = range(start, end)
            instants.append(start + bisect_left(seconds, True, key=lambda t: offset(t) == after))
            offsets.append(after)
    return np.array(instants, dtype=float), np.array(offsets)


def offsets_at(zone: tzinfo, instants: Seconds) -> Seconds:
    at, offsets = changes(zone, instants)
    return offsets[np.searchsorted(at, instants, side="right")]


def to_instants(zone: tzinfo, clock: Seconds) -> tuple[Seconds, Seconds]:
    """By the offset before a clock change, and by the one after.

    The second is later for a time that comes twice, and earlier for one that the clock skips.
    """
    at, offsets = changes(zone, clock)
    ahead, behind = np.maximum(offsets[:-1], offsets[1:]), np.minimum(offsets[:-1], offsets[1:])
    before = offsets[np.searchsorted(at + ahead, clock, side="right")]
    after = offsets[np.searchsorted(at + behind, clock, side="right")]
    return clock - before, clock - after


def zone_of_offsets(instants: Seconds, offsets: Seconds, notes: list[str]) -> tzinfo:
    """The clock that shows the most instants as the file does."""
    values, counts = np.unique(offsets, return_counts=True)
    best = fixed_zone(values[counts.argmax()])
    if len(values) > 1:
        zones = [best, *seasonal_zones()]
        misses = [int((offsets_at(zone, instants) != offsets).sum()) for zone in zones]
        best = zones[int(np.argmin(misses))]
        note = f"The offsets from UTC vary; times are shown on the clock of {best}"
        notes.append(note + (f", from which {min(misses):,} differ." if min(misses) else "."))
    return best


def iso(seconds: float) -> str:
    return str(np.datetime64(int(seconds), "s"))
