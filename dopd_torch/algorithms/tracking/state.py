"""What an agent of `TrackingDOPD` remembers."""

import torch
from torch import Tensor

from dopd_torch.algorithms.base import RuleState, initial
from dopd_torch.rows import Rows


class TrackingState(RuleState):
    """A "last" value is that of the last calibration."""

    # A column for each row of the constraint, [N, m].
    least_price: Tensor  # 0, or -inf for an equality.
    row_scale: Tensor  # The penalty is 1 / row_scale^2. Neighbours average it.
    next_row_scale: Tensor  # The terms of the next row scale, while neighbours average them.
    last_row_scale: Tensor
    least_row_scale: Tensor  # Infinite while the agent leaves this price to others.
    row_range: Tensor  # How far g_i ranges: the row scale until some cost is heard of.
    penalty_factor: Tensor  # Above 1 while few agents answer the price.
    damping: Tensor  # Divides the steps of a price that has kept swinging.
    last_lam: Tensor
    lam_path: Tensor  # The length of the price's path since the last calibration.
    last_path: Tensor

    # One column, [N, 1].
    cost_scale: Tensor  # How far a cost ranges. Neighbours average it.
    own_cost_scale: Tensor
    diameter: Tensor  # The largest that the agent's set has had.
    longest: Tensor  # The largest length that the agent has worked on.
    radius: Tensor  # The unit in which a trial step is limited.
    nonzero_radius: Tensor
    curvature: Tensor  # h_i times the radius: the slope that would move x by one radius.
    shortest_trial: Tensor  # In radii.

    last_x: Tensor  # [N, n]


_RELEASED_NAMES = {
    "give": "row_scale",
    "next_give": "next_row_scale",
    "last_give": "last_row_scale",
    "least_give": "least_row_scale",
    "costless_give": "row_range",
    "boost": "penalty_factor",
    "calm": "damping",
    "stake": "cost_scale",
    "own_stake": "own_cost_scale",
    "widest": "diameter",
    "reach": "radius",
    "ruler": "nonzero_radius",
    "resistance": "curvature",
}


def first_state(x: Tensor, g: Tensor, equalities: int) -> TrackingState:
    signed = torch.arange(g.size(1), device=g.device) < equalities
    return {
        **initial(x, g),
        "least_price": torch.zeros_like(g).masked_fill(signed, -torch.inf),
        "row_scale": torch.zeros_like(g),
        "next_row_scale": torch.zeros_like(g),
        "last_row_scale": torch.zeros_like(g),
        "least_row_scale": torch.zeros_like(g),
        "row_range": torch.zeros_like(g),
        "penalty_factor": torch.zeros_like(g),
        "damping": torch.zeros_like(g),
        "last_lam": torch.zeros_like(g),
        "lam_path": torch.zeros_like(g),
        "last_path": torch.zeros_like(g),
        "cost_scale": x.new_zeros(x.size(0), 1),
        "own_cost_scale": x.new_zeros(x.size(0), 1),
        "diameter": x.new_zeros(x.size(0), 1),
        "longest": x.new_zeros(x.size(0), 1),
        "radius": x.new_zeros(x.size(0), 1),
        "nonzero_radius": x.new_zeros(x.size(0), 1),
        "curvature": x.new_zeros(x.size(0), 1),
        "shortest_trial": x.new_zeros(x.size(0), 1),
        "last_x": torch.zeros_like(x),
    }


def upgraded(stored: Rows) -> Rows:
    """A state with the fields that an earlier release stored, under their present names."""
    if "give" not in stored or "row_scale" in stored:
        return stored
    return {_RELEASED_NAMES.get(name, name): values for name, values in stored.items()}
