"""A step in which the user's own optimiser moves the weights, and the network finds the prices."""

import warnings
from contextlib import suppress
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch_geometric.data import Data

from dopd_torch.algorithms.pricing import Pricing, scaling
from dopd_torch.algorithms.pricing.state import PricingState
from dopd_torch.engine.checks import refuse_non_finite
from dopd_torch.engine.state import State, contents
from dopd_torch.errors import InputError, Note
from dopd_torch.optimizer.consensus import absent_agents
from dopd_torch.optimizer.gradients import slopes_of
from dopd_torch.optimizer.mover import Mover, Network
from dopd_torch.optimizer.weights import Weights
from dopd_torch.penalties import Identity
from dopd_torch.sets import checked_projection


class Batch(NamedTuple):
    """What a round needs of one micro-batch, or of their sum."""

    f: Tensor
    g: Tensor
    slopes: Tensor | None  # [N, 1 + m], in the steps that measure them.
    graph: Network


class ByBase(Mover):
    """Gathers a step's micro-batches, and plays one round of `Pricing` for them.

    A gradient needs its prices, and the round that finds them needs the whole step's constraints.
    While each step has had one batch, the round comes first. From the first step that has more, it
    comes last, and gradients are taken at the prices of the step before.
    """

    base: Optimizer
    rule: Pricing
    batches: list[tuple[Batch, float]]  # Each with the factor that a trainer put on its gradient.
    _is_played = False  # Whether the round of the gathered batches came first.
    _sees_steps = False  # Until it does, the parameters' `_versions` tell where a step ends.
    _versions: list[int] | None = None
    _checked: list[int] | None = None  # The parameters that `_check_base` last passed.

    def __init__(self, weights: Weights, base: Optimizer, options: dict) -> None:
        if not isinstance(base, Optimizer):
            raise InputError(
                "base must be one built optimiser, such as torch.optim.Adam(parameters); "
                "for unlike settings, give it a parameter group for each agent"
            )
        if isinstance(base, torch.optim.LBFGS):
            raise InputError(
                "LBFGS calls its closure many times in a step, which has one round of messages; "
                "use Adam or SGD"
            )
        if unknown := sorted(set(options) - {"mixing", "equalities", "patience"}):
            raise InputError(
                f"with base, which moves the weights, there is no option {unknown[0]!r}; "
                "leave it out, or give it to the base optimiser"
            )
        super().__init__(weights, Pricing(Identity(), **options))
        self.base = base
        self._watch_base()
        self._check_base()

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        self._watch_base()

    def lagrangian(self, losses: Tensor, constraints: Tensor, graph: Network) -> Tensor:
        def priced(played: Data | None) -> Tensor:
            dtype = torch.promote_types(losses.dtype, torch.float32)  # It must hold a loss scale.
            charges = self._prices(constraints, played) * constraints
            return losses.sum(dtype=dtype) + charges.sum().to(dtype)

        if not torch.is_grad_enabled():
            return priced(None)
        batch = self._batch(losses, constraints, graph)
        # After an overflow, a GradScaler will skip this step. If nothing does, the step refuses it.
        played = self._round_if_first(batch) if (batch.f.sum() + batch.g.sum()).isfinite() else None
        total, earlier = priced(played), self.batches or None

        def count(factor: Tensor) -> None:
            """A batch counts once it is backpropagated, as Lightning calls zero_grad in between."""
            if self.batches is earlier:  # Those of this same pass have no `.grad` yet.
                self._forget_cleared()
            self._add(batch, abs(factor.item()), played)

        total.register_hook(count)
        return total

    def backward(self, losses: Tensor, constraints: Tensor, graph: Network) -> None:
        if not self._sees_steps:
            versions = [p._version for p in self.weights.every]
            if versions != self._versions:  # The weights moved, and no hook told of it.
                self._finish(is_step=False)
            self._versions = versions
        batch = self._batch(losses, constraints, graph)
        played = self._round_if_first(batch)
        if not self.batches:
            for p in self.weights.every:
                p.grad = None
        prices = self._prices(constraints, played).to(constraints.dtype)
        terms = [(losses, torch.ones_like(losses)), (constraints, prices)]
        values, factors = zip(*(term for term in terms if term[0].requires_grad), strict=True)
        torch.autograd.backward(values, factors)
        self._add(batch, 1.0, played)

    def move(self) -> None:
        if self._wrapped() is self.base:  # A trainer's wrapper may hold the step back.
            self._finish()
        self.base.step()
        if not self.weights.is_free:
            grown, x = self.weights.take_in_unfrozen(), self.weights.read()
            self.weights.write(checked_projection(self.weights, x) if grown else self.weights(x))

    def zero_grad(self, set_to_none: bool) -> None:
        if self._wrapped() is self.base:
            super().zero_grad(set_to_none)
        else:
            self.base.zero_grad(set_to_none)

    def _watch_base(self) -> None:
        """A program may step the base itself."""
        with suppress(AttributeError):  # Some wrappers of optimisers take no hooks.
            self._wrapped().register_step_pre_hook(self._finish)

    def _wrapped(self) -> Optimizer:
        """The base, or what is inside it if accelerate or Lightning has wrapped it."""
        inner = getattr(self.base, "optimizer", None)
        return inner if isinstance(inner, Optimizer) else self.base

    def _forget_cleared(self) -> None:
        """Drop batches whose gradients were cleared, as after a step that a GradScaler skipped."""
        if self.batches and all(p.grad is None for p in self.weights.every):
            self.batches = []

    def _round_if_first(self, batch: Batch) -> Data | None:
        self._forget_cleared()
        return self._after_round(batch) if self.round_comes_first and not self.batches else None

    def _add(self, batch: Batch, factor: float, played: Data | None) -> None:
        if self.batches:
            self.round_comes_first = False
        else:
            self._is_played = played is not None
            self.state = self.state if played is None else played
        self.batches.append((batch, factor))

    def _finish(self, *_: Any, is_step: bool = True) -> None:
        """Send what the step has yet to send. This runs just before the base moves the weights."""
        gathered, self.batches = self.batches, []
        self._sees_steps |= is_step
        if not gathered:
            return
        batch, state = _summed(gathered), self.state
        if state is None or not self._is_played:
            state = self._after_round(batch)
        elif len(gathered) > 1:  # The round was played before it was known that more would come.
            refuse_non_finite(state.t - 1, {"cost": batch.f, "constraint": batch.g})
            state = State(**contents(state) | {"y": state.y + (batch.g - state.g), "g": batch.g})
        if self.consensus is not None:
            with torch.autocast(batch.g.device.type, enabled=False):
                self.consensus.exchange(*batch.graph)
        self.state, present = state, batch.graph.present
        self.reach.watch(state.y if present is None else state.y[present], state.t - 1)
        for agent in absent_agents(present):
            for p in self.weights.models[agent]:
                p.grad = None  # An optimiser leaves such a parameter alone.

    def _prices(self, constraints: Tensor, played: Data | None) -> Tensor:
        """The factor on each constraint, in the direction in which the base moves the losses."""
        state = self.state if played is None else played
        prices = torch.zeros_like(constraints) if state is None else state.x.to(constraints.device)
        return -prices if self.base.param_groups[0].get("maximize") else prices

    def _batch(self, losses: Tensor, constraints: Tensor, graph: Network) -> Batch:
        self._check_base()
        # A tracker keeps every rounding error for good, and these tensors are tiny.
        dtype = torch.float32 if losses.is_mps else torch.float64
        f, g = losses.detach().to(dtype), constraints.detach().to(dtype, copy=True)
        state, equalities = self.state, self.rule.equalities
        if state is not None and not scaling.wants_slopes(self._rows(state), state.t, equalities):
            return Batch(f, g, None, graph)
        moved = set(self._moved())
        models = [[p for p in own if p in moved] for own in self.weights.models]
        return Batch(f, g, slopes_of(losses, constraints, models, g), graph)

    def _rows(self, state: Data) -> PricingState:
        return cast(PricingState, self.rule.upgraded(contents(state)))

    def _after_round(self, batch: Batch) -> Data:
        f, g, slopes, graph = batch
        state, rule = self.state, self.rule
        if state is None:
            state = Pricing(lambda _: g, rule.equalities, rule.mixing).init(torch.zeros_like(g))
            state.ceiling *= scaling.PROXY_CEILING if self.has_proxies else 1
        elif state.x.device != g.device:
            state = state.clone().to(g.device)
        if slopes is not None:
            rows = scaling.with_slopes(self._rows(state), state.t, slopes, rule.equalities)
            state = State(**rows)
        rule.is_late = not self.round_comes_first
        return rule(state, lambda _: f, *graph[:2], lambda _: g, present=graph.present)

    def _moved(self) -> list[Tensor]:
        return [p for group in self.base.param_groups for p in group["params"] if p.requires_grad]

    def _check_base(self) -> None:
        """Compare the trainable parameters of the base and of the models, when either changes."""
        in_base, in_models = self._moved(), self.weights.trainable()
        ids = [*map(id, in_base), 0, *map(id, in_models)]
        if ids == self._checked:
            return
        if set(in_base) - set(in_models):
            raise InputError(
                "base holds a trainable parameter that is in none of the models; build it from "
                "these very models' parameters, and make each parameter part of one agent's model"
            )
        if len({bool(group.get("maximize")) for group in self.base.param_groups}) > 1:
            raise InputError("only some groups of base have maximize=True; set it for all or none")
        if not in_base:
            raise InputError("every parameter that base holds is frozen; unfreeze one")
        self._checked, left_out = ids, set(in_models) - set(in_base)
        for agent, own in enumerate(self.weights.models):
            if left_out.intersection(own):
                warnings.warn(
                    f"model {agent} has a trainable parameter that base does not hold, so it is "
                    "not trained; add it with base.add_param_group, or freeze it",
                    Note,
                    stacklevel=2,
                )
                return


def _summed(gathered: list[tuple[Batch, float]]) -> Batch:
    """Values weigh as their gradients do. A common factor, such as a loss scale, drops out."""
    batches, factors = zip(*gathered, strict=True)
    if len(batches) == 1:
        return batches[0]
    shares = [factor * len(factors) / (sum(factors) or 1) for factor in factors]

    def total(values: list[Tensor | None]) -> Any:
        terms = [s * value for s, value in zip(shares, values, strict=True) if value is not None]
        return sum(terms) if terms else None

    f, g, slopes, graphs = map(list, zip(*batches, strict=True))
    return Batch(total(f), total(g), total(slopes), graphs[-1])
