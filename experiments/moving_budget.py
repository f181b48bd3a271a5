"""Draw every algorithm as it follows a budget that moves: `python experiments/moving_budget.py`."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from dopd_torch import DOPD, DOPP, DUST, AdaptiveDOPD, Box, GraphSequence, TrackingDOPD

N = 20


def budget(rounds: int) -> Tensor:
    """For each agent: steady, then halved, then a wave."""
    part = torch.arange(rounds, dtype=torch.float64) / rounds
    wave = 1.5 - 0.5 * (6 * torch.pi * (part - 0.6) / 0.4).cos()
    return torch.where(part < 0.4, 2.0, wave.where(part >= 0.6, 1.0))


def use_of_budget(limits: Tensor) -> dict[str, Tensor]:
    """What the network uses in each round. Each agent would like 3 to 5, by a quadratic cost."""
    wish = 3 + 2 * torch.rand(N, 1, generator=torch.Generator().manual_seed(0)).double()
    graphs, used = GraphSequence.random(N).with_failures(0.7), {}
    for kind in (TrackingDOPD, AdaptiveDOPD, DOPD, DOPP, DUST):
        algorithm = kind(lambda x: x - limits[0], Box(0, 6))
        if isinstance(algorithm, DUST):
            algorithm.affine = True
        _, history = algorithm.rollout(
            algorithm.init(torch.zeros_like(wish)),
            lambda x, limit: (x - wish).square().sum(1),
            graphs,
            len(limits),
            data=limits,
            constraint=lambda x, limit: x - limit,
            trace=True,
        )
        used[kind.__name__] = history["constraint"][:, 0] + N * limits
    return used


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5000)
    parser.add_argument("--output", type=Path, default=Path("moving_budget.png"))
    options = parser.parse_args(arguments)
    if options.output.exists():
        parser.error(f"{options.output} exists; choose another --output")
    limits = budget(options.rounds)
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    panels = figure.subplots(5, sharex=True, sharey=True)
    for axes, (name, used) in zip(panels, use_of_budget(limits).items(), strict=True):
        axes.plot(N * limits, color="0.8", linewidth=4, label="budget")
        axes.plot(used, color="C0", linewidth=1, label="used")
        miss = (used / (N * limits) - 1)[options.rounds // 5 :].abs().mean()
        axes.set_title(
            f"{name}: {miss:.2%} off on average, after the first fifth", loc="left", size=10
        )
        axes.set_ylim(0, 60)
    panels[0].legend(ncols=2, loc="upper right", frameon=False)
    panels[-1].set_xlabel("round")
    figure.savefig(options.output, dpi=100)


if __name__ == "__main__":
    main()
