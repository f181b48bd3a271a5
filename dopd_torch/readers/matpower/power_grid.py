"""A MATPOWER case with its buses and branches, for the DC power flow."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dopd_torch.readers.matpower import case as matpower
from dopd_torch.readers.matpower.costs import MAX_MAGNITUDE, Cost
from dopd_torch.readers.matpower.matlab import Matrix, read_labels
from dopd_torch.readers.messages import FilePath, counted, quoted, refusal

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

# Columns as in MATPOWER's caseformat, counted from 0.
_NUMBER, _TYPE, _PD, _GS, _AREA = 0, 1, 2, 4, 6
_GEN_BUS, _STATUS, _PMIN = 0, 7, 9
_ENDS, _X, _RATE_A, _TAP, _SHIFT, _BR_STATUS = [0, 1], 3, 5, 8, 9, 10
_LEAST_COLUMNS = matpower.LEAST_COLUMNS | {"bus": 7, "branch": 11, "baseMVA": 1}
_ISOLATED = 4
_UNLIMITED = 1e10  # MATPOWER takes a rating from here up as none.
_IGNORED = {"dcline": "DC lines", "A": "user constraints", "N": "user costs"}


@dataclass(frozen=True)
class Buses:
    number: Integers
    area: Integers
    load: Floats  # Pd, MW
    shunt: Floats  # Gs, MW


@dataclass(frozen=True)
class Lines:
    """A line carries susceptance * (angle at ends[0] - angle at ends[1] - shift) MW."""

    row: Integers  # of mpc.branch, counted from 1
    ends: Integers  # [2, lines], places in `Buses`
    susceptance: Floats  # MW a radian
    shift: Floats  # radians
    limit: Floats  # MW, or infinite


@dataclass(frozen=True)
class Units:
    row: Integers  # of mpc.gen, counted from 1
    bus: Integers  # a place in `Buses`
    lower: Floats  # MW
    upper: Floats  # MW, or infinite
    costs: list[Cost]
    name: list[str]  # blank where the case has none
    fuel: list[str]


@dataclass(frozen=True)
class PowerGrid:
    """What is in service."""

    buses: Buses
    lines: Lines
    units: Units
    notes: list[str]


def read_grid(path: FilePath, varying: Collection[str] = ()) -> PowerGrid:
    """The units whose `gen_name` is in `varying` are put in service, with a Pmin of 0."""
    bus, gen, gencost, branch, base = matpower.case_matrices(path, _LEAST_COLUMNS)
    labels = read_labels(path)
    notes: list[str] = []
    matpower.total_demand(bus, notes)  # for its checks and notes
    buses = _buses(bus)
    lines = _lines(branch, base, bus, buses, notes)
    units = _units(gen, gencost, bus, buses, labels, varying, notes)
    notes += [
        f"Ignored the case's {what} (mpc.{field})."
        for field, what in _IGNORED.items()
        if field in labels
    ]
    return PowerGrid(buses, lines, units, notes)


def _buses(bus: Matrix) -> Buses:
    for name, column in (("bus number", _NUMBER), ("area", _AREA)):
        values = bus.values[:, column]
        whole = (np.abs(values) <= MAX_MAGNITUDE) & (values == values.round())
        bus.refuse_any(~whole, f"has no whole {name}", "give it one")
    repeated = np.ones(len(bus.values), bool)
    repeated[np.unique(bus.values[:, _NUMBER], return_index=True)[1]] = False
    bus.refuse_any(repeated, "repeats a bus number", "give each bus its own")
    kept = bus.values[bus.values[:, _TYPE] != _ISOLATED]
    number, area = kept[:, [_NUMBER, _AREA]].T.astype(np.int64)
    return Buses(number, area, kept[:, _PD], kept[:, _GS])


def _places(buses: Buses, numbers: Floats) -> Integers:
    order = buses.number.argsort()
    return order[np.searchsorted(buses.number, numbers, sorter=order)]


def _lines(branch: Matrix, base: Matrix, bus: Matrix, buses: Buses, notes: list[str]) -> Lines:
    if base.values.size != 1 or not 0 < base.values.item() <= MAX_MAGNITUDE:
        raise refusal(base.path, base.lines[0], f"{base.name} is not above 0", "write 100, say")
    values = branch.values
    status, ends, rating = values[:, _BR_STATUS], values[:, _ENDS], values[:, _RATE_A]
    branch.refuse_any(~np.isin(status, [0, 1]), "has an unknown status", "write 1 or 0")
    unknown = (status > 0) & ~np.isin(ends, bus.values[:, _NUMBER]).all(axis=1)
    branch.refuse_any(unknown, f"ends at a bus that {bus.name} lacks", "correct its bus number")
    live = (status > 0) & np.isin(ends, buses.number).all(axis=1)
    usable = (np.abs(values[:, [_X, _TAP, _SHIFT]]) <= MAX_MAGNITUDE).all(axis=1)
    branch.refuse_any(live & ~usable, "has no finite x, ratio or angle", "give it numbers")
    branch.refuse_any(live & ~(rating >= 0), "has a RATE_A below 0, or NaN", "write 0 for no limit")
    reactance = values[:, _X] * np.where(values[:, _TAP] == 0, 1, values[:, _TAP])
    shorted = live & (np.abs(reactance) < 1 / MAX_MAGNITUDE)
    branch.refuse_any(shorted, "has no reactance", "give it a small x, or merge its two buses")
    if stopped := (~live).sum():
        notes.append(f"Skipped {counted(stopped, 'branch row')} out of service or isolated.")
    return Lines(
        np.flatnonzero(live) + 1,
        _places(buses, ends[live].T),
        base.values.item() / reactance[live],
        np.radians(values[live, _SHIFT]),
        np.where((rating == 0) | (rating >= _UNLIMITED), np.inf, rating)[live],
    )


def _units(
    gen: Matrix,
    gencost: Matrix,
    bus: Matrix,
    buses: Buses,
    labels: dict[str, list[list[str]]],
    varying: Collection[str],
    notes: list[str],
) -> Units:
    count = len(gen.values)
    names = _column(labels.get("gen_name", []), count, 0)
    fuels = _column(labels.get("genfuel", []), count, 0)
    fuels = fuels if any(fuels) else _column(labels.get("gen_name", []), count, 2)
    if varying and not any(names):
        cause = f"found no mpc.gen_name with a name for each of {counted(count, 'generator')}"
        raise refusal(gen.path, None, cause, "add it, so that problem.available can name them")
    for name in varying:
        if names.count(name) > 1:
            cause = f"mpc.gen_name has {quoted(name)} more than once"
            raise refusal(gen.path, None, cause, "give each generator its own name")
    varies = np.array([name in varying for name in names])
    gen = replace(gen, values=gen.values.copy())
    gen.values[varies, _STATUS], gen.values[varies, _PMIN] = 1, 0
    running = matpower.in_service(gen, bus, notes)
    lower, upper = matpower.output_limits(gen, running)
    bottomless = running & (gen.values[:, _PMIN] < -MAX_MAGNITUDE)
    gen.refuse_any(bottomless, "has no finite Pmin", "give it one in MW")
    costs = matpower.unit_costs(gencost, running, lower, upper, notes)
    if (
        varies.any()
    ):  # A series may go past Pmax, so those units need all the pieces of their costs.
        unbounded = np.where(varies[running], np.inf, upper)
        costs = matpower.unit_costs(gencost, running, lower, unbounded, [])
    rows = np.flatnonzero(running)
    site = _places(buses, gen.values[rows, _GEN_BUS])
    return Units(
        rows + 1, site, lower, upper, costs, [names[k] for k in rows], [fuels[k] for k in rows]
    )


def _column(rows: list[list[str]], count: int, column: int) -> list[str]:
    """A text for each generator, or blanks."""
    if len(rows) == 1 and len(rows[0]) == count > 1:
        rows = [[text] for text in rows[0]]
    if len(rows) != count or any(len(row) <= column for row in rows):
        return [""] * count
    return [row[column].strip() for row in rows]
