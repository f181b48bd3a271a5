"""Routing as an online problem, in the paper's form and in a direct one."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from dopd_torch.errors import InputError
from dopd_torch.problems.base import DEFAULT_AGENTS, Problem, Table
from dopd_torch.problems.optimum import Optimum
from dopd_torch.problems.routing import agent, oracle, report, scenario
from dopd_torch.problems.wireless.channels import is_measured, running_sums
from dopd_torch.problems.wireless.scenario import refuse_without_file
from dopd_torch.rows import Rows
from dopd_torch.sets import Projection


class Routing(Problem):
    """Each source splits its time between idling (slot 0) and its own links (slots 1, 2, ...).

    With R_it the running mean of its rates, laid out as in the paper:

    - `form="paper"`: x_i = (z_i, shares), f_it = |z_i - R_it shares|^2 / 2, g_i = r_min / N - z_i.
    - `form="direct"`: x_i = shares, no cost, and g_it = r_min / N - R_it shares.

    `backfill` tells a replay's sources each link's first reading in round 1, as older runs did.
    """

    affine = True
    traceable = True

    def __init__(
        self,
        N: int | None = None,
        seed: int = 0,
        links: Path | None = None,
        sinks: list[str] | None = None,
        r_min: float = 0.001,
        form: str = "paper",
        replay: bool = False,
        directed: bool = False,
        backfill: bool = False,
    ) -> None:
        if form not in ("paper", "direct"):
            raise InputError(f"problem.form must be paper or direct, not {form}")
        if not 0 <= r_min < math.inf:
            raise InputError(f"problem.r_min must be 0 or more, not {r_min}")
        if links is None:
            refuse_without_file(sinks, replay)
            mesh = scenario.generate(N or DEFAULT_AGENTS, seed, r_min)
        else:
            mesh = scenario.from_file(links, sinks, seed, replay, backfill)
            scenario.refuse_unworkable(mesh, r_min, directed, links)
        super().__init__(scenario.message_graph(mesh, directed), seed, **scenario.own_rows(mesh))
        self.mesh, self.r_min, self.form, self.notes = mesh, r_min, form, list(mesh.notes)
        self.slot, self.z_size = 1 + mesh.slot, mesh.N if form == "paper" else 0

    def draw(self, rounds: Tensor) -> Rows:
        sums = running_sums(self.mesh.channel, self.agents, rounds, self.totals, squares=False)
        rate = sums["samples"].div_(rounds[:, None, None])
        if self.mesh.channel.totals:  # A replay.
            rate.mul_(is_measured(self.agents, rounds))
        return {"rate": rate}

    def limit_links(self, live: Tensor, edges: Rows, rounds: Tensor) -> Tensor:
        return scenario.working_links(self.mesh.channel, live, edges, rounds)

    def memory_needed(self) -> float:
        return scenario.BYTES_A_PRICE * self.N**2

    def feasible_set(self) -> Projection:
        return agent.feasible_set(self.agents, self.z_size)

    def start(self) -> Tensor:
        rows, _, slots = self.agents["sign"].shape  # Projected, zeros share the time evenly.
        return self.agents["sign"].new_zeros(rows, self.z_size + slots)

    def cost(self, x: Tensor, draw: Rows) -> Tensor:
        if self.form == "direct":
            return x.new_zeros(len(x))
        z, shares = self._split(x)
        return agent.mismatch(z, shares, self.agents, draw["rate"])

    def constraint(self, x: Tensor, draw: Rows) -> Tensor:
        part = self.r_min / self.N
        if self.form == "direct":
            wanted = x.new_full((len(x), self.N), part)
            return agent.less_rates(wanted, x, self.agents, draw["rate"])
        return part - self._split(x)[0]

    def tally(self, draws: Rows) -> None:
        if self.form == "paper" and self.N <= oracle.EXACT_SOURCES:
            oracle.add_moments(self.totals, draws["rate"])

    def hindsight(self, t: int) -> Optimum:
        if self.form == "direct":
            return Optimum(0.0)
        if self.N > oracle.EXACT_SOURCES:
            return Optimum(0.0, "lower bound")  # No cost is negative.
        return oracle.least_cost(self.mesh, self.totals, t, self.r_min)

    def metrics(self, x: Tensor) -> dict[str, float]:
        return {"min_rate": float((self.mesh.end_to_end() @ self._link_shares(x)).min())}

    def facts(self) -> dict[str, Any]:
        return {"r_min": self.r_min}

    def remarks(self, summary: dict[str, Any]) -> list[str]:
        return report.closing_lines(summary, self.r_min, self.form)

    def decisions(self, x: Tensor) -> Table:
        return report.decisions(self.mesh, x[:, self.z_size].numpy(), self._link_shares(x))

    def figures(self, x: Tensor) -> dict[str, Figure]:
        return report.figures(self.mesh, self._link_shares(x), self.r_min)

    def _split(self, x: Tensor) -> Sequence[Tensor]:
        return x.split_with_sizes([self.z_size, x.size(1) - self.z_size], 1)

    def _link_shares(self, x: Tensor) -> np.ndarray:
        return x.numpy()[self.mesh.src, self.z_size + self.slot]
