"""A link table's column of dates, times of day or plain numbers, as seconds."""

import numpy as np

from dopd_torch.readers.messages import Refusal
from dopd_torch.readers.tables.quantities import cell_digits, read_quantities
from dopd_torch.readers.tables.table import Column
from dopd_torch.readers.times.cells import parse_stamp, parse_time_of_day
from dopd_torch.readers.times.day_order import is_day_first
from dopd_torch.readers.times.zones import DAY, Seconds

SECONDS_PER_UNIT = {
    **dict.fromkeys(["s", "sec", "seconds", "utc"], 1.0),
    **{"ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0},
}


def read_times(column: Column) -> Seconds | None:
    """Seconds since the earliest row, or None unless all rows have one and the same reading."""
    try:
        seconds = _numbers(column) if cell_digits(column.texts[0]) else _clock_times(column)
    except Refusal:
        seconds = _clock_times(column)
    return seconds - seconds.min() if (np.abs(seconds) <= 1e20).all() else None


def _numbers(column: Column) -> Seconds:
    seconds = read_quantities(column)
    spreadsheet_days = ((seconds > 30_000) & (seconds < 70_000)).all()  # 1982 to 2091
    if spreadsheet_days and column.heading in ("date", "datetime"):
        return np.round(seconds * DAY, 3)
    # As seconds these would be past the year 5000: Unix time in ms, us or ns.
    while not column.unit and 1e11 < seconds.min() <= 1e20:
        seconds /= 1000
    return seconds


def _clock_times(column: Column) -> Seconds:
    doubts: list[str] = []
    day_first = is_day_first([column], doubts)
    clock, swapped, offset = column.numbers(lambda text: parse_stamp(text, day_first)).T
    # 01/02/2024 does no harm as long as both readings space the rows alike.
    is_sure = not doubts or np.ptp(clock - swapped) < 1e-3
    if np.isnan(clock).all():
        clock, offset = column.numbers(parse_time_of_day).T
        # Without dates, a step back may be midnight or a row out of order.
        is_sure = (np.diff(clock - np.nan_to_num(offset)) >= 0).all()
    if not np.isnan(offset).all():
        clock = clock - offset
    return np.where(is_sure, clock, np.nan)
