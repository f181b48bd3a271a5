"""What the generators of `grid` and `dispatch` may not know."""

import numpy as np
import pytest
import torch
from causality import (
    assert_no_faster_than_messages,
    decisions_by_round,
    first_differences,
)
from grid_cases import small_case, write_case, write_series
from helpers import engine_for

from dopd_torch.problems.dispatch import Dispatch


def many_units(dearest):
    """So many that some are several hops apart. The first is the dearest of all."""
    case, count = small_case(), 200
    case["gen"] = np.tile(case["gen"][[0, 1, 2, 4]], (count // 4, 1))
    case["gen"][:, 8:10] *= 4 / count
    case["gencost"] = np.array([[2, 0, 0, 3, 1, 10 + k / 10, 0] for k in range(count)], float)
    case["gencost"][0, 5] = dearest
    return case


def rounds_of(problem, rounds, *options):
    engine, (built,) = engine_for(f"problem={problem}", "problem.case=case.m", *options)
    return decisions_by_round(engine, rounds), built


@pytest.mark.parametrize("problem", ["grid", "dispatch"])
def test_a_private_cost_spreads_no_faster_than_messages(tmp_path, problem):
    write_series(tmp_path / "load.csv", {"mw": [2000, 280] * 6})
    options = ("problem.load=load.csv", "problem.rounds_per_step=1") * (problem == "grid")
    runs, told = [], []
    for dearest in (100, 900):
        write_case(tmp_path / "case.m", many_units(dearest), names=None)
        decisions, built = rounds_of(problem, 12, *options)
        runs.append(decisions)
        told.append(built.agents)
    assert_no_faster_than_messages(*runs, built.graph.edge_index, agent=0)
    # A leak through set-up may take longer to show in a decision than a message takes.
    assert [name for name in told[0] if not told[0][name][1:].equal(told[1][name][1:])] == []


def test_later_load_and_wind_change_no_earlier_round(tmp_path):
    write_case(tmp_path / "case.m", small_case())
    options = "problem.load=load.csv", "problem.available=[wind.csv]", "problem.rounds_per_step=4"
    runs = []
    for load, wind in (([240, 150], [95, 40]), ([5, 400, 9000], [900, 0, 0])):
        write_series(tmp_path / "load.csv", {"mw": [280, 2000, *load]})
        write_series(tmp_path / "wind.csv", {"wind": [0, 20, *wind]})
        runs.append(rounds_of("grid", 12, *options)[0])
    assert first_differences(*runs).min() == 9


def test_later_costs_change_no_earlier_dispatch(tmp_path, monkeypatch):
    write_case(tmp_path / "case.m", small_case())
    plain, draw = rounds_of("dispatch", 12)[0], Dispatch.draw

    def dearer_from_round_9(problem, rounds):
        return {"scale": draw(problem, rounds)["scale"] * torch.where(rounds < 9, 1, 3)[:, None]}

    monkeypatch.setattr(Dispatch, "draw", dearer_from_round_9)
    assert first_differences(plain, rounds_of("dispatch", 12)[0]).min() == 9
