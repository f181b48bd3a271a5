"""What a planner who sees every link could do, and what shortest paths could. For reports alone."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from dopd_torch.problems.mesh.network import Network
from dopd_torch.problems.optimum import NoOptimum, Optimum
from dopd_torch.problems.routing.mesh import Mesh

EXACT_LINKS = 30_000  # Beyond this a linear program takes minutes, and bounds are given.
_LAST_RESORT = 1e-6  # Stands in for the rate back of a link that was heard one way only.


class Capacity(NamedTuple):
    """The best rate that all sources can have at once is from `rate` to `at_most`."""

    rate: float
    at_most: float
    bottleneck: np.ndarray  # The sources that have no time to spare at `rate`.


class ShortestPaths(NamedTuple):
    rate: float  # The most that they can carry for every source.
    airtime: float  # For a rate of 1.
    one_way: int  # Sources whose path has to start on a link that was heard one way only.


def best_rate(network: Network) -> Capacity:
    mesh = network.mesh
    busy = mesh.busy_on_paths()
    if np.isinf(busy).any():
        return Capacity(0.0, 0.0, np.flatnonzero(np.isinf(busy)))
    if len(mesh.src) <= EXACT_LINKS:
        rate, bottleneck = mesh.rate_limit("highs-ipm")
        return Capacity(rate, rate, bottleneck)
    busy = min(busy, mesh.busy_on_paths(_both_ways(network)), key=np.max)
    # No source sends faster than its best link, and all traffic crosses a link into a sink.
    first_links, rates = np.searchsorted(mesh.src, np.arange(mesh.N)), mesh.channel.true_rate
    alone = np.maximum.reduceat(rates, first_links).min()
    together = np.maximum.reduceat(rates * (mesh.dst >= mesh.N), first_links).sum() / mesh.N
    return Capacity(float(1 / busy.max()), float(min(alone, together)), np.array([busy.argmax()]))


def least_airtime(mesh: Mesh, r_min: float) -> Optimum:
    """The least sum of time shares that gives every source r_min."""
    busy = mesh.busy_on_paths()
    if np.isinf(busy).any():
        raise NoOptimum("a source has no way to a sink")
    if r_min * busy.max() <= 1:
        return Optimum(r_min * float(busy.sum()))
    if len(mesh.src) > EXACT_LINKS:
        return Optimum(r_min * float(busy.sum()), "lower bound")
    # In units of r_min, since the solver's tolerances are absolute.
    rows = sparse.vstack([-mesh.end_to_end(), mesh.airtime()])
    result = linprog(np.ones(len(mesh.src)), rows, np.repeat([-1, 1 / r_min], mesh.N))
    if not result.success:
        raise NoOptimum("no shares give every source r_min")
    return Optimum(r_min * float(result.fun))


def _both_ways(network: Network) -> np.ndarray:
    return network.mesh.channel.true_rate * np.maximum(network.rate_back, _LAST_RESORT)


def by_etx(network: Network) -> ShortestPaths:
    """Each source's one path of least ETX, the sum of 1 / (rate there x rate back)."""
    mesh, both_ways = network.mesh, _both_ways(network)
    busy, next_hop = mesh.busy_on_paths(both_ways), mesh.paths(both_ways)[1]
    one_way = (network.rate_back == 0) & (mesh.dst == next_hop[mesh.src])
    return ShortestPaths(float(1 / busy.max()), float(busy.sum()), int(one_way.sum()))
