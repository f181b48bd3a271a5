"""Puts the rows of a series on even steps, and fills the steps that have none."""

from dataclasses import dataclass

import numpy as np

from dopd_torch.readers.messages import Refusal, counted, listed
from dopd_torch.readers.series.clock import usual_step
from dopd_torch.readers.tables.table import Column, Floats, Integers, Mask
from dopd_torch.readers.times.zones import DAY, HOUR, Seconds, iso

MAX_VALUES = 30_000_000
MAX_HELD_SECONDS = 3 * HOUR


@dataclass(frozen=True)
class Steps:
    time: Seconds
    seconds: int
    index: Integers  # each row's first step, or -1
    length: Seconds  # each row's own
    dates: Column

    def place(self, cells: list[tuple[Integers, Floats]]) -> Floats:
        """A column for each pair of rows and amounts, with NaN where it has none."""
        values = np.full((len(self.time), len(cells)), np.nan)
        repeats, differs = np.zeros((2, len(self.index)), dtype=bool)
        for column, (rows, amounts) in enumerate(cells):
            known = ~np.isnan(amounts) & (self.index[rows] >= 0)
            # A row that is longer than a step is repeated for each step that it covers.
            counts = np.maximum(self.length[rows[known]] // self.seconds, 1).astype(np.int64)
            rows, amounts = np.repeat(rows[known], counts), np.repeat(amounts[known], counts)
            within = np.arange(len(rows)) - np.repeat(counts.cumsum() - counts, counts)
            at = self.index[rows] + within
            taken, from_end = np.unique(at[::-1], return_index=True)
            last = len(at) - 1 - from_end
            values[taken, column] = amounts[last]
            repeats[np.delete(rows, last)] = True
            differs[rows[values[at, column] != amounts]] = True
        if differs.sum() > max(len(differs) / 5, 1):
            fix = "keep one row a time, or add a column such as zone that tells them apart"
            raise self.dates.refusal(differs, "comes again with another value, as many do", fix)
        self.dates.note_any(repeats & ~differs, "Left out", "whose time a later row repeats")
        self.dates.note_any(differs, "Left out", "whose time a later row gives another value for")
        return values


def find_steps(start: Seconds, length: Seconds, keys: Integers, width: int, dates: Column) -> Steps:
    """`length` is NaN where a row gives no end."""
    order = np.argsort(keys, kind="stable")
    if ((np.diff(start[order]) < 0) & (np.diff(keys[order]) == 0)).any():
        dates.notes.append("Sorted the rows by time.")
    # Spreadsheets' times are a second off, and some intervals end at 59:59.
    if np.nan_to_num(usual_step(start)) >= 58 and (np.abs((start + 30) % 60 - 30) <= 1).all():
        start = np.round(start / 60) * 60
    length = np.where(length > 60, np.ceil(length / 60) * 60, np.where(length > 0, length, np.nan))
    step = usual_step(start)
    # Each key's rows are moved millennia apart, so that none runs into another key's.
    length = _without_clock_changes(start + keys * 1e11, length)
    if not np.isnan(length).all():
        edges = np.concatenate([start, (start + length)[~np.isnan(length)]]) - start.min()
        shared = float(np.gcd.reduce(edges.astype(np.int64)))
        step = shared if shared >= 300 or np.isnan(step) else step
    if np.isnan(step):
        cause = "there are values for only one time, so a step has no length"
        raise Refusal(cause, "give two times or more")
    phases, counts = np.unique(start % step, return_counts=True)
    between = start % step != phases[counts.argmax()]
    if between.mean() > 0.25:
        fix = "give a row every hour, or at any other fixed step"
        raise dates.refusal(between, f"lies between steps of {step / 60:g} minutes", fix)
    dates.note_any(between, "Left out", f"between the steps of {step / 60:g} minutes")
    length = np.where(np.isnan(length), step, length)
    first = start[~between].min()
    count = ((start + np.maximum(length // step, 1) * step)[~between].max() - first) // step
    if max(count * width, length.sum() / step) > MAX_VALUES:
        cause = f"the times from {iso(first)} to {iso(start.max())} make over {MAX_VALUES:,} values"
        raise Refusal(cause, "correct a stray date, or use a part of the file")
    index = np.where(between, -1, (start - first) // step).astype(np.int64)
    return Steps(first + step * np.arange(count), int(step), index, length, dates)


def _without_clock_changes(start: Seconds, length: Seconds) -> Seconds:
    """An end that was read across a clock change runs into the next row, which sets it right."""
    starts = np.append(np.unique(start), np.inf)
    room = starts[np.searchsorted(starts, start, side="right")] - start
    return np.minimum(length, room)


def fill_gaps(values: Floats, step: int, clock: Seconds, notes: list[str]) -> Floats:
    """Fills from earlier steps alone, so that none sees later data, nor how long its gap lasts."""
    steps = np.arange(len(values))
    held, copied, unknown = np.zeros((3, len(values)), dtype=bool)
    day = DAY // step if DAY % step == 0 else 1
    for column in values.T:
        if not (missing := np.isnan(column)).any():
            continue
        latest = np.maximum.accumulate(np.where(missing, -1, steps))
        age = steps - latest
        old = missing & (latest >= 0) & (age * step > max(MAX_HELD_SECONDS, step))
        column[:] = np.where(latest < 0, 0, column[latest])
        # In order of time, since the day before may itself be filled.
        later = np.flatnonzero(old & (steps >= day))
        for part in np.split(later, np.flatnonzero(np.diff(later // day)) + 1):
            column[part] = column[part - day]
        old &= steps >= day
        held |= missing & (latest >= 0) & ~old
        copied |= old
        unknown |= latest < 0
    for rows, how in [
        (held, "the last value before"),
        (copied, "the same time of the day before, as the gap is long"),
        (unknown, "0, in columns that have not yet begun"),
    ]:
        if rows.any():
            first = iso(clock[rows.argmax()])
            notes.append(
                f"Filled {counted(rows.sum(), 'missing step')} with {how} (first: {first})."
            )
    return values


def note_mostly_filled(names: list[str], filled: Mask, steps: str, notes: list[str]) -> None:
    """`filled` is [steps, names], and `steps` says which steps those are."""
    if (mostly := np.flatnonzero(filled.mean(axis=0) >= 0.5)).size:
        notes.append(
            f"Do not rely on {listed([names[k] for k in mostly])}: up to "
            f"{filled.mean(axis=0).max():.0%} of {steps} have no value in the file, and are filled "
            "in. Add the missing rows, or use a part of the file that has them."
        )
