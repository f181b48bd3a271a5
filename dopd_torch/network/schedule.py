"""A graph sequence turned into its matrices W_t, a block of rounds at a time."""

import itertools
from collections.abc import Callable, Iterable, Sized
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dopd_torch.errors import InputError
from dopd_torch.internals import is_transformed, values_of
from dopd_torch.network.edges import UNBALANCED_ADVICE, one_way
from dopd_torch.network.healing import transit_on
from dopd_torch.network.lossy import Links, LossyMixing, Transit, checked_deliveries
from dopd_torch.network.mixing import DENSE_LIMIT, EdgeWeights, Matrix, Mixing, SparseWeights
from dopd_torch.network.sequences import Edges, GraphSequence
from dopd_torch.network.transport import Reliable, Timetable
from dopd_torch.network.weights import Weighing, with_loops
from dopd_torch.network.wiring import Wiring
from dopd_torch.rows import Rows

# (which edges are live, [B, E]; the sequence's `edge_data`; the rounds) -> those that stay live
LinkLimit = Callable[[Tensor, Rows, Tensor], Tensor]


class Schedule:
    """The `Timetable` of reliable links. It sorts the edges once, and a round fills in weights.

    `graph` may hold several separate networks of `weighing.network_size` agents each. Its round 1
    is played in round `first`.
    """

    def __init__(
        self,
        graph: GraphSequence,
        weighing: Weighing,
        mixing: Mixing,
        limit: LinkLimit | None = None,
        first: int = 1,
    ) -> None:
        self.weighing, self.mixing, self.limit, self.first = weighing, mixing, limit, first
        self.num_agents, self.num_edges = graph.num_agents, graph.edge_index.size(1)
        own, size = mixing.agent_ids(), weighing.network_size
        self.agents = (torch.arange(self.num_agents) if own is None else own).to(graph.edge_index)
        self.graph = graph = _in_row_order(graph, own)
        self.wiring = mixing.wire(graph.edge_index, len(self.agents), needs_mutual=False)
        # Where each round has few of the edges, it is quicker to look those up than to weigh all.
        by_chance = limit is not None or "loss_key" in graph.edge_data
        self.turns = graph.turns() if own is None and not by_chance else None
        if self.turns is not None:
            self.num_edges = self.turns.size(1)
        self.timetables: dict[object, Timetable] = {}  # Those made from it, kept for reuse.
        self.last_traced: tuple[object, object] | None = None  # What was traced, and its tape.
        self.dense = size <= DENSE_LIMIT
        self.fixed = self._layout(self.wiring, graph.edge_index) if self.turns is None else {}

    def check(self) -> None:
        """Refuse weights that do not suit the algorithm, in whichever round they come."""
        graph, weighing = self.graph, self.weighing
        weighted = "weight" in graph.edge_data
        if not weighted and not weighing.push_sum:
            # Only links that are up both ways at once are balanced whatever else fails.
            unsure = graph.up < 1 or self.wiring.exchange is not None
            if graph.directed or (unsure and one_way(graph.edge_index).any()):
                raise InputError(f"some links go one way only; {UNBALANCED_ADVICE}")
        at_a_time = max(1, (1 << 20) // max(1, self.num_edges))
        for rounds in (torch.arange(graph.period) + self.first).split(at_a_time):
            wiring, _, _, weight, kept = self.weighed(rounds, failures=False)
            weighing.check(wiring, weight, kept, self.mixing.agent_ids())

    def inputs(self, rounds: Tensor) -> Rows:
        wiring, edge_index, _, weight, kept = self.weighed(rounds)
        own_layout = {} if self.turns is None else self._layout(wiring, edge_index)
        layout, size = self.fixed | own_layout, self.weighing.network_size
        if not self.dense:
            return {"weight": weight[:, : layout["sender"].size(-1)], "kept": kept, **own_layout}
        entries = torch.cat([weight, kept], 1)
        dense = entries.new_zeros(len(rounds), self.num_agents * size)
        dense.scatter_add_(1, layout["places"].expand_as(entries), entries)
        return {"dense": dense.view(len(rounds), -1, size, size)}

    def deliveries(
        self, rounds: Tensor, live: Tensor | None = None
    ) -> tuple[Tensor | None, Tensor, Tensor]:
        """Each round's edges, or None for all; which of their messages arrive; and how late."""
        edges = None if self.turns is None else self._turn(rounds)
        if live is None:
            live = self._live(rounds) if edges is None else edges >= 0
        delivered, delay = (v if edges is None else v[edges] for v in self.graph.deliveries(rounds))
        return edges, delivered & live, delay

    def transport(self, inputs: Rows, state: Rows) -> Reliable:
        matrix: Matrix
        if self.dense:
            matrix = inputs["dense"]
        else:
            layout = self.fixed or inputs
            starts, sender, weight = layout["row_starts"], layout["sender"], inputs["weight"]
            matrix = SparseWeights(starts, sender, weight, inputs["kept"])
            if is_transformed() and not torch.compiler.is_compiling():
                receiver = torch.repeat_interleave(starts.diff())
                matrix = EdgeWeights(torch.stack([sender, receiver]).long(), weight, inputs["kept"])
        return Reliable(partial(self.mixing.average, matrix, self.wiring.exchange))

    def edges(self, t: int) -> tuple[Tensor, Tensor]:
        """The `edge_index` and `edge_weight` of round t, in the order of their receivers."""
        wiring, edge_index, live, weight, kept = self.weighed(torch.tensor([t]))
        if "weight" not in self.graph.edge_data:
            weight = with_loops(wiring, weight, kept)
        return edge_index.flatten(1)[:, live[0]], weight[0, live[0]]

    def weighed(
        self, rounds: Tensor, failures: bool = True
    ) -> tuple[Wiring, Tensor, Tensor, Tensor, Tensor]:
        """The edges, locally and by id; which are live; their weights; and what agents keep."""
        graph, wiring, edge_index = self.graph, self.wiring, self.graph.edge_index
        given = graph.edge_data.get("weight")
        if self.turns is None:
            live = self._live(rounds, failures)
        else:
            edges = self._turn(rounds)
            live, given = edges >= 0, None if given is None else given[edges]
            edge_index = edge_index[:, edges]  # Padding repeats the last, which keeps rows sorted.
            wiring = Wiring(edge_index[0], edge_index[1], wiring.own, wiring.size)
        return wiring, edge_index, live, *self.weighing.complete(wiring, given, live)

    def _live(self, rounds: Tensor, failures: bool = True) -> Tensor:
        rounds = rounds.to(self.graph.edge_index.device) + 1 - self.first
        live = self.graph.live(rounds, failures)
        if self.limit is not None and failures:
            live = self.limit(live, self.graph.edge_data, rounds)
        return live

    def _turn(self, rounds: Tensor) -> Tensor:
        assert self.turns is not None
        return self.turns[(rounds - self.first) % len(self.turns)]

    def _layout(self, wiring: Wiring, edge_index: Tensor) -> Rows:
        if self.dense:
            loops = self.agents.expand(*edge_index.shape[:-1], -1)
            sender, receiver = torch.cat([edge_index, loops], -1)
            size = self.weighing.network_size
            return {"places": receiver * size + sender % size}
        starts = wiring.row_starts()
        return {"row_starts": starts, "sender": wiring.sender[..., : int(starts.max())].int()}


class LossyTimetable(NamedTuple):
    """A schedule's rounds, on links that lose or delay messages."""

    schedule: Schedule
    links: Links
    layer: LossyMixing

    def inputs(self, rounds: Tensor) -> Rows:
        live, weight, kept = self.schedule.weighed(rounds)[2:]
        edges, arrives, delay = self.schedule.deliveries(rounds, live)
        return self.links.inputs(weight, kept, arrives, delay, edges)

    def transport(self, inputs: Rows, state: Rows) -> Transit:
        return transit_on(self.layer, self.links, inputs, state)


Graphs = GraphSequence | Schedule | Tensor | Edges | Iterable[Tensor | Edges]


def schedule_of(
    graphs: Graphs, rounds: range, mixing: Mixing, like: Tensor, push_sum: bool, *deliveries: Any
) -> Schedule:
    """A checked schedule of these rounds. `deliveries` are `delivered` and `delay`, or None."""
    if isinstance(graphs, Schedule):
        return graphs
    size, first = mixing.network_size(len(like)), 1
    lossy = any(given is not None for given in deliveries)
    if isinstance(graphs, GraphSequence) and graphs.num_agents != size:
        raise InputError(f"the graphs have {graphs.num_agents} agents, and the state has {size}")
    if isinstance(graphs, GraphSequence) and lossy:
        graphs = [graphs[t] for t in rounds]
    if not isinstance(graphs, GraphSequence):
        one = _one_graph(graphs)
        listed = [one] * (len(rounds) if lossy else 1) if one else _listed("graphs", graphs, rounds)
        graphs, first = GraphSequence.cycle(listed, size), rounds.start
    if lossy:
        graphs = _with_deliveries(graphs, rounds, *deliveries)
    weighing = Weighing(size, push_sum, like.dtype)
    schedule = Schedule(graphs.to(like.device), weighing, mixing, first=first)
    schedule.check()
    return schedule


def repeating(graphs: Graphs, num_agents: int) -> GraphSequence | Schedule:
    """Graphs for any number of rounds: a list is used in turn."""
    if isinstance(graphs, GraphSequence | Schedule):
        return graphs
    if one := _one_graph(graphs):
        return GraphSequence.cycle([one], num_agents)
    if not isinstance(graphs, list | tuple):
        raise InputError("graphs must be a GraphSequence, one edge_index, or a list of them")
    return GraphSequence.cycle(graphs, num_agents)


def _one_graph(graphs: Any) -> Edges | None:
    if isinstance(graphs, Tensor) and graphs.dim() != 3:
        return graphs, None
    if isinstance(graphs, tuple | list) and len(graphs) == 2:
        second = graphs[1]
        if second is None or (isinstance(second, Tensor) and second.dim() == 1):
            return graphs[0], second  # Edges and their weights, not two rounds.
    return None


def _listed(name: str, each: Any, rounds: range) -> list[Any]:
    if not isinstance(each, Iterable):
        raise InputError(f"{name} must be given for each round, as in a list, not as {each!r}")
    listed = list(itertools.islice(each, len(rounds)))
    # Later on, a list that is too long may well be meant to count from round 1.
    count = len(each) if isinstance(each, Sized) and rounds.start > 1 else len(listed)
    if count != len(rounds):
        raise InputError(
            f"{name} has {count:,} rounds, and {len(rounds):,} are to be played; "
            "give each rollout those of its own rounds"
        )
    return listed


def _with_deliveries(
    graphs: GraphSequence, rounds: range, delivered: Any, delay: Any
) -> GraphSequence:
    given = [
        [None] * len(rounds) if each is None else _listed(name, each, rounds)
        for name, each in (("delivered", delivered), ("delay", delay))
    ]
    edges = graphs.edge_index.split(
        graphs.edge_data["phase"].bincount(minlength=len(rounds)).tolist(), 1
    )
    delivered, delay = map(torch.cat, zip(*map(checked_deliveries, *given, edges), strict=True))
    longest = int(delay.max()) if len(delay) else 0
    return replace(graphs.with_data(delivered=delivered, delay=delay), longest_delay=longest)


def _in_row_order(graph: GraphSequence, own: Tensor | None) -> GraphSequence:
    """The edges at our agents, by receiver and with those that leave this process last."""
    sender, receiver = graph.edge_index
    if own is None:
        in_order = values_of((receiver[1:] >= receiver[:-1]).all())
        return graph if in_order else graph.select(receiver.argsort(stable=True))
    sent, received = torch.isin(graph.edge_index, own.to(sender))
    edges = (sent | received).nonzero()[:, 0]
    return graph.select(
        edges[receiver.where(received, graph.num_agents)[edges].argsort(stable=True)]
    )
