"""Agents learn digit classifiers from their own streams, under one budget on all their weights.

Needs scikit-learn, for its copy of the UCI handwritten digits (Alpaydin and Kaynak).
"""

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from dopd_torch import Ball, GraphSequence, NetworkOptimizer

CLASSES = (
    2,
    4,
    6,
    8,
    10,
)  # Agent i sees the digits below CLASSES[i]: harder tasks need more budget.
BUDGET = 200.0  # On the sum, over all agents, of their squared weights.


def private_data() -> list[tuple[Tensor, Tensor]]:
    images, labels = (torch.tensor(array) for array in load_digits(return_X_y=True))
    owner = torch.arange(len(labels)) % len(CLASSES)
    own = [(owner == agent) & (labels < count) for agent, count in enumerate(CLASSES)]
    return [(images[rows].float() / 16, labels[rows]) for rows in own]


def size(model: nn.Module) -> Tensor:
    return torch.stack([weights.square().sum() for weights in model.parameters()]).sum()


def mean_loss(models: list[nn.Linear], data: list[tuple[Tensor, Tensor]]) -> Tensor:
    pairs = zip(models, data, strict=True)
    return torch.stack([cross_entropy(model(x), labels) for model, (x, labels) in pairs]).mean()


def train_online(data: list[tuple[Tensor, Tensor]], rounds: int) -> list[nn.Linear]:
    models = [nn.Linear(64, count) for count in CLASSES]
    optimizer = NetworkOptimizer(models, Ball(radius=BUDGET**0.5))
    graphs = GraphSequence.random(len(models), degree=2).with_failures(up=0.7)
    for t in range(1, rounds + 1):
        losses = []
        for model, (images, labels) in zip(models, data, strict=True):
            batch = torch.randint(len(labels), (16,))
            losses.append(cross_entropy(model(images[batch]), labels[batch]))
        usage = [size(model) - BUDGET / len(models) for model in models]
        optimizer.step(losses, usage, *graphs[t])
    return models


def train_centrally(data: list[tuple[Tensor, Tensor]], steps: int = 500) -> list[nn.Linear]:
    """Projected gradient descent, with all the data in one place."""
    models = [nn.Linear(64, count) for count in CLASSES]
    together = nn.ModuleList(models)
    optimizer = torch.optim.SGD(together.parameters(), lr=2.0)
    for _ in range(steps):
        optimizer.zero_grad()
        mean_loss(models, data).backward()
        optimizer.step()
        with torch.no_grad():
            shrink = (BUDGET / size(together)).sqrt().clamp(max=1)
            for weights in together.parameters():
                weights.mul_(shrink)
    return models


def main(rounds: int = 3000) -> dict[str, tuple[float, float]]:
    torch.manual_seed(0)
    data, results = private_data(), {}
    for name, models in (
        ("online", train_online(data, rounds)),
        ("central", train_centrally(data)),
    ):
        sizes = [size(model).item() for model in models]
        results[name] = mean_loss(models, data).item(), sum(sizes)
        shares = ", ".join(f"{each:.0f}" for each in sizes)
        print(f"{name:8} loss {results[name][0]:.4f}, budget used {sum(sizes):.1f} ({shares})")
    return results


if __name__ == "__main__":
    main()
