"""A time series of load, output, prices or carbon intensity, as grid operators publish them."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, tzinfo
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from dopd_torch.errors import InputError
from dopd_torch.readers.messages import FilePath, Refusal, counted, listed, names_the_file, quoted
from dopd_torch.readers.series import columns
from dopd_torch.readers.series.choice import choose
from dopd_torch.readers.series.clock import find_timeline
from dopd_torch.readers.series.steps import fill_gaps, find_steps, note_mostly_filled
from dopd_torch.readers.series.times import TIME_WORD, marked_repeats, read_row_times
from dopd_torch.readers.series.units import converted, in_megawatts
from dopd_torch.readers.tables.export import Export, read_export
from dopd_torch.readers.tables.header import width_of, words
from dopd_torch.readers.tables.table import Column, Floats, Mask, is_blank
from dopd_torch.readers.times.cells import DATE
from dopd_torch.readers.times.stamps import Stamps
from dopd_torch.readers.times.zones import named_zone


@dataclass(frozen=True)
class Series:
    """K evenly spaced steps. Without a zone, `time` runs on from the first row's clock time."""

    time: NDArray[np.datetime64]  # [K], each step's start; in UTC if there is a zone
    step_seconds: int
    zone: tzinfo | None
    names: list[str]
    values: Floats  # [K, len(names)]
    units: list[str]  # "MW" for any power, or energy in a step
    notes: list[str]
    additive: bool  # whether the columns are plainly meant to be summed
    filled: Mask  # [K, len(names)], true where the file has no value
    clock: NDArray[np.datetime64]  # [K], each step's start on the file's clock, which may jump

    def label(self, k: int) -> str:
        """The start of step k in ISO 8601, on the file's own clock."""
        if self.zone is None:
            return str(self.clock[k])
        return self.time[k].item().replace(tzinfo=UTC).astimezone(self.zone).isoformat()


@names_the_file
def read_series(
    path: FilePath,
    column: str | Sequence[str] | None = None,
    zone: str | None = None,
    holds: str | None = None,
) -> Series:
    """Reads the named columns, or all that hold actual values.

    `zone` names the clock of times that have none, and the clock on which to show the others.
    `holds` is "load" or "price", and leaves out the columns whose headings show something else.
    """
    if holds not in (None, "load", "price"):
        raise InputError(f"holds {quoted(str(holds))} is unknown; use load or price.")
    given_zone = None if zone is None else named_zone(zone)
    tests = [_names_a_time, _stands_above_dates]
    export = read_export(path, tests, lambda _: True, _dated_records, "time,load_mw")
    notes = export.notes
    stamps, length, at_end = read_row_times(export)
    numeric, labels = columns.values_and_labels(export)
    key_columns, keys = columns.find_keys(labels, stamps.clock)
    sources = choose(columns.list_sources(numeric, labels, key_columns, keys), column, holds)
    amounts = {c: _amounts(export, c) for c in dict.fromkeys(source.column for source in sources)}

    wanted = np.isin(keys, [source.key for source in sources])
    has_value = np.asarray(~np.isnan(list(amounts.values())).all(axis=0))
    rows = _usable_rows(wanted, has_value, stamps)
    keys, places = keys[rows], np.flatnonzero(rows)
    timeline = find_timeline(stamps, rows, at_end, keys, marked_repeats(export)[rows], given_zone)
    steps = find_steps(timeline.start, length[rows], keys, len(sources), stamps.date.select(rows))
    clock = timeline.clock(steps.time)

    cells, powers = [], []
    for source in sources:
        own = np.flatnonzero(keys == source.key)
        amount, units = amounts[source.column][places[own]], source.row_units.select(places[own])
        cells.append((own, converted(amount, source.unit, units, steps.length[own])))
        powers += units.texts if in_megawatts(source.unit) else []
    _note_units(powers, notes)
    values = steps.place(cells)

    additive = columns.are_zones(sources, key_columns, ~np.isnan(values))
    kept = (~np.isnan(values)).sum(axis=0) > 0
    if empty := [sources[k].name for k in np.flatnonzero(~kept)]:
        notes.append(f"Left out {listed(empty)}, for lack of values.")
    total = columns.find_total(sources, values, are_loads=holds == "load")
    if total is not None and (column is None or key_columns):
        notes.append(f"Left out {quoted(sources[total].name)}, which is the sum of the others.")
        kept[total], additive = False, True
    sources, values = [sources[k] for k in np.flatnonzero(kept)], values[:, kept]
    names, filled = [source.name for source in sources], np.isnan(values)
    note_mostly_filled(names, filled, "the steps", notes)
    return Series(
        time=steps.time.astype("datetime64[s]"),
        step_seconds=steps.seconds,
        zone=timeline.zone,
        names=names,
        values=fill_gaps(values, steps.seconds, clock, notes),
        units=["MW" if in_megawatts(source.unit) else source.unit for source in sources],
        notes=notes,
        additive=additive,
        filled=filled,
        clock=clock.astype("datetime64[s]"),
    )


def _dated_records(keys: list[str], count: int) -> float:
    """Of the lists in a JSON file, the longest with times is the table, or else the longest."""
    return count if any(TIME_WORD.search(words(key)) for key in keys) else -1 / count


def _could_be_header(cells: list[str]) -> bool:
    return len(cells) > 1 and any(cells[1:]) and not any(DATE.match(cell) for cell in cells)


def _names_a_time(cells: list[str], below: Iterator[list[str]]) -> bool:
    """A title may speak of time too, but has no row of its width with numbers close under it."""
    if not _could_be_header(cells) or not any(TIME_WORD.search(words(cell)) for cell in cells):
        return False
    width = width_of(cells)
    rows = (row for row in below if sum(map(bool, row)) > 1 and not row[0].startswith("#"))
    for row in islice(rows, 4):
        if any(re.match(r"'?\d", cell) or DATE.match(cell) for cell in row[:width]):
            return not any(row[len(cells) + 1 :]) or cells[0][:1] != "#"
        if any(TIME_WORD.search(words(cell)) for cell in row):
            break
    return False


def _stands_above_dates(cells: list[str], below: Iterator[list[str]]) -> bool:
    row = next(filter(any, below), []) if _could_be_header(cells) else []
    return len(row) >= len(cells) and any(DATE.match(cell) for cell in row)


def _amounts(export: Export, column: Column) -> Floats:
    amounts = export.amounts(column)
    if (unread := np.isnan(amounts) & ~column.where(is_blank)).any():
        first = unread.argmax()
        export.notes.append(
            f"Took {counted(unread.sum(), 'cell')} of {quoted(column.name)} for missing, "
            f"such as {quoted(column.cell(first))} on line {column.lines[first]}."
        )
    return amounts


def _usable_rows(wanted: Mask, has_value: Mask, stamps: Stamps) -> Mask:
    """The wanted rows with a value and a time. A few may lack one, such as a line of averages."""
    rows, clock, dates = wanted & has_value, stamps.clock, stamps.date
    if not rows.any():
        raise Refusal("the chosen columns have no values", "choose another")
    lost = rows & np.isnan(clock)
    broken = lost & dates.where(re.compile(r"\d").search)
    if broken.sum() > rows.sum() / 100 or (lost == rows).all():
        fix = "write it as 2024-03-14 08:00, or remove the row"
        raise dates.refusal(broken if broken.any() else lost, "has no valid date and time", fix)
    dates.note_any(lost, "Skipped", "with no valid time")
    rows &= ~lost
    outside = (clock < clock[rows].min()) | (clock > clock[rows].max())
    if count := (wanted & outside).sum():
        left_out = counted(count, "row")
        dates.notes.append(f"Left out {left_out} with no value at the start or the end.")
    return rows


def _note_units(units: list[str], notes: list[str]) -> None:
    for unit in dict.fromkeys(re.sub(r"^[kmgt]?w", _capitalised, unit) for unit in units):
        if (power := in_megawatts(unit)) and power != (1.0, False):
            notes.append(f"Converted {unit}{' in each step' if power[1] else ''} to MW.")


def _capitalised(unit: re.Match[str]) -> str:
    return unit[0].upper().replace("K", "k")
