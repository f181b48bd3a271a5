"""The generators, costs and demand of a MATPOWER case."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval
from numpy.typing import NDArray

from dopd_torch.readers.matpower.costs import MAX_MAGNITUDE, BadCost, Cost, read_cost
from dopd_torch.readers.matpower.matlab import Matrix, read_matrices
from dopd_torch.readers.messages import FilePath, counted, refusal

# Columns as in MATPOWER's caseformat, counted from 0.
_BUS_NUMBER, _BUS_TYPE, _PD, _GS = 0, 1, 2, 4
_GEN_BUS, _STATUS, _PMAX, _PMIN = 0, 7, 8, 9
_ISOLATED = 4
LEAST_COLUMNS = {"bus": 3, "gen": 10, "gencost": 4}
_IN_RANGE = f"in MW, between -{MAX_MAGNITUDE:g} and {MAX_MAGNITUDE:g}"


@dataclass(frozen=True)
class PowerCase:
    """The generators in service. Unit g at x MW costs

    sum_k polynomial[g, k] x^k + max_s (slopes[g, s] x + intercepts[g, s]),

    of which one term is zero. There is no s at all if no cost is piecewise linear.
    """

    row: NDArray[np.int64]  # of mpc.gen, counted from 1
    lower: NDArray[np.float64]  # MW
    upper: NDArray[np.float64]
    demand: float  # MW, with `shunt_demand`
    polynomial: NDArray[np.float64]
    slopes: NDArray[np.float64]
    intercepts: NDArray[np.float64]
    notes: list[str]
    shunt_demand: float = 0.0  # the part of the demand that comes from Gs


def read_case(path: FilePath) -> PowerCase:
    """Reads a MATPOWER case (a .m file, version 1 or 2) without executing it."""
    bus, gen, gencost = case_matrices(path, LEAST_COLUMNS)
    notes: list[str] = []
    demand, shunt_demand = total_demand(bus, notes)
    running = in_service(gen, bus, notes)
    lower, upper = output_limits(gen, running)
    # Where no other unit makes power for less, one with no Pmin need only absorb a surplus.
    bottomless = np.isinf(lower)
    idle = np.where(bottomless, np.minimum(upper, 0), lower)
    lower = np.where(bottomless, idle - max(idle.sum() - demand, 0), lower)
    costs = unit_costs(gencost, running, lower, upper, notes)
    polynomial = stack_padded([cost.polynomial for cost in costs], least_width=3)
    slopes = stack_padded([cost.slopes for cost in costs], repeat=True)
    intercepts = stack_padded([cost.intercepts for cost in costs], repeat=True)

    if bottomless.any():
        marginal = polyval(idle, polyder(polynomial.T), tensor=False)
        cheapest = (marginal + (slopes.min(axis=1) if slopes.size else 0)).min()
        quadratic = ~np.hstack([polynomial[:, 3:], slopes]).any(axis=1)
        buying = np.zeros_like(running)
        buying[running] = bottomless & ((marginal > cheapest) | ~quadratic)
        cause = "has no finite Pmin, on which the optimum may depend"
        gen.refuse_any(buying, cause, f"give it {_IN_RANGE}")
        units = counted(bottomless.sum(), "generator")
        notes.append(f"Replaced Pmin = -Inf of {units} by a limit that the optimum does not need.")
    if (unlimited := np.isinf(upper)).any():
        falling = np.zeros_like(running)
        falling[running] = unlimited & (np.hstack([polynomial[:, 1:], slopes]) < 0).any(axis=1)
        cause = "has Pmax = Inf, or a huge one, and a negative cost term"
        gen.refuse_any(falling, cause, f"give Pmax {_IN_RANGE}")
        # A unit whose cost never falls gains nothing from covering more than the whole shortfall.
        # Twice that keeps the demand strictly feasible.
        shortfall = max(demand - lower.sum(), 0)
        upper = np.where(unlimited, np.maximum(lower, 0) + 2 * shortfall, upper)
        units = counted(unlimited.sum(), "generator")
        notes.append(f"Replaced Pmax = Inf of {units} by a limit that the optimum does not need.")
    if lower.sum() - demand > 1e-9 * abs(demand):
        notes.append(
            f"The generators' total Pmin of {lower.sum():,.6g} MW is above the demand of "
            f"{demand:,.6g} MW, so every dispatch gives a surplus."
        )
    row = np.flatnonzero(running) + 1
    return PowerCase(row, lower, upper, demand, polynomial, slopes, intercepts, notes, shunt_demand)


def case_matrices(path: FilePath, least_columns: dict[str, int]) -> list[Matrix]:
    matrices = read_matrices(path, least_columns)
    for name, columns in least_columns.items():
        matrix = matrices[name]
        if (width := matrix.values.shape[1]) < columns:
            cause = f"{matrix.name} has {counted(width, 'column')}"
            raise refusal(path, matrix.lines[0], cause, f"give at least the first {columns}")
    return [matrices[name] for name in least_columns]


def total_demand(bus: Matrix, notes: list[str]) -> tuple[float, float]:
    """The whole demand, and its part from shunts, which draw Gs at the DC model's 1 p.u."""
    kind, load = bus.values[:, _BUS_TYPE], bus.values[:, _PD]
    shunt = bus.values[:, _GS] if bus.values.shape[1] > _GS else np.zeros_like(load)
    bus.refuse_any(~np.isin(kind, [1, 2, 3, 4]), "has an unknown bus type", "use 1, 2, 3 or 4")
    for name, column in (("Pd", load), ("Gs", shunt)):
        unusable = ~(np.abs(column) <= MAX_MAGNITUDE)
        bus.refuse_any(unusable, f"has no finite {name}, or a huge one", f"give it {_IN_RANGE}")
    # MATPOWER drops isolated buses, with their loads and generators, before it solves a case.
    if (isolated := kind == _ISOLATED).any():
        notes.append(
            f"Skipped {(load + shunt)[isolated].sum():g} MW of demand in "
            f"{counted(isolated.sum(), 'isolated bus row')} (type 4)."
        )
    loads, shunts = float(load[~isolated].sum()), float(shunt[~isolated].sum())
    if shunts:
        notes.append(f"Counted {shunts:,.6g} MW of shunt conductance (Gs) as demand.")
    demand = loads + shunts
    return demand, demand - loads  # so that taking the shunts off again leaves no rounding error


def in_service(gen: Matrix, bus: Matrix, notes: list[str]) -> NDArray[np.bool_]:
    site, status = gen.values[:, _GEN_BUS], gen.values[:, _STATUS]
    numbers = bus.values[:, _BUS_NUMBER]
    gen.refuse_any(np.isnan(status), "has the status NaN", "write 1 (in service) or 0")
    unknown = (status > 0) & ~np.isin(site, numbers)
    gen.refuse_any(unknown, f"is at a bus that {bus.name} lacks", "correct its bus number")
    running = (status > 0) & np.isin(site, numbers[bus.values[:, _BUS_TYPE] != _ISOLATED])
    if not running.any():
        fix = "set the status to 1 for one whose bus is not isolated (type 4)"
        raise refusal(gen.path, gen.lines[0], "no generator is in service", fix)
    if stopped := (~running).sum():
        notes.append(f"Skipped {counted(stopped, 'generator')} out of service or isolated.")
    return running


def output_limits(
    gen: Matrix, running: NDArray[np.bool_]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    lower, upper = gen.values[:, _PMIN], gen.values[:, _PMAX]
    cause = "has no finite Pmin, or a huge one"
    gen.refuse_any(running & ~(lower <= MAX_MAGNITUDE), cause, f"give it {_IN_RANGE}")
    crossed = ~(upper >= np.maximum(lower, -MAX_MAGNITUDE))
    gen.refuse_any(running & crossed, "has Pmax below Pmin, or NaN", "give a Pmax of at least Pmin")
    lower = np.where(lower < -MAX_MAGNITUDE, -np.inf, lower)
    return lower[running], np.where(upper > MAX_MAGNITUDE, np.inf, upper)[running]


def unit_costs(
    gencost: Matrix,
    running: NDArray[np.bool_],
    lower: NDArray[np.float64],
    upper: NDArray[np.float64],
    notes: list[str],
) -> list[Cost]:
    units, rows = len(running), len(gencost.values)
    if rows not in (units, 2 * units):
        cause = f"{gencost.name} has {counted(rows, 'row')} for {counted(units, 'generator')}"
        fix = "give one row for each generator, in service or not"
        raise refusal(gencost.path, gencost.lines[0], cause, fix)
    if rows > units:
        notes.append(f"Skipped {counted(units, 'row')} of reactive power costs.")
    costs = []
    for row, least, most in zip(np.flatnonzero(running), lower, upper, strict=True):
        try:
            costs.append(read_cost(gencost.values[row], least, most))
        except BadCost as error:
            cause, fix = error.args
            cause = f"the cost of generator {row + 1} {cause}"
            raise refusal(gencost.path, gencost.lines[row], cause, fix) from None
    return costs


def stack_padded(
    rows: list[NDArray[np.float64]], least_width: int = 0, repeat: bool = False
) -> NDArray[np.float64]:
    """Pads rows to one width, with zeros or by repeating their last value."""
    stacked = np.zeros((len(rows), max(least_width, *map(len, rows))))
    for padded, row in zip(stacked, rows, strict=True):
        if repeat and len(row):
            padded[:] = row[-1]
        padded[: len(row)] = row
    return stacked
