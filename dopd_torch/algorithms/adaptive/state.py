"""What an agent of `AdaptiveDOPD` remembers."""

import torch
from torch import Tensor

from dopd_torch.algorithms.base import RuleState
from dopd_torch.algorithms.scales import nonzero
from dopd_torch.rows import Rows, renamed

_FORMAT_1 = ("f_range", "g_range", "own_f_range", "own_g_range", "diameter")


class AdaptiveState(RuleState):
    integral: Tensor  # I_i, the accumulated violation, [N, m].
    squares: Tensor  # S_i, AdaGrad's sum, [N, 1].
    slopes: Tensor  # The steepest measured, [N, 1 + m]: of the cost, then of each row.
    own_ranges: Tensor  # The slopes times the width, as far as `ranges` has taken them in.
    ranges: Tensor  # C and G, this agent's estimate of the network's mean of `own_ranges`.
    width: Tensor  # D_i, [N, 1].
    ceiling: Tensor  # The most that D_i may grow to before the next calibration.
    anchor: Tensor  # The point that travel counts from, [N, n].
    loose: Tensor  # 1 if D_i follows the distance travelled, and 0 if it is the set's diameter.
    pinned: Tensor  # 1 if D_i comes from a state of format 1, and is not to be reviewed.


def upgraded(stored: Rows) -> Rows:
    """Today's fields. In format 1 the widths were the diameters; pinned, they go on as then."""
    state = renamed(stored, {"debt": "integral"})
    if not all(name in state for name in _FORMAT_1):
        return state
    width, own = state["diameter"], torch.cat([state["own_f_range"], state["own_g_range"]], 1)
    return {name: values for name, values in state.items() if name not in _FORMAT_1} | {
        "slopes": own / nonzero(width),
        "own_ranges": own,
        "ranges": torch.cat([state["f_range"], state["g_range"]], 1),
        "width": width,
        "ceiling": width.clone(),
        "anchor": state["x"].clone(),
        "loose": torch.zeros_like(width),
        "pinned": torch.ones_like(width),
    }
