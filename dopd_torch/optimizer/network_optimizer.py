"""What the user calls: the arguments of a step and their checks, and the saved state."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch_geometric.data import Data

from dopd_torch.algorithms.adaptive import AdaptiveDOPD
from dopd_torch.algorithms.base import Algorithm
from dopd_torch.engine.probes import warn_of_no_gradient
from dopd_torch.engine.state import State
from dopd_torch.errors import InputError
from dopd_torch.optimizer.by_algorithm import ByAlgorithm
from dopd_torch.optimizer.by_base import ByBase
from dopd_torch.optimizer.weights import Weights
from dopd_torch.sets import Projection, checked_projection

Values = Tensor | Sequence[Tensor]

_FORMAT_VERSION = 2  # Format 1 has no "sizes", "held" or "base".
_USE_BASE = "pass a torch optimiser as base=torch.optim.Adam(parameters, lr=...)"


class NetworkOptimizer:
    """Trains one model for each agent, under constraints that the agents share.

    Args:
        feasible_set: a set for the trainable parameters of each model, flattened in order and
            padded with zeros to the longest. They are projected at once, and after each step.
        algorithm: the class of the update rule, `AdaptiveDOPD` by default. `options` go to it.
        base: a torch optimiser of the models' parameters, which then moves them instead. Each
            agent descends its loss plus its constraints at prices that the agents agree on.
    """

    def __init__(
        self,
        models: Sequence[nn.Module],
        feasible_set: Projection | None = None,
        algorithm: Callable[..., Algorithm] | None = None,
        *,
        base: Optimizer | None = None,
        **options: Any,
    ) -> None:
        if "lr" in options:
            raise InputError(f"NetworkOptimizer has no lr of its own; to set one, {_USE_BASE}")
        for given in (feasible_set, algorithm):
            if issubclass(given if isinstance(given, type) else type(given), Optimizer):
                raise InputError(_USE_BASE)
        if base is not None and algorithm is not None:
            raise InputError("base and algorithm would both move the weights; give only one")
        self.base = base
        self.state: Data | None = None
        self._weights = weights = Weights(models, feasible_set)
        self._mover = (
            ByAlgorithm(weights, algorithm or AdaptiveDOPD, options)
            if base is None
            else ByBase(weights, base, options)
        )
        self._constants: dict[tuple[str, int], Tensor] | None = {}
        self._has_gradients = False
        if feasible_set is not None:
            weights.write(checked_projection(weights, weights.read()))

    def step(
        self,
        losses: Values | None = None,
        constraints: Values | None = None,
        edge_index: Tensor | None = None,
        edge_weight: Tensor | None = None,
    ) -> None:
        """Play one round. Do not call `loss.backward`: this takes the gradients itself.

        `losses` is [N] and `constraints` is [N] or [N, m]; entry i comes from `models[i]` alone.
        The agents keep the sum of the constraints at or below 0. After this object's own
        `backward`, give no arguments.
        """
        if losses is not None and constraints is not None and edge_index is not None:
            self._play(losses, constraints, (edge_index, edge_weight))
        elif not self._has_gradients or any(
            given is not None for given in (losses, constraints, edge_index)
        ):
            raise InputError(
                "call step(losses, constraints, edge_index) in place of loss.backward() and "
                "step(): it takes the gradients itself"
            )
        self._has_gradients = False
        if isinstance(self._mover, ByBase):
            self._mover.move()

    def backward(
        self,
        losses: Values,
        constraints: Values,
        edge_index: Tensor,
        edge_weight: Tensor | None = None,
    ) -> None:
        """The first half of a step with `base`: it sets `.grad`. Clip that, and call `step()`."""
        if self.base is None:
            raise InputError(f"without base there is no .grad; call step alone, or {_USE_BASE}")
        self._play(losses, constraints, (edge_index, edge_weight))
        self._has_gradients = True

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear `.grad`, as `torch.optim` does. No step adds to old gradients, so none needs it."""
        self._has_gradients = False
        for p in self._weights.every:
            p.grad = None if set_to_none or p.grad is None else torch.zeros_like(p.grad)

    def state_dict(self) -> dict[str, Any]:
        """A copy of the state, and of the base's. Save the models and any scheduler beside it."""
        return {
            "format_version": _FORMAT_VERSION,
            "algorithm": type(self._mover.rule).__name__,
            "state": None if self.state is None else self.state.clone().to_dict(),
            "sizes": [[p.numel() for p in own] for own in self._weights.models],
            "held": list(self._weights.held),
            "base": None if self.base is None else deepcopy(self.base.state_dict()),
            "base_class": None if self.base is None else type(self.base).__name__,
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        if not isinstance(saved, dict) or saved.get("format_version") not in (1, _FORMAT_VERSION):
            raise InputError("this is not a NetworkOptimizer state that this release can read")
        weights, state, base = self._weights, saved["state"], self.base
        advice = "build the optimizer as it was when the state was saved"
        mover = saved.get("base_class") or saved["algorithm"]
        if mover != type(self._mover.rule if base is None else base).__name__:
            raise InputError(f"the state is of {mover}; {advice}")
        if "sizes" in saved:
            fits = saved["sizes"] == [[p.numel() for p in own] for own in weights.models]
        else:
            fits = state is None or state["x"].shape == weights.read().shape
        if not fits:
            raise InputError(f"the state is of other models; {advice}")
        if base is not None:
            try:
                base.load_state_dict(deepcopy(saved["base"]))
            except ValueError as error:
                raise InputError(f"the state is of other parameter groups; {advice}") from error
        weights.hold(list(saved.get("held", weights.held)))
        self.state = None if state is None else State(**deepcopy(state))
        self._has_gradients = False

    def _play(self, losses: Values, constraints: Values, graph: tuple) -> None:
        with torch.enable_grad():  # Reshaping must not cut them off from the models.
            f, g = self._stacked("loss", losses), self._stacked("constraint", constraints)
            g = g[:, None] if g.dim() == 1 else g
        if f.dim() != 1 or g.dim() != 2:
            raise InputError(
                f"losses has shape {list(f.shape)} and constraints {list(g.shape)}; give each "
                "agent one scalar loss, and a scalar or a vector of constraints"
            )
        if not (f.requires_grad or g.requires_grad):
            raise InputError("losses and constraints have no gradients; compute them with grad on")
        if self.state is not None and g.shape != self.state.g.shape:
            raise InputError(
                f"constraints has shape {list(g.shape)}; it was {list(self.state.g.shape)} before"
            )
        try:
            self.state = self._mover.play(self.state, f, g, graph)
        except RuntimeError as error:  # Torch tells of a spent graph by these words alone.
            if "through the graph a second time" not in str(error):
                raise
            raise InputError(
                "these values have already been through backward; leave loss.backward() out, as "
                "step takes the gradients itself. To clip them, call optimizer.backward(losses, "
                "constraints, edge_index), clip, and call optimizer.step()"
            ) from error

    def _stacked(self, name: str, values: Values) -> Tensor:
        agents = len(self._weights.models)
        if not isinstance(values, Tensor):
            values = [torch.as_tensor(value) for value in values]
        if (isinstance(values, Tensor) and not values.dim()) or len(values) != agents:
            raise InputError(f"give a {name} for each of the {agents} models, and not their sum")
        if not (isinstance(values, Tensor) and values.requires_grad):
            self._watch(name, values)
        if isinstance(values, Tensor):
            return values
        if len({value.shape for value in values}) > 1:
            raise InputError(f"each agent's {name} must have the same shape; fill gaps with zeros")
        return torch.stack(list(values))

    def _watch(self, name: str, values: Values) -> None:
        """Warn once of a value that has no gradient, and yet is not what it was a step ago."""
        for agent, (value, own) in enumerate(zip(values, self._weights.models, strict=True)):
            if self._constants is None or value.requires_grad:
                continue
            if not any(p.requires_grad for p in own):
                continue
            if not self._constants.setdefault((name, agent), value.clone()).equal(value):
                warn_of_no_gradient(f"the {name} of agent {agent} changes")
                self._constants = None
