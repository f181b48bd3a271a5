"""Constant steps, for a world that moves. The paper's proof does not cover this rule."""

from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from dopd_torch.algorithms.base import Algorithm, fields_of
from dopd_torch.algorithms.scales import dot
from dopd_torch.algorithms.tracking import scaling
from dopd_torch.algorithms.tracking.state import TrackingState, first_state, upgraded
from dopd_torch.engine.round import Round, RowFunction
from dopd_torch.errors import InputError
from dopd_torch.rows import Rows
from dopd_torch.sets import Projection


class TrackingDOPD(Algorithm[TrackingState], projects_by_round=True):
    """Follows costs, budgets and sets that move, over links that may lose or delay messages.

    It needs no step size and no bounds, and gives the same decisions in any units. It is a
    linearised Tracking-ADMM (Falsone, Notarnicola, Notarstefano and Prandini, 2020). A tilde marks
    a value after the exchange, and [.]_+ leaves equalities alone:

        p_i(v) = [lam~_i + k_i (y~_i + g_i(v) - g_i(x_i))]_+
        u_i(v) = grad f_it(v) + grad g_i(v)' p_i(x_i)
        v_i    = P_i[x_i - u_i(x_i) / h_i],  a trial, with s_i = v_i - x_i
        L_i    = (s_i' (u_i(v_i) - u_i(x_i))
                  + 0.7 (g_i(v_i) - g_i(x_i))' (p_i(v_i) - p_i(x_i))) / |s_i|^2
        x_i   <- P_i[x_i - u_i(x_i) / max(h_i, L_i)]
        h_i   <- max(h_i / 2, L_i)
        lam_i <- [lam~_i + k_i y~_i / (8 c_i)]_+
        y_i   <- y~_i + g_i(new x_i) - g_i(old x_i)

    Both ends of the trial use this round's cost, so L_i is a curvature even if costs change. Before
    the trial, h_i is clamped to keep its length within limits. The penalty k_i, which turns each
    row's violation into a price, and those limits come from `scaling.measure`. So does c_i, which
    is 1 unless a price has kept swinging.

    Args:
        equalities: how many of the constraint's first columns must sum to exactly 0.
        gain: a factor on every k_i, 1 by default. More meets the constraints sooner, and the least
            cost later. It suits straight costs, where few agents answer a price.

    The other arguments are those of `Algorithm`.
    """

    fields = fields_of(TrackingState)
    tunes_itself = True
    push_sum = True
    survives_loss = True
    tries_points = True
    set_by_problem = ("equalities", "gain")

    def __init__(
        self,
        constraint: RowFunction,
        feasible_set: Projection | None = None,
        equalities: int = 0,
        gain: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(constraint, feasible_set, **options)
        if isinstance(equalities, bool) or not isinstance(equalities, Integral) or equalities < 0:
            raise InputError(
                "equalities counts the constraint's first columns that sum to exactly 0; give a "
                f"whole number, 0 or more, not {equalities!r}"
            )
        if gain is not None and not 0 < gain < torch.inf:
            raise InputError(f"gain must be a number above 0, not {gain!r}")
        self.equalities: int = int(equalities)
        self.gain: float = gain or 1.0

    def start(self, x: Tensor, g: Tensor) -> TrackingState:
        if self.equalities > g.size(1):
            raise InputError(
                f"equalities is {self.equalities}, but the constraint has shape {list(g.shape)}; "
                f"give at most {g.size(1)}"
            )
        return first_state(x, g, self.equalities)

    def upgraded(self, state: Rows) -> Rows:
        return upgraded(state)

    def calibrates(self, t: int) -> bool:
        return super().calibrates(t) or t % scaling.EPOCH == 0

    def calibrate(self, state: TrackingState, now: Round) -> TrackingState:
        return scaling.measure(state, now, now.project, self.gain)

    def clamp_prices(self, state: TrackingState, least: Tensor, most: Tensor) -> TrackingState:
        return scaling.cut_back(state, least, most)

    def update(self, state: TrackingState, now: Round) -> TrackingState:
        (lam, row_scale, next_row_scale, cost_scale), (y,) = now.exchange(
            [state["lam"], state["row_scale"], state["next_row_scale"], state["cost_scale"]],
            [state["y"]],
        )
        x, least_price = state["x"], state["least_price"]
        radius, nonzero_radius = state["radius"], state["nonzero_radius"]
        # Until it hears of any cost, an agent prices violations in a unit of its own, which cancels
        # in its step. It must keep nothing in that unit.
        has_cost = cost_scale > 0
        root = row_scale.maximum(state["least_row_scale"]).where(has_cost, state["row_range"])
        push = y / root / root  # k is 1 / root^2, which alone could overflow.
        asked = lam + push
        price = asked.maximum(least_price)

        slope = now.gradient(x, price)
        steepest = slope.abs().amax(1, keepdim=True)
        sloped = steepest > 0
        steepest = steepest.where(sloped, 1)
        # h times the radius: the slope that would move x by one radius.
        curvature = state["curvature"].clamp(
            steepest / scaling.LONGEST_TRIAL, steepest / state["shortest_trial"]
        )
        trial = now.project(x.addcmul(slope / curvature, radius, value=-1))

        g, trial_slope = _usage_and_slope(now, trial, price)
        move, used = (trial - x) / nonzero_radius, g - now.usage
        price_rise = asked.addcdiv(used / root, root).maximum(least_price) - price
        work = dot(move, trial_slope - slope).addcdiv(
            dot(price_rise, used), nonzero_radius, value=scaling.COUPLING
        )
        # A trial that overflowed counts as very steep.
        met = (work / dot(move, move).clamp(min=scaling.BLOCKED)).nan_to_num(
            torch.finfo(x.dtype).max
        )
        x = now.project(x.addcmul(slope / curvature.maximum(met), radius, value=-1))

        next_lam = lam.addcdiv(push * has_cost, state["damping"], value=scaling.INTEGRAL).maximum(
            least_price
        )
        return {
            **state,
            "lam": next_lam,
            "row_scale": row_scale,
            "next_row_scale": next_row_scale,
            "cost_scale": cost_scale,
            "curvature": met.maximum(curvature / 2).where(sloped & has_cost, state["curvature"]),
            "lam_path": state["lam_path"] + (next_lam - lam).abs(),
            **now.track(y, state["g"], x),
        }


def _usage_and_slope(now: Round, x: Tensor, price: Tensor) -> tuple[Tensor, Tensor]:
    """g(x), and what `now.gradient` would return, without charging the round."""
    values, slope = now.pull_back(
        lambda x: torch.cat([now.cost(x)[:, None], now.constraint(x)], 1),
        x,
        torch.nn.functional.pad(price, (1, 0), value=1.0),
    )
    return values[:, 1:], slope
