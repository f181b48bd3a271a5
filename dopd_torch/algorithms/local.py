"""Constraints whose rows each involve a few neighbours. The paper's proof does not cover this."""

from typing import Any

import torch
from torch import Tensor

from dopd_torch.algorithms.base import Algorithm
from dopd_torch.algorithms.local_scales import scales
from dopd_torch.engine.round import Round, RowFunction
from dopd_torch.errors import InputError
from dopd_torch.internals import values_of
from dopd_torch.network.relay import Arrivals, LocalRows
from dopd_torch.rows import Rows
from dopd_torch.sets import Projection, diameter, weighted_projection

# Pure numbers, the same for every problem.
_INTEGRAL, _PROPORTIONAL = 0.75, 1.25  # Stable while the first and twice the second sum below 4.
_STRAIN = (_INTEGRAL + 2 * _PROPORTIONAL) / 4
_REGROWTH, _LEAST_TRUST = 1.02, 1e-4  # Of steps that had to be cut, as at a kink.
_ANCHOR = 0.004
_RESCALE_EVERY = 256
_PACE_MEMORY, _SLOWEST = 50, 0.02


class LocalDOPD(Algorithm, projects_by_round=True):
    """One agent keeps each row's price, and only the agents in that row hear of it.

    Term s of agent i, `constraint(x)[i, s]`, adds to row `rows[i, s]`, and each row must sum to 0
    or less. With y_j the sum of the terms that its keeper last heard, and u_j = y_j over the sum of
    their softness, a round is a primal-dual step, with both sides drawn toward their recent means:

        lam_j <- [lam_j + q (0.75 u_j + 0.004 (mean lam_j - lam_j))]_+
        p_j    = [lam_j + 1.25 u_j]_+
        x_i   <- P_i[x_i - q steps_i (grad f_it + grad g_i' p) + 0.004 q (mean x_i - x_i)]

    The means damp the slow swings of long paths, as restarts would, and q is the share of its
    messages that an agent has lately received. A move is cut short where it proves too long for
    the curvature. Steps need no tuning (see `local_scales`), but sets must be bounded.

    Args:
        rows: integers [N, S], with -1 for padding. With `DistributedMixing`, those of all agents.
        keepers: [M], the agent that keeps each row. By default, agent j keeps row j.
        fixed_slopes: a promise that costs and terms are linear, with slopes that never change.
            Moves then go unchecked, which halves a round's work.

    The other arguments are those of `Algorithm`. A round's edges take no weights. `state.lam[i, k]`
    is the price of the k-th row that agent i keeps, and `state.y[i, k]` is its value.
    """

    fields = (
        *Algorithm.fields,
        *("x_anchor", "lam_anchor", "price", "heard_terms", "heard_softness", "pace"),
        *("steps", "softness", "lengths", "width", "rounding", "trust"),
    )
    push_sum = True  # Any directed graph will do.
    survives_loss = True
    is_local = True
    set_by_problem = ("fixed_slopes",)
    local_rows: LocalRows

    def __init__(
        self,
        constraint: RowFunction,
        feasible_set: Projection,
        rows: Tensor,
        keepers: Tensor | None = None,
        fixed_slopes: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(constraint, feasible_set, **options)
        self.local_rows, self.fixed_slopes = LocalRows(rows, keepers, self.mixing), fixed_slopes

    def start(self, x: Tensor, g: Tensor) -> Rows:
        if g.shape != self.local_rows.to(x.device).used.shape:
            raise InputError(
                f"the constraint returned shape {list(g.shape)}; it must be "
                f"{list(self.local_rows.used.shape)}, a term for each entry of rows"
            )
        width = diameter(self.feasible_set, x)[:, None]
        finite = values_of(width.isfinite())
        if finite is not None and not finite.all():
            raise InputError("LocalDOPD scales its steps to the feasible set; give a bounded one")
        width, heard = width.where(width > 0, 1), self.local_rows.term_pair.shape
        shapes = {
            heard: ("heard_terms", "heard_softness"),
            heard[:2]: ("lam", "lam_anchor", "y"),
        }
        return {
            **{name: x.new_zeros(shape) for shape, names in shapes.items() for name in names},
            **{name: torch.zeros_like(g) for name in ("price", "softness")},
            **{name: torch.ones_like(width) for name in ("pace", "trust", "rounding")},
            **{"x": x, "x_anchor": x.clone(), "g": g, "width": width},
            **{"steps": torch.ones_like(x), "lengths": width.expand_as(x).contiguous()},
        }

    def calibrates(self, t: int) -> bool:
        return super().calibrates(t) or t % _RESCALE_EVERY == 0

    def calibrate(self, state: Rows, now: Round) -> Rows:
        alike = weighted_projection(now.project) is None
        return state | scales(state, now, now.project, self.local_rows.used, alike)

    def update(self, state: Rows, now: Round) -> Rows:
        assert isinstance(now.network, Arrivals)
        share = now.network.share.to(state["pace"].dtype)
        pace = state["pace"].lerp(share, 1 / _PACE_MEMORY).clamp(min=_SLOWEST)
        state = state | {"pace": pace}
        state |= self._prices(state, now.network)
        state |= self._move(state, now)
        # Terms of different rows have no sum worth the name, so a round reports the rows' excess.
        now.usage = state["y"].relu().sum(1, keepdim=True)
        return state

    def _prices(self, state: Rows, arrivals: Arrivals) -> Rows:
        terms = self.local_rows.to_keepers(state["g"], state["heard_terms"], arrivals)
        softness = self.local_rows.to_keepers(state["softness"], state["heard_softness"], arrivals)
        y, total, pace = terms.sum(2), softness.sum(2), state["pace"]
        push = y / total.where(total > 0, torch.inf)
        lam, anchor = state["lam"], state["lam_anchor"]
        lam = (lam + pace * (_INTEGRAL * push + _ANCHOR * (anchor - lam))).relu()
        price = (lam + _PROPORTIONAL * push).relu()
        return {
            "lam": lam,
            # A price that wound up while its row could not be met must not be held up by its mean.
            "lam_anchor": anchor.lerp(lam, _ANCHOR * pace).minimum(2 * lam),
            "y": y,
            "price": self.local_rows.from_keepers(price, state["price"], arrivals),
            "heard_terms": terms,
            "heard_softness": softness,
        }

    def _move(self, state: Rows, now: Round) -> Rows:
        x, steps, anchor, pace = (state[name] for name in ("x", "steps", "x_anchor", "pace"))
        slope, speed = now.gradient(x, state["price"]), pace * state["trust"]
        aim = x.lerp(anchor, _ANCHOR * speed).addcmul(speed * steps, slope, value=-1)
        weighted = weighted_projection(now.project)
        trial = now.project(aim) if weighted is None else weighted(aim, steps)
        if self.fixed_slopes:
            moved = {"x": trial, "g": now.constraint(trial)}
        else:
            moved = self._cut_short(state, now, trial)
        return moved | {"x_anchor": anchor.lerp(moved["x"], _ANCHOR * pace)}

    def _cut_short(self, state: Rows, now: Round, trial: Tensor) -> Rows:
        """The steps rest on slopes of up to 256 rounds ago, so hold the move against its effect."""
        x, price, steps, trust = (state[name] for name in ("x", "price", "steps", "trust"))
        move, change = trial - x, (now.constraint(trial) - now.usage) * self.local_rows.used
        length = _dot(move, move / steps) + state["rounding"]
        response = change.square() / length
        softness = state["softness"].maximum(response)
        strain = _dot(response, 1 / softness.clamp(min=torch.finfo(x.dtype).tiny))
        rise = (now.cost(trial) - now.charged)[:, None] + _dot(price, change)
        bend = rise - _dot(now.direction, move)
        taken = 1 / (trust * (_STRAIN * strain + 2 * bend / length)).clamp(min=1)
        return {
            "x": x.lerp(trial, taken),
            "g": now.usage.addcmul(taken, change),  # For convex terms, no less than g(x).
            "softness": softness,
            "trust": (_REGROWTH * trust * taken).clamp(_LEAST_TRUST, 1),
        }


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1, keepdim=True)
