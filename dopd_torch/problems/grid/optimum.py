"""What a central operator would do in one step, or why nothing can be done. Only results use it."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval
from scipy.optimize import linprog

from dopd_torch.problems.grid.network import DcNetwork
from dopd_torch.problems.grid.offers import Offers
from dopd_torch.problems.optimum import NoOptimum, Optimum, solve_model
from dopd_torch.readers.matpower.power_grid import Floats, Integers

_TOLERANCE = 1e-6  # As a share of a limit or of the demand.
_LINES_AT_A_TIME = 200
_MOST_SOLVES = 100


class Infeasible(NoOptimum):
    """No dispatch can serve the step, for the reason given."""


class Conditions(NamedTuple):
    """One step, in MW."""

    demand: Floats  # of each bus
    lower: Floats  # of each unit
    upper: Floats


def central_optimum(network: DcNetwork, offers: Offers, step: Conditions) -> Optimum:
    """Over all lines: those that a solution overloads are added, until it overloads none."""
    _check_capacity(network, step)
    limit, watched = network.grid.lines.limit, np.zeros(0, np.int64)
    output, curved = (step.lower + step.upper) / 2, offers.polynomial[:, 3:].any()
    for _ in range(_MOST_SOLVES):
        before = offers.cost(output)
        try:
            output, kind = _solve(network, offers, step, watched, output)
        except NoOptimum:
            _check_lines(network, step, watched)
            raise
        loading = np.abs(network.flows(output, step.demand)) / limit
        loading[watched] = 0
        worst = np.argsort(-loading)[:_LINES_AT_A_TIME]
        over, cost = worst[loading[worst] > 1 + _TOLERANCE], offers.cost(output)
        if not len(over) and (not curved or abs(cost - before) <= 1e-8 * abs(cost)):
            return Optimum(cost, kind)
        watched = np.append(watched, over)
    raise NoOptimum("the central solver did not settle")


def _rows(network: DcNetwork, step: Conditions, lines: Integers) -> tuple[Floats, Floats]:
    """These lines' loadings are `slopes @ output + offset`."""
    limit, factors = network.grid.lines.limit[lines], network.sensitivities(lines)
    offset = network.idle_flow[lines] - factors @ step.demand
    return factors[:, network.grid.units.bus] / limit[:, None], offset / limit


def _solve(
    network: DcNetwork, offers: Offers, step: Conditions, lines: Integers, near: Floats
) -> tuple[Floats, str]:
    """A cost above degree 2 is replaced by its parabola at `near`."""
    import cvxpy as cp

    # The solver's tolerances suit numbers near 1, so each piece runs from 0 to 1.
    least = offers.pieces(step.lower)
    width = offers.pieces(step.upper) - least
    share = cp.Variable(width.shape, bounds=[0, 1])
    pieces = cp.multiply(width, share)
    output = step.lower + cp.sum(pieces, axis=1)
    slope, bend = (polyval(near, polyder(offers.polynomial.T, k), tensor=False) for k in (1, 2))
    cost = slope @ output + cp.sum(cp.multiply(offers.slopes, pieces))
    if bend.any():
        cost += cp.sum_squares(cp.multiply(np.sqrt(bend.clip(0) / 2), output - near))
    members = network.islands[:, network.grid.units.bus].astype(float)
    constraints = [members @ output == network.islands @ step.demand]
    if len(lines):
        slopes, offset = _rows(network, step, lines)
        loading = cp.Variable(len(lines), bounds=[-1, 1])
        constraints.append(slopes @ output + offset == loading)
    kind = solve_model(cost, constraints).kind
    return step.lower + (width * np.asarray(share.value)).sum(axis=1), kind


def _check_capacity(network: DcNetwork, step: Conditions) -> None:
    grid = network.grid
    for island in network.islands:
        demand, members = step.demand[island].sum(), island[grid.units.bus]
        least, most = step.lower[members].sum(), step.upper[members].sum()
        where = f" in the island of bus {grid.buses.number[island][0]}" * (len(network.islands) > 1)
        asked, margin = f"the demand{where} is {demand:,.1f} MW", 1e-9 * abs(demand)
        if demand > most + margin:
            raise Infeasible(f"{asked}, and the generators can give at most {most:,.1f} MW")
        if demand < least - margin:
            raise Infeasible(f"{asked}, and the generators must give at least {least:,.1f} MW")


def _check_lines(network: DcNetwork, step: Conditions, lines: Integers) -> None:
    """Find the least worst overload. The lines with a price are those that force it."""
    if not len(lines):
        return
    slopes, offset = _rows(network, step, lines)
    members = network.islands[:, network.grid.units.bus]
    result = linprog(
        np.append(np.zeros_like(step.lower), 1),
        np.column_stack([np.vstack([slopes, -slopes]), -np.ones(2 * len(lines))]),
        np.concatenate([1 - offset, 1 + offset]),
        np.column_stack([members, np.zeros(len(members))]),
        network.islands @ step.demand,
        [*zip(step.lower, step.upper, strict=True), (0, None)],
    )
    if result.success and result.fun > 0:
        blame = -result.ineqlin.marginals.reshape(2, -1).sum(axis=0)
        forcing = lines[np.argsort(-blame)[: (blame > 1e-9).sum()]]
        names = " or ".join(map(network.line_name, forcing[:3]))
        names += f" or one of {len(forcing) - 3} more" * (len(forcing) > 3)
        raise Infeasible(f"every dispatch puts {names} at least {100 * result.fun:.3g}% over")
