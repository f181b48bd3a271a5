"""The cheapest fixed plans in hindsight."""

import math

import torch
from torch import Tensor

from dopd_torch.problems.optimum import Optimum, solve_model
from dopd_torch.readers import SLOTS
from dopd_torch.rows import Rows
from dopd_torch.sets.capped_sum import fill_in_order

_EXACT_LIMIT = 1000  # Vehicles up to which the hindsight problem is solved whole.


def hindsight(agents: Rows, prices: Tensor, t: int, feeder_kw: float) -> Optimum:
    """Exact for small fleets. For large ones, a dual bound at the prices of a sample.

    `prices` is the sum of each vehicle's prices over the `t` rounds.
    """
    import cvxpy as cp

    price, power, need, N = prices / t, agents["power"], agents["need"], len(prices)
    sample = slice(None, None, math.ceil(N / _EXACT_LIMIT))
    unit = float(price.mean())  # The solver is most accurate with costs near 1.
    x = cp.Variable(tuple(power[sample].shape), nonneg=True)
    # A sample may need more than its share of the feeder, so it can buy more at a high price.
    extra = cp.Variable(SLOTS, nonneg=True)
    feeder = cp.sum(x, axis=0) <= feeder_kw * x.shape[0] + extra
    cost = cp.sum(cp.multiply(price[sample].numpy() / unit, x)) + 100 * cp.sum(extra)
    charged = cp.sum(x, axis=1) == need[sample].numpy()
    least = solve_model(cost, [x <= power[sample].numpy(), charged, feeder])
    if N <= _EXACT_LIMIT:
        return Optimum(t * unit * least.cost, least.kind)
    toll = unit * torch.tensor(feeder.dual_value).relu()
    paid, order = (price + toll).sort()
    bought = fill_in_order(need[:, None], power.gather(1, order))  # The cheapest slots first.
    bound = (paid * bought).sum() - toll.sum() * feeder_kw * N
    return Optimum(t * float(bound), "lower bound")
