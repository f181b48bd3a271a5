"""`problem.crashes`: each stretch is judged against the optimum of those who are up."""

from pathlib import Path

import cvxpy as cp
import pytest
import torch
from helpers import dopd, refusal, same_results, table, train

from dopd_torch.problems.dispatch import Dispatch
from dopd_torch.problems.site import Site

DISPATCH = "problem=dispatch", "N=8", "algorithm=tracking", "problem.crashes=[[2,300,600],[5,300]]"


def test_the_hindsight_cost_is_that_of_those_present():
    problem = Dispatch(N=4, crashes=[[2, 3, 6]])
    scale, own, expected = problem.draw(torch.arange(1, 9))["scale"], problem.agents, 0
    for rounds, up in (
        (slice(2), [0, 1, 2, 3]),
        (slice(2, 5), [0, 2, 3]),
        (slice(5, 8), [0, 1, 2, 3]),
    ):
        x = cp.Variable(len(up), bounds=[own[end][up, 0].numpy() for end in ("lower", "upper")])
        cost = sum(
            own["c0"][up].sum().item()
            + (each * own["c1"])[up].numpy() @ x
            + own["higher"][up, 0].numpy() @ x**2
            for each in scale[rounds]
        )
        served = cp.sum(x) >= problem.demand * len(up) / 4
        expected += cp.Problem(cp.Minimize(cost), [served]).solve(cp.CLARABEL)
    assert problem.hindsight(8).cost == pytest.approx(expected, rel=1e-7)


@pytest.mark.draws
def test_a_dispatch_recovers_marks_its_events_and_resumes():
    found = train(Path("whole"), *DISPATCH, "T=900")
    assert abs(found["regret"]) < 0.01 * found["hindsight_cost"]
    assert found["supply"] == pytest.approx(found["demand"], rel=0.005)
    present = {row["t"]: float(row["agents_present"]) for row in table(Path("whole/metrics.csv"))}
    assert [present[t] for t in ("299", "300", "599", "600")] == [8, 6, 6, 7]
    assert float(table(Path("whole/decisions.csv"))[4]["mw"]) == 0
    train(Path("parts"), *DISPATCH, "T=310")
    assert dopd("resume=parts", "T=900").code == 0
    same_results(Path("parts"), Path("whole"), 1e-9)


def test_the_other_units_take_over_from_one_that_trips():
    options = "problem=grid", "N=8", "problem.crashes=[[3,1,2]]", "T=900", "runs=2"
    found = train(Path("run"), *options)
    assert (found["infeasible_steps"], found["unsettled_steps"]) == (0, 0)
    assert found["worst_price_error"] < 0.02
    rows = table(Path("run/seed=0/schedule.csv"))
    before, during, after = (float(row["mw"]) for row in rows if row["generator"] == "3")
    assert abs(during) < 1e-9 < before == pytest.approx(after, rel=0.01)


def test_a_crashed_charger_gives_nothing_and_the_limit_holds():
    cars = "".join(f"{name},2024-03-14 08:00,2024-03-14 12:00,20\n" for name in "ABCD")
    Path("log.csv").write_text("charger,arrival,departure,kwh\n" + cars)
    options = "problem.sessions=log.csv", "problem.limit_kw=8", "problem.slot_minutes=60"
    found = train(Path("run"), "problem=site", *options, "problem.crashes=[[B,9,11]]")
    assert found["offline_delivered_kwh"] == pytest.approx(8 + 6 + 6 + 8)
    assert found["delivered_kwh"] > 0.97 * 28
    assert found["peak_kw"] <= 8
    kw = [float(row["kw"]) for row in table(Path("run/schedule.csv")) if row["charger"] == "B"]
    assert [each > 0 for each in kw] == [True, False, False, True]


def test_the_named_charger_crashes_even_if_its_last_stay_is_too_short_to_play():
    site = Site(seed=4, days=2, slot_minutes=120, crashes=[[6, 0]])
    last = max(k for k, name in enumerate(site.stays.charger) if name == "6")
    assert site.stays.arrives[last] == site.stays.leaves[last]
    sessions = site.agents["session"][~site.present(torch.tensor([1]))[0]]
    assert {site.stays.charger[k - 1] for k in sessions[sessions > 0]} == {"6"}


def test_a_batch_of_generated_sites_would_crash_the_wrong_chargers_and_is_refused():
    options = "problem=site", "N=5", "problem.days=1", "problem.crashes=[[2,0]]"
    assert "use -m seed=" in refusal(*options, "runs=2")


def test_the_dispatch_figure_gives_the_demand_of_those_present():
    problem = Dispatch(N=4, crashes=[[2, 0]])
    (axes,) = problem.figures(problem.start())["dispatch"].axes
    assert f"demand {0.75 * problem.demand:,.0f} MW" in axes.get_title()


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("problem.crashes=3", "lists [id,from]"),
        ("problem.crashes=[[1,9,5]]", "lists [id,from]"),
        ("problem.crashes=[[7,1]]", "'7', which is not in the run"),
        ("problem.crashes=[[1,1],[2,5]]", "every agent at once"),
        ("problem.crashes=[[1,0.7],[2,0.7]]", "every agent at once"),  # 0.7 is less in float32.
        ("problem.crashes=[[1]]", "lists [id,from]"),
        ("problem.crashes=[[1,soon]]", "lists [id,from]"),
        ("problem.crashes=[[1,2,3,4]]", "lists [id,from]"),
        ("algorithm=adaptive", "algorithm=tracking"),
    ],
)
def test_what_cannot_work_is_refused(option, message):
    options = "problem=dispatch", "N=2", "algorithm=tracking", "problem.crashes=[[1,5]]", "T=9"
    kept = [each for each in options if each.split("=")[0] != option.split("=")[0]]
    assert message in refusal(*kept, option)
