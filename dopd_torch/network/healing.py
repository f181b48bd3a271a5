"""Links that are written off when they fall silent, so that those who remain keep their own budget.

Each end of a link keeps a `balance`: all that it has received there, less all that it has given. So
y_i is g_i plus its balances, and writing a link off takes that link's balance back out of y_i. Once
both ends have, or one has gone, the y of those who remain again sum to their g.

An end that writes a link off begins a new `spell`. A message carries its sender's spell, and
whether the sender has lately heard the receiver. `InTransit` lists what each end keeps.

`agents.ledger` keeps the same books for an agent that runs by itself.
"""

import warnings
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from dopd_torch.errors import InputError, Note, is_whole
from dopd_torch.internals import values_of
from dopd_torch.network.connectivity import components
from dopd_torch.network.lossy import InTransit, Links, LossyMixing, Transit
from dopd_torch.rows import Rows

DEFAULT_PATIENCE = 20
_OFTEN = 8  # Messages on a link that is down. Bringing one up takes two.


def checked_patience(patience: Any) -> int:
    if not is_whole(patience, least=2):
        raise InputError(
            "patience counts the rounds of silence after which a link is written off; give a whole "
            f"number, 2 or more, not {patience!r}"
        )
    return int(patience)


class Healing(Transit):
    """One round on links that heal. An agent whose `age` in the inputs is 0 is absent."""

    def __init__(self, layer: LossyMixing, links: Links, inputs: Rows, state: Rows) -> None:
        super().__init__(layer, links, inputs, state)
        if "balance" in state:
            self.held["balance"] = state["balance"]
        if "age" in inputs:
            self.held["age"] = inputs["age"]

    def carry(
        self, conserved: Sequence[Tensor], others: Sequence[Tensor], owned: Sequence[Tensor] = ()
    ) -> Sequence[Tensor]:
        links, held, parts = self.links, self.held, (*conserved, *owned, *others)
        (sender, receiver), back, x = links.link_index, links.back, torch.cat(parts, 1)
        width, lasting = (sum([v.size(1) for v in each]) for each in (conserved, owned))
        column = torch.arange(x.size(1), device=x.device)
        on_books, is_owned = column < width, (column >= width) & (column < width + lasting)
        parked, inbox = self.on_the_way(x, width + lasting)
        if "balance" not in held:  # The books open at y = g, with nothing on the way.
            parked, inbox = parked * ~on_books[: width + lasting], inbox * ~on_books
        present = held["age"] > 0 if "age" in held else torch.ones_like(x[:, 0], dtype=torch.bool)

        gives, accepted, overtaken, dropped = self._handshake(present)
        # What is never written off would be lost for good to a neighbour that has died.
        offered, may_lend = self.inputs["weight"], ~held["lent"][back]
        # Two weights a link: for the columns that are not owned, and for those that are.
        weights = (offered * gives)[:, None] * torch.stack([torch.ones_like(gives), may_lend], 1)
        kept = self.inputs["kept"][:, None].expand(-1, 2)
        kept = kept.index_add(0, sender, offered[:, None] - weights)[:, is_owned.long()]
        weight = weights[:, is_owned[: width + lasting + 1].long()] if owned else weights[:, :1]
        held["lent"] = (held["lent"] | (gives & (offered > 0))[back]) & ~accepted

        given = weight[:, :width] * x[sender, :width]
        received = (parked[:, :width] + given) * accepted[:, None]
        balance = held.get("balance", torch.zeros_like(given)) - given[back]
        lost = balance * overtaken[:, None]
        balance = balance - lost + received
        lost, held["balance"] = lost + balance * dropped[:, None], balance * ~dropped[:, None]

        mixed = self.deliver(x, weight, kept, accepted, parked, inbox)
        mixed = mixed.index_add(0, receiver, pad(-lost, (0, x.size(1) - width)))
        cleared = (overtaken | dropped)[back, None] & on_books[: width + lasting]
        held["parked"] = held["parked"] * ~cleared
        held["inbox"] = held["inbox"] * (present[:, None, None] | is_owned)
        return mixed.split_with_sizes([values.size(1) for values in parts], 1)

    def _handshake(self, present: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Bring each link's counters up to date, and say what happens on it in this round.

        That is whether the sender gives, whether its message counts, whether that is of a later
        spell, and whether the receiver then writes the link off.
        """
        links, held = self.links, self.held
        (sender, receiver), back, patience = links.link_index, links.back, links.patience
        assert patience is not None
        spell, unheard, unanswered = held["spell"], held["unheard"], held["unanswered"]
        loops, here = sender == receiver, present[receiver]
        in_graph, was_up = self.inputs["weight"] > 0, unanswered < patience
        used = (held["used"] | in_graph | in_graph[back]) & ~loops

        arrives = self.inputs["arrives"] & present[sender] & here
        accepted = (arrives & (spell[back] >= spell)) | loops
        overtaken = accepted & (spell[back] > spell)
        answered = accepted & (unheard[back] < patience)
        gone = used & ~here
        unheard = (unheard + used).masked_fill(accepted, 0).masked_fill(gone, patience)
        unanswered = (unanswered + used).masked_fill(overtaken | gone, patience)
        unanswered = unanswered.masked_fill(answered, 0)
        dropped = was_up & ~overtaken & (unanswered >= patience)

        held["spell"] = spell[back].where(overtaken, spell) + dropped
        held["in_vain"] = (held["in_vain"] + accepted) * (unanswered >= patience)
        held |= {"unheard": unheard, "unanswered": unanswered, "used": used}
        return was_up[back] & present[sender], accepted, overtaken, dropped


def transit_on(layer: LossyMixing, links: Links, inputs: Rows, state: Rows) -> Transit:
    return (Healing if links.patience else Transit)(layer, links, inputs, state)


def warn_of_links(links: Links, state: Rows, played: int) -> None:
    """After `played` rounds, warn of links that keep the agents from their common optimum."""
    if links.patience:
        _warn_of_needless_split(links, cast(InTransit, state))
    else:
        links.warn_of_long_waits(cast(InTransit, state), played)


def _warn_of_needless_split(links: Links, state: InTransit) -> None:
    """Warn if the network is in parts only because links that do deliver stay written off."""
    if values_of(state["in_vain"]) is None:
        return
    wasted = (state["in_vain"] >= _OFTEN).nonzero()[:, 0]
    if not len(wasted):
        return
    up = state["used"] & (state["unanswered"] < (links.patience or 0))
    part = torch.from_numpy(components(links.link_index[:, up], links.own)[1])
    ends = links.link_index[:, wasted].cpu()
    for sender, receiver in ends[:, part[ends[0]] != part[ends[1]]].T[:1].tolist():
        warnings.warn(
            f"agent {receiver} hears agent {sender}, but they keep separate budgets: a link must "
            f"deliver both ways in every {links.patience} rounds; make the links mutual, or raise "
            "patience",
            Note,
            stacklevel=2,
        )
