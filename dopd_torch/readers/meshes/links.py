"""Measured wireless links, from a K7 trace, a table of src, dst and pdr, or a mesh's export."""

from dataclasses import replace

import numpy as np

from dopd_torch.readers.meshes.formats import is_dump
from dopd_torch.readers.meshes.graphs import read_mesh
from dopd_torch.readers.meshes.ids import index_ids
from dopd_torch.readers.meshes.link_table import MAX_PDR, LinkTable, are_few, clipped, is_possible
from dopd_torch.readers.messages import FilePath, Refusal, counted, names_the_file, quoted
from dopd_torch.readers.tables.fields import Field, read_table
from dopd_torch.readers.tables.quantities import cell_digits, read_quantities
from dopd_torch.readers.tables.table import Column, Floats, Integers, Mask, is_missing
from dopd_torch.readers.tables.text import is_json, read_text
from dopd_torch.readers.times.cells import parse_stamp, parse_time_of_day
from dopd_torch.readers.times.day_order import is_day_first
from dopd_torch.readers.times.zones import DAY, Seconds

_PERCENT = dict.fromkeys(["percent", "pct", "percentage"], 0.01)
_SECONDS_PER_UNIT = {
    **dict.fromkeys(["s", "sec", "seconds", "utc"], 1.0),
    **{"ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0},
}


def _node_field(name: str, synonyms: str, holds: str) -> Field:
    endings = ["", "id", "node", "nodeid", "mac", "addr", "address"]
    names = [word + ending for ending in endings for word in [name, *synonyms.split()]]
    return Field(name, " ".join(names[1:]), holds=holds)


_FIELDS = [
    _node_field("src", "source from sender transmitter tx", "the sender"),
    _node_field("dst", "target to destination dest receiver rx", "the receiver"),
    Field(
        "pdr",
        "prr packetdeliveryratio packetdeliveryrate packetreceptionratio packetreceptionrate "
        "deliveryratio deliveryrate successrate reliability",
        _PERCENT,
        holds="the share of packets delivered",
    ),
    Field("datetime", "timestamp time ts t", _SECONDS_PER_UNIT, required=False),
    Field("date", required=False),
]


@names_the_file
def read_links(path: FilePath) -> LinkTable:
    """Reads a link table, a K7 trace, a mesh's map, or the dump of its routing daemon.

    The content tells which. K7's line of JSON is passed over like any title.
    """
    text, notes = read_text(path)
    if is_dump(text) or is_json(text):
        return read_mesh(text, notes)
    columns = _measured_links(read_table(text, _FIELDS, notes))
    pdr, possible = _delivery_ratios(columns["pdr"], notes)
    columns = _select(columns, possible)
    ids, src, dst = _index_nodes(columns["src"], columns["dst"], notes)
    return LinkTable(ids, src, dst, pdr, _times(columns, notes), notes)


def _measured_links(columns: dict[str, Column]) -> dict[str, Column]:
    src, dst, pdr = columns["src"], columns["dst"], columns["pdr"]
    _, sender, receiver = _index_nodes(src, dst, notes=[])
    reasons = {
        "a blank src or dst": src.where(_is_no_node) | dst.where(_is_no_node),
        "the same src and dst": sender == receiver,
        "no pdr": pdr.where(is_missing),
    }
    keep = np.ones(len(sender), dtype=bool)
    for reason, rows in reasons.items():
        src.note_any(rows & keep, "Skipped", f"with {reason}")
        keep &= ~rows
    if not keep.any():
        found = " or ".join(reason for reason, rows in reasons.items() if rows.any())
        cause = f"no row is a measured link, as each has {found}"
        fix = "give each a pdr and two different nodes, not named like NA or None"
        raise Refusal(cause, fix, int(src.lines[0]))
    return _select(columns, keep)


def _select(columns: dict[str, Column], rows: Mask) -> dict[str, Column]:
    return columns if rows.all() else {name: each.select(rows) for name, each in columns.items()}


def _is_no_node(text: str) -> bool:
    # "Na" and "Nan" can be names, so only the exact spellings of programs count.
    blanks = {"", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "None"}
    return text in blanks or text in {"#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!"}


def _index_nodes(
    src: Column, dst: Column, notes: list[str]
) -> tuple[list[str], Integers, Integers]:
    ids, index = index_ids(src.texts + dst.texts, notes)
    sender, receiver = (
        np.array([index[text] for text in column.texts], dtype=np.int64)[column.codes]
        for column in (src, dst)
    )
    return ids, sender, receiver


def _delivery_ratios(column: Column, notes: list[str]) -> tuple[Floats, Mask]:
    """The ratios that are possible, and which rows hold them."""
    pdr = read_quantities(column, below_thousand=True)
    bare = column.where(lambda text: not (text[-1].isalpha() or text[-1] in "%\uff05"))
    in_percent = ~bare
    positive = bare & (pdr > 0)
    if column.unit:
        in_percent |= bare
        if not (pdr > MAX_PDR / 100).any():
            fix = "take the unit out of the header, and write ratios from 0 to 1"
            column.refuse_any(positive, "looks like a fraction, under a header in percent", fix)
    elif (pdr[positive] > MAX_PDR).sum() > positive.sum() / 2:
        in_percent |= bare
        if small := (pdr[positive] <= 1).sum():
            notes.append(f"Took {counted(small, 'pdr value')} of 1 or less for percent as well.")
        pdr[bare] /= 100
    possible = is_possible(pdr)
    if count := (~possible).sum():
        row = possible.argmin()
        span = "0 to 100%" if in_percent[row] else "0 to 1"
        if not are_few(count, len(pdr)):
            cause = f"is out of range, in {count:,} of {counted(len(pdr), 'row')}"
            fix = f"write every pdr from {span}, or remove those rows"
            raise column.refusal(~possible, cause, fix)
        notes.append(
            f"Skipped {counted(count, 'row')} with a pdr outside {span} "
            f"(first: {quoted(column.cell(row))} in line {column.lines[row]})."
        )
    if rescaled := (in_percent & possible).sum():
        notes.append(f"Rescaled {counted(rescaled, 'pdr value')} from percent.")
    return clipped(pdr[possible], notes), possible


def _times(columns: dict[str, Column], notes: list[str]) -> Seconds | None:
    clock, date = columns.get("datetime"), columns.get("date")
    candidates = [column for column in (clock, date) if column]
    if clock and date:  # Each pair of a date and a time that occurs is joined once.
        pairs, codes = np.unique(date.codes * len(clock.texts) + clock.codes, return_inverse=True)
        days, times = np.divmod(pairs, len(clock.texts))
        texts = [f"{date.texts[d]} {clock.texts[t]}" for d, t in zip(days, times, strict=True)]
        candidates = [replace(clock, texts=texts, codes=codes)]
        if not any(":" in text[:3] for text in clock.texts):  # not a mere time of day
            candidates.append(clock)
    for column in candidates:
        if (seconds := _elapsed(column)) is not None:
            return seconds
    if candidates:
        notes.append(
            "Ignored the time column, which has blank, unreadable or ambiguous times; "
            "write them like 2018-03-30T16:16:32."
        )
    return None


def _elapsed(column: Column) -> Seconds | None:
    """Seconds since the earliest row, or None unless all rows have one and the same reading."""
    try:
        seconds = _numeric_times(column) if cell_digits(column.texts[0]) else _clock_times(column)
    except Refusal:
        seconds = _clock_times(column)
    return seconds - seconds.min() if (np.abs(seconds) <= 1e20).all() else None


def _numeric_times(column: Column) -> Seconds:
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
