"""Prices alone, for agents whose weights something else moves. No proof covers this rule."""

import torch
from torch import Tensor

from dopd_torch.algorithms.base import Algorithm, fields_of
from dopd_torch.algorithms.equalities import checked_equalities, is_equality
from dopd_torch.algorithms.pricing import scaling
from dopd_torch.algorithms.pricing.state import RELEASED_NAMES, PricingState, first_state
from dopd_torch.algorithms.scales import nonzero
from dopd_torch.engine.round import Round, RowFunction
from dopd_torch.network.mixing import Mixing
from dopd_torch.network.transport import Reliable
from dopd_torch.rows import Rows, renamed


class Pricing(Algorithm[PricingState], projects_by_round=True):
    """Proportional and integral control of each price's logarithm, with no gain to tune.

    The agent's `x` is the price that it quotes. Cost and constraint are the values at its present
    weights, of which the rule knows only the slopes that `scaling.with_slopes` is told: C of the
    cost, and G of each row. With I for the integral term, and a tilde for a mixed value:

        y_i <- (y_i + new g_i - old g_i)~
        u_i  = |I~_i| + 0.1 C~_i
        I_i <- clamp(I~_i + u_i y_i / (30 B_i), 0, ceiling_i (the highest C)~_i)
        x_i <- [I_i + u_i y_i / max(B_i, 30 |the change in y_i|)]_+ / G~_i

    For an equality, [.]_+ is left out and the clamp is symmetric about 0.

    `lam` is I / G. The band B_i is the larger of |y_i| and a mixed running mean of
    |y_i| + 15 [|y_i - its quick mean| - |its slow mean|]_+. So a steady violation moves a price
    quickly however small it is, and noise moves it little. That mean leaves out the present round,
    which would make the agents keep the median of a skewed constraint, not its mean.
    """

    fields = fields_of(PricingState)
    survives_loss = True
    equalities = 0
    is_late = False  # Whether a price is first used a step after the round that quotes it.

    def __init__(
        self,
        constraint: RowFunction,
        equalities: int = 0,
        mixing: Mixing | None = None,
        patience: int | None = None,
    ) -> None:
        super().__init__(constraint, mixing=mixing, patience=patience)
        self.equalities = checked_equalities(equalities)

    def start(self, x: Tensor, g: Tensor) -> PricingState:
        return first_state(x, g)

    def upgraded(self, state: Rows) -> Rows:
        return renamed(state, RELEASED_NAMES)

    def calibrates(self, t: int) -> bool:
        return t % scaling.REVIEW == 0

    def calibrate(self, state: PricingState, now: Round) -> PricingState:
        return scaling.with_ceiling(state, int(now.t), self.equalities)

    def update(self, state: PricingState, now: Round) -> PricingState:
        g = now.constraint(state["x"])
        # Mixing I, not lam, gives little say to an agent that has barely heard of a row's slope.
        y, shared = state["y"] + (g - state["g"]), [state["integral"], state["band"]]
        shared += [state["quick_mean"], state["slow_mean"]]
        shared += [state["f_slope"], state["f_peak"], state["g_slope"]]
        if isinstance(now.network, Reliable):
            y, *shared = now.mix(y, *shared)
        else:
            [*shared], (y,) = now.exchange(shared, [y])
        integral, band, quick, slow, f_slope, f_peak, g_slope = shared
        width = band.maximum(y.abs()).clamp_min_(torch.finfo(y.dtype).tiny)
        # While costs are flat, any unit will do.
        unit = integral.abs().add_(nonzero(f_slope), alpha=scaling.SEED)
        most = nonzero(f_peak) * state["ceiling"]
        integral = integral.addcmul(unit, y / width, value=scaling.INTEGRAL_GAIN)
        integral = self._signed(integral.clamp(-most, most))
        # An optimiser that answers a price within a step or two would otherwise chatter.
        change = y - state["y"]
        width = width.maximum(change.abs() * scaling.CHATTER_MARGIN)
        # A late price would set momentum swinging, so it has half the gain and looks two steps on.
        error = change.add(y, alpha=scaling.LATE_GAIN) if self.is_late else y
        divisor = torch.threshold(g_slope, 0, torch.inf)
        price = self._signed(integral.addcmul(unit, error / width)) / divisor
        now.gradient(state["x"], price)

        state = state | {"x": price, "lam": integral / divisor, "y": y, "g": g}
        state |= {"integral": integral, "band": band, "quick_mean": quick, "slow_mean": slow}
        state |= {"f_slope": f_slope, "f_peak": f_peak, "g_slope": g_slope}
        return scaling.with_band(state, int(now.t))

    def _signed(self, prices: Tensor) -> Tensor:
        if not self.equalities:
            return prices.relu()
        return prices.where(is_equality(prices, self.equalities), prices.relu())
