"""Joins the four parts of `problem=dispatch`."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from dopd_torch.problems.base import DEFAULT_AGENTS, Problem, Table, gossip_graph
from dopd_torch.problems.crashes import Crashes
from dopd_torch.problems.dispatch import agent, oracle, report
from dopd_torch.problems.dispatch.scenario import generate_case, load_case, trimmed_limits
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
        units = load_case(case, shunts) if case else generate_case(N or DEFAULT_AGENTS, seed)
        size, terms = len(units.row), units.polynomial
        columns = {"c0": terms[:, 0], "c1": terms[:, 1], "higher": terms[:, 2:]}
        columns |= {"slopes": units.slopes, "intercepts": units.intercepts}
        columns |= {"lower": units.lower[:, None], "upper": units.upper[:, None]}
        limits = units.lower, units.upper
        low, high = next(trimmed_limits(*limits, units.demand)) if trim_limits else limits
        columns["start"] = (low + high)[:, None] / 2
        columns["share"] = np.full((size, 1), units.demand / size)
        agents = {name: torch.tensor(np.ascontiguousarray(v)) for name, v in columns.items()}
        super().__init__(gossip_graph(size, seed, directed), seed, **agents)
        self.case, self.demand, self.notes = units, units.demand, units.notes
        # What a shortfall is a share of. Some cases have only loads that can be turned down.
        self.load = max(self.demand, 0) or float(-units.lower.clip(max=0).sum()) or 1.0
        ids = {str(row): k for k, row in enumerate(units.row.tolist())} if crashes else {}
        self.crashes = Crashes(crashes, ids, size, "rounds") if crashes else None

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
        return ["generator", "mw"], zip(
            self.case.row.tolist(), (x[:, 0] * self._up()).tolist(), strict=True
        )

    def figures(self, x: Tensor) -> dict[str, Figure]:
        marginal_cost = agent.marginal_cost(self.agents, self.start())
        return {"dispatch": report.merit_order(self.case, x * self._up()[:, None], marginal_cost)}

    def _up(self) -> Tensor:
        present = self.present(torch.tensor([self.rounds_played]))
        return torch.ones(self.N, dtype=torch.bool) if present is None else present[0]
