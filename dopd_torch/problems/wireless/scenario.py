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
    backfill: bool,
    prune: bool = False,
    foresight: bool = False,
) -> Mesh:
    """`prune` leaves out the nodes with no way to a sink, and the links that never deliver.

    A replay keeps such links, since nobody can know that they never will, unless with `foresight`.
    The nodes are the operator's inventory, and come from the whole file in any case.
    """
    notes, names = list(table.notes), table.hostnames
    is_sink, size = _find_sinks(table, sinks, path, notes), len(table.ids)
    # `rate` holds each pair of nodes' mean over its rows.
    pairs, pair = np.unique(table.src * size + table.dst, return_inverse=True)
    mean = np.bincount(pair, table.pdr) / np.bincount(pair)
    rate = sparse.csr_array((mean, np.divmod(pairs, size)), (size, size))
    rate.eliminate_zeros()
    kept, rows = np.ones(size, dtype=bool), ~is_sink[table.src]
    if prune:
        kept = np.isfinite(dijkstra(rate.T, indices=np.flatnonzero(is_sink), min_only=True))
        rows &= kept[table.src] & kept[table.dst] & ((mean[pair] > 0) | (replay and not foresight))

    # The nodes that are kept are numbered anew, sources first.
    nodes = np.append(np.flatnonzero(kept & ~is_sink), np.flatnonzero(is_sink))
    ids, N = [table.ids[node] for node in nodes], int((kept & ~is_sink).sum())
    if not rows.any():
        raise InputError(
            f"{path}: no other node has a link to a sink ({some_ids(ids[N:], names)}); "
            "give 'problem.sinks=[ID,...]' with access points that nodes send to"
        )
    number = np.zeros(size, dtype=np.int64)
    number[nodes] = np.arange(len(nodes))
    codes = number[table.src[rows]] * size + number[table.dst[rows]]
    links, link = np.unique(codes, return_inverse=True)
    src, dst = np.divmod(links, size)

    if replay:
        step = _steps(link, None if table.time is None else table.time[rows])
        channel = channels.replayed(link, table.pdr[rows], step, foresight, backfill or foresight)
        pace = "rows of each link, as there are no times" if table.time is None else "time stamps"
        notes.append(
            f"The replay takes one round for each of {step.max() + 1:,} {pace}, then repeats."
        )
    else:
        channel = channels.resampled(link, table.pdr[rows], seed)
        if prune and (table.pdr == mean[pair])[rows].all():  # There is nothing to sample.
            channel = channels.steady(channel.true_rate)

    position = None if table.position is None else table.position[nodes]
    offline, absent = set(table.offline), [table.ids[node] for node in np.flatnonzero(~kept)]
    left_out = {node: "offline" if node in offline else "stranded" for node in absent}
    rate_back = rate[nodes[dst], nodes[src]]
    return Mesh(ids, N, src, dst, channel, rate_back, position, notes, left_out, names)


def _find_sinks(table: LinkTable, sinks: Sequence[str], path: Path, notes: list[str]) -> np.ndarray:
    """Which of the table's nodes `sinks` names, by id or else by a hostname that only one has."""
    place, is_sink = {node: k for k, node in enumerate(table.ids)}, np.zeros(len(table.ids), bool)
    linked = [table.ids[k] for k in np.unique(table.dst)]
    advice = f"give 'problem.sinks=[ID,...]' from its nodes: {some_ids(linked, table.hostnames)}"
    if not sinks:
        raise InputError(f"{path} needs access points; {advice}")
    for sink in sinks:
        if (found := place.get(sink)) is None:
            hosts = [node for node, hostname in table.hostnames.items() if hostname == sink]
            if len(hosts) > 1:
                raise InputError(f"{path}: give {sink!r} by its id, one of {some_ids(hosts, {})}")
            if (found := place[hosts[0]] if hosts else find_id(table.ids, sink)) is None:
                raise InputError(f"{path} has no node {sink!r}; {advice}")
            notes.append(f"Took the sink {sink!r} to be the node {table.ids[found]!r}.")
        is_sink[found] = True
    return is_sink


def _steps(link: np.ndarray, time: np.ndarray | None) -> np.ndarray:
    """Each row's place among the distinct times or, with none, among its link's rows."""
    if time is not None:
        return np.unique(time, return_inverse=True)[1]
    count = np.bincount(link)
    return np.argsort(np.argsort(link, kind="stable")) - (count.cumsum() - count)[link]
