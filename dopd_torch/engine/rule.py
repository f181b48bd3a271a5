"""The one pure round. Calls, rollouts, batches, compiled runs and ranks all play it."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from dopd_torch.engine.checks import shape_checked
from dopd_torch.engine.presence import Presence
from dopd_torch.engine.probes import warn_of_blind_spots, watched_for_coupling
from dopd_torch.engine.round import Round, RowFunction
from dopd_torch.network.lossy import LossyMixing
from dopd_torch.network.mixing import Mixing
from dopd_torch.network.relay import LocalRows
from dopd_torch.network.transport import Transport
from dopd_torch.rows import Rows


class Rule(Protocol):
    """What the engine needs of an update rule. `Algorithm` explains each member."""

    feasible_set: RowFunction
    differentiable: bool
    tunes_itself: bool
    push_sum: bool
    mixing: Mixing
    lossy: LossyMixing
    patience: int | None

    @property
    def fields(self) -> tuple[str, ...]: ...
    @property
    def local_rows(self) -> LocalRows | None: ...
    def upgraded(self, state: Rows) -> Rows: ...
    def on_set(self, feasible_set: RowFunction | None) -> "Rule": ...
    def tabulate(self, first: int, count: int) -> Rows: ...
    def calibrates(self, t: int) -> bool: ...
    def calibrate(self, state: Any, now: Round) -> Any: ...
    def update(self, state: Any, now: Round) -> Any: ...
    def absent(self, before: Any, after: Any) -> Any: ...
    def refuse_loss(self) -> None: ...
    def refuse_weights(self) -> None: ...


class Functions(NamedTuple):
    """What the agents face in a round. In a rollout, each may take the round's data after x."""

    cost: Callable[..., Tensor]
    constraint: Callable[..., Tensor]
    feasible_set: Callable[..., Tensor] | None  # In place of the rule's own.


class Mode(NamedTuple):
    """How the caller wants torch to work."""

    differentiable: bool
    autocast: torch.dtype | None  # For the cost and the constraint. Ours keeps the state's dtype.

    @staticmethod
    def of(x: Tensor, differentiable: bool) -> "Mode":
        device = x.device.type
        casts = not x.is_meta and torch.is_autocast_enabled(device)
        return Mode(differentiable, torch.get_autocast_dtype(device) if casts else None)

    def own_arithmetic(self, x: Tensor) -> AbstractContextManager:
        """Weights rounded by autocast would not sum to 1, and the budget would drift."""
        return torch.autocast(x.device.type, enabled=False) if self.autocast else nullcontext()


def play_round(
    rule: Rule,
    state: Rows,
    t: int | Tensor,
    N: float | Tensor,
    functions: Functions,
    transport: Transport,
    tabulated: Rows,
    mode: Mode,
    calibrate: bool = False,
    probe: bool = False,
    presence: Presence | None = None,
) -> tuple[Rows, Rows]:
    """The next state, and what this round charged each agent.

    With `probe`, it also looks for mistakes in the cost and the constraint. A `presence` says who
    is up, and who calibrates; the others are charged nothing.
    """
    (cost, constraint, feasible_set), x = functions, state["x"]
    if mode.autocast is not None:
        cost, constraint = _autocast(cost, mode.autocast), _autocast(constraint, mode.autocast)
    cost = shape_checked("cost", cost, x.size(0))
    constraint = shape_checked("constraint", constraint, *state["g"].shape)
    if probe:
        cost = watched_for_coupling("cost", cost, rule.mixing.agent_ids())
        constraint = watched_for_coupling("constraint", constraint, rule.mixing.agent_ids())
    project = rule.feasible_set if feasible_set is None else feasible_set
    now = Round(t, N, cost, constraint, project, transport, tabulated, mode.differentiable)
    rule = rule.on_set(feasible_set)
    if presence is not None:
        state = presence.calibrated(rule.calibrate, state, now)
    elif calibrate:
        state = rule.calibrate(state, now)
    before, state = state, rule.update(state, now)
    if probe:
        warn_of_blind_spots(now, x, rule.mixing.agent_ids())
    charges = {"cost": now.charged, "constraint": now.usage, "gradient": now.direction}
    if presence is not None:
        state = state | presence.of_present(state, rule.absent(before, state))
        charges = presence.of_present(charges)
    return state | transport.in_transit(), charges


def _autocast(function: RowFunction, dtype: torch.dtype) -> RowFunction:
    def in_low_precision(x: Tensor) -> Tensor:
        with torch.autocast(x.device.type, dtype, cache_enabled=False):
            return function(x)

    return in_low_precision
