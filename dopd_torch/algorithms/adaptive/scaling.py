"""How `AdaptiveDOPD` finds its scales: each agent's width D_i, and the ranges C and G.

An agent's own ranges are its slopes, |grad f_i| and |grad g_ij|, times its width. Mixing turns
them into the network's means, C and G_j. The width is the diameter of the set if that is not much
larger than x_i. Otherwise the agent is loose: its width starts small, and follows the distance
travelled. Nothing here squares a number that has a unit.
"""

import torch
from torch import Tensor

from dopd_torch.algorithms.adaptive.state import AdaptiveState
from dopd_torch.algorithms.base import is_power_of_two
from dopd_torch.algorithms.scales import cost_and_gradient, least_length, nonzero, row_slopes
from dopd_torch.engine.round import Round
from dopd_torch.internals import is_transformed
from dopd_torch.sets import diameter, norms

# Pure numbers, the same for every problem.
STEP = 0.1  # The longest move, in widths.
PROPORTIONAL, INTEGRAL = 2.5, 0.5  # The gains of the price.
FIRMNESS = 0.25  # The power of t by which the first of them grows, and the second shrinks.
LEAST_SQUARES = 1e-12  # Keeps rounding noise from being scaled up to a full step.
_TIGHT_1, _TIGHT_2 = 4, 16  # A tight diameter at most, in 1-norms of x and, for long x, 2-norms.
_NEAR = 8  # A set within this many times the least length in sight counts as tight too.
_FINEST = 1e-3  # Of |x|, the least first width: from a start on g = 0, steps would round away.
_PATIENCE = 8  # The round until which an agent that sees no length waits to hear of one.
_BLIND_WIDTH = 1e-3  # Its width if all lengths are 0, as in a market. The one guess with a unit.
_SPAN = 3  # A width covers this many times the distance travelled. More can feed an oscillation.
_LEAST_SHARE = 0.1  # Of the network's mean range, for an agent that starts far nearer 0 than most.
_OVERSIZE, _ROOM = 16, 4  # A width beyond the first times an agent's length is cut to the second.
_NEW_SET = 2  # A callable's diameter is an estimate, so only a change by this factor counts.
_MOST_CHANGE = 256  # The factor by which a width may change on one measurement of the slopes.
_LATE, _LATE_CHANGE = 256, 8  # From this round, that factor for an agent that has settled.
_FADE = 0.25  # What a review keeps of a loose agent's steepest constraint slopes.
_LARGEST_U = 4  # A generous bound on |u_i|, in the agent's own ranges over the network's.
_MOST_FALL = 0.5  # The share of itself that an estimate of a range may lose in a round.
_RESERVE = 0.1  # Of an agent's own part of the mean range: its estimate never falls below that.
_LOOSE_GAIN = 2  # On a loose agent's integral, which is too slow after a far start otherwise.
_MOST_RESCALE = 2  # The most that G's growth may raise it in a round. Unlike starts would diverge.
_MANY_AGENTS = 1 << 16  # Rounds of more are never recorded, so they may look at values.


def calibrated(state: AdaptiveState, now: Round) -> AdaptiveState:
    """Measure the slopes and the set; in rounds 1, 2, 4, 8, ... also review the width."""
    x, width, ranges = state["x"], state["width"], state["ranges"]
    cost, gradient = cost_and_gradient(now, x)
    measured = torch.cat([norms(gradient), row_slopes(now, x, state["g"])], 1)
    limit = diameter(now.project, x)[:, None]
    pinned = (state["pinned"] > 0) & (limit <= _NEW_SET * width) & (width <= _NEW_SET * limit)
    limit = width.where(pinned, limit)
    # A review needs time to spread before the next, so an extra calibration must not make one.
    t = now.t.long() if isinstance(now.t, Tensor) else now.t
    review = ~pinned & is_power_of_two(t)

    first = _first_width(x, limit, torch.cat([cost, state["y"]], 1), measured)
    width = width.where(width > 0, first)
    steepest = measured.maximum(state["slopes"])
    useful = _useful_width(width, state["y"], ranges, steepest)
    useful = useful.where(useful > 0, torch.zeros_like(width) + _BLIND_WIDTH * (t >= _PATIENCE))
    width = width.maximum(useful.minimum(limit)).where(review, width)
    usual = least_length(ranges, steepest)
    factor = _narrowing(state, width, limit, measured[:, 1:], usual)
    factor = factor.where(review & (t >= _PATIENCE), 1)  # A set that changes each round needs this.
    width, narrowed = width * factor, factor < 1
    loose = (width < limit) | narrowed

    # Slopes met at a far start are too steep for where the agent settles, most of all if g curves.
    cost_slope, slopes = (state["slopes"] * factor).tensor_split([1], 1)
    slopes = torch.cat([cost_slope, (_FADE * slopes).where(review & loose, slopes)], 1)
    slopes = slopes.maximum(measured)
    # S_i dwarfs a tight agent's u_i once loose agents have raised C far above its own range.
    largest_u = _LARGEST_U * (slopes * width / nonzero(ranges)).sum(1, keepdim=True)
    most = t * largest_u.square() + LEAST_SQUARES
    stale = review & ~loose & (ranges[:, :1] > 0) & (state["squares"] > most)
    # Costs may jump in the long gaps of a late run, and growth on the old slopes would run away.
    settled = (t >= _LATE) & (width < state["ceiling"]) & (x != state["anchor"]).any(1, True)
    ceiling = (_LATE_CHANGE * width).where(settled, _MOST_CHANGE * width)
    return state | {
        "squares": most.where(stale, state["squares"]).where(~narrowed, LEAST_SQUARES),
        "slopes": slopes,
        "width": width,
        "ceiling": ceiling.minimum(limit).maximum(width),
        "anchor": x.where(narrowed, state["anchor"]),
        "loose": loose.to(x.dtype),
        "pinned": pinned.to(x.dtype),
    }


def _first_width(x: Tensor, limit: Tensor, values: Tensor, slopes: Tensor) -> Tensor:
    """The diameter, `limit`, of a set that is not much larger than x; else the least length.

    The lengths are |x| and the distances at which `values` would reach 0. With none, it is 0.
    """
    size = norms(x)
    tight = limit <= (_TIGHT_1 * x.abs().sum(1, keepdim=True)).minimum(_TIGHT_2 * size)
    values, slopes = torch.cat([values, size], 1), torch.cat([slopes, torch.ones_like(size)], 1)
    least = least_length(values, slopes.where(values != 0, 0))
    tight = tight | (limit <= _NEAR * least)
    return limit.where(tight, least.maximum(_FINEST * size).minimum(limit))


def _useful_width(width: Tensor, y: Tensor, ranges: Tensor, slopes: Tensor) -> Tensor:
    """Widen an agent that cannot reach the end of a violation `y`, or that lags the network."""
    row_ranges = ranges[:, 1:]
    shortfall = (y / nonzero(row_ranges)).where((slopes[:, 1:] > 0) & (row_ranges > 0), 0)
    width = width * shortfall.amax(1, keepdim=True).clamp(1, _MOST_CHANGE)
    return width.maximum(_LEAST_SHARE * least_length(ranges, slopes))


def _narrowing(
    state: AdaptiveState, width: Tensor, limit: Tensor, slopes: Tensor, usual: Tensor
) -> Tensor:
    """The factor for a width left over from a far start or a wider set; elsewhere exactly 1."""
    # An agent that passes 0 on its way must still be able to reach its own g = 0.
    length = norms(state["x"]).maximum(least_length(state["g"], slopes))
    # One that has always been near 0 must keep up with the network's `usual` width.
    travelled = norms(state["x"] - state["anchor"]) > _ROOM * length
    wanted = (_ROOM * length).where(travelled, (_ROOM * length).maximum(usual / _ROOM))
    wanted = wanted.where((width > _OVERSIZE * length) & (length > 0), width)
    wanted = wanted.where((wanted <= _NEW_SET * limit) | (limit == 0), limit)
    return (wanted / nonzero(width)).clamp(min=1 / _MOST_CHANGE).where(wanted < width, 1)


def travelled_width(state: AdaptiveState, x: Tensor, length: Tensor) -> Tensor:
    """Follow the travel to x, as DoG does (Ivgi, Hinder and Carmon, 2023). `length` is D_i or 1."""
    travel = ((x - state["anchor"]) / length).norm(dim=1, keepdim=True)
    return (travel * (_SPAN * state["width"])).clamp(state["width"], state["ceiling"])


def tracked_ranges(state: AdaptiveState, N: float | Tensor) -> tuple[Tensor, Tensor]:
    """The agent's own ranges, and its estimate of their mean with their change added in."""
    own, last, ranges = state["slopes"] * state["width"], state["own_ranges"], state["ranges"]
    if _may_skip(own) and not own.requires_grad and own.equal(last):
        return own, ranges
    # A fall, as after a far start, is taken in parts, so that the estimate stays positive.
    share = -_RESERVE / N
    share = share.to(own) if isinstance(share, Tensor) else own.new_full((), share)
    own = own.maximum(last.sub(ranges.addcmul(own, share).relu(), alpha=_MOST_FALL))
    return own, ranges + (own - last)


def rescaled(
    state: AdaptiveState, ranges: Tensor, units: Tensor, integral: Tensor, y: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """S_i, I_i and the error to integrate, now that the ranges (in `units`, never 0) are mixed.

    Among loose agents C and G change by orders of magnitude. So such an agent keeps S_i C^2 and
    I_i / G as they were. It integrates 2 min(y, G), so that a far start does not wind I_i up.
    """
    kept = y.new_ones(()).addcmul((state["ranges"] - ranges) / units, state["loose"])
    return (
        (state["squares"] * kept[:, :1].square()).clamp(min=LEAST_SQUARES),
        integral / kept[:, 1:].clamp(min=1 / _MOST_RESCALE),
        y.lerp(_LOOSE_GAIN * y.minimum(ranges[:, 1:]), state["loose"]),
    )


def some_may_be_loose(state: AdaptiveState) -> bool:
    return not _may_skip(state["loose"]) or bool(state["loose"].any())


def _may_skip(values: Tensor) -> bool:
    """Whether `values` may be looked at, to skip work that would change no bit."""
    return len(values) > _MANY_AGENTS and values.is_cpu and not is_transformed()
