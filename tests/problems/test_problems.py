import re

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import LISTED_OPTIMA, close, engine_for, play, refusal, table, train

from dopd_torch import InputError, check_network
from dopd_torch.problems import charging
from dopd_torch.problems.base import first_draw
from dopd_torch.problems.dispatch import Dispatch
from dopd_torch.problems.routing import Routing
from dopd_torch.problems.wireless import channels

LINE = "src,dst,pdr\nb,a,0.5\na,b,0.5\na,gate,0.8\n"
CASE = """function mpc = small
mpc.version = '2';
mpc.bus = [1 3 {demand} 0 0 0 1 1 0 230 1 1.1 0.9];
mpc.gen = [
1 0 0 0 0 1 100 1 100 -20;
1 0 0 0 0 1 100 0 900 0;
1 0 0 0 0 1 100 1 100 0;
1 0 0 0 0 1 100 1 80 10;
];
mpc.gencost = [
2 0 0 3 0.1 12 5 0 0 0;
2 0 0 3 0 1 0 0 0 0;
1 0 0 3 0 0 50 500 100 2000;
2 0 0 4 0.001 0 15 0 0 0;
];
"""


def written(path, text):
    path.write_text(text, encoding="utf-8")
    return path


def test_the_rate_curve_is_the_papers_cubic():
    low, high, d = 0.5, 0.8, np.linspace(0.5, 0.8, 7)
    cubic = -2 * d**3 + 3 * (low + high) * d**2 - 6 * low * high * d + 3 * low * high**2 - high**3
    close(channels.rate_at(d), cubic / (low - high) ** 3)
    close(channels.rate_at(np.array([0.1, 0.65, 2])), [1, 0.5, 0])


def test_true_rates_are_the_means_of_the_draws():
    link, pdr = np.array([1, 0, 1, 1]), np.array([0.0, 0.4, 0.3, 0.9])
    for channel in (
        channels.noisy(np.array([0.01, 0.5, 0.97, 1]), 0),
        channels.resampled(link, pdr, 0),
    ):
        draws = channel.rates(channel.links, torch.arange(1, 200_001))
        close(draws.mean(0), channel.true_rate, 3e-3)
        assert (draws == 0).any(0).tolist() == channel.fragile.tolist()


def test_a_replay_holds_each_value_until_the_next(tmp_path):
    rows = "30,a,gate,0.9\n10,a,gate,0.2\n20,b,a,0.5\n10,a,b,0.4\n10,a,b,0.6\n30,b,a,0\n"
    rows = "".join(f"2020-01-01T00:00:{row}\n" for row in rows.split())
    problem = Routing(
        links=written(tmp_path / "l.csv", "datetime,src,dst,pdr\n" + rows),
        sinks=["gate"],
        replay=True,
    )
    channel, rounds = problem.mesh.channel, torch.arange(1, 5)
    close(
        channel.rates(channel.links, rounds).T,
        [[0.5] * 4, [0.2, 0.2, 0.9, 0.2], [0.5, 0.5, 0, 0.5]],
    )
    close(channel.true_rate, [0.5, 1.3 / 3, 1 / 3])
    live = problem.limit_links(problem.graph.live(rounds), problem.graph.edge_data, rounds)
    assert live.tolist() == [[True, True], [True, True], [False, False], [True, True]]


def rate_matrices(problem, T):
    """The paper's running means, [T, agent, row, slot], from the raw samples."""
    mesh = problem.mesh
    samples = mesh.channel.rates(mesh.channel.links, torch.arange(1, T + 1)).numpy()
    means = samples.cumsum(0) / np.arange(1, T + 1)[:, None]
    R = np.zeros((T, mesh.N, mesh.N, problem.slot.max() + 1))
    for link, (i, j, slot) in enumerate(zip(mesh.src, mesh.dst, problem.slot, strict=True)):
        R[:, i, i, slot] = means[:, link]
        if j < mesh.N:
            R[:, i, j, slot] = -means[:, link]
    return R


def test_both_forms_of_routing_equal_the_papers_matrices():
    paper, direct = Routing(N=5), Routing(N=5, form="direct")
    R = rate_matrices(paper, 4)[-1]
    x = torch.rand(paper.start().shape, generator=torch.Generator().manual_seed(0)).double()
    z, rates = x[:, :5], torch.from_numpy(np.einsum("irs,is->ir", R, x[:, 5:]))
    paper.draw(torch.arange(1, 3))
    draw = {"rate": paper.draw(torch.arange(3, 5))["rate"][-1]}
    close(paper.cost(x, draw), (z - rates).square().sum(1) / 2)
    close(paper.constraint(x, draw), 0.001 / 5 - z)
    close(direct.constraint(x[:, 5:], draw), 0.001 / 5 - rates)


@pytest.mark.parametrize("share_of_best", [0.3, 0.999])
@pytest.mark.parametrize("N", [1, 4])
def test_routing_hindsight_equals_the_problem_written_out_in_full(N, share_of_best):
    r_min, T = share_of_best * Routing(N=N).mesh.best_rate(), 5
    problem = Routing(N=N, r_min=r_min)
    problem.tally(problem.draw(torch.arange(1, T + 1)))
    R = rate_matrices(problem, T)
    x, z = cp.Variable((N, R.shape[-1]), nonneg=True), cp.Variable((N, N), bounds=[-1, 1])
    cost = sum(cp.sum_squares(z[i] - R[t, i] @ x[i]) for t in range(T) for i in range(N)) / 2
    full = cp.Problem(cp.Minimize(1e3 * cost), [cp.sum(x, axis=1) == 1, cp.sum(z, axis=0) >= r_min])
    assert problem.hindsight(T).cost == pytest.approx(full.solve(cp.CLARABEL) / 1e3, rel=1e-5)


@pytest.mark.parametrize("Q", [1, 5])
def test_generated_networks_meet_assumption_1(Q):
    engine, _ = engine_for("N=12", f"Q={Q}", "seed=1")
    graph, rounds = engine.schedule.graph, torch.arange(1, 41)
    live = engine.problem.limit_links(graph.live(rounds), graph.edge_data, rounds)
    report = check_network([graph.edge_index[:, up] for up in live], 12, rule="uniform")
    assert (report.Q, report.holds) == (Q, True)
    assert report.eta == pytest.approx(1 / 12)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (LINE + "a,lost,0.9\n", [], "no way to a sink from lost"),
        (LINE + "far,gate,0.9\n", [], "graph is split: far cannot"),
        (LINE + "a,c,1\nc,b,1\nc,gate,1\n", [], "problem.directed=true"),
        (LINE, ["problem.r_min=0.45"], "best feasible rate, 0.4;"),
        (LINE, ["problem.sinks=[x]"], "has no node 'x'.* a, b, gate"),
        (LINE, ["problem.sinks=null"], "needs access points"),
        (LINE, ["N=7"], "has 2 agents"),
    ],
)
def test_networks_that_cannot_work_are_refused(tmp_path, rows, options, message):

    links = written(tmp_path / "links.csv", rows)
    assert re.search(message, refusal(f"problem.links={links}", "problem.sinks=[gate]", *options))


def test_a_generated_network_cannot_carry_any_rate():
    with pytest.raises(InputError, match="above the best feasible rate"):
        Routing(N=30, r_min=0.99)


@pytest.mark.draws
def test_the_grenoble_trace(shared_data, tmp_path):
    links = shared_data / "k7" / "grenoble.k7.gz"
    assert Routing(links=links, sinks=["0"]).mesh.best_rate() == pytest.approx(0.10729, abs=1e-5)
    result = train(
        tmp_path / "run", f"problem.links={links}", "problem.sinks=[0]", "T=200", "hindsight=false"
    )
    assert result["min_rate"] < 0.001
    routes = table(tmp_path / "run" / "decisions.csv")
    assert {row["src"] for row in routes} == {str(node) for node in range(1, 50)}
    assert sum(float(row["share"]) for row in routes) == pytest.approx(49)


def test_dispatch_hindsight_agrees_with_cvxpy_on_every_kind_of_cost(tmp_path):
    for demand in (-15, 60, 170, 280):
        problem = Dispatch(case=written(tmp_path / "case.m", CASE.format(demand=demand)))
        draws = problem.draw(torch.arange(1, 8))
        problem.tally(draws)
        a, b, c = draws["scale"].mean(0).numpy()
        x = cp.Variable(3, bounds=[np.array([-20, 0, 10]), np.array([100, 100, 80])])
        cost = 0.1 * x[0] ** 2 + 12 * a * x[0] + 5 + b * cp.maximum(10 * x[1], 30 * x[1] - 1000)
        cost += x[2] ** 3 / 1000 + 15 * c * x[2]
        best = cp.Problem(cp.Minimize(cost), [cp.sum(x) >= demand]).solve(cp.CLARABEL)
        assert problem.hindsight(7).cost == pytest.approx(7 * best, rel=1e-6, abs=1e-4)


@pytest.mark.parametrize(("case", "optimum"), LISTED_OPTIMA.items())
def test_dispatch_finds_the_listed_optima(case, optimum, shared_data):
    problem = Dispatch(case=shared_data / "matpower" / f"pglib_opf_case{case}.m")
    problem.tally({"scale": torch.ones(1, problem.N).double()})
    assert problem.hindsight(1).cost == pytest.approx(optimum, rel=1e-7)


def test_dispatch_keeps_the_files_rows_and_refuses_too_much_demand(tmp_path):
    case = written(tmp_path / "my case (2) é.m", CASE.format(demand=150))
    result = train(tmp_path / "run", "problem=dispatch", f"problem.case={case}", "T=10")
    assert [row["generator"] for row in table(tmp_path / "run" / "decisions.csv")] == [
        "1",
        "3",
        "4",
    ]
    assert result["demand"] == 150
    written(case, CASE.format(demand=281))
    assert "only 280.00 MW" in refusal("problem=dispatch", f"problem.case={case}")


def test_charging_from_a_file(tmp_path):
    fleet = written(tmp_path / "v.csv", "id,energy,power,first,last\nvan,2,3,0,5\ncar,1,4,4,23\n")
    assert "feeder of 0.5 kW" in refusal(
        "problem=charging", f"problem.vehicles={fleet}", "problem.feeder_kw=0.4"
    )
    train(tmp_path / "run", "problem=charging", f"problem.vehicles={fleet}", "T=50")
    van = [
        float(row["kw"])
        for row in table(tmp_path / "run" / "decisions.csv")
        if row["vehicle"] == "van"
    ]
    assert sum(van[:6]) / 3 == pytest.approx(2)
    assert not any(van[6:])


def test_charging_hindsight_is_exact_and_its_bound_is_close(monkeypatch):
    problem = charging.Charging(N=200)
    problem.tally(problem.draw(torch.arange(1, 101)))
    x = cp.Variable((200, 24), bounds=[np.zeros((200, 24)), problem.agents["power"].numpy()])
    limits = [cp.sum(x, axis=1) == problem.agents["need"].numpy(), cp.sum(x, axis=0) <= 160]
    cost = cp.sum(cp.multiply(problem.totals["price"].numpy(), x))
    best = cp.Problem(cp.Minimize(cost), limits).solve(cp.SCIPY)
    assert problem.hindsight(100).cost == pytest.approx(best, rel=1e-6)
    monkeypatch.setattr(charging.oracle, "_EXACT_LIMIT", 100)
    bound = problem.hindsight(100)
    assert bound.kind == "lower bound"
    assert 0.995 * best <= bound.cost <= best


def test_the_harness_charges_each_round_before_the_update():
    engine, (problem,) = engine_for("problem=dispatch", "N=4")
    cost, usage = play(engine, 1)
    close(cost[0, 0], problem.cost(problem.start(), first_draw(problem)).sum())
    close(usage[0, 0], [problem.demand - problem.start().sum()])
    assert not engine.state["x"].equal(problem.start())
