"""The classifiers example, by `NetworkOptimizer` and by Cooper with one central price.

`python -m baselines.central_cooper`, run in experiments/, compares what they reach.
"""

import argparse

import cooper
import torch
from examples.classifiers import AGENTS, LIMIT, evaluate, mlps, shards

from dopd_torch import GraphSequence, NetworkOptimizer

DUAL_STEPS = (0.0003, 0.001, 0.003, 0.01, 0.03)
_TOLERANCE = 1.01  # A run keeps the limit if it ends within this factor of it.


class Training:
    """What both share: the data, the first weights, Adam and its schedule."""

    def __init__(self, seed: int, limit: float, steps: int) -> None:
        self.data, self.models, self.limit = shards(seed), mlps(seed), limit
        self.adam = torch.optim.Adam(self.models.parameters(), lr=0.02)
        self.scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(self.adam, steps)

    def step(self) -> None:
        raise NotImplementedError

    def play(self, count: int) -> tuple[float, float]:
        """The mean loss after `count` more steps, and the limited loss as a share of its limit."""
        for _ in range(count):
            self.step()
            self.scheduler.step()
        losses, guarded = evaluate(self.models, self.data)
        return losses.mean().item(), guarded.mean().item() / self.limit


class ByGossip(Training):
    def __init__(self, seed: int = 0, limit: float = LIMIT, steps: int = 500) -> None:
        super().__init__(seed, limit, steps)
        self.graphs = GraphSequence.random(AGENTS, degree=3).with_failures(up=0.7)
        self.optimizer, self.t = NetworkOptimizer(list(self.models), base=self.adam), 0

    def step(self) -> None:
        self.t += 1
        losses, guarded = evaluate(self.models, self.data)
        self.optimizer.step(losses, guarded - self.limit, *self.graphs[self.t])


class ByCooper(Training):
    def __init__(
        self, seed: int = 0, limit: float = LIMIT, steps: int = 500, dual_step: float = 0.003
    ) -> None:
        super().__init__(seed, limit, steps)
        problem = _Problem(self)
        dual = torch.optim.SGD(problem.dual_parameters(), lr=dual_step, maximize=True)
        self.optimizer = cooper.optim.SimultaneousOptimizer(problem, self.adam, dual)

    def step(self) -> None:
        self.optimizer.roll()


class _Problem(cooper.ConstrainedMinimizationProblem):
    def __init__(self, training: Training) -> None:
        super().__init__()
        multiplier = cooper.multipliers.DenseMultiplier(num_constraints=1)
        self.guard = cooper.Constraint(cooper.ConstraintType.INEQUALITY, multiplier=multiplier)
        self.training = training

    def compute_cmp_state(self) -> cooper.CMPState:
        losses, guarded = evaluate(self.training.models, self.training.data)
        excess = cooper.ConstraintState(violation=guarded.mean()[None] - self.training.limit)
        return cooper.CMPState(losses.mean(), {self.guard: excess})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--limits", type=float, nargs="+", default=[0.05, LIMIT])
    parser.add_argument("--steps", type=int, default=500)
    arguments = parser.parse_args()
    print("| limit | seed | loss | of the limit | Cooper's loss | of the limit | its dual step |")
    print("| --- " * 7 + "|")
    for limit in arguments.limits:
        for seed in arguments.seeds:
            setting = seed, limit, arguments.steps
            loss, used = ByGossip(*setting).play(arguments.steps)
            runs = [(*ByCooper(*setting, step).play(arguments.steps), step) for step in DUAL_STEPS]
            best = min(runs, key=lambda run: (max(run[1], _TOLERANCE), run[0]))
            cells = f"{loss:.4f} | {used:.1%} | {best[0]:.4f} | {best[1]:.1%} | {best[2]}"
            print(f"| {limit} | {seed} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
