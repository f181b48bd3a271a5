"""What a self-scaling rule measures: an agent's slopes, and the width of the region it works in.

Slopes and values have a column for each function, and widths are [N, 1]. Nothing here squares a
number that has a unit, branches on a value, or looks at another agent's row.
"""

import torch
from torch import Tensor

from dopd_torch.engine.round import Round, values_and_gradient
from dopd_torch.sets import norms

_FEW_ROWS = 16  # Up to here a pass a row is cheap, and it needs no second derivative.
_FINEST = 1e-3  # The least first width, as a share of |x|, so that a step is not lost in rounding.
_SPAN = 3  # A width covers this many times the distance travelled. More can feed an oscillation.
_NEAR = 8  # A set within this many times the least length in sight counts as tight too.
_OVERSIZE = 16  # A width beyond this many times an agent's own lengths is too wide.
_LEAST_SHARE = 0.1  # Of the network's mean range, which each agent's width should reach.
MOST_CHANGE = 256  # The factor by which a width may change on one measurement of the slopes.


def cost_and_gradient(now: Round, x: Tensor) -> tuple[Tensor, Tensor]:
    """f_it(x_i), [N, 1], and its gradient, [N, n]."""
    cost, gradient = now.pull_back(now.cost, x, x.new_ones(x.size(0)))
    return _finite(cost[:, None]), _finite(gradient)


def cost_and_slope(now: Round, x: Tensor) -> tuple[Tensor, Tensor]:
    """f_it(x_i) and |grad f_it(x_i)|, each [N, 1]."""
    cost, gradient = cost_and_gradient(now, x)
    return cost, norms(gradient)


def row_slopes(now: Round, x: Tensor, g: Tensor) -> Tensor:
    """|grad g_ij(x_i)|, [N, m]: a pass for each row of g, or for each entry of x if far fewer."""
    if g.size(1) <= max(x.size(1), _FEW_ROWS):
        rows = (now.pull_back(now.constraint, x, _unit_column(g, j))[1] for j in range(g.size(1)))
        return torch.cat([norms(_finite(row)) for row in rows], 1)

    def transposed(weight: Tensor) -> Tensor:
        return values_and_gradient(lambda x: (now.constraint(x),), x, (weight,), True)[1]

    slopes = torch.zeros_like(g)
    for k in range(x.size(1)):
        # J'w is linear in w, so pulling it back gives a column of J.
        column = now.pull_back(transposed, torch.zeros_like(g), _unit_column(x, k))[1]
        slopes = norms(torch.stack([slopes, _finite(column)], 2)).squeeze(2)
    return slopes


def first_width(x: Tensor, diameter: Tensor, values: Tensor, slopes: Tensor) -> Tensor:
    """The diameter of a set that is not much larger than x; else the least length in sight.

    The lengths are |x| and the distances at which `values` would reach 0. With none, it is 0.
    """
    size = norms(x)
    tight = diameter <= (4 * x.abs().sum(1, keepdim=True)).minimum(_OVERSIZE * size)
    values, slopes = torch.cat([values, size], 1), torch.cat([slopes, torch.ones_like(size)], 1)
    least = least_length(values, slopes.where(values != 0, 0))
    return diameter.where(
        tight | (diameter <= _NEAR * least), least.maximum(_FINEST * size).minimum(diameter)
    )


def travelled_width(width: Tensor, ceiling: Tensor, travel: Tensor) -> Tensor:
    """Follow `travel`, [N, n] in widths, as DoG does (Ivgi, Hinder and Carmon, 2023)."""
    return (travel.norm(dim=1, keepdim=True) * (_SPAN * width)).clamp(width, ceiling)


def useful_width(width: Tensor, y: Tensor, ranges: Tensor, slopes: Tensor) -> Tensor:
    """Widen an agent that lags the network, or that cannot reach the end of a violation `y`.

    `ranges` are the network's means of slope times width, with those of `y` last.
    """
    rows, row_ranges = slopes[:, -y.size(1) :], ranges[:, -y.size(1) :]
    shortfall = (y / nonzero(row_ranges)).where((rows > 0) & (row_ranges > 0), 0)
    width = width * shortfall.amax(1, keepdim=True).clamp(1, MOST_CHANGE)
    return width.maximum(_LEAST_SHARE * least_length(ranges, slopes))


def narrowing(
    width: Tensor, x: Tensor, anchor: Tensor, diameter: Tensor, reach: Tensor, usual: Tensor
) -> Tensor:
    """The factor for a width left over from a far start or a wider set; elsewhere exactly 1.

    `reach` is how far the agent is from its own g = 0, and `usual` the network's mean width.
    """
    length = norms(x).maximum(reach)
    # An agent that has always been near 0 may only be passing it, and must keep up with the rest.
    wanted = (4 * length).where(norms(x - anchor) > 4 * length, (4 * length).maximum(usual / 4))
    wanted = wanted.where((width > _OVERSIZE * length) & (length > 0), width)
    wanted = wanted.where((wanted <= 2 * diameter) | (diameter == 0), diameter)
    return (wanted / nonzero(width)).clamp(min=1 / MOST_CHANGE).where(wanted < width, 1)


def nonzero(scale: Tensor) -> Tensor:
    """A divisor: `scale`, with 1 in place of 0."""
    return torch.threshold(scale, 0, 1)


def least_length(values: Tensor, slopes: Tensor) -> Tensor:
    """The least |value| / slope among the columns that have a slope, or 0 if none has."""
    lengths = (values.abs() / nonzero(slopes)).where(slopes > 0, torch.inf)
    return _finite(lengths.amin(1, keepdim=True))


def _finite(values: Tensor) -> Tensor:
    # A cost or slope that is not finite is reported by the round's own checks, at the right agent.
    return values.where(values.isfinite(), 0)


def _unit_column(like: Tensor, k: int) -> Tensor:
    return torch.zeros_like(like) + (torch.arange(like.size(1), device=like.device) == k)
