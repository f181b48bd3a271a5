"""Problems that step through time, and lossy links, in the harness."""

import signal
import sys
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import ROOT, close, dopd, events, refusal, same_results, summary, table, train

from dopd_torch import Box, RegretMeter
from dopd_torch.runner.rounds import Rounds

OWN = ROOT / "experiments" / "examples" / "own_problem"
VARIANTS = """
import cvxpy as cp
from heating import Heating
from dopd_torch import Box

class Modelled(Heating):
    def step_set(self, draw):
        return Box(0, draw["top"][:, None])

    def draw(self, hours):
        top = 4 - 3.5 * (hours[:, None] == 3) + 0 * self.agents["leak"]
        return super().draw(hours) | {"top": top}

    def cvxpy_model(self, x, draw):
        limits = [x >= 0, x[:, 0] <= draw["top"], cp.sum(x) == draw["heat"].sum()]
        return cp.sum_squares(draw["unheated"] + x[:, 0] - 21), limits
"""
HEATING = "--config-dir", OWN / "conf", "problem=heating", "N=5", "problem.hours=4"
MODELLED = *HEATING, "problem._target_=moving.Modelled"


@pytest.fixture(autouse=True)
def own_files(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(OWN)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "moving.py").write_text(VARIANTS)
    yield
    sys.modules.pop("moving", None)


def test_each_step_is_acted_on_and_measured_against_its_own_optimum(tmp_path):
    from heating import Heating

    result = train(tmp_path / "run", *HEATING)
    assert (result["algorithm"], result["T"], result["steps"]) == ("tracking", 400, 4)
    rows = table(tmp_path / "run" / "schedule.csv")
    assert list(rows[0]) == ["step", "agent", "heat", "inside"]
    heat, inside = (np.array([float(r[k]) for r in rows]).reshape(4, 5) for k in ("heat", "inside"))
    problem, best, missed = Heating(N=5), 0, 0
    for hour in range(4):
        draw = {k: v[0].numpy() for k, v in problem.draw(torch.tensor([hour + 1])).items()}
        close(draw["unheated"] + heat[hour], inside[hour])  # Each hour starts where the last ended.
        x = cp.Variable(5, bounds=[0, 4])
        cost = cp.Minimize(cp.sum_squares(draw["unheated"] + x - 21))
        best += cp.Problem(cost, [cp.sum(x) == draw["heat"].sum()]).solve(cp.CLARABEL)
        close(heat[hour], x.value, 0.02)
        missed += abs(heat[hour].sum() - draw["heat"].sum())
        problem.totals = {"inside": torch.from_numpy(inside[hour])}
    close(result["total_cost"], ((inside - 21) ** 2).sum())
    close([result["hindsight_cost"], result["violation"]], [best, missed], 1e-5)
    assert result["dynamic_regret"] == result["total_cost"] - result["hindsight_cost"]
    logged = events(tmp_path / "run").Scalars("regret/dynamic")
    assert [event.step for event in logged] == [100, 200, 300, 400]


def test_a_step_with_no_optimum_is_named_and_counted(tmp_path):
    result = dopd(*MODELLED, "hydra.run.dir=run")
    assert "note: step 3 has no optimum" in result.err
    assert "1 had none" in result.out
    assert summary(tmp_path / "run")["unsolved_steps"] == 1
    third = [row for row in table(tmp_path / "run" / "schedule.csv") if row["step"] == "3"]
    assert {row["heat"] for row in third} == {"0.5"}


def test_lossy_steps_are_the_same_when_resumed_or_batched(tmp_path):
    options = *MODELLED, "problem.loss=0.3", "problem.delay=2", "seed=1"
    train(tmp_path / "whole", *options)
    assert "T is 200" in dopd(*options, "T=150", "hydra.run.dir=parts").err
    play = Rounds.play

    def interrupted(rounds, last):
        played = play(rounds, last)
        signal.raise_signal(signal.SIGTERM)
        return played

    with mock.patch.object(Rounds, "play", interrupted):
        rounds = dopd("resume=parts", "T=400")
    assert "Stopped after round 300" in rounds.out
    assert dopd("resume=parts").code == 0
    same_results(tmp_path / "parts", tmp_path / "whole", 0)
    train(tmp_path / "batch", *options[:-1], "runs=2")
    same_results(tmp_path / "batch" / "seed=1", tmp_path / "whole", 1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((*HEATING, "algorithm=adaptive"), "equalities, which AdaptiveDOPD cannot keep"),
        ((*HEATING, "algorithm.equalities=0"), "leave algorithm.equalities out"),
        ((*HEATING, "problem.hours=0"), "steps must be"),
        (("problem=dispatch", "problem.loss=0.3"), "algorithm=tracking"),
        (("problem.delay=2",), "algorithm=tracking"),
        (("algorithm=tracking", "problem.loss=30"), "from 0 to below 1"),
        (("algorithm=tracking", "problem.delay=1.5"), "problem.delay must be a whole number"),
    ],
)
def test_what_cannot_work_is_refused(arguments, message):
    assert message in refusal(*arguments)


def test_dynamic_regret_on_two_rounds_worked_by_hand():
    meter = RegretMeter(lambda x: x - 1, None, dynamic=True, equalities=1)
    meter.record(torch.tensor([[3.0], [1.0]]).double(), lambda x: (x[:, 0] - 2) ** 2)
    assert meter.report()["dynamic_regret"] == pytest.approx(2 - 2, abs=1e-5)
    one_is_away = Box(0, torch.tensor([[0.0], [5.0]]))
    meter.record(torch.zeros(2, 1).double(), lambda x: x[:, 0] ** 2, feasible_set=one_is_away)
    report = meter.report()
    assert report["dynamic_regret"] == pytest.approx(0 - 4, abs=1e-5)  # The other must take 2.
    assert (report["violation"], report["regret"]) == (4, None)


@pytest.mark.parametrize("bound", [10, 1e4, 1e12, torch.inf])
def test_the_meters_optimum_does_not_depend_on_loose_bounds(bound):
    wish, meter = torch.tensor([3.0, 5.0]), RegretMeter(lambda x: x - 2, Box(-bound, bound))
    meter.record(torch.zeros(2, 1).double(), lambda x: (x[:, 0] - wish) ** 2)
    assert meter.report()["hindsight_cost"] == pytest.approx(8, abs=1e-4)
