"""Prices alone, for agents whose weights something else moves. No proof covers this rule."""

import torch
from torch import Tensor

from dopd_torch.algorithms.base import Algorithm
from dopd_torch.algorithms.scales import nonzero
from dopd_torch.engine.round import Round
from dopd_torch.rows import Rows

# Pure numbers, the same for every problem.
_SEED = 0.1  # A price grows from this share of the one at which the two slopes balance.
_INTEGRAL = 1 / 30
_REVIEW, _PROGRESS = 64, 0.97  # A violation that keeps more than this for so long has stalled.
_CALM = 15  # Noise and oscillation move a price by about 1 / _CALM of itself.
_QUICK, _SLOW = 5, 20  # The rounds that a running mean remembers.
_KEEPS_UP, _STANDS_OUT = 0.4, 0.2
_FADE = 1 / 8  # What is kept of a slope each time the round number doubles.
_NEARLY_MET = 0.02  # In bands.
_ROUNDS_PER_PASS = 32  # Measuring the slopes costs a backward pass for the cost and for each row.

_MIXED = ("debt", "band", "quick_mean", "slow_mean", "f_slope", "f_peak", "g_slope")


class Pricing(Algorithm, projects_by_round=True):
    """Proportional and integral control of each price's logarithm, with no gain to tune.

    The agent's `x` is the price that it quotes. Cost and constraint are the values at its present
    weights, of which the rule knows only the slopes that `measured` is told: C of the cost, and G
    of each row. With a tilde for a mixed value:

        y_i    <- (y_i + new g_i - old g_i)~
        u_i     = debt~_i + 0.1 C~_i
        debt_i <- clamp(debt~_i + u_i y_i / (30 B_i), 0, ceiling_i (the highest C)~_i)
        x_i    <- [debt_i + u_i y_i / max(B_i, 30 |the change in y_i|)]_+ / G~_i

    `lam` is debt / G. The band B_i is the larger of |y_i| and a mixed running mean of
    |y_i| + 15 [|y_i - its quick mean| - |its slow mean|]_+. So a steady violation moves a price
    quickly however small it is, and noise moves it little. That mean leaves out the present round,
    which would make the agents keep the median of a skewed constraint, not its mean.

    Adam moves no faster for a higher price, so a slow start would wind the price up without end.
    The ceiling stops that. It starts where the slopes balance, and doubles if progress stalls.
    """

    fields = (*Algorithm.fields, *_MIXED, "ceiling", "reviewed_mean")

    def start(self, x: Tensor, g: Tensor) -> Rows:
        zeros = {name: torch.zeros_like(g) for name in self.fields}
        return zeros | super().start(x, g) | {"ceiling": torch.ones_like(g)}

    def calibrates(self, t: int) -> bool:
        return t % _REVIEW == 0

    def calibrate(self, state: Rows, now: Round) -> Rows:
        ceiling, mean = state["ceiling"], state["slow_mean"]
        pressed = state["debt"] > 0.75 * ceiling * nonzero(state["f_peak"])
        stalled = mean >= _PROGRESS * state["reviewed_mean"]
        # A limit that is out of reach must not make the price overflow.
        raised = (2 * ceiling).clamp(max=now.t)
        return state | {"ceiling": raised.where(pressed & stalled, ceiling), "reviewed_mean": mean}

    def wants_slopes(self, state: Rows, t: int) -> bool:
        if t & (t - 1) == 0 or t % (_ROUNDS_PER_PASS * (1 + state["g"].size(1))) == 0:
            return True
        # A row that was flat so far, as a hinge is, can have no price until it is measured.
        return not state["g_slope"].all() and bool((state["y"][state["g_slope"] == 0] > 0).any())

    def measured(self, state: Rows, t: int, slopes: Tensor) -> Rows:
        """The fields that change with `slopes`, [N, 1 + m]: |grad f_i|, then each |grad g_ij|."""
        kept = torch.ones_like(state["debt"])
        if t & (t - 1) == 0:
            # Under a slack row the cost's slope dies away, and says nothing of a later price.
            kept = kept.masked_fill(state["debt"] > 0, _FADE)
        g_slope = (kept * state["g_slope"]).maximum(slopes[:, 1:])
        # Nor does it while the price is still too low.
        kept = kept.where(state["slow_mean"] < _NEARLY_MET * state["band"], 1)
        return {
            "f_slope": (kept * state["f_slope"]).maximum(slopes[:, :1]),
            "f_peak": state["f_peak"].maximum(slopes[:, :1]),
            "g_slope": g_slope,
            "debt": state["lam"] * g_slope,
        }

    def update(self, state: Rows, now: Round) -> Rows:
        g = now.constraint(state["x"])
        # Mixing debt, not lam, gives little say to an agent that has barely heard of a row's slope.
        y, debt, band, quick, slow, f_slope, f_peak, g_slope = now.mix(
            state["y"] + (g - state["g"]), *(state[name] for name in _MIXED)
        )
        size, tiny = y.abs(), torch.finfo(y.dtype).tiny
        width = band.maximum(size).clamp(min=tiny)
        unit = debt.add(nonzero(f_slope), alpha=_SEED)  # While costs are flat, any unit will do.
        debt = debt.addcmul(unit, y / width, value=_INTEGRAL).relu()
        debt = debt.minimum(nonzero(f_peak) * state["ceiling"])
        # An optimiser that answers a price within a step or two would otherwise chatter.
        width = width.maximum((y - state["y"]).abs() * (2 * _CALM))
        divisor = torch.threshold(g_slope, 0, torch.inf)
        price = debt.addcmul(unit, y / width).relu() / divisor
        now.gradient(state["x"], price)

        quick = quick.lerp(y, 1 / min(now.t, _QUICK))
        slow = slow.lerp(quick, 1 / _SLOW)
        unrest, lasting = (y - quick).abs(), slow.abs()
        wanted = size.add((unrest - lasting).relu_(), alpha=_CALM)
        # Narrowing a band while the violation dies away would raise the gain until it oscillated.
        persists = (quick.abs() >= _KEEPS_UP * lasting) & (lasting >= _STANDS_OUT * unrest)
        band = band.lerp(wanted.where(persists, wanted.maximum(band)), 1 / min(now.t, _SLOW))
        return state | {
            "x": price,
            "lam": debt / divisor,
            "y": y,
            "g": g,
            "debt": debt,
            "band": band,
            "quick_mean": quick,
            "slow_mean": slow,
            "f_slope": f_slope,
            "f_peak": f_peak,
            "g_slope": g_slope,
        }
