"""A self-scaling variant of Algorithm 1. It is our own, and the paper's proof does not cover it."""

import torch
from torch import Tensor

from dopd_torch.algorithms.adaptive import scaling
from dopd_torch.algorithms.adaptive.scaling import INTEGRAL, LEAST_SQUARES, PROPORTIONAL, STEP
from dopd_torch.algorithms.adaptive.state import AdaptiveState, upgraded
from dopd_torch.algorithms.base import Algorithm, fields_of, initial
from dopd_torch.algorithms.scales import dot, nonzero
from dopd_torch.engine.round import Round
from dopd_torch.rows import Rows
from dopd_torch.step_sizes import raised


class AdaptiveDOPD(Algorithm[AdaptiveState], projects_by_round=True):
    """Needs no step size and no bounds, and gives the same decisions in any units.

    The price is that of a proportional-integral controller, and the step is AdaGrad's. Each agent
    works within a width D_i. C and G are the network's means of how far the cost and each row
    range over those widths (see `scaling`). With a tilde for a mixed value:

        k    = C / max(G, |y~_i|)^2,  the penalty
        p_i  = k [I~_i + 2.5 t^(1/4) y~_i]_+
        u_i  = (grad f_it(x_i) + grad g_i(x_i)' p_i) D_i / C
        x_i <- P_i[x_i - 0.1 D_i u_i / sqrt(S_i + |u_i|^2)]
        S_i <- S_i + (S_i + |u_i|^2) |new x_i - old x_i|^2 / (0.1 D_i)^2
        I_i <- [I~_i + 0.5 t^(-1/4) y~_i]_+
        y_i <- y~_i + g_i(new x_i) - g_i(old x_i)

    So S_i sums only the part of |u_i|^2 that the projection let through. `lam` is k I_i. The
    arguments are those of `Algorithm`.
    """

    fields = fields_of(AdaptiveState)
    tunes_itself = True

    def start(self, x: Tensor, g: Tensor) -> AdaptiveState:
        column, ranges = torch.zeros_like(x[:, :1]), g.new_zeros(g.size(0), 1 + g.size(1))
        return {
            **initial(x, g),
            "integral": torch.zeros_like(g),
            "squares": column + LEAST_SQUARES,
            "slopes": ranges.clone(),
            "own_ranges": ranges.clone(),
            "ranges": ranges,
            "width": column.clone(),
            "ceiling": column.clone(),
            "anchor": x.clone(),
            "loose": column.clone(),
            "pinned": column,
        }

    def upgraded(self, state: Rows) -> Rows:
        return upgraded(state)

    def calibrate(self, state: AdaptiveState, now: Round) -> AdaptiveState:
        return scaling.calibrated(state, now)

    def update(self, state: AdaptiveState, now: Round) -> AdaptiveState:
        width, some_loose = state["width"], scaling.some_may_be_loose(state)
        own_ranges, ranges = scaling.tracked_ranges(state, now.N)
        integral, y, ranges = now.mix(state["integral"], state["y"], ranges)
        squares, error = state["squares"], y
        units = nonzero(ranges)  # While all costs are flat any C will do, as it cancels in u.
        if some_loose:
            squares, integral, error = scaling.rescaled(state, ranges, units, integral, y)

        # Until the ranges have spread G can be tiny, and |y| is the better guide. k is applied in
        # two parts, since G^2 could overflow.
        cost_range, row_range = units[:, :1], nonzero(ranges[:, 1:].maximum(y.abs()))
        per_range = cost_range / row_range
        # The steps shrink as t^(-1/2), which leaves room to hold the constraint ever more firmly.
        gain = raised(now.t, scaling.FIRMNESS)
        gain = gain.to(y) if isinstance(gain, Tensor) else y.new_full((), gain)
        price = per_range * (integral.addcmul(y, gain, value=PROPORTIONAL).relu() / row_range)

        u = now.gradient(state["x"], price) * (width / cost_range)
        total = squares + dot(u, u)
        x = now.project(state["x"].addcmul(u, width / total.sqrt(), value=-STEP))
        length = nonzero(width)
        move = (x - state["x"]) / length

        integral = integral.addcdiv(error, gain, value=INTEGRAL).relu()
        return {
            **state,
            "lam": per_range * (integral / row_range),
            "squares": squares.addcmul(total, dot(move, move), value=1 / STEP**2),
            "integral": integral,
            "own_ranges": own_ranges,
            "ranges": ranges,
            "width": scaling.travelled_width(state, x, length) if some_loose else width,
            **now.track(y, state["g"], x),
        }
