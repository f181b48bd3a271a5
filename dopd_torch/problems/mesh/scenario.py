"""A measured mesh or a generated one of any size, and the rate that its operator asks for."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from scipy import sparse
from scipy.spatial import KDTree

from dopd_torch.errors import InputError
from dopd_torch.network.edges import mutual
from dopd_torch.network.sequences import GraphSequence
from dopd_torch.problems.base import require_memory
from dopd_torch.problems.wireless import channels
from dopd_torch.problems.wireless.network import Mesh, some_ids
from dopd_torch.problems.wireless.scenario import measured
from dopd_torch.readers import read_links
from dopd_torch.readers.messages import counted

_SOURCES_A_SINK = 50
_NEIGHBOURS = 6
_SPACING = 0.5  # Of the generated nodes, in the units of `channels.rate_at`.
_BYTES_A_SLOT = 8 * 100


def from_file(
    path: Path,
    sinks: Sequence[str] | None,
    seed: int,
    replay: bool,
    backfill: bool,
    foresight: bool,
) -> Mesh:
    table = read_links(path)
    chosen = sinks or table.gateways
    mesh = measured(table, path, chosen, seed, replay, backfill, prune=True, foresight=foresight)
    if not sinks:
        mesh.notes.append(f"The sinks are the file's {counted(len(table.gateways), 'gateway')}.")
    for state, words in {"offline": "marked offline", "stranded": "with no way to a sink"}.items():
        if nodes := [node for node, found in mesh.left_out.items() if found == state]:
            count, names = counted(len(nodes), "node"), some_ids(nodes, mesh.hostnames)
            mesh.notes.append(f"Left out {count} {words}: {names}. See unreachable.csv.")
    hub = mesh.named([int(np.bincount(np.append(mesh.src, mesh.dst))[: mesh.N].argmax())])
    advice = f"each has room for as many links as {hub}; make that a sink, or drop weak links"
    require_memory(memory_needed(mesh), f"a mesh of {mesh.N:,} sources", advice)
    return mesh


def generate(N: int, seed: int) -> Mesh:
    """N sources and a sink for every 50, each at random within its own cell of a square grid.

    Two nodes are linked if each is among the other's six nearest.
    """
    require_memory(7.0 * _BYTES_A_SLOT * N, f"a mesh of {N:,} sources", "lower N")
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
        mesh = Mesh(ids, N, src, dst, channels.steady(links.data), rate[dst, src], position)
        if not mesh.stranded.any():
            return mesh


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


def memory_needed(mesh: Mesh) -> float:
    widest = max(np.bincount(mesh.src).max(), np.bincount(mesh.dst)[: mesh.N].max(initial=0))
    return float(_BYTES_A_SLOT * mesh.N * (widest + 1))


def message_graph(mesh: Mesh) -> GraphSequence:
    """Control messages pass both ways between sources, wherever either way is a link."""
    sender, receiver = mutual(mesh.edge_index(mesh.dst < mesh.N))
    codes = (sender * mesh.N + receiver).unique()
    return GraphSequence(torch.stack([codes // mesh.N, codes % mesh.N]), mesh.N)


def default_demand(mesh: Mesh, first_readings: bool) -> float:
    """The r_min that the operator publishes before round 1: half of what a survey shows possible.

    The survey is the links' true rates, or in a replay, whose rows are still to come, the first.
    """
    survey = mesh
    if first_readings:
        survey = mesh.at(mesh.channel.rates(mesh.channel.links, torch.tensor([1]))[0])
    if survey.stranded.all() or not survey.capacity.rate > 0:
        raise InputError("the first readings show no rate that sources can get; give problem.r_min")
    best = survey.capacity
    known = "the best rate" if best.rate == best.at_most else "what shortest paths can carry"
    known += " at the first readings" * first_readings
    mesh.notes.append(f"r_min is {best.rate / 2:.5g}, half of {known}; problem.r_min sets another.")
    return best.rate / 2


def check_demand(mesh: Mesh, r_min: float | None) -> None:
    """Refuse an r_min that cannot be met, and note one that may not be."""
    best = mesh.capacity
    exact = best.rate == best.at_most
    rate = f"{best.rate:.5g}" if exact else f"between {best.rate:.5g} and {best.at_most:.5g}"
    if not best.rate > 0:
        raise InputError("some sources have only links that hardly ever deliver; remove those")
    if r_min and r_min > best.at_most * (1 + 1e-9):
        raise InputError(
            f"r_min={r_min:g} is above the best feasible rate, {rate}. The bottleneck, with no "
            f"time to spare: {mesh.named(best.bottleneck)}. Lower problem.r_min, or add a sink "
            "or better links there"
        )
    if r_min and r_min > best.rate and not exact:
        note = f"r_min may be out of reach: for a mesh this large, the best rate is {rate}."
        mesh.notes.append(note)
