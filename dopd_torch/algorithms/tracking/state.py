"""What an agent of `TrackingDOPD` remembers."""

import torch
from torch import Tensor

from dopd_torch.algorithms.base import RuleState, initial
from dopd_torch.algorithms.equalities import is_equality
from dopd_torch.rows import Rows

FILTER_GAINS = (1, 1 / 3, 1 / 8, 1 / 32, 1 / 256, 0)


class TrackingState(RuleState):
    """Neighbours average the fields that are marked as shared."""

    least_price: Tensor  # 0, or -inf for an equality, [N, m].

    # The step.
    radius: Tensor  # The unit in which each entry of x moves, [N, n].
    curvature: Tensor  # h_i, for a move in radii, [N, 1].
    shortest_trial: Tensor  # In radii, [N, 1].
    last_x: Tensor  # At the last calibration, [N, n].

    # `scaling`
    row_scale: Tensor  # Before balancing, the penalty is 1 / row_scale^2. Shared, [N, m].
    own_row_scale: Tensor
    row_range: Tensor  # How far g_i moves when x_i moves by a radius, [N, m].
    cost_scale: Tensor  # How far a cost ranges. Shared, [N, 1].
    own_cost_scale: Tensor
    largest_bill: Tensor  # The most that prices have charged over a radius, [N, 1].
    own_weight: Tensor  # Of the agent's own terms in the shared scales, in a round, [N, 1].

    # `balancing`, each [N, m] but the first.
    x_drift: Tensor  # The recent mean of the moves, [N, n].
    price_drift: Tensor  # Of the price's own steps.
    disagreement: Tensor  # Of what averaging did to the price.
    log_factor: Tensor  # Of the penalty. Shared.
    damping: Tensor  # Divides the steps of a price that has kept swinging.
    lam_progress: Tensor  # The sum of the price's own steps since the last calibration.
    lam_path: Tensor  # The sum of their lengths.
    last_swing: Tensor  # That of the stretch before, if the price swung in it.

    # `noise`
    last_gradient: Tensor  # Of the last round's cost, at the present x, [N, n].
    corrections: Tensor  # Each filter's mean gradient, less the last cost's, [N, filters * n].
    least_gain: Tensor  # 1 / t, counted from the last jump, [N, 1].
    losses: Tensor  # [N, filters]
    caution: Tensor  # A factor on the cost's curvature: 1 unless the cost is noisy, [N, 1].


def first_state(x: Tensor, g: Tensor, equalities: int) -> TrackingState:
    (N, n), filters = x.shape, len(FILTER_GAINS)
    return {
        **initial(x, g),
        "least_price": torch.zeros_like(g).masked_fill(is_equality(g, equalities), -torch.inf),
        "radius": torch.zeros_like(x),
        "curvature": x.new_zeros(N, 1),
        "shortest_trial": x.new_ones(N, 1),
        "last_x": torch.zeros_like(x),
        "row_scale": torch.zeros_like(g),
        "own_row_scale": torch.zeros_like(g),
        "row_range": torch.zeros_like(g),
        "cost_scale": x.new_zeros(N, 1),
        "own_cost_scale": x.new_zeros(N, 1),
        "largest_bill": x.new_zeros(N, 1),
        "own_weight": x.new_zeros(N, 1),
        "x_drift": torch.zeros_like(x),
        "price_drift": torch.zeros_like(g),
        "disagreement": torch.zeros_like(g),
        "log_factor": torch.zeros_like(g),
        "damping": torch.ones_like(g),
        "lam_progress": torch.zeros_like(g),
        "lam_path": torch.zeros_like(g),
        "last_swing": torch.zeros_like(g),
        "last_gradient": torch.zeros_like(x),
        "corrections": x.new_zeros(N, filters * n),
        "least_gain": x.new_ones(N, 1),
        "losses": x.new_zeros(N, filters),
        "caution": x.new_ones(N, 1),
    }


def upgraded(stored: Rows) -> Rows:
    """A state of stored format 2, with its scales. What that did not hold starts afresh."""
    if "give" not in stored or "row_scale" in stored:
        return stored
    x, radius = stored["x"], stored["reach"] * (stored["stake"] > 0)  # With no cost, a mere guess.
    fresh: Rows = {**first_state(x, stored["g"], 0)}  # type: ignore[dict-item]
    scales = {
        "radius": radius.expand_as(x).clone(),
        "curvature": stored["resistance"] * radius,
        "row_scale": stored["give"],
        "own_row_scale": stored["give"].clone(),
        "row_range": stored["costless_give"].nan_to_num(posinf=0),
        "cost_scale": stored["stake"],
        "own_cost_scale": stored["own_stake"],
        "damping": stored["calm"].clamp(min=1),
    }
    return fresh | stored | scales
