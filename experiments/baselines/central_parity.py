"""The parity example by Cooper, in one process that holds every shard.

Run `python -m baselines.central_parity` in experiments/.
"""

import cooper
import torch
from examples.parity import Shard, accuracy_and_gap, classifier, evaluate, shard_of

DUAL_STEPS = (0, 0.003, 0.01, 0.03, 0.1, 0.3)  # With 0, there is no limit.


class _Problem(cooper.ConstrainedMinimizationProblem):
    def __init__(self) -> None:
        super().__init__()
        multiplier = cooper.multipliers.DenseMultiplier(num_constraints=2)
        self.parity = cooper.Constraint(cooper.ConstraintType.INEQUALITY, multiplier=multiplier)

    def compute_cmp_state(self, model: torch.nn.Module, everyone: Shard) -> cooper.CMPState:
        loss, excess, proxy = evaluate(model, everyone)
        state = cooper.ConstraintState(violation=proxy, strict_violation=excess)
        return cooper.CMPState(loss, {self.parity: state})


def train(dual_step: float, holders: int = 4, steps: int = 500, seed: int = 0) -> list[float]:
    """The accuracy and the gap."""
    shards = [shard_of(holder, holders, seed) for holder in range(holders)]
    everyone, model = Shard(*map(torch.cat, zip(*shards, strict=True))), classifier(seed)
    adam, problem = torch.optim.Adam(model.parameters(), lr=0.02), _Problem()
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(adam, steps)
    dual = torch.optim.SGD(problem.dual_parameters(), lr=dual_step, maximize=True)
    optimizer = cooper.optim.SimultaneousOptimizer(problem, adam, dual)
    for _ in range(steps):
        optimizer.roll({"model": model, "everyone": everyone})
        scheduler.step()
    return accuracy_and_gap(model, everyone).tolist()


if __name__ == "__main__":
    for dual_step in DUAL_STEPS:
        print("dual step {}: accuracy {:.4f}, gap {:.4f}".format(dual_step, *train(dual_step)))
