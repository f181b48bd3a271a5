"""What the self-scaling rules share: an agent's slopes, and arithmetic that is safe at 0.

Nothing here branches on a value, or looks at another agent's row.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from dopd_torch.engine.round import Round, values_and_gradient
from dopd_torch.sets import norms

_FEW_ROWS = 16  # Up to here a pass a row is cheap, and it needs no second derivative.


def cost_and_gradient(now: Round, x: Tensor) -> tuple[Tensor, Tensor]:
    """f_it(x_i), [N, 1], and grad f_it(x_i), [N, n]."""
    cost, gradient = now.pull_back(now.cost, x, x.new_ones(x.size(0)))
    return finite(cost[:, None]), finite(gradient)


def row_gradients(now: Round, x: Tensor, used: Tensor) -> Iterator[Tensor]:
    """grad g_ij(x_i) times `used[i, j]`, for one j after another: all might not fit in memory."""
    for j in range(used.size(1)):
        yield finite(now.pull_back(now.constraint, x, _only_column(used, j).to(x))[1])


def row_slopes(now: Round, x: Tensor, g: Tensor) -> Tensor:
    """|grad g_ij(x_i)|, [N, m]: a pass for each row of g, or for each entry of x if far fewer."""
    if g.size(1) <= max(x.size(1), _FEW_ROWS):
        return torch.cat([norms(row) for row in row_gradients(now, x, torch.ones_like(g))], 1)

    def transposed(weight: Tensor) -> Tensor:
        return values_and_gradient(lambda x: (now.constraint(x),), x, (weight,), True)[1]

    slopes = torch.zeros_like(g)
    for k in range(x.size(1)):
        # J'w is linear in w, so pulling it back gives a column of J.
        column = now.pull_back(transposed, torch.zeros_like(g), _only_column(torch.ones_like(x), k))
        slopes = norms(torch.stack([slopes, finite(column[1])], 2)).squeeze(2)
    return slopes


def least_length(values: Tensor, slopes: Tensor) -> Tensor:
    """The least |value| / slope among the columns that have a slope, or 0 if none has."""
    lengths = (values.abs() / nonzero(slopes)).where(slopes > 0, torch.inf)
    return finite(lengths.amin(1, keepdim=True))


def nonzero(scale: Tensor) -> Tensor:
    """A divisor: `scale`, with 1 in place of 0."""
    return torch.threshold(scale, 0, 1)


def ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """top / bottom, or 0 where bottom is 0."""
    return top / bottom.where(bottom > 0, torch.inf)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Each agent's own inner product, [N, 1]."""
    return a * b if a.size(1) == 1 else (a * b).sum(1, keepdim=True)


def finite(values: Tensor) -> Tensor:
    """0 in place of what is not finite, which the round's own checks report at the right agent."""
    return values.nan_to_num(0, 0, 0)


def _only_column(values: Tensor, k: int) -> Tensor:
    return values * (torch.arange(values.size(1), device=values.device) == k)
