"""Messages that are lost or late, and sets that change."""

import io

import pytest
import torch
from helpers import ALGORITHMS, Gossip, close, edges_of, rand, same_states
from hypothesis import given, settings
from hypothesis import strategies as st

from dopd_torch import DOPD, DUST, Box, GraphSequence, InputError, TrackingDOPD

PAIR = torch.tensor([[0, 1], [1, 0]])


def pull(x):
    return (x - 3).square().sum(1)


def in_flight(state):
    return state.parked.sum(0) + state.inbox[:, :, : state.y.size(1)].sum((0, 1))


def random_rounds(N, count, seed, loss=0.4, longest=3):
    """Any edges at all: one-way, repeated, and from an agent to itself."""
    random = torch.Generator().manual_seed(seed)
    sizes = torch.randint(3 * N, (count,), generator=random).tolist()
    return (
        [torch.randint(N, (2, size), generator=random) for size in sizes],
        [torch.rand(size, generator=random) >= loss for size in sizes],
        [torch.randint(longest + 1, (size,), generator=random) for size in sizes],
    )


def test_a_lost_and_a_late_message_worked_by_hand():
    algorithm = Gossip(lambda x: x)
    state = algorithm.init(torch.tensor([[8.0], [4.0]]).double())
    state.lam = torch.tensor([[2.0], [6.0]]).double()
    state = algorithm(state, pull, PAIR, delivered=torch.tensor([False, True]))
    close(state.y[:, 0], [6, 2])  # Agent 0 gave 4 away, and does not know that it was lost.
    close(state.lam[:, 0], [4, 6])
    state = algorithm(state, pull, PAIR, delay=torch.tensor([1, 0]))
    close(state.y[:, 0], [4, 1])  # The 4, and 3 more, are on their way.
    close(state.lam[:, 0], [5, 6])
    state = algorithm(state, pull, PAIR[:, :0])
    close(state.y[:, 0], [4, 8])
    close(state.lam[:, 0], [5, (6 + 4 / 2) / 1.5])


def test_it_equals_senders_and_receivers_that_keep_running_sums():
    N, algorithm = 4, Gossip(lambda x: x)
    state = algorithm.init(rand(N, 1))
    y, sent, heard = state.y[:, 0].tolist(), {}, {}
    for edges, delivered in zip(*random_rounds(N, 30, seed=1)[:2], strict=True):
        state = algorithm(state, pull, edges, delivered=delivered)
        links = [link for link in map(tuple, edges.T.tolist()) if link[0] != link[1]]
        y = [own / (1 + sum(j == i for j, _ in links)) for i, own in enumerate(y)]
        for j, i in links:
            sent[j, i] = sent.get((j, i), 0) + y[j]
        for j, i in set(map(tuple, edges[:, delivered].T.tolist())) & set(links):
            y[i] += sent[j, i] - heard.get((j, i), 0)
            heard[j, i] = sent[j, i]
        close(state.y[:, 0], y)


@pytest.mark.parametrize("patience", [None, 3])
@pytest.mark.parametrize("longest", [0, 3])
def test_a_wide_message_carries_each_column_as_a_narrow_one_does(patience, longest):
    algorithm, x0 = Gossip(lambda x: x, patience=patience), rand(5, 130)
    wide, narrow = algorithm.init(x0), algorithm.init(x0[:, -1:])
    wide.lam, narrow.lam = 2 * wide.x, 2 * narrow.x
    rounds = zip(*random_rounds(5, 30, seed=3, longest=longest), strict=True)
    for edges, delivered, delay in [(PAIR[:, :0], torch.ones(0, dtype=torch.bool), None), *rounds]:
        wide, narrow = (
            algorithm(state, pull, edges, delivered=delivered, delay=delay)
            for state in (wide, narrow)
        )
        for name in ("y", "lam", "parked"):
            close(wide[name][:, -1], narrow[name][:, 0])


@settings(max_examples=15)
@given(N=st.integers(1, 6), seed=st.integers(0, 999), loss=st.floats(0, 1), most=st.integers(0, 4))
def test_trackers_and_what_is_in_flight_always_sum_to_the_constraint(N, seed, loss, most):
    algorithm = TrackingDOPD(lambda x: x - 1, Box(-2, 2), equalities=1)
    state = algorithm.init(rand(N, 2, seed=seed))
    for t, (edges, *deliveries) in enumerate(
        zip(*random_rounds(N, 12, seed, loss, most), strict=True)
    ):

        def constraint(x, t=t):
            return x - rand(N, 2, seed=t)

        given = {} if t % 5 == 4 else dict(zip(("delivered", "delay"), deliveries, strict=True))
        state = algorithm(state, pull, edges, constraint=constraint, **given)
        close(state.y.sum(0) + in_flight(state), constraint(state.x).sum(0))


@pytest.mark.filterwarnings("error::dopd_torch.errors.Note")
def test_a_lossy_rollout_equals_single_calls_and_survives_saving():
    algorithm, rounds = TrackingDOPD(lambda x: x - 1, Box(0, 5)), random_rounds(5, 50, seed=2)
    state = expected = algorithm.init(rand(5, 2))
    for edges, delivered, delay in zip(*rounds, strict=True):
        expected = algorithm(expected, pull, edges, delivered=delivered, delay=delay)
    for part in (slice(10), slice(10, 50)):
        edges, delivered, delay = (each[part] for each in rounds)
        state = algorithm.rollout(
            state, pull, edges, len(edges), delivered=delivered, delay=delay, trace=True
        )[0]
        torch.save(state, file := io.BytesIO())
        state = torch.load(io.BytesIO(file.getvalue()))
    same_states(state, expected, TrackingDOPD, 1e-9)
    close(in_flight(state), in_flight(expected), 1e-9)


def test_one_graph_for_all_rounds_and_nothing_lost_equals_no_loss():
    algorithm, edges = Gossip(lambda x: x), GraphSequence.random(5, 3).edge_index
    start, arrived = algorithm.init(rand(5, 2)), torch.ones(4, edges.size(1), dtype=torch.bool)
    expected = algorithm.rollout(start, pull, edges, 4, trace=True)[0]
    for graphs in (edges, GraphSequence(edges, 5)):
        same_states(
            algorithm.rollout(start, pull, graphs, 4, delivered=arrived, trace=True)[0],
            expected,
            Gossip,
            1e-12,
        )


def test_an_agent_that_keeps_no_weight_and_hears_nobody_keeps_its_value():
    algorithm = Gossip(lambda x: x)
    state = algorithm.init(rand(2, 1))
    state.lam, swap = rand(2, 1, seed=1), edges_of(torch.eye(2).double().flip(0))
    close(algorithm(state, pull, *swap, delivered=torch.zeros(2).bool()).lam, state.lam)


@pytest.mark.compiles
def test_loss_under_vmap_and_compile():
    algorithm, deliveries = Gossip(lambda x: x), torch.tensor([[True, False], [False, True]])
    x0 = rand(2, 1)

    def final(delivered):
        state = algorithm(algorithm.init(x0), pull, PAIR, delivered=delivered)
        return algorithm(state, pull, PAIR, delivered=~delivered).y

    close(torch.func.vmap(final)(deliveries), torch.stack([final(each) for each in deliveries]))
    compiled = torch.compile(algorithm, fullgraph=True, backend="aot_eager")
    state = algorithm.init(rand(2, 1))
    for delivered in deliveries[0], ~deliveries[0]:
        state = compiled(state, pull, PAIR, feasible_set=Box(0, 1), delivered=delivered)
    close(state.y, final(deliveries[0]))


def test_the_harness_loses_and_delays_the_stated_shares():
    graph = GraphSequence.random(50).with_loss(0.3, 3, seed=1)
    delivered, delay = graph.deliveries(torch.arange(1, 201))
    close(delivered.double().mean(), 0.7, 0.01)
    close(delay[delivered].bincount() / delivered.sum(), [0.25] * 4, 0.01)
    assert not delivered[:, :150].equal(delivered[:, 150:])  # Each way by itself.


@pytest.mark.parametrize("kind", [kind for kind in ALGORITHMS if kind is not TrackingDOPD])
def test_the_others_refuse_and_name_the_one_that_can(kind):
    algorithm, arrived = kind(lambda x: x, Box(0, 1)), torch.ones(2, dtype=torch.bool)
    state = algorithm.init(rand(2, 1))
    with pytest.raises(InputError, match="use TrackingDOPD"):
        algorithm(state, pull, PAIR, delivered=arrived)
    with pytest.raises(InputError, match="use TrackingDOPD"):
        algorithm.rollout(state, pull, PAIR, 1, delay=[arrived.long()], trace=True)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"delivered": torch.ones(2)}, r"delivered must be torch.bool \[2\]"),
        ({"delivered": torch.ones(3).bool()}, "one an edge"),
        ({"delivered": [True, True]}, "delivered must be"),
        ({"delay": torch.tensor([0, -1])}, "0 to 1000 rounds"),
        ({"feasible_set": 3}, "must be callable"),
        ({"feasible_set": Box(0, torch.ones(3))}, "row an agent"),
    ],
)
def test_bad_arguments_are_refused(given, message):
    algorithm = TrackingDOPD(lambda x: x)
    with pytest.raises(InputError, match=message):
        algorithm(algorithm.init(rand(2, 1)), pull, PAIR, **given)


@pytest.mark.filterwarnings("error::dopd_torch.errors.Note")
@pytest.mark.parametrize("kind", ALGORITHMS)
def test_a_set_holds_for_its_round_alone(kind):
    algorithm = kind(lambda x: x - 9, Box(0, 5), **({"affine": True} if kind is DUST else {}))
    start = state = algorithm.init(rand(2, 1))
    tops = 0.5 + rand(40, 2, 1)
    for top in tops:
        state = algorithm(state, pull, PAIR, feasible_set=Box(0, top))
        assert (state.x <= top).all()
    rolled = algorithm.rollout(
        start,
        lambda x, _: pull(x),
        PAIR,
        40,
        tops,
        feasible_set=lambda x, top: Box(0, top)(x),
        trace=True,
    )[0]
    close(rolled.x, state.x, 0.2)
    assert (rolled.x <= tops[-1]).all()
    close(
        algorithm.rollout(state, pull, PAIR, 300, feasible_set=Box(0, 2), trace=True)[0].x,
        [[2], [2]],
        0.01,
    )
    close(algorithm.rollout(state, pull, PAIR, 300, trace=True)[0].x, [[3], [3]], 0.01)


def test_a_rule_written_for_one_set_follows_the_rounds_set():
    class Own(DOPD):
        def update(self, state, now):
            return super().update(state, now) | {"x": self.feasible_set(state["x"] + 9)}

    algorithm = Own(lambda x: x, Box(0, 5))
    close(algorithm(algorithm.init(rand(1, 1)), pull, PAIR[:, :0], feasible_set=Box(0, 2)).x, [[2]])
