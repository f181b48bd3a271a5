"""How `LocalDOPD` finds its steps, from each agent's own slopes, set and prices.

Give each entry of x a length d_k and each term a weight w_s, a price. With J the terms' slopes,

    tau_k = d_k / sum_s |J_sk| w_s         sensitivity_s = sum_k |J_sk| d_k / w_s

are the diagonal steps of Pock and Chambolle (2011), which are stable for any positive d and w if a
row's price moves by its value over the sum of its terms' sensitivities. So d and w only set the
speed, and an agent can choose them alone. Both carry units, which therefore cancel. Curvature
shortens the steps further.
"""

import torch
from torch import Tensor

from dopd_torch.algorithms.local.state import LocalState
from dopd_torch.algorithms.scales import (
    cost_and_gradient,
    dot,
    finite,
    nonzero,
    ratio,
    row_gradients,
)
from dopd_torch.engine.round import Round
from dopd_torch.sets import weighted_projection

# Pure numbers, the same for every problem.
INTEGRAL, PROPORTIONAL = 0.75, 1.25  # The gains of the price.
_COUPLING = (INTEGRAL + 2 * PROPORTIONAL) / 4  # The steps are stable while this is below 1.
ANCHOR = 0.004  # The pull of an anchor, and the rate at which it follows.
HIGHEST_ANCHOR = 2  # Of a price, as a multiple of that price.
EPOCH = 256  # Rounds between calibrations, once past the first few.
_MEMORY, _LEAST_DELIVERY = 50, 0.02  # The rounds that q is a mean of, and its floor.
_REGROWTH = 1.02  # Of r in a round. Without r, x would never settle on a kink.
_LEAST_FACTOR = 1e-4  # A trial whose cost is infinite, as at log 0, would leave r at 0 for good.
_OF_NEED = 0.5  # d, as a share of the move that would cancel a term's constant part.
_OF_SIZE = 0.25  # Or, where no term has one, as a share of x. At most, as a share of the set.
_OF_ITSELF, _OF_SET = 0.01, 1e-6  # At least: of an entry, and for an idle agent of the set.
_SHRINK = 0.5  # What an agent that stays at 0 keeps of d at a calibration, so that it can restart.
_OF_PRICE = 0.03  # How much w grows with the price, for full meshes. More lets prices run away.
_MOST_GROWTH = 30  # Without a limit, a row that cannot be met would overflow its price.
_MOST_COST = 1e15  # The same for an agent whose cost is flat, as its price times its term's range.
_FOR_CURVATURE = 2  # 1 would do if it were known exactly. At 0, float32 keeps a small swing.
_PROBE = 0.25  # The chord over which curvature is measured, in lengths.
_BLOCKED = _PROBE / 10  # Of a shorter chord, the set may have left only rounding.
_VALUE_ROUNDING = 16  # In eps. Rounding of the cost must not pass for curvature in float32,
_TERM_ROUNDING = 1e3  # nor that of a term for a constant part, which would make d tiny.


def calibrated(state: LocalState, now: Round, used: Tensor) -> LocalState:
    """New steps and sensitivities. `used`, [N, S], says which terms are no padding."""
    x, price, terms = state["x"], state["price"], now.constraint(state["x"])
    lengths = _lengths(state, now, terms, used)
    cost, gradient = cost_and_gradient(now, x)
    bend = _gradient_change(now, x, price, lengths)
    cost_slope = gradient.abs() + bend

    load, sensitivity = torch.zeros_like(x), []  # The load is sum_s |J_sk| w_s.
    for row, heard in zip(row_gradients(now, x, used), price.split(1, 1), strict=True):
        slope = row.abs()
        span = dot(slope, lengths)
        # The price at which this term would weigh as much as the cost does.
        weight = ratio(dot(slope, cost_slope), dot(slope, slope))
        weight = (weight + _OF_PRICE * heard).minimum(_MOST_GROWTH * weight)
        # Where the cost is flat, only the price has its unit; before there is one, any will do.
        priced = (_OF_SIZE * heard * span).clamp(max=_MOST_COST)
        weight = weight.where(weight > 0, ratio(priced.where(priced > 1 / _MOST_COST, 1), span))
        load = load.addcmul(slope, weight)
        sensitivity.append(ratio(span, weight))

    # An entry that is in no term takes its step from the cost alone.
    load = load.maximum(gradient.abs()) + _FOR_CURVATURE * bend
    steps = lengths / load.where(load > 0, nonzero(load.amax(1, keepdim=True)))
    if weighted_projection(now.project) is None:  # A plain projection needs equal steps.
        steps = torch.ones_like(x) * steps.amin(1, keepdim=True)
    size = cost.abs() + dot(price, terms.abs()) + dot(load, x.abs() + lengths)
    return state | {
        "lengths": lengths,
        "steps": steps,
        # The sum takes the terms' order in memory, which may be `by_columns`.
        "sensitivity": torch.zeros_like(terms) + torch.cat(sensitivity, 1),
        "rounding": _VALUE_ROUNDING * torch.finfo(x.dtype).eps * nonzero(size),
    }


def _lengths(state: LocalState, now: Round, terms: Tensor, used: Tensor) -> Tensor:
    x, width = state["x"], state["width"]
    need, size = torch.zeros_like(x), state["x_anchor"].abs()
    for row, term in zip(row_gradients(now, x, used), terms.split(1, 1), strict=True):
        constant = (term - dot(row, x)).abs()
        rounding = _TERM_ROUNDING * torch.finfo(x.dtype).eps * dot(row.abs(), x.abs())
        need = need.maximum(ratio(constant.where(constant > rounding, 0), row.abs()))
    otherwise = (_OF_SIZE * size.amax(1, keepdim=True)).maximum(_SHRINK * state["lengths"])
    lengths = (_OF_NEED * need).where(need > 0, otherwise.maximum(_OF_SET * width))
    return lengths.maximum(_OF_ITSELF * size).minimum(_OF_SIZE * width)


def _gradient_change(now: Round, x: Tensor, price: Tensor, lengths: Tensor) -> Tensor:
    """The curvature of the Lagrangian along each entry, times that entry's length, [N, n]."""

    def gradient(x: Tensor) -> Tensor:
        return now.pull_back(
            lambda x: now.cost(x) + (now.constraint(x) * price).sum(1), x, x.new_ones(x.size(0))
        )[1]

    # Entries go up and down in turn, since a set may fix their sum.
    probe = _PROBE * lengths * (1 - 2 * (torch.arange(x.size(1), device=x.device) % 2))
    here, bend = gradient(x), torch.full_like(x, torch.inf)
    for near in (now.project(x + probe), now.project(x - probe)):
        moved, change = (near - x).abs() / lengths, (gradient(near) - here).abs()
        # The gentler side counts: the other may end at a kink or a pole.
        bend = bend.minimum(ratio(change, moved).where(moved > _BLOCKED, torch.inf))
    return finite(bend)


def delivery(state: LocalState, share: Tensor) -> Tensor:
    """q, once `share` of the round's messages came. Full steps on stale prices diverge."""
    q = state["delivery"]
    return q.lerp(share.to(q.dtype), 1 / _MEMORY).clamp(min=_LEAST_DELIVERY)


def cut_short(state: LocalState, now: Round, trial: Tensor, used: Tensor) -> LocalState:
    """Go as far toward `trial` as its effect allows, since the steps may rest on old slopes."""
    x, factor = state["x"], state["step_factor"]
    move, change = trial - x, (now.constraint(trial) - now.usage) * used
    length = dot(move, move / state["steps"]) + state["rounding"]
    response = change.square() / length
    sensitivity = state["sensitivity"].maximum(response)
    coupling = dot(response, 1 / sensitivity.clamp(min=torch.finfo(x.dtype).tiny))
    rise = (now.cost(trial) - now.charged)[:, None] + dot(state["price"], change)
    curvature = 2 * (rise - dot(now.direction, move)) / length
    taken = 1 / (factor * (_COUPLING * coupling + curvature)).clamp(min=1)
    return state | {
        "x": x.lerp(trial, taken),
        "g": now.usage.addcmul(taken, change),  # For convex terms, no less than g(x).
        "sensitivity": sensitivity,
        "step_factor": (_REGROWTH * factor * taken).clamp(_LEAST_FACTOR, 1),
    }
