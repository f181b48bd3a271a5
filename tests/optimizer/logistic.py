"""Logistic models on unlike shards under a Neyman-Pearson limit, and their optima by CVXPY."""

import cvxpy as cp
import torch
from torch import nn
from torch.nn.functional import softplus

RING = torch.tensor([[0, 1, 1, 2, 2, 3, 3, 0], [1, 0, 2, 1, 3, 2, 0, 3]])
LIMIT, DECAY = 0.3, 0.01


def shards(seed=0, agents=4, size=48, features=3):
    """[samples, agents, 2, features]: a negative and a positive. Each agent has its own spread."""
    random = torch.Generator().manual_seed(seed)
    noise, shift, spread = (
        torch.randn(*shape, features, generator=random)
        for shape in [(size, agents, 2), (agents, 2), (agents, 1)]
    )
    return noise * (spread / 2).exp() + 0.6 * shift + torch.tensor([[-0.3], [0.3]])


def linear(agents=4, features=3):
    torch.manual_seed(0)
    return nn.ModuleList(nn.Linear(features, 1) for _ in range(agents))


def evaluate(models, batch):
    """Each agent's loss on its negatives, and its loss on its positives less the limit."""
    scores = torch.stack([model(batch[:, i])[..., 0] for i, model in enumerate(models)]).float()
    sizes = torch.stack([next(model.parameters()).square().sum() for model in models])
    losses = softplus(scores[..., 0]).mean(1) + DECAY * sizes
    return losses, softplus(-scores[..., 1]).mean(1) - LIMIT


def optimum(data, consensus=False, mean_score=None):
    """The least mean loss. `mean_score` fixes the mean of all scores."""
    size, agents, _, features = data.shape
    variables = [(cp.Variable(features), cp.Variable()) for _ in range(agents)]
    loss = limited = mean = 0
    for i in range(agents):
        w, b = variables[0 if consensus else i]
        negative, positive = (data[:, i, k].double().numpy() @ w + b for k in (0, 1))
        loss += cp.sum(cp.logistic(negative)) / size + DECAY * cp.sum_squares(w)
        limited += cp.sum(cp.logistic(-positive)) / size
        mean += cp.sum(negative + positive) / (2 * size * agents)
    rows = [limited <= agents * LIMIT] + ([] if mean_score is None else [mean == mean_score])
    return cp.Problem(cp.Minimize(loss / agents), rows).solve(cp.CLARABEL)
