"""`solve` beside CVXPY and cvxpylayers: `python experiments/benchmark_solve.py`."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import torch

from dopd_torch import Box, Budget, solve

ACCURACY = 1e-3  # Of the cost, and of the least budget, which is 0.05 for each agent.
TOLERANCES = 0.1, 0.01, 0.001  # The first that gives that accuracy is timed.


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def water_filling(N: int = 30_000) -> tuple[tuple, dict, Callable[[], float]]:
    noise = np.random.default_rng(0).uniform(0.1, 2, (N, 1))
    floor = torch.tensor(noise)

    def central() -> float:
        x = cp.Variable((N, 1), nonneg=True)
        gain = cp.sum(cp.log1p(cp.multiply(1 / noise, x)))
        return cp.Problem(cp.Minimize(-gain), [cp.sum(x) <= 0.5 * N]).solve(cp.CLARABEL)

    functions = lambda x: -(x / floor).log1p()[:, 0], lambda x: x - 0.5
    return (*functions, 0 * floor, Box(0, torch.inf)), {}, central


def transport(N: int = 10_000, goods: int = 8) -> tuple[tuple, dict, Callable[[], float]]:
    """Each source ships at most 1 in all, and each good's demand must be met exactly."""
    random = np.random.default_rng(0)
    prices, demand = random.uniform(1, 10, (N, goods)), random.uniform(0.05, 0.12, goods)
    slope, share = torch.tensor(prices), torch.tensor(demand)

    def central() -> float:
        x = cp.Variable((N, goods), nonneg=True)
        limits = [cp.sum(x, axis=0) == N * demand, cp.sum(x, axis=1) <= 1]
        cost = cp.sum(cp.multiply(prices, x)) + cp.sum_squares(x) / 2
        return cp.Problem(cp.Minimize(cost), limits).solve(cp.CLARABEL)

    functions = lambda x: ((slope + x / 2) * x).sum(1), lambda x: x - share
    return (*functions, 0 * slope, Budget()), {"equalities": goods}, central


def against_clarabel(make: Callable[[], tuple], compile: bool) -> str:
    arguments, options, central = make()
    theirs, least = timed(central)
    run = partial(solve, *arguments, compile=compile, **options)
    if compile:
        run(tolerance=TOLERANCES[0])
    for tolerance in TOLERANCES:
        ours, found = timed(partial(run, tolerance=tolerance))
        error = max(
            abs(float(found.cost) / least - 1), float(found.violation) / len(found.x) / 0.05
        )
        if error <= ACCURACY:
            break
    ours_did = f"tolerance {tolerance}, {found.rounds} rounds, {error:.0e} off"
    return f"| {make.__name__} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.2f} | {ours_did} |"


def against_layers(networks: int = 32, N: int = 50, n: int = 4) -> str:
    """Forward and backward, through a batch of proportionally fair allocations."""
    from cvxpylayers.torch import CvxpyLayer

    random = torch.Generator().manual_seed(0)
    weight, outer = 0.5 + torch.rand(2, networks, N, n, generator=random, dtype=torch.float64)
    weight.requires_grad_()
    x, w = cp.Variable((N, n)), cp.Parameter((N, n), nonneg=True)
    gain = cp.sum(cp.multiply(w, cp.log(x)))
    layer = CvxpyLayer(cp.Problem(cp.Maximize(gain), [cp.sum(x, axis=0) <= N]), [w], [x])
    batch = torch.arange(networks).repeat_interleave(N)

    def by_solve() -> torch.Tensor:
        rows, region = weight.flatten(0, 1), Box(1e-6, torch.inf)
        start = torch.ones_like(rows)
        found = solve(
            lambda x: -(rows * x.log()).sum(1), lambda x: x - 1, start, region, batch=batch
        )
        return found.x.view_as(weight)

    def gradient(forward: Callable[[], torch.Tensor]) -> torch.Tensor:
        return torch.autograd.grad((forward() * outer).sum(), weight)[0]

    exact = gradient(lambda: weight / weight.mean(1, keepdim=True))
    gradient(by_solve)  # Both have now done their set-up.
    ours, found = timed(lambda: gradient(by_solve))
    theirs, other = timed(lambda: gradient(lambda: layer(weight)[0]))
    errors = (float((each - exact).abs().max() / exact.abs().max()) for each in (found, other))
    off = "gradient {:.0e} off; the rival's {:.0e}".format(*errors)
    return f"| layer | {ours:.2f} | {theirs:.2f} | {ours / theirs:.2f} | {off} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--compile", action="store_true", help="and leave out the time to compile")
    compile = parser.parse_args().compile
    print("| case | ours, s | rival, s | ratio | |\n" + "| --- " * 5 + "|")
    for make in water_filling, transport:
        print(against_clarabel(make, compile), flush=True)
    if not compile:
        print(against_layers())


if __name__ == "__main__":
    main()
