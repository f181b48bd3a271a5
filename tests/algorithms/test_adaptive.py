from functools import partial

import pytest
import torch
from helpers import LISTED_OPTIMA, close, engine_for, play, rand, same_states, train
from torch import inf
from torch_geometric.data import Data

from dopd_torch import AdaptiveDOPD, Ball, Box, FixedSumBox, GraphSequence, Simplex
from dopd_torch.algorithms.scales import row_slopes
from dopd_torch.engine.round import Round

N = 6
GRAPHS = GraphSequence.random(N, 3).with_failures(0.7)
SETS = {
    "box": lambda unit: Box(0, unit * (1 + rand(N, 3, seed=4))),
    "ball": lambda unit: Ball(unit),
    "simplex": lambda unit: Simplex(total=unit),
    "fixed sum": lambda unit: FixedSumBox(0, 0.7 * unit, unit),
    "callable": lambda unit: lambda x: x.clamp(0, unit),
    "none": lambda unit: Box(-inf, inf),
}


def run(constraint, feasible_set, cost, x0, rounds, graphs=GRAPHS):
    algorithm = AdaptiveDOPD(constraint, feasible_set)
    state = algorithm.init(x0)
    for t in range(1, rounds + 1):
        state = algorithm(state, lambda x, t=t: cost(x, t), *graphs[t])
    return state


def decisions(set_name, cost_unit=1.0, row_unit=1.0, x_unit=1.0, rounds=60, dtype=torch.float64):
    paying = (torch.arange(N) >= 3).double()  # The others have no cost at all.
    involved = torch.tensor([0, 1, 0, 1, 1, 0])

    def constraint(x):
        x = x / x_unit
        return torch.stack([row_unit * involved * (x[:, 0] ** 2 - 0.05), x[:, 1] - 0.2], 1)

    def cost(x, t):
        return cost_unit * paying * (x / x_unit - rand(N, 3, seed=t)).square().sum(1)

    x0 = (x_unit * rand(N, 3)).to(dtype)
    return run(constraint, SETS[set_name](x_unit), cost, x0, rounds).x / x_unit


@pytest.mark.parametrize("set_name", SETS)
@pytest.mark.parametrize("what", ["cost_unit", "row_unit", "x_unit"])
def test_units_do_not_matter(set_name, what):
    expected = decisions(set_name)
    for unit in (1e-3, 1e3):
        close(decisions(set_name, **{what: unit}), expected, 1e-8)


def test_fixed_agents_uninvolved_agents_and_a_slack_row():
    upper = torch.tensor([0.0, 4, 4, 4, 4, 4])[:, None]
    involved = torch.tensor([1.0, 1, 1, 1, 0, 0])[:, None]
    state = run(
        lambda x: torch.cat([involved * x - 0.5, x - 100], 1),
        Box(0, upper),
        lambda x, t: (x[:, 0] - 3) ** 2,
        torch.zeros(N, 1, dtype=torch.float64),
        1000,
    )
    close(state.x[:, 0], [0, 1, 1, 1, 3, 3], 1e-2)
    close(state.lam, [[4, 0]] * N, 2e-2)


def test_zero_costs_end_feasible():
    state = run(lambda x: 0.8 - x, Box(0, 1), lambda x, t: torch.zeros(N), torch.zeros(N, 1), 200)
    assert state.x.mean() >= 0.8


def test_a_start_where_every_slope_is_flat():
    def cost(x, t):
        return -x[:, 0] * (t > 2)

    state = run(lambda x: x**2 - 1, Box(-3, 3), cost, torch.zeros(N, 1, dtype=torch.float64), 1000)
    close(state.x, torch.ones(N, 1), 1e-2)


def test_a_long_ring_that_mixes_slowly():
    wish = 1 + rand(20, 1)
    graphs = GraphSequence.random(20, 2).with_failures(0.7)
    state = run(
        lambda x: x - 1, Box(0, 3), lambda x, t: (x - wish)[:, 0] ** 2, 0 * wish, 2000, graphs
    )
    close(state.x, wish - wish.mean() + 1, 2e-2)


@pytest.mark.parametrize("set_name", SETS)
def test_extreme_units_do_not_matter_in_float32(set_name):
    expected = decisions(set_name, rounds=12, dtype=torch.float32)
    for what in ("cost_unit", "row_unit", "x_unit"):
        for unit in (1e19, 1e-24):
            found = decisions(set_name, rounds=12, dtype=torch.float32, **{what: unit})
            close(found, expected, 1e-3)


def pairs(count):
    """Separate networks of two agents each."""
    agents = torch.arange(2 * count)
    return torch.stack([agents, agents ^ 1])


def shared_by_two(cases, rounds, dtype=torch.float64, project=None):
    """The README's example, for each (unit, start, lower, upper) at once. The answer is 1 and 3."""
    unit, start, lower, upper = (
        torch.tensor(cases, dtype=dtype).repeat_interleave(2, 0).T[..., None]
    )
    wish = unit * torch.tensor([[3], [5]]).repeat(len(cases), 1)
    algorithm = AdaptiveDOPD(lambda x: x - 2 * unit, project or Box(unit * lower, unit * upper))
    state, edges = algorithm.init(unit * start), pairs(len(cases))
    for _ in range(rounds):
        state = algorithm(state, lambda x: (x - wish).square().sum(1), edges)
    return (state.x / unit).view(-1, 2)


@pytest.mark.parametrize(
    ("dtype", "project"),
    [(torch.float32, None), (torch.float64, torch.relu)],
)
def test_any_bounds_that_hold_the_answer_give_it(dtype, project):
    bounds = [(0, 10), (0, 1e4), (-1e6, 1e6), (0, 1e12), (0, inf), (-inf, 5), (-inf, inf)]
    cases = [(u, start, *ends) for u in (1e-3, 1, 1e3) for start in (0, 1e-6, 2) for ends in bounds]
    assert (shared_by_two(cases, 500, dtype, project) - torch.tensor([1, 3])).abs().max() < 0.005


def test_a_far_start_is_forgotten():
    cases = [(1, 5000, 0, 1e4), (1, 1000, -inf, inf), (1, -1000, -1e6, 1e6), (1e3, 100, 0, inf)]
    close(shared_by_two(cases, 700), [[1, 3]] * len(cases), 0.005)


def test_loose_agents_and_coordinates_among_tight_ones():
    """Agent 0 may take far more than the others, and so may the first coordinate of all."""
    upper = torch.tensor([1e9, 4]).repeat(N, 1).double()
    upper[0, 1], upper[3:, 0] = inf, 4
    wish = 2 + rand(N, 2)
    state = run(
        lambda x: x.sum(1, keepdim=True) - 3,
        Box(0, upper),
        lambda x, t: (x - wish).square().sum(1),
        torch.full((N, 2), 2.0).double(),
        500,
    )
    close(state.x, wish - wish.mean() + 1.5, 0.01)


def test_linear_costs_with_one_agent_holding_the_budget():
    """The others start with no length to go by: x, cost and constraint are all 0."""
    worth, budget = torch.tensor([1, 1, 2, 1, 1.5, 1]), torch.tensor([1e3, 0, 0, 0, 0, 0])[:, None]
    state = run(
        lambda x: x - budget, torch.relu, lambda x, t: -worth * x[:, 0], torch.zeros(N, 1), 700
    )
    close(state.x[:, 0] / 1e3, [0, 0, 1, 0, 0, 0], 0.01)


def test_a_market_in_which_nobody_sees_a_length():
    wish = 4 * rand(N, 1)
    state = run(lambda x: x, Box(-inf, inf), lambda x, t: (x * (x - 2 * wish))[:, 0], 0 * wish, 600)
    close(state.x, wish - wish.mean(), 0.01)


def test_a_set_that_opens_later():
    wish = torch.tensor([[3.0], [5.0]])
    algorithm = AdaptiveDOPD(lambda x: x - 2, Box(0, 0))
    state = algorithm.init(torch.zeros(2, 1))
    for t in range(1, 300):
        algorithm.feasible_set = Box(0, 0 if t < 5 else 1e-3 if t < 20 else 1e6)
        state = algorithm(state, lambda x: (x - wish).square().sum(1), pairs(1))
    close(state.x, [[1], [3]], 0.01)


def test_a_state_of_the_first_release_goes_on_as_it_would_have():
    """Against that release's rule, written out for the README's example in loose bounds."""
    wish, width = torch.tensor([[3.0], [5.0]]).double(), torch.full((2, 1), 1e4).double()
    x, y, zero = 0 * wish, 0 * wish - 2, 0 * wish
    stored = {"x": x, "y": y, "g": y, "diameter": width, "squares": zero + 1e-12}
    ranges = ("f_range", "g_range", "own_f_range", "own_g_range")
    stored |= dict.fromkeys(("lam", "debt", *ranges), zero)
    algorithm = AdaptiveDOPD(lambda x: x - 2, Box(0, 1e4))
    own, debt, squares = zero, 0.0, stored["squares"]
    for t in range(1, 40):
        if t == 6:
            stored |= {"x": x, "y": x - 2, "g": x - 2, "debt": zero + debt, "squares": squares}
            stored |= dict(zip(ranges, (zero + own.mean(), width, own, width), strict=True))
            rows = algorithm.upgraded(stored)
            assert algorithm.upgraded(rows) is rows
            state = Data(**rows, t=t)
        if t >= 6:
            state = algorithm(state, lambda x: (x - wish).square().sum(1), pairs(1))
        if t & (t - 1) == 0:
            own = own.maximum(2 * (x - wish).abs() * width)
        excess = float(x.mean() - 2)
        price = own.mean() / width**2 * max(debt + 2.5 * t**0.25 * excess, 0)
        push = (2 * (x - wish) + price) * width / own.mean()
        total = squares + push**2
        x, last = (x - 0.1 * width * push / total.sqrt()).clamp(0, 1e4), x
        squares = squares + total * ((x - last) / (0.1 * width)) ** 2
        debt = max(debt + 0.5 * t**-0.25 * excess, 0)
        if t >= 6:
            close(state.x, x, 1e-8)


@pytest.mark.parametrize("m", [2, 20], ids=["a pass a row", "a pass an entry"])
def test_row_slopes(m):
    A, x = rand(3, 4, m), rand(3, 4, seed=1)
    now = Round(1, 3.0, None, lambda x: 1e200 * (x[..., None] ** 2 * A).sum(1), None, None, {})
    close(row_slopes(now, x, now.constraint(x)) / 1e200, (2 * x[..., None] * A).norm(dim=1))


@pytest.mark.parametrize(("case", "optimum"), LISTED_OPTIMA.items())
def test_dispatch_on_real_grids(case, optimum, shared_data, tmp_path):
    path = shared_data / "matpower" / f"pglib_opf_case{case}.m"
    result = train(tmp_path / "run", "problem=dispatch", f"problem.case={path}")
    assert abs(result["regret"]) <= 0.005 * result["hindsight_cost"]
    assert result["mean_unserved"] <= 0.003
    assert result["listed_cost"] == pytest.approx(optimum, rel=0.01)
    assert result["supply"] == pytest.approx(result["demand"], rel=0.01)


def test_routing_on_the_grenoble_trace(shared_data):
    links = f"problem.links={shared_data / 'k7' / 'grenoble.k7.gz'}"
    engine, (problem,) = engine_for(
        "algorithm=adaptive", links, "problem.sinks=[0]", "problem.r_min=0.02"
    )
    for T, least in ((1000, 0.014), (10_000, 0.0185)):
        play(engine, T)
        assert problem.metrics(engine.state["x"])["min_rate"] >= least


def test_charging(tmp_path):
    result = train(tmp_path / "run", "problem=charging", "N=50", "T=2000")
    assert abs(result["regret"]) <= 0.005 * result["hindsight_cost"]
    assert result["mean_overload"] <= 0.03
    assert result["missing_kwh"] < 1e-9


@pytest.mark.parametrize("top", [[1.0] * N, [1.0] * (N - 1) + [1e6]], ids=["tight", "one loose"])
def test_what_a_large_network_skips_changes_no_bit(monkeypatch, top):
    def cost(t, x):
        return (x - rand(N, 2, seed=t)).square().sum(1)

    def last_state():
        algorithm = AdaptiveDOPD(lambda x: x - 0.3, Box(0, torch.tensor(top)[:, None]))
        state = algorithm.init(torch.full((N, 2), 0.5, dtype=torch.float64))
        for t in range(1, 70):
            narrower = Box(0, 0.2) if t > 40 else None
            state = algorithm(state, partial(cost, t), *GRAPHS[t], feasible_set=narrower)
        return state

    expected = last_state()
    monkeypatch.setattr("dopd_torch.algorithms.adaptive.scaling._MANY_AGENTS", 0)
    same_states(last_state(), expected, AdaptiveDOPD, 0)
