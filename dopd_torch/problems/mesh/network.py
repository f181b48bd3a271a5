"""The part of a measured mesh that can reach a sink, or a generated mesh of any size."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from dopd_torch.errors import InputError
from dopd_torch.problems.routing import channels
from dopd_torch.problems.routing.mesh import Mesh, find_sinks, measured, some_ids
from dopd_torch.readers import LinkTable
from dopd_torch.readers.messages import counted

_SOURCES_A_SINK = 50
_NEIGHBOURS = 6
_SPACING = 0.5  # Of the generated nodes, in the units of `channels.rate_at`.
_MOST_NAMED = 200


class Network(NamedTuple):
    mesh: Mesh
    rate_back: np.ndarray  # The true rate of each link's other direction; 0 if never heard.
    unreachable: list[str]


def from_table(
    table: LinkTable, sinks: Sequence[str] | None, seed: int, replay: bool, path: Path
) -> Network:
    """Leave out the links that never deliver, and the nodes with no way to a sink."""
    is_sink, size = find_sinks(table, sinks or table.gateways, path), len(table.ids)
    pairs, pair = np.unique(table.src * size + table.dst, return_inverse=True)
    mean = np.bincount(pair, table.pdr) / np.bincount(pair)
    rate = sparse.csr_array((mean, np.divmod(pairs, size)), (size, size))
    rate.eliminate_zeros()
    reaches = np.isfinite(dijkstra(rate.T, indices=np.flatnonzero(is_sink), min_only=True))
    rows = (mean[pair] > 0) & reaches[table.dst] & ~is_sink[table.src]
    if not rows.any():
        raise InputError(
            f"{path}: no other node has a link to a sink ({some_ids(_named(table, is_sink))}); "
            "give 'problem.sinks=[ID,...]' with access points that nodes send to"
        )
    renumbered = reaches.cumsum() - 1
    kept = replace(
        table,
        ids=_named(table, reaches),
        src=renumbered[table.src[rows]],
        dst=renumbered[table.dst[rows]],
        pdr=table.pdr[rows],
        time=None if table.time is None else table.time[rows],
    )
    mesh = measured(kept, is_sink[reaches], seed, replay, path)
    if not replay and (table.pdr == mean[pair])[rows].all():  # There is nothing to sample.
        mesh = replace(mesh, channel=channels.steady(mesh.channel.true_rate))
    node = np.flatnonzero(reaches)[np.argsort(is_sink[reaches], kind="stable")]
    if table.position is not None:
        mesh = replace(mesh, position=table.position[node])
    if not sinks:
        mesh.notes.append(f"The sinks are the file's {counted(is_sink.sum(), 'gateway')}.")
    if unreachable := _named(table, ~reaches):
        names = some_ids(unreachable, _MOST_NAMED)
        mesh.notes.append(
            f"Left out {counted(len(unreachable), 'node')} with no way to a sink: {names}."
        )
    return Network(mesh, rate[node[mesh.dst], node[mesh.src]], unreachable)


def _named(table: LinkTable, chosen: np.ndarray) -> list[str]:
    return [table.ids[node] for node in np.flatnonzero(chosen)]


def generate(N: int, seed: int) -> Network:
    """N sources and a sink for every 50, each at random within its own cell of a square grid.

    Two nodes are linked if each is among the other's six nearest.
    """
    rng = np.random.default_rng([seed, 14])
    sinks = max(1, round(N / _SOURCES_A_SINK))
    size = N + sinks
    cells = np.stack(np.divmod(np.arange(size), int(np.ceil(np.sqrt(size)))), 1)
    while True:
        position = _SPACING * (cells + rng.uniform(0.1, 0.9, cells.shape))
        # In this order near nodes are near in memory too, and each run of them is one district.
        position = position[KDTree(position).indices]
        districts = np.arange(sinks + 1) * size // sinks
        is_sink = np.isin(np.arange(size), rng.integers(districts[:-1], districts[1:]))
        position = position[np.argsort(is_sink, kind="stable")]
        rate = _link_rates(position, rng)
        links = rate[:N].tocoo()
        src, dst = links.row.astype(np.int64), links.col.astype(np.int64)
        ids = [str(node) for node in range(size)]
        mesh = Mesh(ids, N, src, dst, channels.steady(links.data), position)
        if np.isfinite(mesh.paths()[0]).all():
            return Network(mesh, rate[dst, src], [])


def _link_rates(position: np.ndarray, rng: np.random.Generator) -> sparse.csr_array:
    size = len(position)
    distance, nearest = KDTree(position).query(position, min(_NEIGHBOURS + 1, size))
    ends = np.repeat(np.arange(size), nearest.shape[1] - 1), nearest[:, 1:].ravel()
    rate = sparse.csr_array((channels.rate_at(distance[:, 1:].ravel()), ends), (size, size))
    rate = rate.multiply(rate.T > 0.05).tocsr()
    rate.eliminate_zeros()
    rate.sort_indices()
    rate.data *= rng.uniform(0.7, 1, rate.nnz)  # Real links are seldom equally good both ways.
    return rate
