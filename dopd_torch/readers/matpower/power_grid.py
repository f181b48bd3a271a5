"""A MATPOWER case with its buses and branches, for the DC power flow."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from dopd_torch.readers.matpower.case import ISOLATED, LEAST_COLUMNS, PowerCase, listed_case
from dopd_torch.readers.matpower.costs import MAX_MAGNITUDE
from dopd_torch.readers.matpower.matlab import Floats, Integers, Matrix, read_matrices
from dopd_torch.readers.messages import FilePath, Refusal, counted, names_the_file, quoted

_LEAST_COLUMNS = LEAST_COLUMNS | {"bus": 7, "branch": 11, "baseMVA": 1}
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
    limit: Floats  # [2, lines]: the most MW from ends[0] and from ends[1], or infinite
    by_angle: np.ndarray  # [2, lines]: whether an angle limit sets it. Then it may be 0 or less.

    @property
    def limited(self) -> np.ndarray:
        return np.isfinite(self.limit.min(axis=0))


@dataclass(frozen=True)
class PowerGrid:
    """What is in service. A unit's upper limit may be infinite."""

    buses: Buses
    lines: Lines
    units: PowerCase
    sites: Integers  # Each unit's place in `Buses`.
    names: list[str]  # of the units; blank where the case has none
    fuels: list[str]
    dc_lines: dict[int, list[float]] = field(default_factory=dict)  # Bus numbers, by row.


@names_the_file
def read_grid(
    path: FilePath, varying: Collection[str] = (), angle_limits: bool = True
) -> PowerGrid:
    """The units whose `gen_name` is in `varying` are put in service, with a Pmin of 0."""
    (bus, gen, gencost, branch, base), labels = read_matrices(path, _LEAST_COLUMNS)
    count = len(gen.rows)
    names = _column(labels.get("gen_name", []), count, 0)
    fuels = _column(labels.get("genfuel", []), count, 0)
    fuels = fuels if any(fuels) else _column(labels.get("gen_name", []), count, 2)
    if varying and not any(names):
        cause = f"found no mpc.gen_name with a name for each of {counted(count, 'generator')}"
        raise Refusal(cause, "add it, so that problem.available can name them")
    for name in varying:
        if names.count(name) > 1:
            cause = f"mpc.gen_name has {quoted(name)} more than once"
            raise Refusal(cause, "give each generator its own name")
    varies = [k for k, name in enumerate(names) if name in varying]
    gen["GEN_STATUS"][varies], gen["PMIN"][varies] = 1, 0
    buses, units = _buses(bus), listed_case(bus, gen, gencost, varies)
    gen = gen.only(running := units.row - 1)
    gen.refuse_any(np.isinf(units.lower), "has no finite Pmin", "give it one in MW")
    lines = _lines(branch, base, bus, buses, units.notes)
    # In version 1, further columns hold the four or six results of a solved case.
    version_2 = labels.get("version") == [["2"]] or gen.values.shape[1] >= 21
    if angle_limits and branch.has("ANGMAX") and (version_2 or not branch.has("PF")):
        lines = _within_angles(lines, branch.only(lines.row - 1))
    for name, what in _IGNORED.items():
        if name in labels:
            units.notes.append(f"Ignored the case's {what} (mpc.{name}).")
    dc_lines = {}
    if "dcline" in labels:
        with suppress(Refusal):  # They serve only to explain a bus that is cut off.
            (dc,), _ = read_matrices(path, {"dcline": 3})
            dc_lines = {k: row[:2] for k, row in enumerate(dc.values.tolist(), 1) if row[2] > 0}
    names, fuels = ([texts[k] for k in running] for texts in (names, fuels))
    return PowerGrid(buses, lines, units, _places(buses, gen["GEN_BUS"]), names, fuels, dc_lines)


def _buses(bus: Matrix) -> Buses:
    for name, values in (("bus number", bus["BUS_I"]), ("area", bus["BUS_AREA"])):
        whole = (np.abs(values) <= MAX_MAGNITUDE) & (values == values.round())
        bus.refuse_any(~whole, f"has no whole {name}", "give it one")
    firsts = np.unique(bus["BUS_I"], return_index=True)[1]
    bus.refuse_any(~np.isin(bus.rows - 1, firsts), "repeats a bus number", "give each bus its own")
    bus = bus.only(bus["BUS_TYPE"] != ISOLATED)
    return Buses(bus["BUS_I"].astype(int), bus["BUS_AREA"].astype(int), bus["PD"], bus["GS"])


def _places(buses: Buses, numbers: Floats) -> Integers:
    order = buses.number.argsort()
    return order[np.searchsorted(buses.number, numbers, sorter=order)]


def _lines(branch: Matrix, base: Matrix, bus: Matrix, buses: Buses, notes: list[str]) -> Lines:
    if base.values.size != 1 or not 0 < base.values.item() <= MAX_MAGNITUDE:
        raise Refusal(f"{base.name} is not above 0", "write 100, say", base.lines[0])
    status, ends = branch["BR_STATUS"], np.array([branch["F_BUS"], branch["T_BUS"]])
    branch.refuse_any(~np.isin(status, [0, 1]), "has an unknown status", "write 1 or 0")
    unknown = (status > 0) & ~np.isin(ends, bus["BUS_I"]).all(axis=0)
    branch.refuse_any(unknown, f"ends at a bus that {bus.name} lacks", "correct its bus number")
    live = (status > 0) & np.isin(ends, buses.number).all(axis=0)
    if stopped := (~live).sum():
        notes.append(f"Skipped {counted(stopped, 'branch row')} out of service or isolated.")
    branch, ends = branch.only(live), _places(buses, ends[:, live])
    x, tap, shift, rating = (branch[name] for name in ("BR_X", "TAP", "SHIFT", "RATE_A"))
    usable = np.abs([x, tap, shift]).max(axis=0) <= MAX_MAGNITUDE
    branch.refuse_any(~usable, "has no finite x, ratio or angle", "give it numbers")
    branch.refuse_any(~(rating >= 0), "has a RATE_A below 0, or NaN", "write 0 for no limit")
    reactance = x * np.where(tap == 0, 1, tap)
    shorted = np.abs(reactance) < 1 / MAX_MAGNITUDE
    branch.refuse_any(shorted, "has no reactance", "give it a small x, or merge its two buses")
    limit = np.tile(np.where((rating == 0) | (rating >= _UNLIMITED), np.inf, rating), (2, 1))
    return Lines(
        branch.rows, ends, base.values.item() / reactance, np.radians(shift), limit, limit < 0
    )


def _within_angles(lines: Lines, branch: Matrix) -> Lines:
    """As in MATPOWER, two zeros are no limit, and neither is 360 degrees or more either way."""
    least, most = branch["ANGMIN"], branch["ANGMAX"]
    crossed = ~(least <= most) | (least >= 360) | (most <= -360)
    branch.refuse_any(crossed, "allows no angle", "give ANGMIN below ANGMAX, or 0 for both")
    free = (np.abs([least, most]) >= 360) | (least == 0) & (most == 0)
    angles = np.where(free, [[-np.inf], [np.inf]], np.radians([least, most]))
    low, high = np.sort(lines.susceptance * (angles - lines.shift), axis=0)
    limit = np.minimum(lines.limit, [high, -low])
    return replace(lines, limit=limit, by_angle=limit < lines.limit)


def _column(rows: list[list[str]], count: int, column: int) -> list[str]:
    """A text for each generator, or blanks."""
    if len(rows) == 1 and len(rows[0]) == count > 1:
        rows = [[text] for text in rows[0]]
    if len(rows) != count or any(len(row) <= column for row in rows):
        return [""] * count
    return [row[column].strip() for row in rows]
