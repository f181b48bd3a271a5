import copy
import io
import pickle
import warnings

import pytest
import torch
from helpers import NO_EDGES, ROOT, close, doubly_stochastic, edges_of, rand
from torch import nn

from dopd_torch import (
    DOPD,
    DOPP,
    DUST,
    AdaptiveDOPD,
    Ball,
    Box,
    InputError,
    NetworkOptimizer,
    Simplex,
    TrackingDOPD,
)
from dopd_torch.errors import Note

pytestmark = pytest.mark.filterwarnings("error::dopd_torch.errors.Note")

SAMPLES = ROOT / "tests" / "data" / "optimizer"
PATH = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
WISH = torch.tensor([2.0, 3.0, 4.0], dtype=torch.float64)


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


def every(agents):
    return [p for model in agents for p in model.parameters()]


def build(agents, with_base, feasible_set=None):
    base = torch.optim.Adam(every(agents), 0.05) if with_base else None
    return NetworkOptimizer(agents, feasible_set, base=base)


both_ways = pytest.mark.parametrize("with_base", [False, True], ids=["algorithm", "base"])


class Point(nn.Module):
    def __init__(self, size=1, dtype=torch.float64):
        super().__init__()
        self.x = nn.Parameter(torch.zeros(size, dtype=dtype))


def settle(constraint, rounds, lr=0.1, unit=1.0, agents=None, feasible_set=None):
    """Three points that want WISH, by SGD or with `lr=None` by the algorithm. Return their path."""
    agents, path = agents or [Point() for _ in range(3)], []
    base = lr and torch.optim.SGD(every(agents), lr / unit)
    optimizer = NetworkOptimizer(agents, feasible_set, base=base)
    for t in range(rounds):
        x = torch.cat(every(agents))
        optimizer.step(unit * (x - WISH).square() / 2, constraint(x, t), PATH)
        path.append(x.detach())
    return torch.stack(path), optimizer


def test_the_base_reaches_the_optimum_and_its_prices_with_several_rows():
    def rows(x, _):  # The sum is at most 6, the last is at most 2.5, and a row that is slack.
        return torch.stack([x - 2, (x - 2.5) * torch.tensor([0, 0, 1]), x - 50], 1)

    path, optimizer = settle(rows, 600)
    close(path[-1], [1.25, 2.25, 2.5], 2e-3)
    close(optimizer.state.lam, [[0.75, 0.75, 0]] * 3, 5e-3)
    close(optimizer.state.y.sum(0), optimizer.state.g.sum(0))


def test_the_base_takes_the_same_path_in_any_units():
    plain = settle(lambda x, _: x - 2, 70)[0]
    close(settle(lambda x, _: (x - 2) * 2.0**-70, 70, unit=2.0**40)[0], plain, 1e-9)
    close(settle(lambda x, _: (x - 2) * 2.0**70, 70, unit=2.0**-40)[0], plain, 1e-9)


def test_a_skewed_noisy_constraint_is_kept_in_the_mean():
    noise = -rand(900, 3).log() / 2
    noise = noise - noise[300:].mean()
    path, _ = settle(lambda x, t: x - 2 + noise[t], len(noise))
    assert path[300:].mean() == pytest.approx(2, abs=0.015)


def test_a_hinge_that_starts_flat_and_a_limit_that_moves_are_followed():
    path, _ = settle(lambda x, t: (x - 1).relu() - (9 if t < 150 else 1), 550)
    close(path[149], WISH, 1e-4)
    close(path[-1], [1, 2, 3], 0.01)


def test_a_price_passes_its_first_ceiling_where_the_optimum_needs_it():
    # The last agent has the steepest slope and cannot move, so the slopes balance far too soon.
    box = Box(torch.tensor([[-9.0], [-9], [4]]), 4)
    slope = torch.tensor([1, 1, 8])
    path, _ = settle(lambda x, _: slope * (x - torch.tensor([1, 2, 4])), 700, feasible_set=box)
    close(path[-1], [1, 2, 4], 0.01)


def test_a_limit_out_of_reach_leaves_the_price_finite():
    with pytest.warns(Note, match="constraint 0 seems out of reach"):
        path, optimizer = settle(lambda x, _: x + 1, 400, feasible_set=Box(0, 5))
    close(path[-1], [0, 0, 0])
    assert 4 < optimizer.state.lam.min() <= optimizer.state.lam.max() <= 4 * 400


def test_a_slack_limit_leaves_an_ordinary_loop_exactly_as_it_was():
    def parts():
        agents = models()
        agents[1].float()
        groups = [{"params": every(agents[:1]), "lr": 0.3}, {"params": every(agents[1:])}]
        adam = torch.optim.AdamW(groups, 0.05)
        return agents, adam, torch.optim.lr_scheduler.StepLR(adam, 3, 0.5)

    def values(agents, t):
        return [(m(rand(5, m.in_features, seed=t).to(m.bias)) - 3).square().sum() for m in agents]

    (agents, adam, scheduler), (twins, plain, plain_scheduler) = parts(), parts()
    optimizer = NetworkOptimizer(agents, base=adam)
    with warnings.catch_warnings(action="error"):
        for t in range(10):
            given = values(agents, t), [model.bias[0] - 100 for model in agents], PATH
            plain.zero_grad()
            sum(values(twins, t)).backward()
            if t % 2:
                optimizer.backward(*given)
                for model in agents + twins:
                    nn.utils.clip_grad_norm_(model.parameters(), 0.5)
                optimizer.step()
            else:
                optimizer.step(*given)
            for stepper in (plain, scheduler, plain_scheduler):
                stepper.step()
    assert all(a.equal(b) for a, b in zip(every(agents), every(twins), strict=True))
    optimizer.zero_grad()
    assert all(p.grad is None for p in every(agents))


def test_news_of_a_constraint_travels_one_link_a_step():
    def prices(shock):
        agents = [Point() for _ in range(6)]
        optimizer, found = build(agents, True), []
        line = torch.stack([torch.arange(5), torch.arange(1, 6)])
        for _ in range(5):
            x = torch.cat(every(agents))
            scale = torch.tensor([shock, 1, 1, 1, 1, 1])
            optimizer.step(
                scale * (x - 3).square(), scale * x + 1, torch.cat([line, line.flip(0)], 1)
            )
            found.append(optimizer.state.x[5].item())
        return found

    calm, shocked = prices(1), prices(50)
    assert calm[:4] == shocked[:4]
    assert calm[4] != shocked[4]


def test_without_a_base_or_a_set_the_algorithm_reaches_the_optimum():
    close(settle(lambda x, _: x - 2, 400, lr=None)[0][-1], [1, 2, 3], 0.01)


def test_the_slopes_of_many_rows_are_those_of_the_algorithm_itself():
    def rows(x):
        return x.square() @ rand(4, 20) - 0.1

    agents = models()
    used = (flat(agents) != 0).double()
    algorithm = AdaptiveDOPD(rows, Box(-used, used))
    state, optimizer = algorithm.init(flat(agents).detach()), build(agents, False, Box(-used, used))
    for t in range(4):
        optimizer.step(losses(flat(agents), t), rows(flat(agents)), PATH)
        state = algorithm(state, lambda x, t=t: losses(x * used, t), PATH)
    close(flat(agents), state.x, 1e-9)


@pytest.mark.parametrize("lr", [None, 0.1], ids=["algorithm", "base"])
def test_bfloat16_models_keep_the_budget(lr):
    agents = [Point(dtype=torch.bfloat16) for _ in range(3)]
    path, optimizer = settle(lambda x, _: x - 2, 400, lr, agents=agents, feasible_set=Ball(5))
    assert path.dtype == torch.bfloat16
    assert path[-100:].double().mean() == pytest.approx(2, rel=0.003)
    assert torch.finfo(optimizer.state.y.dtype).bits >= 32


@both_ways
@pytest.mark.parametrize("feasible_set", [None, Ball(0.7), Box(-torch.ones(3, 4), 0.3), Simplex()])
def test_a_parameter_frozen_later_stands_still_inside_the_set(with_base, feasible_set):
    torch.manual_seed(0)
    agents = [nn.Linear(3, 1).double() for _ in range(3)]
    optimizer = build(agents, with_base, feasible_set)
    steps(agents, optimizer, range(2))
    agents[0].bias.requires_grad_(False)
    agents[2].requires_grad_(False)
    before = flat(agents).detach()
    steps(agents, optimizer, range(2, 5))
    moved = flat(agents) != before
    assert moved[0, :3].any() and moved[1].any()
    assert not moved[0, 3] and not moved[2].any()
    if feasible_set is not None:
        close(feasible_set(flat(agents)), flat(agents), 1e-9)


@pytest.mark.parametrize("kind", [None, AdaptiveDOPD, DOPD, DOPP, DUST])
def test_a_parameter_unfrozen_later_is_trained_and_resumed(kind):
    def made():
        agents = models()
        agents[1].weight.requires_grad_(False)
        agents[2].requires_grad_(False)
        if kind is None:
            return agents, build(agents, True, Ball(2))
        return agents, NetworkOptimizer(agents, Ball(2), kind)

    (agents, optimizer), (twins, other) = made(), made()
    steps(agents, optimizer, range(5))
    assert agents[1].weight.equal(twins[1].weight)
    nn.ModuleList(agents + twins).requires_grad_(True)
    before = flat(agents).detach()
    steps(agents, optimizer, range(5, 7))
    assert (flat(agents) != before).equal(before != 0)
    assert optimizer.state.t == 8
    close(optimizer.state.y.sum(), optimizer.state.g.sum())

    nn.ModuleList(twins).load_state_dict(nn.ModuleList(agents).state_dict())
    other.load_state_dict(optimizer.state_dict())
    for pair in ((agents, optimizer), (twins, other)):
        steps(*pair, range(7, 10))
    assert flat(agents).equal(flat(twins))


def test_a_parameter_that_the_base_lacks_is_named_until_it_is_added():
    agents = models()
    late = agents[1].bias.requires_grad_(False)
    base, before = torch.optim.SGD([p for p in every(agents) if p.requires_grad], 0.1), late.clone()
    optimizer = NetworkOptimizer(agents, base=base)
    late.requires_grad_(True)
    with pytest.warns(Note, match="model 1 has a trainable parameter that base does not") as said:
        steps(agents, optimizer, range(3))
    assert len(said) == 1 and late.equal(before)
    base.add_param_group({"params": [late]})
    steps(agents, optimizer, [3])
    assert not late.equal(before)


@both_ways
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))])
def test_a_copy_made_mid_run_goes_on_alike(with_base, clone):
    agents = models()
    optimizer = build(agents, with_base, Ball(2))
    steps(agents, optimizer, range(5))
    twins, other = clone((agents, optimizer))
    steps(agents, optimizer, range(5, 10))
    steps(twins, other, range(5, 10))
    assert flat(agents).equal(flat(twins))


@pytest.mark.parametrize(
    ("file", "name"),
    [("format_1", name) for name in ("adaptive", "dopd", "frozen")]
    + [("format_2", name) for name in ("dopd", "base")],
)
def test_stored_states_go_on_to_the_numbers_that_they_gave(file, name):
    sample, agents = torch.load(SAMPLES / f"{file}.pt", weights_only=True)[name], models()
    agents[1].weight.requires_grad_(name != "frozen")
    if name == "dopd":
        optimizer = NetworkOptimizer(agents, Ball(2), DOPD)
    else:
        optimizer = build(agents, name == "base", Ball(2))
    nn.ModuleList(agents).load_state_dict(sample["models"])
    optimizer.load_state_dict(sample["optimizer"])
    steps(agents, optimizer, range(5, 20))
    close(flat(agents), sample["after_20"], 1e-9)


@pytest.mark.parametrize("name", ["dopd", "base"])
def test_a_released_pickle_goes_on_to_the_numbers_that_it_gave(name):
    sample = torch.load(SAMPLES / "release_ae2a0da.pt", weights_only=True)[name]
    agents, optimizer = pickle.loads(sample["pickled"])
    steps(agents, optimizer, range(5, 20))
    close(flat(agents), sample["after_20"], 1e-9)


def test_a_stored_state_with_equalities_consensus_and_accumulation_goes_on_alike():
    sample, (agents, optimizer) = torch.load(SAMPLES / "format_3.pt", weights_only=True), copies()
    agents.load_state_dict(sample["models"])
    optimizer.load_state_dict(sample["optimizer"])
    accumulating_steps(agents, optimizer, range(70, 85))
    close(flat(agents), sample["after_85"], 1e-9)


def copies():
    torch.manual_seed(0)
    agents = nn.ModuleList(nn.Linear(3, 1).double() for _ in range(3))
    adam = torch.optim.Adam(agents.parameters(), 0.05)
    return agents, NetworkOptimizer(agents, base=adam, equalities=1, consensus=True)


def accumulating_steps(agents, optimizer, rounds):
    for t in rounds:
        for k in range(2):
            x = flat(agents)
            optimizer.backward(losses(x, 2 * t + k), torch.cat([x[:, :1], usage(x)], 1), PATH)
        optimizer.step()


def test_a_program_that_steps_the_base_itself_gets_the_released_numbers():
    agents = models()
    optimizer = build(agents, True)
    for t in range(20):
        optimizer.backward(losses(flat(agents), t), usage(flat(agents)), PATH)
        optimizer.base.step()
    sample = torch.load(SAMPLES / "release_ae2a0da.pt", weights_only=True)
    close(flat(agents), sample["stepping_the_base"], 1e-9)


def test_a_state_of_another_build_is_refused():
    agents = models()
    saved = build(agents, True).state_dict()
    groups = [{"params": model.parameters()} for model in agents]
    for other, message in [
        (build(agents, False), "state is of Adam"),
        (NetworkOptimizer(agents, base=torch.optim.SGD(every(agents))), "state is of Adam"),
        (NetworkOptimizer(agents, base=torch.optim.Adam(groups)), "other parameter groups"),
        (build(agents[::-1], True), "other models"),
    ]:
        with pytest.raises(InputError, match=message):
            other.load_state_dict(saved)
    with pytest.raises(InputError, match="state is of AdaptiveDOPD"):
        build(agents, True).load_state_dict(build(agents, False).state_dict())


def test_a_wrong_build_says_what_to_do():
    agents = models()
    adam = torch.optim.Adam(every(agents))
    for options, message in [
        ({"lr": 0.1}, r"no lr of its own.*base=torch.optim.Adam"),
        ({"momentum": 0.9}, "AdaptiveDOPD has no option 'momentum'"),
        ({"feasible_set": adam}, "as base="),
        ({"algorithm": torch.optim.Adam}, "as base="),
        ({"algorithm": TrackingDOPD}, "leave algorithm out"),
        ({"base": torch.optim.Adam}, "one built optimiser"),
        ({"base": adam, "algorithm": DOPD}, "give only one"),
        ({"base": adam, "step_size": 1}, "no option 'step_size'"),
        ({"base": torch.optim.LBFGS(every(agents))}, "closure"),
        ({"base": torch.optim.Adam(every(models()))}, "in none of the models"),
    ]:
        with pytest.raises(InputError, match=message):
            NetworkOptimizer(agents, **options)
    with pytest.raises(InputError, match="not their parameters"):
        NetworkOptimizer(every(agents))


@both_ways
def test_a_wrong_step_says_what_to_do_and_changes_nothing(with_base):
    agents = models()
    optimizer = build(agents, with_base)
    steps(agents, optimizer, range(2))
    before, spent = flat(agents).detach(), losses(flat(agents), 0)
    spent.sum().backward()
    f, g = losses(flat(agents), 0), usage(flat(agents))
    for arguments, message in [
        ((spent, g, PATH), r"leave loss.backward\(\) out"),
        ((), r"in place of loss.backward\(\)"),
        ((f.sum(), g, PATH), "not their sum"),
        ((f, [g[0], g[1], g[2, 0]], PATH), "same shape"),
        ((f, g.expand(3, 2), PATH), r"it was \[3, 1\]"),
        ((f, g * torch.nan, NO_EDGES), "constraint of agent 0 is NaN"),
    ]:
        with pytest.raises(InputError, match=message):
            optimizer.step(*arguments)
    assert flat(agents).equal(before) and optimizer.state.t == 3


def test_the_base_warns_of_a_constraint_without_a_gradient():
    with pytest.warns(Note, match="constraint of agent 0 changes but has no gradient"):
        settle(lambda x, _: (x - 2).detach(), 3)
