import warnings

import families
import pytest
import torch
from helpers import close, rand

from dopd_torch import Box, InputError, solve
from dopd_torch.errors import Note

pytestmark = pytest.mark.filterwarnings("error::dopd_torch.errors.Note")
WISH = torch.tensor([[3.0], [2.0], [5.0], [6.0]], dtype=torch.float64)
START = torch.zeros_like(WISH)


def wishful(x):
    return (x - WISH.to(x)).square().sum(1)


def is_right(solution, problem):
    unit = getattr(problem, "unit", 1)
    assert float(solution.cost) == pytest.approx(problem.cost, rel=1e-3)
    if problem.price.abs().max() > 1e-6:
        assert (solution.price - problem.price).abs().max() <= 3e-3 * problem.price.abs().max()
    assert ((solution.x - problem.x) / unit).abs().max() <= 1e-2 * (problem.x / unit).abs().max()


@pytest.mark.parametrize("family", families.QUICK)
def test_the_answer_is_that_of_cvxpy(family):
    problem = family(0)
    solution = solve(*problem.arguments, **problem.options)
    assert solution.status == "optimal"
    is_right(solution, problem)


@pytest.mark.parametrize("family", families.SLOW)
def test_a_slow_problem_is_right_or_is_not_called_optimal(family):
    problem = family(1)
    with warnings.catch_warnings(action="ignore"):
        solution = solve(*problem.arguments, **problem.options, max_rounds=1200)
    assert solution.status in ("optimal", "round_limit")
    if solution.status == "optimal":
        is_right(solution, problem)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_shared_cut_worked_by_hand(dtype):
    with torch.autocast("cpu"):
        solution = solve(wishful, lambda x: x - 3, START.to(dtype))
    assert (solution.x.dtype, solution.price.shape) == (dtype, (1,))
    close(solution.x, WISH - 1, 1e-3)
    close([solution.price[0], solution.cost, solution.violation], [2, 4, 0], 3e-3)


def test_the_round_limit_says_how_far_off_it_is_and_can_be_passed():
    with pytest.warns(Note, match="after 3 rounds the residuals are still .*violation"):
        early = solve(wishful, lambda x: x - 3, START, max_rounds=3)
    assert (early.status, early.rounds) == ("round_limit", 3)
    close(solve(wishful, lambda x: x - 3, START, start=early).x, WISH - 1, 1e-3)


@pytest.mark.parametrize(
    ("constraint", "region", "equalities", "named"),
    [
        (lambda x: torch.cat([x - 9, x - 0.5], 1), Box(1, 4), 0, r"meet row 1 \(off by 2\);"),
        (lambda x: x - 5, Box(1, 4), 1, r"meet row 0 \(off by -4\);"),
        (lambda x: torch.cat([x - 1, 2 - x], 1), None, 0, "row 0 .* row 1 .* together"),
        (lambda x: x**2 + 1, None, 0, "row 0"),
    ],
)
def test_an_impossible_budget_is_named(constraint, region, equalities, named):
    with pytest.warns(Note, match=named):
        solution = solve(wishful, constraint, START, region, equalities=equalities)
    assert solution.status == "infeasible"


def test_a_budget_that_can_only_just_be_met_is_not_impossible():
    solution = solve(wishful, lambda x: x - 1.001, START, Box(1, 4))
    assert solution.status == "optimal"


def test_a_cost_that_falls_for_ever_is_unbounded():
    with pytest.warns(Note, match="falls without end"):
        solution = solve(lambda x: x.sum(1), lambda x: x - 3, START)
    assert solution.status == "unbounded"
    assert solve(lambda x: x.sum(1), lambda x: x - 3, START, Box(-1e3, 0)).status == "optimal"


def test_a_cost_that_stops_being_a_number_has_diverged():
    with pytest.warns(Note, match="diverged.*agent"):
        solution = solve(lambda x: wishful(x) + 1e-9 * (4 - x[:, 0]).log(), lambda x: x - 9, START)
    assert solution.status == "diverged"
    assert solution.x.isfinite().all()


def test_each_network_of_a_batch_has_its_own_status():
    batch, wish = torch.tensor([0, 1, 2] * 4), WISH.repeat_interleave(3, 0)
    share = torch.tensor([3.0, -1.0, 9.0])[batch, None]
    with pytest.warns(Note, match="^network 1 ended as infeasible: .* row 0 .*sets$"):
        solution = solve(
            lambda x: (x - wish).square().sum(1),
            lambda x: x - share,
            torch.zeros_like(wish),
            Box(0, 10),
            batch=batch,
        )
    assert solution.status == ["optimal", "infeasible", "optimal"]
    close(solution.price[::2], [[2], [0]], 2e-3)
    close(solution.x.view(4, 3)[:, ::2], torch.cat([WISH - 1, WISH], 1), 1e-3)


def test_a_warm_start_saves_rounds_and_heeds_the_new_problem():
    cost, constraint, x0, region = families.quadratic(0).arguments
    first = solve(cost, constraint, x0, region, equalities=1)
    tighter = cost, lambda x: constraint(x) + 1e-3, x0, Box(0, 1.9)
    cold, warm = (solve(*tighter, equalities=1, start=start) for start in (None, first))
    assert warm.rounds < cold.rounds
    close(warm.x, cold.x, 3e-3)
    with pytest.raises(InputError, match="another shape"):
        solve(wishful, lambda x: x - 3, START, start=first)


@pytest.mark.compiles
def test_compiled():
    w = rand(6, 1)
    solution = solve(lambda x: (x - w).square().sum(1), lambda x: x, w, compile=True)
    close(solution.x, w - w.mean(), 1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 0}, "tolerance must be"),
        ({"max_rounds": 1.5}, "whole number"),
        ({"start": START}, "earlier Solution"),
        ({"graphs": torch.tensor([[0, 1, 2, 3], [1, 0, 3, 2]])}, "split"),
    ],
)
def test_bad_options_are_refused(options, message):
    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match=message):
        solve(wishful, lambda x: x - 3, START, **options)
