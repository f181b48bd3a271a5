import itertools
import math
import random
import warnings
from unittest import mock

import numpy as np
import pytest
import torch
from baselines.by_torch import Rollout, SingleCalls, TorchLoop
from helpers import ALGORITHMS, close, doubly_stochastic, edges_of, rand, same_states
from torch_geometric.data import Batch, Data

from dopd_torch import (
    DOPD,
    DUST,
    Algorithm,
    Box,
    GraphSequence,
    InputError,
    Simplex,
    SmoothMax,
    TrackingDOPD,
)
from dopd_torch.engine.executors import Compiled
from dopd_torch.errors import Note
from dopd_torch.network.mixing import Mixing

pytestmark = pytest.mark.filterwarnings("error::dopd_torch.errors.Note")
N, T = 5, 40
TARGETS = rand(T, N, 2)
GRAPHS = GraphSequence.random(N, 3).with_failures(0.7)


def budget(x):
    return x - 0.3


def pull(x, target=1):
    return (x - target).square().sum(1)


def made(kind, **options):
    return kind(budget, Box(0, 1), **options, **({"affine": True} if kind is DUST else {}))


def by_calls(algorithm, state, graphs, data, cost=pull):
    costs, usages = [], []
    for graph, given in zip(graphs, data, strict=False):
        costs.append(cost(state.x, given).sum())
        usages.append(budget(state.x).sum(0))
        graph = (graph,) if isinstance(graph, torch.Tensor) else graph
        state = algorithm(state, lambda x, given=given: cost(x, given), *graph)
    return state, torch.stack(costs), torch.stack(usages)


def weights_of(state):
    size = len(state.x)
    W = torch.zeros(size, size).double()
    return W.index_put(tuple(state.edge_index), state.edge_weight, accumulate=True)


@pytest.mark.parametrize("kind", ALGORITHMS)
def test_a_rollout_equals_single_calls_and_two_equal_one(kind):
    algorithm = made(kind)
    start = algorithm.init(rand(N, 2))
    before = start.clone()
    state, history = algorithm.rollout(start, pull, GRAPHS, T, data=TARGETS, trace=True)
    expected, costs, usages = by_calls(algorithm, start, GRAPHS, TARGETS)
    same_states(state, expected, kind, 1e-10)
    close(weights_of(state), weights_of(expected))
    close(history["cost"], costs, 1e-10)
    close(history["constraint"], usages, 1e-10)
    # These two are not traced, so this also shows that tracing changes no bit.
    half, first = algorithm.rollout(start, pull, GRAPHS, 17, TARGETS[:17])
    whole, second = algorithm.rollout(half, pull, GRAPHS, T - 17, TARGETS[17:])
    same_states(whole, state, kind, 0)
    assert torch.cat([first["cost"], second["cost"]]).equal(history["cost"])
    same_states(start, before, kind, 0)


@pytest.mark.filterwarnings("ignore:Sparse CS")
@pytest.mark.parametrize("size", [5, 70], ids=["dense", "sparse"])
def test_every_form_of_graphs(size):
    algorithm, targets = made(DOPD), rand(T, size, 2)
    start = algorithm(algorithm.init(rand(size, 2)), pull, torch.empty(2, 0))
    matrices = [doubly_stochastic(size, seed) for seed in range(T)]
    weighted = [edges_of(W) for W in matrices]
    plain = [GraphSequence.random(size, 2 + seed % 3, seed).edge_index for seed in range(T)]
    plain[3] = plain[3][:, :0]
    turns = GraphSequence.cycle(weighted[:3], size)
    for graphs, each in [
        (weighted, weighted),
        (iter(plain), plain),
        ([W.to_sparse() for W in matrices], weighted),
        (plain[0], [plain[0]] * T),
        (weighted[0], [weighted[0]] * T),
        (turns, [turns[t] for t in range(2, T + 2)]),
    ]:
        state = algorithm.rollout(start, pull, graphs, T, targets, trace=True)[0]
        expected = by_calls(algorithm, start, each, targets)[0]
        same_states(state, expected, DOPD, 1e-11)
        close(weights_of(state), weights_of(expected))


def test_data_as_a_dict_or_a_function_and_a_constraint_that_takes_it():
    algorithm = made(DOPD, step_size=lambda t: [0.1, 0.2][t % 2] / math.sqrt(t))
    expected = start = algorithm.init(rand(N, 2))
    data = {"wish": TARGETS, "limit": rand(T, seed=1)}
    functions = {"cost": lambda x, d: pull(x, d["wish"]), "constraint": lambda x, d: x - d["limit"]}
    for t in range(T):
        today = {name: values[t] for name, values in data.items()}
        cost, constraint = (lambda x, f=f, d=today: f(x, d) for f in functions.values())
        expected = algorithm(expected, cost, *GRAPHS[t + 1], constraint=constraint)
    for given in (data, lambda rounds: {name: v[rounds - 1] for name, v in data.items()}):
        state = algorithm.rollout(
            start, graphs=GRAPHS, rounds=T, data=given, trace=True, **functions
        )[0]
        same_states(state, expected, DOPD, 1e-12)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_it_follows_the_dtype_and_keeps_no_graph(dtype):
    algorithm, scale = made(DOPD), torch.ones((), requires_grad=True)
    start, edges = algorithm.init(rand(N, 2).to(dtype)), GraphSequence.directed_rings(N)
    state, history = algorithm.rollout(start, lambda x: scale * pull(x), edges, T, trace=True)
    assert state.x.dtype == history["cost"].dtype == dtype
    assert not state.x.requires_grad
    assert not state.x.is_inference()
    close(state.x, by_calls(algorithm, start, edges, [1] * T)[0].x, 30 * torch.finfo(dtype).eps)


def test_a_batch_has_each_networks_history():
    algorithm = made(DOPD)
    networks = [Data(x=rand(n, 2), edge_index=GraphSequence.random(n).edge_index) for n in (3, 5)]
    batch = Batch.from_data_list(networks)
    state, history = algorithm.rollout(algorithm.init(batch), pull, batch.edge_index, T, trace=True)
    alone = [algorithm.rollout(algorithm.init(n), pull, n.edge_index, T) for n in networks]
    close(state.lam, torch.cat([each.lam for each, _ in alone]))
    close(history["network_constraint"], torch.stack([h["constraint"] for _, h in alone], 1))
    close(history["cost"], sum(h["cost"] for _, h in alone))


def test_the_layer_does_the_averaging_in_calls_and_rollouts():
    algorithm = made(DOPD)
    start = algorithm.init(rand(N, 2))
    algorithm.mixing.register_forward_hook(lambda layer, inputs, mixed: 0 * mixed)
    assert not algorithm(start, pull, *GRAPHS[1]).lam.any()
    assert not algorithm(start, pull, *edges_of(doubly_stochastic(N, 0))).lam.any()
    assert not algorithm.rollout(start, pull, GRAPHS, T, trace=True)[0].lam.any()
    assert isinstance(algorithm.mixing, Mixing)


def test_the_library_equals_a_plain_torch_loop():
    loop, ours = TorchLoop(), (SingleCalls(), Rollout())
    for player in (loop, *ours):
        player.play(50)
    close(np.stack([player.x for player in ours]), np.stack([loop.x] * 2))


class Swapping(Algorithm):
    """Its fields pass through each other, and one is left as it is."""

    fields = (*Algorithm.fields, "last", "second_last", "origin")

    def start(self, x, g):
        return super().start(x, g) | {"last": x, "second_last": x, "origin": x}

    def update(self, state, now):
        step = torch.zeros_like(state["x"])
        step[:, :1] += now.gradient(state["x"], state["lam"])[:, :1] / 9
        x = (state["second_last"] + state["origin"] + state["x"]) / 3 - step
        moved = {"last": state["x"], "second_last": state["last"]}
        return state | moved | now.track(state["y"], state["g"], x)


def test_a_recorded_round_may_alias_and_work_in_place():
    algorithm, matrix = Swapping(budget, Simplex()), rand(2, 2)

    def cost(x, target):
        return (
            (x @ matrix @ matrix[0]).exp()
            + (x - target).abs().max(1).values
            + x[:, [1, 1]].std(1).nan_to_num().detach()
        )

    start = algorithm.init(rand(N, 2))
    state = algorithm.rollout(start, cost, GRAPHS, T, TARGETS, trace=True)[0]
    same_states(state, by_calls(algorithm, start, GRAPHS, TARGETS, cost)[0], Swapping, 0)


def counting():
    count = itertools.count(1)
    return lambda x, c: pull(x, c / next(count))


def consuming():
    """Like hourly prices: the two rounds that a replay is made from see the same value."""
    scales = iter([1.0] * (T // 2) + [3.0] * 4 * T)
    return lambda x, c: pull(x, c * next(scales))


class Switching:
    calls = 0

    def __call__(self, x, c):
        self.calls += 1
        return pull(x, c if self.calls < T // 2 else -c)


def logging():
    log = []
    return lambda x, c: log.append(x) or pull(x, c if len(log) < T // 2 else -c)


def generating():
    scales = (1.0 + (k > T // 2) for k in itertools.count())
    return lambda x, c: pull(x, c * next(scales))


def choosing():
    pick = random.Random(0)
    return lambda x, c: pull(x, c * pick.choice([1, 1, 1, 3]))


def dropping():
    rng = np.random.default_rng(0)
    return lambda x, c: pull(x, c * torch.from_numpy(rng.random((N, 2)) > 0.02))


def counting_in_an_array():
    count = np.zeros(1)
    return lambda x, c: pull(x, c if np.add(count, 1, out=count)[0] < T // 2 else -c)


@pytest.mark.parametrize("kind", [DOPD, TrackingDOPD])
@pytest.mark.parametrize(
    "make", [consuming, Switching, logging, generating, choosing, dropping, counting_in_an_array]
)
def test_unless_traced_a_cost_with_a_memory_is_called_as_in_single_calls(make, kind):
    algorithm, rounds = made(kind), T - 2
    expected, cost = algorithm.init(rand(N, 2)), make()
    state = made(kind).rollout(expected, make(), GRAPHS, rounds, TARGETS)[0]
    for t, target in enumerate(TARGETS[:rounds], 1):
        expected = algorithm(expected, lambda x, c=target: cost(x, c), *GRAPHS[t])
    close(state.x, expected.x, 1e-9)


def stepping():
    count = torch.zeros(())
    return lambda x, c: pull(x, c / count.add_(1))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: lambda x, c: pull(x) * (2 if c[0, 0] > 0.5 else 1), "branches"),
        (lambda: lambda x, c: pull(x, c.tolist()[0][0]), "tolist"),
        (lambda: lambda x, c: pull(x, torch.from_numpy(np.sin(c.numpy()))), "numpy"),
        (lambda: lambda x, c: pull(x, c[c > 0.1].mean()), "branches"),
        (lambda: lambda x, c: pull(x, torch.rand(N, 2)), "random"),
        (lambda: lambda x, c: pull(torch.eye(N).double().to_sparse() @ x), "sparse"),
        (counting, "more than its arguments"),
        (stepping, "not its own"),
    ],
)
def test_a_cost_that_cannot_be_traced_is_called_in_every_round_and_says_so(make, cause):
    algorithm = made(DOPD)
    expected, cost = algorithm.init(rand(N, 2)), make()
    with torch.random.fork_rng(), pytest.warns(Note, match=cause) as said:
        state = algorithm.rollout(expected, make(), GRAPHS, T, TARGETS, trace=True)[0]
    assert len(said) == 1
    for t, target in enumerate(TARGETS, 1):
        expected = algorithm(expected, lambda x, c=target: cost(x, c), *GRAPHS[t])
    same_states(state, expected, DOPD, 1e-12)


@pytest.mark.parametrize("compile", [False, pytest.param(True, marks=pytest.mark.compiles)])
def test_a_second_rollout_sees_what_changed_and_does_not_compile_again(compile):
    algorithm, held = made(DOPD, penalty=SmoothMax(1)), {}

    def cost(x, target):
        return pull(x, held["scale"] * target)

    state = expected = algorithm.init(rand(N, 2))
    for turn, rounds in enumerate((T, 33, 1, 7)):
        held["scale"], data, before = rand(N, 1, seed=turn), TARGETS[:rounds], Compiled.seconds
        graphs = [GraphSequence.random(N, 2 + turn, seed).edge_index for seed in range(rounds)]
        state, history = algorithm.rollout(state, cost, graphs, rounds, data, compile, trace=True)
        expected, costs, _ = by_calls(algorithm, expected, graphs, data, cost)
        same_states(state, expected, DOPD, 1e-10)
        close(history["cost"], costs, 1e-10)
        assert (Compiled.seconds > before) == (compile and turn == 0)


def test_without_torchs_scan_it_says_so_and_runs_eagerly():
    algorithm = made(DOPD)
    start = algorithm.init(rand(3, 2))
    graphs = GraphSequence.random(3)
    with mock.patch("dopd_torch.internals.scan", None), pytest.warns(Note, match="cannot compile"):
        state = algorithm.rollout(start, pull, graphs, 4, compile=True)[0]
    same_states(state, algorithm.rollout(start, pull, graphs, 4)[0], DOPD, 0)


def test_no_rounds():
    algorithm = made(DOPD)
    state, history = algorithm.rollout(algorithm.init(rand(N, 2)), pull, GRAPHS, 0)
    assert (state.t, history["cost"].shape, history["constraint"].shape) == (1, (0,), (0, 2))


ONE_WAY = torch.tensor([[0], [1]])
BROKEN = TARGETS.clone().index_put_(
    tuple(torch.tensor([[36], [2]])), torch.tensor(math.nan).double()
)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rounds": -1}, "rounds must be"),
        ({"rounds": 2.5}, "rounds must be"),
        ({"rounds": T + 1}, "has 40 rounds, and 41"),
        ({"rounds": T - 1}, "data of its own rounds"),
        ({"data": [1] * T}, "must be a tensor"),
        ({"data": BROKEN}, "round 38: the cost of agent 2"),
        ({"cost": lambda x, c: x}, "cost returned"),
        ({"graphs": [GRAPHS[1]] * 3}, "graphs has 3 rounds"),
        ({"graphs": GraphSequence.random(N + 1)}, "have 6 agents"),
        ({"graphs": None}, "graphs must be"),
        ({"graphs": [GRAPHS[1][0]] * (T - 1) + [ONE_WAY]}, "DOPP or DUST"),
        ({"graphs": GRAPHS.with_failures(0.5, directed=True)}, "DOPP or DUST"),
        ({"graphs": (ONE_WAY, torch.tensor([-0.5]))}, "has weight -0.5"),
        ({"graphs": ONE_WAY + N}, "names agent"),
        ({"cost": lambda x: pull(x)}, r"calls cost\(x, data_of_round\)"),
        ({"cost": lambda x, c: pull(x, c), "data": None}, "unless you give it data="),
    ],
)
def test_bad_rollouts_are_refused(changes, message):
    algorithm = made(DOPD)
    state = algorithm(algorithm.init(rand(N, 2)), pull, *GRAPHS[1])
    given = {"cost": pull, "graphs": GRAPHS, "rounds": T, "data": TARGETS} | changes
    with pytest.raises(InputError, match=message), warnings.catch_warnings(action="error"):
        algorithm.rollout(state, **given)
