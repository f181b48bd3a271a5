"""The best fixed decision in hindsight."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from dopd_torch.engine.round import values_and_gradient
from dopd_torch.problems.base import Problem, fresh, row_sums
from dopd_torch.problems.optimum import NoOptimum, Optimum, solve_model
from dopd_torch.problems.stepped import SteppedProblem
from dopd_torch.rows import Rows
from dopd_torch.sets import Projection, diameter

_REPLAY_LIMIT = 10_000_000  # Numbers that the general hindsight solver may go over in one pass.

# x -> (the mean cost of a round, a scalar; the mean of sum_i g_i, [m])
Averages = Callable[[Tensor], tuple[Tensor, Tensor]]


def best_fixed(problem: Problem, t: int) -> Optimum:
    """The best fixed decision's cost over rounds 1 to t, under their mean constraint."""
    if (known := problem.hindsight(t)) is not None:
        return known
    x = problem.feasible_set()(problem.start().double())
    per_round = max(x.numel(), sum(values.numel() for values in problem.totals.values()))
    if t * per_round > _REPLAY_LIMIT:
        raise NoOptimum("the run is too large to replay for the hindsight solver")
    draws, sums = fresh(problem).draw(torch.arange(1, t + 1)), partial(_sums, problem)

    def averages(x: Tensor) -> tuple[Tensor, Tensor]:
        if not draws:
            return sums(x, {})
        try:
            cost, usage = torch.func.vmap(sums, in_dims=(None, 0))(x, draws)
        except RuntimeError as error:
            raise NoOptimum(f"torch.vmap cannot batch the rounds: {error}"[:200]) from error
        return cost.mean(), usage.mean(0)

    mean = {name: total / t for name, total in problem.totals.items()}
    return _solved(problem, averages, problem.feasible_set(), mean, t)


def step_optimum(problem: SteppedProblem, draw: Rows) -> Optimum:
    """The least cost of one step by itself."""
    if (known := problem.step_optimum(draw)) is not None:
        return known
    return _solved(problem, partial(_sums, problem, draw=draw), problem.step_set(draw), draw, 1)


def _sums(problem: Problem, x: Tensor, draw: Rows) -> tuple[Tensor, Tensor]:
    return problem.cost(x, draw).sum(), row_sums(problem, problem.constraint(x, draw))


def _solved(
    problem: Problem, averages: Averages, project: Projection, mean: Rows, t: int
) -> Optimum:
    """By the problem's CVXPY model if it has one, and else by the general solver."""
    import cvxpy as cp

    x = project(problem.start().double())
    variable = cp.Variable(tuple(x.shape))
    model = problem.cvxpy_model(variable, {name: values.numpy() for name, values in mean.items()})
    if model is None:
        return solve_general(averages, project, x, t, problem.equalities)
    kind = solve_model(*model).kind
    return Optimum(t * float(averages(torch.tensor(variable.value))[0]), kind)


def solve_general(
    averages: Averages, project: Projection, x: Tensor, rounds: int, equalities: int = 0
) -> Optimum:
    """The method of multipliers on torch functions, for a set known only by its projection.

    The error is a duality gap, so it is a guarantee where cost and constraint are convex.
    """
    width = diameter(project, x)[:, None]

    def lagrangian(x: Tensor, price: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        (cost, usage), slope = values_and_gradient(averages, x, (x.new_ones(()), price))
        return cost, usage, slope

    price = torch.zeros_like(averages(x)[1].detach())
    _, usage, slope = lagrangian(x, price)
    floor = torch.zeros_like(price)  # Of a row's price, and of what counts as its violation.
    floor[:equalities] = -math.inf
    # Rows are weighed by their own sizes, so that units do not slow the solver down.
    units = torch.eye(len(price)).to(x)
    row_slopes = torch.stack([(lagrangian(x, unit)[2] - slope).norm() for unit in units])
    # Loose bounds say nothing of the answer's size, and would loosen every tolerance below.
    lengths = torch.cat([x.norm()[None], (usage.abs() / row_slopes).nan_to_num(0, 0)])
    size = min(float(width.norm()) or 1.0, 30 * float(lengths.max()) or 1.0)
    cost_range = float(slope.norm()) * size or 1.0
    ranges = usage.abs().maximum(row_slopes * size)
    penalty = 30 * cost_range / ranges.where(ranges > 0, 1) ** 2

    def augmented(x: Tensor) -> tuple[Tensor]:
        cost, usage = averages(x)
        return (cost + ((price + penalty * usage).maximum(floor) ** 2 / (2 * penalty)).sum(),)

    dual_bound, excess = -math.inf, math.inf
    for _ in range(30):
        x, before = _descend(augmented, project, x, size), x
        ranges = ranges.maximum(row_slopes * x.norm())  # The answer may lie far from the start.
        price = (price + penalty * averages(x)[1].detach()).maximum(floor)
        cost, usage, slope = lagrangian(x, price)
        least = cost + price @ usage - _greatest_fall(project, x, slope, width)
        dual_bound = max(dual_bound, float(least))
        violations = usage.maximum(floor).abs()
        error = max(abs(float(cost) - dual_bound), float(price.abs() @ violations))
        excess, last_excess = float((violations / ranges.where(ranges > 0, 1)).max()), excess
        # An unbounded set gives no duality gap.
        settled = error == math.inf and (x - before).norm() <= 1e-8 * size
        if (settled or error <= 1e-7 * cost_range) and excess <= 1e-7:
            break
        if excess > max(1e-7, last_excess / 4):
            penalty = penalty * 3
    if not excess <= 1e-4:
        raise NoOptimum("no decision was found that meets the constraints")
    return Optimum(rounds * float(cost), "estimate", rounds * error if error < math.inf else None)


def _descend(
    function: Callable[[Tensor], tuple[Tensor]], project: Projection, x: Tensor, size: float
) -> Tensor:
    """Accelerated projected gradient descent, with backtracking and restarts."""

    def gradient(x: Tensor) -> Tensor:
        return values_and_gradient(function, x, (x.new_ones(()),))[1]

    ahead, streak, slope = x, 0, gradient(x)
    step = size / (float(slope.norm()) or 1.0)
    for _ in range(200):
        for _ in range(60):
            new = project(ahead - step * slope)
            move = new - ahead
            # Judged by slopes, since near the optimum values differ by less than their rounding.
            if step * ((gradient(new) - slope) * move).sum() <= move.square().sum():
                break
            step /= 2
        if move.norm() <= 1e-10 * size:
            return new
        streak = 0 if (move * (new - x)).sum() < 0 else streak + 1
        x, ahead = new, project(new + streak / (streak + 3) * (new - x))
        slope, step = gradient(ahead), step * 1.1
    return x


def _greatest_fall(project: Projection, x: Tensor, slope: Tensor, width: Tensor) -> Tensor:
    """A bound on how far a linear function with this slope can fall from x, within the set."""
    if not width.isfinite().all():
        return x.new_tensor(math.inf)
    length = slope.norm(dim=1, keepdim=True)
    far = 1e7  # Projecting from this many diameters away finds the lowest point to 1 part in `far`.
    move = project(x - far * width * slope / length.where(length > 0, 1)) - x
    return (length * move.norm(dim=1, keepdim=True)).sum() / far - (slope * move).sum()
