"""What the self-scaling rules share: an agent's slopes, and arithmetic that is safe at 0.

Nothing here branches on a value, or looks at another agent's row.
"""

from collections.abc import Iterator
from functools import reduce

import torch
from torch import Tensor

from dopd_torch.engine.round import Round, values_and_gradient
from dopd_torch.internals import is_differentiated
from dopd_torch.sets import norms

_FEW_ROWS = 16  # Up to here a pass a row is cheap, and it needs no second derivative.
_MOST_HELD = 1 << 22  # Entries of a Jacobian.


def cost_and_gradient(now: Round, x: Tensor) -> tuple[Tensor, Tensor]:
    """f_it(x_i), [N, 1], and grad f_it(x_i), [N, n]."""
    cost, gradient = now.pull_back(now.cost, x, x.new_ones(x.size(0)))
    return finite(cost[:, None]), finite(gradient)


def row_gradients(now: Round, x: Tensor, used: Tensor) -> Iterator[Tensor]:
    """grad g_ij(x_i) times `used[i, j]`, for one j after another: all might not fit in memory."""
    for j in range(used.size(1)):
        yield finite(now.pull_back(now.constraint, x, _only_column(used, j).to(x))[1])


class Jacobian:
    """The slopes of each agent's g_i at x, [N, m, n]. If that is large, it is never held whole.

    It takes a pass for each row of g, or for each entry of x if those are far fewer.
    """

    def __init__(self, now: Round, x: Tensor, g: Tensor) -> None:
        self.now, self.x, self.g = now, x, g
        self.whole: Tensor | None = None
        self.by_rows = g.size(1) <= max(x.size(1), _FEW_ROWS)

    def row_norms(self, weights: Tensor) -> Tensor:
        """|a_j weights| for each row j, [N, m], from weights of [N, n]."""
        return self._norms(weights, self.by_rows)

    def column_norms(self, weights: Tensor) -> Tensor:
        return self._norms(weights, not self.by_rows)

    def slices(self) -> Iterator[Tensor]:
        """Its rows, each [N, n], or else its columns."""
        now, x, g = self.now, self.x, self.g
        if self.by_rows:
            yield from row_gradients(now, x, torch.ones_like(g))
            return

        def transposed(weight: Tensor) -> Tensor:
            return values_and_gradient(lambda x: (now.constraint(x),), x, (weight,), True)[1]

        for k in range(x.size(1)):
            # J'w is linear in w, so pulling it back gives a column of J.
            only = _only_column(torch.ones_like(x), k)
            yield finite(now.pull_back(transposed, torch.zeros_like(g), only)[1])

    def _norms(self, weights: Tensor, of_slices: bool) -> Tensor:
        if self.x.numel() * self.g.size(1) <= _MOST_HELD:
            if self.whole is None:
                self.whole = torch.stack([*self.slices()], 1)
            return norms((self.whole if of_slices else self.whole.mT) * weights[:, None])[..., 0]
        if of_slices:
            return torch.cat([norms(each * weights) for each in self.slices()], 1)
        parts = (each * weights[:, k, None] for k, each in enumerate(self.slices()))
        return reduce(hypot, parts).abs()


def row_slopes(now: Round, x: Tensor, g: Tensor) -> Tensor:
    """|grad g_ij(x_i)|, [N, m]."""
    jacobian = Jacobian(now, x, g)
    if jacobian.by_rows:
        return torch.cat([norms(row) for row in jacobian.slices()], 1)
    return reduce(_norm_of_two, jacobian.slices(), torch.zeros_like(g))


def hypot(a: Tensor, b: Tensor) -> Tensor:
    """Unlike torch's own, it has a finite derivative at 0."""
    followed = a.requires_grad or b.requires_grad or is_differentiated()
    return _norm_of_two(a, b) if followed else a.hypot(b)


def _norm_of_two(a: Tensor, b: Tensor) -> Tensor:
    return norms(torch.stack(torch.broadcast_tensors(a, b), 2)).squeeze(2)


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
    """Each agent's own inner product, along the last dimension, which is kept."""
    return a * b if a.size(-1) == 1 else (a * b).sum(-1, keepdim=True)


def finite(values: Tensor) -> Tensor:
    """0 in place of what is not finite, which the round's own checks report at the right agent."""
    return values.nan_to_num(0, 0, 0)


def _only_column(values: Tensor, k: int) -> Tensor:
    return values * (torch.arange(values.size(1), device=values.device) == k)
