"""Local constraints in the library."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import close, rand, same_states

from dopd_torch import Ball, Box, Budget, GraphSequence, HardLimit, InputError, LocalDOPD
from dopd_torch.errors import Note
from dopd_torch.rows import by_columns

# Five flows over six links. The first agent on a link keeps its row, and has its capacity.
ROWS = torch.tensor([[0, 1, 5], [1, 2, -1], [2, 3, 0], [3, 4, -1], [4, 5, 1]])
KEEPERS = torch.tensor([0, 0, 1, 2, 3, 0])
CAPACITY = (1 + rand(6))[ROWS] * (KEEPERS[ROWS] == torch.arange(5)[:, None])
WEIGHT = 0.5 + rand(5, seed=1)
EDGES = (~torch.eye(5, dtype=torch.bool)).nonzero().T
START = torch.full((5, 1), 0.1, dtype=torch.float64)


def load(x):
    return x - CAPACITY


def log_cost(x):
    return -WEIGHT * x[:, 0].log()


def flows(constraint=load, feasible_set=None, **options):
    return LocalDOPD(constraint, feasible_set or Box(1e-6, 10), ROWS, KEEPERS, **options)


def test_two_rounds_worked_by_hand():
    """Agent 0 keeps 1 - x_0 - x_1 <= 0. Their costs are x_0 and 2 x_1, on [0, 8]."""
    price, need = torch.tensor([1.0, 2.0]), torch.tensor([[1.0], [0.0]])
    algorithm = LocalDOPD(lambda x: need - x, Box(0, 8), torch.tensor([[0], [0]]))
    state = algorithm.init(torch.zeros(2, 1).double())
    state = algorithm(state, lambda x: price * x[:, 0], torch.tensor([[0, 1], [1, 0]]))
    # Lengths: half of the need, and a quarter of the set. Each term is worth its agent's cost.
    close(state.steps, [[0.5 / 1], [2 / 2]])
    push = 1 / (0.5 / 1 + 2 / 2)
    close(state.lam[0], [0.75 * push])
    close(state.price, [[2 * push], [2 * push]])
    close(state.x, [[0.5 * (2 * push - 1)], [0]])

    # Now only agent 0's message gets lost: agent 1 keeps the price that it last heard.
    edges, delivered = torch.tensor([[0, 1], [1, 0]]), torch.tensor([False, True])
    later = algorithm(state, lambda x: price * x[:, 0], edges, delivered=delivered)
    close(later.y[0], 1 - state.x[0])
    assert later.price[0] > state.price[0] == later.price[1]


@pytest.mark.parametrize(
    ("cost", "model", "power", "feasible_set", "loss"),
    [
        (log_cost, lambda x, w: -w @ cp.log(x), 1, Box(1e-6, 1e6), 0),
        (log_cost, lambda x, w: -w @ cp.log(x), 1, Box(1e-6, 10), 0.4),
        (lambda x: -WEIGHT * x[:, 0], lambda x, w: -w @ x, 2, Ball(10.0), 0),
        (lambda x: WEIGHT * (x[:, 0] - 0.7).abs(), lambda x, w: w @ cp.abs(x - 0.7), 1, None, 0),
    ],
    ids=["loose bounds", "lost messages", "curved rows", "kinks"],
)
def test_it_finds_the_central_optimum(cost, model, power, feasible_set, loss):
    x = cp.Variable(5)
    uses = np.stack([(row == ROWS).any(1).numpy() for row in range(6)]) * 1.0
    central = cp.Problem(
        cp.Minimize(model(x, WEIGHT.numpy())), [uses @ x**power <= 1 + rand(6).numpy()]
    )
    central.solve(solver=cp.CLARABEL)
    algorithm = flows(lambda x: load(x**power), feasible_set)
    graphs = GraphSequence(EDGES, 5).with_loss(loss)
    state, history = algorithm.rollout(algorithm.init(START), cost, graphs, 1500, trace=True)
    close(state.x[:, 0], x.value, 3e-3)
    assert history["constraint"].shape == (1500, 1)
    assert history["constraint"][-1] < 3e-3


def test_a_trial_with_an_infinite_cost_is_only_a_setback():
    algorithm = flows(feasible_set=Box(0, 10))
    state, _ = algorithm.rollout(algorithm.init(START + 5), log_cost, EDGES, 1500, trace=True)
    expected, _ = flows().rollout(flows().init(START), log_cost, EDGES, 1500, trace=True)
    close(state.x, expected.x, 3e-3)


def test_single_precision_settles_too():
    """Its rounding hides a small swing from the check on each move, so the steps must not swing."""
    rows, capacity = (
        torch.tensor([[0, -1], [0, 1], [1, -1]]),
        torch.tensor([[3, 0], [0, 0], [6, 0]]),
    )
    algorithm = LocalDOPD(lambda x: x - capacity, Box(0.01, 10), rows, torch.tensor([0, 2]))
    edges = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
    state, _ = algorithm.rollout(
        algorithm.init(torch.ones(3, 1)), lambda x: -x[:, 0].log(), edges, 1500, trace=True
    )
    close(state.x[:, 0], [3**0.5, 3 - 3**0.5, 3 + 3**0.5], 1e-4)


def test_the_decisions_are_the_same_in_any_units():
    unit, row_unit = 1e3, (10 ** (8 * rand(6) - 4))[ROWS]
    plain = flows()
    other = flows(lambda x: row_unit * load(x / unit), Box(1e-6 * unit, 10 * unit))
    expected = plain.rollout(plain.init(START), log_cost, EDGES, 60)[0]
    found = other.rollout(other.init(START * unit), lambda x: 1e-5 * log_cost(x / unit), EDGES, 60)
    close(found[0].x / unit, expected.x, 1e-8)


def test_calls_equal_a_rollout_on_changing_and_lossy_edges():
    graphs = [EDGES[:, rand(20, seed=t) < 0.7] for t in range(40)]
    delivered = [rand(edges.size(1), seed=99 + t) < 0.8 for t, edges in enumerate(graphs)]
    algorithm = flows()
    state = first = algorithm.init(START)
    for edges, arrived in zip(graphs, delivered, strict=True):
        state = algorithm(state, log_cost, edges, delivered=arrived)
    rolled = algorithm.rollout(first, log_cost, graphs, 40, delivered=delivered)[0]
    same_states(rolled, state, LocalDOPD, 1e-12)


def test_with_fixed_slopes_a_link_that_comes_late_is_heard_as_in_calls():
    algorithm, graphs = flows(fixed_slopes=True), [EDGES[:, EDGES[0] != 2], EDGES]
    state = rolled = algorithm.init(START)

    def cost(x):
        return -WEIGHT * x[:, 0]

    for edges in graphs:
        for _ in range(10):
            state = algorithm(state, cost, edges)
        rolled = algorithm.rollout(rolled, cost, edges, 10)[0]
        same_states(rolled, state, LocalDOPD, 1e-12)


@pytest.mark.parametrize("edges", [EDGES, EDGES[:, EDGES[0] != 2]], ids=["all", "some"])
def test_tables_that_are_stored_by_columns_give_the_same_rounds(edges):
    plain, turned = flows(), flows(lambda x: by_columns(load(x)))
    states = [each.rollout(each.init(START), log_cost, edges, 40)[0] for each in (plain, turned)]
    assert turned.local_rows.serves_columns
    same_states(*states, LocalDOPD, 1e-12)
    close(plain.prices(states[0], 5), turned.prices(states[1], 5))


def test_news_travels_only_through_shared_rows():
    agents = torch.arange(12)
    rows = torch.stack([agents, (agents + 1).where(agents < 11, -1)], 1)
    everyone = (~torch.eye(12, dtype=torch.bool)).nonzero().T

    def after_five_rounds(first_wish):
        wish = torch.tensor([first_wish] + [3.0] * 11).double()
        algorithm = LocalDOPD(lambda x: (x - 1).expand(-1, 2), Box(0, 5), rows)
        state = algorithm.init(torch.full((12, 1), 2.0).double())
        return algorithm.rollout(state, lambda x: (x[:, 0] - wish).square(), everyone, 5)[0].x

    one, other = after_five_rounds(3.0), after_five_rounds(4.0)
    assert one[1] != other[1]
    assert one[6:].equal(other[6:])


def test_gradients_flow_through_the_rounds():
    def final(weight):
        algorithm = flows(differentiable=True)
        state = algorithm.init(START)
        return algorithm.rollout(state, lambda x: -weight * x[:, 0].log(), EDGES, 3)[0].x.sum()

    slope = torch.func.grad(final)(WEIGHT)
    nudge = 1e-6 * rand(5, seed=2)
    close(slope @ nudge * 1e6, (final(WEIGHT + nudge) - final(WEIGHT - nudge)) / 2e-6, 1e-5)


def test_a_row_that_no_edge_serves_is_pointed_out():
    algorithm = flows()
    with pytest.warns(Note, match="agents 1 and 0 share a row"):
        algorithm.rollout(algorithm.init(START), log_cost, EDGES[:, EDGES[0] < EDGES[1]], 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((Box(0, 1), ROWS.double(), KEEPERS), "rows must be an integer tensor"),
        ((Box(0, 1), ROWS), "row 5 has no keeper"),
        ((Box(0, 1), ROWS - 1, KEEPERS), "-1 for padding"),
        ((Box(0, 1), ROWS, KEEPERS + 2), "agents from 0 to 4"),
        ((Box(0, 1), ROWS[:, :2], KEEPERS), "a term for each entry of rows"),
        ((None, ROWS, KEEPERS), "give a bounded one"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        LocalDOPD(load, *arguments).init(START)


def test_a_hard_limit_around_it_is_refused():
    with pytest.raises(InputError, match="use TrackingDOPD"):
        HardLimit(flows(), 1)


def test_weights_are_refused():
    algorithm, weight = flows(), torch.full((20,), 0.1).double()
    with pytest.raises(InputError, match="without weights"):
        algorithm(algorithm.init(START), log_cost, EDGES, weight)
    with pytest.raises(InputError, match="without weights"):
        algorithm.rollout(algorithm.init(START), log_cost, (EDGES, weight), 2)


@pytest.mark.parametrize("followed", [False, True])
def test_a_budget_projects_as_a_solver_does(followed):
    x, steps, mask = 3 * rand(8, 4) - 1.5, 0.1 + rand(8, 4, seed=1), rand(8, 4, seed=2) < 0.8
    mask[0], total = False, 0.2 + rand(8, seed=3)
    y = cp.Variable((8, 4), nonneg=True)
    distance = cp.sum(cp.multiply(1 / steps.numpy(), (y - x.numpy()) ** 2))
    limits = [cp.sum(y, axis=1) <= total.numpy(), y <= 9.0 * mask.numpy()]
    cp.Problem(cp.Minimize(distance), limits).solve(solver=cp.CLARABEL)
    close(Budget(mask, total)(x.requires_grad_(followed), steps), y.value, 1e-5)
