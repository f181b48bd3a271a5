"""A graph sequence turned into its matrices W_t, a block of rounds at a time."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from dopd_torch.errors import InputError
from dopd_torch.network import weights
from dopd_torch.network.connectivity import outside_largest_part
from dopd_torch.network.mixing import WIDE, Mixing, SparseWeights, in_one_message
from dopd_torch.network.sequences import GraphSequence
from dopd_torch.rows import Rows

# Up to this many agents, a dense product is faster than a sparse one.
_DENSE_LIMIT = 64


class Schedule:
    """Sorts the edges once, so that a round only has to fill in their weights.

    `graph` may hold several separate networks of `network_size` agents each.
    """

    def __init__(
        self, graph: GraphSequence, network_size: int, mixing: Mixing, rule: str, push_sum: bool
    ) -> None:
        self.mixing, self.network_size, self.push_sum = mixing, network_size, push_sum
        self.rule = weights.find_rule(rule)
        own = mixing.agent_ids()
        graph = graph.select(_in_row_order(graph, own))
        self.graph = graph
        self.wiring = mixing.wire(
            graph.edge_index, graph.num_agents if own is None else len(own), needs_mutual=False
        )
        self.dense = network_size <= _DENSE_LIMIT
        if self.dense:
            agents = torch.arange(graph.num_agents) if own is None else own
            loops = agents.to(graph.edge_index).expand(2, -1)
            sender, receiver = torch.cat([graph.edge_index, loops], 1)
            self.places = receiver * network_size + sender % network_size
        else:
            self.row_starts = self.wiring.row_starts()
            self.sender = self.wiring.sender[: int(self.row_starts[-1])].int()

    def matrices(self, live: Tensor) -> Rows:
        """The tensors that `mix` needs, with a leading dimension for the rounds."""
        if "weight" in self.graph.edge_data:
            weight = self.graph.edge_data["weight"].double() * live
        else:
            weight = self.rule(self.wiring, live, self.network_size, torch.float64)
        kept = weights.kept_weight(self.wiring, weight, self.push_sum)
        if not self.dense:
            return {"weight": weight[:, : len(self.sender)], "kept": kept}
        size = self.network_size
        entries = torch.cat([weight, kept], 1)
        dense = weight.new_zeros(len(live), self.graph.num_agents * size)
        dense.scatter_add_(1, self.places.expand_as(entries), entries)
        return {"dense": dense.view(len(live), -1, size, size)}

    def mix(self, matrix: Rows, values: Sequence[Tensor]) -> Sequence[Tensor]:
        """W_t times each of `values`, for one round of `matrices`."""
        if self.wiring.exchange is not None:
            values = in_one_message(self.wiring.exchange, values)
        product = partial(self._dense_product if self.dense else self._sparse_product, matrix)
        if max(value.size(1) for value in values) >= WIDE:
            return [product(value.contiguous()) for value in values]  # Joining them costs more.
        return in_one_message(product, values)

    def _dense_product(self, matrix: Rows, x: Tensor) -> Tensor:
        if self.wiring.exchange is None:
            return self.mixing.message_and_aggregate(matrix["dense"], x)
        # The very product of a single process, with zeros for the agents unheard here. Any other
        # would round differently, and the paper's steep penalty can magnify that to 1e-4.
        ids = self.wiring.exchange.ids
        whole = x.new_zeros(self.graph.num_agents, x.size(1)).index_copy_(0, ids, x)
        return self.mixing.message_and_aggregate(matrix["dense"], whole)[ids[: self.wiring.own]]

    def _sparse_product(self, matrix: Rows, x: Tensor) -> Tensor:
        sparse = SparseWeights(self.row_starts, self.sender, matrix["weight"], matrix["kept"])
        return self.mixing.message_and_aggregate(sparse, x)


def _in_row_order(graph: GraphSequence, own: Tensor | None) -> Tensor:
    """The edges at our agents, by receiver and with those that leave this process last.

    Self-loops go: an agent keeps the rest of its unit weight in any case.
    """
    sender, receiver = graph.edge_index
    wanted = sender != receiver
    if own is not None:
        sent, received = torch.isin(graph.edge_index, own.to(sender))
        wanted &= sent | received
        receiver = receiver.where(received, graph.num_agents)
    edges = wanted.nonzero()[:, 0]
    return edges[receiver[edges].argsort(stable=True)]


def check_graph(graph: GraphSequence, rule: str, push_sum: bool) -> None:
    """Refuse a sequence that is never connected, or whose weights do not suit the algorithm."""
    if weights.find_rule(rule) is weights.push_sum and not push_sum:
        raise InputError("push_sum weights suit DOPP and DUST alone; choose metropolis or uniform")
    if graph.directed and not push_sum:
        raise InputError(
            "links work one way here, and this algorithm needs a balanced graph; "
            "use DOPP or DUST (algorithm=dopp or algorithm=dust)"
        )
    if graph.directed and rule == "metropolis":
        raise InputError("metropolis weights need mutual links; choose push_sum weights")
    size, data = graph.num_agents, graph.edge_data
    if cut_off := outside_largest_part(graph.edge_index, size):
        raise InputError(
            f"the communication graph is split: agent {cut_off[0]} and {len(cut_off) - 1} more "
            "cannot exchange messages with the rest; add links"
        )
    period = int(data["period"].max()) if len(data.get("period", ())) else 1
    for t in range(1, period + 1):
        edge_index, weight = graph[t]
        if weight is None:
            weight = weights.mixing_weights(edge_index, size, rule)
        Mixing().connect(edge_index, weight, torch.zeros(size, dtype=torch.float64), push_sum)
