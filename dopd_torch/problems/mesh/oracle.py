"""What a planner who sees every link could do, and what shortest paths could."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from dopd_torch.problems.optimum import NoOptimum, Optimum
from dopd_torch.problems.wireless import network
from dopd_torch.problems.wireless.network import Capacity, Mesh


def best_rate(mesh: Mesh) -> Capacity:
    """It is 0 while a source has no way to a sink, as can happen in a replay."""
    stranded = np.flatnonzero(mesh.stranded)
    return Capacity(0.0, 0.0, stranded) if len(stranded) else mesh.capacity


def least_airtime(mesh: Mesh, r_min: float) -> Optimum:
    """The least sum of time shares that gives every source r_min."""
    if mesh.stranded.any():
        raise NoOptimum("a source has no way to a sink")
    busy = mesh.busy_on_paths()
    if (fits := r_min * busy.max() <= 1) or len(mesh.src) > network.EXACT_LINKS:
        return Optimum(r_min * float(busy.sum()), "exact" if fits else "lower bound")
    # In units of r_min, since the solver's tolerances are absolute.
    rows = sparse.vstack([-mesh.end_to_end(), mesh.airtime()])
    result = linprog(np.ones(len(mesh.src)), rows, np.repeat([-1, 1 / r_min], mesh.N))
    if not result.success:
        raise NoOptimum("no shares give every source r_min")
    return Optimum(r_min * float(result.fun))


def by_etx(mesh: Mesh) -> tuple[float, float, int]:
    """With each source on its path of least ETX: the most rate that all can have, the airtime
    for a rate of 1, and how many paths start on a link that was heard one way only."""
    busy, next_hop = mesh.busy_on_paths(mesh.both_ways()), mesh.paths(mesh.both_ways())[1]
    busy[mesh.stranded] = np.inf
    one_way = (mesh.rate_back == 0) & (mesh.dst == next_hop[mesh.src])
    return float(1 / busy.max()), float(busy.sum()), int(one_way.sum())
