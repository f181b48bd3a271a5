"""Chargers and vehicles know neither the future, nor what no message has brought them."""

from pathlib import Path

import pytest
import torch
from causality import assert_no_faster_than_messages, decisions_by_round, first_differences
from helpers import engine_for

from dopd_torch.problems.charging import Charging

EARLY = ["A,14 08:00,14 12:00,14", "B,14 08:00,30 10:00,9", ",14 08:30,14 11:00,6"]


def site_decisions(rows, rounds, *options):
    lines = (row.split(",") for row in rows)
    text = "".join(f"{at},2024-03-{a},2024-03-{b},{kwh}\n" for at, a, b, kwh in lines)
    Path("log.csv").write_text("charger,arrival,departure,energy_kwh\n" + text)
    engine, (site,) = engine_for(
        "problem=site", "problem.sessions=log.csv", "problem.slot_minutes=60", *options
    )
    return decisions_by_round(engine, rounds), site


def test_a_sites_future_changes_no_earlier_decision():
    options = "problem.limit_kw=8", "problem.rounds_per_slot=4", "N=4"
    one, _ = site_decisions([*EARLY, "C,14 11:00,14 13:00,5"], 20, *options)
    for later in (
        ["0,14 11:00,14 13:00,9", "C,14 11:00,14 12:00,5"],  # A charger that is new to the log.
        ["A,14 11:00,14 13:00,9"] * 3,  # Cars that overlap on one charger.
        [",14 11:00,14 13:00,9"] * 6,  # More cars with no charger than there are chargers.
        ["C,19 11:00,19 13:00,50"],  # The replay of the long stay goes on for longer.
    ):
        other, _ = site_decisions([*later, *EARLY], 20, *options)
        assert first_differences(one, other).min() == 17  # The first round of 11:00.


def test_a_car_is_not_known_before_it_arrives_within_a_slot():
    options = "problem.limit_kw=8", "problem.rounds_per_slot=4", "N=4"
    one, other = (
        site_decisions([*EARLY, f"C,14 {stay}"], 12, *options)[0]
        for stay in ("08:40,14 09:00,5", "08:50,14 13:00,9")
    )
    assert first_differences(one, other).min() == 9  # After the steps at 08:00 and 08:30.


def test_a_cars_need_reaches_other_chargers_hop_by_hop():
    others = [f"{k},14 08:00,14 12:00,{10 + k % 7}" for k in range(1, 60)]
    (one, site), (other, _) = (
        site_decisions([f"0,14 08:00,14 12:00,{kwh}", *others], 8, "problem.limit_kw=60")
        for kwh in (2, 20)
    )
    assert_no_faster_than_messages(one, other, site.graph.edge_index, 0)


@pytest.fixture
def fleet_decisions(monkeypatch):
    """Plays a fleet in which the prices are doubled for the chosen rounds and vehicles."""
    draw = Charging.draw

    def play(chosen):
        def changed(self, rounds):
            price = draw(self, rounds)["price"]
            dearer = chosen(rounds[:, None], torch.arange(self.N)).expand(price.shape[:2])
            price[:, :, :12][dearer] *= 2
            return {"price": price}

        monkeypatch.setattr(Charging, "draw", changed)
        engine, (fleet,) = engine_for("problem=charging", "N=40")
        return decisions_by_round(engine, 10), fleet.graph.edge_index

    return play


def test_a_fleets_later_prices_change_no_earlier_decision(fleet_decisions):
    one, other = (fleet_decisions(lambda t, _, k=k: t >= k)[0] for k in (6, 99))
    assert first_differences(one, other).min() == 6  # The plan for round 7, which has paid round 6.


def test_a_vehicles_prices_reach_others_hop_by_hop(fleet_decisions):
    (one, edges), (other, _) = (fleet_decisions(lambda _, i, k=k: i == k) for k in (3, -1))
    assert_no_faster_than_messages(one, other, edges, 3)
