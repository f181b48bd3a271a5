"""The losses and constraints that the user hands over: their shapes, and their checks."""

from collections.abc import Sequence

import torch
from torch import Tensor

from dopd_torch.engine.probes import warn_of_no_gradient
from dopd_torch.errors import InputError

Values = Tensor | Sequence[Tensor]


class Stacker:
    """Turns what is given for each of `models`, a list of its parameters, into tensors."""

    def __init__(self, models: Sequence[Sequence[Tensor]]) -> None:
        self.models = models
        self._constants: dict[tuple[str, int], Tensor] | None = {}

    @torch.enable_grad()  # Reshaping must not cut them off from the models.
    def __call__(
        self, losses: Values, constraints: Values, proxies: Values | None, trains: bool
    ) -> tuple[Tensor, Tensor]:
        """f, [N], and g, [N, m], which has the constraints' values and the proxies' gradients."""
        f = self._stacked("loss", losses, trains)
        g = self._stacked("constraint", constraints, trains and proxies is None)
        if f.dim() != 1 or g.dim() > 2:
            raise InputError(
                f"losses has shape {list(f.shape)} and constraints {list(g.shape)}; give each "
                "agent one scalar loss, and a scalar or a vector of constraints"
            )
        g = g[:, None] if g.dim() == 1 else g
        if proxies is not None:
            smooth = self._stacked("proxy", proxies, trains)
            smooth = smooth[:, None] if smooth.dim() == 1 else smooth
            if smooth.shape != g.shape:
                raise InputError(
                    f"proxies has shape {list(smooth.shape)} and constraints {list(g.shape)}; give "
                    "a proxy for each row, and for a smooth row repeat the constraint"
                )
            g = g.detach() + (smooth - smooth.detach())
        if trains and not (f.requires_grad or g.requires_grad):
            raise InputError("losses and constraints have no gradients; compute them with grad on")
        return f, g

    def _stacked(self, name: str, values: Values, needs_gradient: bool) -> Tensor:
        agents = len(self.models)
        if not isinstance(values, Tensor):
            values = [torch.as_tensor(value) for value in values]
        if (isinstance(values, Tensor) and not values.dim()) or len(values) != agents:
            raise InputError(f"give a {name} for each of the {agents} models, and not their sum")
        if needs_gradient and not (isinstance(values, Tensor) and values.requires_grad):
            self._watch(name, values)
        if isinstance(values, Tensor):
            return values
        if len({value.shape for value in values}) > 1:
            raise InputError(f"each agent's {name} must have the same shape; fill gaps with zeros")
        return torch.stack(list(values))

    def _watch(self, name: str, values: Values) -> None:
        """Warn once of a value that has no gradient, and yet is not what it was a step ago."""
        for agent, (value, own) in enumerate(zip(values, self.models, strict=True)):
            if self._constants is None or value.requires_grad:
                continue
            if not any(p.requires_grad for p in own):
                continue
            if not self._constants.setdefault((name, agent), value.clone()).equal(value):
                rate = ", or for a rate give proxies=" if name == "constraint" else ""
                warn_of_no_gradient(f"the {name} of agent {agent} changes", rate)
                self._constants = None
