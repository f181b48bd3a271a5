"""Numbers as people write them in tables: decimal commas, digit groups and units."""

import re
import unicodedata

import numpy as np
from numpy.typing import NDArray

from dopd_torch.readers.tables.header import simplified
from dopd_torch.readers.tables.table import Column

_QUANTITY = re.compile(r"'?([+-]?[0-9.,](?:[0-9.,' ]*[0-9.,])?)([eE][+-]?[0-9]+)? ?([A-Za-z%]*)")
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([.,' ])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d*))?")
_GROUP_OR_DECIMAL = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_LOOKALIKES = str.maketrans("\u2212\u2013\u2019", "--'")
_MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}


def is_missing(text: str) -> bool:
    return text.casefold() in _MISSING


def read_quantities(column: Column, below_thousand: bool = False) -> NDArray[np.float64]:
    """The column in its field's base unit. `below_thousand` makes 1,000 mean one."""
    rows = quantities_or_nan(column, below_thousand)
    column.refuse_any(~np.isfinite(rows), "is not a number", "write one, or remove the row")
    return rows


def decimal_marks_in(column: Column) -> set[str]:
    """The marks that can only be decimal ones where they stand."""
    matches = (_QUANTITY.fullmatch(_plain(text)) for text in column.texts)
    return {mark for match in matches if match and (mark := _evident_decimal_mark(match[1]))}


def quantities_or_nan(
    column: Column, below_thousand: bool = False, decimal_mark: str = ""
) -> NDArray[np.float64]:
    """NaN for what is no number. `decimal_mark` is the file's, and settles 1,000 and 1.000."""
    matches = [_QUANTITY.fullmatch(_plain(text)) for text in column.texts]
    decimal_marks = {_evident_decimal_mark(match[1]) for match in matches if match} - {None}
    if decimal_mark and len(decimal_marks) == 1:
        decimal_mark = str(*decimal_marks)
    values = np.full(len(matches), np.nan)
    for code, match in enumerate(matches):
        if not match:
            continue
        digits, exponent, unit = match.groups("")
        unit = simplified(unit) or column.unit
        if unit and unit not in column.field.units:
            fix = f"convert it to {' or '.join(column.field.units)}"
            raise column.refusal(column.codes == code, "has an unknown unit", fix)
        factor = column.field.units.get(unit, 1.0)
        doubtful = _GROUP_OR_DECIMAL.fullmatch(digits)
        if doubtful and decimal_mark and len(decimal_marks) < 2 and not exponent:
            digits = digits if doubtful[1] == decimal_mark else digits.replace(doubtful[1], "")
        elif doubtful:
            mark = doubtful[1]
            # With nothing else to go by, 7.400 is a decimal in kW, but may be thousands in W.
            usual = mark == "." and factor >= 1 and not decimal_marks
            if not (below_thousand or exponent or usual or decimal_marks == {mark}):
                fix = f"write {digits.replace(mark, '')} or {digits.replace(mark, '.')}0"
                raise column.refusal(column.codes == code, "can be read in two ways", fix)
        elif grouped := _GROUPED.fullmatch(digits):
            digits = f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or ''}"
        values[code] = _float_or_nan(digits.replace(",", ".") + exponent) * factor
    return np.where(np.isfinite(values), values, np.nan)[column.codes]


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)


def _evident_decimal_mark(digits: str) -> str | None:
    marks = [char for char in digits if char in ".,"]
    if not marks or marks.count(marks[-1]) > 1 or _GROUP_OR_DECIMAL.fullmatch(digits):
        return None
    return marks[-1]


def _float_or_nan(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan
