"""Tells the noise in an agent's costs from news, and corrects its gradient for the noise.

Filter k holds the gradient, at the present x, of a mean of the past costs that gives the newest
the weight a_k, or 1/t if that is more. It holds it as a correction c_k to the newest cost's
gradient, so a move of x leaves it valid. With e that gradient less the last cost's:

    error_k = c_k - e,    c_k <- (1 - a_k) error_k,    loss_k <- a running mean of |error_k|^2

The agent mixes the filters with the least loss. When a quick one leaves that mix by more than noise
can explain, the cost has jumped, and the slow ones restart from it. A cost that does not change has
e = 0, and so no correction.
"""

import torch
from torch import Tensor

from dopd_torch.algorithms.scales import dot, nonzero, ratio
from dopd_torch.algorithms.tracking.state import FILTER_GAINS, TrackingState
from dopd_torch.internals import is_transformed, values_of

_LONGER = 8  # The losses are remembered this many times as long as the scales: for 256 rounds.
_SHARPNESS = 48  # A filter with twice the least loss has e^-48 of the weight.
_TILT = 0.7  # With equal losses, a filter has twice the weight of the next quicker one.
_WATCHER = 2  # The filter that tells of a jump.
_JUMP = 0.8  # Its squared distance from the mix then, in least losses: 3.5 standard deviations.
_FIRST_GAIN = 0.5  # A filter that starts afresh is the plain mean of two costs, then of three, ...
# Under noise, steps are shorter and penalties higher. A noisy curvature would otherwise keep x
# jumping, and only the quickest filter could follow.
_MOST_CAUTION = 1
_LOUD = 0.03  # The least loss, in own cost scales squared, at which there is half of that caution.


def filtered(state: TrackingState, gradient: Tensor) -> tuple[Tensor, TrackingState]:
    """The correction to this round's `gradient`, and the state with its filters renewed."""
    least_gain = state["least_gain"]
    change = (gradient - state["last_gradient"]) * (least_gain < 1)  # A first gradient is none.
    if all(map(_is_zero, (change, state["losses"], state["corrections"]))):  # Spare the work.
        return change, state | {"least_gain": least_gain.clamp(max=_FIRST_GAIN)}
    order = torch.arange(len(FILTER_GAINS)).to(gradient)
    errors = state["corrections"].unflatten(1, (len(order), -1)) - change[:, None]
    unit = _unit(state)
    shares = errors * unit[:, None]
    losses = state["losses"].lerp(dot(shares, shares)[..., 0], state["own_weight"] / _LONGER)
    lowest = losses.amin(1, keepdim=True)
    least = lowest.clamp(min=torch.finfo(losses.dtype).eps ** 2)
    weights = (_TILT * order).addcdiv(losses, least, value=-_SHARPNESS).softmax(1)
    # Filters take in today's cost only after the move. If the move depended on the same noise as
    # the curvature that carries them along, they would be biased.
    correction = (weights[:, 1:, None] * errors[:, 1:]).sum(1)

    gains = least_gain.maximum(least_gain.new_tensor(FILTER_GAINS))
    corrections = errors.addcmul(errors, gains[..., None], value=-1)
    watcher = corrections[:, _WATCHER]
    apart = (watcher - correction) * unit
    jumped = dot(apart, apart) > _JUMP * least
    corrections = watcher[:, None].where((jumped & (order > _WATCHER))[..., None], corrections)
    restarts = jumped | (lowest == 0)
    return correction, state | {
        "corrections": corrections.flatten(1),
        "least_gain": (least_gain / (1 + least_gain)).masked_fill(restarts, _FIRST_GAIN),
        "losses": losses,
        "caution": 1 + _MOST_CAUTION * (1 - weights[:, :1]) * lowest / (lowest + _LOUD),
    }


def rescaled(state: TrackingState, before: TrackingState) -> TrackingState:
    """After a calibration, the state with its losses in the new units."""
    change = ratio(_unit(state), _unit(before)).square().mean(1, keepdim=True)
    return state | {"losses": state["losses"] * change}


def _unit(state: TrackingState) -> Tensor:
    """Turns a gradient into a share of the agent's cost scale."""
    return state["radius"] / nonzero(state["own_cost_scale"])


def _is_zero(values: Tensor) -> bool:
    """False too if they cannot be read at no cost, or their derivative matters."""
    hidden = is_transformed() or values.requires_grad or not values.is_cpu
    return not hidden and (seen := values_of(values)) is not None and not seen.any()
