"""Train a forecaster through `solve`: `python experiments/examples/forecaster.py`.

Each day, shops share a stock that is too small. A shop's demand is forecast from its features, the
stock is split by `solve`, and then the true demand sets the loss. The forecaster is linear and the
truth is not, so it must choose where to be wrong. Squared error does not know that a miss costs
far more at some shops, and that an error which all shops share only moves the price.
"""

import time
from pathlib import Path

import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from dopd_torch import Box, solve

SHOPS, STOCK = 10, 2.0  # The stock is for each shop.


def days(count: int, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """Each shop's features, the weight of a miss there, and its demand."""
    random = torch.Generator().manual_seed(seed)
    features = torch.randn(count * SHOPS, 3, generator=random, dtype=torch.float64)
    size, footfall, noise = features.unbind(1)
    is_flagship = size > 0.5
    demand = 4 + torch.where(is_flagship, 1.0, -0.5) * footfall + 0.3 * size + 0.1 * noise
    return features[:, :2], torch.where(is_flagship, 10.0, 1.0).double(), demand


def allocation_loss(forecast: Tensor, weight: Tensor, demand: Tensor) -> Tensor:
    """A day's mean loss, if the stock is split as would be best for the forecast."""
    day = torch.arange(len(demand)) // SHOPS
    solution = solve(
        lambda x: weight * (x[:, 0] - forecast) ** 2,
        lambda x: x - STOCK,
        torch.zeros_like(demand)[:, None],
        Box(0, torch.inf),
        batch=day,
    )
    return SHOPS * (weight * (solution.x[:, 0] - demand) ** 2).mean()


def main(folder: Path, steps: int = 60) -> dict[str, float]:
    """Each model's regret on unseen days: its loss, less that of a perfect forecast."""
    (features, weight, demand), (unseen, *truth) = days(32, seed=0), days(64, seed=1)
    least, regrets = allocation_loss(truth[1], *truth), {}
    losses = {
        "squared_error": lambda forecast: (forecast - demand).square().mean(),
        "through_solve": lambda forecast: allocation_loss(forecast, weight, demand),
    }
    for name, loss in losses.items():
        torch.manual_seed(0)
        model = torch.nn.Linear(2, 1, dtype=torch.float64)
        adam = torch.optim.Adam(model.parameters(), lr=0.1, betas=(0.7, 0.99))
        with SummaryWriter(folder / name) as board:
            for step in range(1, steps + 1):
                adam.zero_grad()
                loss(4 + model(features)[:, 0]).backward()
                adam.step()
                if step % 5 == 0:
                    forecast = 4 + model(unseen)[:, 0].detach()
                    regrets[name] = float(allocation_loss(forecast, *truth) - least)
                    board.add_scalar("unseen/regret", regrets[name], step)
                    board.add_scalar(
                        "unseen/squared_error", (forecast - truth[1]).square().mean(), step
                    )
        print(f"trained on {name}: regret {regrets[name]:.1f} a day")
    print(f"To see the curves: tensorboard --logdir {folder}")
    return regrets


if __name__ == "__main__":
    main(Path("runs", time.strftime("forecaster_%F_%H-%M-%S")))
