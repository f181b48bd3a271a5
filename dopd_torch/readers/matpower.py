"""The generators, costs and demand of a MATPOWER case."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dopd_torch.readers.costs import MAX_MAGNITUDE, BadCost, Cost, read_cost
from dopd_torch.readers.matlab import Matrix, read_matrices
from dopd_torch.readers.messages import FilePath, counted, refusal

# Columns as in MATPOWER's caseformat, counted from 0.
_BUS_NUMBER, _BUS_TYPE, _PD = 0, 1, 2
_GEN_BUS, _STATUS, _PMAX, _PMIN = 0, 7, 8, 9
_ISOLATED = 4
_LEAST_COLUMNS = {"bus": 3, "gen": 10, "gencost": 4}


@dataclass(frozen=True)
class PowerCase:
    """The generators in service. Unit g at x MW costs

    sum_k polynomial[g, k] x^k + max_s (slopes[g, s] x + intercepts[g, s]),

    of which one term is zero. There is no s at all if no cost is piecewise linear.
    """

    row: NDArray[np.int64]  # of mpc.gen, counted from 1
    lower: NDArray[np.float64]  # MW
    upper: NDArray[np.float64]
    demand: float
    polynomial: NDArray[np.float64]
    slopes: NDArray[np.float64]
    intercepts: NDArray[np.float64]
    notes: list[str]


def read_case(path: FilePath) -> PowerCase:
    """Reads a MATPOWER case (a .m file, version 1 or 2) without executing it."""
    bus, gen, gencost = _matrices(path)
    notes: list[str] = []
    demand = _demand(bus, notes)
    running = _in_service(gen, bus, notes)
    lower, upper = _limits(gen, running)
    costs = _costs(gencost, gen, running, notes)
    polynomial = _stack([cost.polynomial for cost in costs], least_width=3)
    slopes = _stack([cost.slopes for cost in costs], repeat=True)
    intercepts = _stack([cost.intercepts for cost in costs], repeat=True)

    if (unlimited := np.isinf(upper)).any():
        falling = np.zeros_like(running)
        falling[running] = unlimited & (np.hstack([polynomial[:, 1:], slopes]) < 0).any(axis=1)
        gen.refuse_any(falling, "has Pmax = Inf and a negative cost term", "give a finite Pmax")
        # A unit whose cost never falls gains nothing from covering more than the whole shortfall.
        # Twice that keeps the demand strictly feasible.
        shortfall = max(demand - lower.sum(), 0)
        upper = np.where(unlimited, np.maximum(lower, 0) + 2 * shortfall, upper)
        units = counted(unlimited.sum(), "generator")
        notes.append(f"Replaced Pmax = Inf of {units} by a limit that the optimum does not need.")
    row = np.flatnonzero(running) + 1
    return PowerCase(row, lower, upper, demand, polynomial, slopes, intercepts, notes)


def _matrices(path: FilePath) -> list[Matrix]:
    matrices = read_matrices(path, _LEAST_COLUMNS)
    for name, columns in _LEAST_COLUMNS.items():
        if name not in matrices:
            raise refusal(path, None, f"found no mpc.{name}", "use a MATPOWER case with cost data")
        matrix = matrices[name]
        if (width := matrix.values.shape[1]) < columns:
            cause = f"{matrix.name} has {counted(width, 'column')}"
            raise refusal(path, matrix.lines[0], cause, f"give at least the first {columns}")
    return [matrices[name] for name in _LEAST_COLUMNS]


def _demand(bus: Matrix, notes: list[str]) -> float:
    kind, load = bus.values[:, _BUS_TYPE], bus.values[:, _PD]
    bus.refuse_any(~np.isin(kind, [1, 2, 3, 4]), "has an unknown bus type", "use 1, 2, 3 or 4")
    bus.refuse_any(~(np.abs(load) <= MAX_MAGNITUDE), "has no finite Pd", "give the load in MW")
    # MATPOWER drops isolated buses, with their loads and generators, before it solves a case.
    if (isolated := kind == _ISOLATED).any():
        notes.append(
            f"Skipped {load[isolated].sum():g} MW of demand in "
            f"{counted(isolated.sum(), 'isolated bus row')} (type 4)."
        )
    return float(load[~isolated].sum())


def _in_service(gen: Matrix, bus: Matrix, notes: list[str]) -> NDArray[np.bool_]:
    site, status = gen.values[:, _GEN_BUS], gen.values[:, _STATUS]
    numbers = bus.values[:, _BUS_NUMBER]
    gen.refuse_any(np.isnan(status), "has the status NaN", "write 1 (in service) or 0")
    unknown = (status > 0) & ~np.isin(site, numbers)
    gen.refuse_any(unknown, f"is at a bus that {bus.name} lacks", "correct its bus number")
    running = (status > 0) & np.isin(site, numbers[bus.values[:, _BUS_TYPE] != _ISOLATED])
    if not running.any():
        raise refusal(gen.path, gen.lines[0], "no generator is in service", "set a status to 1")
    if stopped := (~running).sum():
        notes.append(f"Skipped {counted(stopped, 'generator')} out of service or isolated.")
    return running


def _limits(
    gen: Matrix, running: NDArray[np.bool_]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    lower, upper = gen.values[:, _PMIN], gen.values[:, _PMAX]
    bounded_below = np.abs(lower) <= MAX_MAGNITUDE
    gen.refuse_any(running & ~bounded_below, "has no finite Pmin", "give its least output in MW")
    gen.refuse_any(running & ~(upper >= lower), "has Pmax below Pmin, or NaN", "correct its limits")
    return lower[running], np.where(upper > MAX_MAGNITUDE, np.inf, upper)[running]


def _costs(
    gencost: Matrix, gen: Matrix, running: NDArray[np.bool_], notes: list[str]
) -> list[Cost]:
    units, rows = len(running), len(gencost.values)
    if rows not in (units, 2 * units):
        cause = f"{gencost.name} has {counted(rows, 'row')} for {counted(units, 'generator')}"
        raise refusal(gen.path, gencost.lines[0], cause, "give one row for each generator")
    if rows > units:
        notes.append(f"Skipped {counted(units, 'row')} of reactive power costs.")
    costs = []
    for row, lower, upper in zip(np.flatnonzero(running), *_limits(gen, running), strict=True):
        try:
            costs.append(read_cost(gencost.values[row], lower, upper))
        except BadCost as error:
            cause, fix = error.args
            cause = f"the cost of generator {row + 1} {cause}"
            raise refusal(gen.path, gencost.lines[row], cause, fix) from None
    return costs


def _stack(
    rows: list[NDArray[np.float64]], least_width: int = 0, repeat: bool = False
) -> NDArray[np.float64]:
    """Pads rows to one width, with zeros or by repeating their last value."""
    stacked = np.zeros((len(rows), max(least_width, *map(len, rows))))
    for padded, row in zip(stacked, rows, strict=True):
        if repeat and len(row):
            padded[:] = row[-1]
        padded[: len(row)] = row
    return stacked
