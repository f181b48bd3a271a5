"""Least airtime as an online problem with a local constraint for each source."""

import math
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from dopd_torch.errors import InputError
from dopd_torch.problems.base import DEFAULT_AGENTS, Problem, Table
from dopd_torch.problems.mesh import agent, oracle, report, scenario
from dopd_torch.problems.optimum import Optimum
from dopd_torch.problems.wireless.channels import is_measured, running_sums
from dopd_torch.problems.wireless.network import Mesh
from dopd_torch.problems.wireless.scenario import refuse_without_file
from dopd_torch.rows import Rows, by_columns
from dopd_torch.sets import Budget

_LARGE = 1000  # Sources, from which it pays to store their tables by columns.


class MeshRouting(Problem):
    """x_is is the share of its time that source i sends on its link s; they sum to at most 1.

    The cost is the sum of the shares. Source i keeps the row r_min - rate out + rate in <= 0.
    Older run folders resume with `backfill`, as in `Routing`, or with `foresight`, which also sets
    a replay up from its whole trace.
    """

    has_islands = True
    traceable = True

    def __init__(
        self,
        N: int | None = None,
        seed: int = 0,
        links: Path | None = None,
        sinks: list[str] | None = None,
        r_min: float | None = None,
        replay: bool = False,
        window: int | None = None,
        foresight: bool = False,
        backfill: bool = False,
    ) -> None:
        if r_min is not None and not 0 < r_min < math.inf:
            raise InputError(f"problem.r_min must be above 0, not {r_min}")
        if window is not None and not (replay and window >= 1):
            raise InputError("problem.window is 1 or more rounds, and needs problem.replay=true")
        if links is None:
            refuse_without_file(sinks, replay)
            mesh = scenario.generate(N or DEFAULT_AGENTS, seed)
        else:
            mesh = scenario.from_file(links, sinks, seed, replay, backfill, foresight)
        scenario.check_demand(mesh, r_min)
        self.r_min = r_min or scenario.default_demand(mesh, replay and not foresight)
        demand = torch.full((mesh.N, 1), self.r_min, dtype=torch.float64)
        own = mesh.own_links()
        self.fixed_slopes = "rate" in own  # The rates never change.
        if self.fixed_slopes and mesh.N >= _LARGE:  # Rates that are drawn come row after row.
            own = {name: by_columns(table) for name, table in own.items()}
        super().__init__(scenario.message_graph(mesh), seed, r_min=demand, **own)
        # A source has a term in its own row, and in each link's receiver's: -1 if there is none.
        receivers = mesh.by_slot(np.where(mesh.dst < mesh.N, mesh.dst + 1, 0)) - 1
        self.local_rows = torch.cat([torch.arange(mesh.N)[:, None], receivers], 1)
        self.mesh, self.notes = mesh, list(mesh.notes)
        self.replay, self.window = replay, window or agent.default_window(mesh.channel.pace)
        if replay:
            self.notes.append(f"A link's rate is its mean over the last {self.window:,} rounds.")

    def draw(self, rounds: Tensor) -> Rows:
        if self.fixed_slopes:
            return {}
        if self.replay:
            known = self.agents["is_link"] & is_measured(self.agents, rounds)
            return {k: values * known for k, values in self._recent(self.agents, rounds).items()}
        sums = running_sums(self.mesh.channel, self.agents, rounds, self.totals, squares=True)
        count = rounds[:, None, None]
        return agent.estimate(sums["samples"].div_(count), sums["squares"].div_(count), count)

    def memory_needed(self) -> float:
        return scenario.memory_needed(self.mesh)

    def feasible_set(self) -> Budget:
        return Budget(self.agents["is_link"])

    def start(self) -> Tensor:
        return torch.zeros_like(self.agents["is_link"], dtype=torch.float64)

    def cost(self, x: Tensor, draw: Rows) -> Tensor:
        return x.sum(1)

    def constraint(self, x: Tensor, draw: Rows) -> Tensor:
        return agent.terms(x, self.agents["r_min"], draw or self.agents)

    def tally(self, draws: Rows) -> None:
        """`hindsight` needs no sums of the draws."""

    def hindsight(self, t: int) -> Optimum:
        if totals := self.mesh.channel.totals:
            mean = totals(self.mesh.channel.links, torch.tensor([t]))[0, 0] / t
            least = oracle.least_airtime(self.mesh.at(mean), self.r_min)
        else:
            least = self._least_airtime
        return Optimum(t * least.cost, least.kind)

    def metrics(self, x: Tensor) -> dict[str, float]:
        shares = self._shares(x)
        worst = float((self._mesh_now().end_to_end() @ shares).min())
        found = {"min_rate": worst, "min_rate_share": worst / self.r_min, "airtime": shares.sum()}
        if self.replay:
            found["min_rate_whole_trace"] = (self.mesh.end_to_end() @ shares).min()
        return found

    def facts(self) -> dict[str, Any]:
        return report.facts(self._mesh_now(), self.r_min)

    def remarks(self, summary: dict[str, Any]) -> list[str]:
        return report.closing_lines(summary, self.mesh.hostnames, sampled="count" in self.agents)

    def decisions(self, x: Tensor) -> Table:
        ids = np.array(self.mesh.ids, dtype=object)
        rows = zip(ids[self.mesh.src], ids[self.mesh.dst], self._shares(x).tolist(), strict=True)
        return ["src", "dst", "share"], rows

    def further_tables(self, x: Tensor) -> dict[str, Table]:
        return report.node_tables(self.mesh)

    def figures(self, x: Tensor) -> dict[str, Figure]:
        return report.figures(self._mesh_now(), self._shares(x), self.r_min)

    def _recent(self, links: Rows, rounds: Tensor) -> Rows:
        channel: Any = self.mesh.channel
        return agent.recent(partial(channel.totals, links), rounds, self.window, channel.pace)

    def _mesh_now(self) -> Mesh:
        """The mesh with its true rates. In a replay, those are the rates of the latest rounds."""
        if not self.replay:
            return self.mesh
        now = torch.tensor([max(1, self.rounds_played)])
        return self.mesh.at(self._recent(self.mesh.channel.links, now)["rate"][0])

    @cached_property
    def _least_airtime(self) -> Optimum:
        return oracle.least_airtime(self.mesh, self.r_min)

    def _shares(self, x: Tensor) -> np.ndarray:
        return x.numpy()[self.mesh.src, self.mesh.slot]
