"""Moves the price, and adapts the penalty to how the network answers it.

This is ADMM's residual balancing (He, Yang and Wang, 2000), for each row, by a vote. The primal
residual is how far the price keeps moving, and the dual one how far the agent does, and how far its
price is from its neighbours'. An agent whose primal residual is the larger votes for more penalty.
Neighbours average the factor that results, and it is never below 1.
"""

import torch
from torch import Tensor

from dopd_torch.algorithms.scales import nonzero
from dopd_torch.algorithms.tracking.state import TrackingState

INTEGRAL = 1 / 4  # A price's step, as a share of the penalty's push.
_MEMORY = 16  # Rounds, of the residuals.
_STALE = 8  # The most that the primal residual can be, in present steps.
_PACE = 1 / 24  # How far a full vote moves the penalty's logarithm.
_MOVES = 1.4  # The weight of the agent's moves in the dual residual.
# Agents at their bounds always vote for more. One that slides while the price stands, as along an
# edge of a linear program, must be able to outvote several of them.
_SLIDING, _VETO = 16, -5
_DISAGREEMENT = 1.5  # Without it a ring's slow prices would raise the penalty, and slow them more.
_ROUNDING = 0.75  # Steps below eps to this power are none, or a price at rest would win the vote.
_USUAL_BILL = 2  # Price times violation, in cost scales. Beyond it, the price's steps shrink.
_WIND_UP = 5  # The most that k y^2 counts for in the step of a rising price, in usual bills.

# A price that swings without dying down is answered late, as on a one-way ring, and would diverge.
_FIRST_DAMPING = 64  # Before this round, prices are on their way from 0 anyhow.
_STRAIGHT = 0.92  # The share of a price's steps that must add up, or else it counts as swinging.
_LASTING = 0.7  # The share of its last path that it must keep, to count as not dying down.
_FAINT = 0.2  # A path too short to matter, in sqrt(cost_scale * penalty).
_BACK_OFF, _RECOVERY, _MOST_DAMPING = 4, 2, 1000  # The damping's factors up and down, and limit.


def balanced_scale(state: TrackingState) -> Tensor:
    """1 / sqrt(k), or 0 for a row of whose scale the agent has not heard."""
    return state["row_scale"] * (-0.5 * state["log_factor"]).exp()


def priced(
    state: TrackingState, own_lam: Tensor, push: Tensor, scale: Tensor, root: Tensor, move: Tensor
) -> TrackingState:
    """The state with its next price and factor. `own_lam` is the price before the exchange.

    `push` is k y, `scale` is `balanced_scale`, `root` is the same as a divisor, and `move` is that
    of x in this round, in radii.
    """
    lam, cost_scale = state["lam"], state["cost_scale"]
    # While a row cannot be met, its price rises ever more slowly, and its penalty does not.
    violation = state["y"] / nonzero(_USUAL_BILL * cost_scale)
    bill = (lam * violation + 1).relu()
    free = _WIND_UP / (push * violation * bill).clamp(min=_WIND_UP)
    step = push * free * (INTEGRAL * cost_scale.sign())
    next_lam = lam.addcdiv(step, state["damping"]).maximum(state["least_price"])

    step = next_lam - lam
    length = step.abs()
    price_drift = state["price_drift"].lerp(step * scale, 1 / _MEMORY)
    disagreement = state["disagreement"].lerp((lam - own_lam) * scale, 1 / _MEMORY)
    x_drift = state["x_drift"].lerp(move, 1 / _MEMORY)
    moving = x_drift.norm(dim=1, keepdim=True) * (_MOVES * INTEGRAL / move.size(1) ** 0.5)
    rounding = torch.finfo(lam.dtype).eps ** _ROUNDING
    moving = moving * state["row_range"] / root
    dual = moving.add(disagreement.abs(), alpha=_DISAGREEMENT)
    dual = dual.addcmul(lam.abs(), scale, value=rounding)
    # A price that has stopped must not keep winning on what its mean remembers.
    primal = price_drift.abs().minimum(_STALE * scale * length)
    vote = (free - 2).addcdiv(primal, nonzero(primal + dual), value=2)
    vote = torch.where(moving > _SLIDING * primal, _VETO, vote)
    return state | {
        "lam": next_lam,
        "lam_path": state["lam_path"] + length,
        "lam_progress": state["lam_progress"] + step,
        "price_drift": price_drift,
        "disagreement": disagreement,
        "x_drift": x_drift,
        "log_factor": state["log_factor"].add(vote, alpha=_PACE),
    }


def damped(state: TrackingState, t: int | Tensor) -> TrackingState:
    """At a calibration, back off where a price keeps swinging, and return where it does not."""
    path, damping = state["lam_path"], state["damping"]
    straight = state["lam_progress"].abs() > _STRAIGHT * path
    is_wide = path * balanced_scale(state) > _FAINT * state["cost_scale"].sqrt()
    swing, last = path * (is_wide & ~straight), state["last_swing"]
    lasting = (swing > _LASTING * last) & (last > 0) & (t >= _FIRST_DAMPING)
    damping = (_BACK_OFF * damping).where(lasting, (damping / _RECOVERY).where(straight, damping))
    return state | {
        "damping": damping.clamp(1, _MOST_DAMPING),
        "lam_path": torch.zeros_like(path),
        "lam_progress": torch.zeros_like(path),
        "last_swing": swing,
    }
