"""How soon `TrackingDOPD` settles on random problems: `python experiments/settling.py`."""

import argparse

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from dopd_torch import Box, GraphSequence, TrackingDOPD
from dopd_torch.network.sequences import side_by_side

N, n, m = 20, 4, 3
NETWORKS = {
    "random, degree 6": lambda seed: GraphSequence.random(N, 6, seed),
    "one-way links, 30% lost": lambda seed: one_way(seed).with_loss(0.3, 0, seed),
    "the same, up to 3 rounds late": lambda seed: one_way(seed).with_loss(0.3, 3, seed),
    "a ring": lambda seed: GraphSequence.random(N, 2, seed),
}


def one_way(seed: int) -> GraphSequence:
    """A ring, and twice as many links again between random agents."""
    random = np.random.default_rng([seed, 1])
    ring = np.stack([np.arange(N), np.roll(np.arange(N), 1)])
    links = np.unique(np.hstack([ring, random.integers(N, size=(2, 2 * N))]), axis=1)
    return GraphSequence(torch.from_numpy(links[:, links[0] != links[1]]), N)


def instance(seed: int) -> list[np.ndarray]:
    """Curvatures that differ 100-fold, wishes, rows in unlike units, budgets, the least cost."""
    random = np.random.default_rng(seed)
    curvature, wish = 10 ** random.uniform(-1, 1, (N, n)), random.uniform(0, 1.5, (N, n))
    uses = random.uniform(-0.3, 1, (N, m, n)) * 10 ** random.uniform(-2, 2, (m, 1))
    budget = np.einsum("imn,in->im", uses, random.uniform(0.1, 0.7, (N, n)))
    x = cp.Variable((N, n), bounds=[0, 1])
    rows = [cp.sum(cp.multiply(uses[:, j], x)) - budget[:, j].sum() for j in range(m)]
    cost = cp.Minimize(cp.sum(cp.multiply(curvature, (x - wish) ** 2)))
    least = cp.Problem(cost, [rows[0] == 0, *(row <= 0 for row in rows[1:])]).solve(cp.CLARABEL)
    return [curvature, wish, uses, budget, np.array([least])]


def rounds_to_settle(graphs: GraphSequence, seeds: int, rounds: int) -> Tensor:
    """For each seed, the last round with the cost 0.1% off, or a row 0.1% of its range."""
    parts = zip(*map(instance, range(seeds)), strict=True)
    curvature, wish, uses, budget, least = (torch.tensor(np.concatenate(part)) for part in parts)
    algorithm = TrackingDOPD(lambda x: (uses * x[:, None]).sum(2) - budget, Box(0, 1), equalities=1)
    state = algorithm.init(torch.zeros_like(wish), torch.arange(seeds).repeat_interleave(N))
    _, history = algorithm.rollout(
        state, lambda x: (curvature * (x - wish) ** 2).sum(1), graphs, rounds, trace=True
    )
    rows = history["network_constraint"] / uses.abs().view(seeds, N, m, n).sum((1, 3))
    missed = (rows[..., 0].abs() > 1e-3) | (rows > 1e-3).any(2)
    missed |= (history["network_cost"] / least - 1).abs() > 1e-3
    return (missed * torch.arange(1, rounds + 1)[:, None]).amax(0)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--rounds", type=int, default=4000)
    options = parser.parse_args(arguments)
    print("| network | median | worst |\n| --- | --- | --- |")
    for name, make in NETWORKS.items():
        graphs = side_by_side([make(seed) for seed in range(options.seeds)])
        last = rounds_to_settle(graphs, options.seeds, options.rounds)
        worst = f"{last.max():,}" if last.max() < options.rounds else "not settled"
        print(f"| {name} | {last.median():,} | {worst} |", flush=True)


if __name__ == "__main__":
    main()
