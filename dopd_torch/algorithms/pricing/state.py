"""What an agent of `Pricing` remembers."""

import torch
from torch import Tensor

from dopd_torch.algorithms.base import RuleState, initial

RELEASED_NAMES = {"debt": "integral"}


class PricingState(RuleState):
    """`x` is the price that the agent quotes. Each field is [N, m]."""

    # Neighbours average these.
    integral: Tensor  # The controller's integral term: lam times g_slope.
    band: Tensor  # The proportional band: the violation at which a price moves at its full rate.
    quick_mean: Tensor  # Two running means of y, which tell a lasting violation from noise.
    slow_mean: Tensor
    f_slope: Tensor  # The length of the cost's gradient, lately.
    f_peak: Tensor  # The most that it has been.
    g_slope: Tensor  # The length of the row's gradient, lately.

    ceiling: Tensor  # The anti-windup limit on the integral, in units of f_peak.
    reviewed_mean: Tensor  # The violation in slow_mean at the last review of the ceiling.


def first_state(x: Tensor, g: Tensor) -> PricingState:
    return {
        **initial(x, g),
        "integral": torch.zeros_like(g),
        "band": torch.zeros_like(g),
        "quick_mean": torch.zeros_like(g),
        "slow_mean": torch.zeros_like(g),
        "f_slope": torch.zeros_like(g),
        "f_peak": torch.zeros_like(g),
        "g_slope": torch.zeros_like(g),
        "ceiling": torch.ones_like(g),
        "reviewed_mean": torch.zeros_like(g),
    }
