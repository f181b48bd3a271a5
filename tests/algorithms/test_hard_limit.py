"""The total drawn is within the limit in every round, whatever the links do."""

import math
from fractions import Fraction
from unittest import mock

import pytest
import torch
from helpers import ALGORITHMS, close, rand
from hypothesis import given, settings
from hypothesis import strategies as st
from torch_geometric.data import Batch

from dopd_torch import (
    DOPD,
    Algorithm,
    Box,
    GraphSequence,
    HardLimit,
    InputError,
    TrackingDOPD,
)
from dopd_torch.network.lossy import Transit


class Whim(Algorithm):
    """Wants whatever the round's set is pinned at, with no regard for any budget."""

    push_sum = survives_loss = True

    def update(self, state, now):
        now.gradient(state["x"], state["lam"])
        y = now.exchange([state["lam"]], [state["y"]])[1][0]
        return state | now.track(y, state["g"], self.feasible_set(state["x"]))


def free(x):
    return 0 * x.sum(1)


def exact_totals(values):
    return [sum(map(Fraction, column)) for column in values.T.tolist()]


def pumps(N=6, kind=TrackingDOPD, limit=9.0):
    """Agents that want 1, 2, ..., N, and share `limit`."""
    wishes = torch.arange(1.0, N + 1, dtype=torch.float64)[:, None]
    inner = kind(lambda x: x - limit / N, Box(0, 10))
    return inner, lambda x: (x - wishes).square().sum(1), torch.zeros_like(wishes)


@settings(max_examples=25)
@given(
    N=st.integers(1, 9),
    limits=st.lists(st.floats(1e-6, 1e9), min_size=1, max_size=2),
    density=st.floats(0.1, 1),
    loss=st.sampled_from([None, 0, 0.3, 0.9]),
    lateness=st.integers(0, 4),
    greed=st.sampled_from([0.5, 1, 3, 1e6]),
    seed=st.integers(0, 10**6),
)
def test_no_round_draws_over_the_limit(N, limits, density, loss, lateness, greed, seed):
    """Links come and go, one way or twice over, and demands jump. The sums here are exact."""
    torch.manual_seed(seed)
    even = torch.tensor(limits, dtype=torch.float64) / N
    algorithm = HardLimit(Whim(lambda x: x), limits)
    state = algorithm.init(torch.zeros(N, len(limits), dtype=torch.float64))
    for t in range(24):
        edges = torch.randint(N, (2, math.ceil(density * N * N)))
        deliveries = {}
        if loss is not None:
            deliveries["delivered"] = torch.rand(edges.size(1)) >= loss
            deliveries["delay"] = torch.randint(lateness + 1, (edges.size(1),))
        if t % 3 == 0:
            wanted = greed * even * torch.rand_like(state.x) * torch.randint(3, state.x.shape)
            wanted = wanted + (t >= 12) * N * even  # In the end, every share is drawn.
        state = algorithm(state, free, edges, feasible_set=Box(wanted, wanted), **deliveries)
        assert ((state.drawn >= 0) & (state.drawn <= wanted)).all()
        assert all(map(Fraction.__le__, exact_totals(state.drawn), map(Fraction, limits)))
        assert (state.drawn.sum(0) <= algorithm.limit).all()
        held = state.share.sum(0)
        if "parked" in state:  # No share is lost either.
            k = len(limits)
            held += state.parked[:, k:].sum(0) + state.inbox[:, :, k : 2 * k].sum((0, 1))
        close(held, [N] * len(limits))


def test_a_round_by_hand():
    """Agent 0 needs 1 of its 3, and sends half of the rest to agent 1, which wants 9."""
    wanted = torch.tensor([[1.0], [9.0]], dtype=torch.float64)
    algorithm = HardLimit(Whim(lambda x: x, Box(wanted, wanted)), 6)
    edge, state = torch.tensor([[0], [1]]), algorithm.init(wanted)
    close(state.drawn, [[0], [0]])
    close(algorithm(state, free, edge).drawn, [[1], [4]])
    state = algorithm(state, free, edge, delivered=torch.tensor([False]))
    close(state.drawn, [[1], [3]])
    close(algorithm(state, free, edge).drawn, [[1], [4.5]])


@pytest.mark.parametrize("kind", [*ALGORITHMS, TrackingDOPD])
def test_the_algorithm_decides_as_it_would_alone(kind):
    inner, cost, x0 = pumps(kind=kind)
    limited, graph = HardLimit(inner, 9.0), GraphSequence.random(6, 3)
    alone, state = inner.init(x0), limited.init(x0)
    for t in range(1, 7):
        alone, state = inner(alone, cost, *graph[t]), limited(state, cost, *graph[t])
        close(state.x, alone.x, 1e-9)
        assert state.drawn.sum() <= 9


def test_agents_come_to_draw_the_optimum_over_lossy_links():
    inner, cost, x0 = pumps()
    algorithm = HardLimit(inner, 9.0)
    graph = GraphSequence.random(6, 3).with_loss(0.3, delay=2)
    state, _ = algorithm.rollout(algorithm.init(x0), cost, graph, 1000, trace=True)
    close(state.drawn[:, 0], [0, 0, 0.75, 1.75, 2.75, 3.75], 1e-3)
    assert exact_totals(state.drawn)[0] <= 9


@pytest.mark.filterwarnings("error")  # The round can be recorded.
def test_a_rollout_and_a_batch_draw_what_calls_do():
    def played(sizes, rolled):
        wishes = torch.cat([4 * rand(N, 1, seed=N) for N in sizes])
        algorithm = HardLimit(Whim(lambda x: x), 5.0, lambda x: 2 * x)
        state = Batch.from_data_list([algorithm.init(0 * rand(N, 1)) for N in sizes])
        rings = torch.arange(sum(sizes)).split(sizes)
        edges = torch.cat([torch.stack([ring, ring.roll(1)]) for ring in rings], 1)
        pinned = wishes * (wishes > 2)
        given = {"feasible_set": Box(pinned, pinned)}
        if rolled:
            return algorithm.rollout(state, free, edges, 40, **given, trace=True)[0].drawn
        for _ in range(40):
            state = algorithm(state, free, edges, **given)
        return state.drawn

    alone = torch.cat([played([N], rolled=False) for N in (3, 7)])
    close(played([3, 7], rolled=False), alone)
    close(played([3, 7], rolled=True), alone)
    close([part.sum() for part in alone.split([3, 7])], [5, 5], 1e-3)


def test_shares_travel_in_the_algorithms_own_message():
    inner, cost, x0 = pumps()
    algorithm, edges = HardLimit(inner, 9.0), GraphSequence.random(6, 3).edge_index
    with mock.patch.object(Transit, "carry", autospec=True, side_effect=Transit.carry) as carry:
        algorithm(algorithm.init(x0), cost, edges, delivered=edges[0] > 1)
    assert carry.call_count == 1


def test_what_would_break_the_promise_is_refused():
    inner, cost, x0 = pumps()
    algorithm, rings = HardLimit(inner, 9.0), GraphSequence.directed_rings(6)
    state, paper = algorithm.init(x0), HardLimit(pumps(kind=DOPD)[0], 9.0)
    lossy = GraphSequence.random(6).with_loss(0.3)
    for attempt, words in [
        (lambda: algorithm.init(x0.float()), "give x0 as torch.float64"),
        (lambda: algorithm(state, cost, *rings[1]), "leave edge_weight out"),
        (lambda: algorithm(state, cost, torch.eye(6).to_sparse()), "leave edge_weight out"),
        (lambda: algorithm.rollout(state, cost, rings, 3, trace=True), "leave edge_weight out"),
        (
            lambda: paper.rollout(paper.init(x0), cost, lossy, 3, trace=True),
            "DOPD would lose count",
        ),
        (lambda: algorithm(inner.init(x0), cost, rings[1][0]), "not a state of HardLimit"),
        (lambda: HardLimit(inner, [1, 2]).init(x0), "one for each column"),
        (lambda: HardLimit(inner, 1, lambda x: x[:, 0]).init(x0), "the demand returned shape"),
        (lambda: HardLimit(TrackingDOPD, 1), "around an algorithm"),
        (lambda: HardLimit(algorithm, 1), "once around"),
        *((lambda v=v: HardLimit(inner, v), "positive") for v in (0, math.nan, "9", None, x0 + 1)),
    ]:
        with pytest.raises(InputError, match=words):
            attempt()
