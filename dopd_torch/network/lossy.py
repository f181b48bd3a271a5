"""Links that lose messages or bring them late, without the sender's knowledge.

A quantity that must be conserved survives this if each sender transmits the running sum of all that
it has given to a link, and the receiver adds what is new. Only the difference of those two sums
matters, so that is what a state keeps: it does not grow, and so loses no digits.
"""

import warnings
from collections.abc import Sequence
from typing import Any, TypedDict, cast

import torch
from torch import Tensor
from torch_geometric.nn import MessagePassing

from dopd_torch.errors import InputError, Note
from dopd_torch.internals import is_transformed, values_of
from dopd_torch.network.mixing import sparse_product
from dopd_torch.network.sequences import LONGEST_DELAY
from dopd_torch.network.transport import Transport
from dopd_torch.network.wiring import Wiring
from dopd_torch.rows import Rows, select_rows


class InTransit(TypedDict, total=False):
    """What a state holds for L links. In the last group, the link from j to i holds i's end."""

    link_index: Tensor  # The links that end at this process's agents, [2, L].
    parked: Tensor  # Given to a link in lost messages; the next one brings it, [L, width].
    inbox: Tensor  # On its way to an agent, to arrive in 1, 2, ..., D rounds, [N, D, width].
    waited: Tensor  # The rounds for which something has been parked, [L].
    age: Tensor  # The rounds for which each agent has been up, [N].

    # Of links that heal, each [L] but the first.
    balance: Tensor  # All that was received on the link, less all that was sent, [L, width].
    spell: Tensor  # A message from an earlier one is ignored, and a later one clears the balance.
    unheard: Tensor  # Rounds since a message came.
    unanswered: Tensor  # Rounds since one came that had heard us. From `patience` on, we give none.
    in_vain: Tensor  # Messages that have come while the link is down, for a warning alone.
    used: Tensor  # Whether the link has ever been in a round's graph.
    lent: Tensor  # Whether we gave something that is never written off, and heard nothing since.


# The counters that `healing` keeps for each link, which start at 0.
_COUNTERS = dict.fromkeys(("spell", "unheard", "unanswered", "in_vain"), torch.long)
_COUNTERS |= dict.fromkeys(("used", "lent"), torch.bool)
BY_LINK = ("parked", "waited", "balance", *_COUNTERS)
IN_TRANSIT = tuple(InTransit.__annotations__)
_LONG_WAIT = 200  # Rounds.
_WIDE = 16  # Columns from which a sparse product beats a tensor with a message for each link.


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
    """Each directed link once: those of these edges, and those on which something is parked.

    With a `patience` they heal. Then none is forgotten, and each has one that leads `back`.
    """

    def __init__(
        self,
        edge_index: Tensor,
        wiring: Wiring,
        agents: Tensor,
        state: Rows,
        longest_delay: int,
        patience: int | None = None,
    ) -> None:
        """`edge_index` and `agents` have network-wide ids. `state` may hold a past transit."""
        self.exchange, self.own, self.patience = wiring.exchange, wiring.own, patience
        old, parked = state.get("link_index", edge_index[:, :0]), state.get("parked")
        by_link = {name: state[name] for name in BY_LINK if name in state}
        plain = parked is not None and not parked.requires_grad and values_of(parked) is not None
        if parked is not None and plain and not patience:
            old, by_link = old[:, parked.any(1)], select_rows(by_link, parked.any(1))
        base = 1 << 31
        elsewhere = edge_index.new_full((1,), base * base)  # Edges that end in another process.
        codes = (edge_index[1] * base + edge_index[0]).where(wiring.receiver < self.own, elsewhere)
        codes = torch.cat([codes, old[1] * base + old[0]])
        turned = [codes % base * base + codes // base] if patience else []
        codes, places = torch.cat([codes, *turned, elsewhere]).unique(return_inverse=True)
        self.of_edge, of_old = places[: edge_index.size(1)], places[edge_index.size(1) :]
        sender = torch.zeros_like(codes).scatter(0, self.of_edge, wiring.sender)[:-1]
        self.link_index = torch.stack([codes[:-1] % base, codes[:-1] // base])
        self.edge_index = torch.stack([sender, torch.searchsorted(agents, self.link_index[1])])
        if patience:
            self.back = torch.searchsorted(codes, self.link_index[0] * base + self.link_index[1])

        counters = _COUNTERS if patience else {"waited": torch.long}
        self.held = {name: torch.zeros_like(sender, dtype=kind) for name, kind in counters.items()}
        for name, values in by_link.items():
            everywhere = values.new_zeros(sender.size(0), *values.shape[1:])
            self.held[name] = everywhere.index_copy(0, of_old[: old.size(1)], values)
        self.depth = max(longest_delay, state["inbox"].size(1) if "inbox" in state else 0)
        if parked is not None:
            room = 0, 0, 0, self.depth - state["inbox"].size(1)
            self.held["inbox"] = torch.nn.functional.pad(state["inbox"], room)

    def same_as(self, other: "Links") -> bool:
        alike = (self.patience, self.depth) == (other.patience, other.depth)
        return alike and self.link_index.equal(other.link_index)

    def warn_of_long_waits(self, state: InTransit, played: int) -> None:
        """Warn of the links whose wait has become long in the last `played` rounds."""
        waited = values_of(state["waited"])
        if waited is None or not waited.size or waited.max() < _LONG_WAIT:
            return
        newly = torch.from_numpy((waited >= _LONG_WAIT) & (waited - played < _LONG_WAIT))
        stuck = self.link_index.cpu()[:, newly & state["parked"].any(1).cpu()]
        for sender, receiver in stuck.T[:1].tolist():
            warnings.warn(
                f"the link from agent {sender} to agent {receiver} has held part of the budget for "
                f"{_LONG_WAIT} rounds, and the limit is missed by that much until it delivers; "
                "give TrackingDOPD a patience, after which silent links are written off",
                Note,
                stacklevel=2,
            )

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

    def forward(self, x: Tensor, source: Tensor, slot: Tensor, weight: Tensor, size: int) -> Tensor:
        """Link l adds `weight[l] * x[source[l]]` to row `slot[l]` of `size` rows."""
        plain = not (is_transformed() or x.requires_grad or weight.requires_grad)
        # The width alone decides, so that batches and ranks round as a single run does.
        if plain and x.size(1) >= _WIDE and x.element_size() >= 4:
            slot, order = slot.sort(stable=True)
            starts = Wiring(source, slot, size, len(x)).row_starts()
            source, weight = source.int().index_select(0, order), weight.index_select(0, order)
            return sparse_product(starts, source, weight, x.contiguous())
        edge_index = torch.stack([source, slot])
        return self.propagate(edge_index, x=(x, None), weight=weight, size=(len(x), size))

    def message(self, x_j: Tensor, weight: Tensor) -> Tensor:
        return weight.unsqueeze(1) * x_j

    def aggregate(self, inputs: Tensor, index: Tensor, dim_size: int) -> Tensor:
        sums = inputs.new_zeros(dim_size, inputs.size(1))
        return sums.scatter_add(0, index.unsqueeze(1).expand_as(inputs), inputs)


class Transit(Transport):
    """One round on lossy links. After `carry`, `held` is what has not yet arrived."""

    def __init__(self, layer: LossyMixing, links: Links, inputs: Rows, state: Rows) -> None:
        self.layer, self.links, self.inputs = layer, links, inputs
        names = (*links.held, "parked", "inbox")
        self.held = cast(InTransit, {name: state[name] for name in names if name in state})

    def in_transit(self) -> Rows:
        return cast(Rows, self.held)

    def carry(
        self, conserved: Sequence[Tensor], others: Sequence[Tensor], owned: Sequence[Tensor] = ()
    ) -> Sequence[Tensor]:
        inputs, parts = self.inputs, (*conserved, *owned, *others)
        x, width = torch.cat(parts, 1), sum([values.size(1) for values in (*conserved, *owned)])
        weight, arrives, waited = inputs["weight"], inputs["arrives"], self.held["waited"]
        self.held["waited"] = (waited + 1) * (((weight > 0) | (waited > 0)) & ~arrives)
        kept = inputs["kept"].unsqueeze(1)
        mixed = self.deliver(x, weight.unsqueeze(1), kept, arrives, *self.on_the_way(x, width))
        return mixed.split_with_sizes([values.size(1) for values in parts], 1)

    def on_the_way(self, x: Tensor, width: int) -> tuple[Tensor, Tensor]:
        """`parked` and `inbox`, for messages like x whose first `width` columns are conserved."""
        links = self.links
        parked = self.held.get("parked", x.new_zeros(links.edge_index.size(1), width))
        return parked, self.held.get("inbox", x.new_zeros(links.own, links.depth, x.size(1)))

    def deliver(
        self,
        x: Tensor,
        weight: Tensor,
        kept: Tensor,
        arrives: Tensor,
        parked: Tensor,
        inbox: Tensor,
    ) -> Tensor:
        """What each agent keeps of x, plus what reaches it.

        `weight` is [L, 1], or has a column for each of `parked` and a last one for all the rest.
        """
        links, width, arrives = self.links, parked.size(1), arrives.to(x.dtype)
        rows = x if links.exchange is None else links.exchange(x)
        (sender, slot), slots = links.edge_index, links.own * (links.depth + 1)
        if links.depth:
            slot = slot * (links.depth + 1) + self.inputs["delay"]
        owed = parked.addcmul(weight[:, :width], rows[:, :width].index_select(0, sender))
        conserved = self.layer(owed, torch.arange(len(owed), device=x.device), slot, arrives, slots)
        others = self.layer(rows[:, width:], sender, slot, weight[:, -1] * arrives, slots)
        due = torch.cat([conserved, others], 1).view(links.own, links.depth + 1, x.size(1))
        if links.depth:
            due = due + torch.nn.functional.pad(inbox, (0, 0, 0, 1))
        self.held |= {"parked": owed * (1 - arrives).unsqueeze(1), "inbox": due[:, 1:]}
        return due[:, 0].addcmul(kept, x)
