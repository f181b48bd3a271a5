"""A log of charging sessions, as operators export them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import tzinfo
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from dopd_torch.errors import InputError
from dopd_torch.readers.charging.chargers import read_chargers
from dopd_torch.readers.charging.columns import candidates, has_role, rank
from dopd_torch.readers.charging.times import read_stays
from dopd_torch.readers.messages import FilePath, counted, quoted, refusal
from dopd_torch.readers.tables.export import Export, is_numeric, read_export
from dopd_torch.readers.tables.quantities import cell_unit
from dopd_torch.readers.tables.table import Column, Floats, Indices, Mask
from dopd_torch.readers.times.zones import DAY, named_zone

# Above any lorry's battery or charger.
MAX_KWH, MAX_KW = 2000, 4000
MAX_STAY_DAYS = 366
# A log whose usual session is above this is in Wh, or in W.
_MOST_USUAL = 500
_KILO = {"": 1e-3, "k": 1.0, "m": 1e3}


@dataclass(frozen=True)
class Sessions:
    """An entry for each usable session, in the file's order."""

    row: NDArray[np.int64]  # among the file's data rows, from 1
    charger: list[str]
    arrival: NDArray[np.datetime64]  # in UTC if there is a zone
    departure: NDArray[np.datetime64]
    energy: NDArray[np.float64]  # kWh
    power: NDArray[np.float64]  # kW at most; NaN where the log gives none
    zone: tzinfo | None  # the log's own clock
    notes: list[str]
    site: list[str] = field(default_factory=list)  # its latest name; "" where the log has none

    def __post_init__(self) -> None:
        if not self.site:
            self.site.extend([""] * len(self.row))


def read_sessions(path: FilePath, energy: str = "delivered", zone: str | None = None) -> Sessions:
    """Reads a log in CSV or JSON. `energy` is "delivered" or "requested".

    `zone` names the clock of times that have none, and the clock on which to show the others.
    """
    if energy not in ("delivered", "requested"):
        raise InputError(f"energy {quoted(str(energy))} is unknown; use delivered or requested.")
    given = None if zone is None else named_zone(zone)
    tests = [_names_arrival_and_energy, _names_two_roles]
    export = read_export(path, tests, has_role, "charger,arrival,departure,energy_kwh")
    notes = export.notes
    arrival, departure, clock = read_stays(export, given)
    kwh, stay = _energy(export, energy), departure - arrival
    faults = {
        "no arrival, or one on a date that does not exist": np.isnan(arrival),
        "no departure, or one on a date that does not exist": np.isnan(departure),
        "a departure that is not after the arrival": stay <= 0,
        "a stay of over a year": stay > MAX_STAY_DAYS * DAY,
        "no number for the energy": np.isnan(kwh),
        "a negative energy": kwh < 0,
        f"over {MAX_KWH:,} kWh": kwh > MAX_KWH,
    }
    rows = _usable(path, faults, notes)
    chargers, sites = read_chargers(export, rows, arrival[rows])
    begins, ends = (times[rows].astype("datetime64[s]") for times in (arrival, departure))
    power = _power(export, rows)
    log = Sessions(rows + 1, chargers, begins, ends, kwh[rows], power, clock, notes, sites)
    _note_oddities(log)
    return log


def _names(cells: list[str], *roles: str) -> bool:
    return any(rank(cell, role) is not None for cell in cells[:500] for role in roles)


def _names_arrival_and_energy(cells: list[str], below: Iterator[list[str]]) -> bool:
    def names_both(row: list[str]) -> bool:
        return _names(row, "delivered", "requested", "meter stop") and _names(row, "arrival")

    if len(cells) < 3 or not names_both(cells):
        return False
    # A title may have the same words.
    return not any(row != cells and names_both(row) for row in islice(below, 5))


def _names_two_roles(cells: list[str], _: Iterator[list[str]]) -> bool:
    """Such a header lacks something, and the refusal can say what."""
    roles = ("arrival", "departure", "delivered", "station")
    return len(cells) > 1 and sum(_names(cells, role) for role in roles) > 1


def _numeric(export: Export, role: str) -> Column | None:
    return next(filter(is_numeric, candidates(export.columns, role)), None)


def _energy(export: Export, kind: str) -> Floats:
    delivered, requested = _numeric(export, "delivered"), _numeric(export, "requested")
    meter = [found for role in ("meter start", "meter stop") if (found := _numeric(export, role))]
    given = None
    if delivered:
        if sum(map(is_numeric, candidates(export.columns, "delivered"))) > 1:
            export.notes.append(f"Took the energy from {quoted(delivered.name)}.")
        given = _in_kilo(export, delivered, "Wh")
    elif len(meter) == 2:
        given = _in_kilo(export, meter[1], "Wh", less=meter[0])
    if not requested:
        if given is None:
            raise refusal(export.path, None, "no column holds the energy", "head it energy_kwh")
        if kind == "requested":
            fix = "head it requested_kwh, or leave out problem.energy=requested"
            raise refusal(export.path, None, "no column holds the requested energy", fix)
        return given
    if given is not None and kind == "delivered":
        export.notes.append(
            "Used the delivered energy; for the requested, pass problem.energy=requested."
        )
        return given
    asked = _in_kilo(export, requested, "Wh")
    if given is None:
        export.notes.append("Used the requested energy, as the log has no delivered one.")
    elif (lacking := np.isnan(asked) & ~np.isnan(given)).any():
        count = counted(lacking.sum(), "row")
        export.notes.append(f"Used the delivered energy in {count} with no requested one.")
        return np.where(lacking, given, asked)
    return asked


def _in_kilo(export: Export, column: Column, base: str, less: Column | None = None) -> Floats:
    """kWh or kW, by the unit in the cell, or in the heading, or else by the numbers' size."""
    unit = re.compile(rf"(?:\b|(?=k))([km]?){base}\b", re.I)

    def factor(text: str) -> float:
        found = unit.search(text)
        return _KILO[found[1].lower()] if found else np.nan

    # 10,500 without a unit is the same amount, be it kWh with decimals or Wh in thousands.
    large = factor(column.heading) < 1
    amounts = export.amounts(column, large) - (export.amounts(less, large) if less else 0)
    factors = column.numbers(lambda text: factor(cell_unit(text) or column.heading))
    bare = np.isnan(factors) & ~column.where(cell_unit)
    if (positive := amounts[bare & (amounts > 0)]).size and np.median(positive) > _MOST_USUAL:
        name = quoted(column.name)
        export.notes.append(f"Read {name} as {base}, since its numbers are too large for k{base}.")
        return amounts * np.where(bare, 1e-3, factors)
    return amounts * np.where(bare, 1.0, factors)


def _power(export: Export, rows: Indices) -> Floats:
    if not (column := _numeric(export, "power")):
        return np.full(len(rows), np.nan)
    power = _in_kilo(export, column, "W")[rows]
    power[(power <= 0) | (power > MAX_KW)] = np.nan
    if unknown := np.isnan(power).sum():
        export.notes.append(f"Found no possible power for {counted(unknown, 'session')}.")
    return power


def _usable(path: FilePath, faults: dict[str, Mask], notes: list[str]) -> Indices:
    usable = np.ones(len(next(iter(faults.values()))), dtype=bool)
    reasons = []
    for fault, rows in faults.items():
        if (lost := rows & usable).any():
            count = counted(lost.sum(), "row")
            reasons.append(f"{count} with {fault} (first: row {lost.argmax() + 1})")
            usable &= ~rows
    if not usable.any():
        fix = "give each an arrival and a later departure, such as 2024-03-14 08:00, and its kWh"
        raise refusal(path, None, f"no session is usable: {', '.join(reasons)}", fix)
    notes.extend(f"Skipped {reason}." for reason in reasons)
    return np.flatnonzero(usable)


def _note_oddities(log: Sessions) -> None:
    arrival, departure = log.arrival.astype(float), log.departure.astype(float)
    overlaps = np.zeros(len(log.row), dtype=bool)
    busy_until: dict[str, float] = {}
    for k in np.argsort(arrival, kind="stable"):
        overlaps[k] = arrival[k] < busy_until.get(log.charger[k], -np.inf)
        busy_until[log.charger[k]] = max(departure[k], busy_until.get(log.charger[k], -np.inf))
    repeats = np.ones(len(log.row), dtype=bool)
    entries = [np.unique(log.charger, return_inverse=True)[1], arrival, departure, log.energy]
    repeats[np.unique(entries, axis=1, return_index=True)[1]] = False
    for kept, what in [
        (overlaps & ~repeats, "that began while another was on the same charger"),
        (repeats, "with the charger, times and energy of an earlier one"),
        (departure - arrival > 7 * DAY, "of over a week"),
        (log.energy == 0, "with 0 kWh"),
    ]:
        if kept.any():
            first = log.row[kept.argmax()]
            log.notes.append(f"Kept {counted(kept.sum(), 'session')} {what} (first: row {first}).")
