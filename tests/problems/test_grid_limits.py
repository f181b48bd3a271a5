"""Limits that are huge, on angles or never met, and the check of the prices."""

import numpy as np
import pytest
import torch
from grid_cases import small_case, write_case
from helpers import dopd, engine_for, play, summary, train
from pypower.api import ppoption, rundcopf

from dopd_torch import InputError
from dopd_torch.problems.dispatch import Dispatch
from dopd_torch.problems.grid import Grid
from dopd_torch.problems.grid.report import Results

CASE = "problem=grid", "problem.case=case.m"


def peer(case):
    solved = rundcopf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    assert solved["success"]
    return solved["f"], solved["bus"][solved["bus"][:, 1] != 4, 13]


def played(tmp_path, case, rounds):
    write_case(tmp_path / "case.m", case)
    engine, (problem,) = engine_for(*CASE)
    play(engine, rounds)
    problem.take_last_state(engine.state.x, engine.state.lam)
    return problem


def with_limits(units, lower, upper):
    case = small_case()
    case["gen"][units, 9], case["gen"][units, 8] = lower, upper
    return case


@pytest.mark.parametrize(("units", "below", "huge"), [([1], 0, 1e9), ([0, 1, 4], -1, 1e14)])
def test_huge_limits_leave_the_central_optima_alone(tmp_path, units, below, huge):
    found = []
    for size in (huge, 2000):
        case = with_limits(units, below * size, size)
        case["gencost"][4, 3:7] = 3, 0.2, 50, 0
        path = write_case(tmp_path / "case.m", case)
        dispatch = Dispatch(case=path)
        dispatch.tally({"scale": torch.ones(1, dispatch.N).double()})
        found.append([Grid(case=path).oracle.optimum(0).cost, dispatch.hindsight(1).cost])
        assert dispatch.start().abs().max() < 2000
    assert found[0] == pytest.approx([peer(case)[0], found[1][1]], rel=1e-6)


def test_an_optimum_far_beyond_the_demand_is_found(tmp_path):
    """Unit 2 sells to unit 1 until its marginal cost, 22 + x / 10, meets the 5,022 paid."""
    case = with_limits([0, 1], [-1e9, 0], [0, 1e9])
    case["branch"][:, 5], case["gen"][2, 7], case["bus"][6, 2], case["gen"][4, 7] = 0, 0, 0, 0
    case["gencost"][0, :6] = 2, 0, 0, 2, 5022, 0
    path, least = write_case(tmp_path / "case.m", case), 7 - 0.05 * 50_000**2 + 5022 * 264
    dispatch = Dispatch(case=path)
    dispatch.tally({"scale": torch.ones(1, 2).double()})
    assert dispatch.hindsight(1).cost == pytest.approx(least)
    assert Grid(case=path).oracle.optimum(0).cost == pytest.approx(least)


def test_agents_find_pypowers_cost_and_prices_beside_an_unlimited_slack(tmp_path):
    problem = played(tmp_path, with_limits([0], -1e9, 1e9), 1000)
    cost, prices = peer(with_limits([0], -2000, 2000))
    assert problem.facts()["cost"] == pytest.approx(cost, rel=1e-3)
    assert problem.results.prices[0] == pytest.approx(prices, rel=0.01)


def with_angles(row, least, most):
    case = small_case()
    case["branch"][:, 5] = 0
    case["branch"][row, 11:13] = least, most
    return case


# With a tap, with a phase shift, against the branch's direction, and forcing a flow.
@pytest.mark.parametrize("angles", [(3, -1, 1), (5, -30, 1), (4, -1, 360), (4, 1, 30)])
def test_angle_limits_are_pypowers(tmp_path, angles):
    case = with_angles(*angles)
    problem, (cost, prices) = Grid(case=write_case(tmp_path / "case.m", case)), peer(case)
    assert cost > peer(with_angles(0, 0, 0))[0] + 1
    assert problem.oracle.optimum(0).cost == pytest.approx(cost, rel=1e-6)
    assert problem.oracle.nearest_prices(0, np.zeros(6)) == pytest.approx(prices, rel=1e-3)


def test_agents_keep_an_angle_limit_and_the_run_names_it(tmp_path):
    problem = played(tmp_path, with_angles(5, -30, 1), 1000)
    facts = problem.facts()
    assert facts["cost"] == pytest.approx(peer(with_angles(5, -30, 1))[0], rel=1e-3)
    assert "1 angle limit: the angle of branch 6 (30-40)" in "".join(problem.remarks(facts))


def test_matpowers_conventions_for_angles(tmp_path):
    def least(case, code=""):
        path = write_case(tmp_path / "case.m", case)
        path.write_text(path.read_text() + "\n" + code)
        return Grid(case=path).oracle.optimum(0).cost

    free, held = (peer(with_angles(4, angle, 360))[0] for angle in (-360, -1e-9))
    assert least(with_angles(4, 0, 0)) == pytest.approx(free)
    assert least(with_angles(4, 0, 360)) == pytest.approx(held)  # PYPOWER ignores a lone 0.
    code = "define_constants; mpc.branch(5, ANGMIN) = 0;"
    assert least(with_angles(4, -360, 360), code) == pytest.approx(held)
    solved = with_angles(4, 0, 360)  # In version 1 these columns are flows.
    solved["gen"], solved["branch"] = (
        solved["gen"][:, :10],
        np.pad(solved["branch"], [(0, 0), (0, 2)]),
    )
    assert least(solved) == pytest.approx(free)
    with pytest.raises(InputError, match="row 5 allows no angle"):
        least(with_angles(4, 5, -5))


def test_no_load_costs_nothing_and_gives_no_warning(tmp_path):
    case = small_case()
    case["bus"][:, [2, 4]], case["gen"][:, 9], case["gencost"][:] = 0, 0, [2, 0, 0, 2, 9, *[0] * 7]
    problem = played(tmp_path, case, 200)
    facts = problem.facts()
    assert [facts["cost"], facts["optimal_cost"]] == pytest.approx([0, 0], abs=1e-6)
    assert "warning" not in "".join(problem.remarks(facts))


def test_a_bus_fed_by_a_dc_line_is_refused_with_advice_that_works(tmp_path):
    def build():
        path = write_case(tmp_path / "case.m", case)
        path.write_text(path.read_text() + "\nmpc.dcline = [10 70 1 20; 30 80 0 5];")
        return Grid(case=path)

    case = small_case()
    case["gen"][4, 7] = 0
    with pytest.raises(InputError, match=r"bus 80 .* DC line 10-70 \(mpc.dcline row 1\)"):
        build()
    case["bus"][[0, 6], 2] = 20, 0
    assert build().oracle.optimum(0).output.sum() == pytest.approx(284)


@pytest.mark.parametrize(("price", "error"), [(10, 0), (17, 0), (30, 0), (33, 0.1), (9, 0.1)])
def test_any_optimal_price_passes_and_no_other(tmp_path, price, error):
    """The cheap unit is just full, so each price from its 10 to the other's 30 is optimal."""
    case = with_limits([0, 1], 0, 264)
    case["branch"][:, 5], case["gen"][[2, 4], 7], case["bus"][6, 2] = 0, 0, 0
    case["gencost"][:2, :6] = [[2, 0, 0, 2, 10, 0], [2, 0, 0, 2, 30, 0]]
    oracle = Grid(case=write_case(tmp_path / "case.m", case)).oracle
    results = Results(oracle, np.array([[264.0, 0]]), np.array([[price]]))
    facts = results.facts()
    assert facts["worst_price_error"] == pytest.approx(error, abs=1e-6)
    assert ("off in a bus's price" in "".join(results.remarks(facts))) == (error > 0)
    assert (facts["unsettled_steps"], facts["mispriced_steps"]) == (0, error > 0)


def test_a_run_from_before_these_limits_resumes_as_it_began(tmp_path):
    case = with_angles(5, -30, 1)
    case["gen"][0, 8] = 1e9
    write_case(tmp_path / "case.m", case)
    off = "problem.angle_limits=false", "problem.trim_limits=false"
    train(tmp_path / "run", *CASE, *off, "T=2", "hindsight=false")
    manifest = tmp_path / "run" / "run.yaml"
    lines = manifest.read_text().replace("format_version: 4", "format_version: 2").splitlines()
    manifest.write_text("\n".join(line for line in lines if "_limits: " not in line))
    assert dopd("resume=run", "T=3").code == 0
    assert summary(tmp_path / "run")["carried_lines"] == 0
