import cvxpy as cp
import numpy as np
import pytest
import torch
from baselines.single_agent import CooperLoop, LibraryCall
from helpers import ALGORITHMS, NO_EDGES, close, doubly_stochastic, edges_of, rand

from dopd_torch import (
    DOPD,
    DUST,
    AdaptiveDOPD,
    Box,
    GraphSequence,
    InputError,
    SmoothMax,
    TrackingDOPD,
)

PAIR = torch.tensor([[0, 1], [1, 0]])


def test_two_steps_worked_by_hand():
    algorithm = DOPD(lambda x: x - 1, Box(0, 10), step_size=0.5)
    state = algorithm.init(torch.tensor([[4.0], [2.0]]))
    state = algorithm(state, lambda x: x[:, 0] ** 2 / 2, PAIR)
    close(state.x, [[2], [1]])  # No price yet: x halves.
    close(state.lam, [[1], [1]])  # Both hear y = 2, and 0.5 / 2 * (2 * 2) = 1.
    close(state.y, [[0], [1]])
    state = algorithm(state, lambda x: x[:, 0] ** 2 / 2, PAIR)
    close(state.x, [[0.75], [0.25]])  # x - 0.5 (x + 1 / 2)
    close(state.lam, [[1.25], [1.25]])
    assert state.t == 3
    assert state.edge_index.equal(PAIR)


@pytest.mark.parametrize("m", [2, 1500], ids=["edge list", "sparse matrix"])
def test_equals_a_plain_loop_over_agents(m):
    N, n, mu = 6, 3, 0.5
    A, b, targets = (
        rand(N, m, n, seed=1) / m**0.5,
        rand(N, m, seed=2) / m**0.5,
        rand(30, N, n, seed=3),
    )
    algorithm = DOPD(
        lambda x: (A @ (x**2)[:, :, None])[:, :, 0] - b / 2, Box(-1, 0.8), SmoothMax(mu)
    )
    state = algorithm.init(rand(N, n) / 2)

    def g(i, x):
        return A[i].numpy() @ x**2 - b[i].numpy() / 2

    x, lam = state.x.numpy().copy(), np.zeros((N, m))
    y = np.array([g(i, x[i]) for i in range(N)])
    for t, target in enumerate(targets, 1):
        W = doubly_stochastic(N, t)
        state = algorithm(state, lambda x, c=target: ((x - c) ** 2).sum(1), *edges_of(W))
        old_lam, old_y, alpha = lam.copy(), y.copy(), t**-0.5
        for i in range(N):
            mixed_lam = sum(float(W[i, j]) * old_lam[j] for j in range(N))
            mixed_y = sum(float(W[i, j]) * old_y[j] for j in range(N))
            v = N * mixed_y
            F = np.where(v > mu, v, np.where(v < -mu, 0, (v + mu) ** 2 / (4 * mu)))
            slope = np.clip((v + mu) / (2 * mu), 0, 1)
            s = (
                2 * (x[i] - target[i].numpy())
                + (2 * A[i].numpy() * x[i]).T @ (slope * mixed_lam) / N
            )
            new = np.clip(x[i] - alpha * s, -1, 0.8)
            lam[i] = np.maximum(mixed_lam + alpha / N * F, 0)
            y[i], x[i] = mixed_y + g(i, new) - g(i, x[i]), new
        for found, expected in ((state.x, x), (state.lam, lam), (state.y, y)):
            close(found, expected, 1e-10)
    assert lam.max() > 0.01


@pytest.mark.parametrize("kind", ALGORITHMS)
def test_lemma_1_holds_in_every_round_even_if_the_constraint_changes(kind):
    algorithm = kind(lambda x: x**2 - 0.2, Box(-1, 1))
    state = algorithm.init(rand(7, 2))
    for t in range(1, 40):

        def constraint(x, t=t):
            return x**2 - rand(7, 2, seed=t) / 3

        edges = edges_of(doubly_stochastic(7, t))
        state = algorithm(state, lambda x: -x.sum(1), *edges, constraint=constraint)
        close(state.y.sum(0), constraint(state.x).sum(0))


@pytest.mark.parametrize("kind", ALGORITHMS)
def test_a_change_spreads_one_hop_a_round_at_most(kind):
    line = torch.stack([torch.arange(7), torch.arange(1, 8)])
    line = torch.cat([line, line.flip(0)], 1)
    algorithm = kind(lambda x: x - 0.1, Box(-5, 5))
    targets = [rand(8, 1), rand(8, 1).index_fill(0, torch.tensor(0), -3)]
    states = [algorithm.init(rand(8, 1, seed=1))] * 2
    for t in range(1, 7):
        states = [
            algorithm(state, lambda x, c=c: ((x - c) ** 2)[:, 0], line)
            for state, c in zip(states, targets, strict=True)
        ]
        differs = sum((states[0][k] != states[1][k]).any(1) for k in kind.fields)
        # The self-scaling methods send their scales at once; the others send news a round later.
        assert int(differs.nonzero().max()) == (
            t if kind in (AdaptiveDOPD, TrackingDOPD) else t - 1
        )


def test_one_agent_follows_cooper():
    ours, cooper = LibraryCall(), CooperLoop()
    for _ in range(60):
        ours.play(1)
        cooper.play(1)
        close(ours.x, cooper.x)
        close(ours.state.lam[0], cooper.budget.multiplier.weight.detach())
    assert ours.state.lam.max() > 0.1


@pytest.mark.parametrize("kind", ALGORITHMS)
def test_a_call_is_pure_keeps_no_graph_and_follows_dtype(kind):
    weight = torch.ones(2, requires_grad=True)
    algorithm = kind(lambda x: x * weight[:, None] - 0.2, Box(0, 1))
    state = algorithm(algorithm.init(rand(2, 1).float()), lambda x: -x[:, 0], PAIR)
    before = state.clone()
    new = algorithm(state, lambda x: weight * x[:, 0], PAIR)
    with torch.no_grad():
        again = algorithm(state, lambda x: weight * x[:, 0], PAIR)
    for name in kind.fields:
        assert state[name].equal(before[name])
        assert new[name].equal(again[name])
        assert new[name].dtype == torch.float32
        assert not new[name].requires_grad
    assert weight.grad is None


@pytest.mark.parametrize("kind", ALGORITHMS)
@pytest.mark.parametrize("edges", [NO_EDGES, PAIR], ids=["no edges", "isolated agent"])
def test_constant_functions_and_lonely_agents_are_fine(kind, edges):
    algorithm = kind(lambda x: -torch.ones(3, 4), Box(0, 1))
    state = algorithm.init(rand(3, 2))
    for _ in range(3):
        state = algorithm(state, lambda x: torch.ones(3), edges)
    close(state.x, rand(3, 2))


def test_reaches_the_optimum_of_a_fixed_problem():
    target = 2 * rand(5, 2)
    algorithm = DOPD(lambda x: x.square().sum(1, keepdim=True) - 0.5, Box(0, 1))
    state, graphs = algorithm.init(rand(5, 2, seed=1)), GraphSequence.directed_rings(5)
    for t in range(1, 1500):
        state = algorithm(state, lambda x: (x - target).square().sum(1) / 8, *graphs[t])
    x = cp.Variable((5, 2))
    limits = [x >= 0, x <= 1, cp.sum_squares(x) <= 2.5]
    cp.Problem(cp.Minimize(cp.sum_squares(x - target.numpy())), limits).solve(cp.CLARABEL)
    close(state.x, x.value, 1e-3)


def total(x):
    return x.sum(1)


@pytest.mark.parametrize(
    ("cost", "edges", "weights", "message"),
    [
        (lambda x: x, PAIR, None, r"cost returned shape \[3, 2\]; it must be \[3\]"),
        (lambda x: 1.0, PAIR, None, "cost returned"),
        (total, torch.ones(3, 3), None, r"integers of shape \[2, E\]"),
        (total, PAIR + 2, None, "names agent 3"),
        (total, PAIR - 1, None, "names agent -1"),
        (total, PAIR, [0.5], "edge_weight has shape"),
        (total, PAIR, [-0.1, -0.1], "from 0 to 1 has weight -0.1"),
        (total, PAIR, [torch.nan, 0.1], "has weight nan"),
        (total, PAIR, [0.2, 0.4], "not doubly stochastic.*DOPP or DUST"),
        (total, PAIR, [1.5, 1.5], "agent 0 receives sum to 1.5"),
        (total, PAIR[:, :1], None, "not doubly stochastic.*DOPP or DUST"),
        (lambda x: x[:, 0] / torch.tensor([1, 1, 0]), PAIR, None, "round 2: the cost of agent 2"),
        (
            lambda x: (x[:, 0] - torch.tensor([0, 0.5, 0])).sqrt(),
            PAIR,
            None,
            "round 2: the gradient of agent 1",
        ),
    ],
)
def test_bad_rounds_are_refused(cost, edges, weights, message):
    algorithm = DOPD(lambda x: x - 1, Box(0, 1))
    state = algorithm(algorithm.init(torch.full((3, 2), 0.5)), lambda x: 0 * total(x), PAIR)
    with pytest.raises(InputError, match=message):
        algorithm(state, cost, edges, None if weights is None else torch.tensor(weights))


@pytest.mark.parametrize(
    ("constraint", "box", "x0", "message"),
    [
        (lambda x: x, Box(0, 1), torch.zeros(3), "x0 must be"),
        (lambda x: x, Box(0, 1), torch.zeros(3, 1, dtype=torch.long), "x0 must be"),
        (lambda x: x, Box(0, 1), torch.full((3, 1), torch.nan), "start point of agent 0"),
        (total, Box(0, 1), torch.zeros(3, 1), r"must be \[3, m\]"),
        (lambda x: x, Box(0, torch.ones(3)), torch.zeros(3, 1), r"into \[3, 3\]"),
        (lambda x: x, Box(0, torch.ones(3)), torch.zeros(3, 2), "does not fit"),
    ],
)
def test_bad_starts_are_refused(constraint, box, x0, message):
    with pytest.raises(InputError, match=message):
        DOPD(constraint, box).init(x0)


def test_inference_mode_and_foreign_states_are_refused():
    algorithm = DOPD(lambda x: x, Box(0, 1))
    state = algorithm.init(rand(2, 1))
    with torch.inference_mode(), pytest.raises(InputError, match="no_grad"):
        algorithm(state, total, PAIR)
    with pytest.raises(InputError, match=r"DUST\.init"):
        DUST(lambda x: x, Box(0, 1))(state, total, PAIR)
