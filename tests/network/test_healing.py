"""Links that are written off, and agents that are absent."""

import io

import pytest
import torch
from helpers import Gossip, close, rand, same_states
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from torch_geometric.data import Batch

from dopd_torch import DOPD, Box, GraphSequence, HardLimit, InputError, TrackingDOPD
from dopd_torch.errors import Note

pytestmark = pytest.mark.filterwarnings("error::dopd_torch.errors.Note")

N = 20
WEIGHT, WISH = 0.5 + 2 * rand(N, 1, seed=1), 2 + 8 * rand(N, 1, seed=2)
GRAPH = GraphSequence.random(N, 6)
ALL, PAIR = torch.ones(N, dtype=torch.bool), torch.tensor([[0, 1], [1, 0]])


def cost(x):
    return (WEIGHT[: len(x)] * (x - WISH[: len(x)]).square()).sum(1)


def tracking(**options):
    return TrackingDOPD(lambda x: x - 3, Box(0, 10), **options)


def assert_optimal(state, group):
    def answer(price):
        return (WISH - price / (2 * WEIGHT)).clamp(0, 10)[group]

    best = answer(brentq(lambda price: float((answer(price) - 3).sum()), 0, 100))
    assert (state.x[group] - best).norm() < 1e-3 * best.norm()


def roll(algorithm, state, graphs, rounds, **options):
    return algorithm.rollout(state, cost, graphs, rounds, trace=True, **options)[0]


def test_a_crash_and_a_return_worked_by_hand():
    algorithm = Gossip(lambda x: x, patience=2)
    state = algorithm(algorithm.init(torch.tensor([[8.0], [4.0]]).double()), cost, PAIR)
    close(state.y[:, 0], [6, 6])
    state = algorithm(state, cost, PAIR, present=torch.tensor([True, False]))
    close(state.y[:, 0], [3, 4])  # Agent 0 does not know yet, and gives 3 more.
    state = algorithm(state, cost, PAIR, present=torch.tensor([True, False]))
    close(state.y[:, 0], [8, 4])
    for expected in [8, 4], [8, 4], [6, 6]:  # Each hears the other, then that it is heard.
        state = algorithm(state, cost, PAIR)
        close(state.y[:, 0], expected)


def test_those_who_remain_reach_their_own_optimum():
    algorithm, lossy = tracking(patience=20), GRAPH.with_loss(0.2, 1)
    state = roll(algorithm, algorithm.init(torch.zeros(N, 1).double()), lossy, 200)
    alive, left = torch.arange(N) % 5 > 0, torch.arange(N) < 9
    before, state = state, roll(algorithm, state, lossy, 400, present=alive)
    assert_optimal(state, alive)
    assert state.x[~alive].equal(before.x[~alive])
    state = roll(algorithm, state, lossy, 400)
    assert_optimal(state, ALL)
    ring = torch.stack([torch.arange(N), torch.arange(N).roll(1)])
    edges = torch.cat([GRAPH.edge_index, ring, ring.flip(0)], 1)
    state = roll(algorithm, state, edges[:, left[edges[0]] == left[edges[1]]], 400)
    assert_optimal(state, left)
    assert_optimal(state, ~left)
    assert_optimal(roll(algorithm, state, lossy, 400), ALL)


def test_links_that_stop_one_way_are_written_off_or_else_warned_of():
    delivered = (torch.arange(GRAPH.edge_index.size(1)) >= 3).expand(300, -1)
    for algorithm in tracking(patience=20), tracking():
        state = roll(algorithm, algorithm.init(torch.zeros(N, 1).double()), GRAPH, 5)
        if algorithm.patience:
            assert_optimal(roll(algorithm, state, GRAPH, 300, delivered=delivered), ALL)
        else:
            with pytest.warns(Note, match="has held part of the budget"):
                roll(algorithm, state, GRAPH, 300, delivered=delivered)


def test_a_network_that_patience_alone_splits_is_warned_of():
    algorithm = tracking(patience=5)
    with pytest.warns(Note, match="keep separate budgets"):
        roll(algorithm, algorithm.init(rand(2, 1)), PAIR[:, :1], 40)


def test_while_no_link_falls_silent_patience_changes_nothing():
    graphs, start = GRAPH.with_loss(0.2, 2), tracking().init(rand(N, 1))
    states = [roll(tracking(**given), start, graphs, 40) for given in ({"patience": 20}, {})]
    same_states(*states, TrackingDOPD, 1e-9)


def chaos(size, rounds, seed):
    """Any edges at all, most of them lost or late, among agents that come and go."""
    random = torch.Generator().manual_seed(seed)
    edges = torch.randint(size, (rounds, 2, 3 * size), generator=random)
    return list(edges), {
        "delivered": torch.rand(rounds, 3 * size, generator=random) > 0.3,
        "delay": torch.randint(3, (rounds, 3 * size), generator=random),
        "present": torch.rand(rounds, size, generator=random) > 0.1,
    }


@settings(max_examples=12)
@given(size=st.integers(2, 5), patience=st.integers(2, 5), seed=st.integers(0, 999))
@pytest.mark.filterwarnings("ignore:agent . hears")
def test_after_any_history_the_books_balance_and_a_hard_limit_has_held(size, patience, seed):
    algorithm = HardLimit(Gossip(lambda x: x - 1, patience=patience), 1.5)
    state, (graphs, fates) = algorithm.init(rand(size, 1, seed=seed)), chaos(size, 25, seed)
    for t, edges in enumerate(graphs):
        state = algorithm(state, cost, edges, **{name: v[t] for name, v in fates.items()})
        assert state.drawn.sum() <= 1.5
        close(state.share.sum() + state.parked[:, 1].sum() + state.inbox[:, :, 1].sum(), size)
    alive, everyone = torch.arange(size) > 0, torch.ones(size, size).nonzero().T
    state = roll(algorithm, state, everyone, 2 * patience + 3, present=alive)
    close(state.y[alive].sum(), state.g[alive].sum())


@pytest.mark.filterwarnings("ignore:agent . hears")
def test_a_rollout_equals_single_calls_and_survives_saving():
    algorithm, (graphs, fates) = tracking(patience=3), chaos(4, 60, seed=1)
    fates["present"][20:] = True
    fates["present"][20:, 0] = False
    state = expected = algorithm.init(rand(4, 1))
    for t, edges in enumerate(graphs):
        before = expected
        expected = algorithm(before, cost, edges, **{name: v[t] for name, v in fates.items()})
    for part in slice(10), slice(10, 60):
        given = {name: values[part] for name, values in fates.items()}
        state, history = algorithm.rollout(
            state, cost, graphs[part], len(graphs[part]), trace=True, **given
        )
        torch.save(state, file := io.BytesIO())
        state = torch.load(io.BytesIO(file.getvalue()))
    same_states(state, expected, TrackingDOPD, 1e-7)
    close(history["cost"][-1], cost(before.x)[1:].sum(), 1e-7)


def test_the_absent_need_no_cost_and_a_run_without_books_can_open_them():
    algorithm, alive = tracking(), torch.arange(N) > 3
    state = roll(algorithm, algorithm.init(rand(N, 1)), GRAPH.with_loss(0.2, 1), 30)
    unknown = torch.zeros(N).masked_fill(~alive, torch.nan)
    state = algorithm.rollout(
        state, lambda x: cost(x + unknown[:, None]), GRAPH, 300, trace=True, present=alive
    )[0]
    assert_optimal(state, alive)


def test_networks_that_heal_can_be_batched():
    algorithm, alive = Gossip(lambda x: x, patience=2), torch.tensor([True, False])
    alone = algorithm(algorithm.init(rand(2, 1)), cost, PAIR, present=alive)
    both = Batch.from_data_list([alone, alone])
    both = algorithm(both, cost, torch.cat([PAIR, PAIR + 2], 1), present=alive.repeat(2))
    close(both.y, algorithm(alone, cost, PAIR, present=alive).y.repeat(2, 1))


def test_bad_arguments_are_refused():
    for patience in 0, 1, 2.5, True, "20":
        with pytest.raises(InputError, match="2 or more"):
            tracking(patience=patience)
    with pytest.raises(InputError, match="use TrackingDOPD"):
        DOPD(lambda x: x, patience=20)
    for present in torch.ones(2), ALL, [True, True]:
        with pytest.raises(InputError, match=r"present must be torch.bool \[2\]"):
            tracking()(tracking().init(rand(2, 1)), cost, PAIR, present=present)
    with pytest.raises(InputError, match="use TrackingDOPD"):
        DOPD(lambda x: x)(DOPD(lambda x: x).init(rand(2, 1)), cost, PAIR, present=ALL[:2])
