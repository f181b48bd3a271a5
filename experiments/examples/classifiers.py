"""Eight agents train MLPs with Adam on unlike shards, under a shared limit on one class's loss.

Each minimises its loss on every digit but the eights. Together they must keep their mean loss on
the eights under a limit. Needs scikit-learn, for its copy of the UCI handwritten digits (Alpaydin
and Kaynak).
"""

from typing import NamedTuple

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from dopd_torch import GraphSequence, NetworkOptimizer

AGENTS = 8
GUARDED = 8  # The digit whose loss is limited.
LIMIT = 0.3
DECAY = 1e-3  # On the squared weights. Without it, an MLP fits its whole shard at no cost.


class Shard(NamedTuple):
    images: Tensor
    labels: Tensor


def shards(seed: int) -> list[Shard]:
    """Each digit is split among the agents in shares of its own."""
    images, labels = (torch.tensor(array) for array in load_digits(return_X_y=True))
    random = torch.Generator().manual_seed(seed)
    shares = torch.empty(10, AGENTS).exponential_(generator=random)
    shares[GUARDED] += 0.5  # Every agent needs some eights to have a loss on them.
    owner = torch.multinomial(shares[labels], 1, generator=random)[:, 0]
    return [Shard(images[owner == i].float() / 16, labels[owner == i]) for i in range(AGENTS)]


def mlps(seed: int) -> nn.ModuleList:
    torch.manual_seed(seed)
    return nn.ModuleList(
        nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10)) for _ in range(AGENTS)
    )


def evaluate(models: nn.ModuleList, data: list[Shard]) -> tuple[Tensor, Tensor]:
    """Each agent's own loss, and its loss on the eights."""
    own, guarded = [], []
    for model, (images, labels) in zip(models, data, strict=True):
        each = cross_entropy(model(images), labels, reduction="none")
        size = sum(weights.square().sum() for weights in model.parameters())
        own.append(each[labels != GUARDED].mean() + DECAY * size)
        guarded.append(each[labels == GUARDED].mean())
    return torch.stack(own), torch.stack(guarded)


def main(steps: int = 500, seed: int = 0, limit: float = LIMIT) -> tuple[float, float]:
    data, models = shards(seed), mlps(seed)
    graphs = GraphSequence.random(AGENTS, degree=3).with_failures(up=0.7)
    adam = torch.optim.Adam(models.parameters(), lr=0.02)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(adam, steps)
    optimizer = NetworkOptimizer(list(models), base=adam)
    for t in range(1, steps + 1):
        losses, guarded = evaluate(models, data)
        optimizer.step(losses, guarded - limit, *graphs[t])
        scheduler.step()

    losses, guarded = evaluate(models, data)
    each = ", ".join(f"{value:.2f}" for value in guarded.tolist())
    print(f"loss {losses.mean():.4f}; on the eights {guarded.mean():.4f} of {limit} ({each})")
    return losses.mean().item(), guarded.mean().item()


if __name__ == "__main__":
    main()
