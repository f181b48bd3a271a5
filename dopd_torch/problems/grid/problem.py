"""The DC optimal power flow: generators meet the demand at least cost, within the lines' limits."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from dopd_torch.errors import InputError
from dopd_torch.network.sequences import GraphSequence
from dopd_torch.problems.base import DEFAULT_AGENTS, Table
from dopd_torch.problems.dispatch.report import output_table
from dopd_torch.problems.grid import agent
from dopd_torch.problems.grid.oracle import Oracle
from dopd_torch.problems.grid.report import Results, drawing, faults
from dopd_torch.problems.grid.scenario import Scenario
from dopd_torch.problems.grid.scenario.carried import BYTES_AN_ENTRY
from dopd_torch.problems.grid.scenario.generated import generate_grid
from dopd_torch.problems.grid.scenario.timeline import SeriesFiles, make_timeline
from dopd_torch.problems.optimum import NoOptimum, Optimum
from dopd_torch.problems.stepped import SteppedProblem
from dopd_torch.readers.matpower.power_grid import read_grid
from dopd_torch.rows import Rows
from dopd_torch.sets import Box

_DEGREE = 10  # Neighbours of an agent, on average.
_LONG_RUN = 200_000  # Rounds.


class Grid(SteppedProblem):
    """x_i holds the pieces of a generator's output, in MW. The first rows of g are the islands'
    demand less their supply, and the others are a line's flow less its limit.

    An agent knows its own cost and limits, and its own effect on each row. From a step's published
    load it works out an Nth of the rest of each row. Without series there are no steps.
    """

    affine = True
    traceable = True

    def __init__(
        self,
        N: int | None = None,
        seed: int = 0,
        case: Path | None = None,
        load: Path | None = None,
        load_column: list[str] | None = None,
        available: list[Path] | None = None,
        start: str | None = None,
        days: float | None = None,
        zone: str | None = None,
        rounds_per_step: int = 300,
        all_lines: bool = False,
        directed: bool = False,
        angle_limits: bool = True,
        trim_limits: bool = True,
        crashes: Any = None,
    ) -> None:
        if available and case is None:
            raise InputError("problem.available names the generators of a case; give problem.case")
        if load is None and load_column:
            raise InputError("problem.load_column names a column of problem.load; give that file")
        if load is None and not available and (start, days, zone) != (None, None, None):
            raise InputError(
                "problem.start, problem.days and problem.zone need a series; give problem.load"
            )
        files, N = SeriesFiles(load, load_column or [], available or [], zone), N or DEFAULT_AGENTS
        grid = read_grid(case, files.unit_names(), angle_limits) if case else generate_grid(N, seed)
        timeline = make_timeline(grid, files, start, days)
        self.scenario = scenario = Scenario(grid, timeline, all_lines, trim_limits, crashes)
        self.oracle, self.has_crashes = Oracle(scenario), bool(crashes)
        self.hours, steps = scenario.timeline.hours, len(scenario.timeline.load)
        graph = GraphSequence.random(len(grid.sites), _DEGREE, seed)
        graph = graph.with_failures(0.7, seed, directed) if directed else graph
        own = agent.set_up({name: torch.tensor(v) for name, v in scenario.handed_out().items()})
        super().__init__(graph, seed, steps=steps, rounds_per_step=rounds_per_step, **own)
        if not scenario.timeline.labels:  # One load, and no steps.
            self.rounds_per_step = 0
        self.equalities, self.notes = len(scenario.network.islands), scenario.notes()
        if days is None and steps * self.rounds_per_step > _LONG_RUN:
            self.notes.append(f"The series has {steps:,} steps; problem.days=3 plays three days.")

    def draw(self, rounds: Tensor) -> Rows:
        if not self.rounds_per_step:
            return {}
        steps = (rounds - 1).tolist()
        load = self.agents["offset"].new_tensor(self.scenario.timeline.load[steps])
        most = load.new_tensor(np.array([self.scenario.available(k) for k in steps]))
        most = most[:, self.agents["unit"]]
        known = agent.learn_steps(self.agents, load, most)
        if (present := self.present(rounds)) is not None:
            present = present.to(load.device)
            up, running = present[:, self.agents["unit"]], present.to(load).mean(1)
            known = agent.learn_trips(self.agents, known, up, running) | {"up": up}
        return known | {"step": rounds[:, None].expand_as(most)}

    def present(self, rounds: Tensor) -> Tensor | None:
        return torch.from_numpy(self.scenario.up)[rounds.cpu() - 1] if self.has_crashes else None

    def memory_needed(self) -> float:
        logged = self.steps * (self.agents["noted"].numel() + self.agents["lower"].numel())
        grid = self.scenario.grid
        shown = self.steps * (2 * len(grid.lines.row) + len(grid.buses.number))
        return BYTES_AN_ENTRY * self.agents["effect"].numel() + 32 * (logged + shown)

    def feasible_set(self) -> Box:
        return self.step_set({})

    def step_set(self, draw: Rows) -> Box:
        return Box(*(draw.get(end, self.agents[end]) for end in ("lower", "upper")))

    def start(self) -> Tensor:
        return self.agents["start"]

    def cost(self, x: Tensor, draw: Rows) -> Tensor:
        return agent.hourly_cost(self.agents, x) * self.hours

    def constraint(self, x: Tensor, draw: Rows) -> Tensor:
        return agent.constraint(self.agents, x, draw)

    def act(self, state: Rows, draw: Rows) -> Rows:
        if "up" in draw:  # The prices that a crashed unit would note are read from a running one.
            up = draw["up"].view(-1, self.N)  # A row for each seed.
            rows = torch.arange(up.numel(), device=up.device).view_as(up)
            first_up = rows.gather(1, up.int().argmax(1, keepdim=True))
            lam = state["lam"][rows.where(up, first_up).flatten()]
            state = {"x": self.step_set(draw)(state["x"]), "lam": lam}
        return agent.act(self.agents, state, draw)

    def step_start(self, state: Rows, draw: Rows) -> Rows:
        return agent.step_start(state, self.done, draw)

    def hindsight(self, t: int) -> Optimum:
        return self._optimum(0, t)

    def step_optimum(self, draw: Rows) -> Optimum:
        return self._optimum(int(draw["step"][0]) - 1, self.hours)

    def _optimum(self, step: int, hours: float) -> Optimum:
        best, labels = self.oracle.optimum(step), self.scenario.timeline.labels
        if isinstance(best, NoOptimum):
            raise NoOptimum(f"at {labels[step]} {best}" if labels else str(best))
        return Optimum(best.cost * hours, best.kind)

    def metrics(self, x: Tensor) -> dict[str, float]:
        if self.rounds_per_step:
            return {}
        return faults(self.scenario, 0, agent.output(self.agents, x.cpu()).numpy())

    def take_last_state(self, x: Tensor, lam: Tensor) -> None:
        self._last = x[None], lam.mean(0)[None]

    @cached_property
    def results(self) -> Results:
        """Only once the run is over."""
        x, lam = (self.log["x"], self.log["price"].mT.flatten(1)) if self.log else self._last
        output = agent.output(self.agents, x.cpu())
        return Results(self.oracle, output.numpy(), lam.cpu().numpy() / self.hours)

    def facts(self) -> dict[str, Any]:
        return self.results.facts()

    def remarks(self, summary: dict[str, Any]) -> list[str]:
        return self.results.remarks(summary)

    def decisions(self, x: Tensor) -> Table:
        return output_table(self.scenario.grid.units, self.results.output[-1])

    def schedule(self) -> Table:
        return self.results.schedule()

    def further_tables(self, x: Tensor) -> dict[str, Table]:
        return self.results.tables()

    def figures(self, x: Tensor) -> dict[str, Figure]:
        return drawing.figures(self.results)
