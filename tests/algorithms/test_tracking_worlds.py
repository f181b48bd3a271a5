"""`TrackingDOPD` with its defaults, on noise, unlike scales, impossible budgets and bad graphs."""

import numpy as np
import pytest
import torch
from helpers import close, rand
from scipy.optimize import linprog
from worlds import families, online

from dopd_torch import Ball, Box, GraphSequence, Product, TrackingDOPD
from dopd_torch.algorithms import scales

N = 20
GRAPHS = GraphSequence.random(N).with_failures(0.7)


@pytest.mark.parametrize("world", ["noise", "alternating", "noisy curvature"])
def test_regret_around_a_fixed_mean_grows_slowly(world):
    course = online.play(TrackingDOPD, world, range(20, 23), 2400)
    assert course.regret()[:, -1].max() < 0.01
    assert course.overload()[:, -1].max() < 0.01
    overload = course.excess.clip(0).mean(0)
    assert overload[1200:].sum() < 0.6 * overload[:1200].sum()


@pytest.mark.parametrize("world", ["drift", "drift and noise", "jumps and noise"])
def test_news_is_followed_through_noise(world):
    course = online.play(TrackingDOPD, world, range(20, 23), 2400)
    assert course.regret()[:, -1].mean() < 0.012
    assert course.overload()[:, -1].max() < 0.01


def test_the_filter_leaves_a_fixed_cost_alone_and_soon_follows_a_clean_jump():
    def decisions(noise_filter):
        algorithm = TrackingDOPD(lambda x: x - 1, noise_filter=noise_filter)
        state, found = algorithm.init(rand(N, 2)), []
        for seed in (1, 2):
            wish = 3 * rand(N, 2, seed=seed)
            state = algorithm.rollout(state, lambda x, w=wish: (x - w).cosh().sum(1), GRAPHS, 120)[
                0
            ]
            found.append(state.x)
        return found

    filtered, plain = decisions(True), decisions(False)
    close(filtered[0], plain[0])
    close(filtered[1], plain[1], 1e-4)


@pytest.mark.parametrize(
    "family",
    ["quadratic", "linear", "utility", "backstop", "shortage", "minimax", "blending", "control"],
)
def test_entries_and_rows_in_units_a_million_times_apart(family):
    random = np.random.default_rng(20)
    errors = families.errors(families.FAMILIES[family](random), TrackingDOPD, 2500, random, 3)
    assert errors[-100:].max() < 1e-3


@pytest.mark.parametrize("name", ["PRIMALC2", "QPCBLEND"])
def test_hard_quadratic_programs(shared_data, name):
    instance = families.maros_meszaros(shared_data / "qp" / f"{name}.mat")
    assert families.errors(instance, TrackingDOPD, 2000)[-1] < 1e-3


def test_idle_agents_do_not_outvote_those_that_slide_along_an_edge():
    """Three units have nearly the same cost once a line is paid for, and four are pinned."""
    slope, flow = torch.tensor([[17, 30, 37, 0, 0, 0, 0], [0.1, -0.05, -0.14, 0, 0, 0, 0]]).double()
    region = Box(0, 1000.0 * (slope > 0)[:, None])
    rows, offset = torch.stack([-torch.ones(7), flow], 1), torch.tensor([1500, 30]) / 7
    algorithm = TrackingDOPD(lambda x: rows * x + offset, region, 1)
    state, graph = algorithm.init(torch.full((7, 1), 500.0).double()), GraphSequence.random(7)
    x = algorithm.rollout(state, lambda x: slope * x[:, 0], graph, 2000, trace=True)[0].x
    best = linprog(slope[:3], [flow[:3]], [-30], [[1, 1, 1]], [1500], (0, 1000))
    close(x[:3, 0], best.x, 1e-4)


def test_each_set_of_a_product_has_its_own_scale():
    wish, unit = 0.5 * rand(N, 4), torch.tensor([1, 1, 1e5, 1e5]).double()
    region = Product([Ball(1), Ball(1e5)], [2, 2])
    algorithm = TrackingDOPD(lambda x: (x / unit).sum(1, keepdim=True) - 1.4, region, 1)
    state = algorithm.rollout(
        algorithm.init(0 * wish), lambda x: (x / unit - wish).square().sum(1), GRAPHS, 300
    )[0]
    close(state.x / unit, wish + 0.35 - wish.mean(), 1e-4)


@pytest.mark.filterwarnings("ignore:the price of row 0 only rises")
@pytest.mark.parametrize("equalities", [0, 1])
def test_a_price_comes_back_soon_after_a_budget_that_could_not_be_met(equalities):
    slope, algorithm = 5 + 10 * rand(N, 1), TrackingDOPD(lambda x: 5 - x, Box(0, 10), equalities)
    state = algorithm.init(rand(N, 1))
    for demand, rounds in (5, 200), (13, 3000), (8, 300):
        state = algorithm.rollout(
            state,
            lambda x: ((x / 2 + slope) * x)[:, 0],
            GRAPHS,
            rounds,
            constraint=lambda x, demand=demand: demand - x,
            trace=True,
        )[0]
    close(state.x.mean(), 8, 1e-3)
    close(state.x, (state.lam - slope).clamp(0, 10), 1e-3)


@pytest.mark.parametrize("size", [10, 30])
def test_it_backs_off_on_a_one_way_ring(size):
    """Without damping, these grow by a factor of ten in each hundred rounds."""
    agents, wish, weight = torch.arange(size), rand(size, 2), 10 ** rand(size, 2, seed=1)
    algorithm = TrackingDOPD(lambda x: x.sum(1, keepdim=True) - 0.5, equalities=1)
    history = algorithm.rollout(
        algorithm.init(0 * wish),
        lambda x: (weight * (x - wish) ** 2).sum(1),
        torch.stack([agents, agents.roll(1)]),
        4000,
        trace=True,
    )[1]
    assert history["constraint"][-500:].abs().max() < 0.03 * size


@pytest.mark.parametrize(("m", "n"), [(3, 5), (40, 2)])
def test_a_jacobian_too_large_to_hold_gives_the_same_scales(monkeypatch, m, n):
    uses, wish = rand(N, m, n), rand(N, n, seed=1)

    def decisions():
        algorithm = TrackingDOPD(lambda x: (uses * x[:, None]).sum(2) - 0.2)
        state = algorithm.init(0 * wish)
        return algorithm.rollout(state, lambda x: (x - wish).square().sum(1), GRAPHS, 5)[0].x

    whole = decisions()
    monkeypatch.setattr(scales, "_MOST_HELD", 0)
    close(decisions(), whole, 1e-9)
