"""Learn the step size by backpropagating through the rounds, and try it on new instances."""

import torch
from torch import Tensor, nn
from torch_geometric.data import Batch, Data

from dopd_torch import DOPD, Box, GraphSequence, PowerStep

ROUNDS = 30


def instances(seeds: range) -> Batch:
    """Networks of 3 to 6 agents, who each want a noisy target and share 0.3 an agent."""
    networks = []
    for seed in seeds:
        N, random = 3 + seed % 4, torch.Generator().manual_seed(seed)
        wish = torch.rand(N, 1, generator=random) + 0.2 * torch.randn(N, ROUNDS, generator=random)
        networks.append(
            Data(
                x=torch.zeros(N, 1),
                edge_index=GraphSequence.random(N, degree=2, seed=seed).edge_index,
                wish=wish,
                weight=0.5 + 2 * torch.rand(N, generator=random),
            )
        )
    return Batch.from_data_list(networks)


def score(step_size: PowerStep, networks: Batch) -> Tensor:
    """The mean cost of a round, plus a fine for each unit over budget."""
    algorithm = DOPD(lambda x: x - 0.3, Box(0, 1), step_size=step_size, differentiable=True)
    state, total = algorithm.init(networks), torch.zeros(())
    for wish in networks.wish.T:

        def cost(x: Tensor, wish: Tensor = wish) -> Tensor:
            return networks.weight * (x[:, 0] - wish) ** 2

        excess = torch.zeros(networks.num_graphs).index_add(0, networks.batch, state.g[:, 0])
        total = total + cost(state.x).sum() + 2 * excess.relu().sum()
        state = algorithm(state, cost, networks.edge_index)
    return total / (ROUNDS * networks.num_graphs)


def main(epochs: int = 80) -> tuple[float, float]:
    scale, power = nn.Parameter(torch.tensor(1.0)), nn.Parameter(torch.tensor(0.5))
    step_size = PowerStep(scale, power)
    optimizer = torch.optim.Adam(step_size.parameters(), lr=0.03)
    training, unseen = instances(range(32)), instances(range(100, 164))
    for _ in range(epochs):
        optimizer.zero_grad()
        score(step_size, training).backward()
        nn.utils.clip_grad_norm_(step_size.parameters(), 1.0)  # Unrolled rounds give the odd spike.
        optimizer.step()
    with torch.no_grad():
        before, after = score(PowerStep(), unseen).item(), score(step_size, unseen).item()
    print(f"On unseen networks, 1 / sqrt(t) costs {before:.3f}")
    print(f"and the learned {scale.item():.2f} / t^{power.item():.2f} costs {after:.3f}")
    return before, after


if __name__ == "__main__":
    main()
