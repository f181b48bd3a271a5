"""One agent to a process. Each knows only its own cost and its own neighbours.

    torchrun --nproc-per-node 3 experiments/examples/private_agents.py

Agent i would like i + 2 units, and there are 2 an agent. At the optimum, all give up equally much.
"""

from datetime import timedelta

import torch
import torch.distributed as dist

from dopd_torch import AdaptiveDOPD, Box, DistributedMixing


def main(rounds: int = 400) -> None:
    dist.init_process_group("gloo", timeout=timedelta(seconds=60))
    me, size = dist.get_rank(), dist.get_world_size()
    wish = me + 2.0
    neighbours = [other for other in (me - 1, me + 1) if 0 <= other < size]
    heard = torch.tensor([neighbours, [me] * len(neighbours)])
    my_edges = torch.cat([heard, heard.flip(0)], 1)

    algorithm = AdaptiveDOPD(lambda x: x - 2, Box(0, 10), mixing=DistributedMixing())
    state = algorithm.init(torch.zeros(1, 1))
    for _ in range(rounds):
        state = algorithm(state, lambda x: (x[:, 0] - wish) ** 2, my_edges)
    print(f"agent {me} wanted {wish:g} and takes {state.x.item():.2f}\n", end="", flush=True)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
