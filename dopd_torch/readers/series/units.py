"""The unit of a column of values: from its cells, else its heading, else a column of units."""

import re
from dataclasses import replace
from functools import lru_cache

import numpy as np

from dopd_torch.readers.messages import quoted
from dopd_torch.readers.tables.quantities import cell_unit
from dopd_torch.readers.tables.table import Column, Floats
from dopd_torch.readers.times.zones import HOUR, Seconds

PLACE = r"zone|area|region|bus|node|name|location|country|state|authority|respondent|subba|ba"
RATE = re.compile(
    r"price|prix|preis|precio|cost|tariff|lb?mp|rrp|carbon|co2|intensity|moer|emission|"
    r"\b(?:per|eur|usd|gbp|aud|dkk|nok|sek|chf|ct|cents?|p|g|kg|lbs?|rate)\b"
)
_POWER = re.compile(r"(?:([kmg]?|t(?=wh))w|(kilo|mega|giga)?watts?)( ?h(?:ours?|r)?)?\.?", re.I)
_MEGA = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6}
# Only after such a word may a unit follow with no gap: loadkw is in kW, but BHKW is a plant.
_BEFORE_UNIT = re.compile(r"(load|demand|power|energy|tion|output|usage)(?=[kmgt]?wh?\b)")
_OTHER_UNIT = re.compile(r"[/%$€£¢]|^[kmg]?va|^[kmg]w|^(?:eur|usd|gbp|pu)$", re.I)
_NO_POWER = re.compile(r"temp|humid|speed|factor|percent|share|voltage")


@lru_cache
def in_megawatts(unit: str) -> tuple[float, bool] | None:
    """For a power or an energy, its factor to MW or MWh, and whether it is an energy."""
    power = _POWER.fullmatch(unit)
    return (_MEGA[(power[1] or power[2] or "")[:1].lower()], bool(power[3])) if power else None


def converted(amounts: Floats, unit: str, row_units: Column, lengths: Seconds) -> Floats:
    """Power and energy in MW, by the unit and the length of each row. Others stay as they are."""
    if not len(amounts):
        return amounts
    if not (usual := in_megawatts(unit)):
        per = row_units.rewritten(lambda own: "".join(re.findall("[kmg]wh", own.lower())))
        first = per.cell(per.where(bool).argmax())
        cause, fix = "is another unit than earlier rows have", "use one unit throughout"
        row_units.refuse_any(per.where(lambda own: own not in ("", first)), cause, fix)
        return amounts
    if len(set(map(in_megawatts, row_units.texts)) - {None}) > 1:
        cause, fix = "is no unit of power, and other rows differ in theirs", "give each row its own"
        row_units.refuse_any(~row_units.where(in_megawatts), cause, fix)
    factors, is_energy = row_units.numbers(lambda own: in_megawatts(own) or usual).T
    return amounts * factors * np.where(is_energy, HOUR / lengths, 1)


def heading_unit(column: Column, values: list[Column]) -> str:
    title = column.name
    bracketed = [text.strip() for text in re.findall(r"[(\[]([^()\[\]]+)[)\]]", title)]
    bracketed = [text.removeprefix("in ") for text in bracketed]
    stated = [text for text in bracketed if "/" in text or in_megawatts(text)]
    if ratio := re.search(r"[^\s_(\[]+ ?(?:/|[ _]per[ _]) ?[kmg]?wh", title, re.I):
        stated.append(ratio[0])
    if RATE.search(column.heading) or re.search("[$€£]", title):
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


def unit_columns(values: list[Column], units: list[Column]) -> dict[Column, Column]:
    """For each of the `values` that has one, its column of `units`. The first that suits counts."""
    if len(values) == 1:
        return {values[0]: units[0]} if units else {}
    named: dict[Column, Column] = {}
    shared: dict[Column, Column] = {}
    for cells in reversed(units):
        subject = cells.heading.rpartition(" ")[0]  # `load unit` is about the load.
        if about := [column for column in values if subject in column.heading.split()]:
            named |= dict.fromkeys(about, cells)
        else:
            shared |= dict.fromkeys(_suited_by(cells, values), cells)
    return shared | named


def cell_units(column: Column, stated: str, unit_cells: Column | None) -> tuple[str, Column]:
    """The unit that cells hold, and each row's: its cell's, or else that `stated` or beside it."""
    own = column.rewritten(cell_unit)
    others = unit_cells or replace(own, texts=[stated], codes=np.zeros_like(own.codes))
    if all(in_megawatts(unit) or not unit for unit in others.texts) and any(others.texts):
        own = _without_marks(own)
    in_cells = set(own.texts) - {""}
    if len({unit.casefold() for unit in in_cells}) > 1:
        other = own.where(lambda unit: unit == max(in_cells))
        raise column.refusal(other, "has another unit than other rows", "use one unit throughout")
    unit = min(in_cells, default="")
    codes = np.where(own.where(bool), len(others.texts), others.codes)
    return unit, replace(others, texts=[*others.texts, unit], codes=codes)


def _without_marks(units: Column) -> Column:
    """In a column of power, other letters are marks, such as the e of an estimate."""

    def is_mark(text: str) -> bool:
        return bool(text) and not (in_megawatts(text) or _OTHER_UNIT.search(text))

    if (marked := units.where(is_mark)).any():
        mark = quoted(units.cell(marked.argmax()))
        units.note_any(marked, f"Ignored a mark such as {mark} in", f"of {quoted(units.name)}")
    return units.rewritten(lambda text: "" if is_mark(text) else text)


def _suited_by(units: Column, values: list[Column]) -> list[Column]:
    """One column of units may stand beside loads, prices and the weather."""
    if units.mostly(in_megawatts):
        suited = [column for column in values if not RATE.search(column.heading)]
    elif units.mostly(lambda unit: "/" in unit):
        suited = [column for column in values if RATE.search(column.heading)] or values
    else:
        return []
    return [column for column in suited if not _NO_POWER.search(column.heading)]


def _is_west(column: Column, values: list[Column]) -> bool:
    """Whether a last W is part of a name, as in Zone W, or in load_W beside load_E."""
    if not column.heading.endswith(" w"):
        return False
    others = {column.heading[:-1] + direction for direction in "en"}
    names_a_place = re.search(rf"\b(?:{PLACE}|hub) w$", column.heading) and column.name[-1] in "Ww"
    return bool(names_a_place) or any(other.heading in others for other in values)
