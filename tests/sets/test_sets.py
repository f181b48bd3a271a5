import pickle
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import close, rand
from hypothesis import given, settings
from hypothesis import strategies as st

from dopd_torch import (
    Ball,
    Box,
    Budget,
    FixedSumBox,
    InputError,
    OneSidedHuber,
    Product,
    Simplex,
    SmoothMax,
)
from dopd_torch.sets import checked_projection, diameter, weighted_projection

N, n = 3, 5
MASK = torch.tensor([[1, 1, 1, 1, 1], [0, 1, 0, 1, 1], [0, 0, 1, 0, 0]]).bool()
LOWER, UPPER = -rand(N, n, seed=1) * MASK, rand(N, n, seed=2) * MASK
TOTAL = torch.stack([LOWER[0].sum() + 0.4, UPPER[1].sum(), LOWER[2].sum()])
lower, upper, pinned = LOWER.numpy(), UPPER.numpy(), ~MASK.numpy()
SETS = {
    "box": (Box(LOWER, UPPER), lambda z: [z >= lower, z <= upper]),
    "simplex": (Simplex(MASK, 2.0), lambda z: [z >= 0, cp.sum(z, axis=1) == 2, z[pinned] == 0]),
    "budget": (Budget(MASK, 2.0), lambda z: [z >= 0, cp.sum(z, axis=1) <= 2, z[pinned] == 0]),
    "ball": (
        Ball([1, 2, 0.5], LOWER, MASK),
        lambda z: [cp.norm(z - lower, axis=1) <= np.array([1, 2, 0.5]), z[pinned] == 0],
    ),
    "fixed sum": (
        FixedSumBox(LOWER, UPPER, TOTAL),
        lambda z: [z >= lower, z <= upper, cp.sum(z, axis=1) == TOTAL.numpy()],
    ),
    "product": (
        Product([lambda x: x.clamp(-1, 0), Simplex()], [2, 3]),
        lambda z: [z[:, :2] >= -1, z[:, :2] <= 0, z[:, 2:] >= 0, cp.sum(z[:, 2:], axis=1) == 1],
    ),
}
# Quarters make ties, which is where sorting projections go wrong.
POINTS = st.lists(st.integers(-12, 12), min_size=N * n, max_size=N * n).map(
    lambda values: torch.tensor(values, dtype=torch.float64).view(N, n) / 4
)


@pytest.mark.parametrize("name", SETS)
@settings(max_examples=20)
@given(x=POINTS)
def test_projections_agree_with_cvxpy(name, x):
    project, limits = SETS[name]
    z = cp.Variable((N, n))
    least = cp.Problem(cp.Minimize(cp.sum_squares(z - x.numpy())), limits(z)).solve(cp.CLARABEL)
    found = checked_projection(project, x)
    close(found, z.value, 1e-3)
    close((found - x).square().sum(), least, 1e-6)
    z.value = found.numpy()
    assert max(np.max(limit.violation()) for limit in limits(z)) < 1e-12


def test_the_simplex_is_the_same_by_every_route():
    x = (8 * rand(1000, 6)).round() / 4
    expected = torch.cat([Simplex()(rows) for rows in x.split(100)])
    close(Simplex()(x), expected)
    with mock.patch("torch.compiler.is_compiling", return_value=True):
        close(Simplex()(x), expected)


@pytest.mark.parametrize("name", SETS)
def test_diameter_covers_the_set(name):
    project = SETS[name][0]
    points = torch.stack([project(50 * (rand(N, n, seed=seed) - 0.5)) for seed in range(200)], 1)
    seen, stated = torch.cdist(points, points).amax((1, 2)), diameter(project, points[:, 0])
    assert (seen <= stated + 1e-6).all()
    assert seen[0] >= stated[0] / 1.5


def test_a_users_object_is_asked_for_its_diameter_and_its_check():
    class Own:
        def __call__(self, x):
            return x.clamp(0, 1)

        def diameter(self, x):
            return torch.full_like(x[:, 0], 7)

        def check(self, x):
            raise InputError("mine is empty")

    own, x = Own(), rand(N, n)
    close(torch.compile(lambda x: diameter(own, x), backend="eager", fullgraph=True)(x), [7] * N)
    with pytest.raises(InputError, match="mine is empty"):
        checked_projection(Product([own], [n]), x)


def test_only_sets_that_can_weigh_their_entries_offer_to():
    x, steps = torch.tensor([[1.0, 1.0]]), torch.tensor([[3.0, 1.0]])
    close(weighted_projection(Budget())(x, steps), [[0.25, 0.75]])
    close(weighted_projection(Box(0, 0.5))(x, steps), [[0.5, 0.5]])
    for other in (FixedSumBox(0, 1, 1), Simplex(), torch.relu, type("Own", (Budget,), {})()):
        assert weighted_projection(other) is None


def test_the_class_paths_of_released_pickles_hold():
    paths = dict.fromkeys((Ball, Box, FixedSumBox, Product, Simplex), "sets")
    for kind, module in (paths | {Budget: "budget"}).items():
        assert pickle.loads(f"cdopd_torch.{module}\n{kind.__name__}\n.".encode()) is kind


@pytest.mark.parametrize("unit", [1e-24, 1e19])
def test_no_square_overflows_in_float32(unit):
    x = (unit * (1 + rand(N, 4))).float()
    close(Ball(unit)(x) / unit, Ball(1)(x / unit), 1e-6)
    for project, width in [
        (Box(0, unit), 2),
        (FixedSumBox(0, unit, unit), 2**0.5),
        (Product([Box(0, unit), Ball(unit)], [2, 2]), 6**0.5),
        (lambda x: x.clamp(0, unit), 2),
    ]:
        close(diameter(project, project(x)) / unit, [width] * N, 1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_loose_bounds_cost_no_precision(dtype):
    x = (4 * rand(20, n) - 2).to(dtype)
    for far in (1e4, 1e12, 1e30):
        close(FixedSumBox(-far, far, 1)(x), x - x.mean(1, keepdim=True) + 1 / n, 1e-5)
        close(FixedSumBox(0, far, 1)(x), Simplex()(x), 1e-5)
        close(FixedSumBox(-far, 0, -1)(x), -Simplex()(-x), 1e-5)
        assert (diameter(FixedSumBox(-far, 0, -1), x) >= 1.41).all()
        assert Ball(3 * far, far)(x).equal(x)
    with pytest.raises(InputError, match="is empty"):
        checked_projection(FixedSumBox(0, 1e30, -1), x)


@pytest.mark.parametrize("size", [0, 1e-24, 1, 1e10, 1e30])
def test_an_unbounded_callable_has_no_finite_diameter(size):
    def one_way_out(x):
        return torch.cat([x[:, :-1].clamp(0, 1), x[:, -1:].relu()], 1)

    for project in (torch.relu, one_way_out):
        assert diameter(project, project(torch.full((2, n), float(size)))).isinf().all()


@pytest.mark.parametrize("name", SETS)
def test_projections_can_be_differentiated(name):
    assert torch.autograd.gradcheck(SETS[name][0], (4 * rand(N, n, seed=5) - 2).requires_grad_())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Box(1, 0), "is empty"),
        (lambda: Box(torch.tensor([[0.0], [2.0]]), 1), "of agent 1 is empty"),
        (lambda: Box(torch.nan, 1), "is empty"),
        (lambda: Ball(-1), "is empty"),
        (lambda: Simplex(torch.tensor([[True], [False]])), "of agent 1 is empty"),
        (lambda: checked_projection(FixedSumBox(0, 1, [1, 4]), rand(2, 3)), "of agent 1 is empty"),
        (lambda: checked_projection(Product([Box(0, 1)], [2]), rand(2, 3)), "does not fit"),
        (lambda: SmoothMax(0), "mu must be"),
    ],
)
def test_bad_sets_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_penalties_at_points_worked_by_hand():
    x = torch.tensor([-3.0, -1, 0, 1, 2, 5])
    close(SmoothMax(2)(x), [0, 1 / 8, 1 / 2, 9 / 8, 2, 5])
    close(OneSidedHuber(2)(x), [0, 0, 0, 1 / 4, 1, 4])
