"""Whether the day or the month comes first: in a file, and in single rows of a log."""

import re

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dopd_torch.readers.tables.table import Column, Mask
from dopd_torch.readers.times.cells import parse_stamp
from dopd_torch.readers.times.zones import DAY, Seconds


def is_day_first(columns: list[Column], doubts: list[str]) -> bool:
    """The order in which more dates exist, or else the one that keeps them closer together."""
    texts = (text for column in columns for text in column.texts)
    found = (re.match(r"'?(\d\d?([-/.])\d\d?\2\d+)", text) for text in texts)
    dates = sorted({match[1] for match in found if match})
    by_day, by_month, _ = np.reshape([parse_stamp(date) for date in dates], (-1, 3)).T
    if (unread := np.isnan(by_day).sum()) != np.isnan(by_month).sum():
        return bool(unread < np.isnan(by_month).sum())
    if np.array_equal(by_day, by_month, equal_nan=True) or "." in dates[0]:
        return True
    spans = [np.nanmax(days) - np.nanmin(days) for days in (by_day, by_month)]
    day_first = bool(spans[0] < spans[1]) if spans[0] != spans[1] else "-" in dates[0]
    example = dates[int(np.nanargmax(np.abs(by_day - by_month)))]
    doubts.append(
        f"Read {example} with the {'day' if day_first else 'month'} first, though no date proves "
        "it; if that is wrong, write the dates as year-month-day."
    )
    return day_first


def unswapped(arrivals: Seconds, departures: Seconds) -> tuple[Seconds, Seconds]:
    """Puts back the days and months that a spreadsheet exchanged in some rows of a log.

    Each argument is [2, rows]: as written, and swapped. The second reading counts where the first
    is no date, or where the log's order or the length of the stay shows it.
    """
    (start, other_start), (end, other_end) = _both_ways(*arrivals), _both_ways(*departures)
    moved = _out_of_order(start, other_start)
    start, other_start = np.where(moved, [other_start, start], [start, other_start])
    # Choice 0 changes nothing, 1 swaps the departure, 2 the arrival, and 3 both.
    starts = np.array([start, start, other_start, other_start])
    ends = np.array([end, other_end, end, other_end])
    # A swap moves a date by 27 days or more, so it shows where it makes a stay short.
    stays = np.where(ends >= starts, ends - starts, np.inf)
    short = stays < 3 * DAY
    suspect = (end < start) | (end - start > 26 * DAY)
    choice = np.where(suspect, short.argmax(axis=0), 0)
    # In a log with no day above 12, what one stay shows goes for all.
    if (choice == 3).any() and (np.isnan(arrivals[0]) == np.isnan(arrivals[1])).all():
        choice = np.where((choice == 0) & short[3], 3, choice)
    is_long = ~np.choose(choice, short)
    stays[2:, moved] = np.inf  # The log's order has settled these arrivals.
    # Where other rows were swapped, or the stay would be negative, a longer one is proof enough.
    is_swapped = (choice > 0) | moved | (np.isnan(arrivals[0]) & ~np.isnan(start))
    proven = is_long & suspect & (stays.min(axis=0) < 26 * DAY) & (is_swapped.any() | (end < start))
    choice = np.where(proven, stays.argmin(axis=0), choice)
    # A spreadsheet that swapped nearly every departure that it could did so in long stays too.
    sure = choice[~is_long & ~np.isnan(other_end)] % 2
    if len(sure) >= 3 and sure.mean() > 0.9:
        choice |= is_long & (other_end > np.choose(choice, starts) - DAY)
    return np.choose(choice, starts), np.choose(choice, ends)


def _both_ways(clock: Seconds, swapped: Seconds) -> tuple[Seconds, Seconds]:
    """The first reading that is a date, and the other where that is another date."""
    differs = ~np.isnan(clock) & (swapped != clock)
    return np.where(np.isnan(clock), swapped, clock), np.where(differs, swapped, np.nan)


def _out_of_order(clock: Seconds, other: Seconds) -> Mask:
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

    def is_between(times: Seconds) -> Mask:
        return (times > low - 2 * DAY) & (times < high + 2 * DAY)

    def is_close(times: Seconds) -> Mask:
        return np.minimum(np.abs(times - low), np.abs(times - high)) < 14 * DAY

    strays = ~is_between(clock) & ~np.isnan(clock) & (low < high)
    mended = is_between(other) & is_close(other)
    swapped = strays & mended
    if swapped.sum() <= 4 * (strays & ~mended).sum():
        return np.zeros(len(clock), dtype=bool)
    # Before the first sure date and after the last, only nearness can tell.
    return swapped | (mended & ~is_close(clock) & np.isinf(high - low))
