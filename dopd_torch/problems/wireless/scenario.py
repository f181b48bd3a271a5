"""The network that a file of measured links describes."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from dopd_torch.errors import InputError
from dopd_torch.problems.wireless import channels
from dopd_torch.problems.wireless.network import Mesh, some_ids
from dopd_torch.readers import LinkTable, find_id


def refuse_without_file(sinks: Sequence[str] | None, replay: bool) -> None:
    if sinks or replay:
        raise InputError("problem.sinks and problem.replay need a file; give problem.links=FILE")


def measured(
    table: LinkTable,
    path: Path,
    sinks: Sequence[str],
    seed: int,
    replay: bool,
    prune: bool = False,
    foresight: bool = False,
) -> Mesh:
    """`prune` leaves out the nodes with no way to a sink, and the links that never deliver.

    A replay keeps such links, since nobody can know that they never will, unless with `foresight`.
    """
    is_sink, size = _find_sinks(table, sinks, path), len(table.ids)
    pairs, pair = np.unique(table.src * size + table.dst, return_inverse=True)
    mean = np.bincount(pair, table.pdr) / np.bincount(pair)
    rate = sparse.csr_array((mean, np.divmod(pairs, size)), (size, size))
    rate.eliminate_zeros()
    kept, rows = np.ones(size, dtype=bool), ~is_sink[table.src]
    if prune:
        kept = np.isfinite(dijkstra(rate.T, indices=np.flatnonzero(is_sink), min_only=True))
        rows &= kept[table.src] & kept[table.dst] & ((mean[pair] > 0) | (replay and not foresight))
    nodes = np.append(np.flatnonzero(kept & ~is_sink), np.flatnonzero(is_sink))
    ids, N = [table.ids[node] for node in nodes], int((kept & ~is_sink).sum())
    if not rows.any():
        raise InputError(
            f"{path}: no other node has a link to a sink ({some_ids(ids[N:])}); "
            "give 'problem.sinks=[ID,...]' with access points that nodes send to"
        )
    number = np.zeros(size, dtype=np.int64)
    number[nodes] = np.arange(len(nodes))
    codes = number[table.src[rows]] * size + number[table.dst[rows]]
    links, link = np.unique(codes, return_inverse=True)
    (src, dst), notes = np.divmod(links, size), list(table.notes)
    if replay:
        step = _steps(link, None if table.time is None else table.time[rows])
        channel = channels.replayed(link, table.pdr[rows], step, foresight)
        pace = "rows of each link, as there are no times" if table.time is None else "time stamps"
        notes.append(
            f"The replay takes one round for each of {step.max() + 1:,} {pace}, then repeats."
        )
    else:
        channel = channels.resampled(link, table.pdr[rows], seed)
        if prune and (table.pdr == mean[pair])[rows].all():  # There is nothing to sample.
            channel = channels.steady(channel.true_rate)
    position = None if table.position is None else table.position[nodes]
    left_out = [table.ids[node] for node in np.flatnonzero(~kept)]
    return Mesh(ids, N, src, dst, channel, rate[nodes[dst], nodes[src]], position, notes, left_out)


def _find_sinks(table: LinkTable, sinks: Sequence[str], path: Path) -> np.ndarray:
    """Which of the table's nodes the names in `sinks` stand for."""
    place = {name: k for k, name in enumerate(table.ids)}
    found = [place[sink] if sink in place else find_id(table.ids, sink) for sink in sinks]
    if not sinks or None in found:
        cause = f"has no node {sinks[found.index(None)]!r}" if sinks else "needs access points"
        raise InputError(
            f"{path} {cause}; give 'problem.sinks=[ID,...]' from its nodes: {some_ids(table.ids)}"
        )
    return np.isin(np.arange(len(table.ids)), np.array(found))


def _steps(link: np.ndarray, time: np.ndarray | None) -> np.ndarray:
    if time is not None:
        return np.unique(time, return_inverse=True)[1]
    count = np.bincount(link)
    return np.argsort(np.argsort(link, kind="stable")) - (count.cumsum() - count)[link]
