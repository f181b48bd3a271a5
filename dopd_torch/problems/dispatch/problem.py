"""Dispatch as the runner plays it: an agent is a generator."""

from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from dopd_torch.problems.base import DEFAULT_AGENTS, Problem, Table, gossip_graph
from dopd_torch.problems.dispatch import agent, oracle, report, scenario
from dopd_torch.problems.optimum import Optimum
from dopd_torch.rows import Rows
from dopd_torch.sets import Box


class Dispatch(Problem):
    """x_i is a generator's output in MW, and g_i = demand / N - x_i.

    Each round, its linear cost term (all of a piecewise-linear cost) is scaled by a draw from
    [0.8, 1.2].
    """

    affine = True
    traceable = True

    def __init__(
        self,
        N: int | None = None,
        seed: int = 0,
        case: Path | None = None,
        directed: bool = False,
        shunts: bool = True,
        trim_limits: bool = True,
        crashes: Any = None,
    ) -> None:
        N = N or DEFAULT_AGENTS
        units = scenario.load_case(case, shunts) if case else scenario.generate_case(N, seed)
        own = {name: torch.tensor(v) for name, v in scenario.handed_out(units, trim_limits).items()}
        super().__init__(gossip_graph(len(units.row), seed, directed), seed, **own)
        self.case, self.demand, self.notes = units, units.demand, units.notes
        # What a shortfall is a share of. Some cases have only loads that can be turned down.
        self.load = max(self.demand, 0) or float(-units.lower.clip(max=0).sum()) or 1.0
        self.crashes = scenario.unit_crashes(crashes, units, "rounds") if crashes else None

    def present(self, rounds: Tensor) -> Tensor | None:
        return self.crashes.present(rounds) if self.crashes else None

    def draw(self, rounds: Tensor) -> Rows:
        return {"scale": self.uniform("scale", rounds, 0.8, 1.2)}

    def feasible_set(self) -> Box:
        return Box(self.agents["lower"], self.agents["upper"])

    def start(self) -> Tensor:
        return self.agents["start"]

    def cost(self, x: Tensor, draw: Rows) -> Tensor:
        return agent.cost(self.agents, x, draw["scale"])

    def constraint(self, x: Tensor, draw: Rows) -> Tensor:
        return self.agents["share"] - x

    def hindsight(self, t: int) -> Optimum:
        if self.crashes:
            return Optimum(oracle.least_with_crashes(self.agents, self.draw, self.crashes, t))
        return Optimum(t * oracle.least_cost(self.agents, self.totals["scale"] / t, self.demand))

    def round_metrics(self, usage: Tensor) -> Rows:
        return {"mean_unserved": usage[:, 0].relu() / self.load}

    def metrics(self, x: Tensor) -> dict[str, float]:
        up = self._up()
        cost = agent.cost(self.agents, x)[up]
        return {"supply": float(x[up].sum()), "listed_cost": float(cost.sum())}

    def facts(self) -> dict[str, Any]:
        return {"demand": self.demand * float(self._up().double().mean())}

    def remarks(self, summary: dict[str, Any]) -> list[str]:
        return [report.closing_line(summary)]

    def decisions(self, x: Tensor) -> Table:
        return report.output_table(self.case, (x[:, 0] * self._up()).numpy())

    def figures(self, x: Tensor) -> dict[str, Figure]:
        marginal_cost = agent.marginal_cost(self.agents, self.start())
        output, demand = x[:, 0] * self._up(), self.facts()["demand"]
        return {"dispatch": report.merit_order(self.case, output, marginal_cost, demand)}

    def _up(self) -> Tensor:
        """Which generators run in the last round that was played."""
        present = self.present(torch.tensor([self.rounds_played]))
        return torch.ones(self.N, dtype=torch.bool) if present is None else present[0]
