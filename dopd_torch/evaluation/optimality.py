"""How far decisions and prices are from the optimality (KKT) conditions, in any units.

Each residual is relative, and is taken entry by entry, so that a small agent, variable or row
counts as much as a large one. If all are below a tolerance, the conditions hold for a problem whose
decisions and slopes differ from these by about that share.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch_geometric.data import Data

from dopd_torch.algorithms.base import Algorithm
from dopd_torch.engine.checks import shape_checked
from dopd_torch.engine.round import RowFunction, values_and_gradient
from dopd_torch.errors import InputError
from dopd_torch.sets import Projection

TOLERANCE = 1e-4


class Residuals(NamedTuple):
    """Each is 0 at the optimum and at most 1. In a batch, each has an entry for each network."""

    violation: Tensor  # Of the worst row, over that row's size.
    stationarity: Tensor  # The slope that the mean price and the sets leave unbalanced.
    complementarity: Tensor  # The price on rows that have room to spare.
    disagreement: Tensor  # Between the agents' prices and their mean.


@dataclass(frozen=True)
class FixedProblem:
    """One round's problem, as someone would see it who may sum over the agents."""

    cost: RowFunction
    constraint: RowFunction
    project: Projection
    equalities: int
    network: Tensor  # Of each agent, [N].
    local_rows: Tensor | None = None  # The row of each term, [N, m], if the rows are local.

    @cached_property
    def count(self) -> int:
        return int(self.network.max()) + 1

    def among(self, present: Tensor, x: Tensor) -> "FixedProblem":
        """The problem of those agents alone. The others' rows are filled in from x."""

        def narrowed(function: RowFunction) -> RowFunction:
            return lambda own: function(x.index_put((present,), own))[present]

        cost, constraint, project = map(narrowed, (self.cost, self.constraint, self.project))
        return FixedProblem(cost, constraint, project, self.equalities, self.network[present])

    def total(self, values: Tensor) -> Tensor:
        """Sum [N, ...] over each network."""
        return values.new_zeros(self.count, *values.shape[1:]).index_add(0, self.network, values)

    def worst(self, values: Tensor) -> Tensor:
        """Each network's greatest entry of [N, ...], or 0. NaN counts as infinite."""
        each = values.nan_to_num(torch.inf, torch.inf).reshape(len(values), -1).amax(1)
        return each.new_zeros(self.count).scatter_reduce(0, self.network, each, "amax")

    def row_sums(self, terms: Tensor) -> Tensor:
        """For each of the terms, [N, m], the sum of its row."""
        if self.local_rows is None:
            return self.total(terms)[self.network]
        rows = self.local_rows + 1  # Padding goes to a row of its own, which is left out.
        sums = terms.new_zeros(int(rows.max()) + 1).index_add(0, rows.flatten(), terms.flatten())
        return sums[rows] * (rows > 0)

    def excess(self, rows: Tensor) -> Tensor:
        """The part of each row's value that is a violation, with its sign."""
        return torch.cat([rows[:, : self.equalities], rows[:, self.equalities :].relu()], 1)

    def slope(self, x: Tensor, price: Tensor) -> tuple[Tensor, Tensor]:
        """g(x), and the gradient of the Lagrangian."""
        values, gradient = values_and_gradient(
            lambda x: (self.cost(x), self.constraint(x)), x, (x.new_ones(len(x)), price)
        )
        return values[1], gradient

    def pull(self, x: Tensor, price: Tensor) -> Tensor:
        """The constraint's part of that gradient."""
        return values_and_gradient(lambda x: (self.constraint(x),), x, (price,))[1]

    def gross_pull(self, x: Tensor, price: Tensor) -> Tensor:
        """About what the size of `pull` would be if the rows did not cancel each other."""
        return self.pull(x, price * uneven(price)).abs()


class Candidate:
    """Decisions and prices, with the scales by which they are judged.

    `size` is that of each entry of x, and `row_size` how much a row changes when the entries do by
    that much. `force` is the size of the slopes that meet in an entry, and `stiffness` also counts
    how much they change over its size.
    """

    def __init__(
        self,
        problem: FixedProblem,
        x: Tensor,
        prices: Tensor,
        tolerance: float,
        largest: Tensor | None = None,
    ) -> None:
        """`prices` are each agent's own. `largest` is the most that |x| has been on the way."""
        self.problem, self.x, self.tolerance = problem, x, tolerance
        precision, network = torch.finfo(x.dtype), problem.network
        rounding = 16 * precision.eps / tolerance
        # An entry whose answer is 0 has no size of its own, and can be found only to rounding.
        dust = precision.eps**0.75 * x.abs().amax(1, keepdim=True)
        self.is_zero = x.abs() <= dust
        self.size = x.abs() + self.is_zero * dust / tolerance + precision.tiny**0.5
        self.size += 0 if largest is None else rounding * largest

        self.g, cost_slope = problem.slope(x, torch.zeros_like(prices))
        # Where no cost has a slope, any feasible x is optimal, at a price of 0.
        self.prices = problem.excess(prices) * (problem.worst(cost_slope.abs()) > 0)[network, None]
        self.price = ratio(problem.row_sums(self.prices), problem.row_sums(torch.ones_like(prices)))
        pull = problem.pull(x, self.price)
        self.slope = cost_slope + pull

        nudge = tolerance * self.size * uneven(x)
        near = [problem.slope(problem.project(x + way), self.price) for way in (nudge, -nudge)]
        change = torch.maximum(*((g - self.g).abs().nan_to_num(0, 0) for g, _ in near))
        self.row_size = problem.row_sums(change / tolerance + rounding * self.g.abs())
        self.rows = problem.row_sums(self.g)
        self.relative_rows = ratio(self.rows, self.row_size + self.rows.abs())

        # The gentler side counts: the other may cross a kink, or end near a pole.
        bend = torch.minimum(*((slope - self.slope).abs() for _, slope in near)).nan_to_num(0, 0)
        force = cost_slope.abs() + pull.abs().maximum(problem.gross_pull(x, self.price)) + bend
        # An entry that costs nothing feels only a price, which may tend to 0.
        usual = problem.worst(force * self.size) / problem.worst(self.size)
        self.force = force + (cost_slope == 0) * max(tolerance, rounding) * usual[network, None]
        self.stiffness = self.force + bend / tolerance

    @cached_property
    def residuals(self) -> Residuals:
        problem, rows = self.problem, self.relative_rows

        def effect(price: Tensor) -> Tensor:
            return problem.worst(ratio(problem.pull(self.x, price).abs(), self.stiffness))

        spare = problem.worst((problem.excess(rows) - rows) * (self.price != 0))
        found = (
            problem.worst(problem.excess(rows).abs()),
            problem.worst(self._stationarity()),
            effect(self.price * self.is_slack).minimum(spare),
            effect(self.prices - self.price),
        )
        return Residuals(*(values.clamp(max=1) for values in found))

    @property
    def violation(self) -> Tensor:
        """Of each network's worst row, in its own units."""
        return self.problem.worst(self.problem.excess(self.rows).abs())

    @property
    def is_slack(self) -> Tensor:
        return self.problem.excess(self.relative_rows) - self.relative_rows > self.tolerance

    def _stationarity(self) -> Tensor:
        """At a kink, or at a free minimum, the slope need only vanish within the tolerance of x.

        So, as in Goldstein's subdifferential, it is averaged with the slope at such a point.
        """
        problem, x = self.problem, self.x
        unbalanced, move = self._unbalanced(self.slope)
        if (unbalanced <= self.tolerance).all():
            return unbalanced
        way = ratio(move, (move / self.size).abs().amax(1, keepdim=True))
        beyond = problem.slope(problem.project(x + self.tolerance * way), self.price)[1]
        here, there = ((way * slope).sum(1, keepdim=True) for slope in (self.slope, beyond))
        mean = self.slope.lerp(beyond, ratio(here, here - there).clamp(0, 1))
        return unbalanced.fmin(self._unbalanced(mean.where(mean.isfinite(), self.slope))[0])

    def _unbalanced(self, slope: Tensor) -> tuple[Tensor, Tensor]:
        """How far a projected gradient step moves each agent, [N], and one such move.

        A step that suits one entry may be lost in another's rounding, or take it to a far bound.
        So three are tried, and each entry is judged by the one that suits it best.
        """
        x, lengths = self.x, ratio(self.size, self.force) / 8
        longest = lengths.amax(1, keepdim=True)
        shortest = lengths.where(lengths > 0, longest).amin(1, keepdim=True)
        steps = [longest, longest.sqrt() * shortest.sqrt(), shortest][: 1 if x.size(1) == 1 else 3]
        least, rounding = torch.ones_like(x), torch.finfo(x.dtype).eps * x.abs()
        moves = [self.problem.project(x - step * slope) - x for step in steps]
        for step, move in zip(steps, moves, strict=True):
            least = least.fmin((move.abs() + rounding) / self.size.minimum(step * self.force))
        return least.where(self.force != 0, 0).amax(1), moves[0]


def ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """top / bottom, with 0 / 0 as 0."""
    return (top / bottom).where((top != 0) & (bottom != 0), 0)


def uneven(like: Tensor) -> Tensor:
    """A number from 0.25 to 1 for each column, so scattered that sums with them do not cancel."""
    return 0.625 + 0.375 * (2.4 * torch.arange(like.size(1)).to(like)).cos()


def fixed_problem(
    algorithm: Algorithm,
    state: Data,
    cost: RowFunction,
    constraint: RowFunction | None = None,
    feasible_set: Projection | None = None,
) -> FixedProblem:
    """What the algorithm would face in a call with these arguments."""
    x, local = state.x, algorithm.local_rows
    return FixedProblem(
        shape_checked("cost", cost, len(x)),
        shape_checked("constraint", constraint or algorithm.constraint, *state.g.shape),
        algorithm.feasible_set if feasible_set is None else feasible_set,
        algorithm.equalities,
        x.new_zeros(len(x), dtype=torch.long) if state.batch is None else state.batch,
        None if local is None else local.rows_of_terms(),
    )


@torch.no_grad()
def residuals(
    algorithm: Algorithm,
    state: Data,
    cost: RowFunction,
    constraint: RowFunction | None = None,
    feasible_set: Projection | None = None,
) -> Residuals:
    """How far a state is from the optimum of one round's problem, by the measures of `solve`."""
    if algorithm.mixing.agent_ids() is not None:
        raise InputError("residuals need the state of all agents; gather it in one process")
    problem = fixed_problem(algorithm, state, cost, constraint, feasible_set)
    x = state.x.detach()
    N = problem.total(torch.ones_like(x[:, :1]))[problem.network]
    found = Candidate(problem, x, algorithm.prices(state, N).detach(), TOLERANCE).residuals
    return Residuals(*(values[0] for values in found)) if state.batch is None else found
