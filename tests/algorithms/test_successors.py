import json

import cvxpy as cp
import pytest
import torch
from helpers import NO_EDGES, close, edges_of, rand

from dopd_torch import DOPP, DUST, Box, GraphSequence


@pytest.mark.parametrize(("kind", "options"), [(DOPP, {}), (DUST, {}), (DUST, {"affine": True})])
def test_matches_the_dust_authors_program(kind, options, shared_data):
    reference = json.loads((shared_data / "reference" / "push_sum.json").read_text())
    D, b, c, r, x0, W = (
        torch.tensor(reference[k], dtype=torch.float64) for k in ["D", "b", "c", "r", "x0", "W"]
    )
    algorithm = kind(lambda x: x @ D.T - b, Box(-1, 1), **options)
    state = algorithm.init(x0)
    for t in range(len(c)):

        def cost(x, t=t):
            return (c[t] * x).sum(1) + r[t] * x.square().sum(1) / 2

        state = algorithm(state, cost, *edges_of(W[t % len(W)]))
    close(state.x, reference["x_final"][kind.__name__], 1e-4)


@pytest.mark.parametrize(
    ("kind", "x", "mu"), [(DOPP, [1, 3], [2.5, 7 / 6]), (DUST, [2, 4], [0.25, 0.75])]
)
def test_a_step_on_a_one_way_link_worked_by_hand(kind, x, mu):
    algorithm = kind(lambda x: x - torch.tensor([[0.5], [4.5]]), Box(0, 9))
    state = algorithm.init(torch.tensor([[3.0], [5.0]]).double())  # y = (2.5, 0.5)
    state = algorithm(state, lambda x: 2 * x[:, 0], torch.tensor([[0], [1]]))
    close(state.w[:, 0], [0.5, 1.5])  # So y~ = (1.25, 1.75).
    close(state.x[:, 0], x)
    close(state.mu[:, 0], mu)


def test_dust_solves_its_subproblem_for_a_curved_constraint():
    curvature, slope = 1 + 3 * rand(4, 3), rand(4, 3, seed=1) - 0.5
    algorithm = DUST(lambda x: (curvature * x**2).sum(1, keepdim=True), Box(0.1, 1))
    state = algorithm.init(rand(4, 3, seed=2))
    state.mu, state.t = 10 * rand(4, 1, seed=3), 4
    new = algorithm(state, lambda x: (slope * x).sum(1), NO_EDGES)
    x = cp.Variable((4, 3))
    linear = 2 * cp.sum(cp.multiply(slope.numpy(), x))
    priced = cp.sum(cp.multiply((state.mu * curvature).numpy(), x**2))
    objective = linear + priced + 4 * cp.sum_squares(x - state.x.numpy())
    cp.Problem(cp.Minimize(objective), [x >= 0.1, x <= 1]).solve(cp.CLARABEL)
    close(new.x, x.value, 1e-5)


def test_dust_finds_the_optimum_over_unbalanced_graphs():
    graphs = GraphSequence.random(5, 3).with_failures(0.6, directed=True)
    wish = torch.arange(5.0)[:, None] + 2
    algorithm = DUST(lambda x: x - 3, Box(0, 9), affine=True)
    state = algorithm.init(rand(5, 1))
    for t in range(1, 1000):
        state = algorithm(state, lambda x: (x - wish)[:, 0] ** 2, *graphs[t])
    close(state.x, wish - 1, 0.03)
