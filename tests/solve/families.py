"""Convex problems in torch, each beside its CVXPY model. They draw from the seed."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import torch

from dopd_torch import Ball, Box, FixedSumBox, GraphSequence, Simplex


def _problem(cost, constraint, x0, region, model, equalities=0, **options):
    """`model(x)` is CVXPY's cost, summed constraint, and constraints of the set."""
    x = cp.Variable(tuple(x0.shape))
    goal, rows, inside = model(x)
    coupled = [rows[:equalities] == 0] * bool(equalities)
    coupled += [rows[equalities:] <= 0] if rows.shape[0] > equalities else []
    least = cp.Problem(cp.Minimize(goal), [*coupled, *inside]).solve(cp.CLARABEL)
    return SimpleNamespace(
        arguments=(cost, constraint, x0, region),
        options={"equalities": equalities, **options},
        x=torch.tensor(x.value),
        price=torch.tensor(np.concatenate([each.dual_value for each in coupled])),
        cost=least,
    )


def _drawn(seed, *shapes):
    random = torch.Generator().manual_seed(seed)
    return [0.5 + torch.rand(*shape, generator=random, dtype=torch.float64) for shape in shapes]


def _rows(A, x):
    return A.permute(1, 0, 2).flatten(1).numpy() @ cp.vec(x, order="C")


def quadratic(seed, N=12, bend=1.0, **options):
    """Three rows: an equality, one that binds, and one that does not."""
    c, w, A = _drawn(seed, (N, 3), (N, 3), (N, 3, 3))
    b = torch.tensor([1.5, 1.45, 9.0]).double()
    return _problem(
        lambda x: (bend * c * x**2 - 2 * w * x).sum(1),
        lambda x: (A * x[:, None]).sum(2) - b,
        torch.zeros_like(c),
        Box(0, 2),
        lambda x: (
            cp.sum(cp.multiply(bend * c.numpy(), x**2) - 2 * cp.multiply(w.numpy(), x)),
            _rows(A, x) - N * b.numpy(),
            [x >= 0, x <= 2],
        ),
        1,
        **options,
    )


def nearly_linear(seed):
    return quadratic(seed, bend=0.02)


def linear(seed):
    return quadratic(seed, bend=0.0)


def long_ring(seed):
    ring = torch.stack([torch.arange(60), torch.arange(60).roll(1)])
    return quadratic(seed, 60, graphs=torch.cat([ring, ring.flip(0)], 1))


def failing_links(seed):
    return quadratic(seed, graphs=GraphSequence.random(12, 3).with_failures(0.5, directed=True))


def water_filling(seed):
    (noise,) = _drawn(seed, (30, 1))
    return _problem(
        lambda x: -(x + noise).log().sum(1),
        lambda x: x - 0.2,
        torch.zeros_like(noise),
        Box(0, torch.inf),
        lambda x: (-cp.sum(cp.log(x + noise.numpy())), cp.sum(x - 0.2, axis=0), [x >= 0]),
    )


def entropy(seed):
    (c,) = _drawn(seed, (10, 4))
    return _problem(
        lambda x: ((x + 0.01) * (x + 0.01).log() + c * x).sum(1),
        lambda x: x[:, :2] - 0.15,
        torch.ones_like(c),
        Simplex(),
        lambda x: (
            cp.sum(cp.multiply(c.numpy(), x) - cp.entr(x + 0.01)),
            cp.sum(x[:, :2] - 0.15, axis=0),
            [x >= 0, cp.sum(x, axis=1) == 1],
        ),
    )


def curved_row(seed):
    (w,) = _drawn(seed, (8, 3))
    return _problem(
        lambda x: (x - 2 * w).square().sum(1),
        lambda x: x.square().sum(1, keepdim=True) - 1,
        torch.zeros_like(w),
        Ball(1.05),
        lambda x: (
            cp.sum_squares(x - 2 * w.numpy()),
            cp.hstack([cp.sum_squares(x) - 8]),
            [cp.norm(x, axis=1) <= 1.05],
        ),
    )


def charging(seed):
    (tariff,) = _drawn(seed, (10, 6))
    tariff = tariff + torch.arange(6) / 3
    return _problem(
        lambda x: (tariff * x + 0.2 * x**2).sum(1),
        lambda x: x - 0.45,
        torch.zeros_like(tariff),
        FixedSumBox(0, 0.8, 2),
        lambda x: (
            cp.sum(cp.multiply(tariff.numpy(), x) + 0.2 * x**2),
            cp.sum(x - 0.45, axis=0),
            [x >= 0, x <= 0.8, cp.sum(x, axis=1) == 2],
        ),
    )


def kinked(seed):
    (w,) = _drawn(seed, (10, 1))
    return _problem(
        lambda x: ((x - w).abs() + 0.5 * (x - 2) ** 2).sum(1),
        lambda x: x - 0.9,
        torch.zeros_like(w),
        None,
        lambda x: (cp.sum(cp.abs(x - w.numpy()) + 0.5 * (x - 2) ** 2), cp.sum(x - 0.9, axis=0), []),
    )


def slack(seed):
    """The optimum is free, and one entry's is 0."""
    c, w = _drawn(seed, (6, 3), (6, 3))
    w[:, 0] = 0
    return _problem(
        lambda x: (c * (x - w) ** 2).sum(1) + 1,
        lambda x: x.sum(1, keepdim=True) - 9,
        torch.ones_like(w),
        None,
        lambda x: (
            cp.sum(cp.multiply(c.numpy(), (x - w.numpy()) ** 2)) + 6,
            cp.hstack([cp.sum(x) - 54]),
            [],
        ),
    )


def narrow_valley(seed):
    """Each cost is 10,000 times as curved across a valley as along it."""
    (w,) = _drawn(seed, (5,))
    return _problem(
        lambda x: 1e4 * (x.sum(1) - 2) ** 2 + (x[:, 0] - x[:, 1] - w) ** 2,
        lambda x: x[:, :1] - 1.2,
        torch.ones(5, 2).double(),
        None,
        lambda x: (
            1e4 * cp.sum_squares(cp.sum(x, axis=1) - 2)
            + cp.sum_squares(x[:, 0] - x[:, 1] - w.numpy()),
            cp.sum(x[:, :1] - 1.2, axis=0),
            [],
        ),
    )


def free_energy(seed):
    """A source that costs nothing sets the price of an equality to 0."""
    (c,) = _drawn(seed, (6, 1))
    c[0] = 0
    return _problem(
        lambda x: (c * (x - 1) ** 2 + c).sum(1),
        lambda x: 2 - x,
        torch.zeros_like(c),
        Box(0, 20),
        lambda x: (
            cp.sum(cp.multiply(c.numpy(), (x - 1) ** 2) + c.numpy()),
            cp.sum(2 - x, axis=0),
            [x >= 0, x <= 20],
        ),
        1,
    )


def in_other_units(problem, of_x, of_cost, of_rows):
    """The same problem on a box, with x, the cost and the rows multiplied by these."""
    cost, constraint, x0, box = problem.arguments
    arguments = (
        lambda x: of_cost * cost(x / of_x),
        lambda x: of_rows * constraint(x / of_x),
        x0 * of_x,
        Box(box.lower * of_x, box.upper * of_x),
    )
    scaled = {"x": problem.x * of_x, "price": problem.price * of_cost / of_rows}
    changes = {"arguments": arguments, "cost": problem.cost * of_cost, "unit": of_x, **scaled}
    return SimpleNamespace(**vars(problem) | changes)


def tiny_units(seed):
    return in_other_units(quadratic(seed), 1e-6, 1e-9, torch.tensor([1e5, 1e-7, 1.0]).double())


def unlike_entries(seed):
    return in_other_units(quadratic(seed), torch.tensor([1e-3, 1.0, 1e3]).double(), 1.0, 1.0)


QUICK = [quadratic, failing_links, water_filling, entropy, curved_row, charging, slack, tiny_units]
SLOW = [nearly_linear, linear, long_ring, kinked, narrow_valley, free_energy, unlike_entries]
