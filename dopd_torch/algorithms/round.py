"""What an update rule may use in one round: its own functions, their gradients, and messages."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from dopd_torch.errors import InputError
from dopd_torch.network.mixing import Average
from dopd_torch.penalties import Identity

RowFunction = Callable[[Tensor], Tensor]


def values_and_gradient(
    function: Callable[[Tensor], Sequence[Tensor]],
    x: Tensor,
    weights: Sequence[Tensor],
    differentiable: bool = False,
) -> tuple[Sequence[Tensor], Tensor]:
    """`function(x)`, and the gradient of sum_k <weights[k], function(x)[k]>, in one pass."""
    if torch.compiler.is_compiling():  # The compiler follows torch.func, which is slow without it.
        values, pull_back = torch.func.vjp(lambda x: tuple(function(x)), x)[:2]
        return values, pull_back(tuple(weights))[0]
    with torch.enable_grad():
        # A view of its own, so that the gradient is not also taken through `weights`.
        point = x.view_as(x) if differentiable and x.requires_grad else x.detach().requires_grad_()
        values = function(point)
    varying = [k for k, value in enumerate(values) if value.requires_grad]
    gradient = None
    if varying:
        (gradient,) = torch.autograd.grad(
            [values[k] for k in varying],
            point,
            [weights[k] for k in varying],
            create_graph=differentiable,
            allow_unused=True,
        )
    if not differentiable:
        values = [value.detach() for value in values]
    return values, torch.zeros_like(x) if gradient is None else gradient


class Round:
    """Round `t` of a network of `N` agents. N is [rows, 1] in a batch of several networks.

    `gradient` also notes what the round charged, for the checks and the metrics.
    """

    charged: Tensor  # f_{i,t}(x_i), [rows]
    usage: Tensor  # g_i(x_i), [rows, m]
    direction: Tensor  # The gradient itself, [rows, n]

    def __init__(
        self,
        t: int | Tensor,
        N: float | Tensor,
        cost: RowFunction,
        constraint: RowFunction,
        average: Average,
        differentiable: bool = False,
    ) -> None:
        self.t, self.N, self.cost, self.constraint = t, N, cost, constraint
        self.differentiable = differentiable
        self._average = average

    def mix(self, *values: Tensor) -> Sequence[Tensor]:
        """Average each [rows, width] tensor with W_t, all in one message."""
        return self._average(values)

    def gradient(self, x: Tensor, price: Tensor) -> Tensor:
        """Row i is grad f_{i,t}(x_i) + grad g_i(x_i)' price_i."""
        (self.charged, self.usage), self.direction = values_and_gradient(
            lambda x: (self.cost(x), self.constraint(x)),
            x,
            (torch.ones(len(x), dtype=x.dtype, device=x.device), price),
            self.differentiable,
        )
        return self.direction

    def pull_back(self, function: RowFunction, x: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """`function(x)`, and its vector-Jacobian product with `weight`."""
        if type(function) is Identity:
            return x, weight
        values, gradient = values_and_gradient(
            lambda x: (function(x),), x, (weight,), self.differentiable
        )
        return values[0], gradient

    def track(self, y: Tensor, old_g: Tensor, x: Tensor) -> dict[str, Tensor]:
        """The state's `x`, `g` and `y` after a move to x, which keeps sum y = sum g."""
        g = self.constraint(x)
        return {"x": x, "g": g, "y": (g - old_g).add_(y)}


def shape_checked(name: str, function: RowFunction, *shape: int | None) -> RowFunction:
    """`function`, refusing a result of another shape. None stands for any size."""

    def checked(x: Tensor) -> Tensor:
        value = function(x)
        if not (
            isinstance(value, Tensor)
            and value.dim() == len(shape)
            and all(size in (None, have) for size, have in zip(shape, value.shape, strict=True))
        ):
            found = f"shape {list(value.shape)}" if isinstance(value, Tensor) else repr(type(value))
            wanted = ", ".join("m" if size is None else str(size) for size in shape)
            raise InputError(f"the {name} returned {found}; it must be [{wanted}], a row an agent")
        return value.to(x.dtype)

    return checked


def refuse_non_finite(t: int, values: dict[str, Tensor], ids: Tensor | None = None) -> None:
    """Name the first of `values`, and the first agent in it, with a NaN or an infinity."""
    for name, value in values.items():
        broken = ~value.isfinite().reshape(len(value), -1).all(1)
        if broken.any():
            row = int(broken.nonzero()[0])
            raise InputError(
                f"round {t}: the {name} of agent {row if ids is None else int(ids[row])} is NaN or "
                "infinite; cost and constraint must be finite, with finite slopes, on its whole set"
            )
