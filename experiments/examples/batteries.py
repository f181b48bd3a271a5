"""Home batteries behind one feeder plan a day: `python experiments/examples/batteries.py`.

Each would charge when power is cheap, and all at once they would overload the feeder.
"""

import cvxpy as cp
import torch
from torch import Tensor

from dopd_torch import Polytope, solve

FEEDER_KW = 1.6  # For each home.
WEAR = 0.01  # The cost of an hour at 1 kW; it grows with the square.


def main(homes: int = 50, hours: int = 24) -> tuple[float, float]:
    """Return how far the cost and the feeder's prices are from CVXPY's, as shares of them."""
    draw = torch.rand(3, homes, 1, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    capacity, power = 5 + 10 * draw[0], 2 + 3 * draw[1]  # kWh and kW
    evening = (2 * torch.pi * (torch.arange(hours).double() / hours - 0.8)).cos()
    tariff, load = 0.25 + 0.1 * evening, (0.5 + draw[2]) * (1 + 0.5 * evening)

    # x[i, t] is battery i's charging power. Half full at first, it is so again at the end.
    stored = torch.ones(hours, hours, dtype=torch.float64).tril() * 24 / hours
    A, b = torch.cat([stored, -stored]), capacity / 2
    batteries = Polytope(A, b, A_eq=stored[-1:], b_eq=0, lower=-power, upper=power)

    def cost(x: Tensor) -> Tensor:
        return (tariff * x + WEAR * x.square()).sum(1) * 24 / hours

    solution = solve(cost, lambda x: load + x - FEEDER_KW, torch.zeros_like(load), batteries)

    x = cp.Variable((homes, hours))
    feeder = cp.sum(load.numpy() + x - FEEDER_KW, axis=0) <= 0
    own = [x @ A.T.numpy() <= b.numpy(), cp.sum(x, axis=1) == 0, cp.abs(x) <= power.numpy()]
    total = (cp.sum(x @ tariff.numpy()) + WEAR * cp.sum_squares(x)) * 24 / hours
    least = cp.Problem(cp.Minimize(total), [feeder, *own]).solve(cp.CLARABEL)

    cost_error = abs(float(solution.cost) / least - 1)
    price_error = abs(solution.price.numpy() - feeder.dual_value).max() / feeder.dual_value.max()
    print(f"{solution.status} after {solution.rounds} rounds")
    print(f"peak {(load + solution.x).sum(0).max():.2f} kW, of {homes * FEEDER_KW:.2f} allowed")
    print(f"cost {solution.cost:.4f}; CVXPY {least:.4f}; prices off by {price_error:.1e}")
    return cost_error, price_error


if __name__ == "__main__":
    main()
