import pytest
import torch
from helpers import LISTED_OPTIMA, close, engine_for, play, rand, train

from dopd_torch import AdaptiveDOPD, Ball, Box, FixedSumBox, GraphSequence, InputError, Simplex

N = 6
GRAPHS = GraphSequence.random(N, 3).with_failures(0.7)
SETS = {
    "box": lambda unit: Box(0, unit * (1 + rand(N, 3, seed=4))),
    "ball": lambda unit: Ball(unit),
    "simplex": lambda unit: Simplex(total=unit),
    "fixed sum": lambda unit: FixedSumBox(0, 0.7 * unit, unit),
    "callable": lambda unit: lambda x: x.clamp(0, unit),
}


def run(constraint, feasible_set, cost, x0, rounds, graphs=GRAPHS):
    algorithm = AdaptiveDOPD(constraint, feasible_set)
    state = algorithm.init(x0)
    for t in range(1, rounds + 1):
        state = algorithm(state, lambda x, t=t: cost(x, t), *graphs[t])
    return state


def decisions(set_name, cost_unit=1.0, row_unit=1.0, x_unit=1.0):
    paying = (torch.arange(N) >= 3).double()  # The others have no cost at all.
    involved = torch.tensor([0, 1, 0, 1, 1, 0])

    def constraint(x):
        x = x / x_unit
        return torch.stack([row_unit * involved * (x[:, 0] ** 2 - 0.05), x[:, 1] - 0.2], 1)

    def cost(x, t):
        return cost_unit * paying * (x / x_unit - rand(N, 3, seed=t)).square().sum(1)

    return run(constraint, SETS[set_name](x_unit), cost, x_unit * rand(N, 3), 60).x / x_unit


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


def test_an_unbounded_set_is_refused():
    for feasible_set in (Box(0, torch.inf), torch.relu):
        with pytest.raises(InputError, match="bounded"):
            AdaptiveDOPD(lambda x: x, feasible_set).init(rand(2, 2))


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
