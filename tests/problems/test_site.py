"""A charging site, from its log to its schedule."""

import signal
from collections import Counter
from datetime import datetime, timedelta
from pathlib import Path
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import close, dopd, rand, refusal, summary, table, train

from dopd_torch import InputError
from dopd_torch.problems.site import Site, oracle
from dopd_torch.problems.site.agent.plans import Plans
from dopd_torch.runner.options.config import load_config
from dopd_torch.runner.rounds import Rounds

HEADER = "charger,arrival,departure,energy_kwh,driver\n"
CARS = [
    ("A", "08:00", "12:00", 14),
    ("B", "08:10", "10:00", 6),
    ("=C", "09:00", "10:30", 40),  # A fast charger, and more than the limit can give.
    ("A", "09:00", "11:00", 3),  # While the first is still there.
    ("B", "10:05", "10:20", 1),  # Within one slot.
    ("B", "10:30", "12:00", 4),
]
SMALL = "problem=site", "problem.limit_kw=10", "problem.slot_minutes=30"
QUICK = "problem.rounds_per_slot=16", "hindsight=false"
RULES = "", "uncontrolled_", "edf_", "llf_", "offline_"
CALTECH = "charging/acn_caltech_2019-05_08.csv.gz"


def log(cars=CARS, offset="", name="log.csv"):
    def stamp(time):
        return f"{time if '-' in time else '2024-03-14 ' + time}{offset}"

    rows = (f"{at},{stamp(a)},{stamp(b)},{kwh},Ada Lovelace\n" for at, a, b, kwh in cars)
    Path(name).write_text(HEADER + "".join(rows))
    return Path(name)


def tariff(values, first="2024-03-14 00:00", offset="", minutes=60):
    times = (datetime.fromisoformat(first) + timedelta(minutes=minutes * k) for k in range(9999))
    rows = (f"{time}{offset},{value}\n" for time, value in zip(times, values, strict=False))
    Path("prices.csv").write_text("time,price\n" + "".join(rows))
    return Path("prices.csv")


def assert_within_bounds(folder, cars, minutes, limit):
    """No car is above its power, and at no instant are the cars that are there above the limit."""
    draws = []
    for row in table(folder / "schedule.csv"):
        charger, *stay, kwh = cars[int(row["session"]) - 1]
        arrives, leaves = (int(time[:2]) * 60 + int(time[3:]) for time in stay)
        slot = int(row["time"][11:13]) * 60 + int(row["time"][14:16])
        begins, ends = max(arrives, slot), min(leaves, slot + minutes)
        assert begins < ends
        assert row["charger"] == charger.replace("=", "'=")
        kw = float(row["kw"]) * minutes / (ends - begins)
        assert 0 <= kw <= max(6.6, kwh * 60 / (leaves - arrives)) + 1e-9
        draws.append((begins, ends, kw))
    assert max(sum(kw for a, b, kw in draws if a <= now < b) for now, _, _ in draws) <= limit


def workday(count, seed):
    """Cars that come and go at any minute, and want more than 1 kW each would give."""
    rng = np.random.default_rng(seed)
    comes = rng.integers(8 * 60, 10 * 60, count)
    stays = zip(comes, comes + rng.integers(90, 200, count), rng.uniform(3, 10, count), strict=True)
    return [
        (str(k), f"{a // 60:02}:{a % 60:02}", f"{b // 60:02}:{b % 60:02}", round(kwh, 2))
        for k, (a, b, kwh) in enumerate(stays)
    ]


def kwh_by_session(folder, hours):
    served = Counter()
    for row in table(folder / "schedule.csv"):
        served[int(row["session"])] += float(row["kw"]) * hours
    return served


@pytest.mark.parametrize(
    "links", [pytest.param([], marks=pytest.mark.draws), ["problem.loss=0.3", "problem.delay=2"]]
)
def test_the_schedule_keeps_every_bound_and_wastes_little(tmp_path, links):
    folder = tmp_path / "run"
    result = dopd(*SMALL, *links, f"problem.sessions={log()}", f"hydra.run.dir={folder}")
    found, rows, load = summary(folder), table(folder / "schedule.csv"), Counter()
    assert list(rows[0]) == ["time", "session", "charger", "kw"]
    assert_within_bounds(folder, CARS, 30, 10)
    for row in rows:
        load[row["time"]] += float(row["kw"])
    served = kwh_by_session(folder, 0.5)
    assert all(kwh <= CARS[row - 1][3] for row, kwh in served.items())
    assert max(load.values()) <= 10
    assert (found["sessions"], found["requested_kwh"], found["N"]) == (6, 68, 3)
    close([found["delivered_kwh"], found["peak_kw"]], [served.total(), max(load.values())])
    assert found["delivered_kwh"] >= (0.93 if links else 0.97) * found["offline_delivered_kwh"]
    close(found["regret"], found["offline_delivered_kwh"] - found["delivered_kwh"], 1e-9)
    assert found["violation"] == 0
    for name in (
        "uncontrolled",
        "earliest deadline first",
        "least laxity first",
        "offline optimum",
    ):
        assert name in result.out
    assert "fell well short" not in result.out
    assert links or (folder / "site.png").stat().st_size > 10_000
    assert not any(b"Lovelace" in path.read_bytes() for path in folder.iterdir() if path.is_file())


def test_a_limit_that_never_binds_delivers_the_logs_energy():
    cars = [("A", "08:05", "08:20", 12), ("A", "08:22", "09:01", 30), ("B", "08:10", "08:31", 2)]
    options = "problem=site", f"problem.sessions={log(cars)}", "problem.slot_minutes=30"
    result = dopd(
        *options, "problem.limit_kw=56", "problem.rounds_per_slot=64", "hydra.run.dir=run"
    )
    assert "Raised the power of 2 sessions" in result.err
    found = summary(Path("run"))
    close([found[f"{rule}delivered_kwh"] for rule in RULES], [44] * 5, 1e-6)
    assert found["short_cars"] == found["violation"] == 0
    assert_within_bounds(Path("run"), cars, 30, 56)


def test_a_request_does_not_raise_a_chargers_power():
    Path("log.csv").write_text(
        "arrival,departure,energy_kwh,requested_kwh\n2024-03-14 08:00,2024-03-14 09:00,5,50\n"
    )
    site = Site(sessions=Path("log.csv"), energy="requested")
    assert site.stays.power.tolist() == [6.6]
    assert any("would fall short, by 43.4 kWh" in note for note in site.notes)


def test_every_car_counts_however_short_its_stay():
    cars = [("A", "08:00", "09:00", 6), ("B", "08:20", "08:25", 0.5), ("C", "08:00", "09:00", 0)]
    options = "problem=site", f"problem.sessions={log(cars)}", "problem.slot_minutes=60"
    result = dopd(*options, "problem.limit_kw=3", *QUICK, "hydra.run.dir=run")
    found = summary(Path("run"))
    assert (found["worst_share"], found["short_cars"], found["uncontrolled_short_cars"]) == (
        0,
        2,
        0,
    )
    assert "1 car got nothing" in result.out


def test_a_crowded_site_comes_near_the_optimum_even_with_a_least_power():
    cars = workday(10, seed=0)
    options = *SMALL, f"problem.sessions={log(cars)}"
    free = train(Path("free"), *options)
    assert free["offline_delivered_kwh"] < 0.9 * free["requested_kwh"]
    assert free["delivered_kwh"] >= 0.97 * free["offline_delivered_kwh"]
    turns = train(Path("turns"), *options, "problem.min_kw=1.4", "hindsight=false")
    assert turns["delivered_kwh"] >= 0.95 * free["delivered_kwh"]
    assert turns["worst_share"] > 0.3
    too_low = (
        sum(0 < float(row["kw"]) < 1.4 for row in table(Path(name, "schedule.csv")))
        for name in ("free", "turns")
    )
    assert next(too_low) > 10
    assert next(too_low) == 0
    assert_within_bounds(Path("turns"), cars, 30, 10)


def test_like_cars_take_turns_at_the_least_power():
    sessions = log([(k, "08:00", "10:00", 5) for k in range(12)])
    options = f"problem.sessions={sessions}", "problem.min_kw=1.4", "hindsight=false"
    found = train(Path("run"), *SMALL, *options)
    assert found["delivered_kwh"] > 0.85 * 20  # An even split would be 0.83 kW, and so nothing.
    assert found["worst_share"] > 0


def test_a_log_of_several_sites_says_so_and_one_can_be_chosen():
    places = ["Dock Lane, Northby"] * 2 + ["Hill Lane", "1.10", "1.1"]
    rows = (
        f'{k},2024-03-14 08:00,2024-03-14 08:30,{k + 1},"{at}"\n' for k, at in enumerate(places)
    )
    Path("log.csv").write_text("charger,arrival,departure,energy_kwh,site\n" + "".join(rows))
    (note,) = (note for note in Site(sessions=Path("log.csv")).notes if "4 sites" in note)
    assert all(repr(place) in note for place in places)
    advice = note.partition("as in ")[2].removesuffix(".")
    (site,) = load_config(*SMALL, "problem.sessions=log.csv", advice).build_problems()
    assert (site.N, site.stays.need.sum()) == (2, 3)
    assert Site(sessions=Path("log.csv"), site="1.10").stays.row.tolist() == [4]
    assert Site(sessions=Path("log.csv"), site="hill").stays.row.tolist() == [3]
    for name, words in {"lane": "fits 2 sites", "Dale": "not among.*'Hill Lane'"}.items():
        with pytest.raises(InputError, match=words):
            Site(sessions=Path("log.csv"), site=name)


def test_a_car_waits_for_the_cheap_hours_and_is_still_filled(tmp_path):
    sessions, prices = log([("A", "08:00", "13:00", 9.9)]), tariff([3] * 11 + [-1] * 2 + [3] * 11)
    options = f"problem.sessions={sessions}", f"problem.prices={prices}"
    found = train(tmp_path / "run", *SMALL, *options, "problem.rounds_per_slot=32")
    close([found["uncontrolled_cost"], found["offline_cost"]], [29.7, -9.9], 1e-6)
    close([found["delivered_kwh"], found["cost"]], [9.9, -9.9], 1e-3)


def test_the_price_that_a_car_meets_within_a_slot_shows_no_shortage():
    site = Site(sessions=log([("A", "08:00", "13:00", 9), ("B", "08:05", "13:00", 9)]))
    shortages = []
    for step in 1, 2:
        terms = {name: values[0] for name, values in site.draw(torch.tensor([step])).items()}
        none = torch.zeros_like(terms["total"])
        shortages.append(site.planner.act(none, none + 10, terms)["shortage"].max().item())
    assert shortages == [1, 0]


def test_a_resumed_run_and_a_batch_give_the_same_schedule(tmp_path):
    week = "problem=site", "N=5", "problem.days=1", "problem.slot_minutes=120", "problem.loss=0.2"
    options = *week, "problem.rounds_per_slot=12", "problem.start=2024-03-14"
    train(tmp_path / "whole", *options, "seed=1")
    train(tmp_path / "batch", *options, "runs=2")
    play = Rounds.play

    def interrupted(self, last):
        if self.t > 30:
            signal.raise_signal(signal.SIGINT)
        return play(self, min(last, self.t + 5))

    with mock.patch.object(Rounds, "play", interrupted):
        assert dopd(*options, "seed=1", f"hydra.run.dir={tmp_path / 'cut'}").code == 130
    assert dopd(f"resume={tmp_path / 'cut'}").code == 0
    whole, cut, batched = (
        table(tmp_path / name / "schedule.csv") for name in ("whole", "cut", "batch/seed=1")
    )
    assert cut == whole
    close(*([float(row["kw"]) for row in rows] for rows in (batched, whole)), 1e-5)


def test_a_run_that_falls_short_or_stops_early_says_so():
    options = *SMALL, f"problem.sessions={log()}", "problem.rounds_per_slot=1"
    assert "fell well short" in dopd(*options, "hydra.run.dir=short").out
    early = dopd(*options, "T=2", "hindsight=false", "hydra.run.dir=early").out
    assert "stopped at 2024-03-14T08:30:00" in early
    assert "offline" not in early


def test_the_central_rules_by_hand():
    """One car at a time. The second must start at once, and the first leaves sooner."""
    cars = [("A", "08:00", "10:00", 6), ("B", "08:00", "11:00", 18)]
    stays = Site(sessions=log(cars), limit_kw=6, charger_kw=6, slot_minutes=60).stays
    close(oracle.uncontrolled(stays).load(11)[8:], [12, 6, 6])
    close(oracle.earliest_deadline_first(stays, 6).served(stays), [6, 12])
    laxity = oracle.least_laxity_first(stays, 6)
    close(laxity.kw[laxity.slot == 8][np.argsort(laxity.session[laxity.slot == 8])], [0, 6])
    close(oracle.offline_optimum(stays, 6, None).served(stays), [4.5, 13.5], 1e-7)


def test_the_offline_optimum_has_the_most_energy_and_then_the_least_cost():
    """Against a model with a variable for each car and minute."""
    stays = Site(sessions=log(workday(4, seed=1)), slot_minutes=60).stays
    prices, minutes = rand(24).numpy() * 100 - 30, np.arange(8 * 60, 15 * 60)
    middles = (minutes + 0.5) / 60
    there = (stays.arrives[:, None] < middles) & (middles < stays.leaves[:, None])
    most = stays.power[:, None] * there / 60
    for limit in (3, 10):
        kw = cp.Variable(most.shape, nonneg=True)
        bounds = [kw <= most, kw.sum(1) <= stays.need, kw.sum(0) <= limit / 60]
        energy = cp.Problem(cp.Maximize(kw.sum()), bounds).solve(cp.CLARABEL)
        bounds.append(kw.sum() >= energy - 1e-7)
        cost = cp.Problem(cp.Minimize(kw.sum(0) @ prices[minutes // 60]), bounds).solve(cp.CLARABEL)
        found = oracle.offline_optimum(stays, limit, prices).measures(stays, prices)
        close([found["delivered_kwh"], found["cost"]], [energy, cost], 1e-5)


def test_plans_are_projected_as_cvxpy_does():
    x, weights = 12 * rand(40, 5) - 3, 1 + rand(5, seed=1)
    most, total = 5 * (rand(40, 5, seed=2) - 0.2).relu(), 15 * (rand(40, 1, seed=3) - 0.1).relu()
    v = cp.Variable((40, 5), nonneg=True)
    bounds = [v <= most.numpy(), v @ weights.numpy() <= total[:, 0].numpy()]
    cp.Problem(cp.Minimize(cp.sum_squares(v - x.numpy())), bounds).solve(cp.CLARABEL)
    least = rand(40, 5, seed=4)
    close(Plans(least, most, weights, total, 1.0)(x + least) - least, v.value, 1e-3)


def test_a_stay_of_weeks_is_cut_short_and_empty_days_are_not_played():
    cars = [("A", "08:00", "09:00", 5), ("B", "2024-03-18 08:00", "2024-05-01 08:00", 33)]
    site = Site(sessions=log(cars), limit_kw=3.3, slot_minutes=60)
    assert site.steps == 1 + 24 + 2 * (10 + 5)
    assert any("Ended 1 long stay at 2024-03-20T14:00" in note for note in site.notes)


def test_the_agents_and_rounds_follow_from_the_whole_logs_chargers_alone():
    crowded = [(k, "08:00", "09:00", 5) for k in range(100)]
    idle = [(k, f"2024-03-{k % 20 + 1:02} 08:00", "2024-03-21 08:00", 5) for k in range(100)]
    for cars in (crowded, idle, crowded * 2):
        site = Site(sessions=log(cars), days=1)
        assert (site.N, site.rounds_per_step, site.planner.horizon.even_kw) == (100, 256, 0.2)
    assert Site(sessions=log(crowded), N=130).rounds_per_step == 384
    with pytest.raises(InputError, match="names 100 chargers, but N=99"):
        Site(sessions=log(crowded), N=99)


def test_sessions_with_no_charger_take_free_agents_and_then_share_them():
    sessions = log([("", f"{h:02}:00", f"{h + 3:02}:00", 5) for h in range(6)])
    site = Site(sessions=sessions)
    assert site.agents["session"].shape[:2] == (20, 1)
    assert any("give their number as N" in note for note in site.notes)
    found = train(Path("run"), *SMALL, f"problem.sessions={sessions}", "N=2", *QUICK)
    close(found["delivered_kwh"], 30, 1e-6)


def test_an_old_run_folder_keeps_its_sockets_for_agents():
    options = *SMALL, f"problem.sessions={log()}", *QUICK
    whole = train(Path("whole"), *options, "problem.legacy=true")
    train(Path("old"), *options, "problem.legacy=true", "T=32")
    manifest = Path("old/run.yaml")
    manifest.write_text(
        manifest.read_text()
        .replace("    legacy: true\n", "")
        .replace("format_version: 4", "format_version: 2")
    )
    assert "legacy" not in manifest.read_text()
    assert dopd("resume=old", f"T={whole['T']}").code == 0
    assert summary(Path("old"))["N"] == 4
    assert table(Path("old/schedule.csv")) == table(Path("whole/schedule.csv"))


def test_slots_and_days_follow_the_logs_clock_when_it_changes():
    cars = [("A", "2024-10-27 01:00", "2024-10-27 04:00", 5)]
    cars += [("B", f"2024-10-{day}", "2024-10-28 09:00", 5) for day in ("27 23:30", "28 00:00")]
    site = Site(sessions=log(cars), zone="Europe/Paris", days=1, slot_minutes=60)
    assert site.stays.row.tolist() == [1, 2]
    labels = [site.stays.clock.label(slot)[11:] for slot in site.slots[:4]]
    assert labels == ["01:00:00+02:00", "02:00:00+02:00", "02:00:00+01:00", "03:00:00+01:00"]


@pytest.mark.parametrize(
    ("log_offset", "price_offset", "zone", "at_eight", "said"),
    [
        ("", "", None, 8, None),
        ("-07:00", "+00:00", None, 15, None),
        ("", "+00:00", "America/Los_Angeles", 15, None),
        ("", "+00:00", None, 8, "The log names no time zone"),
        ("-07:00", "", None, 8, "The prices name no time zone"),
    ],
)
def test_prices_meet_the_log_on_one_clock(log_offset, price_offset, zone, at_eight, said):
    prices = tariff(np.arange(96) / 2, offset=price_offset, minutes=30)
    site = Site(sessions=log(offset=log_offset), prices=prices, zone=zone, slot_minutes=60)
    close(site.prices[site.slots[0]], at_eight + 0.25)
    doubts = [note[: len(said or "")] for note in site.notes if "no time zone" in note]
    assert doubts == ([said] if said else [])
    assert any("known a day ahead" in note for note in site.notes)


def test_prices_are_repeated_only_with_a_note():
    site = Site(sessions=log(), prices=tariff(range(24), "2020-01-01 00:00"), slot_minutes=60)
    close(site.prices[8:12], [8, 9, 10, 11])
    assert any("for every day" in note for note in site.notes)
    overnight = log([("A", "22:00", "2024-03-15 04:00", 5)])
    site = Site(sessions=overnight, prices=tariff(range(26)), slot_minutes=60)
    close(site.prices[24:28], [24, 25, 2, 3])
    assert any("repeated their last day" in note for note in site.notes)
    with pytest.raises(InputError, match=r"prices run from 2024-03-01.*charge from 2024-03-14T22"):
        Site(sessions=overnight, prices=tariff(range(48), "2024-03-01 00:00"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"limit_kw": 0}, "limit_kw must be from"),
        ({"charger_kw": torch.nan}, "charger_kw must be from"),
        ({"days": 1e9}, "days must be from"),
        ({"slot_minutes": 7}, "must divide a day"),
        ({"start": "14/3/24"}, "such as 2024-03-14"),
        ({"start": "2025-01-01"}, "the log runs from 2024-03-14 to 2024-03-14"),
        ({"start": "2024-03-14T10:05", "days": 0.01, "legacy": True}, "lasts a whole slot"),
        ({"min_kw": 7}, "min_kw must be from 0 to below 6.6"),
        ({"min_kw": 3, "limit_kw": 2}, "min_kw must be from 0 to below 2"),
        ({"site": "Dock"}, "the log names no site"),
        ({"price_column": "eur"}, "add problem.prices"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        Site(sessions=log(), **options)


def test_an_algorithm_that_cannot_bear_loss_is_refused():
    assert "algorithm=tracking" in refusal("problem=site", "algorithm=dopd", "problem.loss=0.1")


def test_every_dialect_makes_the_same_site(shared_data):
    paths = sorted((shared_data / "dialects").glob("sessions_*"))
    assert paths
    for path in paths:
        stays = Site(sessions=path).stays
        times = [stays.clock.label(slot)[:16] for slot in sorted(stays.arrives)]
        assert times == [f"2024-03-14T{time}" for time in ("08:00", "08:30", "13:00", "22:00")]
        close(stays.need.sum(), 69.5)


def test_the_reported_logs_make_the_right_sites(shared_data):
    fast = shared_data / "reported/log_fast_chargers_two_sites.csv"
    for site, kwh in {None: 184, "Ferry Road, Exton": 144, "Mill Yard, Exton": 40}.items():
        stays = Site(sessions=fast, site=site).stays
        close(oracle.least_laxity_first(stays, 100).served(stays).sum(), kwh)
    assert Site(sessions=shared_data / "reported/log_site_renamed.csv").N == 2


def test_caltech_has_its_known_optimum_and_a_morning_comes_near_its_own(shared_data, tmp_path):
    stays = Site(sessions=shared_data / CALTECH, start="2019-05-06", days=3, legacy=True).stays
    assert round(oracle.offline_optimum(stays, 20, None).served(stays).sum(), 1) == 815.3
    options = f"problem.sessions={shared_data / CALTECH}", "problem.start=2019-05-06"
    found = train(tmp_path / "run", "problem=site", *options, "problem.days=1", "T=2048")
    assert found["peak_kw"] <= 20
    assert found["delivered_kwh"] >= 0.95 * found["llf_delivered_kwh"]
