"""A step in which one of the algorithms moves the weights."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data

from dopd_torch.algorithms.base import Algorithm, is_power_of_two
from dopd_torch.engine.round import RowFunction
from dopd_torch.engine.state import State, contents
from dopd_torch.errors import InputError
from dopd_torch.optimizer.gradients import gradients, is_reentrant
from dopd_torch.optimizer.mover import Mover, Network
from dopd_torch.optimizer.weights import Weights
from dopd_torch.penalties import Identity


class ByAlgorithm(Mover):
    def __init__(self, weights: Weights, make: Callable[..., Algorithm], options: dict) -> None:
        self.make, self.options = make, options
        try:
            rule = make(Identity(), weights, **options)  # Each step brings its own constraint.
        except TypeError:
            if not (inspect.isclass(make) and (unknown := set(options) - _keywords(make))):
                raise
            raise InputError(
                f"{make.__name__} has no option {min(unknown)!r}; settings of a "
                "torch optimiser go to the one that you pass as base="
            ) from None
        if rule.tries_points:
            name = type(rule).__name__
            raise InputError(
                f"{name} tries the losses at other weights, which a step is not given; "
                f"leave algorithm out, or call {name} itself"
            )
        super().__init__(weights, rule)

    def backward(self, losses: Tensor, constraints: Tensor, graph: Network) -> None:
        if graph.present is not None:
            raise InputError("present needs a base; pass one, as in base=torch.optim.Adam(...)")
        weights, held, state = self.weights, self.weights.held, self.state
        # Walking the graph takes time, so it is done only in steps 1, 2, 4, 8, ...
        t = 1 if state is None else state.t
        if is_power_of_two(t) and is_reentrant(losses, constraints):
            raise InputError(
                "without base, a step cannot see the parameters inside "
                "checkpoint(use_reentrant=True); pass use_reentrant=False"
            )
        cost, constraint = self._as_function(losses), self._as_function(constraints)
        if state is None:
            weights.take_in_unfrozen()
            state = self._start(weights.read(), constraint)
        else:
            x = weights.read(state.x.to(losses.device))
            rows = {name: _like(value, x) for name, value in contents(state).items()}
            rows, g = self.rule.upgraded(rows) | {"x": x}, constraints.detach().to(x)
            # The last step could not know g at its new point, so the tracker catches up now.
            state = State(**rows | {"y": rows["y"] + (g - rows["g"]), "g": g})
        try:
            if weights.take_in_unfrozen():
                self._widen(state, held, constraint)
                # What the rule measured is out of date, and its next look may be far off.
                state = self.rule(state, cost, *graph[:2], constraint, calibrate=True)
            else:
                state = self.rule(state, cost, *graph[:2], constraint)
        except BaseException:
            weights.hold(held)  # The caller still has the state of the old columns.
            raise
        self.state = state

    def move(self) -> None:
        if self.state is not None:
            self.weights.write(self.state.x)
            self.reach.watch(self.state.y, self.state.t - 1)

    def _start(self, x: Tensor, constraint: RowFunction) -> Data:
        return self.make(constraint, self.weights, **self.options).init(x)

    def _widen(self, state: Data, held: list[bool], constraint: RowFunction) -> None:
        """Start the new entries afresh, and keep all that is known of the others."""
        fresh, old = self._start(self.weights.read(), constraint), self.weights.columns_of(held)
        width = state.x.size(1)
        used = torch.arange(width, device=old.device) < old.sum(1, keepdim=True)
        # Only a field with a column for each entry of x changes its shape with x.
        probe = self.rule.start(state.x.new_zeros(len(old), width + 1), state.g)
        for name in self.rule.fields:
            if probe[name].shape != state[name].shape:
                state[name] = fresh[name].masked_scatter(old, state[name][used])

    def _as_function(self, values: Tensor) -> RowFunction:
        return lambda x: _Computed.apply(x, (values, self.weights))


def _keywords(kind: type) -> set[str]:
    """The names that a class takes, itself or by passing them on to its bases."""
    bases = [base for base in kind.__mro__ if issubclass(base, Algorithm)]
    return {name for base in bases for name in inspect.signature(base.__init__).parameters}


def _like(value: Any, x: Tensor) -> Any:
    if not isinstance(value, Tensor):
        return value
    return value.to(x) if value.is_floating_point() else value.to(x.device)


class _Computed(torch.autograd.Function):
    """Presents values that were computed from the models as a function of the flat x."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, source: tuple[Tensor, Weights]) -> Tensor:
        ctx.source = source
        return source[0].detach().to(x.dtype, copy=True)

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, None]:
        values, weights = ctx.source
        if not values.requires_grad:
            return None, None
        return weights.flatten(gradients(values, weight, weights.trainable())), None
