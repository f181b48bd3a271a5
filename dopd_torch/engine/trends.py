"""Tells from the course of a rollout that it is not heading for an optimum."""

import warnings

import torch
from torch import Tensor

from dopd_torch.errors import Note
from dopd_torch.internals import is_transformed
from dopd_torch.rows import Rows

SHORTEST = 64  # Rounds. A shorter rollout shows no trend.
_BLOWN_UP = 1e4  # The growth within the second half of a run that counts as divergence.
# Over the second half of all rounds, a stuck row's price rises by more than this share, and its
# violation falls by less. The paper's 1 / sqrt(t) falls by 0.3.
_RISE, _FALL = 0.025, 0.1
_FAINT = 1e-3  # A violation too small to mention, as a share of the sum of the agents' |g_i|.


def has_diverged(values: Tensor) -> Tensor:
    """Whether a column of [rounds, ..., columns] is still growing by orders of magnitude. [...]

    The first is the cost. While that stays put, a row that grows is only leaving 0.
    """
    first, second, third, last = (part.abs().amax(0) for part in values.tensor_split(4))
    grows = (last > _BLOWN_UP * first.maximum(second)) & (last > 10 * third) & (third > 10 * second)
    return grows.any(-1) & (last >= 2 * third)[..., 0]


def watch_trend(
    history: Rows, state: Rows, batch: Tensor | None, earlier_lam: Tensor, since: float
) -> None:
    """Warn of divergence, or of a price that only rises.

    `since` is the share of all rounds so far that were played after `earlier_lam`.
    """
    if len(history["cost"]) < SHORTEST or is_transformed() or state["x"].is_meta:
        return
    cost = history.get("network_cost", history["cost"][:, None]).detach()
    usage = history.get("network_constraint", history["constraint"][:, None]).detach()
    network = torch.zeros_like(state["x"][:, 0], dtype=torch.long) if batch is None else batch

    def total(values: Tensor) -> Tensor:
        """By network. With local constraints, the history has one column for all rows."""
        values = values.detach() if usage.size(2) > 1 else values.detach().sum(1, keepdim=True)
        return torch.zeros_like(usage[0]).index_add(0, network, values)

    size, price, before = total(state["g"].abs()), total(state["lam"]), total(earlier_lam)
    rising = price.sign() * (price.abs() > (1 + 2 * since * _RISE) * before.abs())
    earlier, late = (part * rising for part in usage.tensor_split(4)[2:])
    stuck = (earlier > 0).all(0) & (late > 0).all(0) & (late.mean(0) > _FAINT * size)
    stuck &= late.mean(0) > (1 - since * _FALL) * earlier.mean(0)
    diverged = has_diverged(torch.cat([cost[..., None], usage], 2))
    if not (diverged.any() or stuck.any()):
        return
    worst = int((diverged if diverged.any() else stuck.any(1)).nonzero()[0])
    whose = f" of network {worst}" if len(stuck) > 1 else ""
    if diverged.any():
        message = (
            f"the rollout{whose} diverged, to a cost of {float(cost[-1, worst]):.3g}; check that "
            "the problem is convex and bounded, and shorten the step size if it has one"
        )
    else:
        row = int(stuck[worst].nonzero()[0])
        message = (
            f"the price of row {row}{whose} only rises, and the row stays off by "
            f"{float(usage[-1, worst, row]):.3g}; solve can tell whether it is impossible to meet"
        )
    warnings.warn(message, Note, stacklevel=2)
