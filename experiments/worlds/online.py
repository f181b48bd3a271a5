"""Changing costs: 20 agents pay w (x - v)^2 on [0, 10], and may use 3 each on average."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator

from dopd_torch import DUST, Algorithm, Box, GraphSequence

N, SHARE, MOST = 20, 3.0, 10.0


class Costs(NamedTuple):
    """Each broadcasts to [rounds, N]. The yardstick knows `mean_v`, and the mean w."""

    mean_v: np.ndarray
    v_noise: np.ndarray | float = 0.0
    w_factor: np.ndarray | float = 1.0


def _noise(random: Generator, t: np.ndarray) -> np.ndarray:
    return random.normal(0, 2, (len(t), N))


def _drift(v: np.ndarray, t: np.ndarray) -> np.ndarray:
    return v + 2 * np.sin(t / 200 + v)


def _jumps(random: Generator, t: np.ndarray) -> np.ndarray:
    return random.uniform(2, 10, (len(t) // 1000 + 1, N))[t[:, 0] // 1000]


# From a generator, each agent's own v, [N], and the rounds, [rounds, 1].
WORLDS: dict[str, Callable[[Generator, np.ndarray, np.ndarray], Costs]] = {
    "fixed": lambda random, v, t: Costs(v),
    "noise": lambda random, v, t: Costs(v, _noise(random, t)),
    "alternating": lambda random, v, t: Costs(v, 2.0 * (-1) ** t),
    "noisy curvature": lambda random, v, t: Costs(v, 0, random.uniform(0.2, 1.8, (len(t), N))),
    "drift": lambda random, v, t: Costs(_drift(v, t)),
    "drift and noise": lambda random, v, t: Costs(_drift(v, t), _noise(random, t)),
    "jumps and noise": lambda random, v, t: Costs(_jumps(random, t), _noise(random, t)),
}


class Course(NamedTuple):
    """Each is [seeds, rounds]."""

    cost: np.ndarray
    yardstick: np.ndarray  # The cost of one who knows each round's mean cost.
    excess: np.ndarray  # Over the budget, as a share of it.

    def regret(self) -> np.ndarray:
        """Up to each round, as a share of the yardstick's cost."""
        return self.cost.cumsum(1) / self.yardstick.cumsum(1) - 1

    def overload(self) -> np.ndarray:
        return self.excess.clip(0).cumsum(1) / np.arange(1, self.excess.shape[1] + 1)


def best_decisions(w: np.ndarray, v: np.ndarray) -> np.ndarray:
    """By bisection on each round's price."""
    low, high = np.zeros_like(v[..., :1]), np.full_like(v[..., :1], 100)
    for _ in range(40):
        price = (low + high) / 2
        x = (v - price / (2 * w)).clip(0, MOST)
        over = x.mean(-1, keepdims=True) > SHARE
        low, high = np.where(over, price, low), np.where(over, high, price)
    return x


def play(kind: type[Algorithm], world: str, seeds: range, rounds: int) -> Course:
    """All seeds in one batch, each on its own random graph, whose links are up 70% of the time."""
    drawn, t = [], np.arange(rounds)[:, None]
    for seed in seeds:
        random = np.random.default_rng(seed)
        w, v = random.uniform(0.5, 2.5, N), random.uniform(2, 10, N)
        mean_v, v_noise, w_factor = WORLDS[world](random, v, t)
        mean_v = np.broadcast_to(mean_v, (rounds, N))
        drawn.append(np.broadcast_arrays(w * w_factor, mean_v + v_noise, best_decisions(w, mean_v)))
    w, v, best = np.stack(drawn, 2)  # Each [rounds, seeds, N].

    algorithm = kind(lambda x: x - SHARE, Box(0, MOST))
    if isinstance(algorithm, DUST):
        algorithm.affine = True
    edges = [GraphSequence.random(N, 6, seed).edge_index + k * N for k, seed in enumerate(seeds)]
    batch = torch.arange(len(seeds)).repeat_interleave(N)
    history = algorithm.rollout(
        algorithm.init(torch.zeros(len(batch), 1, dtype=torch.float64), batch),
        lambda x, data: data["w"] * (x[:, 0] - data["v"]) ** 2,
        GraphSequence(torch.cat(edges, 1), len(batch)).with_failures(0.7, seeds[0]),
        rounds,
        {"w": torch.tensor(w).flatten(1), "v": torch.tensor(v).flatten(1)},
        trace=True,
    )[1]
    excess = history["network_constraint"][..., 0].numpy().T / (N * SHARE)
    return Course(history["network_cost"].numpy().T, (w * (best - v) ** 2).sum(2).T, excess)
