"""A column of dates, times of day or plain numbers, as seconds."""

import re
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dopd_torch.errors import InputError
from dopd_torch.readers.tables.quantities import read_quantities
from dopd_torch.readers.tables.table import Column

SECONDS_PER_UNIT = {
    **dict.fromkeys(["s", "sec", "seconds", "utc"], 1.0),
    **{"ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0},
}

_DATE = re.compile(r"(\d{1,4})([-/.])(\d\d?)\2(\d{1,4})(?:[-_T, ]+(.+))?")
_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC"
_NAMED_DATE = re.compile(
    r"(?:[A-Z]+,? )?(?:(\d\d?)[- ])?([A-Z]{3})[A-Z]*\.?(?: (\d\d?))?,?[- ](\d{4}|\d\d)\b(.*)"
)
_CLOCK = re.compile(r"(\d\d?)[:.](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?\s*([AP]M)?\s*(Z|UTC|[+-].+)?")


def read_times(column: Column) -> NDArray[np.float64] | None:
    """Seconds since the earliest row, or None unless all rows have one and the same reading."""
    for read in (_numbers, _dates, _times_of_day):
        seconds = read(column)
        if seconds is not None:
            return seconds - seconds.min()
    return None


def _numbers(column: Column) -> NDArray[np.float64] | None:
    try:
        seconds = read_quantities(column)
    except InputError:
        return None
    if np.abs(seconds).max() > 1e20:
        return None
    spreadsheet_days = ((seconds > 30_000) & (seconds < 70_000)).all()  # 1982 to 2091
    if spreadsheet_days and column.heading in ("date", "datetime"):
        return np.round(seconds * 86_400, 3)
    # As seconds these would be past the year 5000: Unix time in ms, us or ns.
    while not column.unit and seconds.min() > 1e11:
        seconds /= 1000
    return seconds


def _dates(column: Column) -> NDArray[np.float64] | None:
    day_first = _parse_all(column, partial(parse_date, day_first=True))
    if not any(re.match(r"\d\d?[-/]", text) for text in column.texts):
        return day_first
    month_first = _parse_all(column, partial(parse_date, day_first=False))
    if day_first is None or month_first is None:
        return month_first if day_first is None else day_first
    # 01/02/2024 does no harm as long as both readings space the rows alike.
    return day_first if np.ptp(day_first - month_first) < 1e-3 else None


def _times_of_day(column: Column) -> NDArray[np.float64] | None:
    seconds = _parse_all(column, lambda text: parse_date(f"2000-01-01 {text}", day_first=True))
    # Without dates, a step back may be midnight or a row out of order.
    return seconds if seconds is not None and (np.diff(seconds) >= 0).all() else None


def _parse_all(column: Column, parse: Callable[[str], datetime]) -> NDArray[np.float64] | None:
    try:
        moments = [parse(text.upper()) for text in column.texts]
    except ValueError:
        return None
    if len({moment.tzinfo is None for moment in moments}) > 1:
        return None
    seconds = [moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() for moment in moments]
    return np.array(seconds)[column.codes]


def parse_date(text: str, day_first: bool) -> datetime:
    date = _DATE.fullmatch(_with_numeric_month(text))
    clock = date and _CLOCK.fullmatch(date[5] or "0:00")
    if not date or not clock:
        return datetime.fromisoformat(text)
    if len(date[1]) == 4:
        year, month, day = date.group(1, 3, 4)
    else:
        day, month, year = date.group(1, 3, 4) if day_first else date.group(3, 1, 4)
        year = f"20{year}" if len(year) == 2 else year
    hour, minute, second, half, zone = clock.groups("")
    if half:
        hour = str(int(hour) % 12 + 12 * (half == "PM"))
    time = f"{hour:0>2}:{minute}:{second or '00'}{zone.replace('UTC', 'Z')}"
    return datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}T{time}")


def _with_numeric_month(text: str) -> str:
    """11-JAN-18 and JANUARY 11, 2018 give 2018-1-11. strptime's names depend on the locale."""
    named = _NAMED_DATE.fullmatch(text)
    if not named:
        return text
    day_before, month, day_after, year, clock = named.groups("")
    year = f"20{year}" if len(year) == 2 else year
    return f"{year}-{_MONTHS.split().index(month) + 1}-{day_before or day_after}{clock}"
