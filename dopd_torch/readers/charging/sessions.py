"""A log of charging sessions, as operators export them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import tzinfo
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from dopd_torch.errors import InputError
from dopd_torch.readers.charging.chargers import read_chargers
from dopd_torch.readers.charging.columns import has_role, rank
from dopd_torch.readers.charging.energy import (
    MAX_KW,
    MAX_KWH,
    METER_FIX,
    is_beyond_a_car,
    read_energy,
    read_power,
)
from dopd_torch.readers.charging.times import read_stays
from dopd_torch.readers.messages import FilePath, Refusal, names_the_file, quoted, tally
from dopd_torch.readers.tables.export import read_export
from dopd_torch.readers.tables.table import Floats, Integers, Mask
from dopd_torch.readers.times.zones import DAY, HOUR, named_zone

MAX_STAY_DAYS = 366
_ENERGY = ("delivered", "requested", "meter stop")


@dataclass(frozen=True)
class Sessions:
    """An entry for each usable session, in the file's order."""

    row: Integers  # among the file's data rows, from 1
    charger: list[str]
    arrival: NDArray[np.datetime64]  # in UTC if there is a zone
    departure: NDArray[np.datetime64]
    energy: Floats  # kWh
    power: Floats  # kW at most; NaN where the log gives none
    zone: tzinfo | None  # the log's own clock
    notes: list[str]
    site: list[str] = field(default_factory=list)  # its latest name; "" where the log has none

    def __post_init__(self) -> None:
        if not self.site:
            self.site.extend([""] * len(self.row))


@names_the_file
def read_sessions(path: FilePath, energy: str = "delivered", zone: str | None = None) -> Sessions:
    """Reads a log in CSV or JSON. `energy` is "delivered" or "requested".

    `zone` names the clock of times that have none, and the clock on which to show the others.
    """
    if energy not in ("delivered", "requested"):
        raise InputError(f"energy {quoted(str(energy))} is unknown; use delivered or requested.")
    given_zone = None if zone is None else named_zone(zone)
    tests = [_names_arrival_and_energy, _names_two_roles]
    example = "charger,arrival,departure,energy_kwh"
    export = read_export(path, tests, has_role, _roles_named, example)
    notes = export.notes
    arrival, departure, own_zone = read_stays(export, given_zone)
    stay = departure - arrival
    hours = (stay + 60) / HOUR  # Times that are cut to the minute may hide that much.
    kwh = read_energy(export, energy, hours)
    too_fast = (kwh > MAX_KW * hours) & (stay > 0) & (energy == "delivered")
    faults = {
        "no arrival, or one on a date that does not exist": np.isnan(arrival),
        "no departure, or one on a date that does not exist": np.isnan(departure),
        "a departure that is not after the arrival": stay <= 0,
        "a stay of over a year": stay > MAX_STAY_DAYS * DAY,
        "no number for the energy": np.isnan(kwh),
        "a negative energy": kwh < 0,
        f"over {MAX_KWH:,} kWh": kwh > MAX_KWH,
        f"more energy than {MAX_KW:,} kW gives in the stay": too_fast,
    }
    if (too_fast | (kwh > MAX_KWH)).sum() > (kwh > 0).sum() / 2:
        fix = f"head it energy_wh if it is in Wh, or {METER_FIX}"
        raise Refusal("most sessions have more energy than a charger can give", fix)
    rows = _usable(faults, notes)
    chargers, sites = read_chargers(export, rows, arrival[rows])
    begins, ends = (times[rows].astype("datetime64[s]") for times in (arrival, departure))
    power = read_power(export, rows)
    log = Sessions(rows + 1, chargers, begins, ends, kwh[rows], power, own_zone, notes, sites)
    _note_oddities(log)
    return log


def _names(cells: list[str], *roles: str) -> bool:
    return any(rank(cell, role) is not None for cell in cells[:500] for role in roles)


def _names_arrival_and_energy(cells: list[str], below: Iterator[list[str]]) -> bool:
    def names_both(row: list[str]) -> bool:
        return _names(row, *_ENERGY) and _names(row, "arrival")

    if len(cells) < 3 or not names_both(cells):
        return False
    # A title may have the same words.
    return not any(row != cells and names_both(row) for row in islice(below, 5))


def _names_two_roles(cells: list[str], _: Iterator[list[str]]) -> bool:
    """Such a header lacks something, and the refusal can say what."""
    return len(cells) > 1 and _roles_named(cells) > 1


def _roles_named(keys: list[str], _count: int = 0) -> int:
    """Of the lists in a JSON file, the table is the one that says the most about sessions."""
    needs = [("arrival",), ("departure", "stay"), _ENERGY, ("station",)]
    return sum(_names(keys, *roles) for roles in needs)


def _usable(faults: dict[str, Mask], notes: list[str]) -> Integers:
    usable = np.ones(len(next(iter(faults.values()))), dtype=bool)
    reasons = []
    for fault, rows in faults.items():
        if (lost := rows & usable).any():
            reasons.append(tally(np.flatnonzero(lost) + 1, "row", f"with {fault}", "row"))
            usable &= ~rows
    if not usable.any():
        fix = "give each an arrival and a later departure, such as 2024-03-14 08:00, and its kWh"
        raise Refusal(f"no session is usable: {', '.join(reasons)}", fix)
    notes.extend(f"Skipped {reason}." for reason in reasons)
    return np.flatnonzero(usable)


def _note_oddities(log: Sessions) -> None:
    arrival, departure = log.arrival.astype(float), log.departure.astype(float)
    overlaps = np.zeros(len(log.row), dtype=bool)
    busy_until: dict[str, float] = {}
    for k in np.argsort(arrival, kind="stable"):
        overlaps[k] = arrival[k] < busy_until.get(log.charger[k], -np.inf)
        busy_until[log.charger[k]] = max(departure[k], busy_until.get(log.charger[k], -np.inf))
    charger = np.unique(log.charger, return_inverse=True)[1]
    _, firsts = np.unique([charger, arrival, departure, log.energy], axis=1, return_index=True)
    repeats = ~np.isin(np.arange(len(log.row)), firsts)
    order = np.lexsort((arrival, charger))
    rises = np.diff(log.energy[order])[np.diff(charger[order]) == 0]
    if (rises > 0).sum() >= 8 and (rises >= 0).all():
        log.notes.append(f"On each charger the energy only rises; if it is a total, {METER_FIX}.")
    is_large = is_beyond_a_car(log.energy, (departure - arrival + 60) / HOUR)
    for kept, what in [
        (overlaps & ~repeats, "that began while another was on the same charger"),
        (repeats, "with the charger, times and energy of an earlier one"),
        (departure - arrival > 7 * DAY, "of over a week"),
        (is_large, "with more energy than a car can take in the stay"),
        (log.energy == 0, "with 0 kWh"),
    ]:
        if kept.any():
            log.notes.append(f"Kept {tally(log.row[kept], 'session', what, 'row')}.")
