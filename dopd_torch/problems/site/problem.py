"""The site as the harness plays it: a step is a slot, and an agent is a charger."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from dopd_torch.algorithms.base import Algorithm
from dopd_torch.algorithms.hard_limit import HardLimit
from dopd_torch.errors import InputError
from dopd_torch.network.sequences import GraphSequence
from dopd_torch.problems.base import DEFAULT_AGENTS, Table
from dopd_torch.problems.optimum import Optimum
from dopd_torch.problems.site import oracle, report
from dopd_torch.problems.site.agent import Planner, Plans
from dopd_torch.problems.site.scenario import chargers, workplace
from dopd_torch.problems.site.scenario.prices import slot_prices
from dopd_torch.problems.site.scenario.stays import stays_in
from dopd_torch.problems.stepped import SteppedProblem
from dopd_torch.readers import read_sessions
from dopd_torch.rows import Rows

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
        legacy: bool = False,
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
        if limit_kw is None:
            notes.append(f"Took a limit of {_USUAL_LIMIT_KW:g} kW; give yours as problem.limit_kw.")
        self.limit_kw = limit_kw or _USUAL_LIMIT_KW
        self.stays = stays_in(log, start, days, 60 * slot_minutes, charger_kw, self.limit_kw, notes)
        # Nothing is decided while the site is empty, so those slots are not played.
        self.slots = self.stays.occupied() if sessions else workplace.opening_slots(self.stays)
        self.prices, self.price_name = None, ""
        if prices is not None:
            count = self.slots[-1] + self.stays.clock.slots_a_day
            found = slot_prices(prices, price_column, zone, self.stays, count, notes)
            self.prices, self.price_name = found
        if sessions and legacy:
            cars, rounds = chargers.by_socket(self.stays)
        else:
            size = chargers.count_chargers(log, N, notes)
            cars = chargers.by_charger(self.stays, size)
            # The generated workplace is known to be full, so it needs no more rounds if large.
            rounds = chargers.usual_rounds(size) if sessions else chargers.ROUNDS
        super().__init__(
            GraphSequence.random(len(cars["need"]), _DEGREE, seed),
            seed,
            steps=len(self.slots),
            rounds_per_step=rounds_per_slot or rounds,
            **cars,
        )
        self.notes = notes
        self.planner = Planner(self.stays.clock.slot_hours, self.limit_kw / self.N, charger_kw)

    def wrap_algorithm(self, algorithm: Algorithm) -> HardLimit:
        return HardLimit(algorithm, self.limit_kw, lambda x: x[:, :1])

    def feasible_set(self) -> Plans:
        return self.step_set(self._known(int(self.slots[0]), {}))

    def step_set(self, draw: Rows) -> Plans:
        return self.planner.plans(draw)

    def start(self) -> Tensor:
        return self.agents["need"].new_zeros(len(self.agents["need"]), len(self.planner.roots))

    def draw(self, steps: Tensor) -> Rows:
        each = [self._known(int(self.slots[step - 1]), self.done) for step in steps.tolist()]
        return {name: torch.stack([known[name] for known in each]) for name in each[0]}

    def cost(self, x: Tensor, draw: Rows) -> Tensor:
        return self.planner.cost(x, draw)

    def constraint(self, x: Tensor, draw: Rows) -> Tensor:
        return self.planner.overload(x)

    def act(self, state: Rows, draw: Rows) -> Rows:
        return self.planner.act(state["drawn"], state["lam"][:, :1], draw)

    def step_charge(self, x: Tensor, draw: Rows) -> tuple[Tensor, Tensor]:
        """A slot is judged by the kWh that it delivers, and by the limit."""
        load = x.sum()[None]
        return -load[0] * self.stays.clock.slot_hours, load - self.limit_kw

    def step_optimum(self, draw: Rows) -> Optimum:
        """What the offline optimum delivers in this slot, so that regret is the kWh lost to it."""
        return Optimum(-float(self._best_load[int(draw["slot"][0])]) * self.stays.clock.slot_hours)

    def facts(self) -> dict[str, Any]:
        return self._comparison.facts()

    def remarks(self, summary: dict[str, Any]) -> list[str]:
        return self._comparison.lines(summary)

    def figures(self, x: Tensor) -> dict[str, Figure]:
        return self._comparison.figures()

    def schedule(self) -> Table:
        return self._comparison.schedule()

    def decisions(self, x: Tensor) -> Table:
        return self._comparison.sessions()

    def _known(self, slot: int, done: Rows) -> Rows:
        """Hands the chargers the cars that are plugged in now, and the next day's prices."""
        cars, ahead = chargers.plugged_in(self.agents, slot), None
        if self.prices is not None:
            ahead = torch.from_numpy(self.prices[slot : slot + self.stays.clock.slots_a_day])
        now = torch.full_like(cars["session"][:, :1], slot)
        return self.planner.terms(cars, done, ahead) | {"slot": now}

    @cached_property
    def _best(self) -> oracle.Charges:
        return oracle.offline_optimum(self.stays, self.limit_kw, self.prices)

    @cached_property
    def _best_load(self) -> np.ndarray:
        return self._best.load(self.slots[-1] + 1)

    @cached_property
    def _comparison(self) -> report.Comparison:
        solved = any(optimum is not None for _, optimum in self.step_costs)
        played = self.slots[: len(self.step_costs)]
        return report.Comparison(
            self.stays,
            self.limit_kw,
            self.prices,
            self.price_name,
            report.charges_in(self.log, self.slots),
            self._best if solved else None,
            until=int(played[-1]) + 1,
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
