"""How soon `Agent`s recover, what a step costs, and whether anything grows over a long run."""

import argparse
import heapq
import itertools
import logging
import time
from collections.abc import Callable, Collection

import numpy as np
import psutil
import torch
from scipy.optimize import brentq

from dopd_torch import Agent, Box, GraphSequence, TrackingDOPD


class Swarm:
    """Agents that pay w (x - v)^2 on [0, 10] and may use 3 each, on clocks 1 to 3 times apart.

    A fifth of the messages are lost. Time is counted in steps of the slowest agent.
    """

    def __init__(self, N: int = 20, seed: int = 0) -> None:
        self.random = random = np.random.default_rng(seed)
        self.w, self.v = random.uniform(0.5, 2.5, N), random.uniform(2, 10, N)
        self.period = random.permutation(np.linspace(1 / 3, 1, N))
        # Two connected halves, so that the network can be cut between them.
        half = GraphSequence.random(N // 2, 3, seed).edge_index
        edges = torch.cat([half, half + N // 2, GraphSequence.random(N, 2, seed).edge_index], 1)
        self.neighbours = [sorted(set(edges[1, edges[0] == k].tolist())) for k in range(N)]
        self.agents = {k: self.started(k) for k in range(N)}
        self.clock, self.now = [(period, k) for k, period in enumerate(self.period)], 0
        self.carries: Callable[[int, int], bool] = lambda sender, receiver: True
        heapq.heapify(self.clock)

    def started(self, k: int) -> Agent:
        names = map(str, self.neighbours[k])
        return Agent(str(k), names, lambda x: x - 3, torch.zeros(1).double(), Box(0, 10))

    def tick(self) -> None:
        self.now += 1
        while self.clock[0][0] <= self.now:
            when, k = self.clock[0]
            heapq.heapreplace(self.clock, (when + self.period[k], k))
            if k in self.agents:
                self._step(k)

    def _step(self, k: int) -> None:
        outbox = self.agents[k].step(lambda x: self.w[k] * (x - self.v[k]) ** 2)
        for j, data in zip(map(int, outbox), outbox.values(), strict=True):
            if j in self.agents and self.carries(k, j) and self.random.random() > 0.2:
                self.agents[j].receive(str(k), data)

    def error(self, group: Collection[int]) -> float:
        """The largest distance of a decision from the group's own optimum, over the largest."""
        w, v = self.w[[*group]], self.v[[*group]]

        def answer(price: float) -> np.ndarray:
            return (v - price / (2 * w)).clip(0, 10)

        best = answer(brentq(lambda price: answer(price).mean() - 3, 0, 100))
        return float(abs([self.agents[k].x.item() for k in group] - best).max() / best.max())

    def steps_to_settle(self, *groups: Collection[int], most: int = 1000, stay: int = 30) -> int:
        """Until the error has stayed within 0.1% for `stay` steps."""
        last = 0
        for step in range(1, most + 1):
            self.tick()
            last = step if max(map(self.error, groups)) > 1e-3 else last
            if last and step - last >= stay:
                break
        return last + 1

    def recoveries(self) -> dict[str, int]:
        N = len(self.w)
        everyone, crashing = range(N), self.random.choice(N, N // 5, replace=False).tolist()
        steps = {"start": self.steps_to_settle(everyone)}
        self.agents = {k: agent for k, agent in self.agents.items() if k not in crashing}
        steps["crash"] = self.steps_to_settle(self.agents)
        self.agents |= {k: self.started(k) for k in crashing}
        steps["return"] = self.steps_to_settle(everyone)
        self.carries = lambda sender, receiver: (sender < N // 2) == (receiver < N // 2)
        steps["split"] = self.steps_to_settle(everyone[: N // 2], everyone[N // 2 :])
        self.carries = lambda sender, receiver: True
        return steps | {"heal": self.steps_to_settle(everyone)}


def step_ratio() -> float:
    """A step with 24 rows and 6 neighbours, its messages included, over a call for 20 agents."""
    wish, names = torch.rand(20, 24).double(), [str(k) for k in range(7)]
    agents = [
        Agent(name, set(names) - {name}, lambda x: x - 0.3, 0 * wish[0], Box(0, 1))
        for name in names
    ]
    rule, edges = TrackingDOPD(lambda x: x - 0.3, Box(0, 1)), GraphSequence.random(20).edge_index
    state, seconds = rule.init(0 * wish[:, :2]), np.zeros((300, 2))
    for times, (k, agent) in zip(seconds, itertools.cycle(enumerate(agents))):
        start = time.perf_counter()
        for name, data in agent.step(lambda x, k=k: (x - wish[k]).square().sum()).items():  # type: ignore[misc]
            agents[int(name)].receive(agent.name, data)
        middle = time.perf_counter()
        state = rule(state, lambda x: (x - wish[:, :2]).square().sum(1), edges)
        times[:] = middle - start, time.perf_counter() - middle
    return float(np.divide(*np.median(seconds, 0)))


def long_run(steps: int) -> None:
    """One agent takes all the steps, and its neighbour every tenth. Row 1 is far from binding."""
    room = torch.tensor([3.0, 1000.0]).double()
    a, b = (Agent(n, [m], lambda x: x - room, torch.zeros(1).double()) for n, m in ("ab", "ba"))
    for step in range(1, steps + 1):
        b.receive("a", a.step(lambda x: (x - 4) ** 2)["b"])
        if step % 10 == 0:
            a.receive("b", b.step(lambda x: (x - 7) ** 2)["a"])
        if step % (steps // 10) == 0:
            error, memory = abs(a.x + b.x - 6).item(), psutil.Process().memory_info().rss
            print(
                f"step {step:,}: the budget is off by {error:.1e}; {memory / 1e6:.1f} MB",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--long", type=int, metavar="STEPS", help="make one long run instead")
    options = parser.parse_args()
    torch.set_num_threads(1)
    logging.disable()
    if options.long:
        return long_run(options.long)
    print(f"A step takes {step_ratio():.2f} times as long as a call.")
    for seed in range(options.seeds):
        print(Swarm(seed=seed).recoveries(), flush=True)


if __name__ == "__main__":
    main()
