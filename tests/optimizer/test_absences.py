"""Clients that leave and come back."""

import copy

import pytest
import torch
from helpers import close

from dopd_torch import GraphSequence, InputError, NetworkOptimizer

EDGES = GraphSequence.random(4).edge_index
WISH = torch.tensor([3.0, 4.0, 5.0, 12.0])
ALL, FEWER = torch.ones(4, dtype=torch.bool), torch.arange(4) < 3


def set_up(**options):
    models = torch.nn.ModuleList(torch.nn.Linear(1, 1, bias=False) for _ in WISH)
    for model in models:
        torch.nn.init.zeros_(model.weight)
    base = torch.optim.SGD(models.parameters(), lr=0.1)
    return models, NetworkOptimizer(models, base=base, **options)


def train(models, optimizer, steps, present, limit=3):
    for _ in range(steps):
        x = torch.cat([model.weight[0] for model in models])
        optimizer.step((x - WISH).square(), x - limit, EDGES, present=present)
    return [model.weight.item() for model in models]


def test_those_who_remain_keep_their_own_limit():
    models, optimizer = set_up(patience=5)
    close(train(models, optimizer, 400, None), [0, 1, 2, 9], 0.02)
    close(train(models, optimizer, 400, FEWER), [2, 3, 4, 9], 0.02)
    twins, resumed = set_up(patience=5)
    twins.load_state_dict(models.state_dict())
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert train(twins, resumed, 20, ALL) == train(models, optimizer, 20, ALL)
    close(train(models, optimizer, 400, ALL), [0, 1, 2, 9], 0.02)


def test_a_common_model_is_that_of_those_who_remain():
    models, optimizer = set_up(consensus=True)
    close(train(models, optimizer, 80, ALL, 20), [6] * 4, 1e-3)
    close(train(models, optimizer, 80, FEWER, 20), [4, 4, 4, 6], 1e-3)


def test_without_a_base_it_is_refused():
    models = set_up()[0]
    with pytest.raises(InputError, match="needs a base"):
        train(models, NetworkOptimizer(models), 1, FEWER)
