"""Data holders train one classifier with no server, under a limit on its demographic parity gap.

    torchrun --nproc-per-node 4 experiments/examples/parity.py

Each process makes only its own shard of an invented population, and talks to its two neighbours on
a ring. The two groups' rates of acceptance may differ by 5 points over the whole population, which
no holder can check alone. All that is published is that each group is half of it.
"""

from datetime import timedelta
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from dopd_torch import DistributedMixing, NetworkOptimizer

LIMIT = 0.05
PEOPLE, FEATURES = 2000, 6  # In each shard.
DECAY = 1e-3  # On the squared weights.


class Shard(NamedTuple):
    features: Tensor
    labels: Tensor
    group: Tensor  # 1 or -1.


def shard_of(holder: int, holders: int, seed: int = 0) -> Shard:
    """Holders differ in their features, and in the share of each group: from 20% to 80%."""
    random = torch.Generator().manual_seed(1000 * seed + holder)
    share = 0.2 + 0.6 * holder / (holders - 1)
    group = torch.where(torch.arange(PEOPLE) < round(share * PEOPLE), 1.0, -1.0)
    features = torch.randn(PEOPLE, FEATURES, generator=random)
    features += 0.4 * torch.randn(FEATURES, generator=random)
    features[:, :2] += 0.5 * group[:, None]
    merit = features[:, :4].sum(1) + features[:, 4] * features[:, 5]
    return Shard(features, (merit + torch.randn(PEOPLE, generator=random) > 0).float(), group)


def classifier(seed: int = 0) -> nn.Module:
    torch.manual_seed(seed)  # The same for all holders, so that their copies start alike.
    return nn.Sequential(nn.Linear(FEATURES, 16), nn.Tanh(), nn.Linear(16, 1), nn.Flatten(0))


def gap(accepted: Tensor, shard: Shard) -> Tensor:
    """The mean of this over the shards is one group's rate less the other's."""
    return 2 * (accepted * shard.group).mean()


def evaluate(model: nn.Module, shard: Shard) -> tuple[Tensor, Tensor, Tensor]:
    """The loss, the gap's excess over the limit in either direction, and a smooth proxy for it."""
    scores, directions = model(shard.features), torch.tensor([1, -1])
    size = sum(weights.square().sum() for weights in model.parameters())
    loss = binary_cross_entropy_with_logits(scores, shard.labels) + DECAY * size
    excess = directions * gap((scores > 0).float(), shard) - LIMIT
    return loss, excess, directions * gap(scores.sigmoid(), shard)


def accuracy_and_gap(model: nn.Module, shard: Shard) -> Tensor:
    accepted = (model(shard.features) > 0).float()
    return torch.stack([(accepted == shard.labels).float().mean(), gap(accepted, shard)])


def main(steps: int = 500, seed: int = 0) -> None:
    dist.init_process_group("gloo", timeout=timedelta(seconds=60))
    me, holders = dist.get_rank(), dist.get_world_size()
    if holders < 2:
        raise SystemExit("start at least two holders, with --nproc-per-node")
    neighbours = sorted({(me - 1) % holders, (me + 1) % holders})
    heard = torch.tensor([neighbours, [me] * len(neighbours)])
    my_edges = torch.cat([heard, heard.flip(0)], 1)

    shard, model = shard_of(me, holders, seed), classifier(seed)
    adam = torch.optim.Adam(model.parameters(), lr=0.02)
    optimizer = NetworkOptimizer([model], base=adam, consensus=True, mixing=DistributedMixing())
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        loss, excess, proxy = evaluate(model, shard)
        optimizer.step([loss], [excess], my_edges, proxies=[proxy])
        scheduler.step()

    # Training is over. These sums over all holders serve the report alone.
    figures = accuracy_and_gap(model, shard) / holders
    weights = nn.utils.parameters_to_vector(model.parameters()).detach()
    extremes = torch.stack([weights, -weights])
    dist.all_reduce(figures)
    dist.all_reduce(extremes, dist.ReduceOp.MAX)
    if me == 0:
        apart = extremes.sum(0).max()
        print(f"accuracy {figures[0]:.4f}, gap {figures[1]:.4f}, copies {apart:.0e} apart")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
