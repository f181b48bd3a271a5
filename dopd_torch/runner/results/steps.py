"""What a run through time has measured: each step is charged once, against its own optimum."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from dopd_torch.errors import Note
from dopd_torch.evaluation.hindsight import step_optimum
from dopd_torch.problems.optimum import NoOptimum, Optimum
from dopd_torch.problems.stepped import SteppedProblem, crash_events, step_draw
from dopd_torch.rows import Rows
from dopd_torch.runner.results.history import History, horizons
from dopd_torch.runner.results.outcome import Curves, LastRounds

_POINTS = 100  # About this many evenly spaced, besides the early ones.
_MOST_NAMED = 20


class StepHistory(History):
    """For each run, `steps` has what was done in each step, its cost, and its optimum or None."""

    problems: list[SteppedProblem]  # type: ignore[assignment]

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.steps: list[list[dict[str, Any]]] = [[] for _ in self.problems]

    def horizons(self, T: int) -> list[int]:
        first = self.problems[0]
        last, gap = T // first.rounds_per_step, math.ceil(first.steps / _POINTS)
        steps = {*horizons(last), *range(gap, last, gap)}
        before = {t // first.rounds_per_step for t in crash_events(first, T)}
        steps |= before | {step + 1 for step in before}
        return [step * first.rounds_per_step for step in sorted(steps)]

    def add_rounds(self, cost: Tensor, usage: Tensor) -> None:
        """The rounds within a step only prepare its decision."""

    def add_step(self, x: Tensor, done: Rows) -> None:
        """Count the step that has just ended, from all agents' decisions and what they did."""
        self.take_decisions(done.get("x", x))
        for k, (problem, steps) in enumerate(zip(self.problems, self.steps, strict=True)):
            problem.totals = steps[-1]["done"] if steps else {}
            draw, decision = step_draw(problem, len(steps) + 1), self.decisions[k]
            cost, usage = problem.step_charge(decision, draw)
            self.charge(k, cost[None], usage[None])
            best = self._step_optimum(problem, draw, steps) if self.hindsight else None
            own = {name: rows.clone() for name, rows in self.of_run(k, done).items()}
            steps.append({"done": own, "cost": float(cost), "optimum": best and vars(best)})

    def regret(self, k: int, t: int) -> dict[str, Any]:
        """A step that has no optimum counts at its own cost, and so adds no regret."""
        steps, optimum = self.steps[k], None
        if solved := [Optimum(**step["optimum"]) for step in steps if step["optimum"]]:
            cost = sum((step["optimum"] or step)["cost"] for step in steps)
            inexact = [best for best in solved if best.kind != "exact"]
            errors = [best.error for best in inexact if best.error is not None]
            error = sum(errors) if inexact and len(errors) == len(inexact) else None
            optimum = Optimum(cost, inexact[0].kind if inexact else "exact", error)
        values = self.scores[k].report(optimum)
        counts = {"steps": len(steps), "unsolved_steps": len(steps) - len(solved)}
        return values | {"T": t, "dynamic_regret": values["regret"], **counts}

    def last_rounds(self, k: int) -> tuple[LastRounds, Curves]:
        problem, steps = self.problems[k], self.steps[k]
        problem.totals = steps[-2]["done"] if len(steps) > 1 else {}
        draw = step_draw(problem, len(steps))  # As it was drawn, after the step before.
        problem.totals = steps[-1]["done"]
        return [(draw, problem.step_set(draw))], []

    def finish(self, last: Rows) -> None:
        super().finish(last)
        for problem, steps in zip(self.problems, self.steps, strict=True):
            names = steps[0]["done"]
            problem.log = {name: torch.stack([s["done"][name] for s in steps]) for name in names}
            problem.step_costs = [(s["cost"], s["optimum"] and s["optimum"]["cost"]) for s in steps]

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"steps": self.steps}

    def load_state_dict(self, saved: dict[str, Any], t: int, T: int) -> None:
        super().load_state_dict(saved, t, T)
        self.steps = saved["steps"]
        for score in self.scores:
            score.rounds = len(self.steps[0])  # It is charged once a step.

    def _step_optimum(self, problem: SteppedProblem, draw: Rows, before: list) -> Optimum | None:
        try:
            return step_optimum(problem, draw)
        except NoOptimum as reason:
            if sum(step["optimum"] is None for step in before) < _MOST_NAMED:
                message = f"step {len(before) + 1} has no optimum, and adds no regret: {reason}"
                warnings.warn(message, Note, stacklevel=1)
            return None
