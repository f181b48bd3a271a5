"""Links that lose messages or bring them late, without the sender's knowledge.

A quantity that must be conserved survives this if each sender transmits the running sum of all that
it has given to a link, and the receiver adds what is new. Only the difference of those two sums
matters, so that is what a state keeps: it does not grow, and so loses no digits.

    link_index  [2, L]          the links that end at this process's agents
    parked      [L, width]      given to a link in messages that were lost; the next one brings it
    inbox       [N, D, width]   on its way to an agent, to arrive in 1, 2, ..., D rounds
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch_geometric.nn import MessagePassing

from dopd_torch.errors import InputError
from dopd_torch.internals import values_of
from dopd_torch.network.sequences import LONGEST_DELAY
from dopd_torch.network.transport import Transport
from dopd_torch.network.wiring import Wiring
from dopd_torch.rows import Rows

IN_TRANSIT = ("link_index", "parked", "inbox")


def checked_deliveries(delivered: Any, delay: Any, edge_index: Tensor) -> tuple[Tensor, Tensor]:
    """Which messages arrive, and how many rounds late, each [E]."""
    count, device = edge_index.size(1), edge_index.device
    delivered = torch.ones(count, dtype=torch.bool) if delivered is None else delivered
    delay = torch.zeros(count, dtype=torch.long) if delay is None else delay
    for name, given, kinds in (
        ("delivered", delivered, (torch.bool,)),
        ("delay", delay, (torch.int64, torch.int32)),
    ):
        if not isinstance(given, Tensor) or given.dtype not in kinds or given.shape != (count,):
            found = (
                f"{given.dtype} {list(given.shape)}" if isinstance(given, Tensor) else type(given)
            )
            raise InputError(f"{name} must be {kinds[0]} [{count}], one an edge, not {found}")
    late = values_of(delay)
    if late is not None and late.size and not 0 <= late.min() <= late.max() <= LONGEST_DELAY:
        raise InputError(f"a delay must be 0 to {LONGEST_DELAY} rounds")
    return delivered.to(device), delay.to(device).long()


class Links:
    """Each directed link once: those of these edges, and those on which something is parked."""

    def __init__(
        self, edge_index: Tensor, wiring: Wiring, agents: Tensor, state: Rows, longest_delay: int
    ) -> None:
        """`edge_index` and `agents` have network-wide ids. `state` may hold a past transit."""
        self.exchange, self.own = wiring.exchange, wiring.own
        old, parked = state.get("link_index", edge_index[:, :0]), state.get("parked")
        if parked is not None and not parked.requires_grad and values_of(parked) is not None:
            old, parked = old[:, parked.any(1)], parked[parked.any(1)]
        base = 1 << 31
        elsewhere = edge_index.new_full((1,), base * base)  # Edges that end in another process.
        codes = (edge_index[1] * base + edge_index[0]).where(wiring.receiver < self.own, elsewhere)
        codes, places = torch.cat([codes, old[1] * base + old[0], elsewhere]).unique(
            return_inverse=True
        )
        self.of_edge, of_old = places[: edge_index.size(1)], places[edge_index.size(1) : -1]
        sender = torch.zeros_like(codes).scatter(0, self.of_edge, wiring.sender)[:-1]
        self.link_index = torch.stack([codes[:-1] % base, codes[:-1] // base])
        self.edge_index = torch.stack([sender, torch.searchsorted(agents, self.link_index[1])])

        self.held: Rows = {}
        self.depth = max(longest_delay, state["inbox"].size(1) if "inbox" in state else 0)
        if parked is not None:
            room = 0, 0, 0, self.depth - state["inbox"].size(1)
            self.held["inbox"] = torch.nn.functional.pad(state["inbox"], room)
            everywhere = parked.new_zeros(sender.size(0), parked.size(1))
            self.held["parked"] = everywhere.index_add(0, of_old, parked)

    def inputs(
        self,
        weight: Tensor,
        kept: Tensor,
        delivered: Tensor,
        delay: Tensor,
        edges: Tensor | None = None,
    ) -> Rows:
        """A round's tensors for `Transit`, from ones of [..., E]. `edges` says which those are."""
        link = (self.of_edge if edges is None else self.of_edge[edges]).expand_as(weight)

        def by_link(values: Tensor, reduce: str) -> Tensor:
            table = values.new_zeros(*values.shape[:-1], self.edge_index.size(1) + 1)
            return table.scatter_reduce(-1, link, values, reduce)[..., :-1]

        loops = self.link_index[0] == self.link_index[1]  # An agent always hears itself.
        return {
            "weight": by_link(weight, "sum"),
            "kept": kept,
            "arrives": (by_link(delivered.long(), "amax") > 0) | loops,
            "delay": by_link(delay * delivered, "amax") * ~loops,
        }


class LossyMixing(MessagePassing):
    """Sums the weighted messages that arrive, by receiver and by the rounds that they take."""

    def __init__(self) -> None:
        super().__init__(aggr="sum", node_dim=0)

    def forward(
        self, x: Tensor, edge_index: Tensor, weight: Tensor, extra: Tensor, slot: Tensor, slots: int
    ) -> Tensor:
        return self.propagate(edge_index, x=x, weight=weight, extra=extra, slot=slot, slots=slots)

    def message(self, x_j: Tensor, weight: Tensor, extra: Tensor) -> Tensor:
        return weight * x_j + extra

    def aggregate(self, inputs: Tensor, slot: Tensor, slots: int) -> Tensor:
        sums = inputs.new_zeros(slots, inputs.size(1))
        return sums.scatter_add(0, slot.unsqueeze(1).expand_as(inputs), inputs)


class Transit(Transport):
    """One round on lossy links. After `carry`, `held` is what has not yet arrived."""

    def __init__(self, layer: LossyMixing, links: Links, inputs: Rows, state: Rows) -> None:
        self.layer, self.links, self.inputs = layer, links, inputs
        self.held: Rows = {name: state[name] for name in ("parked", "inbox") if name in state}

    def in_transit(self) -> Rows:
        return self.held

    def carry(self, conserved: Sequence[Tensor], others: Sequence[Tensor]) -> Sequence[Tensor]:
        links, inputs, x = self.links, self.inputs, torch.cat([*conserved, *others], 1)
        width = sum([values.size(1) for values in conserved])
        rows = x if links.exchange is None else links.exchange(x)
        weight, arrives = inputs["weight"].unsqueeze(1), inputs["arrives"].unsqueeze(1)
        parked = self.held.get("parked", x.new_zeros(weight.size(0), width))
        inbox = self.held.get("inbox", x.new_zeros(links.own, links.depth, x.size(1)))

        freed = torch.nn.functional.pad(parked * arrives, (0, x.size(1) - width))
        slot = links.edge_index[1] * (links.depth + 1) + inputs["delay"]
        slots = links.own * (links.depth + 1)
        due = self.layer(rows, links.edge_index, weight * arrives, freed, slot, slots)
        due = due.view(links.own, links.depth + 1, x.size(1))
        if links.depth:
            due = due + torch.nn.functional.pad(inbox, (0, 0, 0, 1))
        given = weight * rows[:, :width].index_select(0, links.edge_index[0])
        self.held = {"parked": (parked + given) * ~arrives, "inbox": due[:, 1:]}
        mixed = due[:, 0] + inputs["kept"].unsqueeze(1) * x
        return mixed.split_with_sizes([values.size(1) for values in (*conserved, *others)], 1)
