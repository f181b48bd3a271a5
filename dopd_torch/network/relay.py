"""Messages about local constraints: terms go to their row's keeper, and its price comes back."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, cast

import torch
from torch import Tensor
from torch_geometric.nn import MessagePassing
from torch_geometric.typing import OptTensor

from dopd_torch.errors import InputError, Note
from dopd_torch.network.edges import edge_list
from dopd_torch.network.lossy import checked_deliveries
from dopd_torch.network.mixing import Mixing
from dopd_torch.network.schedule import Schedule
from dopd_torch.network.transport import Transport
from dopd_torch.rows import Rows, by_columns


class Relay(MessagePassing):
    """Each place of a table hears one sender. Where no message arrives, the last one stands."""

    def __init__(self) -> None:
        super().__init__(aggr=None, node_dim=0)

    def forward(self, x: Tensor, edge_index: Tensor, arrives: Tensor, last: OptTensor) -> Tensor:
        """x is [senders]. Edge k ends at place k of the tables `arrives` and `last`.

        `last` is None if every place hears something.
        """
        size = x.size(0), edge_index.size(1)
        return self.propagate(edge_index, x=(x, None), arrives=arrives, last=last, size=size)

    def message(self, x_j: Tensor, arrives: Tensor, last: OptTensor) -> Tensor:
        table = x_j.view_as(arrives)
        return table if last is None else table.where(arrives, last)

    def aggregate(self, inputs: Tensor) -> Tensor:
        return inputs  # One message a place leaves nothing to sum.


@dataclass
class Arrivals(Transport):
    """Which of a round's messages arrive, and for each agent what share of those it expects."""

    terms: Tensor  # [N, K, I]
    prices: Tensor  # [N, S]
    share: Tensor  # [N, 1]
    complete: bool = False  # Whether all do, so that the last values need not even be read.
    steady: bool = False  # Whether the very same ones have arrived in every round so far.


class LocalRows(torch.nn.Module):
    """Who tells whom, as this process sees it.

    An agent has S terms and keeps up to K rows, each of up to I terms. A `pair` is one direction
    between two agents that share a row; each place of the tables is fed by one pair, or by the
    agent itself, or is padding.
    """

    used: Tensor
    pairs: Tensor
    listener: Tensor
    term_edges: Tensor
    term_pair: Tensor
    price_edges: Tensor
    price_pair: Tensor
    term_columns: Tensor
    price_columns: Tensor
    serves_columns = False

    def __init__(self, rows: Tensor, keepers: Tensor | None, mixing: Mixing) -> None:
        super().__init__()
        rows, keepers = checked_rows(rows, keepers)
        self.relay, self.size, S = Relay(), len(rows), rows.size(1)
        own = mixing.agents(rows)
        agent, slot = (rows >= 0).nonzero().T
        row = rows[agent, slot]
        keeper, shelf, place = keepers[row], _rank_within(keepers)[row], _rank_within(row)
        K, width = int(shelf.max()) + 1, int(place.max()) + 1

        codes = torch.cat([keeper * self.size + agent, agent * self.size + keeper]).unique()
        ends = torch.stack([codes % self.size, codes // self.size])
        ends = ends[:, (ends[0] != ends[1]) & torch.isin(ends, own).any(0)]
        self.exchange = mixing.wire(ends, len(own), needs_mutual=False).exchange
        known = own if self.exchange is None else self.exchange.ids
        local = torch.full_like(rows[:, 0], self.size).index_put_(
            (known,), torch.arange(len(known), device=rows.device)
        )
        ends = ends[:, local[ends[1]] < len(own)]
        self.register_buffer("pairs", ends[1] * self.size + ends[0], persistent=False)

        def wired(to: Tensor, at: Tensor, sender: Tensor, entry: Tensor, *shape: int) -> tuple:
            """The layer's edges into own agents' tables of this shape, and each place's pair."""
            pair = torch.searchsorted(self.pairs, to * self.size + sender)
            here, places = local[to] < len(own), torch.Size(shape).numel()
            index = (local[to] * places + at)[here]
            sources = rows.new_zeros(len(own) * places).index_put_((index,), entry[here])
            pairs = torch.full_like(sources, len(self.pairs) + 1)
            pairs[index] = pair.where(to != sender, len(self.pairs))[here]
            edges = torch.stack([sources, torch.arange(len(sources), device=rows.device)])
            return edges.int(), pairs.view(len(own), *shape)

        up = wired(keeper, shelf * width + place, agent, local[agent] * S + slot, K, width)
        down = wired(agent, slot, keeper, local[keeper] * K + shelf, S)
        names = "term_edges", "term_pair", "price_edges", "price_pair", "listener", "used"
        for name, values in zip(names, (*up, *down, local[ends[1]], rows[own] >= 0), strict=True):
            self.register_buffer(name, values, persistent=False)

    def serve_columns(self) -> None:
        """From now on, take and give tables that are stored `by_columns`, as they are."""
        senders = len(self.used if self.exchange is None else self.exchange.ids)
        for name, edges, pair, width in (
            ("term_columns", self.term_edges, self.term_pair, self.price_pair.size(1)),
            ("price_columns", self.price_edges, self.price_pair, self.term_pair.size(1)),
        ):
            entry = (edges[0] % width * senders + edges[0] // width).view_as(pair)
            entry = entry.masked_fill(pair > len(self.pairs), width * senders)  # See `_send`.
            edges = torch.stack([entry.movedim(0, -1).flatten(), edges[1]])
            self.register_buffer(name, edges, persistent=False)
        self.term_pair, self.price_pair = by_columns(self.term_pair), by_columns(self.price_pair)
        self.serves_columns = True

    def to_keepers(self, terms: Tensor, last: Tensor, arrivals: Arrivals) -> Tensor:
        """What the keepers know, [N, K, I], of a value for each term, [N, S]."""
        edges = self.term_columns if self.serves_columns else self.term_edges
        return self._send(terms, edges, arrivals.terms, None if arrivals.complete else last)

    def from_keepers(self, prices: Tensor, last: Tensor, arrivals: Arrivals) -> Tensor:
        """What the terms' agents know, [N, S], of a value for each row, [N, K]."""
        edges = self.price_columns if self.serves_columns else self.price_edges
        return self._send(prices, edges, arrivals.prices, None if arrivals.complete else last)

    def rows_of_terms(self) -> Tensor:
        """Where in the keepers' flattened tables each term's row is, [N, S]; -1 for padding."""
        return self.price_edges[0].long().view_as(self.used).where(self.used, -1)

    def for_terms(self, values: Tensor) -> Tensor:
        """The keepers' values for their rows, [N, K], in the places of those rows' terms."""
        return self._with_others(values).reshape(-1)[self.rows_of_terms()] * self.used

    def _send(self, values: Tensor, edges: Tensor, arrives: Tensor, last: Tensor | None) -> Tensor:
        """`last` is None if all messages arrive."""
        values, zero = self._with_others(values), values.new_zeros(1)
        if not self.serves_columns:
            return self.relay(values.reshape(-1), edges, arrives, zero if last is None else last)
        # The padding hears a 0 that follows the values, which is quicker than masking it.
        entries = torch.cat([values.t().reshape(-1), zero])
        last = None if last is None else last.movedim(0, -1)
        return self.relay(entries, edges, arrives.movedim(0, -1), last).movedim(-1, 0)

    def _with_others(self, values: Tensor) -> Tensor:
        return values if self.exchange is None else self.exchange(values)

    def pair_of(self, edge_index: Tensor) -> Tensor:
        """The pair that each edge serves. One that serves none counts as an agent's own."""
        codes = edge_index[1] * self.size + edge_index[0]
        pair = torch.searchsorted(self.pairs, codes)
        found = torch.cat([self.pairs, codes.new_full((1,), -1)])[pair] == codes
        return pair.where(found, len(self.pairs))

    def heard(self, pair: Tensor, on_time: Tensor) -> Rows:
        """From the edges of B rounds, [B, E], the inputs that `arrivals` takes one round of."""
        counts = pair.new_zeros(len(on_time), len(self.pairs) + 2)
        counts[:, -2] = 1
        heard = counts.scatter_add(1, pair.expand_as(on_time), on_time.long()) > 0
        expected = pair.new_zeros(len(self.used)).index_add(
            0, self.listener, torch.ones_like(self.listener)
        )
        missed = pair.new_zeros(len(heard), len(self.used))
        missed = missed.index_add(1, self.listener, (~heard[:, :-2]).long())
        return {"heard": heard, "share": 1 - missed.double() / expected.clamp(min=1)}

    def arrivals(self, inputs: Rows) -> Arrivals:
        heard = inputs["heard"]
        return Arrivals(heard[self.term_pair], heard[self.price_pair], inputs["share"][:, None])

    def in_round(
        self, edges: Tensor, weight: Tensor | None, delivered: Any, delay: Any
    ) -> tuple[Arrivals, Tensor]:
        """What arrives over one round's edges, and those edges as a checked list."""
        edge_index, weight = edge_list(edges, weight, self.size)
        edge_index = edge_index.to(self.pairs.device)
        _refuse_weights(weight)
        delivered, delay = checked_deliveries(delivered, delay, edge_index)
        inputs = self.heard(self.pair_of(edge_index), (delivered & (delay == 0))[None])
        return self.arrivals({name: values[0] for name, values in inputs.items()}), edge_index


class LocalTimetable:
    """What arrives in each round of a schedule. A late message is out of date, and is dropped."""

    def __init__(self, rows: LocalRows, schedule: Schedule, first: int) -> None:
        self.rows, self.schedule, graph = rows, schedule, schedule.graph
        _refuse_weights(graph.edge_data.get("weight"))
        self.pair, self.fixed = rows.pair_of(graph.edge_index), None
        prompt = graph.edge_data.get("delay", torch.zeros_like(self.pair)) == 0
        ever = rows.heard(self.pair, prompt[None])
        self.unserved = rows.pairs[~ever["heard"][0, :-2]]
        if not (graph.is_lossy or graph.up < 1 or graph.period > 1 or schedule.limit):
            fixed = rows.arrivals({name: values[0] for name, values in ever.items()})
            self.fixed = replace(fixed, complete=not len(self.unserved), steady=first == 1)

    @classmethod
    def of(cls, rows: LocalRows, schedule: Schedule, first: int) -> "LocalTimetable":
        """From round `first` on. Kept with the schedule, which a run uses for many rollouts."""
        if rows not in schedule.timetables:
            schedule.timetables[rows] = cls(rows, schedule, first)
        return cast(LocalTimetable, schedule.timetables[rows])

    def warn_of_missing_edges(self) -> None:
        if len(self.unserved):
            receiver, sender = divmod(int(self.unserved[0]), self.rows.size)
            message = (
                f"agents {sender} and {receiver} share a row, but no edge brings a message from "
                f"{sender} to {receiver} on time, so the row is not kept; give edges both ways"
            )
            warnings.warn(message, Note, stacklevel=2)

    def inputs(self, rounds: Tensor) -> Rows:
        if self.fixed is not None:
            return {}
        edges, arrives, delay = self.schedule.deliveries(rounds)
        pair = self.pair if edges is None else self.pair[edges]
        return self.rows.heard(pair, arrives & (delay == 0))

    def transport(self, inputs: Rows, state: Rows) -> Arrivals:
        return self.rows.arrivals(inputs) if self.fixed is None else self.fixed


def _refuse_weights(weight: Tensor | None) -> None:
    if weight is not None:
        raise InputError("local constraints average nothing; give the edges without weights")


def _rank_within(groups: Tensor) -> Tensor:
    """For each entry, how many before it are in its group."""
    ordered, order = groups.sort(stable=True)
    rank = torch.arange(len(groups), device=groups.device) - torch.searchsorted(ordered, ordered)
    return torch.empty_like(rank).index_put_((order,), rank)


def checked_rows(rows: Any, keepers: Any) -> tuple[Tensor, Tensor]:
    def integers(name: str, given: Any, shape: str) -> Tensor:
        whole = isinstance(given, Tensor) and given.dtype in (torch.int64, torch.int32)
        if not whole or given.dim() != shape.count(",") + 1 or not given.numel():
            tensor = isinstance(given, Tensor)
            found = f"{given.dtype} {list(given.shape)}" if tensor else type(given).__name__
            raise InputError(f"{name} must be an integer tensor [{shape}], not {found}")
        return given.long()

    rows = integers("rows", rows, "N, S")
    advice = "give one keeper for each row" if keepers is not None else "give keepers=, one a row"
    keepers = torch.arange(len(rows)) if keepers is None else integers("keepers", keepers, "M")
    if not 0 <= keepers.min() <= keepers.max() < len(rows):
        raise InputError(f"keepers must name agents from 0 to {len(rows) - 1}")
    if rows.min() < -1 or rows.max() < 0:
        raise InputError("rows must hold row numbers from 0 up, and -1 for padding")
    if rows.max() >= len(keepers):
        raise InputError(f"row {int(rows.max())} has no keeper; {advice}")
    return rows, keepers.to(rows.device)
