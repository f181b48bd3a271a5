"""What a run has measured so far: running sums, and one point of each curve at each horizon."""

import math
import sys
import time
from collections.abc import Iterator
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from dopd_torch.engine.round import RowFunction
from dopd_torch.evaluation.hindsight import best_fixed
from dopd_torch.evaluation.optimality import FixedProblem
from dopd_torch.evaluation.regret import Score
from dopd_torch.problems.base import Problem, draw_of
from dopd_torch.problems.optimum import NoOptimum, Optimum
from dopd_torch.problems.stepped import crash_events, present_in
from dopd_torch.rows import Rows, resize
from dopd_torch.runner.results.outcome import Curves, outcome, round_problem

# The curves' names in TensorBoard and metrics.csv, where they differ from summary.json's.
TAGS = {
    "average_regret": "regret/average",
    "regret": "regret/total",
    "dynamic_regret": "regret/dynamic",
    "average_violation": "violation/average",
    "violation": "violation/total",
    "total_cost": "cost/total",
    "hindsight_cost": "cost/hindsight",
    "lam_disagreement": "disagreement/lam",
    "y_disagreement": "disagreement/y",
    "lam_norm": "multipliers/norm",
}
_JUDGED_ROUNDS = 8
_AFTER_CRASH = 0, 1, 10, 30, 100, 300
_NOT_CURVES = ("T", "hindsight_kind", "hindsight_error", "steps", "unsolved_steps")


def horizons(T: int) -> list[int]:
    """Five to a decade, and about ten in the last tenth, which TensorBoard's smoothing needs.

    Both come from fixed grids, so a run that is made longer has had all those that it has passed.
    """
    grid = {k: round(10 ** (k / 200)) for k in range(math.ceil(200 * math.log10(T)))}
    return sorted({t for k, t in grid.items() if k % 40 == 0 or t >= 0.9 * T} | {T})


def curves(values: dict[str, Any]) -> dict[str, float]:
    known = {name: value for name, value in values.items() if value is not None}
    return {TAGS.get(name, name): known[name] for name in known if name not in _NOT_CURVES}


class History:
    """`points` holds, for each horizon, its round `t`, the `time`, and the values of all `runs`."""

    def __init__(
        self, problems: list[Problem], penalty: RowFunction | None, hindsight: bool
    ) -> None:
        self.problems, self.hindsight = problems, hindsight
        self.scores = [Score(penalty, problem.equalities) for problem in problems]
        self.sums: list[dict[str, float]] = [{} for _ in problems]
        self.points: list[dict[str, Any]] = []
        self.outcomes: list[dict[str, Any]] = [{} for _ in problems]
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
            problem.totals = {name: rows.split(problem.N)[k] for name, rows in totals.items()}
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
        return self.scores[k].report(self._optimum(self.problems[k], t))

    def judge(self, x: Tensor, prices: Tensor) -> None:
        """Give each run its status, from the last decisions and prices of all agents."""
        for k, problem in enumerate(self.problems):
            own = resize(x.split(problem.N)[k], problem.start().shape)
            rounds, course = self.last_rounds(k)
            last = next(rounds)
            price = resize(prices.split(problem.N)[k], last.constraint(own).shape)
            rounds, present = (
                iter(chain([last], rounds)),
                present_in(problem, torch.tensor([self.points[-1]["t"]])),
            )
            if present is not None:
                up, x_all = present[0], own
                rounds, own, price = (each.among(up, x_all) for each in rounds), own[up], price[up]
            self.outcomes[k] = outcome(rounds, own, price, course)

    def last_rounds(self, k: int) -> tuple[Iterator[FixedProblem], Curves]:
        """The problems of run k's last rounds, latest first, and the curves that led there."""
        problem, T = self.problems[k], self.points[-1]["t"]
        rounds = (
            round_problem(problem, draw_of(problem, t), problem.feasible_set())
            for t in range(T, 0, -1)[:_JUDGED_ROUNDS]
        )
        return rounds, [(point["t"], point["runs"][k]) for point in self.points]

    def finish(self) -> None:
        """Hand the problems what they need for the final files."""

    def take_decisions(self, x: Tensor) -> None:
        parts = zip(self.problems, x.chunk(len(self.problems)), strict=True)
        self.decisions = [resize(rows, problem.start().shape) for problem, rows in parts]

    def take_state(self, state: Rows) -> None:
        """Hand the last `x` and `lam` to problems that report their prices."""
        self.take_decisions(state["x"])
        for k, problem in enumerate(self.problems):
            problem.take_last_state(self.decisions[k], state["lam"].split(problem.N)[k])

    def state_dict(self) -> dict[str, Any]:
        return {
            "cost": [score.cost for score in self.scores],
            "penalties": [score.penalties for score in self.scores],
            "sums": self.sums,
            "points": self.points,
            "loop_seconds": self.loop_seconds,
        }

    def load_state_dict(self, saved: dict[str, Any], t: int, T: int) -> None:
        for score, *sums in zip(self.scores, saved["cost"], saved["penalties"], strict=True):
            score.rounds, score.cost, score.penalties = t, *sums
        for problem in self.problems:
            problem.rounds_played = t
        self.sums, self.loop_seconds = saved["sums"], saved["loop_seconds"]
        kept = set(self.horizons(T))
        self.points = [point for point in saved["points"] if point["t"] in kept]

    def _optimum(self, problem: Problem, t: int) -> Optimum | None:
        if not self.hindsight:
            return None
        try:
            return best_fixed(problem, t)
        except NoOptimum as reason:
            if not self._warned:
                print(f"note: no regret for round {t}: {reason}", file=sys.stderr)
            self._warned = True
            return None


def fingerprint(problems: list[Problem]) -> Tensor:
    """Numbers that change if the problem's code or its generated instance does."""
    marks = []
    for problem in problems:
        start, draw = problem.start().double(), draw_of(problem, 1)
        x = problem.feasible_set()(start + torch.arange(start.numel()).view_as(start) % 3)
        values = problem.cost(x, draw), problem.constraint(x, draw), problem.graph.edge_index
        marks.append([float(value.double().nan_to_num().norm()) for value in values])
    return torch.tensor(marks, dtype=torch.float64)
