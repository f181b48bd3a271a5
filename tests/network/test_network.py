import subprocess
import sys
from unittest import mock

import pytest
import torch
from helpers import close, doubly_stochastic, edges_of, rand
from hypothesis import given
from hypothesis import strategies as st

from dopd_torch import DOPD, Box, GraphSequence, InputError, check_network, mixing_weights
from dopd_torch.network.connectivity import components, partition
from dopd_torch.network.mixing import Mixing
from dopd_torch.problems.routing import Routing
from dopd_torch.randomness import chance, make_keys, uniform

STAR = torch.tensor([[0, 1, 0, 2], [1, 0, 2, 0]])


def test_weights_worked_by_hand():
    close(mixing_weights(STAR, 4, "uniform"), [1 / 4] * 4)
    close(mixing_weights(STAR, 4, "metropolis"), [1 / 3] * 4)
    close(mixing_weights(STAR, 4, "push_sum"), [1 / 3, 1 / 2, 1 / 3, 1 / 2])
    close(mixing_weights(torch.tensor([[0, 1, 1], [1, 0, 1]]), 4, "uniform"), [1 / 4, 1 / 4, 3 / 4])


def test_a_state_can_lend_its_edges_to_the_next_round():
    algorithm = DOPD(lambda x: x, Box(0, 1))
    looped = torch.cat([STAR, torch.tensor([[1], [1]])], 1)
    start = algorithm.init(rand(3, 1))
    first = algorithm(start, lambda x: x[:, 0], looped)
    close(algorithm(start, lambda x: x[:, 0], first.edge_index, first.edge_weight).y, first.y)
    close(algorithm(start, lambda x: x[:, 0], STAR).y, first.y)


@pytest.mark.parametrize("needs_gradient", [False, True])
def test_wide_states_never_make_a_message_for_each_edge(needs_gradient):
    W, x = doubly_stochastic(40, 0), rand(40, 500).requires_grad_(needs_gradient)
    average = Mixing().connect(*edges_of(W.fill_diagonal_(0)), x, push_sum=False)[0]
    with mock.patch.object(Mixing, "message", side_effect=AssertionError):
        close(average([x])[0], doubly_stochastic(40, 0) @ x)


@given(
    N=st.integers(3, 12), Q=st.integers(2, 7), degree=st.integers(2, 11), seed=st.integers(0, 99)
)
def test_periodic_graphs_need_exactly_q_rounds(N, Q, degree, seed):
    graphs = GraphSequence.random(N, degree, seed).periodic(Q, seed)
    report = check_network(graphs, N, rounds=3 * Q)
    assert report.Q == Q
    assert report.holds
    assert all(components(graphs[t][0], N)[0] > 1 for t in range(1, Q + 1))


def test_the_checker_reports_eta_stochasticity_and_q():
    static = check_network(GraphSequence(STAR, 3), 3, rule="uniform")
    assert (static.Q, static.holds) == (1, True)
    assert static.eta == pytest.approx(1 / 3)
    assert check_network([STAR] * 5, 4).Q is None
    assert check_network([STAR, STAR[:, :2], STAR[:, :2], STAR], 3).Q == 3
    rings = check_network(GraphSequence.directed_rings(6), 6)
    assert (rings.eta, rings.Q, rings.holds) == (0.5, 1, True)
    one_way = GraphSequence.random(8).with_failures(0.6, directed=True)
    unbalanced = check_network(one_way, 8, rule="push_sum")
    assert unbalanced.column_error < 1e-12 < unbalanced.row_error
    assert not unbalanced.holds


def test_links_fail_both_ways_at_the_stated_rate():
    graphs = GraphSequence.random(200, seed=3).with_failures(0.7, seed=3)
    assert graphs.edge_index.size(1) == 1200
    assert components(graphs.edge_index, 200)[0] == 1
    live = graphs.live(torch.arange(1, 201))
    assert live[:, :600].equal(live[:, 600:])
    assert live.double().mean() == pytest.approx(0.7, abs=0.005)


def test_own_graphs_come_in_turn():
    matrices = [doubly_stochastic(4, seed) for seed in range(3)]
    graphs = GraphSequence.cycle([W.to_sparse() for W in matrices], 4)
    for t, (edge_index, weight) in zip(range(7), graphs, strict=False):
        close(
            torch.sparse_coo_tensor(edge_index.flip(0), weight, check_invariants=True).to_dense(),
            matrices[t % 3],
        )
    with pytest.raises(InputError, match="fixed weights"):
        graphs.with_failures(0.5)


def test_a_partition_is_even_and_cuts_few_edges():
    edge_index = torch.randperm(300, generator=torch.Generator().manual_seed(0))[
        Routing(N=300).graph.edge_index
    ]
    owner = partition(edge_index, 300, 7)
    assert set(owner.bincount().tolist()) == {42, 43}
    assert (owner[edge_index[0]] != owner[edge_index[1]]).double().mean() < 0.35  # By chance, 0.86.


def test_draws_depend_on_key_and_round_alone_and_look_independent():
    keys, rounds = make_keys(0, "test", torch.arange(70_000)), torch.arange(1, 5)
    draws = uniform(keys, rounds)
    assert uniform(keys[[69_999, 3]], rounds[2:]).equal(draws[2:, [69_999, 3]])
    assert chance(keys, rounds, 0.3).equal(draws < 0.3)
    other_seed = uniform(make_keys(1, "test", torch.arange(70_000)), rounds)
    samples = torch.cat([draws, other_seed, draws.roll(1, 1)])
    close(samples.corrcoef(), torch.eye(12), 0.02)
    close(draws.flatten().sort().values, torch.linspace(0, 1, draws.numel()), 0.005)


def test_the_library_loads_none_of_the_harness():
    code = "import sys, dopd_torch; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "torch" in loaded
    assert not loaded & {"hydra", "tensorboard", "cvxpy", "matplotlib"}
