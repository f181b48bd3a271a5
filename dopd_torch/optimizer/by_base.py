"""A step in which the user's own optimiser moves the weights, and the network finds the prices."""

import warnings
from typing import cast

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch_geometric.data import Data

from dopd_torch.algorithms.pricing import Pricing, scaling
from dopd_torch.algorithms.pricing.state import PricingState
from dopd_torch.engine.state import State, contents
from dopd_torch.errors import InputError, Note
from dopd_torch.optimizer.weights import Weights
from dopd_torch.penalties import Identity
from dopd_torch.sets import checked_projection, norms


class ByBase:
    def __init__(self, weights: Weights, base: Optimizer, options: dict) -> None:
        if not isinstance(base, Optimizer):
            raise InputError(
                "base must be one built optimiser, such as torch.optim.Adam(parameters); "
                "for unlike settings, give it a parameter group for each agent"
            )
        if isinstance(base, torch.optim.LBFGS):
            raise InputError("LBFGS needs a closure, which a step is not given; use Adam or SGD")
        if unknown := sorted(set(options) - {"mixing"}):
            raise InputError(
                f"with base, which moves the weights, there is no option {unknown[0]!r}; "
                "leave it out, or give it to the base optimiser"
            )
        self.weights, self.base, self.rule = weights, base, Pricing(Identity(), **options)
        self._checked: list[int] = []
        self._check_base()

    def play(self, state: Data | None, losses: Tensor, constraints: Tensor, graph: tuple) -> Data:
        """The next state. The gradients at its prices replace each parameter's `.grad`."""
        self._check_base()
        # A tracker keeps every rounding error for good, and these tensors are tiny.
        dtype = torch.float32 if losses.is_mps else torch.float64
        f, g = losses.detach().to(dtype), constraints.detach().to(dtype)
        if state is None:
            state = Pricing(lambda _: g, mixing=self.rule.mixing).init(torch.zeros_like(g))
        elif state.x.device != g.device:
            state = state.clone().to(g.device)
        rows, t = cast(PricingState, self.rule.upgraded(contents(state))), state.t
        if scaling.wants_slopes(rows, t):
            columns = [(losses, torch.ones_like(losses))]
            columns += [(constraints, row.expand_as(g)) for row in torch.eye(g.size(1)).to(g)]
            slopes = torch.cat([self._slopes(*column, g) for column in columns], 1)
            state = State(**scaling.with_slopes(rows, t, slopes))
        state = self.rule(state, lambda _: f, *graph, lambda _: g)

        for p in self.weights.every:
            p.grad = None
        terms = [(losses, torch.ones_like(losses)), (constraints, state.x.to(constraints.dtype))]
        torch.autograd.backward(
            *zip(*(term for term in terms if term[0].requires_grad), strict=True)
        )
        return state

    def move(self) -> None:
        self.base.step()
        if not self.weights.is_free:
            grown, x = self.weights.take_in_unfrozen(), self.weights.read()
            self.weights.write(checked_projection(self.weights, x) if grown else self.weights(x))

    def _slopes(self, values: Tensor, weight: Tensor, like: Tensor) -> Tensor:
        """The length of each agent's gradient of <weight, values>, [N, 1]."""
        if not values.requires_grad:
            return like.new_zeros(len(like), 1)
        moved = [p for group in self.base.param_groups for p in group["params"] if p.requires_grad]
        gradients = torch.autograd.grad(
            values, moved, weight.to(values), retain_graph=True, allow_unused=True
        )
        lengths = {
            p: torch.linalg.vector_norm(
                (gradient.coalesce().values() if gradient.is_sparse else gradient).to(like)
            )
            for p, gradient in zip(moved, gradients, strict=True)
            if gradient is not None
        }
        zero = like.new_zeros(())
        rows = [[zero, *(lengths[p] for p in own if p in lengths)] for own in self.weights.models]
        return torch.cat([norms(torch.stack(row)[None]) for row in rows]).nan_to_num(0, 0)

    def _check_base(self) -> None:
        """Compare the trainable parameters of the base and of the models, when either changes."""
        in_base = [
            p for group in self.base.param_groups for p in group["params"] if p.requires_grad
        ]
        in_models = self.weights.trainable()
        present = [*map(id, in_base), 0, *map(id, in_models)]
        if present == self._checked:
            return
        if set(in_base) - set(in_models):
            raise InputError(
                "base holds a trainable parameter that is in none of the models; build it from "
                "these very models' parameters, and make each parameter part of one agent's model"
            )
        if not in_base:
            raise InputError("every parameter that base holds is frozen; unfreeze one")
        self._checked, left_out = present, set(in_models) - set(in_base)
        for agent, own in enumerate(self.weights.models):
            if left_out.intersection(own):
                warnings.warn(
                    f"model {agent} has a trainable parameter that base does not hold, so it is "
                    "not trained; add it with base.add_param_group, or freeze it",
                    Note,
                    stacklevel=2,
                )
                return
