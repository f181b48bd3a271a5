"""The fleet as the runner plays it: an agent is a vehicle."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from dopd_torch.problems.base import DEFAULT_AGENTS, Problem, Table, gossip_graph
from dopd_torch.problems.charging import agent, oracle, report, scenario
from dopd_torch.problems.optimum import Optimum
from dopd_torch.readers import SLOT_HOURS, SLOTS
from dopd_torch.rows import Rows
from dopd_torch.sets import Projection


class Charging(Problem):
    """x_i is a vehicle's power in each slot, in kW, and g_i = x_i - feeder_kw.

    Each slot has a price of 19 to 35 per MWh. Each round, each vehicle's price in each slot is that
    times a draw from [0.8, 1.2].
    """

    affine = True
    traceable = True

    def __init__(
        self,
        N: int | None = None,
        seed: int = 0,
        vehicles: Path | None = None,
        feeder_kw: float = 0.8,
        directed: bool = False,
    ) -> None:
        rng = np.random.default_rng([seed, 4])
        prices = torch.from_numpy(rng.uniform(19, 35, SLOTS))
        fleet = scenario.fleet_behind(feeder_kw, vehicles, N or DEFAULT_AGENTS, rng)
        size = len(fleet.ids)
        super().__init__(
            gossip_graph(size, seed, directed),
            seed,
            power=torch.from_numpy(scenario.most_power(fleet)),
            need=torch.from_numpy(fleet.energy / SLOT_HOURS),
            tariff=(prices * SLOT_HOURS / 1000).expand(size, -1),  # Of 1 kW for one slot.
        )
        self.ids, self.feeder_kw, self.notes = fleet.ids, feeder_kw, list(fleet.notes)
        self.prices = prices

    def feasible_set(self) -> Projection:
        return agent.plans(self.agents)

    def start(self) -> Tensor:
        return torch.zeros_like(self.agents["power"])  # Projected, this charges evenly.

    def draw(self, rounds: Tensor) -> Rows:
        return {"price": self.uniform("price", rounds, 0.8, 1.2, SLOTS).mul_(self.agents["tariff"])}

    def cost(self, x: Tensor, draw: Rows) -> Tensor:
        return agent.bill(x, draw["price"])

    def constraint(self, x: Tensor, draw: Rows) -> Tensor:
        return agent.overload(x, self.feeder_kw)

    def hindsight(self, t: int) -> Optimum:
        return oracle.hindsight(self.agents, self.totals["price"], t, self.feeder_kw)

    def round_metrics(self, usage: Tensor) -> Rows:
        return {"mean_overload": usage.amax(1).relu() / (self.feeder_kw * self.N)}

    def metrics(self, x: Tensor) -> dict[str, float]:
        return {"missing_kwh": float((self.agents["need"] - x.sum(1)).relu().max()) * SLOT_HOURS}

    def remarks(self, summary: dict[str, Any]) -> list[str]:
        return [f"Each round's worst slot was {summary['mean_overload']:.2%} over, on average."]

    def decisions(self, x: Tensor) -> Table:
        return report.plan_table(self.ids, x)

    def figures(self, x: Tensor) -> dict[str, Figure]:
        return {"charging": report.plan_figure(x, self.prices, self.feeder_kw)}
