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
from dopd_torch.problems.base import DEFAULT_AGENTS
from dopd_torch.problems.grid import drawing
from dopd_torch.problems.grid.carried import BYTES_AN_ENTRY
from dopd_torch.problems.grid.generated import generate_grid
from dopd_torch.problems.grid.model import Model
from dopd_torch.problems.grid.results import Results, Table
from dopd_torch.problems.grid.timeline import Timeline, make_timeline, unit_names
from dopd_torch.problems.optimum import NoOptimum, Optimum
from dopd_torch.problems.stepped import SteppedProblem
from dopd_torch.readers import read_series
from dopd_torch.readers.matpower.power_grid import PowerGrid, read_grid
from dopd_torch.readers.messages import counted
from dopd_torch.rows import Rows
from dopd_torch.sets import Box

_DEGREE = 10  # Neighbours of an agent, on average.
# Few units answer a price where costs are straight, so it must move fast; the more so in a step.
_GAIN, _GAIN_IN_STEPS = 4.0, 12.0
_LONG_RUN = 200_000  # Rounds.


class Grid(SteppedProblem):
    """x_i holds the pieces of a generator's output, in MW. The first rows of g are the islands'
    demand less their supply, and the others are a line's flow less its limit.

    An agent knows its own cost and limits, and its own effect on each row. From a step's published
    load it works out an Nth of the rest of each row. Without series there are no steps.
    """

    affine = True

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
    ) -> None:
        if available and case is None:
            raise InputError("problem.available names the generators of a case; give problem.case")
        if load is None and load_column:
            raise InputError("problem.load_column names a column of problem.load; give that file")
        if load is None and not available and (start, days, zone) != (None, None, None):
            raise InputError(
                "problem.start, problem.days and problem.zone need a series; give problem.load"
            )
        loads = None if load is None else (load, read_series(load, load_column or None, zone))
        others = [(path, read_series(path, zone=zone)) for path in available or []]
        named = {name for _, each in others for head in each.names for name in unit_names(head)}
        grid = generate_grid(N or DEFAULT_AGENTS, seed) if case is None else read_grid(case, named)
        sources = [loads, *others] if loads else others
        notes = grid.notes + [f"{path.name}: {n}" for path, each in sources for n in each.notes]
        timeline = Timeline.constant(grid.buses)
        if sources:
            chosen = len(load_column or [])
            timeline = make_timeline(grid, loads, chosen, others, start, days, notes)
        self.model = Model(grid, timeline, all_lines)
        steps, graph = len(timeline.load), _graph(len(grid.units.row), seed, directed)
        agents = {name: torch.tensor(values) for name, values in _handed_out(self.model).items()}
        super().__init__(graph, seed, steps=steps, rounds_per_step=rounds_per_step, **agents)
        self.rounds_per_step *= bool(sources)
        self.tracking_gain = _GAIN_IN_STEPS if sources else _GAIN
        self.equalities = len(self.model.network.islands)
        self.notes = notes + self._own_notes(grid, days)

    def feasible_set(self) -> Box:
        return self.step_set({})

    def step_set(self, draw: Rows) -> Box:
        return Box(self.agents["lower"], draw.get("upper", self.agents["upper"]))

    def start(self) -> Tensor:
        return (self.agents["lower"] + self.agents["upper"]) / 2

    def draw(self, rounds: Tensor) -> Rows:
        if not self.rounds_per_step:
            return {}
        own, steps = self.agents, (rounds - 1).tolist()
        load = own["offset"].new_tensor(self.model.timeline.load[steps])
        most = load.new_tensor(np.array([self.model.conditions(k).upper for k in steps]))
        most = most[:, own["unit"]]
        return {
            "step": rounds[:, None].expand_as(most),
            "offset": own["offset"] + (load[:, None, :, None] * own["by_load"]).sum(2),
            "upper": self._pieces(most).where(own["changes"][:, None], own["upper"]),
        }

    def cost(self, x: Tensor, draw: Rows) -> Tensor:
        *others, cost = self.agents["polynomial"].unbind(1)
        output = self._output(x)
        for coefficient in reversed(others):
            cost = coefficient + cost * output
        return (cost + (self.agents["slopes"] * x).sum(1)) * self.model.timeline.hours

    def constraint(self, x: Tensor, draw: Rows) -> Tensor:
        offset = draw.get("offset", self.agents["offset"])
        return offset.addcmul(self.agents["effect"], self._output(x)[:, None])

    def act(self, state: Rows, draw: Rows) -> Rows:
        """Each price is noted by one agent, since all of everyone's would fill the memory."""
        noted = state["lam"].gather(1, self.agents["noted"])
        full = (state["x"] >= draw["upper"]).all(1) & self.agents["changes"]
        return {"x": self._pieces(self._output(state["x"])), "price": noted, "full": full[:, None]}

    def step_start(self, state: Rows, draw: Rows) -> Rows:
        """A unit that gave all that it had begins by doing so again."""
        return {"x": draw["upper"].where(self.done["full"], state["x"].minimum(draw["upper"]))}

    def price_range(self, state: Rows, draw: Rows) -> tuple[Tensor, Tensor]:
        """Prices that ran away, in a step that nothing could serve, are cut back."""
        return self.agents["least_price"], self.agents["most_price"]

    def hindsight(self, t: int) -> Optimum:
        return self._optimum(0, t)

    def step_optimum(self, draw: Rows) -> Optimum:
        return self._optimum(int(draw["step"][0]) - 1, self.model.timeline.hours)

    def memory_needed(self) -> float:
        logged = self.steps * (self.agents["noted"].numel() + self.agents["lower"].numel())
        shown = self.steps * (2 * len(self.model.grid.lines.row) + len(self.model.timeline.fixed))
        return BYTES_AN_ENTRY * self.agents["effect"].numel() + 32 * (logged + shown)

    def metrics(self, x: Tensor) -> dict[str, float]:
        if self.rounds_per_step:
            return {}
        now = self.model.outcome(0, self._output(x.cpu()).numpy())
        return {"imbalance": now.imbalance, "overload": now.overload}

    def take_last_state(self, x: Tensor, lam: Tensor) -> None:
        self._last = self._output(x.cpu())[None], lam.mean(0)[None]

    @cached_property
    def results(self) -> Results:
        """Only once the run is over."""
        if not self.rounds_per_step:
            output, prices = self._last
        else:
            output, prices = self._output(self.log["x"].cpu()), self.log["price"].mT.flatten(1)
        hours = self.model.timeline.hours
        return Results(self.model, output.cpu().numpy(), prices.cpu().numpy() / hours)

    def facts(self) -> dict[str, Any]:
        return self.results.facts()

    def remarks(self, summary: dict[str, Any]) -> list[str]:
        return self.results.remarks(summary)

    def decisions(self, x: Tensor) -> Table:
        rows = self.model.grid.units.row.tolist()
        return ["generator", "mw"], zip(
            rows, self.results.outcomes[-1].output.tolist(), strict=True
        )

    def schedule(self) -> Table:
        return self.results.schedule()

    def further_tables(self, x: Tensor) -> dict[str, Table]:
        return self.results.tables()

    def figures(self, x: Tensor) -> dict[str, Figure]:
        return drawing.figures(self.results)

    def _output(self, x: Tensor) -> Tensor:
        return x.sum(-1) + self.agents["starts"][:, 0]

    def _pieces(self, output: Tensor) -> Tensor:
        own = self.agents
        return (output[..., None] - own["starts"]).relu().minimum(own["widths"])

    def _optimum(self, step: int, hours: float) -> Optimum:
        best, labels = self.model.optimum(step), self.model.timeline.labels
        if isinstance(best, NoOptimum):
            raise NoOptimum(f"at {labels[step]} {best}" if labels else str(best))
        return Optimum(best.cost * hours, best.kind)

    def _own_notes(self, grid: PowerGrid, days: float | None) -> list[str]:
        carried, limited = len(set(self.model.rows.lines)), np.isfinite(grid.lines.limit).sum()
        notes = [
            f"Agents carry {carried:,} of {counted(limited, 'line limit')}, and the results check "
            "them all. Losses, angle limits, ramps and commitment are ignored."
        ]
        if self.equalities > 1:
            notes.append(f"The grid has {self.equalities:,} islands, each with its own balance.")
        if days is None and self.steps * self.rounds_per_step > _LONG_RUN:
            notes.append(f"The series has {self.steps:,} steps; problem.days=3 plays three days.")
        return notes


def _graph(N: int, seed: int, directed: bool) -> GraphSequence:
    graph = GraphSequence.random(N, _DEGREE, seed)
    return graph.with_failures(0.7, seed, directed) if directed else graph


def _handed_out(model: Model) -> dict[str, np.ndarray]:
    """What each agent is told at set-up."""
    units, rows, timeline, offers = model.grid.units, model.rows, model.timeline, model.offers
    N, count, first = len(units.row), len(rows.offset), model.conditions(0)
    by_load = -timeline.shares @ rows.factors.T / N
    least, most = model.usual_prices()
    return vars(offers) | {
        "least_price": np.tile(least, (N, 1)),
        "most_price": np.tile(most, (N, 1)),
        "lower": offers.pieces(first.lower),
        "upper": offers.pieces(first.upper),
        "effect": np.ascontiguousarray(rows.factors[:, units.bus].T),
        "offset": np.tile((rows.offset - rows.factors @ timeline.fixed) / N, (N, 1)),
        "by_load": np.tile(by_load, (N, 1, 1)),
        "unit": np.arange(N),
        "changes": np.isin(np.arange(N), timeline.varying) | np.isinf(units.upper),
        "noted": np.arange(-(-count // N) * N).reshape(-1, N).T % count,
    }
