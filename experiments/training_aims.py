"""`NetworkOptimizer` against CVXPY, on linear models with unlike shards.

`python experiments/training_aims.py` prints the worst of the seeds for each problem and setting.
"""

import argparse
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from sklearn.datasets import load_breast_cancer
from torch import nn

from dopd_torch import GraphSequence, NetworkOptimizer

DECAY = 0.01  # On the squared weights.
BASES: dict[str, Callable[[Any], torch.optim.Optimizer]] = {
    "SGD": lambda parameters: torch.optim.SGD(parameters, lr=0.05, momentum=0.5),
    "Adam": lambda parameters: torch.optim.Adam(parameters, lr=0.03),
}


class Problem(NamedTuple):
    shards: list[list[np.ndarray]]  # For each agent, its features first.
    terms: Callable[..., list[Any]]  # Weights and a shard -> the loss, then the limited values.
    limits: list[float]  # On the agents' means of those values.
    equalities: int = 0


def _softplus(scores: Any) -> Any:
    """As the other terms do, it takes a tensor or an expression of CVXPY."""
    is_tensor = isinstance(scores, torch.Tensor)
    return (nn.functional.softplus(scores) if is_tensor else cp.logistic(scores)).mean()


def _features(random: np.random.Generator, centre: float = 0) -> np.ndarray:
    """100 samples with a shift and a spread of their own, and a column of ones."""
    spread, shift = np.exp(0.3 * random.normal(size=5)), centre + 0.5 * random.normal(size=5)
    return np.c_[random.normal(size=(100, 5)) * spread + shift, np.ones(100)]


def _two_classes(w: Any, negatives: Any, positives: Any) -> list[Any]:
    return [_softplus(negatives @ w) + DECAY * (w**2).sum(), _softplus(-positives @ w)]


def neyman_pearson(random: np.random.Generator) -> Problem:
    shards = [[_features(random, -0.3), _features(random, 0.3)] for _ in range(4)]
    return Problem(shards, _two_classes, [0.3])


def tumours(random: np.random.Generator) -> Problem:
    """The Wisconsin breast cancer data, sorted by a random feature and cut into 8 shards."""
    features, is_benign = load_breast_cancer(return_X_y=True)
    features = np.c_[(features - features.mean(0)) / features.std(0), np.ones(len(features))]
    order = features[:, random.integers(30)].argsort()
    classes = [np.array_split(features[order][is_benign[order] == k], 8) for k in (1, 0)]
    return Problem([list(shard) for shard in zip(*classes, strict=True)], _two_classes, [0.05])


def regression(random: np.random.Generator) -> Problem:
    """A fixed mean prediction, a limit on the weights' size, and a slack row, in unlike units."""

    def terms(w: Any, features: Any, targets: Any) -> list[Any]:
        predictions = features @ w
        errors = ((predictions - targets) ** 2).mean() / 2
        return [errors, 1000 * predictions.mean(), (w**2).sum() / 1000, w[0]]

    common, shards = random.choice([-1, 1], 6), []
    for features in (_features(random) for _ in range(16)):
        shards.append([features, features @ random.normal(common, 0.5) + random.normal(size=100)])
    return Problem(shards, terms, [500, 0.002, 3], equalities=1)


def optimum(problem: Problem, consensus: bool) -> float:
    size, agents = problem.shards[0][0].shape[1], len(problem.shards)
    weights = [cp.Variable(size)] * agents if consensus else [*map(cp.Variable, [size] * agents)]
    terms = [problem.terms(w, *shard) for w, shard in zip(weights, problem.shards, strict=True)]
    loss, *values = (sum(column) / agents for column in zip(*terms, strict=True))
    used = [value / limit for value, limit in zip(values, problem.limits, strict=True)]
    rows: Any = [
        share == 1 if k < problem.equalities else share <= 1 for k, share in enumerate(used)
    ]
    return cp.Problem(cp.Minimize(loss), rows).solve(cp.CLARABEL)


def misses(problem: Problem, base: str, consensus: bool, steps: int, seed: int) -> list[float]:
    """How far the loss ends from the optimum, and the worst limit is broken, as shares."""
    shards = [[torch.tensor(array).float() for array in shard] for shard in problem.shards]
    torch.manual_seed(seed)
    models: Any = nn.ModuleList(nn.Linear(shard[0].size(1), 1, bias=False) for shard in shards)
    graphs = GraphSequence.random(len(shards), degree=3, seed=seed).with_failures(up=0.7)
    limits, equalities = torch.tensor(problem.limits), problem.equalities

    def evaluate() -> tuple[torch.Tensor, torch.Tensor]:
        pairs = zip(models.parameters(), shards, strict=True)
        terms = torch.stack([torch.stack(problem.terms(w[0], *shard)) for w, shard in pairs])
        return terms[:, 0], terms[:, 1:] - limits

    optimizer = NetworkOptimizer(
        models, base=BASES[base](models.parameters()), equalities=equalities, consensus=consensus
    )
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for t in range(1, steps + 1):
        optimizer.step(*evaluate(), *graphs[t])
        scheduler.step()
    losses, constraints = evaluate()
    excess = (constraints.mean(0) / limits).tolist()
    broken = max(0, *excess, *map(abs, excess[:equalities]))
    return [abs(losses.mean().item() / optimum(problem, consensus) - 1), broken]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--steps", type=int, default=1000)
    arguments = parser.parse_args()
    print("| problem | base | consensus | loss | limits |\n" + "| --- " * 5 + "|")
    for make, base, consensus in itertools.product(
        (neyman_pearson, tumours, regression), BASES, (False, True)
    ):
        runs = [
            misses(make(np.random.default_rng(seed)), base, consensus, arguments.steps, seed)
            for seed in arguments.seeds
        ]
        loss, limits = np.max(runs, 0)
        print(f"| {make.__name__} | {base} | {consensus} | {loss:.3%} | {limits:.3%} |", flush=True)


if __name__ == "__main__":
    main()
