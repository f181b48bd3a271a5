"""A call under torch's transforms, and a state as a thing to save and to batch."""

import io

import pytest
import torch
from helpers import ALGORITHMS, close, doubly_stochastic, edges_of, rand, same_states
from torch.func import grad, jacfwd, jacrev, vmap
from torch_geometric.data import Batch, Data

from dopd_torch import (
    DOPD,
    DUST,
    Ball,
    Box,
    FixedSumBox,
    GraphSequence,
    InputError,
    Product,
    Simplex,
    SmoothMax,
)

EDGES, WEIGHT = edges_of(doubly_stochastic(3, 4).fill_diagonal_(0))
MUTUAL = GraphSequence.random(3).edge_index
SETS = Product([Box(-2, 2), Ball(3), Simplex(), FixedSumBox(0, 1, 1)], [1, 1, 2, 2])


def curved(x):
    return x.square()[:, :2] / 4 - 0.01


def pull(x, target=1):
    return (x - target).square().sum(1) / 3


def made(kind, differentiable=False):
    options = {"penalty": SmoothMax(2)} if kind is DOPD else {}
    return kind(curved, SETS, differentiable=differentiable, **options)


def unrolled(algorithm, rollout=False):
    def final(x0, target, weight):
        state = algorithm.init(x0)
        if rollout:
            state = algorithm.rollout(state, lambda x: pull(x, target), (EDGES, weight), 3)[0]
        for graph in [] if rollout else [(EDGES, weight), (MUTUAL,), (EDGES, weight)]:
            state = algorithm(state, lambda x: pull(x, target), *graph)
        return torch.cat([state.x, state.lam], 1)

    return final


INPUTS = rand(3, 6), rand(3, 6, seed=1), WEIGHT


@pytest.mark.parametrize("rollout", [False, True], ids=["calls", "rollout"])
@pytest.mark.parametrize("kind", ALGORITHMS)
def test_vmap_equals_a_loop(kind, rollout):
    final = unrolled(made(kind), rollout)
    for k, value in enumerate(INPUTS):
        many = torch.stack([value, value / 2, value / 3])
        looped = [final(*INPUTS[:k], one, *INPUTS[k + 1 :]) for one in many]
        batched = vmap(final, tuple(0 if j == k else None for j in range(3)))
        close(batched(*INPUTS[:k], many, *INPUTS[k + 1 :]), torch.stack(looped), 1e-10)


@pytest.mark.parametrize("rollout", [False, True], ids=["calls", "rollout"])
@pytest.mark.parametrize("kind", ALGORITHMS)
def test_derivatives_equal_plain_autograd(kind, rollout):
    probe, every = rand(3, 8, seed=2), (0, 1, 2)
    given = [value.clone().requires_grad_() for value in INPUTS]
    expected = torch.autograd.grad(unrolled(made(kind, True), rollout)(*given), given, probe)
    assert all(values.abs().max() > 1e-6 for values in expected)
    final = unrolled(made(kind), rollout)  # A transform is itself a request for the graph.
    found = [grad(lambda *given: (final(*given) * probe).sum(), every)(*INPUTS)]
    for jacobian in (jacrev, jacfwd):
        found.append([torch.tensordot(probe, J) for J in jacobian(final, every)(*INPUTS)])
    for gradients in found:
        for one, other in zip(gradients, expected, strict=True):
            close(one, other, 1e-9)


def test_large_and_wide_networks_under_vmap():
    graphs = GraphSequence.random(300)
    algorithm = DOPD(lambda x: x - 0.01, Simplex())

    def final(x0):
        state = algorithm(algorithm.init(x0), pull, graphs.edge_index)
        return algorithm.rollout(state, pull, graphs, 2)[0].y

    starts = rand(2, 300, 20)
    close(vmap(final)(starts), torch.stack([final(x0) for x0 in starts]))


def test_bad_edges_are_still_refused_under_a_transform():
    final = unrolled(made(DOPD))
    with pytest.raises(InputError, match="not doubly stochastic"):
        vmap(final, (0, None, None))(rand(2, 3, 6), INPUTS[1], rand(len(WEIGHT)) / 3)
    with pytest.raises(InputError, match="not doubly stochastic"):
        grad(lambda weight: final(*INPUTS[:2], weight).sum())(rand(len(WEIGHT)) / 3)


@pytest.mark.parametrize("kind", ALGORITHMS)
@pytest.mark.compiles
def test_a_compiled_call_equals_a_plain_one_and_does_not_compile_for_every_round(kind):
    torch.compiler.reset()
    algorithm, graphs = made(kind) if kind is DOPD else kind(curved, Box(-2, 2)), []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    compiled = torch.compile(algorithm, fullgraph=True, backend=backend)
    state = expected = algorithm.init(INPUTS[0])
    for _ in range(12):
        state, expected = compiled(state, pull, MUTUAL), algorithm(expected, pull, MUTUAL)
    same_states(state, expected, kind, 1e-10)
    assert len(graphs) <= 4


@pytest.mark.parametrize("kind", [DOPD, DUST])
@pytest.mark.compiles
def test_init_and_a_call_compile_as_one_graph(kind):
    algorithm = kind(curved, Box(0, 1), **({"step_size": lambda t: 1 / t} if kind is DOPD else {}))

    def first(x0):
        return algorithm(algorithm.init(x0), pull, EDGES, WEIGHT).x

    compiled = torch.compile(first, fullgraph=True, backend="aot_eager")
    close(compiled(INPUTS[0]), first(INPUTS[0]))


def reloaded(value):
    file = io.BytesIO()
    torch.save(value, file)
    return torch.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("kind", ALGORITHMS)
def test_a_saved_state_loads_plainly_and_goes_on(kind):
    algorithm, edges = made(kind), torch.cat([MUTUAL, MUTUAL + 3], 1)
    state = algorithm(algorithm.init(rand(6, 6), torch.arange(6) // 3), pull, edges)
    as_released = Data(**{name: state[name] for name in kind.fields}, t=2, batch=state.batch)
    for saved in (state, as_released):
        assert reloaded(saved).batch.equal(state.batch)
        same_states(algorithm(reloaded(saved), pull, edges), algorithm(state, pull, edges), kind, 0)


@pytest.mark.parametrize("groups", [[(3, 5), (2, 4)], [(3, 5), (4,)], [(4,), (3, 5)], [(3, 5)]])
def test_batching_batches_keeps_their_networks_apart(groups):
    algorithm = DOPD(curved, Box(0, 1), SmoothMax(1))

    def network(N):
        return Data(x=rand(N, 2, seed=N), edge_index=GraphSequence.random(N, 2).edge_index)

    def after_one_round(sizes):
        start = (
            network(sizes[0]) if len(sizes) == 1 else Batch.from_data_list([*map(network, sizes)])
        )
        return algorithm(algorithm.init(start), pull, start.edge_index)

    def goes_on(state):
        return algorithm(algorithm(state, pull, state.edge_index), pull, state.edge_index)

    sizes = [N for group in groups for N in group]
    alone = torch.cat([goes_on(after_one_round([N])).lam for N in sizes])
    joined = Batch.from_data_list([after_one_round(group) for group in groups])
    close(goes_on(joined).lam, alone)
    assert goes_on(joined).batch.bincount().tolist() == sizes
    close(torch.cat([goes_on(part).lam for part in joined.to_data_list()]), alone)
