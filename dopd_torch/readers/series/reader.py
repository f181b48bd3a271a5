"""A time series of load, output, prices or carbon intensity, as grid operators publish them."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from dopd_torch.readers.messages import FilePath, counted, listed, quoted, refusal
from dopd_torch.readers.series.clock import straighten
from dopd_torch.readers.series.columns import (
    Source,
    are_zones,
    choose,
    find_keys,
    find_total,
    in_megawatts,
    list_sources,
    sort_columns,
)
from dopd_torch.readers.series.steps import fill_gaps, find_steps
from dopd_torch.readers.series.times import TIME_WORD, read_row_times
from dopd_torch.readers.tables.export import Export, is_blank, read_export
from dopd_torch.readers.tables.header import words
from dopd_torch.readers.tables.table import Column
from dopd_torch.readers.times.stamps import DATE
from dopd_torch.readers.times.zones import HOUR, named_zone


@dataclass(frozen=True)
class Series:
    """K evenly spaced steps. Without a zone, `time` runs on from the first row's clock time."""

    time: NDArray[np.datetime64]  # [K], each step's start; in UTC if there is a zone
    step_seconds: int
    zone: tzinfo | None
    names: list[str]
    values: NDArray[np.float64]  # [K, len(names)]
    units: list[str]  # "MW" for any power, or energy in a step
    notes: list[str]
    additive: bool  # whether the columns are plainly meant to be summed
    filled: NDArray[np.bool_]  # [K, len(names)], true where the file has no value
    clock: NDArray[np.datetime64]  # [K], each step's start on the file's clock, which may jump

    def label(self, k: int) -> str:
        """The start of step k in ISO 8601, on the file's own clock."""
        if self.zone is None:
            return str(self.clock[k])
        return self.time[k].item().replace(tzinfo=UTC).astimezone(self.zone).isoformat()


def read_series(
    path: FilePath, column: str | Sequence[str] | None = None, zone: str | None = None
) -> Series:
    """Reads the named columns, or all that hold actual values.

    `zone` names the clock of times that have none, and the clock on which to show the others.
    """
    given = None if zone is None else named_zone(zone)
    tests = [_names_a_time, _stands_above_dates]
    export = read_export(path, tests, lambda _: True, "time,load_mw")
    notes = export.notes
    stamps, length, at_end, dates = read_row_times(path, export)
    columns, labels = sort_columns(path, export)
    by, keys = find_keys(labels, stamps.clock)
    sources = choose(path, list_sources(columns, labels, by, keys), column, notes)
    used = {id(source.column): source.column for source in sources}
    amounts = {key: _amounts(export, values) for key, values in used.items()}

    wanted = np.isin(keys, [source.key for source in sources])
    has_value = ~np.isnan(list(amounts.values())).all(axis=0)
    rows = _dated(wanted & has_value, np.isnan(stamps.clock), dates, notes)
    outside = (stamps.clock < stamps.clock[rows].min()) | (stamps.clock > stamps.clock[rows].max())
    if count := (wanted & outside).sum():
        notes.append(f"Left out {counted(count, 'row')} with no value at the start or the end.")
    stamps = replace(stamps, clock=stamps.clock[rows], offset=stamps.offset[rows])
    keys = keys[rows]
    line = straighten(stamps, at_end, keys, given, dates.select(rows), notes)
    length = np.full(len(keys), np.nan) if length is None else length[rows]
    steps = find_steps(line.start, length, keys, len(sources), dates.select(rows), notes)

    cells = []
    for source in sources:
        own = np.flatnonzero(keys == source.key)
        amount = amounts[id(source.column)][np.flatnonzero(rows)[own]]
        factor, is_energy = in_megawatts(source.unit) or (1.0, False)
        cells.append((own, amount * factor * (HOUR / steps.length[own] if is_energy else 1)))
    _note_units(sources, notes)
    clock = line.clock(steps.time)
    values = steps.place(cells, notes)

    additive = are_zones(sources, by, ~np.isnan(values))
    kept = (~np.isnan(values)).sum(axis=0) > 0
    if not kept.all():
        empty = [source.name for source, has in zip(sources, kept, strict=True) if not has]
        notes.append(f"Left out {listed(empty)}, for lack of values.")
    if (total := find_total(sources, values)) is not None and (column is None or by):
        notes.append(f"Left out {quoted(sources[total].name)}, which is the sum of the others.")
        kept[total], additive = False, True
    sources, values = [sources[k] for k in np.flatnonzero(kept)], values[:, kept]
    filled = np.isnan(values)
    return Series(
        time=steps.time.astype(np.int64).astype("datetime64[s]"),
        step_seconds=steps.seconds,
        zone=line.zone,
        names=[source.name for source in sources],
        values=fill_gaps(values, steps.seconds, clock, notes),
        units=["MW" if in_megawatts(source.unit) else source.unit for source in sources],
        notes=notes,
        additive=additive,
        filled=filled,
        clock=clock.astype(np.int64).astype("datetime64[s]"),
    )


def _could_be_header(cells: list[str]) -> bool:
    return len(cells) > 1 and any(cells[1:]) and not any(DATE.match(cell) for cell in cells)


def _names_a_time(cells: list[str], below: Iterator[list[str]]) -> bool:
    """A title may speak of time too, but has no row of its width with numbers close under it."""
    if not _could_be_header(cells) or not any(TIME_WORD.search(words(cell)) for cell in cells):
        return False
    width = max(position for position, cell in enumerate(cells) if cell) + 1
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


def _amounts(export: Export, column: Column) -> NDArray[np.float64]:
    amounts = export.amounts(column)
    if (unread := np.isnan(amounts) & ~column.where(is_blank)).any():
        first = unread.argmax()
        export.notes.append(
            f"Took {counted(unread.sum(), 'cell')} of {quoted(column.field.name)} for missing, "
            f"such as {quoted(column.cell(first))} on line {column.lines[first]}."
        )
    return amounts


def _dated(
    rows: NDArray[np.bool_], undated: NDArray[np.bool_], dates: Column, notes: list[str]
) -> NDArray[np.bool_]:
    """The rows that have a time. A few may lack one, such as a line of averages."""
    if not rows.any():
        raise refusal(dates.path, None, "the chosen columns have no values", "choose another")
    lost = rows & undated
    broken = lost & dates.where(lambda text: bool(re.search(r"\d", text)))
    if broken.sum() > rows.sum() / 100 or (lost == rows).all():
        fix = "write it as 2024-03-14 08:00, or remove the row"
        raise dates.refusal(broken if broken.any() else lost, "has no valid date and time", fix)
    if lost.any():
        line = dates.lines[lost.argmax()]
        notes.append(
            f"Skipped {counted(lost.sum(), 'row')} with no valid time (first: line {line})."
        )
    return rows & ~undated


def _note_units(sources: list[Source], notes: list[str]) -> None:
    for unit in dict.fromkeys(source.unit for source in sources):
        if (power := in_megawatts(unit)) and power != (1.0, False):
            spelt = re.sub(r"^[kmg]?w", lambda m: m[0].upper().replace("K", "k"), unit)
            notes.append(f"Converted {spelt}{' in each step' if power[1] else ''} to MW.")
