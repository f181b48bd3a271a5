"""A small grid of our own making, whose cheapest dispatch would overload some lines."""

from dataclasses import replace

import numpy as np
from scipy.spatial import Delaunay

from dopd_torch.errors import InputError
from dopd_torch.problems.dispatch.scenario import generate_case
from dopd_torch.problems.grid.scenario.network import DcNetwork
from dopd_torch.readers.matpower.power_grid import Buses, Lines, PowerGrid

_MOST_UNITS = 1000


def generate_grid(N: int, seed: int) -> PowerGrid:
    """The units of `problem=dispatch`, on 2 N + 2 buses that are joined to their neighbours."""
    if N > _MOST_UNITS:
        raise InputError(f"a generated grid has at most {_MOST_UNITS:,} generators, not N={N:,}")
    case, rng, size = generate_case(N, seed), np.random.default_rng([seed, 5]), 2 * N + 2
    position, load = rng.uniform(size=(size, 2)), rng.uniform(0.2, 1, size)
    load /= load.sum()
    buses = Buses(np.arange(size) + 1, np.ones(size, np.int64), case.demand * load, 0 * load)
    corners = np.sort(Delaunay(position).simplices, axis=1)
    ends = np.unique(corners[:, [0, 1, 1, 2, 0, 2]].reshape(-1, 2), axis=0).T
    length = np.linalg.norm(position[ends[0]] - position[ends[1]], axis=1)
    count, susceptance = len(length), 100 / (0.01 + length / 2)
    unlimited = np.full((2, count), np.inf), np.zeros((2, count), bool)
    lines = Lines(np.arange(count) + 1, ends, susceptance, np.zeros(count), *unlimited)
    grid = PowerGrid(buses, lines, case, rng.choice(size, N, replace=False), [""] * N, [""] * N)
    # Lines that carry both of these serve every load between them, though not at the least cost.
    network = DcNetwork(grid, case.upper - case.lower)
    flows = [network.flows(output, output.sum() * load) for output in (case.lower, case.upper)]
    needed = np.abs(flows).max(axis=0)
    return replace(grid, lines=replace(lines, limit=np.ceil([needed + needed.mean() / 2] * 2)))
