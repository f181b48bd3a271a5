"""How `Pricing` tunes itself: its slopes, its proportional band, and its anti-windup ceiling."""

import torch
from torch import Tensor

from dopd_torch.algorithms.base import is_power_of_two
from dopd_torch.algorithms.equalities import violation
from dopd_torch.algorithms.pricing.state import PricingState
from dopd_torch.algorithms.scales import nonzero

# Pure numbers, the same for every problem.
SEED = 0.1  # A price grows from this share of the one at which the two slopes balance.
INTEGRAL_GAIN = 1 / 30
NOISE_MARGIN = 15  # Noise and oscillation move a price by about 1 / NOISE_MARGIN of itself.
CHATTER_MARGIN = 30.0  # A band is at least this many times a round's change of y.
LATE_GAIN = 0.5  # Of the proportional term, for a price that is first used a step later.
REVIEW, _PROGRESS = 64, 0.97  # A violation that keeps more than this for so long has stalled.
# A rate's proxy steepens as the limit is neared, so the price that it needs is often above the one
# at which the first slopes balanced.
PROXY_CEILING = 4
_CEILING_GROWTH = 2  # At a review that finds a price held down.
_AT_CEILING = 0.75  # An integral above this share of its ceiling presses against it.
_QUICK, _SLOW = 5, 20  # The rounds that a running mean remembers.
_KEEPS_UP, _STANDS_OUT = 0.4, 0.2  # The least quick / slow mean, and slow mean / noise, that last.
_FADE = 1 / 8  # What is kept of a slope each time the round number doubles.
_NEARLY_MET = 0.02  # In bands. Above this violation, a price is too low for its slope to fade.
_ROUNDS_PER_PASS = 32  # Measuring the slopes costs a backward pass for the cost and for each row.


def wants_slopes(state: PricingState, t: int, equalities: int) -> bool:
    if is_power_of_two(t) or t % (_ROUNDS_PER_PASS * (1 + state["g"].size(1))) == 0:
        return True
    # A row that was flat so far, as a hinge is, can have no price until it is measured.
    if state["g_slope"].all():
        return False
    return bool((violation(state["y"], equalities)[state["g_slope"] == 0] > 0).any())


def with_slopes(state: PricingState, t: int, slopes: Tensor, equalities: int) -> PricingState:
    """Take in `slopes`, [N, 1 + m]: |grad f_i|, then each |grad g_ij|. `lam` stays as it is."""
    kept = torch.ones_like(state["integral"])
    if is_power_of_two(t):
        # Old slopes fade, or those of a steep start would let noise swing a low price. Under a
        # slack row they stay: there the cost's slope dies away, and says nothing of a later price.
        kept = kept.masked_fill(state["integral"] != 0, _FADE)
    g_slope = (kept * state["g_slope"]).maximum(slopes[:, 1:])
    # Nor does it while the price is still too low.
    kept = kept.where(violation(state["slow_mean"], equalities) < _NEARLY_MET * state["band"], 1)
    return state | {
        "f_slope": (kept * state["f_slope"]).maximum(slopes[:, :1]),
        "f_peak": state["f_peak"].maximum(slopes[:, :1]),
        "g_slope": g_slope,
        "integral": state["lam"] * g_slope,
    }


def with_band(state: PricingState, t: int) -> PricingState:
    """Take this round's y into the running means, and widen the band by the noise around them."""
    y, band = state["y"], state["band"]
    quick = state["quick_mean"].lerp(y, 1 / min(t, _QUICK))
    slow = state["slow_mean"].lerp(quick, 1 / _SLOW)
    noise, lasting = (y - quick).abs(), slow.abs()
    # Minibatch noise widens the band, but not while a larger violation lasts beneath it.
    wanted = y.abs().add((noise - lasting).relu_(), alpha=NOISE_MARGIN)
    # Narrowing a band while the violation dies away would raise the gain until it oscillated,
    # and narrowing it when only noise is left would let that noise swing the price.
    persists = (quick.abs() >= _KEEPS_UP * lasting) & (lasting >= _STANDS_OUT * noise)
    band = band.lerp(wanted.where(persists, wanted.maximum(band)), 1 / min(t, _SLOW))
    return state | {"band": band, "quick_mean": quick, "slow_mean": slow}


def with_ceiling(state: PricingState, t: int, equalities: int) -> PricingState:
    """Double a ceiling that holds a price down while the violation has stalled.

    Adam moves no faster for a higher price, so with no ceiling a slow start would wind the price
    up without end. It starts where the slopes balance, which is too low if a steep agent is stuck.
    """
    ceiling, mean = state["ceiling"], violation(state["slow_mean"], equalities)
    # Doubling in any other case would bring back that wind-up.
    pressed = state["integral"].abs() > _AT_CEILING * ceiling * nonzero(state["f_peak"])
    stalled = mean >= _PROGRESS * state["reviewed_mean"]
    # A limit that is out of reach must not make the price overflow.
    raised = (_CEILING_GROWTH * ceiling).clamp(max=t)
    return state | {"ceiling": raised.where(pressed & stalled, ceiling), "reviewed_mean": mean}
