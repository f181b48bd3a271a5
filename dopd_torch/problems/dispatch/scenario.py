"""The generators and the demand, from a MATPOWER case or of our own making."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dopd_torch.errors import InputError
from dopd_torch.problems.base import Floats, require_memory
from dopd_torch.problems.crashes import Crashes
from dopd_torch.readers import PowerCase, read_case

_HUGE = 10  # A limit beyond this many times the demand is taken to stand for none.


def generate_case(N: int, seed: int) -> PowerCase:
    require_memory(1000.0 * N, f"dispatch with N={N:,}", "choose a smaller N")
    rng = np.random.default_rng([seed, 3])
    upper = rng.uniform(50, 500, N)
    lower = upper * rng.uniform(0, 0.3, N)
    polynomial = rng.uniform([0, 10, 0.002], [500, 40, 0.02], (N, 3))
    demand = float((lower + 0.6 * (upper - lower)).sum())
    row, no_pieces = np.arange(N) + 1, np.zeros((N, 0))
    return PowerCase(row, lower, upper, demand, polynomial, no_pieces, no_pieces, [])


def load_case(path: Path, shunts: bool) -> PowerCase:
    case = read_case(path)
    if case.shunt_demand and not shunts:
        case.notes.append(f"This run leaves the {case.shunt_demand:,.2f} MW of Gs out again.")
        case = replace(case, demand=case.demand - case.shunt_demand)
    if case.demand > case.upper.sum():
        raise InputError(
            f"{path}: demand is {case.demand:,.2f} MW, but the generators in service can give "
            f"only {case.upper.sum():,.2f} MW; lower Pd, or put more units in service"
        )
    return case


def handed_out(case: PowerCase, trim: bool) -> dict[str, Floats]:
    """A row for each generator: its own cost and limits, its start, and its share of the demand."""
    N, limits = len(case.row), (case.lower, case.upper)
    low, high = next(trimmed_limits(*limits, case.demand)) if trim else limits
    own = {
        "c0": case.polynomial[:, 0],
        "c1": case.polynomial[:, 1],
        "higher": case.polynomial[:, 2:],
        "slopes": case.slopes,
        "intercepts": case.intercepts,
        "lower": case.lower[:, None],
        "upper": case.upper[:, None],
        "start": (low + high)[:, None] / 2,
        "share": np.full((N, 1), case.demand / N),
    }
    return {name: np.ascontiguousarray(values) for name, values in own.items()}


def unit_crashes(given: Any, case: PowerCase, time_unit: str) -> Crashes:
    """A generator's id is its row of mpc.gen."""
    ids = {str(row): k for k, row in enumerate(case.row.tolist())}
    return Crashes(given, ids, len(ids), time_unit)


def trimmed_limits(lower: Floats, upper: Floats, demand: float) -> Iterator[tuple[Floats, Floats]]:
    """The limits with huge ones trimmed to twice the demand, then less and less, then not at all.

    Files write 1e9 for no limit, and whatever is scaled by that loses the answer in rounding.
    """
    idle = np.clip(0, lower, upper)
    reach = np.abs([lower, upper] - idle)
    # With no fixed demand, units trade with loads that can be turned down.
    finite = (reach > 0) & (reach < np.inf)
    size = max(abs(demand), np.abs(idle).sum()) or min(reach[finite], default=1.0)
    while (huge := reach > _HUGE * size).any():
        yield np.where(huge[0], idle - 2 * size, lower), np.where(huge[1], idle + 2 * size, upper)
        size *= _HUGE
    yield lower, upper
