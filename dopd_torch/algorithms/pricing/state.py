"""What an agent of `Pricing` remembers."""

from torch import Tensor

from dopd_torch.algorithms.base import RuleState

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
