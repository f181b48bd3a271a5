import io

import pytest
import torch
from helpers import close, doubly_stochastic, edges_of, rand
from torch import nn

from dopd_torch import DOPD, DOPP, AdaptiveDOPD, Ball, Box, InputError, NetworkOptimizer


def models():
    torch.manual_seed(0)
    return [nn.Linear(inputs, 1).double() for inputs in (2, 3, 1)]


def flat(agents):
    rows = [nn.utils.parameters_to_vector(model.parameters()) for model in agents]
    return nn.utils.rnn.pad_sequence(rows, batch_first=True)


def losses(x, t):
    return (x - rand(3, 4, seed=t)).square().sum(1)


def usage(x):
    return x.square().sum(1, keepdim=True) - 0.1


def steps(agents, optimizer, rounds):
    for t in rounds:
        optimizer.step(
            losses(flat(agents), t), usage(flat(agents))[:, 0], *edges_of(doubly_stochastic(3, t))
        )


@pytest.mark.parametrize("kind", [DOPD, AdaptiveDOPD, DOPP])
def test_the_optimizer_follows_the_algorithm_itself(kind):
    agents = models()
    used = (flat(agents) != 0).double()
    box = Box(-used, used)
    algorithm = kind(usage, box)
    state = algorithm.init(flat(agents).detach())
    steps(agents, NetworkOptimizer(agents, box, kind), range(20))
    for t in range(20):
        state = algorithm(
            state, lambda x, t=t: losses(x * used, t), *edges_of(doubly_stochastic(3, t))
        )
    close(flat(agents), state.x, 1e-9)


def test_the_optimizer_takes_lists_under_no_grad():
    agents, twins = models(), models()
    steps(agents, NetworkOptimizer(agents, Ball(2)), [0])
    optimizer = NetworkOptimizer(twins, Ball(2))
    values = list(losses(flat(twins), 0)), list(usage(flat(twins)))
    with torch.no_grad():
        optimizer.step(*values, *edges_of(doubly_stochastic(3, 0)))
    assert flat(agents).equal(flat(twins))


def test_the_optimizer_resumes_from_its_state_dict():
    agents, twins, file = models(), models(), io.BytesIO()
    optimizer, other = NetworkOptimizer(agents, Ball(2)), NetworkOptimizer(twins, Ball(2))
    steps(agents, optimizer, range(5))
    torch.save([nn.ModuleList(agents).state_dict(), optimizer.state_dict()], file)
    weights, saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    nn.ModuleList(twins).load_state_dict(weights)
    other.load_state_dict(saved)
    steps(agents, optimizer, range(5, 10))
    steps(twins, other, range(5, 10))
    assert flat(agents).equal(flat(twins))
    with pytest.raises(InputError, match="state is of AdaptiveDOPD"):
        NetworkOptimizer(twins, Ball(2), DOPD).load_state_dict(saved)
    with pytest.raises(InputError, match="share a parameter"):
        NetworkOptimizer([agents[0]] * 2, Ball())
