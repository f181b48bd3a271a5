"""Problems that step through time, as demand does from hour to hour."""

from typing import Any, TypeGuard, cast

import torch
from torch import Tensor

from dopd_torch.errors import InputError
from dopd_torch.network.sequences import GraphSequence
from dopd_torch.problems.base import Problem, Table
from dopd_torch.problems.optimum import Optimum
from dopd_torch.rows import Rows
from dopd_torch.sets import Projection


class SteppedProblem(Problem):
    """The agents get `rounds_per_step` rounds with each step's data, and then act.

    `draw` is given step numbers, from 1, and is asked for a step only after the one before has
    been acted on. It may read `self.done`, which is what `act` returned then. A step is charged
    once, at the decision that was acted on.
    """

    def __init__(
        self,
        graph: GraphSequence,
        seed: int = 0,
        *,
        steps: int,
        rounds_per_step: int,
        **agents: Tensor,
    ) -> None:
        super().__init__(graph, seed, **agents)
        for name, count in {"steps": steps, "rounds_per_step": rounds_per_step}.items():
            if not isinstance(count, int) or count < 1:
                raise InputError(f"{name} must be a whole number, 1 or more, not {count!r}")
        self.steps, self.rounds_per_step = steps, rounds_per_step
        # Filled in before the results are written: all that was done, each [steps, N, ...], and
        # each step's cost beside its optimum, if it has one.
        self.log: Rows = {}
        self.step_costs: list[tuple[float, float | None]] = []

    @property
    def done(self) -> Rows:
        """What `act` returned at the end of the last step; empty in the first."""
        return self.totals

    def rule_arguments(self) -> dict[str, Any]:
        # A step keeps its costs, so each change of them is news.
        return super().rule_arguments() | {"noise_filter": not is_stepped(self)}

    def step_set(self, draw: Rows) -> Projection:
        """The feasible set in the step that has this draw."""
        return self.feasible_set()

    def act(self, state: Rows, draw: Rows) -> Rows:
        """What the agents do with their decision, `state["x"]`: tensors with a row for each.

        If one is named `x`, the step is charged at that.
        """
        return {"x": state["x"]}

    def step_charge(self, x: Tensor, draw: Rows) -> tuple[Tensor, Tensor]:
        """A step's cost, a scalar, and its summed constraint, [m], at the decision acted on."""
        return self.cost(x, draw).sum(), self.constraint(x, draw).sum(0)

    def step_start(self, state: Rows, draw: Rows) -> Rows:
        """Fields of the state that the agents replace as a step begins, from the second on."""
        return {}

    def step_optimum(self, draw: Rows) -> Optimum | None:
        """The least cost of one step by itself. None leaves it to a general solver."""
        return None

    def schedule(self) -> Table:
        """The header and rows of `schedule.csv`."""
        columns: dict[str, list] = {}
        for name, values in self.log.items():
            each = values.reshape(*values.shape[:2], -1).unbind(2)
            columns |= {name + str(k) * (values.dim() > 2): v.tolist() for k, v in enumerate(each)}
        rows = (
            [step + 1, agent, *(column[step][agent] for column in columns.values())]
            for step in range(len(self.step_costs))
            for agent in range(self.N)
        )
        return ["step", "agent", *columns], rows


def is_stepped(problem: Problem) -> TypeGuard[SteppedProblem]:
    """A subclass that sets `rounds_per_step` to 0 is played as any other problem."""
    return isinstance(problem, SteppedProblem) and problem.rounds_per_step > 0


def step_draw(problem: SteppedProblem, step: int, device: torch.device | str = "cpu") -> Rows:
    draws = problem.draw(torch.tensor([step], device=device))
    return {name: values[0] for name, values in draws.items()}


def present_in(problem: Problem, rounds: Tensor) -> Tensor | None:
    """`Problem.present`, by round even if the problem counts in steps."""
    if is_stepped(problem):
        rounds = (rounds - 1) // problem.rounds_per_step + 1
    return problem.present(rounds)


def crash_events(problem: Problem, T: int) -> list[int]:
    """The last round before each crash or return, up to round T."""
    each, events = problem.rounds_per_step if is_stepped(problem) else 1, []
    if problem.present(torch.tensor([1])) is None:
        return []
    for numbers in torch.arange(1, T // each).split(max(1, (1 << 22) // problem.N)):
        before, after = (cast(Tensor, problem.present(numbers + k)) for k in (0, 1))
        events += (each * numbers[(before != after).any(1)]).tolist()
    return events
