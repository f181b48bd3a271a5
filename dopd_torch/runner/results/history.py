"""What a run has measured so far: running sums, and one point of each curve at each horizon."""

import math
import sys
import time
from typing import Any

import torch
from torch import Tensor

from dopd_torch.engine.round import RowFunction
from dopd_torch.errors import InputError
from dopd_torch.evaluation.hindsight import best_fixed
from dopd_torch.evaluation.regret import Score
from dopd_torch.problems.base import Problem, draw_of
from dopd_torch.problems.optimum import NoOptimum
from dopd_torch.problems.stepped import crash_events, present_in
from dopd_torch.rows import Rows, resize
from dopd_torch.runner.results.outcome import Curves, LastRounds, outcome

_JUDGED_ROUNDS = 8
_AFTER_CRASH = 0, 1, 10, 30, 100, 300


def horizons(T: int) -> list[int]:
    """Five to a decade, and about ten in the last tenth, which TensorBoard's smoothing needs.

    Both come from fixed grids, so a run that is made longer has had all those that it has passed.
    """
    grid = {k: round(10 ** (k / 200)) for k in range(math.ceil(200 * math.log10(T)))}
    return sorted({t for k, t in grid.items() if k % 40 == 0 or t >= 0.9 * T} | {T})


class History:
    """`points` holds, for each horizon, its round `t`, the `time`, and the values of all `runs`.

    A run is one seed of the batch. The other lists have an entry for each, and k counts them.
    """

    def __init__(
        self, problems: list[Problem], penalty: RowFunction | None, hindsight: bool
    ) -> None:
        self.problems, self.hindsight = problems, hindsight
        self.scores = [Score(penalty, problem.equalities) for problem in problems]
        self.sums: list[dict[str, float]] = [{} for _ in problems]
        self.points: list[dict[str, Any]] = []
        self.outcomes: list[dict[str, Any]] = []
        self.loop_seconds = 0.0
        self.decisions: list[Tensor] = []
        self._warned = False

    def horizons(self, T: int) -> list[int]:
        # Recovery from a crash takes tens of rounds, which the usual points would miss.
        after = [t + later for t in crash_events(self.problems[0], T) for later in _AFTER_CRASH]
        return sorted({*horizons(T), *(t for t in after if t < T)})

    def add_rounds(self, cost: Tensor, usage: Tensor) -> None:
        """Count a stretch of rounds: cost [B, runs], and sum_i g_i [B, runs, m]."""
        for k in range(len(self.problems)):
            self.charge(k, cost[:, k], usage[:, k])

    def charge(self, k: int, cost: Tensor, usage: Tensor) -> None:
        self.scores[k].add(cost, usage)
        for name, values in self.problems[k].round_metrics(usage).items():
            self.sums[k][name] = self.sums[k].get(name, 0.0) + float(values.sum())

    def add_point(self, t: int, x: Tensor, totals: Rows, measures: Rows) -> None:
        """Measure horizon t, from the decisions and the problem's totals for all agents."""
        self.take_decisions(x)
        runs = []
        for k, problem in enumerate(self.problems):
            problem.totals = self.of_run(k, totals)
            problem.rounds_played = t
            values = self.regret(k, t)
            values |= {name: float(each[k]) for name, each in measures.items()}
            values |= {name: total / self.scores[k].rounds for name, total in self.sums[k].items()}
            metrics = problem.metrics(self.decisions[k])
            if (present := present_in(problem, torch.tensor([t]))) is not None:
                metrics["agents_present"] = float(present.sum())
            runs.append(values | {name: float(value) for name, value in metrics.items()})
        self.points.append({"t": t, "time": time.time(), "runs": runs})

    def regret(self, k: int, t: int) -> dict[str, Any]:
        optimum = None
        try:
            optimum = best_fixed(self.problems[k], t) if self.hindsight else None
        except NoOptimum as reason:
            if not self._warned:
                print(f"note: no regret for round {t}: {reason}", file=sys.stderr)
            self._warned = True
        return self.scores[k].report(optimum)

    def finish(self, last: Rows) -> None:
        """Give each run its status, from the last `x`, `lam` and `prices` of all agents."""
        self.take_decisions(last["x"])
        for k, (problem, x) in enumerate(zip(self.problems, self.decisions, strict=True)):
            own = self.of_run(k, last)
            problem.take_last_state(x, own["lam"])
            present = present_in(problem, torch.tensor([self.points[-1]["t"]]))
            self.outcomes.append(outcome(problem, x, own["prices"], present, *self.last_rounds(k)))

    def last_rounds(self, k: int) -> tuple[LastRounds, Curves]:
        """The rounds by which run k is judged, and the curves that led there."""
        problem, T = self.problems[k], self.points[-1]["t"]
        judged = range(T, 0, -1)[:_JUDGED_ROUNDS]
        rounds = ((draw_of(problem, t), problem.feasible_set()) for t in judged)
        return rounds, [(point["t"], point["runs"][k]) for point in self.points]

    def of_run(self, k: int, rows: Rows) -> Rows:
        return {name: values.split(self.problems[k].N)[k] for name, values in rows.items()}

    def take_decisions(self, x: Tensor) -> None:
        parts = zip(self.problems, x.chunk(len(self.problems)), strict=True)
        self.decisions = [resize(rows, problem.start().shape) for problem, rows in parts]

    def state_dict(self) -> dict[str, Any]:
        return {
            "cost": [score.cost for score in self.scores],
            "penalties": [score.penalties for score in self.scores],
            "sums": self.sums,
            "points": self.points,
            "loop_seconds": self.loop_seconds,
        }

    def load_state_dict(self, saved: dict[str, Any], t: int, T: int) -> None:
        """Go on from round t, towards round T."""
        kept = set(self.horizons(T))
        self.points = [point for point in saved["points"] if point["t"] in kept]
        if t > T or (t == T and [point["t"] for point in self.points[-1:]] != [T]):
            raise InputError(f"T={T}, but the run has already played {t} rounds; give a larger T")
        for score, *sums in zip(self.scores, saved["cost"], saved["penalties"], strict=True):
            score.rounds, score.cost, score.penalties = t, *sums
        for problem in self.problems:
            problem.rounds_played = t
        self.sums, self.loop_seconds = saved["sums"], saved["loop_seconds"]
