"""One agent alone. It gives and takes bytes, and has no sockets and no clock to keep."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from dopd_torch.agents import messages
from dopd_torch.agents.ledger import Ledger
from dopd_torch.agents.share import Share
from dopd_torch.algorithms.tracking import TrackingDOPD
from dopd_torch.algorithms.tracking.rule import message
from dopd_torch.algorithms.tracking.state import TrackingState
from dopd_torch.engine.checks import check_round, refuse_inference_mode
from dopd_torch.engine.probes import is_new
from dopd_torch.engine.rule import Functions, Mode, play_round
from dopd_torch.engine.state import contents
from dopd_torch.errors import InputError
from dopd_torch.network.healing import checked_patience
from dopd_torch.network.transport import Transport
from dopd_torch.sets import Projection, checked_projection
from dopd_torch.sets.base import ConvexSet

Function = Callable[[Tensor], Tensor]

_log = logging.getLogger("dopd_torch.agents")
_WANTS_NOTHING = 1e30  # The spare share that an agent reports while it leaves.


class Agent:
    """Plays `TrackingDOPD` at its own pace. Messages may be lost, late, repeated or out of order.

    Args:
        neighbours: their names. A link carries something only if both ends list each other.
        constraint: [n] -> [m]. The agents that hear each other keep the sum of these at or below 0.
        x0: [n]. The agent works in its dtype.
        feasible_set: one of the library's sets, or a function that projects [n].
        patience: its own steps of silence, after which a link is written off.
        share: its first share of a hard limit. The agents' `drawn` never sum to more than these.
        share_file: where it records the share that it gives away. Use the same after a restart.
        demand: [n] -> [k], what it wants to draw at x. By default, x itself.
    """

    def __init__(
        self,
        name: str,
        neighbours: Iterable[str],
        constraint: Function,
        x0: Tensor,
        feasible_set: Projection | None = None,
        equalities: int = 0,
        *,
        patience: int = 50,
        share: Any = None,
        share_file: str | Path | None = None,
        demand: Function | None = None,
    ) -> None:
        if not isinstance(x0, Tensor) or x0.dim() != 1 or not x0.is_floating_point():
            raise InputError("x0 must be a float tensor [n], this agent's own decision")
        if isinstance(neighbours, str):
            raise InputError(f"neighbours must be a list of names, as in [{neighbours!r}]")
        if (share is None) != (share_file is None) or (demand and share is None):
            raise InputError(
                "a hard limit needs both share and share_file: without its record, an agent that "
                "restarts would have its first share again"
            )
        self.name, self.patience = name, checked_patience(patience)
        self.dropped: Counter[str] = Counter()  # Messages, by the reason.
        self._rule = TrackingDOPD(
            _of_row("constraint", constraint, 1), _set(feasible_set), equalities
        )
        held = contents(self._rule.init(x0[None]))
        self._state, self._t = {field: held[field] for field in self._rule.fields}, 1
        self._demand, self._is_leaving = demand or torch.nn.Identity(), False
        self._share = None
        if share_file is not None:
            self._share = Share(share, len(self._wanted()), Path(share_file))
        limits = 0 if self._share is None else len(self._share.first)
        self._shape = messages.Shape(len(self.price), equalities, limits)
        if self._shape.size > messages.MOST_BYTES:
            raise InputError(
                f"{self._shape.rows:,} rows need a message of {self._shape.size:,} bytes, and the "
                f"most is {messages.MOST_BYTES:,}; use fewer rows"
            )
        self._ledgers: dict[str, Ledger] = {}
        for neighbour in neighbours:
            self.add_neighbour(neighbour)

    @property
    def x(self) -> Tensor:
        return self._state["x"][0].clone()

    @property
    def price(self) -> Tensor:
        return self._state["lam"][0].clone()

    @property
    def violation(self) -> Tensor:
        """Its estimate of the agents' mean g, [m]. Slow or well-linked agents see it magnified."""
        return self._state["y"][0].clone()

    @property
    def neighbours(self) -> list[str]:
        return list(self._ledgers)

    @property
    def heard(self) -> list[str]:
        """The neighbours with which messages have lately passed both ways."""
        return [name for name, ledger in self._ledgers.items() if ledger.is_up]

    @property
    def share(self) -> Tensor:
        """Of the hard limit, in float64, [k]."""
        return torch.from_numpy(self._hard_limit().held())

    @property
    def drawn(self) -> Tensor:
        """What it may draw until its next step: its demand, cut to its share."""
        return self.share.minimum(torch.from_numpy(self._wanted()))

    @property
    def has_left(self) -> bool:
        """After `leave`, whether its neighbours have confirmed all of its share."""
        return self._is_leaving and self._hard_limit().is_handed_over()

    def leave(self) -> None:
        """Draw nothing more, and hand the share over. Keep stepping until `has_left`."""
        self._hard_limit()
        self._is_leaving = True

    def add_neighbour(self, name: str) -> None:
        if not isinstance(name, str) or name == self.name:
            raise InputError(f"a neighbour's name is text other than the agent's own, not {name!r}")
        self._ledgers.setdefault(name, Ledger(self._shape.rows))

    def remove_neighbour(self, name: str) -> None:
        if self._ledgers.pop(name, None) is None:
            raise InputError(f"{name!r} is not a neighbour; they are {self.neighbours}")
        _log.info("%s lost %s: it was removed", self.name, name)

    def receive(self, sender: str, data: bytes) -> None:
        """Take a message in. An unusable one is counted in `dropped`, and changes nothing."""
        if not isinstance(data, bytes | bytearray | memoryview):
            raise InputError(
                f"a message is bytes, as `step` returns them, not {type(data).__name__}"
            )
        try:
            if (ledger := self._ledgers.get(sender)) is None:
                raise messages.Unreadable("not from a neighbour")
            largest = 1e-6 * torch.finfo(self._state["x"].dtype).max  # Several must add up.
            found = messages.decode(bytes(data), self._shape, largest)
        except messages.Unreadable as reason:
            if not self.dropped[str(reason)]:
                _log.warning("%s dropped a message from %r: %s", self.name, sender, reason)
            self.dropped[str(reason)] += 1
            return
        was_up, spell = ledger.is_up, ledger.newest[0]
        if not ledger.take(found):
            return
        if self._share is not None:
            self._share.take(sender, found.share_totals)
        if was_up and found.spell != spell:
            _log.info("%s lost %s: it restarted, or wrote the link off", self.name, sender)
        if ledger.is_up and (not was_up or found.spell != spell):
            _log.info("%s is joined by %s: messages pass both ways", self.name, sender)

    def step(
        self,
        cost: Function,
        constraint: Function | None = None,
        feasible_set: Projection | None = None,
    ) -> dict[str, bytes]:
        """Charge `cost` ([n] -> a scalar) at `x`, move, and return a message for each neighbour.

        `constraint` and `feasible_set` replace the constructor's for this step.
        """
        refuse_inference_mode()
        rule, x, region = self._rule, self._state["x"], _set(feasible_set)
        functions = Functions(
            _of_row("cost", cost, 0),
            rule.constraint if constraint is None else _of_row("constraint", constraint, 1),
            region,
        )
        mode = Mode.of(x, False)
        with torch.no_grad(), mode.own_arithmetic(x):
            if region is not None:
                checked_projection(region, x)
            inbox = _Inbox(self._state["g"], list(self._ledgers.values()))
            calibrate, probe = rule.calibrates(self._t), is_new(rule, cost, constraint)
            state, record = play_round(
                rule, self._state, self._t, 1, functions, inbox, {}, mode, calibrate, probe
            )
            check_round(self._t, record, state)
            self._state, self._t = state, self._t + 1
            return self._outbox()

    def _outbox(self) -> dict[str, bytes]:
        ledgers = self._ledgers
        spare = np.zeros(0) if self._share is None else self._settle_share()
        for name, ledger in ledgers.items():
            ledger.fresh = None
            if ledger.wait(self.patience):
                why = "it is silent" if ledger.unheard > self.patience else "it does not hear us"
                _log.warning("%s lost %s after %d steps: %s", self.name, name, self.patience, why)
        up = [ledger for ledger in ledgers.values() if ledger.is_up]
        gift = _tracker(self._state["g"], up) / (len(up) + 1)
        for ledger in up:
            ledger.give(gift)
        averaged = _array(torch.cat(message(cast(TrackingState, self._state))[0], 1))
        outbox = {}
        for name, ledger in ledgers.items():
            totals = [] if self._share is None else self._share.totals(name)
            numbers = ledger.spell, ledger.newest[0], self._t
            content = messages.Message(*numbers, ledger.sent, averaged, spare, totals)
            outbox[name] = messages.encode(content, self._shape)
        return outbox

    def _settle_share(self) -> np.ndarray:
        """Give to those just heard from, as a gift to the dead is lost. Return what is spare."""
        share, wanted = self._hard_limit(), self._wanted().clip(0)
        heard = {name: each.fresh.spare for name, each in self._ledgers.items() if each.fresh}
        if self._is_leaving:
            share.hand_over(name for name, spare in heard.items() if spare[0] < _WANTS_NOTHING)
            return np.full_like(wanted, _WANTS_NOTHING)
        share.pass_on(share.held() - wanted, heard)
        return share.held() - wanted

    def _wanted(self) -> np.ndarray:
        wanted = _array(self._demand(self.x).reshape(1, -1))
        return np.zeros_like(wanted) if self._is_leaving else wanted

    def _hard_limit(self) -> Share:
        if self._share is None:
            raise InputError("this agent has no hard limit; give it share= and share_file=")
        return self._share


class _Inbox(Transport):
    """What has come since the last step, as one round's exchange."""

    def __init__(self, g: Tensor, ledgers: list[Ledger]) -> None:
        self.g, self.ledgers = g, ledgers

    def carry(
        self, conserved: Sequence[Tensor], others: Sequence[Tensor], owned: Sequence[Tensor] = ()
    ) -> Sequence[Tensor]:
        own, weight = others
        heard = [ledger.fresh.averaged for ledger in self.ledgers if ledger.fresh]
        y, sums = _tracker(self.g, self.ledgers), sum(heard, _array(own))
        return *(torch.from_numpy(each[None]).to(own) for each in (y, sums)), weight + len(heard)


def _tracker(g: Tensor, ledgers: list[Ledger]) -> np.ndarray:
    """y, worked out afresh from the books, so that no rounding builds up."""
    return sum((ledger.balance() for ledger in ledgers), _array(g))


def _array(row: Tensor) -> np.ndarray:
    return row.detach().to("cpu", torch.float64).numpy()[0]


def _of_row(name: str, function: Function, dimensions: int) -> Function:
    """A function of this agent's x, as one of a network that has a single row."""
    if not callable(function):
        raise InputError(f"{name} must be callable on x, not {type(function).__name__}")

    def of_row(x: Tensor) -> Tensor:
        value = function(x[0])
        if not isinstance(value, Tensor) or (value.dim() > 1 if dimensions else value.numel() != 1):
            found = f"shape {list(value.shape)}" if isinstance(value, Tensor) else repr(type(value))
            wanted = "a tensor [m]" if dimensions else "a tensor with one number"
            raise InputError(f"an agent's {name} returned {found}; it must be {wanted}")
        return value.reshape(1, -1) if dimensions else value.reshape(1)

    return of_row


def _set(region: Projection | None) -> Projection | None:
    is_plain = region is not None and not isinstance(region, ConvexSet)
    return _of_row("feasible_set", cast(Function, region), 1) if is_plain else region
