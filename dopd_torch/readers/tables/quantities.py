"""Numbers as people write them in tables: decimal commas, digit groups and units."""

import re
import unicodedata

import numpy as np

from dopd_torch.readers.tables.header import simplified
from dopd_torch.readers.tables.table import Column, Floats, Mask

# A leading ' is how a spreadsheet keeps a cell as text.
_QUANTITY = re.compile(
    r"'?(?P<sign>[-+]?)(?P<currency>[$€£]?) ?"
    r"(?P<digits>[-+]?[.,]?\d(?:[\d.,' ]*\d)?[.,]?(?:[eE][-+]?\d+)?)"
    r" ?(?P<unit>(?:[A-Za-z%$€£¢][A-Za-z$€£/2]*)?)"
)
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([.,' ])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d*))?")
# 1,200 and 1.200 may each be a decimal, or in the thousands.
DOUBTFUL = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_LOOKALIKES = str.maketrans("\u2212\u2013\u2019", "--'")


def cell_digits(text: str) -> str:
    """The number without its unit, or "" if the cell holds none."""
    quantity = _quantity(text)
    return quantity["sign"] + quantity["digits"] if quantity else ""


def cell_unit(text: str) -> str:
    quantity = _quantity(text)
    return quantity["currency"] + quantity["unit"] if quantity else ""


def read_quantities(column: Column, below_thousand: bool = False) -> Floats:
    """The column in its field's base unit. `below_thousand` makes 1,000 mean one."""
    units = column.rewritten(cell_unit)
    units = units.rewritten(lambda unit: (simplified(unit) or unit) if unit else column.unit)
    unknown = units.where(lambda unit: unit not in ("", *column.units))
    column.refuse_any(unknown, "has an unknown unit", f"convert it to {' or '.join(column.units)}")
    factors = units.numbers(lambda unit: column.units.get(unit, 1.0))
    digits = column.rewritten(cell_digits)
    if not below_thousand and (doubtful := digits.where(DOUBTFUL.fullmatch)).any():
        marks = decimal_marks(digits)
        # With nothing else to go by, 7.400 is a decimal in kW, but may be thousands in W.
        has_the_mark = digits.where(lambda text: {text[-4:-3]} == (marks or {"."}))
        is_decimal = has_the_mark if marks else has_the_mark & (factors >= 1)
        refuse_doubtful(column, doubtful & ~is_decimal)
    with np.errstate(over="ignore"):
        values = to_numbers(digits) * factors
    column.refuse_any(~np.isfinite(values), "is not a number", "write one, or remove the row")
    return values


def refuse_doubtful(column: Column, rows: Mask) -> None:
    digits = cell_digits(column.cell(rows.argmax())).replace(",", ".")
    fix = f"write {digits.replace('.', '')} or {digits}0"
    column.refuse_any(rows, "can be read in two ways", fix)


def decimal_marks(digits: Column) -> set[str]:
    """The marks that can only be decimal ones where they stand."""
    found = (re.findall("[.,]", text) for text in digits.texts if not DOUBTFUL.fullmatch(text))
    return {marks[-1] for marks in found if marks and marks.count(marks[-1]) == 1}


def to_numbers(digits: Column, decimal_mark: str = ".,") -> Floats:
    """NaN for what is no number. A doubtful one is a decimal if it has the `decimal_mark`."""

    def number(text: str) -> float:
        grouped = _GROUPED.fullmatch(text)
        if grouped and not (DOUBTFUL.fullmatch(text) and grouped[2] in decimal_mark):
            text = f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or ''}"
        try:
            return float(text.replace(",", "."))
        except ValueError:
            return np.nan

    values = digits.numbers(number)
    return np.where(np.isfinite(values), values, np.nan)


def _quantity(text: str) -> re.Match[str] | None:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)
    return _QUANTITY.fullmatch(text)
