"""Which columns of a series hold values, and which tell rows apart."""

import re
from dataclasses import dataclass

import numpy as np

from dopd_torch.readers.messages import Refusal, listed
from dopd_torch.readers.series.times import tells_time
from dopd_torch.readers.series.units import (
    PLACE,
    RATE,
    cell_units,
    heading_unit,
    in_megawatts,
    unit_columns,
)
from dopd_torch.readers.tables.export import Export, is_numeric
from dopd_torch.readers.tables.header import words
from dopd_torch.readers.tables.table import Column, Floats, Integers, Mask, is_blank
from dopd_torch.readers.times.zones import Seconds

MAX_COLUMNS = 20_000

_NAMES_A_PLACE = re.compile(rf"\b(?:{PLACE}|pnode|point|hub)\b|regionid")
_LABEL = re.compile(
    r"|unnamed.*|index|row|no|nr|pos|group|block|batch|seq|voltage|ptid|"
    rf"(?:(?:load|price|bidding) )?(?:{PLACE})|"
    r"(?:.* )?(?:id|code|flag|version|type|status|indicator|number|nbr)|frequency|resolution|dst|"
    r"week|weekday|quarter|(?:day|week) of (?:week|year)|is .*|holiday|opr interval"
)
LOAD = re.compile(r"load|demand|consum|consomm|verbrauch|last\b")
_PRICE_ITEM = re.compile(r"^LMP(?:_|$)|_PRC$")
_TOTAL = re.compile(r"total|gesamt|\b(?:sum|all|system|rto|iso|ercot|nyca|caiso|us48|national)\b")


@dataclass(frozen=True)
class Source:
    """One column of the result: a column of the file, for one key of a long table."""

    name: str
    column: Column
    unit: str
    key: int
    labels: tuple[str, ...]  # the cells that make up the key
    about: str  # the words of its heading, and of the labels that name no place
    row_units: Column  # the unit of each row of the file, or "" if it has none

    @property
    def is_rate(self) -> bool:
        """Whether it is a price or an intensity."""
        return bool(re.search("/|^per ", self.unit) or RATE.search(self.column.heading))


def values_and_labels(export: Export) -> tuple[list[Column], list[Column]]:
    """The columns of values, and those of labels."""
    values: list[Column] = []
    labels: list[Column] = []
    for column in export.columns:
        if not tells_time(column) and not all(map(is_blank, column.texts)):
            is_value = is_numeric(column) and not _LABEL.fullmatch(column.heading)
            (values if is_value else labels).append(column)
    if not values:
        fix = "add one beside the times, with a heading such as load_mw or price"
        raise Refusal("no column holds values", fix)
    return values, labels


def find_keys(labels: list[Column], clock: Seconds) -> tuple[list[Column], Integers]:
    """The labels that tell apart the rows of one time, and each row's combination of them."""

    def joined(codes: Integers, columns: list[Column]) -> Integers:
        for column in columns:
            texts = np.unique(column.texts, return_inverse=True)[1][column.codes]
            codes = np.unique(codes * len(column.texts) + texts, return_inverse=True)[1]
        return codes

    def coverage(columns: list[Column]) -> tuple[int, float]:
        """How many cells of the table of times and keys have a row, and what share of all."""
        cells, keys = (int(joined(codes, columns).max()) + 1 for codes in (times, 0 * times))
        return cells, cells / keys / (times.max() + 1)

    times = np.unique(clock, return_inverse=True)[1]
    few = [column for column in labels if 1 < len(column.texts) <= 0.75 * len(clock)]
    few = [column for column in few if not re.search("flag|dst|repeat", column.heading)]
    chosen: list[Column] = []
    filled, density = coverage(chosen)
    while filled < len(clock):
        # A counter of blocks tells rows apart too, but each of its values lasts only a while. So
        # the label that leaves the table fullest comes first, and a name before a number.
        merits = {}
        for column in few:
            cells, share = coverage([*chosen, column])
            if cells >= 1.2 * filled or (cells > filled and share > 0.98 * density):
                merits[column] = round(share, 1), not is_numeric(column), cells
        if not merits:
            break
        chosen.append(max(merits, key=merits.__getitem__))
        filled, density = coverage(chosen)
    for column in chosen[:-1]:  # A node's name makes its kind needless.
        rest = [other for other in chosen if other is not column]
        if coverage(rest)[0] == filled:
            chosen = rest
    chosen.sort(key=labels.index)
    return chosen, joined(0 * times, chosen)


def list_sources(
    values: list[Column], labels: list[Column], key_columns: list[Column], keys: Integers
) -> list[Source]:
    first_rows = np.sort(np.unique(keys, return_index=True)[1])
    if len(first_rows) * len(values) > MAX_COLUMNS:
        cause = f"over the limit of {MAX_COLUMNS:,} columns or zones"
        raise Refusal(cause, "use a part of it")
    units = [column for column in labels if re.fullmatch(r"(?:\w+ )?units?|uom", column.heading)]
    units = [column for column in units if column not in key_columns]
    kinds = [column for column in key_columns if not _NAMES_A_PLACE.search(column.heading)]
    # CAISO heads every value MW, and says in a label that it is a price.
    priced = any(_PRICE_ITEM.search(text) for column in labels for text in column.texts[:100])
    sources, measured, beside = [], [], unit_columns(values, units)
    for column in values:
        stated = "per MWh" if priced and column.heading == "mw" else heading_unit(column, values)
        unit_cells = None if stated else beside.get(column)
        measured += [column.name] if unit_cells else []
        in_cells, row_units = cell_units(column, stated, unit_cells)
        for row in first_rows:
            cells = tuple(key.cell(row) for key in key_columns)
            name = " ".join(cells if cells and len(values) == 1 else (*cells, column.name)).strip()
            about = " ".join([column.heading, *(words(kind.cell(row)) for kind in kinds)])
            unit = in_cells or stated
            if unit_cells and not unit:
                unit = next(filter(None, unit_cells.select(keys == keys[row]).texts), "")
            sources.append(Source(name, column, unit, int(keys[row]), cells, about, row_units))
    if measured and len(values) > 1:
        values[0].notes.append(
            f"Applied a column of units to {listed(measured)}; for another unit, "
            "put that in the heading."
        )
    return sources


def find_total(sources: list[Source], values: Floats, are_loads: bool) -> int | None:
    """The column that is the sum of all the others."""
    whole = values[~np.isnan(values).any(axis=1)]
    if len(sources) < 3 or not whole.any() or any(source.is_rate for source in sources):
        return None
    total = int(np.abs(whole).sum(axis=0).argmax())
    miss = np.abs(whole.sum(axis=1) - 2 * whole[:, total]).sum() / np.abs(whole[:, total]).sum()
    # Without a name that says so, one unit may just happen to equal two others.
    named = _TOTAL.search(words(sources[total].name))
    return total if miss < 1e-3 and (named or are_loads or sources[total].labels) else None


def are_zones(sources: list[Source], key_columns: list[Column], known: Mask) -> bool:
    """Whether these are the loads of a long table's zones, with no total among them."""
    # A zone that begins after another has ended may be that one renamed, or misspelt.
    if known.argmax(axis=0).max() >= len(known) - known[::-1].argmax(axis=0).max():
        return False
    first = sources[0]
    is_load = in_megawatts(first.unit) or LOAD.search(first.column.heading)
    places = all(_NAMES_A_PLACE.search(column.heading) for column in key_columns)
    alike = all(source.column is first.column and source.unit == first.unit for source in sources)
    totals = any(_TOTAL.search(words(" ".join(source.labels))) for source in sources)
    return bool(len(sources) > 1 and is_load and places and alike and not (totals or first.is_rate))
