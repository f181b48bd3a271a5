"""Which columns of a series hold values and in what unit, and which tell rows apart."""

import re
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from dopd_torch.readers.messages import Refusal, quoted
from dopd_torch.readers.series.times import tells_time
from dopd_torch.readers.tables.export import Export, is_numeric
from dopd_torch.readers.tables.header import words
from dopd_torch.readers.tables.quantities import cell_unit
from dopd_torch.readers.tables.table import Column, Floats, Integers, Mask, is_blank
from dopd_torch.readers.times.zones import HOUR, Seconds

MAX_COLUMNS = 20_000

_POWER = re.compile(r"(?:([kmg]?|t(?=wh))w|(kilo|mega|giga)?watts?)( ?h(?:ours?|r)?)?", re.I)
_MEGA = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6}
# Only after such a word may a unit follow with no gap: loadkw is in kW, but BHKW is a plant.
_BEFORE_UNIT = re.compile(r"(load|demand|power|energy|tion|output|usage)(?=[kmgt]?wh?\b)")
_PLACE = r"zone|area|region|bus|node|name|location|country|state|authority|respondent|subba|ba"
_NAMES_A_PLACE = re.compile(rf"\b(?:{_PLACE}|pnode|point|hub)\b|regionid")
_LABEL = re.compile(
    r"|unnamed.*|index|row|no|nr|pos|group|block|batch|seq|voltage|ptid|"
    rf"(?:(?:load|price|bidding) )?(?:{_PLACE})|"
    r"(?:.* )?(?:id|code|flag|version|type|status|indicator|number|nbr)|frequency|resolution|dst|"
    r"week|weekday|quarter|(?:day|week) of (?:week|year)|is .*|holiday|opr interval"
)
_RATE = re.compile(
    r"price|prix|preis|precio|cost|tariff|lb?mp|rrp|carbon|co2|intensity|moer|emission|"
    r"\b(?:per|eur|usd|gbp|aud|dkk|nok|sek|chf|ct|cents?|p|g|kg|lbs?|rate)\b"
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
        return bool(re.search("/|^per ", self.unit) or _RATE.search(self.column.heading))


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
    sources = []
    for column in values:
        stated = "per MWh" if priced and column.heading == "mw" else _heading_unit(column, values)
        unit_cells = units[0] if units and len(values) == 1 and not stated else None
        in_cells, row_units = _cell_units(column, stated, unit_cells)
        for row in first_rows:
            cells = tuple(key.cell(row) for key in key_columns)
            name = " ".join(cells if cells and len(values) == 1 else (*cells, column.name)).strip()
            about = " ".join([column.heading, *(words(kind.cell(row)) for kind in kinds)])
            unit = in_cells or stated
            if unit_cells and not unit:
                unit = next(filter(None, unit_cells.select(keys == keys[row]).texts), "")
            sources.append(Source(name, column, unit, int(keys[row]), cells, about, row_units))
    return sources


@lru_cache
def in_megawatts(unit: str) -> tuple[float, bool] | None:
    """For a power or an energy, its factor to MW or MWh, and whether it is an energy."""
    power = _POWER.fullmatch(unit)
    return (_MEGA[(power[1] or power[2] or "")[:1].lower()], bool(power[3])) if power else None


def converted(amounts: Floats, source: Source, units: Column, lengths: Seconds) -> Floats:
    """Power and energy in MW, by the unit and the length of each row. Others stay as they are."""
    if not len(amounts):
        return amounts
    if not (usual := in_megawatts(source.unit)):
        per = units.rewritten(lambda unit: "".join(re.findall("[kmg]wh", unit.lower())))
        first = per.cell(per.where(bool).argmax())
        other = per.where(lambda unit: unit not in ("", first))
        units.refuse_any(other, "is another unit than earlier rows have", "use one unit throughout")
        return amounts
    if len(set(map(in_megawatts, units.texts)) - {None}) > 1:
        cause, fix = "is no unit of power, and other rows differ in theirs", "give each row its own"
        units.refuse_any(~units.where(in_megawatts), cause, fix)
    factors, is_energy = units.numbers(lambda unit: in_megawatts(unit) or usual).T
    return amounts * factors * np.where(is_energy, HOUR / lengths, 1)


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


def _cell_units(column: Column, stated: str, unit_cells: Column | None) -> tuple[str, Column]:
    """The unit that cells hold, and each row's: its cell's, or else that `stated` or beside it."""
    own = column.rewritten(cell_unit)
    in_cells = set(own.texts) - {""}
    if len({unit.casefold() for unit in in_cells}) > 1:
        other = own.where(lambda unit: unit == max(in_cells))
        raise column.refusal(other, "has another unit than other rows", "use one unit throughout")
    unit = min(in_cells, default="")
    others = unit_cells or replace(own, texts=[stated], codes=np.zeros_like(own.codes))
    codes = np.where(own.where(bool), len(others.texts), others.codes)
    return unit, replace(others, texts=[*others.texts, unit], codes=codes)


def _is_west(column: Column, values: list[Column]) -> bool:
    """Whether a last W is part of a name, as in Zone W, or in load_W beside load_E."""
    if not column.heading.endswith(" w"):
        return False
    others = {column.heading[:-1] + direction for direction in "en"}
    names_a_place = re.search(rf"\b(?:{_PLACE}|hub) w$", column.heading) and column.name[-1] in "Ww"
    return bool(names_a_place) or any(other.heading in others for other in values)


def _heading_unit(column: Column, values: list[Column]) -> str:
    title = column.name
    bracketed = [text.strip() for text in re.findall(r"[(\[]([^()\[\]]+)[)\]]", title)]
    bracketed = [text.removeprefix("in ") for text in bracketed]
    stated = [text for text in bracketed if "/" in text or in_megawatts(text)]
    if ratio := re.search(r"[^\s_(\[]+ ?(?:/|[ _]per[ _]) ?[kmg]?wh", title, re.I):
        stated.append(ratio[0])
    if _RATE.search(column.heading) or re.search("[$€£]", title):
        stated += [text for text in bracketed if len(text) < 5]
        # Price (MWh) is per MWh.
        stated = [f"per {text}" if in_megawatts(text) else text for text in stated]
    else:
        heading = _BEFORE_UNIT.sub(r"\1 ", column.heading)
        stated += re.findall(r"\b(?:[kmg]wh?|t?wh)\b|(?<= )w$", heading) + bracketed
    unit = next(iter(stated), "")
    if unit in ("W", "w") and _is_west(column, values):
        column.notes.append(f"Took the W of {quoted(title)} for a name; for watts, add (W) to it.")
        return ""
    return unit
