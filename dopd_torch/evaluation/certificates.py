"""Evidence that a problem has no optimum. A run only suggests a direction; these tests check it."""

import torch
from torch import Tensor

from dopd_torch.evaluation.optimality import Candidate, ratio, uneven

_CANCELLED = 1e-6  # The share of opposing rows' slopes that counts as none.
_MOST_PRODUCTS = 1 << 26
_FARTHEST = {torch.float64: 1e30, torch.float32: 1e12}  # Along a ray, in multiples of its length.


def unmet_rows(at: Candidate, prices: Tensor) -> Tensor:
    """The rows that cannot be met together, [networks, m], by Farkas's lemma; or none.

    If the rows, weighed by `prices`, sum to more than 0 whatever the agents do, no x meets all.
    Each agent looks for its least part in that sum, at every distance down its slope.
    """
    problem, x, network = at.problem, at.x, at.problem.network
    weights = problem.excess(prices)
    weights = ratio(weights, problem.worst(weights.abs())[network, None])
    least = (at.g * weights).sum(1)
    excess = problem.total(least)
    proven = excess > at.tolerance * problem.worst((at.row_size * weights.abs()).sum(1))

    slope = problem.pull(x, weights)
    cancelled = max(_CANCELLED, 100 * torch.finfo(x.dtype).eps) * problem.gross_pull(x, weights)
    slope = slope * (slope.abs() > cancelled)
    steepest = slope.abs().amax(1, keepdim=True)
    # This move would just remove the excess, if nothing bent or blocked it.
    way = ratio(slope, steepest) * ratio(excess[:, None], problem.total(steepest))[network]
    distance = 1e-3
    while proven.any() and distance * torch.finfo(x.dtype).eps < 1e-2:
        usage = (problem.constraint(problem.project(x - distance * way)) * weights).sum(1)
        least = least.fmin(usage)
        proven &= problem.total(least) > excess / 2  # A margin, for a least between two distances.
        distance *= 10
    blame = problem.total(at.g * weights)
    return proven[:, None] & (blame > 0.01 * blame.amax(1, keepdim=True))


def cancelling(at: Candidate, prices: Tensor) -> Tensor:
    """The nearest prices whose slopes cancel in each entry of x that can move both ways.

    Only such prices can prove that opposing rows conflict. A run's own get there slowly.
    """
    problem, x, m = at.problem, at.x, prices.size(1)
    if m == 1 or x.numel() * m * m > _MOST_PRODUCTS:
        return prices
    nudge = at.tolerance * at.size * uneven(x)
    free = (problem.project(x + nudge) == x + nudge) & (problem.project(x - nudge) == x - nudge)
    rows = torch.stack([problem.pull(x, row.expand_as(prices)) for row in torch.eye(m).to(x)], 1)
    rows = rows * (free * at.size)[:, None] * prices[..., None]
    gram = problem.total(rows @ rows.mT).nan_to_num(0, 0, 0)
    kept = 1 - (torch.linalg.pinv(gram, hermitian=True) @ gram).sum(2)
    return prices * kept[problem.network]


def is_unbounded(at: Candidate, move: Tensor) -> Tensor:
    """Whether the cost falls without end as `move` goes on, with every row met. [networks]"""
    problem, x, network = at.problem, at.x, at.problem.network
    # Entries that are coming to rest are no part of the ray.
    ray = move * (move.abs() > 1e-3 * problem.worst(move.abs())[network, None])
    cost = problem.cost(x)
    before, proven = problem.total(cost), at.residuals.violation <= at.tolerance
    distance = 1e3
    while proven.any() and distance <= _FARTHEST.get(x.dtype, 0):
        far = problem.project(x + distance * ray)
        # The changes on the way to this point show how large they could be if none cancelled.
        aside = x + (far - x) * uneven(x)
        leeway = at.tolerance * problem.row_sums((problem.constraint(aside) - at.g).abs())
        over = problem.excess(problem.row_sums(problem.constraint(far))).abs()
        proven &= problem.worst(over - leeway - at.tolerance * at.row_size) <= 0
        leeway = 10 * at.tolerance * problem.total((problem.cost(aside) - cost).abs())
        now = problem.total(problem.cost(far))
        proven &= (now < before - leeway) | (now == -torch.inf)
        before, distance = now, distance * 1e3
    return proven
