"""Columns of dates and clock times, and the zones that go with them."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from functools import partial

import numpy as np

from dopd_torch.readers.messages import counted, quoted
from dopd_torch.readers.tables.table import Column
from dopd_torch.readers.times.cells import DATE, ZONE_NAME, parse_stamp, parse_time_of_day
from dopd_torch.readers.times.day_order import is_day_first
from dopd_torch.readers.times.zones import (
    DAY,
    Seconds,
    find_zone,
    heading_zone,
    to_instants,
    utc_offset,
)

ZONE_HEADING = re.compile(r"\b(?:time ?zone|tz|fuseau|zeitzone|utc offset)\b")


@dataclass(frozen=True)
class Stamps:
    """A moment for each row, with NaN where it cannot be read."""

    date: Column
    time: Column  # the same column, unless the times of day have their own
    clock: Seconds  # as written
    swapped: Seconds  # with day and month exchanged
    offset: Seconds  # from UTC; NaN where the file gives none
    zone: tzinfo | None  # where the file names one for the clock

    def at(self, time: Column) -> "Stamps":
        """The same days, at the times of day in another column."""
        seconds, offset = time.numbers(parse_time_of_day).T.round()
        clock, swapped = (days // DAY * DAY + seconds for days in (self.clock, self.swapped))
        zone = heading_zone(time.name) or self.zone
        return _with_cell_zones(Stamps(self.date, time, clock, swapped, offset, zone))

    def in_zones_of(self, column: Column) -> "Stamps":
        """Applies a column of zones' names, abbreviations or offsets."""
        offset, zone, most_rows, unknown = self.offset.copy(), self.zone, 0, []
        if zone is UTC:
            offset, zone = np.nan_to_num(offset), None
        shift = np.zeros(len(offset))
        for code, text in enumerate(column.texts[:1000]):
            text, rows = text.strip("."), column.codes == code
            bare = rows & np.isnan(offset)
            if not np.isnan(fixed := utc_offset(text.upper())):
                # A time that has its own offset, such as UTC's, moves to the column's clock.
                shift[rows & ~bare] = fixed - offset[rows & ~bare]
                offset[rows] = fixed
            elif place := find_zone(text) or heading_zone(text):
                # On a single clock, it is left to the rows' order to tell a repeated hour apart.
                if self.zone not in (None, place) or sum(map(bool, column.texts)) > 1:
                    clock = self.clock[bare]
                    offset[bare] = clock - to_instants(self.zone or place, clock)[0]
                if rows.sum() > most_rows:
                    zone, most_rows = place, rows.sum()
            elif text:
                unknown.append(text)
        if unknown:
            names = counted(len(unknown), "time zone")
            note = f"Ignored {names} of unknown meaning, such as {quoted(unknown[0])}."
            if note not in column.notes:  # Starts and ends share it.
                column.notes.append(note)
        return Stamps(self.date, self.time, self.clock + shift, self.swapped + shift, offset, zone)


def has_dates(column: Column, serial: bool = False) -> bool:
    """`serial` admits Unix time, a spreadsheet's day numbers and 20240314."""
    return column.mostly(lambda text: DATE.search(text) or (serial and parse_stamp(text)[0] > 0))


def read_dates(columns: list[Column]) -> list[Stamps]:
    """Columns of one file, and so with one order of day and month. Times are to the second."""
    parse = partial(parse_stamp, day_first=is_day_first(columns, columns[0].notes))
    found = []
    for column in columns:
        clock, swapped, offset = column.numbers(parse).T.round()
        found.append(Stamps(column, column, clock, swapped, offset, heading_zone(column.name)))
    return list(map(_with_cell_zones, found))


def _with_cell_zones(stamps: Stamps) -> Stamps:
    """The zones that are named after the times count as a column of zones."""
    names = ["".join(ZONE_NAME.findall(text)).strip(" ()[]") for text in stamps.time.texts]
    if not np.isnan(stamps.offset).all():  # Beside an offset, a zone's name in words is a remark.
        names = [name if "/" in name else "" for name in names]
    if not any(names):
        return stamps
    texts, codes = np.unique(names, return_inverse=True)
    column = replace(stamps.time, texts=texts.tolist(), codes=codes[stamps.time.codes])
    return stamps.in_zones_of(column)
