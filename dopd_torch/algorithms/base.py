"""What a rule declares and may override, and the methods by which users play any rule."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Generic, TypedDict, TypeVar, cast

import torch
from torch import Tensor, nn
from torch_geometric.data import Data

from dopd_torch.engine.call import Call, EachRound, mode_of
from dopd_torch.engine.checks import refuse_non_finite, shape_checked
from dopd_torch.engine.rollout import RoundData
from dopd_torch.engine.round import Round, RowFunction
from dopd_torch.engine.rule import Functions
from dopd_torch.engine.state import State, labels
from dopd_torch.errors import InputError
from dopd_torch.network.healing import checked_patience
from dopd_torch.network.lossy import LossyMixing
from dopd_torch.network.mixing import Mixing
from dopd_torch.network.relay import LocalRows
from dopd_torch.network.schedule import Graphs
from dopd_torch.rows import Rows
from dopd_torch.sets import Projection, checked_projection, set_or_everything


class RuleState(TypedDict):
    """The fields that every rule has, each with a row for each agent."""

    x: Tensor  # The decision, [N, n].
    lam: Tensor  # The multipliers, [N, m].
    y: Tensor  # The agent's estimate of the network's mean g, [N, m].
    g: Tensor  # g_i(x_i), [N, m].


Fields = TypeVar("Fields", bound=Mapping[str, object])


def fields_of(state: type) -> tuple[str, ...]:
    return tuple(state.__annotations__)


def is_power_of_two(t: Any) -> Any:
    """Rounds 1, 2, 4, 8, ...: work that is done only in these costs a long run next to nothing."""
    return t & (t - 1) == 0


def initial(x: Tensor, g: Tensor) -> RuleState:
    return {"x": x, "lam": torch.zeros_like(g), "y": g.clone(), "g": g}


class Algorithm(nn.Module, Generic[Fields]):
    """Base class of the update rules. A subclass lists its `fields`, and writes `update`.

    Args:
        constraint: [N, n] -> [N, m]; row i is g_i(x_i).
        feasible_set: projects row i of [N, n] onto X_i. None leaves x free.
        differentiable: keep the autograd graph through the rounds.
        mixing: the averaging layer; `DistributedMixing` spreads the agents over processes.
        patience: the rounds of silence after which a link is written off, so that those who remain
            keep their own budget. It needs a rule that survives lost messages, and mutual links.
    """

    fields: tuple[str, ...] = fields_of(RuleState)
    push_sum = False  # Whether W need only be column stochastic.
    survives_loss = False  # Whether it stays right when messages are lost or late.
    tries_points: ClassVar[bool] = False  # Whether it asks for the cost at points other than x.
    is_local: ClassVar[bool] = False  # Whether it keeps local constraints, and takes their `rows`.
    # The constructor's arguments, if it has them, that a run takes from `Problem.rule_arguments`.
    set_by_problem: ClassVar[tuple[str, ...]] = ("affine", "equalities")
    equalities = 0  # How many of the constraint's first columns it keeps at exactly 0.
    tunes_itself = False  # Whether its steps follow the state, which spoils their derivative.
    patience: int | None = None
    _projects_by_round: ClassVar[bool] = False

    def __init_subclass__(cls, projects_by_round: bool = False, **options: Any) -> None:
        """`projects_by_round` promises that the class uses `now.project`, never `feasible_set`."""
        super().__init_subclass__(**options)
        cls._projects_by_round = projects_by_round

    def __init__(
        self,
        constraint: RowFunction,
        feasible_set: Projection | None = None,
        *,
        differentiable: bool = False,
        mixing: Mixing | None = None,
        patience: int | None = None,
    ) -> None:
        super().__init__()
        feasible_set = set_or_everything(feasible_set)
        for name, function in {"constraint": constraint, "feasible_set": feasible_set}.items():
            if not callable(function):
                raise InputError(f"{name} must be callable on x, not {type(function).__name__}")
        self.constraint = constraint
        self.feasible_set = feasible_set
        self.differentiable = differentiable
        self.mixing = Mixing() if mixing is None else mixing
        self.local_rows: LocalRows | None = None  # Who shares a row, if constraints are local.
        if self.survives_loss:
            self.lossy = LossyMixing()
        if patience is not None:
            self.refuse_loss()
            self.patience = checked_patience(patience)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)  # `torch.compile` cannot follow that of `nn.Module`.

    # What a rule writes

    def start(self, x: Tensor, g: Tensor) -> Fields:
        """The `fields` of round 1, each with a row for each agent."""
        return cast(Fields, initial(x, g))

    def upgraded(self, state: Rows) -> Rows:
        """The state's `fields`, from those that an earlier release stored."""
        return state

    def calibrates(self, t: int) -> bool:
        """Whether `calibrate` runs in round t: at 1, 2, 4, 8, ... if the class has one."""
        return type(self).calibrate is not Algorithm.calibrate and is_power_of_two(t)

    def calibrate(self, state: Fields, now: Round) -> Fields:
        """Work too costly for every round. It runs before `update`."""
        return state

    def tabulate(self, first: int, count: int) -> Rows:
        """What only Python can work out for each of `count` rounds, for `now.tabulated`."""
        return {}

    def update(self, state: Fields, now: Round) -> Fields:
        """The `fields` of the next round. It must call `now.gradient`, and leave `state` alone."""
        raise NotImplementedError

    def absent(self, before: Fields, after: Fields) -> Fields:
        """The `fields` of an agent that missed the round from `before` to `after`: no memory."""
        return self.start(cast(RuleState, before)["x"], cast(RuleState, before)["g"])

    def prices(self, state: Data, N: Tensor) -> Tensor:
        """What each agent takes for the Lagrange multiplier of each column of its g, [N, m]."""
        return state.lam if self.local_rows is None else self.local_rows.for_terms(state.lam)

    def violation_penalty(self) -> RowFunction | None:
        """The paper's F, by which a run's violation is measured: a `penalty` that is callable."""
        penalty = getattr(self, "penalty", None)
        return penalty if callable(penalty) else None

    def on_set(self, feasible_set: Projection | None) -> "Algorithm":
        """What plays a round that has a set of its own: a copy, if it would not heed that."""
        if feasible_set is None or self._projects_by_round:
            return self
        twin = copy.copy(self)
        vars(twin)["feasible_set"] = feasible_set  # As an attribute it would go into shared tables.
        return twin

    def refuse_loss(self) -> None:
        if not self.survives_loss:
            raise InputError(
                f"{type(self).__name__} would lose count of the budget if a message were lost or "
                "late; use TrackingDOPD (algorithm=tracking)"
            )

    def refuse_weights(self) -> None:
        """Called if a graph brings its own weights, which most rules can use."""

    # What users call

    def init(self, x0: Tensor | Data, batch: Tensor | None = None) -> Data:
        """The state of round 1, whose decision is x0 projected onto the feasible set.

        x0 is [N, n], or a `Data` or `Batch` that holds it as `x`. `batch` says to which of several
        separate networks each agent belongs.
        """
        if isinstance(x0, Data):
            x0, batch = x0.x, x0.batch if batch is None else batch
        if not isinstance(x0, Tensor) or x0.dim() != 2 or not x0.is_floating_point() or not len(x0):
            found = f"{x0.dtype} {list(x0.shape)}" if isinstance(x0, Tensor) else type(x0).__name__
            raise InputError(f"x0 must be a float tensor [N, n], a row an agent, not {found}")
        if batch is not None and batch.shape != x0.shape[:1]:
            raise InputError(f"batch has shape {list(batch.shape)}; it must be [{len(x0)}]")
        mode = mode_of(self, x0)
        with torch.set_grad_enabled(mode.differentiable):
            with mode.own_arithmetic(x0):
                x = checked_projection(self.feasible_set, x0.clone())
            g = shape_checked("constraint", self.constraint, len(x), None)(x)
            if not g.size(1):
                raise InputError(
                    "the constraint has no columns; for no budget, give one that always holds, "
                    "such as `lambda x: -torch.ones(len(x), 1)`"
                )
            refuse_non_finite(1, {"start point": x, "constraint": g}, self.mixing.agent_ids())
            return State(**self.start(x, g.clone()), t=1, **labels(batch, x))

    def forward(
        self,
        state: Data,
        cost: RowFunction,
        edge_index: Tensor,
        edge_weight: Tensor | None = None,
        constraint: RowFunction | None = None,
        feasible_set: Projection | None = None,
        delivered: Tensor | None = None,
        delay: Tensor | None = None,
        *,
        calibrate: bool = False,
        present: Tensor | None = None,
    ) -> Data:
        """Charge `cost` ([N, n] -> [N]) at `state.x`, and return the state of the next round.

        `edge_index[0]` is the sender j, `edge_index[1]` the receiver i, and `edge_weight` is
        W[i, j]. `constraint` and `feasible_set` replace the constructor's for this round.
        `delivered`, bool [E], says which messages arrive, and `delay`, [E], how many rounds late.
        `calibrate` makes a self-scaling rule measure now, though no measurement is due.
        `present`, bool [N], says who is up. The others keep their x, and forget the rest. Their
        neighbours notice after `patience` rounds, or 20 if the rule has none.
        """
        constraint = self.constraint if constraint is None else constraint
        call = Call(self, state, Functions(cost, constraint, feasible_set), present)
        return call.play_one(edge_index, edge_weight, delivered, delay, calibrate)

    @torch.compiler.disable
    def rollout(
        self,
        state: Data,
        cost: Callable[..., Tensor],
        graphs: Graphs,
        rounds: int,
        data: RoundData = None,
        compile: bool = False,
        constraint: Callable[..., Tensor] | None = None,
        feasible_set: Callable[..., Tensor] | None = None,
        delivered: EachRound = None,
        delay: EachRound = None,
        trace: bool = False,
        present: EachRound = None,
    ) -> tuple[Data, Rows]:
        """Play `rounds` rounds as that many calls would, but faster. Return the state and history.

        Args:
            cost: `cost(x)`, or with data `cost(x, data_of_round)`.
            graphs: a `GraphSequence`, read at the state's own round numbers; one graph for all
                rounds; or a list or iterator with one for each round of this rollout.
            data: a tensor or dict of tensors, with this rollout's rounds first; or a function that
                makes such for a tensor of round numbers.
            compile: use `torch.compile`. It makes the promise of `trace`.
            constraint, feasible_set: as in a call. Each gets the data if it needs two arguments.
            delivered, delay: as in a call, one for each round.
            present: as in a call, for all rounds or one for each. The history omits the absent.
            trace: promise that the functions depend on nothing that changes but their arguments.
                One round's operators are then recorded and replayed, without calling them again.

        The history holds the network's `cost`, [rounds], and the summed `constraint`, [rounds, m],
        at each round's decision. For a batch, `network_cost` and `network_constraint` hold each
        network's own in a second dimension.
        """
        constraint = self.constraint if constraint is None else constraint
        call = Call(self, state, Functions(cost, constraint, feasible_set), present)
        return call.play_many(graphs, rounds, data, delivered, delay, trace, compile)
