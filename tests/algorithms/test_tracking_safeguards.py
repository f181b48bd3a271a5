"""Each case fails without the safeguard of `TrackingDOPD` that it names."""

import numpy as np
import pytest
import torch
from helpers import close, rand
from worlds import families, online

from dopd_torch import Box, GraphSequence, TrackingDOPD

pytestmark = pytest.mark.filterwarnings("ignore:the price of row")

N = 20
GRAPHS = GraphSequence.random(N).with_failures(0.7)
WISH = rand(N, 1)


def pull(wish):
    return lambda x: (x - wish).square().sum(1)


def play(algorithm, state, cost, rounds, **options):
    return algorithm.rollout(state, cost, GRAPHS, rounds, trace=True, **options)


def test_a_blocked_move_shows_no_curvature_so_an_agent_leaves_its_bound_at_once():
    algorithm = TrackingDOPD(lambda x: x - 2, Box(0, 1))
    pressed = play(algorithm, algorithm.init(0 * WISH), pull(WISH + 2), 140)[0]
    close(play(algorithm, pressed, pull(WISH), 6)[0].x, WISH, 1e-4)


def test_a_trial_where_the_cost_is_not_finite_counts_as_steep():
    slope, algorithm = rand(N, 3), TrackingDOPD(lambda x: x.sum(1, True) - 0.1, Box(0, 1))
    state = algorithm.init(torch.full_like(slope, 0.5))
    x = play(algorithm, state, lambda x: (x * x.log() + slope * x).sum(1), 400)[0].x
    close(x, 0.1 * N * (-slope).exp() / (-slope).exp().sum(), 1e-8)


def test_the_shortest_trial_lets_an_agent_leave_a_pole():
    weight, algorithm = WISH + 0.1, TrackingDOPD(lambda x: x - 0.1, Box(0, 10))
    state = algorithm.init(torch.full_like(weight, 5))
    x = play(algorithm, state, lambda x: -(weight * x.log()).sum(1), 400)[0].x
    close(x, 0.1 * weight / weight.mean(), 1e-6)


def test_agents_that_were_pinned_keep_their_scales():
    algorithm = TrackingDOPD(lambda x: x - 0.3, Box(0, 10), equalities=1)
    state = play(algorithm, algorithm.init(0 * WISH), pull(WISH), 100)[0]
    state = play(algorithm, state, pull(WISH), 420, feasible_set=Box(0.3, 0.3))[0]
    history = play(algorithm, state, pull(WISH + 1), 300)[1]
    assert history["constraint"][90:].abs().max() < 1e-3 * N


def test_a_radius_that_reaches_the_violation_wakes_a_very_dear_backstop():
    most, slope = 50 + 450 * WISH, 10 + 30 * rand(N, 1, seed=1)
    shortfall, demand = 0.05 * most[1:].sum(), 1.05 * most[1:].sum() / N
    most[0], slope[0] = 1e9, 3e5
    algorithm = TrackingDOPD(lambda x: 1 - x / demand, Box(0, most), equalities=1)
    x = play(algorithm, algorithm.init(0 * WISH), lambda x: (slope * x).sum(1), 700)[0].x
    close(x[0, 0] / shortfall, 1, 0.01)


@pytest.mark.parametrize(
    ("family", "seed", "rounds"),
    [
        pytest.param("flows", 100, 1000, id="the gentler chord, and the least size"),
        pytest.param("flows", 101, 3000, id="the limit on the penalty's factor"),
        pytest.param("estimation", 101, 1000, id="the wait to hear of others' scales"),
    ],
)
def test_entries_that_start_at_0_and_cost_nothing(family, seed, rounds):
    random = np.random.default_rng(seed)
    errors = families.errors(families.FAMILIES[family](random), TrackingDOPD, rounds, random, 2)
    assert errors[-100:].max() < 1e-3


def test_caution_and_restarts_keep_the_budget_and_the_regret_through_noisy_jumps():
    course = online.play(TrackingDOPD, "jumps and noise", range(100, 104), 2400)
    assert course.overload()[:, -1].mean() < 0.005
    assert course.regret()[:, -1].mean() < 0.0075
