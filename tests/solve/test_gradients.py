import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import close, rand

import dopd_torch as dopd
from dopd_torch import Ball, Box, Budget, FixedSumBox, Polytope, Product, Simplex, solve
from dopd_torch.errors import Note

pytestmark = pytest.mark.filterwarnings("error::dopd_torch.errors.Note")
C = torch.tensor([[1.0, 30.0], [30.0, 2.0]], dtype=torch.float64)
W = torch.tensor([[3.0, 2.0], [1.0, 5.0]], dtype=torch.float64)
A = np.array([[1.0, 2.0, 0.5], [-1.0, 1.0, 1.0]])

# Each set of size s, in torch and in CVXPY.
SETS = {
    "free": (lambda s: None, lambda x, s: []),
    "box": (lambda s: Box(0.1, 0.7 * s), lambda x, s: [x >= 0.1, x <= 0.7 * s]),
    "simplex": (lambda s: Simplex(total=s), lambda x, s: [x >= 0, cp.sum(x, axis=1) == s]),
    "budget": (lambda s: Budget(total=s), lambda x, s: [x >= 0, cp.sum(x, axis=1) <= s]),
    "ball": (lambda s: Ball(0.8 * s), lambda x, s: [cp.norm(x, axis=1) <= 0.8 * s]),
    "fixed sum": (
        lambda s: FixedSumBox(0, 0.6 * s, s),
        lambda x, s: [x >= 0, x <= 0.6 * s, cp.sum(x, axis=1) == s],
    ),
    "product": (
        lambda s: Product([Box(0, 0.5 * s), Simplex(total=s)], [1, 2]),
        lambda x, s: [x >= 0, x[:, 0] <= 0.5 * s, cp.sum(x[:, 1:], axis=1) == s],
    ),
    "polytope": (
        lambda s: Polytope(A, s, lower=0),
        lambda x, s: [x >= 0, x @ A.T <= s],
    ),
}


def leaf(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def shared_total(B, **options):
    return solve(
        lambda x: (C * (x - W) ** 2).sum(1),
        lambda x: x.sum(1, keepdim=True) - B / 2,
        torch.zeros_like(W),
        **options,
    )


def test_unlike_curvatures_worked_by_hand():
    B = leaf(4.0)
    solution = shared_total(B)
    results = solution.x[0, 0], solution.price[0], solution.cost
    found = [torch.autograd.grad(each, B, retain_graph=True)[0] for each in results]
    give = (1 / C).sum()
    close(found[:2], [1 / give, -2 / give], 1e-8)
    close(found[2], -14 / give, 1e-3)


@pytest.mark.parametrize("name", SETS)
def test_gradients_in_cost_constraint_and_set_match_differences_of_cvxpy(name):
    region, inside = SETS[name]
    c, w, tilt, weights = (rand(5, 3, seed=seed) for seed in range(4))
    c, w = 0.5 + c, 1.5 * w - 0.2

    def by_cvxpy(shift, share, size):
        x = cp.Variable((5, 3))
        row = cp.sum(x[:, 0]) <= 5 * share
        cost = cp.sum(cp.multiply(c.numpy(), (x - (w + shift * tilt).numpy()) ** 2))
        exact = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-11)
        cp.Problem(cp.Minimize(cost), [row, *inside(x, size)]).solve(cp.CLARABEL, **exact)
        assert row.dual_value > 0.01
        return (x.value * weights.numpy()).sum() + row.dual_value

    at = np.array([0.0, 0.2, 1.0])
    given = leaf(at)
    solution = solve(
        lambda x: (c * (x - w - given[0] * tilt) ** 2).sum(1),
        lambda x: x[:, :1] - given[1],
        torch.zeros_like(w),
        region(given[2]),
    )
    ((solution.x * weights).sum() + solution.price.sum()).backward()
    exact = [(by_cvxpy(*at + h) - by_cvxpy(*at - h)) / 4e-3 for h in 2e-3 * np.eye(3)]
    close(given.grad, exact, 1e-3 if name == "ball" else 1e-4)  # A cone costs CVXPY digits.


def test_a_ball_worked_by_hand():
    """Nothing couples, so each x is r w / |w|."""
    w, r = (1 + rand(3, 2)).requires_grad_(), leaf(0.5)
    x = solve(lambda x: (x - w).square().sum(1), lambda x: x - 9, w.detach(), Ball(r)).x
    by_hand = r * w / w.norm(dim=1, keepdim=True)
    found, exact = (torch.autograd.grad(each[:, 0].sum(), (w, r)) for each in (x, by_hand))
    for pair in zip(found, exact, strict=True):
        close(*pair, 1e-6)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-6), (torch.float32, 2e-3)])
def test_a_batch_of_log_costs_in_a_module(dtype, tolerance):
    """With weights a, network k's budget is split as a_i / sum a."""
    torch.manual_seed(0)
    model, batch = torch.nn.Linear(2, 1, dtype=dtype), torch.arange(12) // 4
    a, target = model(rand(12, 2).to(dtype)).exp(), rand(12, 1, seed=1).to(dtype)
    start = torch.ones_like(target)
    x = solve(lambda x: -(a * x.log()).sum(1), lambda x: x - 1, start, Box(1e-3, 9), batch=batch).x
    by_hand = 4 * a / a.view(3, 4).sum(1)[batch, None]
    found, exact = (
        torch.autograd.grad((each * target).sum(), model.weight, retain_graph=True)[0]
        for each in (x, by_hand)
    )
    close(found, exact, tolerance)


def test_a_linear_dispatch_moves_its_marginal_generator():
    demand, slopes = leaf(1.5), leaf([[1.0], [2.0], [3.0]])
    solution = solve(
        lambda x: (slopes * x).sum(1),
        lambda x: demand / 3 - x,
        torch.zeros(3, 1).double(),
        Box(0, 1),
        equalities=1,
    )
    (solution.x[1, 0] + solution.price[0]).backward()
    close(demand.grad, 1, 1e-6)
    close(slopes.grad, [[0], [1], [0]], 1e-6)


def test_a_slack_row_has_no_gradient():
    B = leaf(40.0)
    solution = shared_total(B)
    (solution.x.sum() + solution.price.sum()).backward()
    assert B.grad == 0


def test_an_optimum_without_a_derivative_says_so():
    B = leaf(11.0)  # Exactly what the agents would take anyway.
    with pytest.warns(Note, match="edge of binding"):
        shared_total(B).x.sum().backward()
    tied = solve(lambda x: x.sum(1), lambda x: B / 20 - x, torch.zeros(3, 1).double(), Box(0, 1))
    with pytest.warns(Note, match="not unique"):
        tied.x[0].sum().backward()


def test_an_optimum_that_was_not_reached_says_so():
    with pytest.warns(Note, match="round_limit"):
        solution = shared_total(leaf(4.0), max_rounds=2)
    with pytest.warns(Note, match="was not reached"):
        solution.x.sum().backward()


def test_a_set_that_autograd_cannot_follow_stops_only_the_backward_pass():
    region = lambda x: torch.from_numpy(x.detach().numpy().clip(0, 9))  # noqa: E731
    with pytest.warns(Note, match="cannot be traced"):
        solution = solve(lambda x: (x - leaf(2.0)).square().sum(1), lambda x: x - 1, W, region)
    with pytest.raises(dopd.InputError, match="write it in torch"):
        solution.x.sum().backward()


@pytest.mark.parametrize("kind", [dopd.TrackingDOPD, dopd.AdaptiveDOPD])
def test_gradients_through_a_self_tuning_rule_point_to_solve(kind):
    algorithm, ring = kind(lambda x: x - 1, differentiable=True), torch.tensor([[0, 1], [1, 0]])
    with pytest.warns(Note, match="differentiate the result of solve"):
        algorithm.rollout(algorithm.init(W), lambda x: (C * x**2).sum(1), ring, 2)
