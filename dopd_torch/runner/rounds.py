"""This process's part of a run, played through `Algorithm.rollout`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dopd_torch.algorithms.base import Algorithm
from dopd_torch.engine.connection import patience_of
from dopd_torch.engine.rollout import SetOfData, numbers_in_round, power_of_two, span_end
from dopd_torch.engine.state import contents
from dopd_torch.errors import InputError
from dopd_torch.network.lossy import IN_TRANSIT
from dopd_torch.network.mixing import Mixing
from dopd_torch.network.schedule import Schedule
from dopd_torch.network.weights import Weighing
from dopd_torch.problems.base import Problem, first_draw
from dopd_torch.problems.stepped import is_stepped, present_in, step_draw
from dopd_torch.rows import Rows
from dopd_torch.runner.machine import Machine
from dopd_torch.runner.shard import Shard

_STRETCH_NUMBERS = 1 << 27  # About a second or two of work.
_LONGEST_STRETCH = 1024


class Rounds:
    """Holds this process's `state` after `t` rounds."""

    def __init__(
        self, shard: Shard, make: Callable[..., Algorithm], rule: str, compile: bool
    ) -> None:
        self.problem, self.compile, self.device = shard.problem, compile, shard.ranks.device
        problem, device, first = shard.problem, shard.ranks.device, first_draw(shard.problem)
        chosen = make(
            lambda x: problem.constraint(x, first),
            problem.feasible_set(),
            mixing=shard.mixing,
            **shard.local,
        )
        self.algorithm = problem.wrap_algorithm(chosen).to(device)
        if problem.graph.is_lossy:
            self.algorithm.refuse_loss()
        patience_of(self.algorithm, {}, present_in(problem, torch.tensor([1])) is not None)
        weighing = Weighing(shard.N, self.algorithm.push_sum, torch.float64, rule)
        # Without a limit, a schedule can work out once what is the same in every round.
        limit = None if type(problem).limit_links is Problem.limit_links else problem.limit_links
        self.schedule = Schedule(problem.graph, weighing, shard.mixing, limit)
        # Every rank checks the whole graph, so that all of them refuse it together.
        alone = shard.ranks.count == 1
        (self.schedule if alone else Schedule(problem.graph, weighing, Mixing())).check()
        problem.graph = self.schedule.graph  # Lets go of the other ranks' edges.
        batch = (shard.rows // shard.N).to(device) if shard.runs > 1 else None
        self.state = self.algorithm.init(problem.start().to(device, torch.float64), batch)
        size = numbers_in_round(self.rows, self.schedule)
        # The same function in every rollout, so that one tape serves them all.
        self._constraint = lambda x, draw: problem.constraint(x, draw)
        self.machine = Machine(size // shard.ranks.count, compile)
        self.stretch = power_of_two(min(_STRETCH_NUMBERS // size, _LONGEST_STRETCH))

    @property
    def t(self) -> int:
        return self.state.t - 1

    @property
    def rows(self) -> Rows:
        held = contents(self.state)
        return {name: held[name] for name in (*self.algorithm.fields, *IN_TRANSIT) if name in held}

    def restore(self, t: int, rows: Rows, totals: Rows) -> None:
        self.state.update(self.algorithm.upgraded(rows) | {"t": t + 1})
        self.problem.totals = totals

    @torch.no_grad()
    def play(self, last: int) -> tuple[Tensor, Tensor]:
        """Play on for a stretch of B rounds, to round `last` at most.

        Returns this process's part of each run's cost, [B, runs], and of sum_i g_i, [B, runs, m].
        """
        problem, count = self.problem, min(last, span_end(self.t + 1, self.stretch)) - self.t
        given: dict[str, Any] = {"data": self._draw}
        if is_stepped(problem):
            count = min(count, problem.rounds_per_step - self.t % problem.rounds_per_step)
            draw = step_draw(problem, self.t // problem.rounds_per_step + 1, self.device)
            if self.t and not self.t % problem.rounds_per_step:
                self.state.update(problem.step_start(self.rows, draw))
            traced = problem.traceable and not self.compile
            given = {
                "data": {name: v.expand(count, *v.shape) for name, v in draw.items()},
                "feasible_set": SetOfData(problem.step_set) if traced else problem.step_set(draw),
            }
        rounds = torch.arange(self.t + 1, self.t + count + 1)
        if (present := present_in(problem, rounds)) is not None:
            given["present"] = present.repeat(1, len(self.state.x) // problem.N)
        self.state, history = self.algorithm.rollout(
            self.state,
            problem.cost,
            constraint=self._constraint,
            graphs=self.schedule,
            rounds=count,
            compile=self.compile,
            trace=problem.traceable,
            **given,
        )
        if "network_cost" in history:
            return history["network_cost"], history["network_constraint"]
        return history["cost"][:, None], history["constraint"][:, None]

    @torch.no_grad()
    def act(self) -> Rows | None:
        """If a step has just ended, what this process's agents do."""
        problem = self.problem
        if not is_stepped(problem) or self.t % problem.rounds_per_step:
            return None
        done = problem.act(
            self.rows, step_draw(problem, self.t // problem.rounds_per_step, self.device)
        )
        rows = self.state.x.shape[:1]
        if not isinstance(done, dict) or any(
            getattr(v, "shape", ())[:1] != rows for v in done.values()
        ):
            raise InputError("act must return a dict of tensors, each with a row for each agent")
        problem.totals = done
        return done

    def _draw(self, rounds: Tensor) -> Rows:
        self.machine.tidy()
        draws = self.problem.draw(rounds)
        self.problem.tally(draws)
        return draws
