"""Dual subgradient tracking, by Wang, Zhu, Sou and Lu."""

from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data

from dopd_torch.algorithms.push_sum import PushSumAlgorithm, PushSumState
from dopd_torch.engine.round import Round, RowFunction
from dopd_torch.internals import any_true
from dopd_torch.sets import Projection

_MOST_INNER_STEPS = 200
_SETTLED = 100  # In eps of |x|. A shorter inner step is rounding.


class DUST(PushSumAlgorithm, projects_by_round=True):
    """Dual subgradient tracking, for unbalanced directed graphs.

    With a tilde for a value after mixing:

        lam_i = mu~_i / w~_i
        x_i  <- argmin over X_i of sqrt(t) grad f_it(x_i)'(x - x_i) + lam_i' g_i(x) + t |x - x_i|^2
        y_i  <- y~_i + g_i(new x_i) - g_i(old x_i)
        mu_i <- [mu~_i + new y_i]_+

    Args:
        affine: promise that g is affine. One projected step then solves the argmin, and the
            search for a better point, which cannot be recorded, is skipped.

    The other arguments are those of `Algorithm`.
    """

    def __init__(
        self,
        constraint: RowFunction,
        feasible_set: Projection | None = None,
        affine: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(constraint, feasible_set, **options)
        self.affine = affine

    def prices(self, state: Data, N: Tensor) -> Tensor:
        return state.lam / max(state.t - 1, 1) ** 0.5

    def update(self, state: PushSumState, now: Round) -> PushSumState:
        mu, y, w = now.mix(state["mu"], state["y"], state["w"])
        lam, root = mu / w, now.t**0.5
        target = state["x"] - now.gradient(state["x"], lam / root) / (2 * root)
        x = now.project(target)
        if not self.affine and not x.is_meta:
            x = self._minimise(now, state["x"], x, target, lam / (2 * now.t))
        moved = now.track(y, state["g"], x)
        return {"lam": lam, "mu": (mu + moved["y"]).relu(), "w": w, **moved}

    def _minimise(
        self, now: Round, old: Tensor, x: Tensor, target: Tensor, price: Tensor
    ) -> Tensor:
        """Projected gradient steps on |x - center|^2 / 2 + price' g(x), the argmin over 2t."""
        slope = now.pull_back(now.constraint, old, price)[1]
        center = target + slope

        def moving(old: Tensor, x: Tensor) -> Tensor:
            # Each agent stops by itself, so that its result does not depend on the others.
            distance, size = (v.detach().norm(dim=1, keepdim=True) for v in (x - old, x))
            return distance > _SETTLED * torch.finfo(x.dtype).eps * size

        def goes_on(steps: Tensor, old: Tensor, x: Tensor, *_: Tensor) -> Tensor:
            return moving(old, x).any() & (steps < _MOST_INNER_STEPS)

        def step(steps: Tensor, old: Tensor, x: Tensor, last: Tensor, curvature: Tensor) -> tuple:
            slope, moves = now.pull_back(now.constraint, x, price)[1], moving(old, x)
            bend, distance = (v.detach().norm(dim=1, keepdim=True) for v in (slope - last, x - old))
            curvature = curvature.maximum((bend / distance).where(moves, 0))
            new = now.project(x - (x - center + slope) / (1 + curvature)).where(moves, x)
            return steps + 1, x.clone(), new, slope.contiguous(), curvature

        search = x.new_zeros(()), old, x, slope.contiguous(), x.new_zeros(len(x), 1)
        if torch.compiler.is_compiling():
            return torch.while_loop(goes_on, step, tuple(v.clone() for v in search))[2]
        while any_true(goes_on(*search)):
            search = step(*search)
        return search[2]
