"""Wireless networks, generated or measured, and the checks that they can work."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from dopd_torch.errors import InputError
from dopd_torch.network.connectivity import outside_largest_part
from dopd_torch.problems.routing import channels
from dopd_torch.readers import LinkTable, find_id

_ACCESS_POINTS = 2
_MOST_LAYOUTS = 100


@dataclass(frozen=True)
class Mesh:
    """Nodes 0 to N - 1 are sources, the rest sinks. Links are sorted by `src`, then `dst`."""

    ids: list[str]
    N: int
    src: np.ndarray
    dst: np.ndarray
    channel: channels.Channel
    position: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)

    def talking_links(self, directed: bool) -> np.ndarray:
        """[E, 2]: each link that can carry messages, and the link back that must be up with it."""
        usable = np.flatnonzero((self.dst < self.N) & (self.channel.true_rate > 0))
        if directed:
            return np.stack([usable, usable], 1)
        src, dst = self.src[usable], self.dst[usable]
        _, there, back = np.intersect1d(src * self.N + dst, dst * self.N + src, return_indices=True)
        return usable[np.stack([there, back], 1)]

    def edge_index(self, links: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(np.stack([self.src[links], self.dst[links]]))

    def paths(self, rate: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Each node's least airtime for a packet to reach a sink, and its next hop on that path.

        `rate` stands in for the links' true rates, to choose paths by another measure.
        """
        rate, size = self.channel.true_rate if rate is None else rate, len(self.ids)
        up = rate > 0
        backwards = sparse.csr_matrix((1 / rate[up], (self.dst[up], self.src[up])), (size, size))
        sinks = np.arange(self.N, size)
        return dijkstra(backwards, indices=sinks, min_only=True, return_predecessors=True)[:2]

    def end_to_end(self) -> sparse.csr_matrix:
        """[N, links]: times the time shares, it gives each source's true end-to-end rate."""
        rate, links = self.channel.true_rate, np.arange(len(self.src))
        shape = (len(self.ids), len(links))
        sent, got = (sparse.csr_matrix((rate, (end, links)), shape) for end in (self.src, self.dst))
        return (sent - got)[: self.N]

    def airtime(self) -> sparse.csr_matrix:
        """[N, links]: times the time shares, it gives how busy each source is."""
        count = len(self.src)
        return sparse.csr_matrix((np.ones(count), (self.src, range(count))), (self.N, count))

    def best_rate(self) -> float:
        return self.rate_limit()[0]

    def rate_limit(self, method: str = "highs") -> tuple[float, np.ndarray]:
        """The highest rate that all sources can have at once, and those whose time limits it."""
        rows = sparse.bmat([[-self.end_to_end(), np.ones((self.N, 1))], [self.airtime(), None]])
        goal = np.append(np.zeros(len(self.src)), -1)
        result = linprog(goal, rows, np.repeat([0, 1], self.N), method=method)
        worth = -result.ineqlin.marginals[self.N :]  # The rate that more of a node's time buys.
        limiting = np.flatnonzero(worth > 1e-6 * worth.max())
        return float(-result.fun), limiting[np.argsort(-worth[limiting], kind="stable")]

    def busy_on_paths(self, rate: np.ndarray | None = None) -> np.ndarray:
        """The time that each source needs if all send at a rate of 1 along `paths(rate)`."""
        length, next_hop = self.paths(rate)
        if np.isinf(length).any():
            return np.where(np.isinf(length[: self.N]), np.inf, 0)
        load, onward = [1.0] * len(self.ids), next_hop.tolist()
        for node in np.argsort(-length)[: self.N].tolist():
            load[onward[node]] += load[node]
        return np.array(load[: self.N]) / self.channel.true_rate[self.dst == next_hop[self.src]]

    def carries(self, rate: float) -> bool:
        # Shortest paths nearly always show it, and spare large networks the linear program.
        busiest = self.busy_on_paths().max()
        return np.isfinite(busiest) and (rate * busiest <= 1 or rate <= self.best_rate())


def generate(N: int, seed: int, r_min: float) -> Mesh:
    """Scatter the nodes until links that noise cannot kill connect them, and can carry r_min."""
    rng = np.random.default_rng([seed, 5])
    box = np.array([2.0, 1.0]) * np.sqrt(max(1, N / 20))
    ids = [str(node) for node in range(N + _ACCESS_POINTS)]
    too_slow: list[Mesh] = []
    while len(too_slow) < max(1, min(_MOST_LAYOUTS, 2000 // N)):
        position = rng.uniform(0, box, (len(ids), 2))
        # Near sources get near ids, which keeps the rows that are mixed together in the cache.
        position[:N] = position[KDTree(position[:N]).indices]
        pairs = KDTree(position).query_pairs(channels.FAR, output_type="ndarray")
        links = np.unique(np.concatenate([pairs, pairs[:, ::-1]]), axis=0)
        src, dst = links[links[:, 0] < N].T
        rate = channels.rate_at(np.linalg.norm(position[src] - position[dst], axis=1))
        mesh = Mesh(ids, N, src, dst, channels.noisy(rate, seed), position)
        sturdy = ~mesh.channel.fragile
        if not (sturdy & (dst >= N)).any():
            continue
        if outside_largest_part(mesh.edge_index(sturdy & (dst < N)), N):
            continue
        if mesh.carries(r_min):
            return mesh
        too_slow.append(mesh)
    best = max(mesh.best_rate() for mesh in too_slow)
    raise InputError(
        f"r_min={r_min:g} is above the best feasible rate, {best:.5g}, of the {len(too_slow)} "
        "layouts that were drawn; lower problem.r_min"
    )


def find_sinks(table: LinkTable, sinks: Sequence[str], path: Path) -> np.ndarray:
    """Which of the table's nodes the names in `sinks` stand for."""
    place = {name: k for k, name in enumerate(table.ids)}
    found = [place[sink] if sink in place else find_id(table.ids, sink) for sink in sinks]
    if not sinks or None in found:
        cause = f"has no node {sinks[found.index(None)]!r}" if sinks else "needs access points"
        raise InputError(
            f"{path} {cause}; give 'problem.sinks=[ID,...]' from its nodes: {some_ids(table.ids)}"
        )
    return np.isin(np.arange(len(table.ids)), np.array(found))


def measured(table: LinkTable, is_sink: np.ndarray, seed: int, replay: bool, path: Path) -> Mesh:
    order = np.argsort(is_sink, kind="stable")
    node, N = np.argsort(order), int((~is_sink).sum())
    rows = node[table.src] < N
    if not rows.any():
        raise InputError(f"{path}: every link starts at a sink; name only access points as sinks")
    codes = node[table.src[rows]] * len(order) + node[table.dst[rows]]
    links, link = np.unique(codes, return_inverse=True)
    notes = list(table.notes)
    if replay:
        step = _steps(link, None if table.time is None else table.time[rows])
        channel = channels.replayed(link, table.pdr[rows], step)
        pace = "rows of each link, as there are no times" if table.time is None else "time stamps"
        notes.append(
            f"The replay takes one round for each of {step.max() + 1:,} {pace}, then repeats."
        )
    else:
        channel = channels.resampled(link, table.pdr[rows], seed)
    return Mesh(
        [table.ids[k] for k in order], N, *np.divmod(links, len(order)), channel, None, notes
    )


def _steps(link: np.ndarray, time: np.ndarray | None) -> np.ndarray:
    if time is not None:
        return np.unique(time, return_inverse=True)[1]
    count = np.bincount(link)
    return np.argsort(np.argsort(link, kind="stable")) - (count.cumsum() - count)[link]


def refuse_unworkable(mesh: Mesh, r_min: float, directed: bool, path: Path) -> None:
    def names(nodes: Sequence[int]) -> str:
        return some_ids([mesh.ids[node] for node in nodes])

    def cut_off(directed: bool) -> list[int]:
        return outside_largest_part(mesh.edge_index(mesh.talking_links(directed)[:, 0]), mesh.N)

    every, both = len(mesh.talking_links(True)), len(mesh.talking_links(False))
    one_way = ""
    if 2 * both < every:
        one_way = (
            f" ({every - both} of the {every} links between sources were measured one way only, "
            "and agents need messages from each other)"
        )
    if stranded := np.flatnonzero(np.isinf(mesh.paths()[0])).tolist():
        raise InputError(
            f"{path}: no way to a sink from {names(stranded)}{one_way}; "
            "add their links, name other problem.sinks, or use problem=mesh, which leaves them out"
        )
    if apart := cut_off(directed):
        advice = "add the links that are missing, or remove those nodes"
        if not directed and not cut_off(True):
            advice = "one-way links will do with problem.directed=true and algorithm=dopp or dust"
        raise InputError(
            f"{path}: the communication graph is split: {names(apart)} cannot exchange messages "
            f"with the other sources{one_way}, and sinks relay nothing; {advice}. "
            "problem=mesh takes such a network as it is"
        )
    if not mesh.carries(r_min):
        raise InputError(
            f"{path}: r_min={r_min:g} is above the best feasible rate, "
            f"{mesh.best_rate():.5g}; lower problem.r_min, or add sinks"
        )


def some_ids(ids: Sequence[str], most: int = 6) -> str:
    shown = ", ".join(name if name.isprintable() else repr(name) for name in ids[:most])
    return shown + (f" and {len(ids) - most} more" if len(ids) > most else "")
