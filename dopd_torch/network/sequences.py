"""Graphs that change from round to round."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace

import numpy as np
import torch
from scipy.sparse.csgraph import minimum_spanning_tree
from torch import Tensor

from dopd_torch.errors import InputError
from dopd_torch.network.connectivity import adjacency
from dopd_torch.network.edges import as_edge_list, edge_list, mutual
from dopd_torch.randomness import chance, make_keys, uniform
from dopd_torch.rows import Rows, select_rows, stack_rows

Edges = tuple[Tensor, Tensor | None]
LONGEST_DELAY = 1000  # Rounds. Memory grows with it.


@dataclass(frozen=True, eq=False)
class GraphSequence:
    """Every edge that can ever be live, and the rules that say in which rounds it is.

    `GraphSequence(edge_index, N)` is a static graph. `sequence[t]` is the `(edge_index,
    edge_weight)` of round t, counted from 1, and iterating yields round after round. The weights
    are None unless the sequence has its own.
    """

    edge_index: Tensor
    num_agents: int
    _: KW_ONLY
    edge_data: Rows = field(default_factory=dict, repr=False)
    up: float = 1.0
    directed: bool = False  # Whether the two directions of a link fail apart.
    loss: float = 0.0
    longest_delay: int = 0

    def __post_init__(self) -> None:
        edge_index, weight = edge_list(self.edge_index, None, self.num_agents)
        object.__setattr__(self, "edge_index", edge_index)
        if weight is not None:
            object.__setattr__(self, "edge_data", {**self.edge_data, "weight": weight})

    @classmethod
    def cycle(cls, rounds: Sequence[Tensor | Edges], num_agents: int) -> "GraphSequence":
        """Your own graphs in turn: each an `edge_index`, a pair with weights, or a sparse W."""
        pairs = [(item, None) if isinstance(item, Tensor) else item for item in rounds]
        graphs = [as_edge_list(edges, weight, num_agents) for edges, weight in pairs]
        weights = [weight for _, weight in graphs if weight is not None]
        if not graphs or 0 < len(weights) < len(graphs):
            raise InputError("give at least one graph, and weights for all of them or for none")
        edge_index = torch.cat([edges for edges, _ in graphs], 1)
        phase = torch.repeat_interleave(torch.tensor([edges.size(1) for edges, _ in graphs]))
        data = {"phase": phase, "period": torch.full_like(phase, len(graphs))}
        if weights:
            data["weight"] = torch.cat(weights)
            edge_list(edge_index, data["weight"], num_agents)
        return cls(edge_index, num_agents).with_data(**data)

    @classmethod
    def random(cls, num_agents: int, degree: float = 6, seed: int = 0) -> "GraphSequence":
        """A connected static graph: a random ring, and random links up to the mean degree."""
        rng = np.random.default_rng([seed, 1])
        wanted = min(round(num_agents * degree / 2), num_agents * (num_agents - 1) // 2)

        def codes(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            ordered = np.sort((np.minimum(a, b) * num_agents + np.maximum(a, b))[a != b])
            return ordered[np.diff(ordered, prepend=-1) != 0]

        ring = rng.permutation(num_agents)
        links = codes(ring, np.roll(ring, 1))
        while len(links) < wanted:
            extra = rng.integers(num_agents, size=(2, wanted - len(links)))
            links = codes(*np.concatenate([np.divmod(links, num_agents), extra], axis=1))
        return cls(mutual(torch.from_numpy(np.stack(np.divmod(links, num_agents)))), num_agents)

    @classmethod
    def directed_rings(cls, num_agents: int, count: int = 8, seed: int = 0) -> "GraphSequence":
        """`count` random one-way rings in turn, with weight 1/2: directed and doubly stochastic."""
        rng = np.random.default_rng([seed, 2])
        rings = [torch.from_numpy(rng.permutation(num_agents)) for _ in range(count)]
        weight = torch.full((num_agents,), 0.5 if num_agents > 1 else 1.0, dtype=torch.float64)
        return cls.cycle([(torch.stack([r, r.roll(1)]), weight) for r in rings], num_agents)

    def with_failures(self, up: float, seed: int = 0, directed: bool = False) -> "GraphSequence":
        """Each link is up with probability `up` in each round.

        With `directed`, its two directions fail apart: unbalanced graphs, for DOPP and DUST.
        """
        if not 0 < up <= 1:
            raise InputError(f"up is the chance that a link works: above 0, at most 1, not {up}")
        self._refuse_weighted("fail")
        ids = self._link_ids(self.edge_index if directed else self.edge_index.sort(0).values)
        keyed = self.with_data(key=make_keys(seed, "failures", ids))
        return replace(keyed, up=up, directed=directed)

    def with_loss(self, loss: float = 0, delay: int = 0, seed: int = 0) -> "GraphSequence":
        """Each message is lost with probability `loss`, or else is 0 to `delay` rounds late."""
        if not 0 <= loss < 1:
            raise InputError(
                f"problem.loss is a share of the messages, from 0 to below 1, not {loss}"
            )
        if not 0 <= delay <= LONGEST_DELAY:
            raise InputError(f"problem.delay must be 0 to {LONGEST_DELAY} rounds, not {delay}")
        if not (loss or delay):
            return self
        keyed = self.with_data(loss_key=make_keys(seed, "fates", self._link_ids(self.edge_index)))
        return replace(keyed, loss=loss, longest_delay=delay)

    @property
    def is_lossy(self) -> bool:
        return "loss_key" in self.edge_data or "delivered" in self.edge_data

    def deliveries(self, rounds: Tensor) -> tuple[Tensor, Tensor]:
        """Which messages arrive, and how late, each [len(rounds), E] or the same in all, [E]."""
        if "loss_key" not in self.edge_data:
            none = torch.zeros_like(self.edge_index[0])
            return self.edge_data.get("delivered", none == 0), self.edge_data.get("delay", none)
        luck = (uniform(self.edge_data["loss_key"], rounds) - self.loss) / (1 - self.loss)
        return luck >= 0, (luck * (self.longest_delay + 1)).long().clamp_(0, self.longest_delay)

    def periodic(self, Q: int, seed: int = 0) -> "GraphSequence":
        """Each link is used in one round of every Q, so that it takes Q rounds to be connected."""
        if Q < 1:
            raise InputError(f"Q must be 1 or more, not {Q}")
        if Q == 1 or self.edge_index.numel() == 0:
            return self
        self._refuse_weighted("take turns")
        if "phase" in self.edge_data:
            raise InputError("these edges already take turns; leave Q at 1")
        ends = self.edge_index.sort(0).values
        phase = (make_keys(seed, "phases", self._link_ids(ends)) >> 32) % Q
        # Random phases alone could leave a dense graph connected in every round. So two leaves of a
        # spanning tree each get one phase for all their links, and are cut off in the others.
        first, second = self._two_leaves()
        at_first, at_second = (ends == first).any(0), (ends == second).any(0)
        phase[at_first], phase[at_second] = 0, 1
        turns = self.with_data(phase=phase, period=torch.full_like(phase, Q))
        return turns if self.num_agents == 2 else turns.select(~(at_first & at_second))

    def __getitem__(self, t: int) -> Edges:
        live = self.live(torch.tensor([t]))[0]
        weight = self.edge_data.get("weight")
        return self.edge_index[:, live], None if weight is None else weight[live]

    def __iter__(self) -> Iterator[Edges]:
        return (self[t] for t in itertools.count(1))

    def live(self, rounds: Tensor, failures: bool = True) -> Tensor:
        """Which edges are live in each of the rounds, [len(rounds), E]."""
        edges, device = self.edge_data, self.edge_index.device
        if self.up < 1 and failures:
            live = chance(edges["key"], rounds, self.up).to(device)
        else:
            live = torch.ones(len(rounds), self.edge_index.size(1), dtype=torch.bool, device=device)
        if "phase" in edges:
            live &= (rounds.to(device)[:, None] - 1) % edges["period"] == edges["phase"]
        return live

    @property
    def period(self) -> int:
        """After how many rounds the edges' turns come round again."""
        periods = self.edge_data.get("period")
        return int(periods.max()) if periods is not None and len(periods) else 1

    def turns(self) -> Tensor | None:
        """The edges of each round of the period, padded with -1; None if chance has a say too."""
        if self.up < 1 or self.period == 1:
            return None
        phase, edges = self.edge_data["phase"].sort(stable=True)
        counts = phase.bincount(minlength=self.period)
        # Few widths, since each is compiled anew.
        table = phase.new_full((self.period, 1 << (int(counts.max()) - 1).bit_length()), -1)
        place = torch.arange(len(phase), device=phase.device) - (counts.cumsum(0) - counts)[phase]
        return table.index_put_((phase, place), edges)

    def to(self, device: torch.device | str) -> "GraphSequence":
        return replace(self, edge_index=self.edge_index.to(device)).with_data(**self.edge_data)

    def with_data(self, **data: Tensor) -> "GraphSequence":
        """Attach tensors that have a row for each edge."""
        device = self.edge_index.device
        return replace(self, edge_data=self.edge_data | {k: v.to(device) for k, v in data.items()})

    def select(self, edges: Tensor) -> "GraphSequence":
        return replace(
            self, edge_index=self.edge_index[:, edges], edge_data=select_rows(self.edge_data, edges)
        )

    def _link_ids(self, ends: Tensor) -> Tensor:
        return ends[0] * self.num_agents + ends[1]

    def _refuse_weighted(self, action: str) -> None:
        if "weight" in self.edge_data:
            raise InputError(f"edges with fixed weights cannot {action}; leave the weights out")

    def _two_leaves(self) -> tuple[int, int]:
        # The tree avoids edges that a problem has marked as liable to fail.
        length = 1.0 + self.edge_data.get("fragile", torch.zeros(self.edge_index.size(1)))
        tree = minimum_spanning_tree(adjacency(self.edge_index, self.num_agents, length))
        leaves = np.flatnonzero(np.bincount(np.concatenate(tree.nonzero())) == 1)
        return int(leaves[0]), int(leaves[-1])


def side_by_side(graphs: Sequence[GraphSequence]) -> GraphSequence:
    """Separate networks of one size as one graph."""
    if len(graphs) == 1:
        return graphs[0]
    size = graphs[0].num_agents
    edge_index = torch.cat([graph.edge_index + k * size for k, graph in enumerate(graphs)], 1)
    edges = stack_rows([graph.edge_data for graph in graphs])
    return replace(graphs[0], edge_index=edge_index, num_agents=size * len(graphs), edge_data=edges)
