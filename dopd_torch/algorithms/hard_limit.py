"""A limit that holds in every round, around any update rule."""

from collections.abc import Sequence
from typing import Any, TypedDict

import torch
from torch import Tensor
from torch_geometric.data import Data

from dopd_torch.algorithms.base import Algorithm, RuleState, fields_of
from dopd_torch.engine.checks import shape_checked
from dopd_torch.engine.round import Round, RowFunction
from dopd_torch.errors import InputError
from dopd_torch.network.transport import Transport
from dopd_torch.rows import Rows


class Shares(TypedDict):
    """The fields that a hard limit adds to those of its rule, each [N, k]."""

    share: Tensor  # In even shares of the limit.
    drawn: Tensor


class LimitState(RuleState, Shares):
    """It has the further fields of the rule too, which only that rule reads."""


_OWN_FIELDS = fields_of(Shares)


class HardLimit(Algorithm[LimitState], projects_by_round=True):
    """Plays `algorithm`, and says in `state.drawn` how much of its demand each agent may draw.

    The total drawn is within `limit` after every round, whatever is lost or late. Each agent holds
    a share of the limit, at first an even one. It keeps what its demand needs, and passes the rest
    on in the algorithm's own message, until that reaches an agent that is short:

        kept_i   = min(share_i, [demand_i(x_i)]_+)
        share_i <- kept_i + sum_j W[i, j] (share_j - kept_j)
        drawn_i  = min(share_i, demand_i(new x_i))

    A lost or late message only parks some share, so the shares never sum past the limit. An
    absent agent keeps its share, since it may still be drawing.
    `state.share` counts in even shares, of limit / N. Nothing is drawn before the first round.

    Args:
        algorithm: makes the decisions. Give it the same limit as a constraint: shares go to
            whoever asks first, and it is the algorithm that makes the demands fit.
        limit: a number, or one for each column of the demand. In a batch, each network has it.
        demand: [N, n] -> [N, k], what each agent wants to draw at x. By default, x itself.
    """

    def __init__(self, algorithm: Algorithm, limit: Any, demand: RowFunction | None = None) -> None:
        if not isinstance(algorithm, Algorithm) or isinstance(algorithm, HardLimit):
            raise InputError(
                "HardLimit goes once around an algorithm, as in HardLimit(TrackingDOPD(g), 20); "
                "for several limits, give the demand a column for each"
            )
        if algorithm.local_rows is not None:
            raise InputError("HardLimit shares one limit among all agents; use TrackingDOPD in it")
        if demand is not None and not callable(demand):
            raise InputError(f"demand must be callable on x, not {type(demand).__name__}")
        self.push_sum, self.survives_loss = algorithm.push_sum, algorithm.survives_loss
        self.equalities, self.tunes_itself = algorithm.equalities, algorithm.tunes_itself
        super().__init__(
            algorithm.constraint,
            algorithm.feasible_set,
            differentiable=algorithm.differentiable,
            mixing=algorithm.mixing,
        )
        self.algorithm, self.penalty = algorithm, algorithm.violation_penalty()
        self.patience = algorithm.patience
        self.demand = torch.nn.Identity() if demand is None else demand
        self.limit = _checked_limit(limit)

    @property
    def fields(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*self.algorithm.fields, *_OWN_FIELDS)

    def start(self, x: Tensor, g: Tensor) -> LimitState:
        wanted = self._wanted(x, None)
        if self.limit.numel() not in (1, wanted.size(1)):
            raise InputError(
                f"there are {self.limit.numel()} limits, and the demand has shape "
                f"{list(wanted.shape)}; give one limit, or one for each column"
            )
        shares: Shares = {"share": torch.ones_like(wanted), "drawn": torch.zeros_like(wanted)}
        return self.algorithm.start(x, g) | shares

    def upgraded(self, state: Rows) -> Rows:
        return state | self.algorithm.upgraded(state)

    def calibrates(self, t: int) -> bool:
        return self.algorithm.calibrates(t)

    def calibrate(self, state: LimitState, now: Round) -> LimitState:
        return state | self.algorithm.on_set(now.project).calibrate(_others(state), now)

    def absent(self, before: LimitState, after: LimitState) -> LimitState:
        # It may still be drawing, and what was already on its way to it is its own too.
        shares: Shares = {"share": after["share"], "drawn": before["drawn"]}
        return self.algorithm.absent(_others(before), _others(after)) | shares

    def prices(self, state: Data, N: Tensor) -> Tensor:
        return self.algorithm.prices(state, N)

    def tabulate(self, first: int, count: int) -> Rows:
        return self.algorithm.tabulate(first, count)

    def update(self, state: LimitState, now: Round) -> LimitState:
        share, columns = state["share"], state["share"].size(1)
        even = self.limit.to(share) / now.N
        kept = share.minimum(self._wanted(state["x"], columns).relu() / even)
        now.network = piggyback = _Piggyback(now.network, share - kept)
        rows = self.algorithm.on_set(now.project).update(_others(state), now)
        share = kept + piggyback.shares
        # Rounding can swell the shares. In a round, each part of one meets at most N roundings in
        # the sum of its sender's weights, N in its receiver's sum, and a few more, each of eps / 2.
        # One more round's worth covers this line, and whoever adds up what is drawn.
        swelling = (now.t + 1) * (now.N + 8) * torch.finfo(share.dtype).eps
        drawn = self._wanted(rows["x"], columns).minimum(share * (even * (1 - swelling)))
        return rows | Shares(share=share, drawn=drawn)

    def refuse_loss(self) -> None:
        self.algorithm.refuse_loss()

    def refuse_weights(self) -> None:
        raise InputError(
            "weights that sum to a little over 1 would let a hard limit grow; "
            "leave edge_weight out, and HardLimit works out its own"
        )

    def _wanted(self, x: Tensor, columns: int | None) -> Tensor:
        if x.dtype != torch.float64:
            raise InputError(
                f"in {x.dtype}, the margin for rounding would soon use up a hard limit; "
                "give x0 as torch.float64"
            )
        return shape_checked("demand", self.demand, x.size(0), columns)(x)


class _Piggyback(Transport):
    """Its first message takes the spare `shares` along. They become those that were received."""

    def __init__(self, transport: Transport, shares: Tensor) -> None:
        self.transport, self.shares, self.sent = transport, shares, False

    def mix(self, values: Sequence[Tensor]) -> Sequence[Tensor]:
        if self.sent:
            return self.transport.mix(values)
        *mixed, self.shares = self.transport.mix([*values, self.shares])
        self.sent = True
        return mixed

    def carry(
        self, conserved: Sequence[Tensor], others: Sequence[Tensor], owned: Sequence[Tensor] = ()
    ) -> Sequence[Tensor]:
        if self.sent:
            return self.transport.carry(conserved, others, owned)
        mixed = list(self.transport.carry(conserved, others, [self.shares, *owned]))
        self.shares, self.sent = mixed.pop(len(conserved)), True
        return mixed


def _others(state: LimitState) -> dict[str, object]:
    return {name: values for name, values in state.items() if name not in _OWN_FIELDS}


def _checked_limit(limit: Any) -> Tensor:
    try:
        limits = torch.as_tensor(limit, dtype=torch.float64)
        if limits.dim() <= 1 and limits.numel() and ((limits > 0) & limits.isfinite()).all():
            return limits
    except (TypeError, ValueError, RuntimeError):
        pass
    raise InputError(f"limit must be a positive number, or a list of such, not {limit!r}")
