"""`problem=grid` from the command line."""

import numpy as np
import pytest
from grid_cases import small_case, write_case, write_series
from helpers import dopd, engine_for, play, refusal, summary, table, train
from pypower.api import ppoption, rundcopf

from dopd_torch.problems.grid import agent
from dopd_torch.problems.grid.report import Results, faults

CASE = "problem=grid", "problem.case=case.m"
DAY = *CASE, "problem.load=load.csv", "problem.available=[wind.csv]"


@pytest.fixture(autouse=True)
def files(tmp_path):
    write_case(tmp_path / "case.m", small_case())
    write_series(tmp_path / "load.csv", {"mw": [280, 2000, 240, 10, 150]}, minutes=30)
    write_series(tmp_path / "wind.csv", {"wind": [0, 20, 95, 40, 30]}, minutes=30)


def column(path, name):
    return np.array([float(row[name] or "nan") for row in table(path)])


@pytest.mark.draws
def test_agents_find_pypowers_dispatch_prices_and_flows(tmp_path):
    run, peer = tmp_path / "run", rundcopf(small_case(), ppoption(VERBOSE=0, OUT_ALL=0))
    result = train(run, *CASE, "T=1000")
    assert (result["algorithm"], result["unsettled_steps"]) == ("tracking", 0)
    assert result["cost"] == pytest.approx(peer["f"], rel=1e-5)
    units = column(run / "decisions.csv", "generator").astype(int) - 1
    assert column(run / "decisions.csv", "mw") == pytest.approx(peer["gen"][units, 1], abs=0.01)
    prices = dict(peer["bus"][:, [0, 13]])
    expected = [prices[bus] for bus in column(run / "prices.csv", "bus")]
    assert len(set(np.round(expected, 2))) > 3  # A line is full.
    assert column(run / "prices.csv", "price") == pytest.approx(expected, abs=0.01)
    lines = column(run / "flows.csv", "branch").astype(int) - 1
    assert column(run / "flows.csv", "mw") == pytest.approx(peer["branch"][lines, 13], abs=0.01)
    assert {"output", "prices", "lines"} < {path.stem for path in run.glob("*.png")}


@pytest.mark.draws
def test_infeasible_steps_are_named_and_do_not_spoil_the_next(tmp_path):
    done, run = dopd(*DAY, "hydra.run.dir=run"), tmp_path / "run"
    assert "2024-03-14T00:30:00: the demand in the island of bus 10 is" in done.out
    result = summary(run)
    assert (result["T"], result["infeasible_steps"], result["unsettled_steps"]) == (1500, 2, 0)
    assert result["demand_mwh"] == pytest.approx((2680 + 5 * 4) / 2)
    assert max(result["mean_imbalance"], result["mean_overload"], abs(result["cost_gap"])) < 1e-3
    assert result["total_cost"] == pytest.approx(column(run / "steps.csv", "cost").sum())
    rows = table(run / "schedule.csv")
    assert list(rows[13].items())[:2] == [("time", "2024-03-14T01:00:00"), ("generator", "4")]
    output = column(run / "schedule.csv", "mw").reshape(5, 5)
    assert output.sum(1)[::2] == pytest.approx([284, 244, 154], rel=1e-3)
    assert output[::2, 3] == pytest.approx([0, 95, 30], abs=0.01)  # Wind is free, even past Pmax.
    # In the last step no line is full, and the unit with the dearest MW in use sets the price.
    assert column(run / "prices.csv", "price")[-6:] == pytest.approx([12] * 4 + [50] * 2, rel=0.01)


def test_no_step_sees_later_data(tmp_path):
    options = *DAY, "problem.rounds_per_step=20"
    train(tmp_path / "one", *options)
    write_series(tmp_path / "load.csv", {"mw": [280, 2000, 5, 400]}, minutes=30)
    write_series(tmp_path / "wind.csv", {"wind": [0, 20, 900, 0]}, minutes=30)
    train(tmp_path / "other", *options)
    one, other = (table(tmp_path / name / "schedule.csv") for name in ("one", "other"))
    assert one[:10] == other[:10]
    assert one[10:15] != other[10:15]


def test_resumed_and_batched_runs_are_the_same(tmp_path):
    options = "problem=grid", "N=4", "problem.load=load.csv", "problem.rounds_per_step=20"
    options += ("problem.loss=0.3",)
    train(tmp_path / "whole", *options, "seed=1")
    train(tmp_path / "parts", *options, "seed=1", "T=40")
    assert dopd("resume=parts", "T=100").code == 0
    train(tmp_path / "batch", *options, "runs=2")
    for file, name in (("schedule.csv", "mw"), ("prices.csv", "price")):
        expected = column(tmp_path / "whole" / file, name)
        assert (column(tmp_path / "parts" / file, name) == expected).all()
        assert column(tmp_path / "batch" / "seed=1" / file, name) == pytest.approx(expected)


def test_a_run_that_ends_far_from_its_goal_says_so():
    assert "warning: the dispatch has not settled" in dopd("problem=grid", "N=4", "T=2").out


def test_an_overload_of_a_line_that_is_not_carried_is_reported():
    problem = engine_for(*CASE)[1][0]
    object.__setattr__(problem.scenario.rows, "lines", problem.scenario.rows.lines[:0])
    results = Results(problem.oracle, np.array([[250, 4, 10, 20.0]]), np.zeros((1, 20)))
    assert "branch 2 (10-20)" in "".join(results.remarks(results.facts()))


def test_a_windy_evening_of_rts_gmlc(shared_data):
    rts = shared_data / "rts"
    units = ",".join(f"{rts}/DAY_AHEAD_{kind}.csv.gz" for kind in ("wind", "hydro"))
    engine, (problem,) = engine_for(
        "problem=grid",
        f"problem.case={rts}/RTS_GMLC.m",
        f"problem.load={rts}/DAY_AHEAD_regional_Load.csv.gz",
        f"problem.available=[{units}]",
        "problem.start=2020-07-15T20:00",
        "problem.days=0.125",
    )
    for step in range(3):
        play(engine, 300 * (step + 1))
        output = agent.output(problem.agents, engine.act()["x"]).numpy()
    assert max(faults(problem.scenario, 2, output).values()) < 0.002
    assert problem.oracle.cost(output) == pytest.approx(problem.oracle.optimum(2).cost, rel=0.002)


def test_the_grid_needs_no_gain_but_takes_the_users():
    assert engine_for(*CASE)[0].algorithm.gain == 1
    assert engine_for(*CASE, "algorithm.gain=0.5")[0].algorithm.gain == 0.5
    assert "gain must be a number above 0" in refusal(*CASE, "algorithm.gain=0")
