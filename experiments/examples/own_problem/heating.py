"""A problem of your own that steps through time. From this folder:

dopd --config-dir conf problem=heating problem.loss=0.3
"""

import torch
from torch import Tensor

from dopd_torch import Box, GraphSequence, SteppedProblem

Rows = dict[str, Tensor]


class Heating(SteppedProblem):
    """Each hour, homes share out all of a plant's heat, each to come near 21 degrees."""

    equalities = 1

    def __init__(self, N: int = 10, seed: int = 0, hours: int = 24) -> None:
        leak = 0.05 + 0.1 * torch.rand(N, generator=torch.Generator().manual_seed(seed))
        graph = GraphSequence.random(N, degree=4, seed=seed)
        super().__init__(graph, seed, steps=hours, rounds_per_step=100, leak=leak)

    def feasible_set(self) -> Box:
        return Box(0, 4)  # Degrees gained in an hour.

    def start(self) -> Tensor:
        return torch.zeros_like(self.agents["leak"])[:, None]

    def draw(self, hours: Tensor) -> Rows:
        leak, day = self.agents["leak"], (hours[:, None].double() * torch.pi / 12).sin()
        outside = 5 * day + self.uniform("weather", hours, 0, 2)
        inside = self.done.get("inside", 20.0)
        return {"unheated": inside + leak * (outside - inside), "heat": 2 - day / 2 + 0 * leak}

    def cost(self, x: Tensor, draw: Rows) -> Tensor:
        return (draw["unheated"] + x[:, 0] - 21) ** 2

    def constraint(self, x: Tensor, draw: Rows) -> Tensor:
        return x - draw["heat"][:, None]

    def act(self, state: Rows, draw: Rows) -> Rows:
        return {"heat": state["x"][:, 0], "inside": draw["unheated"] + state["x"][:, 0]}
