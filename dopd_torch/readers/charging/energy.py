"""The energy and the power of each session, in kWh and kW."""

import re
from itertools import pairwise

import numpy as np

from dopd_torch.readers.charging.columns import LOOSE_ENERGY, candidates, rank
from dopd_torch.readers.messages import Refusal, counted, quoted
from dopd_torch.readers.tables.export import Export, is_numeric
from dopd_torch.readers.tables.quantities import cell_unit
from dopd_torch.readers.tables.table import Column, Floats, Integers, Mask

# Above any lorry's battery or charger.
MAX_KWH, MAX_KW = 2000, 4000
# Above any car's, in kWh and in kW.
MAX_FOR_A_CAR = 500
METER_FIX = "head a meter's readings meter_start and meter_stop"
_TO_KILO = {"": 1e-3, "k": 1.0, "m": 1e3}
# A unit may be joined to a word, as in energywh. Yet sumwh is no MWh, and GWh and whole are no Wh.
_PREFIX = r"(k|(?<!u)m|(?<!\b[a-z]))"
_UNITS = {"Wh": re.compile(rf"{_PREFIX}wh(?![aeiouy])"), "W": re.compile(rf"{_PREFIX}w\b")}


def read_energy(export: Export, kind: str, hours: Floats) -> Floats:
    """`kind` is "delivered" or "requested", and `hours` are the stays."""
    delivered, requests = _delivered(export, hours), _numeric(export, "requested")
    if not requests:
        if delivered is None:
            fix = f"head it energy_kwh, or {METER_FIX}"
            raise Refusal("no column holds the energy", fix)
        if kind == "requested":
            fix = "head it requested_kwh, or leave out problem.energy=requested"
            raise Refusal("no column holds the requested energy", fix)
        return delivered
    if delivered is not None and kind == "delivered":
        export.notes.append(
            "Used the delivered energy; for the requested, pass problem.energy=requested."
        )
        return delivered
    # A driver may ask for more than the stay allows, so the stay says nothing of the unit.
    asked = _in_kilo(export, requests[0], "Wh")
    # A list that was flattened into numbered columns holds revisions, of which the last counts.
    numbered = [(int(n[0]), c) for c in requests if (n := re.search(r"\d+", c.heading))]
    for _, revision in sorted(numbered, key=lambda entry: entry[0]) if len(numbered) > 1 else []:
        later = _in_kilo(export, revision, "Wh")
        asked = np.where(np.isnan(later), asked, later)
    if delivered is None:
        export.notes.append("Used the requested energy, as the log has no delivered one.")
    elif (lacking := np.isnan(asked) & ~np.isnan(delivered)).any():
        count = counted(lacking.sum(), "row")
        export.notes.append(f"Used the delivered energy in {count} with no requested one.")
        return np.where(lacking, delivered, asked)
    return asked


def read_power(export: Export, rows: Integers) -> Floats:
    if not (columns := _numeric(export, "power")):
        return np.full(len(rows), np.nan)
    power = _in_kilo(export, columns[0], "W")[rows]
    power[(power <= 0) | (power > MAX_KW)] = np.nan
    if unknown := np.isnan(power).sum():
        export.notes.append(f"Found no possible power for {counted(unknown, 'session')}.")
    return power


def is_beyond_a_car(kwh: Floats, hours: Floats | float) -> Mask:
    return (kwh > MAX_FOR_A_CAR) | (kwh > MAX_FOR_A_CAR * hours)


def _numeric(export: Export, role: str) -> list[Column]:
    return list(filter(is_numeric, candidates(export.columns, role)))


def _delivered(export: Export, hours: Floats) -> Floats | None:
    """From a heading that says so, else from a meter, else from any other column of energy."""
    starts, stops = _numeric(export, "meter start"), _numeric(export, "meter stop")
    columns = [column for column in _numeric(export, "delivered") if column not in starts + stops]
    loose = [column for column in columns if rank(column.name, "delivered") == LOOSE_ENERGY]
    unnamed = (pair for pair in pairwise(loose) if _are_readings(export, *pair))
    meter = (starts[0], stops[0]) if starts and stops else next(unnamed, None)
    if meter and columns == loose:
        start, stop = meter
        export.notes.append(f"Took the energy as {quoted(stop.name)} less {quoted(start.name)}.")
        return _in_kilo(export, stop, "Wh", hours, less=start)
    if len(columns) > 1:
        export.notes.append(f"Took the energy from {quoted(columns[0].name)}.")
    return _in_kilo(export, columns[0], "Wh", hours) if columns else None


def _are_readings(export: Export, first: Column, second: Column) -> bool:
    """Whatever its headings, a meter only rises, and starts where it stopped or far above 0."""
    start, stop = export.amounts(first, large=False), export.amounts(second, large=False)
    goes_on = np.isin(start, stop[stop > start])
    is_high = (start > MAX_FOR_A_CAR) & ("kwh" in first.heading)
    return bool(
        (stop > start).sum() > 9 * (stop < start).sum() and (goes_on | is_high).mean() > 0.4
    )


def _in_kilo(
    export: Export, column: Column, base: str, hours: Floats | float = 1, less: Column | None = None
) -> Floats:
    """kWh or kW, by the unit in the cell, or in the heading, or else by what is possible."""

    def factor(text: str) -> float:
        found = _UNITS[base].search(text.lower())
        return _TO_KILO[found[1]] if found else np.nan

    def read(own: Column, other: Column) -> tuple[Floats, Floats]:
        """The amounts and their factors, which are 0 where no unit is stated."""
        usual = factor(f"{own.heading} {other.heading}")  # Its own heading goes first.
        stated = own.numbers(lambda text: factor(cell_unit(text)))
        # 10,500 without a unit is the same amount, be it kWh with decimals or Wh in thousands.
        amounts = export.amounts(own, large=usual < 1)
        return amounts, np.where(own.where(cell_unit), stated, np.nan_to_num(usual))

    amounts, factors = read(column, less or column)
    if less:
        start, start_factors = read(less, column)
        # A reading without a unit has that of the other reading.
        factors = np.where(factors == 0, start_factors, factors)
        ratio = np.divide(start_factors, factors, out=np.ones_like(start), where=start_factors != 0)
        amounts = np.round(amounts - start * ratio, 6)
    bare = factors == 0
    if _are_in_base_unit(np.where(bare, amounts, np.nan), hours, is_meter=bool(less)):
        name = quoted(column.name)
        export.notes.append(f"Read {name} as {base}, since its numbers are too large for k{base}.")
        return amounts * np.where(bare, 1e-3, factors)
    return amounts * np.where(bare, 1.0, factors)


def _are_in_base_unit(amounts: Floats, hours: Floats | float, is_meter: bool) -> bool:
    """Whether numbers without a unit are Wh or W."""
    known = amounts[amounts > 0]
    if is_meter and (known % 1 == 0).all() and (known > 200).any():  # OCPP counts in whole Wh.
        return True
    too_much = is_beyond_a_car(amounts, np.where(hours > 0, hours, 1))
    # The few Wh of a session that failed at once pass for kWh, so short stays prove nothing.
    fitting = ~too_much & (amounts > 0) & (hours >= 0.25)
    return bool(too_much.sum() > fitting.sum() or (known > MAX_KWH).sum() > max(1, len(known) / 5))
