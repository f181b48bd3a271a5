"""The least cost. With one constraint the dual is a search for one price, exact at any size."""

import math
from collections.abc import Callable
from itertools import pairwise

import torch
from scipy.optimize import brentq
from torch import Tensor

from dopd_torch.problems.crashes import Crashes
from dopd_torch.problems.dispatch.agent import cost, marginal_cost
from dopd_torch.problems.dispatch.scenario import trimmed_limits
from dopd_torch.problems.optimum import NoOptimum
from dopd_torch.rows import Rows, select_rows


def least_cost(units: Rows, scale: Tensor, demand: float) -> float:
    """Costs are convex, so an optimum that no trimmed limit holds back is the true one."""
    for limits in trimmed_limits(units["lower"].numpy(), units["upper"].numpy(), demand):
        lower, upper = map(torch.from_numpy, limits)
        at_least, at_most = (marginal_cost(units, end, scale) for end in (lower, upper))
        trimmed = units | {"lower": lower, "upper": upper}
        least, price = _dual(trimmed, scale, demand, at_least, at_most)
        gain_below = (at_least - price) * (lower > units["lower"])
        gain_above = (price - at_most) * (upper < units["upper"])
        if gain_below.maximum(gain_above).max() <= 1e-9 * price:
            break
    return least


def least_with_crashes(
    units: Rows, draw: Callable[[Tensor], Rows], crashes: Crashes, t: int
) -> float:
    """Between two changes, those who are up hold the best dispatch for their own demand."""
    changes = {math.ceil(time) for time in crashes.changes() if 1 < time < t + 1}
    total, at_a_time = 0.0, max(1, (1 << 22) // crashes.N)
    for first, stop in pairwise(sorted({1, *changes, t + 1})):
        up, blocks = crashes.present([first])[0], torch.arange(first, stop).split(at_a_time)
        scale = torch.stack([draw(rounds)["scale"].sum(0) for rounds in blocks]).sum(0)
        own = select_rows(units, up)
        if (demand := float(own["share"].sum())) > own["upper"].sum():
            raise NoOptimum(f"from round {first}, those who are up cannot serve their demand")
        total += (stop - first) * least_cost(own, scale[up] / (stop - first), demand)
    return total


def _dual(
    units: Rows, scale: Tensor, demand: float, at_least: Tensor, at_most: Tensor
) -> tuple[float, float]:
    """The least cost and its price, given the marginal costs at the limits."""

    def respond(price: float) -> Tensor:
        """The output at which each unit's marginal cost meets the price."""
        low, high = units["lower"], units["upper"]
        if units["higher"].size(1) == 1 and not units["slopes"].size(1):  # All are quadratic.
            part = ((price - at_least) / (at_most - at_least)).nan_to_num_(0).clamp_(0, 1)
            return low.lerp(high, part)
        for _ in range(50):
            middle = (low + high) / 2
            cheap = marginal_cost(units, middle, scale) < price
            low, high = middle.where(cheap, low), high.where(cheap, middle)
        return high

    def shortfall(price: float) -> float:
        return demand - float(respond(price).sum())

    price = 2 * float(at_most.max().relu()) + 1
    if shortfall(0) <= 0:
        price = 0
    elif shortfall(price) < 0:
        price = brentq(shortfall, 0, price, rtol=1e-12, maxiter=500)
    return float(cost(units, respond(price), scale).sum()) + price * shortfall(price), price
