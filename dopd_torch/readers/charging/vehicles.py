"""A list of electric vehicles to charge."""

import re
from dataclasses import dataclass

import numpy as np

from dopd_torch.readers.messages import FilePath, Refusal, counted, names_the_file
from dopd_torch.readers.tables.fields import Field, read_table
from dopd_torch.readers.tables.quantities import read_quantities
from dopd_torch.readers.tables.table import Column, Floats, Integers
from dopd_torch.readers.tables.text import read_text

SLOTS = 24
SLOT_HOURS = 1 / 3

# Far above any vehicle, and low enough that sums over a fleet stay finite.
_MAX_AMOUNT = 1e6
# From here on, W and Wh are likelier than kW and kWh.
_SUSPECT_AMOUNT = 1000
_SLOT = f"20-minute slot (0 to {SLOTS - 1})"
_SITE = "problem=site problem.sessions=FILE"
_SLOT_UNIT = {"slot": 1.0}
_FIELDS = [
    Field(
        "energy",
        "energyneeded energyrequired energyrequested energydemand requiredenergy "
        "requestedenergy demand need kwh",
        {"kwh": 1.0, "wh": 1e-3, "mwh": 1e3},
        holds="the kWh to charge",
    ),
    Field(
        "power",
        "maxpower powermax pmax chargerpower chargingpower chargepower maxchargingpower "
        "powerlimit charger maxrate rate kw",
        {"kw": 1.0, "w": 1e-3, "mw": 1e3},
        holds="the charger's kW",
    ),
    Field(
        "first",
        "arrival arrive arrives start begin from plugin",
        _SLOT_UNIT,
        holds=f"the first {_SLOT}",
    ),
    Field(
        "last",
        "departure depart departs end stop to until deadline",
        _SLOT_UNIT,
        holds=f"the last {_SLOT}",
    ),
    Field("id", "vehicleid evid carid name vehiclename vehicle ev car plate", required=False),
]


@dataclass(frozen=True)
class Fleet:
    ids: list[str]
    energy: Floats  # kWh to draw from the grid
    power: Floats  # kW at most
    first: Integers
    last: Integers  # inclusive
    notes: list[str]


@names_the_file
def read_vehicles(path: FilePath) -> Fleet:
    """Reads a table of energy, power, first and last slot, with a row for each vehicle."""
    text, notes = read_text(path)
    try:
        columns = read_table(text, _FIELDS, notes)
    except Refusal as error:
        if re.search(r"\d:\d\d", text[:100_000]):
            error.fix += f". The file has clock times; run a log of sessions with {_SITE}"
        raise
    first, last = _slots(columns["first"]), _slots(columns["last"])
    energy, power = _amounts(columns["energy"]), _amounts(columns["power"])
    if not (_says_slots(columns["first"]) and _says_slots(columns["last"])):
        notes.append(
            f"Read {columns['first'].heading} and {columns['last'].heading} as 20-minute slots, "
            f"not as hours: {first[0]} to {last[0]} is {(last[0] - first[0] + 1) * 20} minutes, as "
            "both count. Head them first and last if that is meant."
        )
    fix = "make it first or later, counting slots from the start of the charging period"
    columns["last"].refuse_any(last < first, "comes before the first slot", fix)

    reachable = power * (last - first + 1) * SLOT_HOURS
    # The margin lets through a full window's energy that was rounded up, such as 3.6667.
    if (short := energy > reachable * (1 + 1e-4)).any():
        row = short.argmax()
        cause = (
            f"the vehicle needs {energy[row]:g} kWh, but {power[row]:g} kW in slots {first[row]} "
            f"to {last[row]} gives {reachable[row]:g} kWh"
        )
        fix = "lower its energy, or raise its power or widen its window"
        raise Refusal(cause, fix, int(columns["energy"].lines[row]))
    if rounded := (energy > reachable * (1 + 1e-12)).sum():
        notes.append(
            f"Rounded the energy of {counted(rounded, 'vehicle')} down to a full window's."
        )
    ids = _ids(columns.get("id"), len(energy), notes)
    return Fleet(ids, np.minimum(energy, reachable), power, first, last, notes)


def _amounts(column: Column) -> Floats:
    amounts, notes = read_quantities(column), column.notes
    base, small = ("kWh", "Wh") if column.name == "energy" else ("kW", "W")
    fix = f"write it in {base}, from 0 to a million, with no other unit in its heading"
    column.refuse_any((amounts < 0) | (amounts > _MAX_AMOUNT), "is out of range", fix)
    if (factor := column.units.get(column.unit, 1.0)) != 1:
        notes.append(f"Multiplied {column.name} by {factor:g}, for the unit in its heading.")
    if not column.unit and column.heading not in column.units:
        bare = column.where(lambda text: not text[-1].isalpha())
        if (amounts[bare] >= _SUSPECT_AMOUNT).any():
            notes.append(
                f"Read {column.name} up to {amounts[bare].max():,g} as {base}; "
                f"if it is in {small}, head it '{column.name} ({small})'."
            )
    return amounts


def _says_slots(column: Column) -> bool:
    """Whether the file shows that it means slots. Hours of the day run from 0 to 23 as well."""
    in_cells = all(text[-1].isalpha() for text in column.texts)
    return bool(column.unit) or column.heading == column.name or in_cells


def _slots(column: Column) -> Integers:
    fix = f"write a whole slot number from 0 to {SLOTS - 1} (a slot is 20 minutes)"
    or_site = f"{fix}, or run a log of clock times with {_SITE}"
    times = column.where(re.compile(r":|[0-9] ?(?:h|[ap]m)", re.I).search)
    column.refuse_any(times, "is a time, not a slot", or_site)
    slots = read_quantities(column, below_thousand=True)
    column.refuse_any(~np.isin(slots, np.arange(SLOTS)), "is not a slot", fix)
    return slots.astype(np.int64)


def _ids(column: Column | None, count: int, notes: list[str]) -> list[str]:
    names = [column.texts[code] for code in column.codes] if column else [""] * count
    ids = [name or str(row) for row, name in enumerate(names, start=1)]
    if repeats := count - len(set(ids)):
        notes.append(f"Took {counted(repeats, 'row')} with a repeated id for further vehicles.")
    return ids
