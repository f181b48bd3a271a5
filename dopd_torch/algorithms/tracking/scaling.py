"""The scales of `TrackingDOPD`: how hard to price a violation, and how far to try a step.

Row j's penalty is k_j = 1 / row_scale_j^2, where row_scale_j^2 is 3 times the network's mean of
|grad g_ij|^2 / b_i, and b_i is the curvature of agent i's cost: a price of k_j y then removes a
third of a violation y. Where a cost is flat, b_i is a slope over a length instead.

At each calibration agents offer their own terms (`next_row_scale` and `cost_scale`). The rounds
that follow average them, and the next calibration adopts the result. So the scales follow the
present, and leave the solution where it is. Roots are kept, as squares could overflow.
"""

import torch
from torch import Tensor

from dopd_torch.algorithms.scales import cost_and_gradient, least_length, nonzero, row_slopes
from dopd_torch.algorithms.tracking.state import TrackingState
from dopd_torch.engine.round import Round
from dopd_torch.sets import Projection, diameter, norms

EPOCH = 128  # Rounds between calibrations, once past the first few.

# Pure numbers, the same for every problem.
INTEGRAL = 1 / 8  # Of the proportional gain. More would oscillate where messages are slow.
COUPLING = 0.7  # Below 1, since neighbours take over most of the violation that a move causes.
LONGEST_TRIAL = 2  # In radii.
BLOCKED = 1e-20  # The square of a move, in radii, that is too short to show any curvature.
_GAIN = 1 / 3  # The share of a violation that its price removes.
_FLAT = 8  # A flat cost counts as one whose slope grows this many times over the agent's length.
_SPAN = 4  # An agent's length, in multiples of |x|.
_PROBE = 0.05  # Half the chord over which curvature is measured, in lengths.
_FASTEST_PRICE = 0.2  # A price's largest step, in sqrt(cost_scale) / row_scale.
_MOST_FACTOR = 16
_MOST_DAMPING = 8
_FIRST_RAISE = 64  # Before this round, prices are on their way from 0 anyhow.
_STRAIGHT = 0.4  # The share of a price's steps that must add up, for it to count as held back.
_SWINGING = 0.2  # With less than this share, it counts as swinging.
_LASTING = 0.6  # The share of its last path that a swinging price must keep, to need damping.
_FAINT = 0.01  # A path too short to need damping, in sqrt(cost_scale) / row_scale.
_AT_REST = 1e-3  # The share of itself that a price at rest may move between calibrations.
_SHORTEST_TRIAL = 1e-4, 2e-2  # Its limits, in radii. The lower is well above rounding.
_PATIENCE = 16  # Rounds that an agent waits to hear of any length at all.


def measure(state: TrackingState, now: Round, project: Projection, gain: float) -> TrackingState:
    """The state with its scales renewed."""
    x = state["x"]
    cost, gradient = cost_and_gradient(now, x)
    slope, slopes = norms(gradient), row_slopes(now, x, state["g"])
    stepped_radius = state["radius"]
    length, state = _lengths(state, now, project, cost, slope, slopes)

    way = (gradient / nonzero(slope)).where(slope > 0, x.size(1) ** -0.5)
    bend = _bend(now, project, x, way, length)
    # A chord may reach into a far steeper region than the steps do.
    stepped = 4 * state["curvature"] * (length / nonzero(stepped_radius)) * length
    bend = bend.minimum(stepped).where(stepped > 0, bend)
    # The bend keeps this from vanishing at a minimum; the old one, while a cost is absent.
    own_cost_scale = (slope * length).maximum(_PROBE * bend)
    own_cost_scale = own_cost_scale.where(own_cost_scale > 0, state["own_cost_scale"])
    cost_scale = own_cost_scale.maximum(state["cost_scale"])

    # b_i length^2. The second term fades as the cost's own curvature takes over.
    effective_bend = bend + _FLAT * cost_scale * (cost_scale / nonzero(cost_scale + _FLAT * bend))
    penalty_factor, damping = _factor_and_damping(state, now, cost_scale)
    share = gain * _GAIN * penalty_factor
    own_row_scale = (slopes * length / nonzero(share * effective_bend).sqrt()).where(
        cost_scale > 0, 0
    )
    row_scale = _adopted_row_scale(state, now, own_row_scale, cost_scale)

    # An agent with little part in a row leaves its price to others until the scales spread.
    spread = (state["row_scale"] < 2 * state["last_row_scale"]) & (
        4 * state["next_row_scale"] >= state["row_scale"]
    )
    informed = (row_scale > 0) & (cost_scale > 0) & (spread | (10 * own_row_scale > row_scale))
    lam = _plausible_lam(state, now, row_scale, cost_scale)
    ranges = slopes * length
    return {
        **state,
        "lam": lam,
        "last_lam": lam,
        "lam_path": torch.zeros_like(lam),
        "last_path": state["lam_path"],
        "penalty_factor": penalty_factor,
        "damping": damping,
        "row_scale": row_scale,
        "last_row_scale": row_scale,
        "next_row_scale": own_row_scale * (own_row_scale / nonzero(row_scale)),
        "least_row_scale": (row_scale / 4).where(informed, torch.inf),
        "row_range": ranges.where(ranges > 0, torch.inf),
        "cost_scale": own_cost_scale.maximum(
            1e-6 * state["cost_scale"]
        ),  # Once above 0, it stays so.
        "own_cost_scale": own_cost_scale,
    }


def cut_back(state: TrackingState, least: Tensor, most: Tensor) -> TrackingState:
    """Bring prices that ran away within bounds, and undo the penalty that they built up."""
    lam = state["lam"].clamp(least, most)
    ran_away = lam != state["lam"]
    penalty_factor = state["penalty_factor"].where(ran_away, 1)
    adopted = (penalty_factor / 2).clamp(min=1).sqrt()  # A scale lags its factor.
    return {
        **state,
        "lam": lam,
        "last_lam": lam.where(ran_away, state["last_lam"]),
        "lam_path": state["lam_path"].where(~ran_away, 0),
        "penalty_factor": state["penalty_factor"] / penalty_factor,
        "next_row_scale": state["next_row_scale"] * (penalty_factor / adopted),
        "row_scale": state["row_scale"] * adopted,
        "last_row_scale": state["last_row_scale"] * adopted,
        "least_row_scale": state["least_row_scale"] * adopted,
    }


def _lengths(
    state: TrackingState,
    now: Round,
    project: Projection,
    cost: Tensor,
    slope: Tensor,
    slopes: Tensor,
) -> tuple[Tensor, TrackingState]:
    """The size of the region that each agent works in, and the fields that limit its trials."""
    x, g, y, least_price = state["x"], state["g"], state["y"], state["least_price"]
    # The widest so far, so that an agent pinned for a while is ready when it is let go.
    widest = state["diameter"].maximum(diameter(project, x)[:, None])
    guess = _nearest(
        torch.cat([cost.abs(), g.abs().maximum(y.abs())], 1), torch.cat([slope, slopes], 1)
    )
    blind = 1e-6 * widest.where(widest < torch.inf, 1) * (now.t >= _PATIENCE)
    size = (_SPAN * norms(x)).maximum(1e-3 * state["longest"])
    size = size.where(size > 0, _SPAN * guess.where(guess > 0, blind))
    length = size.minimum(widest)
    longest = state["longest"].maximum(length)

    violation = g.maximum(least_price).abs().maximum(y.maximum(least_price).abs())
    radius = size.maximum(_SPAN * _nearest(violation, slopes)).minimum(widest)
    radius = radius.maximum(1e-2 * longest)
    radius = radius.where(radius > 0, size)
    # Trials across a kink shorten the step, in every direction. While x still slides along one,
    # they must stay long. On a line there is nowhere to slide.
    slid = norms(x - state["last_x"]) / nonzero(radius) * (x.size(1) > 1)
    return length, {
        **state,
        "diameter": widest,
        "longest": longest,
        "radius": radius,
        "nonzero_radius": nonzero(radius),
        "shortest_trial": (slid / 2).clamp(*_SHORTEST_TRIAL),
        "last_x": x,
    }


def _bend(now: Round, project: Projection, x: Tensor, way: Tensor, length: Tensor) -> Tensor:
    """Curvature times length^2, over a chord wide enough that a kink does not count as infinite."""
    ahead, behind = (project(x + side * length * way) for side in (_PROBE, -_PROBE))
    chord = (ahead - behind) / nonzero(length)
    rise = cost_and_gradient(now, ahead)[1] - cost_and_gradient(now, behind)[1]
    squared = chord.square().sum(1, keepdim=True)
    # A set that blocks the chord leaves only rounding to measure.
    bend = (rise * length * chord).sum(1, keepdim=True) / squared.clamp(min=1e-8)
    return bend.nan_to_num(0, 0, 0).relu()


def _factor_and_damping(
    state: TrackingState, now: Round, cost_scale: Tensor
) -> tuple[Tensor, Tensor]:
    """A factor on each row's penalty, and a divisor of its price's steps, from the price's path.

    A price that keeps moving one way has few agents to answer it, and needs more penalty. One
    that swings without dying down is answered late, over slow links, and needs shorter steps.
    """
    lam, path = state["lam"], state["lam_path"]
    penalty_factor, damping = state["penalty_factor"], state["damping"]
    progress = (lam - state["last_lam"]).abs()
    straight = (progress > _STRAIGHT * path) & (path > 0)
    changed = (2 * penalty_factor).where(straight & (now.t >= _FIRST_RAISE), penalty_factor / 2)
    # A price at rest tells nothing, so the next change meets the penalty that settled the last.
    penalty_factor = penalty_factor.where(path < _AT_REST * lam.abs(), changed)

    lasting = (path > _LASTING * state["last_path"]) & (now.t >= 2 * EPOCH)
    swinging = (
        lasting
        & (progress < _SWINGING * path)
        & (path * state["row_scale"] > _FAINT * cost_scale.sqrt())
    )
    damping = (damping / 2).where(straight, (2 * damping).where(swinging, damping))
    return penalty_factor.clamp(1, _MOST_FACTOR), damping.clamp(1, _MOST_DAMPING)


def _adopted_row_scale(
    state: TrackingState, now: Round, own_row_scale: Tensor, cost_scale: Tensor
) -> Tensor:
    """The root mean square of the last offers, each of which was own_row_scale^2 / row_scale."""
    old, offered = state["row_scale"], state["next_row_scale"]
    mean = (nonzero(old).sqrt() * nonzero(offered).sqrt()).where(offered > 0, old)
    # Offers from afar may not have arrived. And a curved row may be flat far from its limit.
    least = (0.1 * state["y"].abs() / nonzero(cost_scale).sqrt()).clamp(0.4 * old, old)
    # An agent's own term alone bounds the mean from below.
    return mean.maximum(least).maximum(own_row_scale / now.N**0.5).where(old > 0, own_row_scale)


def _plausible_lam(
    state: TrackingState, now: Round, row_scale: Tensor, cost_scale: Tensor
) -> Tensor:
    """Cut back a price that ran up on too large a penalty. None is out of reach for long."""
    pace = _FASTEST_PRICE * nonzero(cost_scale).sqrt()
    since_last = 2 * state["last_lam"].abs() * state["last_row_scale"] + EPOCH * pace
    most = since_last.minimum(now.t * pace) / nonzero(row_scale)
    return state["lam"].clamp(-most, most).where((row_scale > 0) & (cost_scale > 0), state["lam"])


def _nearest(values: Tensor, slopes: Tensor) -> Tensor:
    """The least distance at which one of the positive `values` would reach 0; 0 if none would."""
    return least_length(values, slopes.where(values > 0, 0))
