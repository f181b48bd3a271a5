"""One cell's date, time of day or length of time, as seconds, with NaN for what cannot be read."""

import re
from datetime import date
from functools import lru_cache
from time import gmtime

import numpy as np

from dopd_torch.readers.times.zones import DAY, HOUR, utc_offset

# These two tell whether a cell looks like a date or a time of day, valid or not.
DATE = re.compile(
    r"(?<![\d.])(?:\d{1,4}([-/.])\d\d?\1\d{1,4}(?![.\d])|(?:19|20)\d{6}T\d\d)"
    r"|\b(?:\d\d?[- ][a-z]{3,9}\.?,?[- ]|[a-z]{3,9}\.? \d\d?,? )(?:\d{4}|\d\d)\b",
    re.I,
)
CLOCK = re.compile(r"'?\d\d?(?:[:.h]\d\d(?::\d\d(?:[.,]\d+)?)?|(?= ?[ap]\.?m))(?:[^\d.].*)?", re.I)

_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC"  # strptime's depend on the locale
_NUMERIC_DATE = re.compile(r"(\d{4}|\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d?)(?!\d)")
_NAMED_DATE = re.compile(
    r"(?:[A-Z]+,? )?(?:(\d\d?)[- ])?([A-Z]{3})[A-Z]*\.?(?: (\d\d?))?,?[- ](\d{4}|\d\d)\b"
)
_COMPACT_DATE = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?=(?:\d{4}|\d{6})?(?!\d))")
_TIME = re.compile(
    r"(?:(?P<hour>\d\d|\d(?=[:.H]\d| ?[AP]))"
    r"(?:(?P<mark>[:.H]?)(?P<minute>[0-5]\d)(?:(?P=mark)(?P<second>[0-5]\d(?:[.,]\d+)?))?)?)?"
    r" ?(?:(?P<half>[AP])\.?M\.?)? ?(?P<zone>[-+(A-Z].*)?"
)
# A zone after the time that is more than an offset, such as (CET/CEST), [Europe/Paris] or ET.
ZONE_NAME = re.compile(r" ?\[.*\]$| ?\([^()]{5,}\)$| [A-Za-z]+/[A-Za-z_/]+$| \(?[ECMP]P?T\)?$")
_REMARK = re.compile(rf"\*$| DST$| UHR$|{ZONE_NAME.pattern}")
_SPREADSHEET_DAYS = re.compile(r"[3-6]\d{4}(?:[.,]\d+)?")  # 1982 to 2091
_SPREADSHEET_1970 = 25_569
_UNIX_TIME = re.compile(r"(1\d{9})(?:\d{3}){0,3}(?:\.\d+)?")
_LENGTH_ON_A_CLOCK = re.compile(
    r"'?(?:(\d+) ?(?:days?,? |d ?|[.:](?=\d+:\d+:)))?(\d+):(\d\d?)(?::(\d\d?))?(?:\.\d+)?"
)
_LENGTH_IN_WORDS = re.compile(
    r"(?=.*[a-z])p?(?:(\d+) ?[dj][a-z]*,? ?)?t?(?:(\d+) ?h[a-z]*,? ?)?"
    r"(?:(\d+) ?(?:m[a-z]*,? ?|$))?(?:(\d+) ?s[a-z]*)?"
)


def parse_stamp(text: str, day_first: bool = True) -> tuple[float, float, float]:
    """The clock time, the same with day and month exchanged, and the offset from UTC."""
    if _SPREADSHEET_DAYS.fullmatch(text):
        clock = round((float(text.replace(",", ".")) - _SPREADSHEET_1970) * DAY)
        year, month, day = map(str, gmtime(clock)[:3])
        return clock, _midnight(year, day, month) + clock % DAY, np.nan
    if unix := _UNIX_TIME.fullmatch(text):
        return float(unix[1]), np.nan, 0.0
    text = _without_remark(text)
    if found := _NUMERIC_DATE.match(text):
        year, month, day = found.group(1, 3, 4)
        if len(year) < 4:
            day, month, year = found.group(1, 3, 4) if day_first else found.group(3, 1, 4)
    elif found := _NAMED_DATE.match(text):
        month = str(_MONTHS.find(found[2]) // 4 + 1)  # 0 for another word
        year, day = found[4], found[1] or found[3] or "0"
    elif found := _COMPACT_DATE.match(text):
        year, month, day = found.groups()
    else:
        return np.nan, np.nan, np.nan
    seconds, offset = _after_midnight(text[found.end() :].lstrip("-_T, "))
    return _midnight(year, month, day) + seconds, _midnight(year, day, month) + seconds, offset


def parse_time_of_day(text: str) -> tuple[float, float]:
    """The seconds after midnight, and the offset from UTC."""
    # A spreadsheet may put a date before a time of day.
    text = re.sub(r"^\d{4}-\d\d-\d\d[ T]", "", _without_remark(text))
    return _after_midnight(text) if text[:1].isdigit() else (np.nan, np.nan)


def parse_duration(text: str) -> float:
    """4:30:00, 1 day 02:00:00, 4h 30min or PT4H30M."""
    parts = _LENGTH_ON_A_CLOCK.fullmatch(text.lower()) or _LENGTH_IN_WORDS.fullmatch(text.lower())
    if not parts or not any(parts.groups()):
        return np.nan
    return float(np.dot([float(part) for part in parts.groups("0")], [DAY, HOUR, 60, 1]))


def _without_remark(text: str) -> str:
    text = text.upper().removeprefix("'")
    return text if text[-1:].isdigit() else _REMARK.sub("", text)  # The search is slow.


# A file has far fewer days and times of day than rows.
@lru_cache(maxsize=2**14)
def _midnight(year: str, month: str, day: str) -> float:
    try:
        found = date(int(year) + 2000 * (int(year) < 100), int(month), int(day))
    except ValueError:
        return np.nan
    is_likely = len(year) > 1 and year != "0000" and 1900 < found.year < 2200
    return (found - date(1970, 1, 1)).days * DAY if is_likely else np.nan


@lru_cache(maxsize=2**14)
def _after_midnight(text: str) -> tuple[float, float]:
    if not (found := _TIME.fullmatch(text)):
        return np.nan, np.nan
    parts = found.groupdict("0")
    hour = int(parts["hour"])
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "P")
    seconds = hour * HOUR + int(parts["minute"]) * 60 + float(parts["second"].replace(",", "."))
    offset = utc_offset(found["zone"] or "")
    is_valid = seconds <= DAY and not (found["zone"] and np.isnan(offset))
    return (seconds, offset) if is_valid else (np.nan, np.nan)
