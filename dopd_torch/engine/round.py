"""What an update rule may use in a round: its own functions, their gradients, and messages."""

from collections.abc import Callable, Sequence
from typing import TypedDict

import torch
from torch import Tensor

from dopd_torch.internals import gradient_at, is_transformed
from dopd_torch.network.transport import Transport
from dopd_torch.penalties import Identity
from dopd_torch.rows import Rows

RowFunction = Callable[[Tensor], Tensor]


class Move(TypedDict):
    x: Tensor
    g: Tensor
    y: Tensor


class Round:
    """Round `t`, as the agents see it. `project` is its feasible set.

    N is the number of agents; in a batch of unlike networks it is [rows, 1]. `tabulated` is this
    round's part of `Algorithm.tabulate`.
    """

    charged: Tensor  # f_{i,t}(x_i), [rows]
    usage: Tensor  # g_i(x_i), [rows, m]
    price: Tensor  # What `gradient` was given, [rows, m]
    direction: Tensor  # What `gradient` returned, [rows, n]

    def __init__(
        self,
        t: int | Tensor,
        N: float | Tensor,
        cost: RowFunction,
        constraint: RowFunction,
        project: RowFunction,
        network: Transport,
        tabulated: Rows,
        differentiable: bool = False,
    ) -> None:
        self.t, self.N, self.cost, self.constraint = t, N, cost, constraint
        self.tabulated, self.differentiable = tabulated, differentiable
        self.project, self.network = project, network

    def mix(self, *values: Tensor) -> Sequence[Tensor]:
        """Average each [rows, width] tensor with W_t, all in one message."""
        return self.network.mix(values)

    def exchange(
        self, averaged: Sequence[Tensor], conserved: Sequence[Tensor]
    ) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        """Mix in one message that may be lost or late, with a W that is column stochastic.

        An `averaged` value becomes the weighted mean of an agent's own and those that reach it. A
        `conserved` one is multiplied by W, and what does not arrive now is counted when it does.
        """
        own = torch.cat(list(averaged), 1)
        ones = own.new_ones(own.size(0), 1)
        *kept, sums, weight = self.network.carry(conserved, (own, ones))
        deaf = (weight == 0).to(own.dtype)  # It kept nothing of its own, and heard nobody.
        sums, weight = sums.addcmul(deaf, own), weight + deaf
        parts = sums.split_with_sizes([values.size(1) for values in averaged], 1)
        return [part / weight for part in parts], kept

    def gradient(self, x: Tensor, price: Tensor) -> Tensor:
        """Row i is grad f_{i,t}(x_i) + grad g_i(x_i)' price_i. This also charges the round."""
        (self.charged, self.usage), self.direction = values_and_gradient(
            lambda x: (self.cost(x), self.constraint(x)),
            x,
            (x.new_ones(x.size(0)), price),
            self.differentiable,
        )
        self.price = price
        return self.direction

    def gradients(self, x: Tensor, price: Tensor) -> tuple[Tensor, Tensor]:
        """The cost's own gradient, and what `gradient` returns. This too charges the round."""
        self.charged, of_cost = self.pull_back(self.cost, x, x.new_ones(x.size(0)))
        self.usage, of_constraint = self.pull_back(self.constraint, x, price)
        self.price, self.direction = price, of_cost + of_constraint
        return of_cost, self.direction

    def pull_back(self, function: RowFunction, x: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """`function(x)`, and its vector-Jacobian product with `weight`."""
        if type(function) is Identity:
            return x, weight
        values, gradient = values_and_gradient(
            lambda x: (function(x),), x, (weight,), self.differentiable
        )
        return values[0], gradient

    def track(self, y: Tensor, old_g: Tensor, x: Tensor) -> Move:
        """The state's `x`, `g` and `y` after a move to x, which keeps sum y = sum g."""
        g = self.constraint(x)
        change = g - old_g
        return {"x": x, "g": g, "y": change + y if is_transformed() else change.add_(y)}


def values_and_gradient(
    function: Callable[[Tensor], Sequence[Tensor]],
    x: Tensor,
    weights: Sequence[Tensor],
    differentiable: bool = False,
) -> tuple[Sequence[Tensor], Tensor]:
    """`function(x)`, and the gradient of sum_k <weights[k], function(x)[k]>, in one pass."""
    if is_transformed():  # Transforms can follow only torch.func, which is slow without them.
        values, pull_back = torch.func.vjp(lambda x: tuple(function(x)), x)[:2]
        return values, pull_back(tuple(weights))[0]
    with torch.enable_grad():
        # A view of its own, so that the gradient is not also taken through `weights`.
        point = x.view_as(x) if differentiable and x.requires_grad else x.detach().requires_grad_()
        values = function(point)
    varying = [pair for pair in zip(values, weights, strict=True) if pair[0].requires_grad]
    gradient = None
    if varying:
        outputs, given = zip(*varying, strict=True)
        gradient = gradient_at(point, outputs, given, differentiable)
    if not differentiable:
        values = [value.detach() for value in values]
    return values, torch.zeros_like(x) if gradient is None else gradient
