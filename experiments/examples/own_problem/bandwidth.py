"""A problem of your own, in the whole harness. From this folder:

dopd --config-dir conf problem=bandwidth N=10 T=2000
"""

import torch
from torch import Tensor

from dopd_torch import Box, GraphSequence, Problem


class Bandwidth(Problem):
    """Users value bandwidth as log(1 + x), by an amount that varies. They share one line."""

    def __init__(self, N: int = 10, seed: int = 0, capacity: float = 1.0) -> None:
        graph = GraphSequence.random(N, degree=4, seed=seed).with_failures(up=0.8, seed=seed)
        appetite = 1 + torch.rand(N, generator=torch.Generator().manual_seed(seed))
        super().__init__(graph, seed, appetite=appetite)
        self.capacity = capacity  # For each user.

    def feasible_set(self) -> Box:
        return Box(0, 5)

    def start(self) -> Tensor:
        return torch.zeros_like(self.agents["appetite"])[:, None]

    def draw(self, rounds: Tensor) -> dict[str, Tensor]:
        return {"value": self.agents["appetite"] * self.uniform("value", rounds, 0.5, 1.5)}

    def cost(self, x: Tensor, draw: dict[str, Tensor]) -> Tensor:
        return -draw["value"] * x[:, 0].log1p()

    def constraint(self, x: Tensor, draw: dict[str, Tensor]) -> Tensor:
        return x - self.capacity
