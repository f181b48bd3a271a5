"""Equalities, rates, limits out of reach, and one model with no server."""

import copy

import pytest
import torch
from baselines import central_parity
from examples import parity
from helpers import NO_EDGES, ROOT, close, rand
from logistic import LIMIT, RING, evaluate, linear, optimum, shards
from processes import on_ranks, start_ranks
from torch import nn

from dopd_torch import Box, InputError, NetworkOptimizer
from dopd_torch.errors import Note

NAMES = "losses", "constraints", "proxies"
pytestmark = pytest.mark.filterwarnings("error::dopd_torch.errors.Note")

BASES = {"sgd": lambda p: torch.optim.SGD(p, 0.3), "adam": lambda p: torch.optim.Adam(p, 0.05)}


def flat(models):
    return torch.stack([nn.utils.parameters_to_vector(m.parameters()) for m in models]).detach()


def train(models, values, steps, base="adam", **options):
    optimizer = NetworkOptimizer(models, base=BASES[base](models.parameters()), **options)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.step(edge_index=RING, **dict(zip(NAMES, values(), strict=False)))
        scheduler.step()
    return optimizer


@pytest.mark.parametrize(
    ("base", "consensus"), [("sgd", False), ("sgd", True), ("adam", True)]
)  # Adam alone is in the test of accumulation.
def test_the_loss_and_the_limit_are_those_of_cvxpy(base, consensus):
    data, models = shards(seed=1), linear()
    steps = 300 if consensus else 500  # Alone, SGD needs that many even at the right price.
    train(models, lambda: evaluate(models, data), steps, base, consensus=consensus)
    losses, constraints = evaluate(models, data)
    assert losses.mean().item() == pytest.approx(optimum(data, consensus), rel=0.005)
    assert abs(constraints.mean()) <= 0.01 * LIMIT
    assert (flat(models).std(0).max() < 1e-5) == consensus


def points(size=1):
    return nn.ModuleList(nn.ParameterList([torch.zeros(size).double()]) for _ in range(4))


def test_equalities_have_prices_of_either_sign_beside_an_inequality():
    models, wish = points(3), torch.arange(4.0)[:, None].double()  # The wishes' mean is 1.5.

    def values():
        x = torch.stack(list(models.parameters()))
        return (x - wish).square().sum(1) / 2, (x - torch.tensor([2.5, 1, 3])) * 1e-3

    optimizer = train(models, values, 400, "sgd", equalities=2)
    close(flat(models), wish + torch.tensor([1, -0.5, 0]), 5e-3)
    close(optimizer.state.lam * 1e-3, [[-1, 0.5, 0]] * 4, 0.01)
    with pytest.raises(InputError, match="state has equalities=2 and consensus=False"):
        NetworkOptimizer(models, base=optimizer.base).load_state_dict(optimizer.state_dict())
    for count, message in [(4, "give at most 3"), (-1, "whole number"), (True, "whole number")]:
        with pytest.raises(InputError, match=message):
            train(models, values, 1, equalities=count)


def test_a_rate_is_kept_though_its_proxy_is_far_from_it():
    data, models = shards(size=200), linear()

    def values():  # At most a fifth of the positives may be missed.
        scores = torch.stack([model(data[:, i, 1])[:, 0] for i, model in enumerate(models)])
        proxy = (1 - scores).relu().mean(1)
        return evaluate(models, data)[0], (scores < 0).float().mean(1) - 0.2, proxy

    optimizer = train(models, values, 300)
    losses, excess, proxy = values()
    assert abs(excess.mean()) <= 0.002 and proxy.mean() > 0.3
    with pytest.raises(InputError, match="a proxy for each row"):
        optimizer.step(losses, excess, RING, proxies=proxy[:, None].expand(4, 2))


@pytest.mark.parametrize("way", ["algorithm", "base", "equality"])
def test_a_limit_out_of_reach_is_reported_once_through_noise_and_a_resume(way):
    models, noise = points(), rand(448, 4, 2) - 0.5

    def build():
        base = None if way == "algorithm" else torch.optim.SGD(models.parameters(), 0.2)
        return NetworkOptimizer(models, Box(0, 1), base=base, equalities=int(way == "equality"))

    def play(optimizer, rounds):
        for t in rounds:
            x = torch.stack(list(models.parameters()))
            rows = torch.cat([x - 1.2 if way == "equality" else x + 0.2, x - 2], 1)
            optimizer.step(
                (x[:, 0] - (0.9 if way == "equality" else 0.3)).square(), rows + noise[t], RING
            )
        return optimizer

    first, resumed = play(build(), range(200)), build()
    assert first.out_of_reach == []
    resumed.load_state_dict(first.state_dict())
    with pytest.warns(Note, match="constraint 0 seems out of reach") as said:
        play(resumed, range(200, len(noise)))
    assert len(said) == 1 and resumed.out_of_reach == [0]


def test_consensus_is_gradient_tracking():
    models, wish, curvature = points(2), rand(4, 2), rand(4, 1, seed=1)
    optimizer = NetworkOptimizer(models, base=BASES["sgd"](models.parameters()), consensus=True)
    W = (torch.eye(4).index_put_(tuple(RING), torch.tensor(1.0))).double() / 3
    x, tracker, last = torch.zeros(3, 4, 2).double()
    for _ in range(5):
        now = torch.stack(list(models.parameters()))
        optimizer.step((curvature * (now - wish).square()).sum(1) / 2, -torch.ones(4), RING)
        gradient = curvature * (x - wish)
        tracker, last = W @ (tracker + gradient - last), gradient
        x = W @ x - 0.3 * tracker
    close(flat(models), x)


def test_consensus_averages_statistics_and_trains_what_a_shard_does_not_use():
    model = nn.Sequential(nn.BatchNorm1d(1), nn.Linear(1, 1))
    models = nn.ModuleList(copy.deepcopy(model) for _ in range(4))
    for i, each in enumerate(models):
        each.register_buffer("own", torch.tensor([i, -torch.inf]))
        each[0].running_mean += 3 * i
    optimizer = NetworkOptimizer(models, base=BASES["sgd"](models.parameters()), consensus=True)
    optimizer.step([models[0][1].bias.sum(), *torch.zeros(3)], -torch.ones(4), RING)
    assert [each[0].running_mean.item() for each in models] == pytest.approx([4, 3, 6, 5])
    assert [each.own[0].item() for each in models] == [0, 1, 2, 3]
    moved = [(each[1].bias - model[1].bias).item() for each in models]
    assert moved == pytest.approx([-0.1, -0.1, 0, -0.1], abs=1e-6)

    models[2][1].bias.requires_grad_(False)
    with pytest.raises(InputError, match="model 2 differs from model 0"):
        optimizer.step([each[1].weight.sum() for each in models], -torch.ones(4), NO_EDGES)


def test_processes_with_models_of_unlike_sizes_are_refused(tmp_path):
    script = tmp_path / "unlike.py"
    script.write_text("""
import torch, torch.distributed as dist
from dopd_torch import DistributedMixing, NetworkOptimizer
dist.init_process_group("gloo")
model = torch.nn.Linear(1 + dist.get_rank(), 1)
sgd = torch.optim.SGD(model.parameters())
optimizer = NetworkOptimizer([model], base=sgd, consensus=True, mixing=DistributedMixing())
optimizer.step(model.bias, model.bias, torch.tensor([[0, 1], [1, 0]]))
""")
    for run in start_ranks(2, script=script):
        assert "model is of another size" in run.end()[1]


def test_the_parity_example_in_processes_comes_near_central_cooper(tmp_path):
    script = tmp_path / "short.py"
    folder = str(ROOT / "experiments")
    script.write_text(
        f"import sys; sys.path.append({folder!r})\nfrom examples import parity\nparity.main(300)"
    )
    words = on_ranks(2, script=script).replace(",", "").splitlines()[-1].split()
    accuracy, gap, apart = map(float, words[1:6:2])
    central_accuracy, central_gap = central_parity.train(0.1, holders=2, steps=300)
    assert gap == pytest.approx(parity.LIMIT, abs=0.002) == central_gap
    assert accuracy >= central_accuracy - 0.005 and apart < 1e-4
