"""What an agent of `LocalDOPD` remembers. It has S terms, and keeps K rows of up to L terms."""

from torch import Tensor

from dopd_torch.algorithms.base import RuleState

RELEASED_NAMES = {
    "softness": "sensitivity",
    "heard_softness": "heard_sensitivity",
    "pace": "delivery",
    "trust": "step_factor",
}


class LocalState(RuleState):
    """`lam` and `y`, [N, K], are of the rows that the agent keeps; `g`, [N, S], is of its terms."""

    x_anchor: Tensor  # The recent mean of x.
    lam_anchor: Tensor  # The recent mean of lam.
    price: Tensor  # The last p heard for each term, [N, S].
    heard_terms: Tensor  # The last value heard of each term of a kept row, [N, K, L].
    heard_sensitivity: Tensor  # And its sensitivity.
    delivery: Tensor  # q_i, the share of its messages that the agent has lately received, [N, 1].
    steps: Tensor  # tau_i, [N, n].
    step_factor: Tensor  # r_i, below 1 while moves have had to be cut short, [N, 1].
    sensitivity: Tensor  # How far each term moves for a unit of its price, [N, S].
    lengths: Tensor  # The d of `scaling`, [N, n].
    width: Tensor  # The diameter of the set, [N, 1].
    rounding: Tensor  # A change of the Lagrangian that may be mere rounding, [N, 1].
