"""Derivatives of an optimum, by the implicit function theorem.

For any step s > 0, an optimum and its prices p solve

    F_i = x_i - P_i[x_i - s (grad f_i + grad g_i' p)] = 0,      F_0 = sum_i g_i = 0 in binding rows.

So a change dF, from whatever the functions close over, moves them by -K^-1 dF, with K the Jacobian
of F. K has a block for each agent and a border for the rows, so is solved in time linear in N.
"""

import warnings
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from dopd_torch.engine.round import values_and_gradient
from dopd_torch.errors import InputError, Note
from dopd_torch.evaluation.optimality import Candidate, FixedProblem, ratio, uneven

_MOST_NUMBERS = 2e8  # N (n + m)^2: the entries of all agents' blocks.
_NEWTON_STEPS = 5
_PROXIMAL = 1e-7  # Makes a linear cost's block invertible. Refinement then takes it out again.
_REFINEMENTS = 4


def with_gradients(at: Candidate, price: Tensor, solved: Tensor) -> tuple[Tensor, Tensor]:
    """`at.x` and `price`, [networks, m], in the autograd graph of what the problem closes over."""
    problem, x = at.problem, at.x
    values = problem.cost(x), problem.constraint(x), problem.project(x)
    sources = [value for value in values if value.requires_grad]
    if not sources:
        return x, price
    try:
        derivative = _Derivative(at, price, solved)
    except (InputError, RuntimeError) as error:  # Whoever wants no gradient must not be stopped.
        cause = f"the solution cannot be differentiated: {str(error).splitlines()[0]}"
        return _Implicit.apply(InputError(cause), x, price, *sources)
    return _Implicit.apply(derivative, x, price, *derivative.conditions)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, derivative: Any, x: Tensor, price: Tensor, *_: Tensor) -> tuple:
        ctx.derivative = derivative
        return x.clone(), price.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_x: Tensor, by_price: Tensor) -> tuple:
        if isinstance(ctx.derivative, InputError):
            raise ctx.derivative
        return None, None, None, *ctx.derivative.pull_back(by_x, by_price)


class _Bordered:
    """The matrix [[diag(A), B], [C, 0]]: A is [N, n, n], B is [N, n, m], and C is [N, m, n]."""

    def __init__(self, problem: FixedProblem, blocks: tuple[Tensor, ...], least: Tensor) -> None:
        """`blocks` are A, B, C and nearly A^-1. Rows that answer by less than `least` are cut."""
        self.problem, self.blocks, self.least = problem, blocks, least
        _, B, C, inverse = blocks
        schur = problem.total(C @ inverse @ B).nan_to_num(0, 0, 0)
        diagonal = schur.diagonal(0, 1, 2)
        scale = diagonal.rsqrt().where(diagonal > least, 0)
        scales = scale[:, :, None] * scale[:, None]
        self.schur_inverse = torch.linalg.pinv(schur * scales, rtol=1e-13) * scales

    def transposed(self) -> "_Bordered":
        A, B, C, inverse = self.blocks
        return _Bordered(self.problem, (A.mT, C.mT, B.mT, inverse.mT), self.least)

    def solve(self, top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Both parts of the solution, and both parts of the right-hand side that it misses."""
        (A, B, C, inverse), total, network = self.blocks, self.problem.total, self.problem.network
        top, bottom = top.double()[..., None], bottom.double()[..., None]
        x, price = torch.zeros_like(top), torch.zeros_like(bottom)
        for _ in range(_REFINEMENTS):
            more_price = self.schur_inverse @ (total(C @ (inverse @ top)) - bottom)
            top = top - B @ more_price[network]
            more_x = inverse @ top
            top, bottom = top - A @ more_x, bottom - total(C @ more_x)
            x, price = x + more_x, price + more_price
        return x[..., 0], price[..., 0], top[..., 0], bottom[..., 0]


class _Derivative:
    """K at the optimum, F there as `conditions` for autograd to follow, and what may be wrong."""

    def __init__(self, at: Candidate, price: Tensor, solved: Tensor) -> None:
        self.problem = problem = at.problem
        x, network, eps = at.x, problem.network, torch.finfo(at.x.dtype).eps
        if len(x) * (x.size(1) + price.size(1)) ** 2 > _MOST_NUMBERS:
            raise InputError(f"N (n + m)^2 is above {_MOST_NUMBERS:.0e}; use smaller agents")
        widest = problem.worst(x.abs())[network, None]
        self.size = x.abs().where(~at.is_zero, widest.where(widest > 0, 1))
        # The step s suits the stiffest entry, unless the others would then be lost in rounding.
        lengths = (self.size / at.stiffness).where(at.stiffness > 0, 1)
        self.step = lengths.amin(1, True).maximum(eps ** (1 / 3) * lengths.amax(1, True))
        self.curvature = _PROXIMAL / lengths.maximum(widest / at.stiffness).nan_to_num(1, 1)
        self.margin = max(1e-8, 100 * eps)
        # Off a corner to one side, which also takes it off a pinned entry's two bounds.
        self.nudge = (self.margin * self.step * at.stiffness + 8 * eps * self.size) * uneven(x)
        self.binds = (price != 0) | (torch.arange(price.size(1)).to(price) < problem.equalities)

        x, price, smooth = self._polished(x, price)
        with torch.enable_grad():
            (_, g), slope = values_and_gradient(
                lambda x: (problem.cost(x), problem.constraint(x)),
                x,
                (x.new_ones(len(x)), price[network]),
                differentiable=True,
            )
            moved = problem.project(x - self.step * slope + self.nudge)
            self.conditions = -moved, problem.total(g) * self.binds
        singular = self._is_singular(at)
        kinked = ~smooth | self._has_row_on_edge(at, g.detach(), price)
        self.faults = {
            "was not reached": ~solved,
            "or its price is not unique, so it has no derivative": singular,
            "is at a kink, or on the edge of binding, so it has no derivative": kinked,
        }

    @torch.no_grad()
    def _polished(self, start: Tensor, price: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The optimum after Newton's method, since a derivative is only as exact as its point.

        The third value says in which networks the method converged, off any corner of the sets.
        """
        problem, x, eps = self.problem, start, torch.finfo(start.dtype).eps
        near = torch.ones_like(price[:, 0], dtype=torch.bool)
        for _ in range(_NEWTON_STEPS):
            self.matrix, values, corners = self._linearised(x, price)
            dx, dprice = (part.to(x) for part in self.matrix.solve(*values)[:2])
            distance = problem.worst(dx.abs() / self.size)
            near &= distance < 0.1
            if (distance[near] <= max(self.margin, 1e3 * eps)).all():
                break
            x = problem.project(x - dx).where(near[problem.network, None], start)
            price = (price - dprice).where(near[:, None], price)
        converged = near & (distance <= 100 * self.margin)
        return x, price, converged & (problem.total(corners.long()) == 0)

    def _has_row_on_edge(self, at: Candidate, g: Tensor, price: Tensor) -> Tensor:
        """Whether some row has neither a price to speak of nor room."""
        problem, network = self.problem, self.problem.network
        cost_range = problem.total((at.stiffness * at.size).sum(1))[network, None]
        priceless = price[network] * at.row_size <= self.margin * cost_range
        tight = problem.row_sums(g) >= -self.margin * at.row_size
        return problem.total((priceless & tight)[:, problem.equalities :].sum(1)) > 0

    def _is_singular(self, at: Candidate) -> Tensor:
        """If K is, a scattered right-hand side cannot be met."""
        problem, x = self.problem, at.x
        wanted = self.size * uneven(x) * (2 + torch.arange(len(x)).to(x).sin()[:, None])
        row_size = ratio(problem.total(at.row_size), problem.total(torch.ones_like(at.row_size)))
        rows = row_size * uneven(row_size) * self.binds
        missed_x, missed_rows = self.matrix.solve(wanted, rows)[2:]
        missed = problem.worst(missed_x.abs() / self.size)
        return missed.maximum(ratio(missed_rows.abs(), row_size).amax(1)) > 1e-3

    def pull_back(self, by_x: Tensor, by_price: Tensor) -> tuple[Tensor, Tensor]:
        """Gradients with respect to the `conditions`."""
        used = (self.problem.worst(by_x.abs()) > 0) | by_price.any(1)
        for cause, networks in self.faults.items():
            if len(found := (networks & used).nonzero()):
                whose = f" of network {int(found[0])}" if len(used) > 1 else ""
                warnings.warn(f"the optimum{whose} {cause}; do not trust its gradient", Note, 2)
                used &= ~networks
        parts = self.matrix.transposed().solve(by_x, by_price * self.binds)[:2]
        top, bottom = (-part.nan_to_num(0, 0, 0).to(by_x) for part in parts)
        return top, bottom

    def _linearised(self, x: Tensor, price: Tensor) -> tuple[_Bordered, tuple, Tensor]:
        """K and F, and the agents whose projection has a corner there."""
        problem = self.problem
        with torch.enable_grad():
            point, prices = x.clone().requires_grad_(), price[problem.network].requires_grad_()
            g = problem.constraint(point)
            lagrangian = problem.cost(point).sum() + (g * prices).sum()
            slope = torch.autograd.grad(lagrangian, point, create_graph=True)[0]
            hessian, pulls = _jacobians(slope, point, prices)
            target = (x - self.step * slope).detach()
            ahead, behind = ((target + way).requires_grad_() for way in (self.nudge, -self.nudge))
            (free,) = _jacobians(problem.project(ahead), ahead)
            weights = uneven(x).expand_as(x)
            other_side = torch.autograd.grad(problem.project(behind), behind, weights)[0]
        corners = ((weights.double()[:, None] @ free)[:, 0] - other_side).abs().amax(1) > 0.01

        # With P' the projection's Jacobian, `free`: A = I - P' + s P' H, B = s P' G', and C = G.
        pulls = pulls * self.binds[problem.network, None]
        moves = self.step.double()[..., None] * free
        A = torch.eye(x.size(1)).to(free) - free + moves @ hessian
        inverse = torch.linalg.inv_ex(A + moves * self.curvature.double()[:, None])[0]
        least = problem.total((pulls.square() * self.step[..., None]).sum(1))
        least *= 100 * torch.finfo(x.dtype).eps
        matrix = _Bordered(problem, (A, moves @ pulls, pulls.mT, inverse), least)
        values = x - problem.project(target), problem.total(g.detach()) * self.binds
        return matrix, values, corners


def _jacobians(values: Tensor, *inputs: Tensor) -> list[Tensor]:
    """Each agent's Jacobians, [N, n, width], in float64: one backward pass for each column."""
    if not values.requires_grad:
        raise InputError(
            "autograd cannot follow the feasible set or the constraint; write it in torch"
        )
    rows = [
        torch.autograd.grad(column.sum(), inputs, retain_graph=True, materialize_grads=True)
        for column in values.unbind(1)
    ]
    return [torch.stack(parts, 1).double().nan_to_num(0, 0, 0) for parts in zip(*rows, strict=True)]
