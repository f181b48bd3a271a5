"""The algorithms behind an interface in the manner of `torch.optim`, for agents that are models."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence
from torch_geometric.data import Data

from dopd_torch.algorithms.adaptive import AdaptiveDOPD
from dopd_torch.algorithms.base import Algorithm
from dopd_torch.engine.blind_spots import warn_of_no_gradient
from dopd_torch.errors import InputError
from dopd_torch.sets import Projection, checked_projection, diameter

_FORMAT_VERSION = 1


class NetworkOptimizer:
    """Trains one model for each agent, under constraints that the agents share.

    Agent i's decision is the trainable parameters of `models[i]`, flattened in order and padded
    with zeros to the longest. They are projected onto `feasible_set` at once, and after each step.

    Args:
        algorithm: the class of the update rule. `options` go to its constructor.
    """

    def __init__(
        self,
        models: Sequence[nn.Module],
        feasible_set: Projection,
        algorithm: Callable[..., Algorithm] = AdaptiveDOPD,
        **options: Any,
    ) -> None:
        self._parameters = [[p for p in model.parameters() if p.requires_grad] for model in models]
        every = [p for own in self._parameters for p in own]
        if not every or not all(self._parameters):
            raise InputError("give one model for each agent, each with a trainable parameter")
        if len(set(every)) < len(every):
            raise InputError("two agents share a parameter; give each its own copy of the model")
        x = self._flatten(every).detach()
        used = self._flatten([torch.ones_like(p) for p in every]).bool()
        self._feasible_set = _Unpadded(feasible_set, used)
        self._make = lambda constraint: algorithm(constraint, self._feasible_set, **options)
        self._algorithm = self._make(lambda x: x)  # Each step brings its own constraint values.
        self.state: Data | None = None
        self._constants: dict[tuple[str, int], Tensor] | None = {}
        self._write(checked_projection(self._feasible_set, x))

    def step(
        self,
        losses: Tensor | Sequence[Tensor],
        constraints: Tensor | Sequence[Tensor],
        edge_index: Tensor,
        edge_weight: Tensor | None = None,
    ) -> None:
        """Play one round. Do not call `backward`: this takes the gradients itself.

        `losses` is [N] and `constraints` is [N] or [N, m]; entry i comes from `models[i]` alone.
        The agents keep the sum of the constraints at or below 0.
        """
        every = [p for own in self._parameters for p in own]
        with torch.enable_grad():  # Reshaping must not cut them off from the models.
            self._watch(loss=losses, constraint=constraints)
            losses, constraints = (
                value if isinstance(value, Tensor) else torch.stack(list(value))
                for value in (losses, constraints)
            )
            if constraints.dim() == 1:
                constraints = constraints[:, None]
        if not (losses.requires_grad or constraints.requires_grad):
            raise InputError("losses and constraints have no gradients; compute them with grad on")
        x, g = self._flatten(every).detach(), constraints.detach().to(every[0].dtype)

        def as_function(values: Tensor) -> Callable[[Tensor], Tensor]:
            return lambda x: _Computed.apply(x, (values, every, self._flatten))

        if self.state is None:
            state = self._make(as_function(constraints)).init(x)
        elif g.shape != self.state.g.shape:
            raise InputError(
                f"constraints has shape {list(g.shape)}; it was {list(self.state.g.shape)} before"
            )
        else:
            # The last step could not know g at its new point, so the tracker catches up now.
            state = self.state.clone().to(x.device)
            state.x, state.y, state.g = x, state.y + (g - state.g), g
        self.state = self._algorithm(
            state, as_function(losses), edge_index, edge_weight, as_function(constraints)
        )
        self._write(self.state.x)

    def zero_grad(self) -> None:
        """Clear `.grad`, as `torch.optim` does. `step` neither reads nor fills it."""
        for own in self._parameters:
            for parameter in own:
                parameter.grad = None

    def state_dict(self) -> dict[str, Any]:
        """The algorithm's state. As with `torch.optim`, save the models' parameters beside it."""
        state = None if self.state is None else self.state.clone().to_dict()
        name = type(self._algorithm).__name__
        return {"format_version": _FORMAT_VERSION, "algorithm": name, "state": state}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        name, shape = type(self._algorithm).__name__, self._feasible_set.used.shape
        if saved.get("format_version") != _FORMAT_VERSION:
            raise InputError("this is not a NetworkOptimizer state that this release can read")
        state = saved["state"]
        if saved["algorithm"] != name or (state is not None and state["x"].shape != shape):
            raise InputError(
                f"the state is of {saved['algorithm']} or of other models; "
                "build the optimizer as it was when the state was saved"
            )
        self.state = None if state is None else Data(**state).clone()

    def _watch(self, **given: Tensor | Sequence[Tensor]) -> None:
        """Warn once of a value that has no gradient, and yet is not what it was a step ago."""
        for name, values in given.items():
            whole = isinstance(values, Tensor) and values.requires_grad
            for agent, value in enumerate(() if whole else values):
                if self._constants is None or value.requires_grad:
                    continue
                if not self._constants.setdefault((name, agent), value.clone()).equal(value):
                    warn_of_no_gradient(f"the {name} of agent {agent} changes")
                    self._constants = None

    def _flatten(self, tensors: Sequence[Tensor]) -> Tensor:
        """[N, n] from one tensor for each parameter."""
        each = iter(tensors)
        rows = [torch.cat([next(each).reshape(-1) for _ in own]) for own in self._parameters]
        return pad_sequence(rows, batch_first=True)

    @torch.no_grad()
    def _write(self, x: Tensor) -> None:
        for own, row in zip(self._parameters, x, strict=True):
            sizes = [parameter.numel() for parameter in own]
            for parameter, values in zip(own, row[: sum(sizes)].split(sizes), strict=True):
                parameter.copy_(values.view_as(parameter))


class _Unpadded:
    """A set, with the padding of the shorter models pinned at 0."""

    def __init__(self, project: Projection, used: Tensor) -> None:
        self.project, self.used = project, used

    def __call__(self, x: Tensor) -> Tensor:
        return self.project(x) * self.used

    def check(self, x: Tensor) -> None:
        checked_projection(self.project, x)

    def diameter(self, x: Tensor) -> Tensor:
        return diameter(self.project, x)


class _Computed(torch.autograd.Function):
    """Presents values that were computed from the models as a function of the flat x."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, source: tuple[Tensor, list[Tensor], Callable]) -> Tensor:
        ctx.source = source
        return source[0].detach().clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, None]:
        values, parameters, flatten = ctx.source
        if not values.requires_grad:
            return None, None
        gradients = torch.autograd.grad(
            values, parameters, weight, retain_graph=True, materialize_grads=True
        )
        return flatten(gradients), None
