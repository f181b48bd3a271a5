"""The site as the runner plays it: an agent is a charger, and a step a slot or an arrival."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from dopd_torch.algorithms.base import Algorithm
from dopd_torch.algorithms.hard_limit import HardLimit
from dopd_torch.algorithms.tracking import TrackingDOPD
from dopd_torch.errors import InputError
from dopd_torch.network.sequences import GraphSequence
from dopd_torch.problems.base import DEFAULT_AGENTS, Table
from dopd_torch.problems.crashes import Crashes
from dopd_torch.problems.optimum import Optimum
from dopd_torch.problems.site import oracle, report
from dopd_torch.problems.site.agent.planner import Planner
from dopd_torch.problems.site.agent.rewards import Horizon
from dopd_torch.problems.site.scenario import chargers, stays, workplace
from dopd_torch.problems.site.scenario.prices import slot_prices
from dopd_torch.problems.site.scenario.sites import at_site
from dopd_torch.problems.stepped import SteppedProblem
from dopd_torch.readers import read_sessions
from dopd_torch.rows import Rows
from dopd_torch.sets import Projection

_USUAL_LIMIT_KW = 20.0
_MOST_DAYS = 366
_MOST_KW = 1e7
_DEGREE = 12  # With fewer neighbours, spare share takes longer to find a charger that is short.


class Site(SteppedProblem):
    """In each slot the chargers agree on plans, and draw the first slot of them under `HardLimit`.

    A charger knows only the cars that are plugged into it, the limit, the number of chargers, and
    the next day's prices. `legacy` builds the site that old run folders were played on.
    """

    affine = True
    traceable = True

    def __init__(
        self,
        N: int | None = None,
        seed: int = 0,
        sessions: Path | None = None,
        limit_kw: float | None = None,
        start: str | None = None,
        days: float | None = None,
        charger_kw: float = 6.6,
        slot_minutes: int = 15,
        energy: str = "delivered",
        zone: str | None = None,
        prices: Path | None = None,
        price_column: str | None = None,
        rounds_per_slot: int | None = None,
        site: str | None = None,
        min_kw: float = 0.0,
        legacy: bool = False,
        crashes: Any = None,
    ) -> None:
        _check(limit_kw, days, charger_kw, slot_minutes, rounds_per_slot)
        if price_column is not None and prices is None:
            raise InputError("problem.price_column needs a file; add problem.prices=FILE")
        if sessions is None:
            N = N or DEFAULT_AGENTS
            log, limit_kw = workplace.generate_log(N, start, days, seed), limit_kw or float(N)
        else:
            log = read_sessions(sessions, energy, zone)
        notes = list(log.notes)
        log = at_site(log, site, notes)
        if limit_kw is None:
            notes.append(f"Took a limit of {_USUAL_LIMIT_KW:g} kW; give yours as problem.limit_kw.")
        self.limit_kw = limit_kw or _USUAL_LIMIT_KW
        if not 0 <= min_kw < (most := min(charger_kw, self.limit_kw)):
            raise InputError(
                f"problem.min_kw must be from 0 to below {most:g}, the lesser of "
                f"problem.charger_kw and problem.limit_kw, not {min_kw:g}"
            )

        # The stays that are played, the steps at which chargers decide, and the prices.
        played = stays.stays_in(log, start, days, 60 * slot_minutes, charger_kw, notes)
        if legacy or not sessions:  # So every seed of the workplace has the same steps.
            played = played.in_whole_slots()
        elif energy == "delivered":  # What a driver asks for proves nothing about the charger.
            played = stays.with_proven_power(played, notes)
        stays.note_unfillable(played, notes)
        self.stays = stays.without_long_tail(played, self.limit_kw, notes)
        self.times = self.stays.decision_times() if sessions else workplace.opening_slots(played)
        self.slots = self.times.astype(np.int64)
        self.prices, self.price_name = None, ""
        if prices is not None:
            count = self.slots[-1] + self.stays.clock.slots_a_day
            found = slot_prices(prices, price_column, zone, self.stays, count, notes)
            self.prices, self.price_name = found

        # The agents, and the rounds that they get for a step.
        if sessions and legacy:
            cars, rounds = chargers.by_socket(self.stays)
        else:
            size = chargers.count_chargers(log, N, notes)
            cars = chargers.by_charger(self.stays, size)
            # The generated workplace is known to be full, so it needs no more rounds if large.
            rounds = chargers.usual_rounds(size) if sessions else chargers.ROUNDS
        if min_kw:  # Cars that take turns hand whole shares over, which takes longer.
            rounds *= 2
        rounds = rounds_per_slot or rounds
        graph = GraphSequence.random(len(cars["need"]), _DEGREE, seed)
        super().__init__(graph, seed, steps=len(self.slots), rounds_per_step=rounds, **cars)
        self.notes, self.generated = notes, sessions is None
        horizon = Horizon(played.clock.slot_hours, self.limit_kw / self.N)
        self.planner = Planner(horizon, charger_kw, min_kw)
        self.outages = self._outages(crashes) if crashes else None

    def present(self, rounds: Tensor) -> Tensor | None:
        hours = self.slots[rounds.cpu().numpy() - 1] * self.stays.clock.slot_hours
        return self.outages.crashes.present(hours) if self.outages else None

    def wrap_algorithm(self, algorithm: Algorithm) -> HardLimit:
        if self.outages and self.generated and len(self.agents["need"]) > self.N:
            # A batch has one list of who is down, but each seed numbers its chargers anew.
            raise InputError(
                "runs=K cannot batch problem.crashes at the generated site; use -m seed=..."
            )
        if self.planner.min_kw and isinstance(algorithm, TrackingDOPD):
            # Plans that flicker around `min_kw` would raise the penalty until none could move.
            algorithm.most_factor = 4
        return HardLimit(algorithm, self.limit_kw, self.planner.demand)

    def feasible_set(self) -> Projection:
        return self.step_set(self._reveal(1, {}))

    def step_set(self, draw: Rows) -> Projection:
        return self.planner.plans(draw)

    def start(self) -> Tensor:
        return self.agents["need"].new_zeros(len(self.agents["need"]), len(self.planner.room))

    def draw(self, steps: Tensor) -> Rows:
        each = [self._reveal(step, self.done) for step in steps.tolist()]
        return {name: torch.stack([known[name] for known in each]) for name in each[0]}

    def cost(self, x: Tensor, draw: Rows) -> Tensor:
        return self.planner.cost(x, draw)

    def constraint(self, x: Tensor, draw: Rows) -> Tensor:
        return self.planner.overload(x)

    def act(self, state: Rows, draw: Rows) -> Rows:
        return self.planner.act(state["drawn"], state["lam"][:, :1], draw)

    def step_charge(self, x: Tensor, draw: Rows) -> tuple[Tensor, Tensor]:
        """A step is judged by the kWh that it delivers, and by the sum of the set-points."""
        set_points, kw = self.planner.deal(x[:, :1], draw)
        return -kw.sum() * self.stays.clock.slot_hours, set_points.sum()[None] - self.limit_kw

    def step_optimum(self, draw: Rows) -> Optimum:
        """What the offline optimum delivers, so that regret is the kWh lost to it."""
        return Optimum(-float(self._best_kwh[int(draw["step"][0]) - 1]))

    def facts(self) -> dict[str, Any]:
        return self._comparison.facts()

    def remarks(self, summary: dict[str, Any]) -> list[str]:
        return list(self._comparison.remarks(summary))

    def figures(self, x: Tensor) -> dict[str, Figure]:
        return self._comparison.figures()

    def schedule(self) -> Table:
        return self._comparison.schedule()

    def decisions(self, x: Tensor) -> Table:
        return self._comparison.sessions()

    def _outages(self, crashes: Any) -> oracle.Outages:
        sessions = self.agents["session"].flatten(1).long()
        agent = np.zeros(len(self.stays.row) + 1, np.int64)  # Sessions count from 1.
        agent[sessions.numpy()] = np.arange(self.N)[:, None]
        played = np.flatnonzero(self.stays.arrives < self.stays.ends)  # No other has an agent.
        ids = {self.stays.charger[k]: int(agent[k + 1]) for k in played}
        self.notes.append("Of the central rules, only the offline optimum suffers the crashes.")
        return oracle.Outages(Crashes(crashes, ids, self.N, "hours"), agent[1:])

    def _reveal(self, step: int, done: Rows) -> Rows:
        """Hands the chargers the cars that are plugged in now, and the next day's prices."""
        time, slot = float(self.times[step - 1]), int(self.slots[step - 1])
        cars, ahead = chargers.plugged_in(self.agents, time), None
        if self.prices is not None:
            ahead = torch.from_numpy(self.prices[slot : slot + self.stays.clock.slots_a_day])
        if (present := self.present(torch.tensor([step]))) is not None:
            up = present[0].repeat(len(cars["need"]) // self.N).to(cars["need"].device)
            cars["slots"] = cars["slots"] * up[:, None]  # A crashed charger gives its cars nothing.
        now = torch.full_like(cars["session"][:, :1], step)
        lot = self.uniform("turn", now[0]).T
        return self.planner.terms(cars, done, time - slot, ahead, lot) | {"step": now}

    @cached_property
    def _best(self) -> oracle.Charges:
        return oracle.offline_optimum(self.stays, self.limit_kw, self.prices, self.outages)

    @cached_property
    def _best_kwh(self) -> np.ndarray:
        """For each step. A slot's energy is counted at the first of its steps."""
        kw = self._best.load(self.slots[-1] + 1)[self.slots]
        return kw * self.stays.clock.slot_hours * (np.diff(self.slots, prepend=-1) > 0)

    @cached_property
    def _comparison(self) -> report.Comparison:
        solved = any(optimum is not None for _, optimum in self.step_costs)
        return report.Comparison(
            self.stays,
            self.limit_kw,
            self.planner.min_kw,
            self.prices,
            self.price_name,
            report.charges_in(self.log, self.slots),
            self._best if solved else None,
            until=int(self.slots[len(self.step_costs) - 1]) + 1,
            yardstick="offline_" if self.outages else "llf_",
        )


def _check(
    limit_kw: float | None, days: float | None, charger_kw: float, minutes: int, rounds: int | None
) -> None:
    for name, value, least, most in (
        ("limit_kw", limit_kw, 0.001, _MOST_KW),
        ("charger_kw", charger_kw, 0.001, _MOST_KW),
        ("days", days, 0.01, _MOST_DAYS),
        ("rounds_per_slot", rounds, 1, 1e6),
    ):
        if value is not None and not least <= value <= most:
            raise InputError(f"problem.{name} must be from {least:g} to {most:,.0f}, not {value:g}")
    if not 1 <= minutes <= 120 or 24 * 60 % minutes:
        raise InputError(
            f"problem.slot_minutes must divide a day and be at most 120, as 5, 15 and 60 do, "
            f"not {minutes}"
        )
