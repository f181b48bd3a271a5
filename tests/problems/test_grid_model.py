"""The grid before any round: its network, its central optimum, its rows and its steps."""

import numpy as np
import pytest
from grid_cases import small_case, write_case, write_series
from pypower.api import case30, case30pwl, ppoption, rundcopf
from scipy.optimize import linprog, minimize_scalar

from dopd_torch import InputError
from dopd_torch.problems.grid import Grid
from dopd_torch.problems.grid.oracle import Infeasible
from dopd_torch.problems.grid.report import faults


@pytest.fixture
def case(tmp_path):
    return write_case(tmp_path / "case.m", small_case())


def demands(problem):
    return np.array([problem.scenario.timeline.demand(k) for k in range(problem.steps)])


def congested(case):
    case["branch"][:, 5] *= 0.75
    return case


@pytest.mark.parametrize("make", [small_case, lambda: congested(case30()), case30pwl])
def test_optimum_and_flows_are_pypowers(tmp_path, make):
    problem = Grid(case=write_case(tmp_path / "case.m", make(), names=None))
    peer, grid = rundcopf(make(), ppoption(VERBOSE=0, OUT_ALL=0)), problem.scenario.grid
    assert peer["success"]
    assert problem.oracle.optimum(0).cost == pytest.approx(peer["f"], rel=1e-6)
    output = peer["gen"][grid.units.row - 1, 1]
    flows = problem.scenario.network.flows(output, demands(problem)[0])
    assert flows == pytest.approx(peer["branch"][grid.lines.row - 1, 13], abs=1e-5)
    assert problem.oracle.cost(output) == pytest.approx(peer["f"], rel=1e-6)


@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("matpower/pglib_opf_case24_ieee_rts.m", 61001.24),
        ("matpower/pglib_opf_case118_ieee.m", 93132.68),
        ("matpower/pglib_opf_case2000_goc.m", 943643.97),
        ("rts/RTS_GMLC.m", 225806.07),
    ],
)
def test_optimum_of_real_cases(shared_data, name, cost):
    assert Grid(case=shared_data / name).oracle.optimum(0).cost == pytest.approx(cost, abs=0.01)


def test_a_cubic_cost_and_an_infinite_limit(tmp_path):
    case = small_case()
    case["branch"][:, 5], case["gen"][[2, 0], [7, 8]] = 0, [0, np.inf]
    case["gencost"][:2, :8] = [[2, 0, 0, 4, 1e-4, 0, 10, 0], [2, 0, 0, 4, -1e-5, 0.05, 12, 0]]
    best = minimize_scalar(
        lambda x: np.polyval([1e-4, 0, 10, 0], 264 - x) + np.polyval([-1e-5, 0.05, 12, 0], x),
        bounds=(0, 200),
    )
    found = Grid(case=write_case(tmp_path / "case.m", case)).oracle.optimum(0)
    assert found.cost == pytest.approx(best.fun + 20 * 50)


@pytest.mark.parametrize("seed", range(3))
def test_no_dispatch_within_the_carried_limits_overloads_another_line(seed):
    scenario = Grid(N=5, seed=seed).scenario
    demand, rows, sites = scenario.timeline.demand(0), scenario.rows, scenario.grid.sites
    lower, upper = scenario.grid.units.lower, scenario.available(0)
    A, b = rows.factors[:, sites], rows.factors @ demand - rows.offset
    assert len(b) - 1 < 2 * len(scenario.grid.lines.row)
    for slopes in scenario.network.sensitivities(np.arange(len(scenario.grid.lines.row)))[:, sites]:
        for sign in (1, -1):
            worst = linprog(sign * slopes, A[1:], b[1:], A[:1], b[:1], np.c_[lower, upper])
            assert faults(scenario, 0, worst.x)["overload"] < 1e-6


def test_of_twin_lines_only_the_tighter_is_carried(case):
    for all_lines, carried in ((False, {2}), (True, {2, 3})):
        scenario = Grid(case=case, all_lines=all_lines).scenario
        assert set(scenario.grid.lines.row[scenario.rows.lines]) & {1, 2, 3} == carried


@pytest.mark.parametrize(
    ("columns", "chosen", "expected"),
    [
        ({"load_mw": 560}, None, [0, 184, 220, 120, 0, 40]),
        ({"2": 85, "1": 45, "3": 1}, None, [0, 49, 55, 30, 0, 1]),
        ({"Area 2": 85, "Area 3": 1}, None, [0, 94, 55, 30, 0, 1]),
        ({"north": 100, "south": 40}, ["north", "south"], [0, 49, 55, 30, 0, 10]),
        ({"north": 140, "south": 40}, ["north"], [0, 49, 55, 30, 0, 10]),
    ],
)
def test_load_scales_pd_and_leaves_gs(tmp_path, case, columns, chosen, expected):
    load = write_series(tmp_path / "load.csv", {name: [mw, mw] for name, mw in columns.items()})
    assert demands(Grid(case=case, load=load, load_column=chosen))[1] == pytest.approx(expected)


def test_every_dialect_gives_its_energy(shared_data):
    files = sorted(shared_data.glob("dialects/series_*"))
    assert files
    for file in files:
        problem = Grid(N=2, load=file)
        assert demands(problem).sum() * problem.scenario.timeline.hours == pytest.approx(16550)


def test_start_and_days_follow_a_clock_that_changes(tmp_path, case):
    load = write_series(tmp_path / "l.csv", {"mw": range(200, 272)}, start="2024-10-26T00:00")
    load.write_text(load.read_text().replace(":00,", ":00Z,"))
    problem = Grid(case=case, load=load, zone="Europe/Paris", start="2024-10-27", days=1)
    labels = problem.scenario.timeline.labels
    assert (len(labels), labels[0]) == (25, "2024-10-27T00:00:00+02:00")
    assert demands(problem)[0].sum() == pytest.approx(222 + 4)


@pytest.mark.parametrize(
    ("minutes", "start", "values", "expected"),
    [
        (60, "2024-03-13T23:00", [1, 95, -2, 7], [95, 0]),
        (30, "2024-03-14T00:00", [10, 20, 30, 50], [15, 40]),
        (120, "2024-03-13T23:00", [10, 20, 30], [10, 20]),
    ],
)
def test_availability_is_matched_by_time(tmp_path, case, minutes, start, values, expected):
    load = write_series(tmp_path / "load.csv", {"mw": [280, 280]})
    wind = write_series(tmp_path / "wind.csv", {"wind (MW)": values}, minutes, start)
    scenario = Grid(case=case, load=load, available=[wind]).scenario
    assert scenario.grid.fuels[3] == "O'Fuel %];"
    assert [scenario.available(k)[3] for k in range(2)] == pytest.approx(expected)
    assert scenario.grid.units.lower[3] == 0


@pytest.mark.parametrize(
    ("columns", "reason"),
    [
        ({"3": 61}, "island of bus 70 is 61.0 MW, and the generators can give at most 60.0"),
        ({"1": 1, "2": 1}, "is 6.0 MW, and the generators must give at least 30.0"),
        ({"3": 55}, "puts branch 9 (70-80) at least 10% over"),
    ],
)
def test_why_a_step_is_infeasible(tmp_path, case, columns, reason):
    load = write_series(tmp_path / "load.csv", {name: [mw, mw] for name, mw in columns.items()})
    found = Grid(case=case, load=load).oracle.optimum(0)
    assert isinstance(found, Infeasible)
    assert reason in str(found)


@pytest.mark.parametrize(
    ("matrix", "place", "value", "message"),
    [
        ("branch", (1, 3), 0, "row 2 has no reactance"),
        ("branch", (1, 3), np.nan, "no finite x"),
        ("branch", (1, 5), -1, "RATE_A below 0"),
        ("branch", (1, 1), 99, "ends at a bus that mpc.bus lacks"),
        ("branch", (8, 10), 0, "bus 80 has demand, but no branch"),
        ("bus", (1, 0), 10, "repeats a bus number"),
        ("gen", (0, 9), -np.inf, "no finite Pmin"),
    ],
)
def test_bad_cases_are_refused(tmp_path, matrix, place, value, message):
    case = small_case()
    case[matrix][place] = value
    with pytest.raises(InputError, match=message):
        Grid(case=write_case(tmp_path / "case.m", case))


@pytest.mark.parametrize(
    ("load", "wind", "options", "message"),
    [
        ({"north": [1, 2], "south": [1, 2]}, None, {}, "'north', 'south'.*problem.load_column"),
        ({"1": [1, 2], "7": [1, 2]}, None, {}, r"areas are \[1, 2, 3\]"),
        ({"price (EUR/MWh)": [1, 2]}, None, {}, "give a column of power"),
        ({"mw": [1, 2]}, None, {"start": "2024-03-15"}, "choose a problem.start among them"),
        ({"mw": [1, 2]}, None, {"start": "14/3/24"}, "must be like 2020-07-13"),
        ({"mw": [1, 2]}, None, {"days": 0}, "problem.days must be above 0"),
        ({"mw": [1, 2]}, None, {"rounds_per_step": 0}, "rounds_per_step must be"),
        ({"mw": [1, 2, 3]}, {"wind": [1, 2]}, {}, "that it covers"),
        (None, {"wnid": [1, 2]}, {}, "gen_name has none of 'wnid'"),
        (None, None, {"days": 3}, "need a series"),
    ],
)
def test_bad_series_are_refused(tmp_path, case, load, wind, options, message):
    load = load and write_series(tmp_path / "load.csv", load)
    available = wind and [write_series(tmp_path / "wind.csv", wind)]
    with pytest.raises(InputError, match=message):
        Grid(case=case, load=load, available=available, **options)


def test_an_unknown_unit_is_not_taken_for_megawatts_in_silence(tmp_path, case):
    def notes(heading):
        load = write_series(tmp_path / "load.csv", {heading: [100, 200]})
        return " ".join(Grid(case=case, load=load).notes)

    assert "took 'load (kVA)' as MW" in notes("load (kVA)")
    assert "as MW" not in notes("load (kW)") + notes("load")
