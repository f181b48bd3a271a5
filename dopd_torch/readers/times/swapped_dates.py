"""Puts back the days and months that a spreadsheet exchanged in some rows of a log."""

import re
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from dopd_torch.readers.messages import counted
from dopd_torch.readers.tables.table import Column
from dopd_torch.readers.times.stamps import Stamps, read_stamps
from dopd_torch.readers.times.zones import DAY, Seconds


@dataclass(frozen=True)
class Moment:
    """The columns that give one end of a stay."""

    date: Column
    clock: Column | None


def unswapped(
    begins: Moment,
    ends: Moment | None,
    arrival: Stamps,
    departure: Stamps | None,
    day_first: bool,
    notes: list[str],
) -> tuple[Stamps, Stamps | None]:
    """Exchanges day and month where the date cannot be, or the stay or the log's order shows it."""
    start, other_start = _both_ways(begins, arrival, day_first)
    changed = np.isnan(arrival.clock) & ~np.isnan(start)
    moved = _out_of_order(start, other_start)
    start, other_start = np.where(moved, other_start, start), np.where(moved, start, other_start)
    if ends and departure:
        end, other_end = _both_ways(ends, departure, day_first)
        starts = np.array([start, start, other_start, other_start])
        finishes = np.array([end, other_end, end, other_end])
        # A swap moves a date by 27 days or more, so it shows where it makes a stay short.
        short = (finishes >= starts) & (finishes - starts < 3 * DAY)
        suspect = (end < start) | (end - start > 26 * DAY)
        choice = np.where(suspect, short.argmax(axis=0), 0)
        # In a log with no day above 12, what one stay shows goes for all.
        if (choice == 3).any() and not (_day(start[~np.isnan(start)]) >= 12).any():
            choice = np.where((choice == 0) & short[3], 3, choice)
        start, end = np.choose(choice, starts), np.choose(choice, finishes)
        changed |= ~np.isnan(end) & (end != departure.clock)
        departure = replace(departure, clock=end)
    changed |= ~np.isnan(start) & (start != arrival.clock)
    if changed.any():
        notes.append(
            f"Exchanged day and month in {counted(changed.sum(), 'row')}, as the date, the length "
            f"of the stay or the log's order showed (first: row {changed.argmax() + 1})."
        )
    return replace(arrival, clock=start), departure


def _both_ways(moment: Moment, stamps: Stamps, day_first: bool) -> tuple[Seconds, Seconds]:
    """The clock times, and the same with day and month exchanged where that is a date too."""
    clock = stamps.clock
    if (unread := np.isnan(clock)).any():
        date = moment.date.select(unread)
        date = date.rewritten(lambda text: re.sub(r"^(\d{4})-(\d\d)-(\d\d)", r"\1-\3-\2", text))
        time = moment.clock and moment.clock.select(unread)
        clock = clock.copy()
        clock[unread] = read_stamps(date, time, not day_first).clock
    days = (np.nan_to_num(clock) // DAY).astype(np.int64).astype("datetime64[D]")
    months, years = days.astype("datetime64[M]"), days.astype("datetime64[Y]")
    day, month = _day(np.nan_to_num(clock)), (months - years).astype(int)
    other = (years.astype("datetime64[M]") + day).astype("datetime64[D]") + month
    numeric = moment.date.where(lambda text: bool(re.match(r"\d+[-/.]\d+[-/.]", text)))
    swaps = numeric & (day < 12) & (day != month)
    return clock, np.where(swaps, clock + (other - days).astype(int) * DAY, np.nan)


def _day(clock: Seconds) -> NDArray[np.int64]:
    """The day of the month, from 0."""
    days = (clock // DAY).astype(np.int64).astype("datetime64[D]")
    return (days - days.astype("datetime64[M]")).astype(np.int64)


def _out_of_order(clock: Seconds, other: Seconds) -> NDArray[np.bool_]:
    """The rows that lie between the sure dates around them only when swapped.

    There are none unless swaps explain nearly all of the log's disorder.
    """
    sure = np.flatnonzero(np.isnan(other) & ~np.isnan(clock))
    if len(sure) < 5:
        return np.zeros(len(clock), dtype=bool)
    if np.sign(np.diff(clock[sure])).sum() < 0:  # newest first
        clock, other = -clock, -other
    place = np.searchsorted(sure, np.arange(len(clock)))
    # One row that was logged late must not mislead those around it.
    anchors = np.median(sliding_window_view(np.pad(clock[sure], 2, "edge"), 5), axis=1)
    low, high = np.append(-np.inf, anchors)[place], np.append(anchors, np.inf)[place]

    def is_between(times: Seconds) -> NDArray[np.bool_]:
        return (times > low - 2 * DAY) & (times < high + 2 * DAY)

    def is_close(times: Seconds) -> NDArray[np.bool_]:
        return np.minimum(np.abs(times - low), np.abs(times - high)) < 14 * DAY

    strays = ~is_between(clock) & ~np.isnan(clock) & (low < high)
    mended = is_between(other) & is_close(other)
    swapped = strays & mended
    if swapped.sum() <= 4 * (strays & ~mended).sum():
        return np.zeros(len(clock), dtype=bool)
    # Before the first sure date and after the last, only nearness can tell.
    return swapped | (mended & ~is_close(clock) & np.isinf(high - low))
