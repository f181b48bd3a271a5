import copy

import pytest
import torch
from helpers import ALGORITHMS, close, doubly_stochastic, edges_of, rand
from torch import nn
from torch_geometric import EdgeIndex
from torch_geometric.data import Batch, Data

from dopd_torch import (
    DOPD,
    DUST,
    Ball,
    Box,
    FixedSumBox,
    GraphSequence,
    InputError,
    PowerStep,
    Product,
    Simplex,
    SmoothMax,
)


def pull(x):
    return (x - 1).square().sum(1)


@pytest.mark.parametrize("kind", ALGORITHMS)
def test_gradcheck_through_unrolled_rounds(kind):
    edge_index, weight = edges_of(doubly_stochastic(3, 4).fill_diagonal_(0))

    def unrolled(x0, weight, scale, target, use):
        options = {
            DOPD: {"step_size": PowerStep(scale), "penalty": SmoothMax(2)},
            DUST: {"affine": True},
        }
        curve = 1 if kind is DUST else 2
        algorithm = kind(
            lambda x: use * x**curve - 0.1, Box(-5, 5), differentiable=True, **options.get(kind, {})
        )
        state = algorithm.init(x0)
        for _ in range(4):
            state = algorithm(state, lambda x: (x - target).square().sum(1) / 3, edge_index, weight)
        return state.x, state.lam

    inputs = (
        rand(3, 2),
        weight,
        torch.tensor(0.3).double(),
        1 + rand(3, 2, seed=1),
        rand(3, 2, seed=2),
    )
    assert torch.autograd.gradcheck(unrolled, [value.clone().requires_grad_() for value in inputs])


def test_gradients_reach_the_weights_on_the_sparse_path():
    edge_index, weight = edges_of(doubly_stochastic(5, 1))
    gradients = []
    for copies in (1, 2000):
        given = weight.clone().requires_grad_()
        algorithm = DOPD(lambda x, k=copies: x.expand(-1, k), Box(-9, 9), differentiable=True)
        state = algorithm(algorithm.init(rand(5, 1)), pull, edge_index, given)
        gradients.append(torch.autograd.grad(state.lam.square().mean(), given)[0])
    close(*gradients)


@pytest.mark.parametrize("kind", ALGORITHMS)
def test_each_network_of_a_batch_gets_its_own_result(kind):
    algorithm = kind(
        lambda x: x**2 - 0.1, Box(0, 1), **({"penalty": SmoothMax(1)} if kind is DOPD else {})
    )
    networks = [
        Data(x=rand(N, 2, seed=N), edge_index=GraphSequence.random(N, 2).edge_index)
        for N in (1, 3, 6)
    ]

    def final(network, state=None):
        state = algorithm.init(network) if state is None else state
        for _ in range(12):
            state = algorithm(state, pull, network.edge_index)
        return torch.cat([state.x, state.lam], 1)

    alone, batch = (
        torch.cat([final(network) for network in networks]),
        Batch.from_data_list(networks),
    )
    close(final(batch), alone)
    close(
        final(batch, Batch.from_data_list([algorithm.init(network) for network in networks])), alone
    )
    with pytest.raises(InputError, match="joins two networks"):
        algorithm(algorithm.init(batch), pull, torch.tensor([[0, 1], [1, 0]]))


@pytest.mark.filterwarnings("ignore:Sparse CS")
def test_every_form_of_edges_has_the_same_direction():
    W = doubly_stochastic(5, 2)
    assert not W.equal(W.T)
    edge_index, weight = edges_of(W)
    algorithm = DOPD(lambda x: x, Box(0, 1))
    start = algorithm.init(rand(5, 2))
    forms = [(edge_index, weight), (EdgeIndex(edge_index), weight), (edge_index.int(), weight)]
    for form in [*forms, (W.to_sparse(),), (W.to_sparse_csr(),), (W.to_sparse_csc(),)]:
        close(algorithm(start, lambda x: torch.zeros(5), *form).y, W @ start.y)


class Controller(nn.Module):
    def __init__(self):
        super().__init__()
        sets = Product([Box(torch.zeros(3, 1), torch.rand(3, 1)), Ball()], [1, 1])
        self.algorithm = DOPD(nn.Linear(2, 1), sets, step_size=nn.Parameter(torch.rand(())))

    def forward(self, x0):
        state = self.algorithm.init(x0)
        for _ in range(3):
            state = self.algorithm(state, pull, GraphSequence.random(3).edge_index)
        return state.x


def test_nests_and_survives_deepcopy_state_dict_and_to():
    torch.manual_seed(0)
    first, second, x0 = Controller(), Controller(), rand(3, 2).float()
    assert len(list(first.parameters())) == 3
    assert not second(x0).equal(first(x0))
    second.load_state_dict(first.state_dict())
    assert second(x0).equal(first(x0))
    wide = copy.deepcopy(first).to(torch.float64)
    assert wide(x0.double()).dtype == torch.float64
    close(wide(x0.double()), first(x0), 1e-5)
    assert first(x0).dtype == torch.float32


@pytest.mark.parametrize("kind", ALGORITHMS)
@pytest.mark.parametrize("copies", [1, 1000], ids=["edge list", "sparse matrix"])
def test_runs_on_the_meta_device(kind, copies):
    sets = Product(
        [Box(0, 1), Simplex(torch.ones(2).bool()), Ball(), FixedSumBox(0, 1, 1)], [2] * 4
    )
    algorithm = kind(lambda x: x.repeat(1, copies), sets).to("meta")
    state = algorithm.init(torch.empty(5, 8, device="meta"))
    state = algorithm(state, pull, GraphSequence.random(5).edge_index.to("meta"))
    assert all(state[name].is_meta for name in kind.fields)


def test_the_float32_tracker_drifts_little_in_100_000_rounds():
    N, graphs = 8, GraphSequence.random(8, 3).with_failures(0.7)
    graphs = GraphSequence.cycle([graphs[t] for t in range(1, 102)], N)
    targets = torch.stack([rand(N, 2, seed=t).float() for t in range(1, 102)])
    budgets = torch.tensor([0.3, 1.0])  # One binds, and one is slack.
    algorithm = DOPD(lambda x: x - budgets, Box(0, 1))
    state, worst = algorithm.init(torch.zeros(N, 2)), torch.zeros(2)
    for _ in range(100):
        state, _ = algorithm.rollout(
            state,
            lambda x, c: (x - c).square().sum(1),
            graphs,
            1000,
            lambda t: targets[(t - 1) % 101],
            trace=True,
        )
        worst = worst.maximum((state.y - state.g).mean(0).abs())
    assert worst[0] < 1e-5
    assert worst[1] < 1e-3
