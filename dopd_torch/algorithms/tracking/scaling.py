"""The scales of `TrackingDOPD`: a unit for each entry of x, and a penalty for each row.

As in Ruiz's equilibration, columns and rows are scaled in turn, once at each calibration. With a_jv
the slope of row j in entry v, h_v the cost's curvature, and C the network's cost scale:

    unit_v   = (h_v + slope_v^2 / C + sum_j k_j a_jv^2)^(-1/2)
    1 / k_j  = 3 mean_i sum_v a_jv^2 / b_v,    b_v = h_v + 10 force_v / length_v

So a price of k_j y removes a third of a violation y. Where a cost is flat, b_v is the force on the
entry over the length that it works on. The agents find the mean by averaging, into which each keeps
blending its own term. That needs neither N nor a common clock. Roots are kept, as squares overflow.
"""

import torch
from torch import Tensor

from dopd_torch.algorithms.scales import (
    Jacobian,
    cost_and_gradient,
    finite,
    hypot,
    least_length,
    nonzero,
    ratio,
)
from dopd_torch.algorithms.tracking.balancing import balanced_scale
from dopd_torch.algorithms.tracking.state import TrackingState
from dopd_torch.engine.round import Round
from dopd_torch.sets import by_block, norms, widths

EPOCH = 128  # Rounds between calibrations, once past the first few.

_GAIN = 1 / 3  # The share of a violation that its price removes.
_FLAT = 10  # A flat cost counts as one whose slope grows this many times over its length.
_FADE = 8  # That term fades where the cost's own curvature takes over.
_SPAN = 3  # An agent's length, in multiples of |x|.
_PROBE = 0.05  # The chord over which curvature is measured, in lengths.
_OWN_WEIGHT = 1 / 32  # The least. It starts at 1, so that first guesses are soon forgotten.
_HALVED_AFTER = 4  # Rounds, after which that weight is 1/2.
_SHORTEST_TRIAL = 1e-4, 2e-2  # Its limits, in radii. The lower lets x leave a pole.
_OF_SLIDE = 0.5  # Between them, it is this share of the way since the last calibration.
_BLOCKED = 1e-4 * _PROBE  # In lengths. A set that blocks the chord leaves only rounding to measure.

# The force on an entry that costs nothing is that of the prices, or a share of these cost scales.
_PRICES, _OWN_COSTS, _ALL_COSTS = 1.5, 0.5, 0.5
_MOST_BILLS = 4  # Limits an agent's cost scale, or an idle, costly backstop would set the mean.
# An entry near 0 must keep a length, or a large penalty would hold it there for good.
_LEAST_SIZE = 1.5  # In sqrt(cost_scale) units.
_SHRINK = 0.5  # The share of its radius that an agent keeps at a calibration.
_DATA_ROUNDING = 1e-12  # A row's value this far below what the cost suggests counts as 0.
_PATIENCE = 16  # Rounds that an agent waits to hear of any length at all.
_BLIND_LENGTH = 1e-3  # Its length after that, as in a market. The one guess with a unit.


def blended(state: TrackingState) -> tuple[Tensor, Tensor]:
    """The row and cost scales that an agent sends, with its own terms blended in."""
    weight = state["own_weight"]
    kept, own = state["row_scale"] * (1 - weight).sqrt(), state["own_row_scale"] * weight.sqrt()
    return hypot(kept, own), state["cost_scale"].lerp(state["own_cost_scale"], weight)


def measured(state: TrackingState, now: Round, gain: float) -> TrackingState:
    """The state with the agent's own scales renewed."""
    x, jacobian = state["x"], Jacobian(now, state["x"], state["g"])
    cost, gradient = cost_and_gradient(now, x)
    slope = by_block(now.project, norms, gradient).abs()
    root_curvature = _root_curvature(
        state, now, gradient, slope, ratio(cost.abs(), norms(gradient))
    )
    unit = _units(state, now, jacobian, gradient, root_curvature)
    row_slopes = jacobian.row_norms(unit)
    size = _size(state, now, unit, row_slopes, slope, root_curvature)
    radius = size * unit
    length = radius.minimum(widths(now.project, x))

    # All of these are costs: a slope times a length, or a curvature times its square.
    bend, own = (root_curvature * length).square(), slope * length
    bill = finite(now.pull_back(now.constraint, x, state["lam"])[1]) * length
    largest_bill = state["largest_bill"].maximum(norms(bill))
    own_cost_scale = norms(gradient * length).maximum(_PROBE * bend.amax(1, keepdim=True))
    billed = own_cost_scale.minimum(_MOST_BILLS * largest_bill)
    own_cost_scale = _first_positive(billed, own_cost_scale, state["own_cost_scale"])
    force = own.maximum(_PRICES * by_block(now.project, norms, bill).abs())
    force = force.maximum((_OWN_COSTS * own_cost_scale).maximum(_ALL_COSTS * state["cost_scale"]))
    stiffness = bend + _FLAT * force * ratio(force, force + _FADE * bend)
    response = (
        length / nonzero(gain * _GAIN * stiffness * state["caution"]).sqrt() * (stiffness > 0)
    )

    # Trials across a kink shorten the step, in every direction. While x still slides along one,
    # they must stay long. On a line there is nowhere to slide.
    slid = norms(ratio(x - state["last_x"], radius)) * (x.size(1) > 1)
    own_weight = _HALVED_AFTER / (now.t + (_HALVED_AFTER - 1))
    return state | {
        "radius": radius,
        "shortest_trial": (_OF_SLIDE * slid).clamp(*_SHORTEST_TRIAL),
        "last_x": x,
        # An agent that is pinned for a while keeps its terms, and is ready when it is let go.
        "own_row_scale": _first_positive(jacobian.row_norms(response), state["own_row_scale"]),
        "row_range": row_slopes * size,
        "own_cost_scale": own_cost_scale,
        "largest_bill": largest_bill,
        "own_weight": (torch.zeros_like(size) + own_weight).clamp(min=_OWN_WEIGHT),
    }


def _root_curvature(
    state: TrackingState, now: Round, gradient: Tensor, slope: Tensor, guess: Tensor
) -> Tensor:
    """sqrt(h_v), by a chord to each side. The gentler counts: the other may cross a kink."""
    x, project = state["x"], now.project
    length = _first_positive(state["radius"], x.abs(), guess, torch.full_like(x, _BLIND_LENGTH))
    length = by_block(project, _greatest, length).minimum(widths(project, x))
    way = _PROBE * length * (gradient / nonzero(slope)).where(slope > 0, 1)
    roots = []
    for point in project(x + way), project(x - way):
        chord = by_block(project, norms, point - x).abs()
        rise = by_block(project, norms, cost_and_gradient(now, point)[1] - gradient).abs()
        root = _root(rise) / nonzero(chord).sqrt()
        roots.append(root.where(chord > _BLOCKED * length, torch.inf))
    return finite(torch.minimum(*roots)).expand_as(x)


def _units(
    state: TrackingState, now: Round, jacobian: Jacobian, gradient: Tensor, root_curvature: Tensor
) -> Tensor:
    """How far each entry moves for a cost of 1. Those that a set ties together share the least."""
    root, cost_scale = balanced_scale(state), state["cost_scale"]
    by_rows = jacobian.column_norms(ratio(torch.ones_like(root), root))
    stiffness = hypot(hypot(root_curvature, by_rows), ratio(gradient, _root(cost_scale)))
    stiffness = by_block(now.project, _greatest, stiffness * (cost_scale > 0)).expand_as(gradient)
    unit = ratio(torch.ones_like(stiffness), stiffness)
    return _first_positive(unit, _greatest(unit), torch.ones_like(unit))


def _size(
    state: TrackingState,
    now: Round,
    unit: Tensor,
    row_slopes: Tensor,
    slope: Tensor,
    root_curvature: Tensor,
) -> Tensor:
    """The agent's length in units, [N, 1]."""
    cost_scale = state["cost_scale"]
    size = (_SPAN * norms(state["x"] / unit)).maximum(_SHRINK * _greatest(state["radius"] / unit))
    is_priced = ((row_slopes > 0) & (state["row_scale"] > 0)).any(1, keepdim=True)
    # Reaching the end of a violation lets a backstop that is needed after all raise the cost scale.
    violation = state["y"].maximum(state["least_price"]).abs()
    reach = least_length(violation, row_slopes * (violation > 0))
    least = reach.maximum(_LEAST_SIZE * _root(cost_scale)) * is_priced

    # From x = 0 it guesses: the way to its cost's minimum, or to where a row would be 0.
    newton = _greatest(ratio(ratio(slope, root_curvature), root_curvature) / unit)
    values = state["g"].abs().maximum(state["y"].abs())
    to_rows = least_length(values, row_slopes * (values > _DATA_ROUNDING * newton * row_slopes))
    guess = _SPAN * _first_positive(newton.minimum(to_rows), newton, to_rows)
    # Without a slope of its own, it had better hear of the others' scales first.
    late = now.t >= _PATIENCE
    guess = guess * ((_greatest(slope) > 0) | late | ((cost_scale == 0) & (now.t > 1)))
    blind = _BLIND_LENGTH / _greatest(unit) * (late & ~is_priced)
    return _first_positive(size, guess, blind).maximum(least)


def _first_positive(*choices: Tensor) -> Tensor:
    chosen, *others = choices
    for other in others:
        chosen = chosen.where(chosen > 0, other)
    return chosen


def _greatest(values: Tensor) -> Tensor:
    return values.amax(1, keepdim=True)


def _root(values: Tensor) -> Tensor:
    """A square root with a finite derivative at 0."""
    return nonzero(values).sqrt() * (values > 0)
