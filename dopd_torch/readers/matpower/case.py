"""The generators, costs and demand of a MATPOWER case."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from dopd_torch.readers.matpower.costs import MAX_MAGNITUDE, read_costs
from dopd_torch.readers.matpower.matlab import Floats, Integers, Matrix, read_matrices
from dopd_torch.readers.messages import FilePath, Refusal, counted, names_the_file

ISOLATED = 4  # A bus type.
LEAST_COLUMNS = {"bus": 3, "gen": 10, "gencost": 4}
_IN_RANGE = f"in MW, between -{MAX_MAGNITUDE:g} and {MAX_MAGNITUDE:g}"


@dataclass(frozen=True)
class PowerCase:
    """The generators in service. Unit g at x MW costs

    sum_k polynomial[g, k] x^k + max_s (slopes[g, s] x + intercepts[g, s]),

    of which one term is zero. There is no s at all if no cost is piecewise linear.
    """

    row: Integers  # of mpc.gen, counted from 1
    lower: Floats  # MW
    upper: Floats
    demand: float  # MW, with `shunt_demand`
    polynomial: Floats
    slopes: Floats
    intercepts: Floats
    notes: list[str]
    shunt_demand: float = 0.0  # the part of the demand that comes from Gs


@names_the_file
def read_case(path: FilePath) -> PowerCase:
    """Reads a MATPOWER case (a .m file, version 1 or 2) without executing it."""
    (bus, gen, gencost), _ = read_matrices(path, LEAST_COLUMNS)
    case = listed_case(bus, gen, gencost)
    gen, notes, lower, upper = gen.only(case.row - 1), case.notes, case.lower, case.upper
    replaced = "Replaced {} of {} by a limit that the optimum does not need."
    if (bottomless := np.isinf(lower)).any():
        # Where no other unit makes power for less, one with no Pmin need only absorb a surplus.
        idle = np.where(bottomless, np.minimum(upper, 0), lower)
        lower = np.where(bottomless, idle - max(idle.sum() - case.demand, 0), lower)
        marginal = polyval(idle, polyder(case.polynomial.T), tensor=False)
        cheapest = (marginal + (case.slopes.min(axis=1) if case.slopes.size else 0)).min()
        quadratic = ~np.hstack([case.polynomial[:, 3:], case.slopes]).any(axis=1)
        buying = bottomless & ((marginal > cheapest) | ~quadratic)
        cause = "has no finite Pmin, on which the optimum may depend"
        gen.refuse_any(buying, cause, f"give it {_IN_RANGE}")
        notes.append(replaced.format("Pmin = -Inf", counted(bottomless.sum(), "generator")))
    if (unlimited := np.isinf(upper)).any():
        falling = (np.hstack([case.polynomial[:, 1:], case.slopes]) < 0).any(axis=1)
        cause = "has Pmax = Inf, or a huge one, and a negative cost term"
        gen.refuse_any(unlimited & falling, cause, f"give Pmax {_IN_RANGE}")
        # A unit whose cost never falls gains nothing from covering more than the whole shortfall.
        # Twice that keeps the demand strictly feasible.
        shortfall = max(case.demand - lower.sum(), 0)
        upper = np.where(unlimited, np.maximum(lower, 0) + 2 * shortfall, upper)
        notes.append(replaced.format("Pmax = Inf", counted(unlimited.sum(), "generator")))
    if lower.sum() - case.demand > 1e-9 * abs(case.demand):
        notes.append(
            f"The generators' total Pmin of {lower.sum():,.6g} MW is above the demand of "
            f"{case.demand:,.6g} MW, so every dispatch gives a surplus."
        )
    return replace(case, lower=lower, upper=upper)


def listed_case(
    bus: Matrix, gen: Matrix, gencost: Matrix, varying: Sequence[int] = ()
) -> PowerCase:
    """The case with the file's own limits, which may be infinite.

    The `varying` rows of gen may go past Pmax, so they keep all the pieces of their costs.
    """
    notes: list[str] = []
    demand, shunt_demand = _demand(bus, notes)
    units, rows = len(gen.rows), len(gencost.rows)
    gen = _in_service(gen, bus, notes)
    lower, upper = gen["PMIN"], gen["PMAX"]
    cause = "has no finite Pmin, or a huge one"
    gen.refuse_any(~(lower <= MAX_MAGNITUDE), cause, f"give it {_IN_RANGE}")
    crossed = ~(upper >= np.maximum(lower, -MAX_MAGNITUDE))
    gen.refuse_any(crossed, "has Pmax below Pmin, or NaN", "give a Pmax of at least Pmin")
    lower = np.where(lower < -MAX_MAGNITUDE, -np.inf, lower)
    upper = np.where(upper > MAX_MAGNITUDE, np.inf, upper)
    if rows not in (units, 2 * units):
        cause = f"{gencost.name} has {counted(rows, 'row')} for {counted(units, 'generator')}"
        fix = "give one row for each generator, in service or not"
        raise Refusal(cause, fix, gencost.lines[0])
    if rows > units:
        notes.append(f"Skipped {counted(units, 'row')} of reactive power costs.")
    most = np.where(np.isin(gen.rows - 1, varying), np.inf, upper)
    costs = read_costs(gencost.only(gen.rows - 1), lower, most)
    return PowerCase(gen.rows, lower, upper, demand, *costs, notes, shunt_demand)


def _demand(bus: Matrix, notes: list[str]) -> tuple[float, float]:
    """The whole demand, and its part from shunts, which draw Gs at the DC model's 1 p.u."""
    kind, load = bus["BUS_TYPE"], bus["PD"]
    shunt = bus["GS"] if bus.has("GS") else np.zeros_like(load)
    bus.refuse_any(~np.isin(kind, [1, 2, 3, 4]), "has an unknown bus type", "use 1, 2, 3 or 4")
    for name, column in (("Pd", load), ("Gs", shunt)):
        unusable = ~(np.abs(column) <= MAX_MAGNITUDE)
        bus.refuse_any(unusable, f"has no finite {name}, or a huge one", f"give it {_IN_RANGE}")
    # MATPOWER drops isolated buses, with their loads and generators, before it solves a case.
    if (isolated := kind == ISOLATED).any():
        notes.append(
            f"Skipped {(load + shunt)[isolated].sum():g} MW of demand in "
            f"{counted(isolated.sum(), 'isolated bus row')} (type 4)."
        )
    loads, shunts = float(load[~isolated].sum()), float(shunt[~isolated].sum())
    if shunts:
        notes.append(f"Counted {shunts:,.6g} MW of shunt conductance (Gs) as demand.")
    demand = loads + shunts
    return demand, demand - loads  # so that taking the shunts off again leaves no rounding error


def _in_service(gen: Matrix, bus: Matrix, notes: list[str]) -> Matrix:
    site, status = gen["GEN_BUS"], gen["GEN_STATUS"]
    gen.refuse_any(np.isnan(status), "has the status NaN", "write 1 (in service) or 0")
    unknown = (status > 0) & ~np.isin(site, bus["BUS_I"])
    gen.refuse_any(unknown, f"is at a bus that {bus.name} lacks", "correct its bus number")
    running = (status > 0) & np.isin(site, bus["BUS_I"][bus["BUS_TYPE"] != ISOLATED])
    if not running.any():
        fix = "set the status to 1 for one whose bus is not isolated (type 4)"
        raise Refusal("no generator is in service", fix, gen.lines[0])
    if stopped := (~running).sum():
        notes.append(f"Skipped {counted(stopped, 'generator')} out of service or isolated.")
    return gen.only(running)
