"""A wireless network, and what it can carry."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from dopd_torch.problems.wireless.channels import Channel
from dopd_torch.rows import Rows

EXACT_LINKS = 30_000  # Beyond this a linear program takes minutes, and bounds are given.
_MOST_NAMED = 6
_LAST_RESORT = 1e-6  # Stands in for the rate back of a link that was heard one way only.


class Capacity(NamedTuple):
    """The best rate that all sources can have at once is from `rate` to `at_most`."""

    rate: float
    at_most: float
    bottleneck: np.ndarray  # The sources that have no time to spare at `rate`.


@dataclass(frozen=True)
class Mesh:
    """Nodes 0 to N - 1 are sources, the rest sinks. Links are sorted by `src`, then `dst`."""

    ids: list[str]
    N: int
    src: np.ndarray
    dst: np.ndarray
    channel: Channel
    rate_back: np.ndarray  # The true rate of each link's other direction; 0 if never heard.
    position: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)  # Nodes, "offline" or "stranded".
    hostnames: dict[str, str] = field(default_factory=dict)

    def at(self, rate: Tensor) -> "Mesh":
        """The same links with other true rates."""
        return replace(self, channel=self.channel._replace(true_rate=rate.numpy()))

    def named(self, nodes: Iterable[int]) -> str:
        return some_ids([self.ids[node] for node in nodes], self.hostnames)

    @cached_property
    def slot(self) -> np.ndarray:
        """Each link's place among those of its sender."""
        return np.arange(len(self.src)) - np.searchsorted(self.src, self.src)

    def by_slot(self, values: Tensor | np.ndarray, first: int = 0) -> Tensor:
        """A row for each source, with its links' values from column `first` on, and zeros."""
        values = torch.as_tensor(values)
        table = values.new_zeros(self.N, first + int(self.slot.max()) + 1)
        table[self.src, first + self.slot] = values
        return table

    def own_links(self, first: int = 0) -> Rows:
        """What `channel.rates` needs, by slot, and which slots hold a link."""
        links = self.channel.links | {"is_link": torch.ones(len(self.src), dtype=torch.bool)}
        return {name: self.by_slot(values, first) for name, values in links.items()}

    def by_source(self, values: np.ndarray, end: np.ndarray) -> sparse.csr_array:
        """[N, links], with each link's value in the row of its `end`, if that is a source."""
        links = np.arange(len(end))
        return sparse.csr_array((values, (end, links)), (len(self.ids), len(end)))[: self.N]

    def end_to_end(self) -> sparse.csr_array:
        """[N, links]: times the time shares, it gives each source's true end-to-end rate."""
        rate = self.channel.true_rate
        return self.by_source(rate, self.src) - self.by_source(rate, self.dst)

    def airtime(self) -> sparse.csr_array:
        """[N, links]: times the time shares, it gives how busy each source is."""
        return self.by_source(np.ones(len(self.src)), self.src)

    def talking_links(self, directed: bool) -> np.ndarray:
        """[E, 2]: each link that can carry messages, and the link back that must be up with it."""
        usable = np.flatnonzero((self.dst < self.N) & (self.channel.true_rate > 0))
        if directed:
            return np.stack([usable, usable], 1)
        src, dst = self.src[usable], self.dst[usable]
        _, there, back = np.intersect1d(src * self.N + dst, dst * self.N + src, return_indices=True)
        return usable[np.stack([there, back], 1)]

    def edge_index(self, links: np.ndarray) -> Tensor:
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

    def both_ways(self) -> np.ndarray:
        """1 over each link's ETX: the chance that a packet arrives and is acknowledged."""
        return self.channel.true_rate * np.maximum(self.rate_back, _LAST_RESORT)

    def busy_on_paths(self, rate: np.ndarray | None = None) -> np.ndarray:
        """Each source's time if all send at a rate of 1 along `paths(rate)`; 0 if it has none."""
        length, next_hop = self.paths(rate)
        used = self.dst == next_hop[self.src]
        senders, load, onward = self.src[used], [1.0] * len(self.ids), next_hop.tolist()
        for node in senders[np.argsort(-length[senders])].tolist():
            load[onward[node]] += load[node]
        return np.bincount(senders, np.array(load)[senders] / self.channel.true_rate[used], self.N)

    @cached_property
    def stranded(self) -> np.ndarray:
        """Which sources have no way to a sink. The best rate is that of the others."""
        return np.isinf(self.paths()[0][: self.N])

    @cached_property
    def capacity(self) -> Capacity:
        if len(self.src) <= EXACT_LINKS:
            return self.exact_capacity()
        busy = min(self.busy_on_paths(), self.busy_on_paths(self.both_ways()), key=np.max)
        # No source sends faster than its best link, and all traffic crosses a link into a sink.
        first_links, rate = np.flatnonzero(self.slot == 0), self.channel.true_rate
        alone = np.maximum.reduceat(rate, first_links)[~self.stranded]
        together = np.maximum.reduceat(rate * (self.dst >= self.N), first_links).sum() / len(alone)
        at_most = float(min(alone.min(), together))
        return Capacity(float(1 / busy.max()), at_most, np.array([busy.argmax()]))

    def exact_capacity(self) -> Capacity:
        """By a linear program in the links' time shares and the rate."""
        wants = 1.0 * ~self.stranded[:, None]
        rows = sparse.bmat([[-self.end_to_end(), wants], [self.airtime(), None]])
        goal = np.append(np.zeros(len(self.src)), -1)
        result = linprog(goal, rows, np.repeat([0, 1], self.N), method="highs-ipm")
        worth = -result.ineqlin.marginals[self.N :]  # The rate that more of a node's time buys.
        limiting, rate = np.flatnonzero(worth > 1e-6 * worth.max()), float(-result.fun)
        return Capacity(rate, rate, limiting[np.argsort(-worth[limiting], kind="stable")])

    def best_rate(self) -> float:
        return self.exact_capacity().rate

    def carries(self, rate: float) -> bool:
        # Shortest paths nearly always show it, and spare large networks the linear program.
        return rate * self.busy_on_paths().max() <= 1 or rate <= self.best_rate()


def some_ids(ids: Sequence[str], hostnames: dict[str, str]) -> str:
    """Few and short enough for one line, whatever the file holds."""
    names = [
        f"{clipped(hostnames[k], 24)} ({clipped(k)})" if k in hostnames else clipped(k)
        for k in ids[:_MOST_NAMED]
    ]
    shown = ", ".join(name if name.isprintable() else repr(name) for name in names)
    return shown + (f" and {len(ids) - len(names):,} more" if len(ids) > len(names) else "")


def clipped(name: str, width: int = 40) -> str:
    """Names in one mesh tend to begin alike, so most of what is kept is the end."""
    return name if len(name) <= width else f"{name[: width // 4]}…{name[width // 4 - width + 1 :]}"
