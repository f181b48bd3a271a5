"""Which columns of a series hold values, in what unit, and which of them the user wants."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dopd_torch.readers.messages import FilePath, listed, quoted, refusal
from dopd_torch.readers.series.times import tells_time
from dopd_torch.readers.tables.export import Export, is_blank, is_numeric
from dopd_torch.readers.tables.header import simplified, words
from dopd_torch.readers.tables.quantities import cell_unit
from dopd_torch.readers.tables.table import Column, Floats, Indices, Mask
from dopd_torch.readers.times.zones import Seconds

MAX_COLUMNS = 20_000

_POWER = re.compile(r"(?:([kmg]?)w|(kilo|mega|giga)?watts?)( ?h(?:ours?|r)?)?", re.I)
_MEGA = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}
_PLACE = r"zone|area|region|bus|node|name|location|country|state|authority|respondent|subba|ba"
_LABEL = re.compile(
    rf"|unnamed.*|index|row|no|nr|pos|group|(?:(?:load|price|bidding) )?(?:{_PLACE})|ptid|"
    r"(?:.* )?(?:id|code|flag|version|type|status|indicator|number)|frequency|resolution|dst|"
    r"week|weekday|quarter|(?:day|week) of (?:week|year)|is .*|holiday|opr interval"
)
_FORECAST = re.compile(r"forecast|prevision|prognos|predict|fcst|scheduled|^f\d+$|^(?:df|da)$")
_AHEAD = re.compile(r"\b(?:day|hour|week) ?ahead\b")
_RATE = re.compile(
    r"price|prix|preis|precio|cost|tariff|lb?mp|rrp|carbon|co2|intensity|moer|emission|"
    r"\b(?:per|eur|usd|gbp|aud|dkk|nok|sek|chf|ct|cents?|p|g|kg|lbs?|rate)\b"
)
_LOAD = re.compile(r"load|demand|consum|consomm|verbrauch|last\b")
_TOTAL = re.compile(r"total|gesamt|\b(?:sum|all|system|rto|iso|ercot|nyca|caiso|us48|national)\b")


@dataclass(frozen=True)
class Source:
    """One column of the result: a column of the file, for one key of a long table."""

    name: str
    column: Column
    unit: str
    key: int = 0
    label: str = ""


def sort_columns(export: Export) -> tuple[list[Column], list[Column]]:
    """The columns of values, and those of labels."""
    values: list[Column] = []
    labels: list[Column] = []
    for column in export.columns:
        if not tells_time(column) and not all(map(is_blank, column.texts)):
            is_value = is_numeric(column) and not _LABEL.fullmatch(column.heading)
            (values if is_value else labels).append(column)
    if not values:
        fix = "add one beside the times, with a heading such as load_mw or price"
        raise refusal(export.path, None, "no column holds values", fix)
    return values, labels


def find_keys(labels: list[Column], clock: Seconds) -> tuple[list[Column], Indices]:
    """The labels that tell apart the rows of one time, and each row's combination of them."""

    def joined(codes: Indices, column: Column) -> Indices:
        texts = np.unique(column.texts, return_inverse=True)[1][column.codes]
        return np.unique(codes * len(column.texts) + texts, return_inverse=True)[1]

    cells = np.unique(clock, return_inverse=True)[1]
    keys, chosen = np.zeros(len(clock), dtype=np.int64), []
    few = [column for column in labels if 1 < len(column.texts) <= 0.75 * len(clock)]
    few = [column for column in few if not re.search("flag|dst|repeat", column.heading)]
    few.sort(key=is_numeric)  # names before numbers
    while few and cells.max() + 1 < len(cells):
        best = max(few, key=lambda column: joined(cells, column).max())
        if joined(cells, best).max() + 1 < 1.2 * (cells.max() + 1):
            break
        cells, keys = joined(cells, best), joined(keys, best)
        chosen.append(best)
    return chosen, keys


def list_sources(
    values: list[Column], labels: list[Column], by: list[Column], keys: Indices
) -> list[Source]:
    first_rows = np.sort(np.unique(keys, return_index=True)[1])
    if len(first_rows) * len(values) > MAX_COLUMNS:
        cause = f"over the limit of {MAX_COLUMNS:,} columns or zones"
        raise refusal(values[0].path, None, cause, "use a part of it")
    units = [column for column in labels if re.fullmatch(r"(?:\w+ )?units?|uom", column.heading)]
    units = [column for column in units if column not in by]
    sources = []
    for column in values:
        unit = _unit(column)
        for row in first_rows:
            label = " ".join(key.cell(row) for key in by)
            name = label if by and len(values) == 1 else f"{label} {column.name}".strip()
            beside = units[0].cell(row) if units and len(values) == 1 else ""
            sources.append(Source(name, column, unit or beside, int(keys[row]), label))
    return sources


def choose(sources: list[Source], wanted: str | Sequence[str] | None) -> list[Source]:
    """The columns that are named, or else all but forecasts."""
    path, notes = sources[0].column.path, sources[0].column.notes
    if wanted is None:
        actual = [source for source in sources if not _is_forecast(source)]
        if actual and (others := [source.name for source in sources if _is_forecast(source)]):
            notes.append(f"Left out the forecasts in {listed(others)}, for the actual values.")
        return actual or sources
    names = [wanted] if isinstance(wanted, str | int) else wanted
    found = [source for name in names for source in _named(path, sources, str(name))]
    if not found:
        raise refusal(path, None, "no column was asked for", "name one, or leave the option out")
    return list(dict.fromkeys(found))


def in_megawatts(unit: str) -> tuple[float, bool] | None:
    """For a power or an energy, its factor to MW or MWh, and whether it is an energy."""
    power = _POWER.fullmatch(unit)
    return (_MEGA[(power[1] or power[2] or "")[:1].lower()], bool(power[3])) if power else None


def find_total(sources: list[Source], values: Floats) -> int | None:
    """The column that is the sum of all the others."""
    whole = values[~np.isnan(values).any(axis=1)]
    if len(sources) < 3 or not whole.any() or any(map(_is_rate, sources)):
        return None
    total = int(np.abs(whole).sum(axis=0).argmax())
    miss = np.abs(whole.sum(axis=1) - 2 * whole[:, total]).sum() / np.abs(whole[:, total]).sum()
    # Without a name that says so, one unit may just happen to equal two others.
    named = _TOTAL.search(words(sources[total].name))
    return total if miss < 1e-3 and (named or sources[total].label) else None


def are_zones(sources: list[Source], by: list[Column], known: Mask) -> bool:
    """Whether these are the loads of a long table's zones, with no total among them."""
    # A zone that begins after another has ended may be that one renamed, or misspelt.
    if known.argmax(axis=0).max() >= len(known) - known[::-1].argmax(axis=0).max():
        return False
    first = sources[0]
    is_load = in_megawatts(first.unit) or _LOAD.search(first.column.heading)
    places = all(re.search(rf"\b(?:{_PLACE})\b|regionid", column.heading) for column in by)
    alike = all(source.column is first.column and source.unit == first.unit for source in sources)
    totals = any(_TOTAL.search(words(source.label)) for source in sources)
    return bool(len(sources) > 1 and is_load and places and alike) and not (
        totals or _is_rate(first)
    )


def _is_rate(source: Source) -> bool:
    return "/" in source.unit or bool(_RATE.search(source.column.heading))


def _is_forecast(source: Source) -> bool:
    texts = [source.column.heading, words(source.label)]
    # A day-ahead price is a price that is paid.
    ahead = not _is_rate(source) and any(map(_AHEAD.search, texts))
    return ahead or any(map(_FORECAST.search, texts))


def _unit(column: Column) -> str:
    in_cells = {cell_unit(text) for text in column.texts} - {""}
    if len({unit.casefold() for unit in in_cells}) > 1:
        other = column.where(lambda text: cell_unit(text) == max(in_cells))
        raise column.refusal(other, "has another unit than other rows", "use one unit throughout")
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
        stated += re.findall(r"\b(?:[kmg]wh?|wh)\b|(?<= )w$", column.heading) + bracketed
    return next(iter([*in_cells, *stated]), "")


def _named(path: FilePath, sources: list[Source], wanted: str) -> list[Source]:
    """By the whole name, by heading or zone, by that without its unit, or by a part of it."""

    def plain(text: str) -> str:
        return simplified(words(text))

    def bare(source: Source) -> str:
        unit = r"[(\[][^)\]]*|[ _][kmg]wh?$"
        return plain(re.sub(unit, "", source.column.name, count=1, flags=re.I))

    target, parts = plain(wanted), set(words(wanted).split())
    for matches in (
        lambda source: source.name == wanted,
        lambda source: target in map(plain, (source.name, source.column.name, source.label)),
        lambda source: target == bare(source),
        lambda source: parts <= set(words(f"{source.label} {source.column.name}").split()),
        lambda source: target in plain(source.name) and not target.isdigit(),
    ):
        found = list(filter(matches, sources)) if target else []
        found = [source for source in found if not _is_forecast(source)] or found
        if len({source.column for source in found}) > 1 and not all(
            plain(source.label) == target for source in found
        ):
            cause = f"{quoted(wanted)} could be {listed([source.name for source in found])}"
            raise refusal(path, None, cause, "give the whole heading")
        if found:
            return found
    fix = f"choose among {listed([source.name for source in sources], 12)}"
    raise refusal(path, None, f"no column of values is named {quoted(wanted)}", fix)
