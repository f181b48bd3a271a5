"""The site as the harness plays it: a step is a slot, and an agent is a charger."""

import math
from collections.abc import Iterable, Sequence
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
from dopd_torch.problems.base import DEFAULT_AGENTS, require_memory
from dopd_torch.problems.optimum import Optimum
from dopd_torch.problems.site import baselines
from dopd_torch.problems.site.baselines import Charges
from dopd_torch.problems.site.comparison import Comparison
from dopd_torch.problems.site.plan import Horizon, Plans
from dopd_torch.problems.site.prices import slot_prices
from dopd_torch.problems.site.stays import Stays, generate_log, opening_slots, stays_in
from dopd_torch.problems.stepped import SteppedProblem
from dopd_torch.readers import read_sessions
from dopd_torch.rows import Rows, stack_rows

_USUAL_LIMIT_KW = 20.0
_MOST_DAYS = 366
_MOST_KW = 1e7
_DEGREE = 12  # With fewer neighbours, spare share takes longer to find a charger that is short.
_ROUNDS = 128
_GRAIN = 1e9  # What is drawn is rounded down to these parts of a kW, so that no dust is left.


class Site(SteppedProblem):
    """In each slot the chargers agree on plans, and draw the first slot of them under `HardLimit`.

    A charger knows only the car that is plugged into it, the limit, and the next day's prices.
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
    ) -> None:
        _check(limit_kw, days, charger_kw, slot_minutes, rounds_per_slot)
        if price_column is not None and prices is None:
            raise InputError("problem.price_column needs a file; add problem.prices=FILE")
        if sessions is None:
            N = N or DEFAULT_AGENTS
            require_memory(2e4 * N * (days or 7), f"a site with N={N:,}", "choose a smaller N")
            log, limit_kw = generate_log(N, start, days, seed), limit_kw or float(N)
        else:
            log = read_sessions(sessions, energy, zone)
        notes = list(log.notes)
        if limit_kw is None:
            notes.append(f"Took a limit of {_USUAL_LIMIT_KW:g} kW; give yours as problem.limit_kw.")
        self.limit_kw = limit_kw or _USUAL_LIMIT_KW
        self.stays = stays_in(log, start, days, 60 * slot_minutes, charger_kw, self.limit_kw, notes)
        # Nothing is decided while the site is empty, so those slots are not played.
        self.slots = self.stays.occupied() if sessions else opening_slots(self.stays)
        self.prices, self.price_name = None, ""
        if prices is not None:
            count = self.slots[-1] + self.stays.clock.slots_a_day
            found = slot_prices(prices, price_column, zone, self.stays, count, notes)
            self.prices, self.price_name = found
        cars = _by_socket(self.stays, 0 if sessions else N or 0)
        size = len(cars["need"])
        super().__init__(
            GraphSequence.random(size, _DEGREE, seed),
            seed,
            steps=len(self.slots),
            rounds_per_step=rounds_per_slot or _usual_rounds(self.stays, size),
            **cars,
        )
        self.notes, self.charger_kw = notes, charger_kw
        self.horizon = Horizon(self.stays.clock.slot_hours, self.limit_kw / size)

    def wrap_algorithm(self, algorithm: Algorithm) -> HardLimit:
        return HardLimit(algorithm, self.limit_kw, lambda x: x[:, :1])

    def feasible_set(self) -> Plans:
        return self.step_set(self._known(int(self.slots[0]), {}))

    def step_set(self, draw: Rows) -> Plans:
        roots = self.horizon.roots
        return Plans(draw["most"], roots, draw["left"], self.charger_kw * float(roots.norm()))

    def start(self) -> Tensor:
        return self.agents["need"].new_zeros(len(self.agents["need"]), len(self.horizon.roots))

    def draw(self, steps: Tensor) -> Rows:
        each = [self._known(int(self.slots[step - 1]), self.done) for step in steps.tolist()]
        return {name: torch.stack([known[name] for known in each]) for name in each[0]}

    def cost(self, x: Tensor, draw: Rows) -> Tensor:
        return ((draw["bend"] / 2 * x - draw["reward"]) * x).sum(1)

    def constraint(self, x: Tensor, draw: Rows) -> Tensor:
        return x - self.horizon.room.to(x)

    def act(self, state: Rows, draw: Rows) -> Rows:
        drawn = state["drawn"]
        kw = ((drawn * _GRAIN).floor() / _GRAIN).minimum(drawn)
        shortage = self.horizon.shortage(draw["shortage"], state["lam"][:, :1])
        return {
            "x": kw,
            "session": draw["session"],
            "left": draw["left"] - kw,
            "shortage": shortage,
        }

    def step_charge(self, x: Tensor, draw: Rows) -> tuple[Tensor, Tensor]:
        """A slot is judged by the kWh that it delivers, and by the limit."""
        load = x[:, :1].sum(0)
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

    def schedule(self) -> tuple[Sequence[str], Iterable[Sequence[Any]]]:
        stays, ours = self.stays, self._charges()
        entries = zip(ours.slot.tolist(), ours.session.tolist(), ours.kw.tolist(), strict=True)
        return ["time", "session", "charger", "kw"], (
            (stays.clock.label(slot), int(stays.row[k]), stays.charger[k], kw)
            for slot, k, kw in entries
        )

    def decisions(self, x: Tensor) -> tuple[Sequence[str], Iterable[Sequence[Any]]]:
        """What each session came to."""
        stays = self.stays
        served = self._charges().served(stays).round(6)
        columns = stays.row.tolist(), stays.charger, stays.need.tolist(), served.tolist()
        return ["session", "charger", "requested_kwh", "delivered_kwh"], zip(*columns, strict=True)

    def _known(self, slot: int, done: Rows) -> Rows:
        """Each charger's part in this slot, from the car that is plugged in now and no other."""
        agents = self.agents
        here = (agents["first"] <= slot) & (slot < agents["end"])
        session, end, need, power = (
            (agents[name] * here).sum(1, keepdim=True)
            for name in ("session", "end", "need", "power")
        )
        left = done["left"].where(done["session"] == session, need) if done else need
        car = {
            "slots": (end - slot).to(need),
            "left": left * (left * _GRAIN >= 1),
            "need": need.where(need > 0, 1),
            "power": power.where(power > 0, 1),
            "shortage": done.get("shortage", torch.zeros_like(need)),
        }
        ahead = None
        if self.prices is not None:
            ahead = torch.from_numpy(self.prices[slot : slot + self.stays.clock.slots_a_day])
        return self.horizon.terms(car, ahead) | {
            "session": session,
            "slot": torch.full_like(session, slot),
            "shortage": car["shortage"],
        }

    def _charges(self) -> Charges:
        """An entry for each slot of each stay, by time and then by row."""
        step, agent = self.log["session"][:, :, 0].nonzero().T
        session, kw = (self.log[name][step, agent, 0].numpy() for name in ("session", "x"))
        order = np.lexsort((session, step.numpy()))
        return Charges(session[order] - 1, self.slots[step.numpy()[order]], kw[order])

    @cached_property
    def _best(self) -> Charges:
        return baselines.offline_optimum(self.stays, self.limit_kw, self.prices)

    @cached_property
    def _best_load(self) -> np.ndarray:
        return self._best.load(self.slots[-1] + 1)

    @cached_property
    def _comparison(self) -> Comparison:
        solved = any(optimum is not None for _, optimum in self.step_costs)
        played = self.slots[: len(self.step_costs)]
        return Comparison(
            self.stays,
            self.limit_kw,
            self.prices,
            self.price_name,
            self._charges(),
            self._best if solved else None,
            until=int(played[-1]) + 1,
        )


def _usual_rounds(stays: Stays, chargers: int) -> int:
    """Prices and shares move slowly among many chargers, if most of them have no car."""
    idleness = min(chargers / 64, chargers / (2 * stays.cars().max()))
    return _ROUNDS * min(math.ceil(idleness), 4)


def _by_socket(stays: Stays, least: int) -> Rows:
    """[N, the most sessions at a socket], padded with zeros. Sessions count from 1."""
    sockets = stays.sockets()
    # A hair less than the need, so that no sum of what was drawn can round to more.
    need = stays.need / stays.clock.slot_hours * (1 - 1e-12)
    columns = {"first": stays.first, "end": stays.end, "need": need, "power": stays.power}
    columns["session"] = np.arange(len(sockets)) + 1
    owned = (np.flatnonzero(sockets == agent) for agent in range(max(sockets.max() + 1, least)))
    return stack_rows(
        [{k: torch.from_numpy(v[own])[None] for k, v in columns.items()} for own in owned]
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
