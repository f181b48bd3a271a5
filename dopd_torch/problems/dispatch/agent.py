"""What a generator knows: its own cost and limits, and an Nth of the demand, its `share`."""

from torch import Tensor

from dopd_torch.engine.round import values_and_gradient
from dopd_torch.rows import Rows


def cost(own: Rows, x: Tensor, scale: Tensor | float = 1.0) -> Tensor:
    """`scale` multiplies the linear term, or all of a piecewise-linear cost."""
    output = x.squeeze(1)
    *others, higher = own["higher"].unbind(1)  # The coefficients of x^2, x^3 and so on.
    for coefficient in reversed(others):
        higher = coefficient + higher * output
    total = own["c0"] + (scale * own["c1"] + higher * output) * output
    if own["slopes"].size(1):
        total = total + scale * (own["slopes"] * x + own["intercepts"]).amax(1)
    return total


def marginal_cost(own: Rows, x: Tensor, scale: Tensor | float = 1.0) -> Tensor:
    return values_and_gradient(lambda x: (cost(own, x, scale),), x, (x.new_ones(len(x)),))[1]
