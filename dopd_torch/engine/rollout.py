"""Many rounds at once: blocks of graphs and data, each handed to an executor."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any, cast
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from dopd_torch.engine.checks import refuse_non_finite
from dopd_torch.engine.executors import Compiled, Eager, Traced
from dopd_torch.engine.presence import Attendance, Presence
from dopd_torch.engine.probes import code_of, is_new
from dopd_torch.engine.rule import Functions, Mode, Rule, play_round
from dopd_torch.errors import InputError, Note
from dopd_torch.internals import is_transformed, values_of
from dopd_torch.network.schedule import LossyTimetable, Schedule
from dopd_torch.network.transport import Timetable
from dopd_torch.rows import Rows, select_rows
from dopd_torch.sets import Projection, checked_projection

Given = Tensor | Mapping[str, Tensor]
RoundData = Given | Callable[[Tensor], Given] | None

_BLOCK_NUMBERS = 1 << 21  # Numbers made at a time: enough to hide overhead, few enough to cache.
_SMALL = 8  # A problem is small if a block holds this many of its rounds.
_WITHOUT_INPUTS = 64  # The least rounds in a small problem's block, if they have no inputs.
_WORTH_TRACING = 32  # Rounds.
_DATA, _TABLE = "data.", "table."
_UNCOMPILABLE: WeakKeyDictionary[Rule, dict] = WeakKeyDictionary()


def power_of_two(most: int) -> int:
    return 1 << max(1, most).bit_length() - 1


def span_end(first: int, length: int) -> int:
    """Where a span from round `first` ends. Spans of a power of two fall alike in every run."""
    length = min(length, power_of_two(first))
    return first // length * length + length - 1


def numbers_in_round(state: Rows, schedule: Schedule) -> int:
    """A measure of the whole network's work, on which all ranks agree."""
    return schedule.num_agents * (state["x"].size(1) + state["g"].size(1)) + schedule.num_edges


@dataclass(frozen=True)
class SetOfData:
    """A set that is made from a round's data, and that keeps its hooks, such as its diameter."""

    make: Callable[[Any], Projection]

    def __call__(self, x: Tensor, data: Any) -> Tensor:
        return self.make(data)(x)


class TensorRound:
    """`play_round`, as a function of tensors alone: the state, and one round's inputs."""

    def __init__(
        self,
        rule: Rule,
        functions: Functions,
        has_data: bool,
        timetable: Timetable,
        N: float | Tensor,
        mode: Mode,
    ) -> None:
        self.rule, self.timetable, self.N, self.mode = rule, timetable, N, mode
        if not _can_take(functions.cost, 1 + has_data, follow_wrapped=False):
            way = (
                "with data, a rollout calls cost(x, data_of_round)"
                if has_data
                else "a rollout calls cost(x), unless you give it data="
            )
            raise InputError(f"the cost takes other arguments: {way}")
        self.functions = functions
        self.take_data = [has_data, *(has_data and not _can_take(f, 1) for f in functions[1:])]

    def bound(self, inputs: Rows) -> Functions:
        """The functions of one round, each of x alone."""
        data = inputs["data"] if "data" in inputs else _named(inputs, _DATA)
        pairs: Iterator[tuple[Any, bool]] = zip(self.functions, self.take_data, strict=True)
        return Functions(*[_bound(f, data) if takes_data else f for f, takes_data in pairs])

    def check_set(self, inputs: Rows, x: Tensor) -> None:
        if (feasible_set := self.bound(inputs).feasible_set) is not None:
            checked_projection(feasible_set, x)

    def __call__(
        self, state: Rows, inputs: Rows, calibrate: bool = False, probe: bool = False
    ) -> tuple[Rows, Rows]:
        transport = self.timetable.transport(inputs, state)
        given = inputs["t"], self.N, self.bound(inputs), transport, _named(inputs, _TABLE)
        presence = None
        if (age := inputs.get("age")) is not None:
            presence = Presence.of(age, self.rule.calibrates) if calibrate else Presence(age, [])
        state, record = play_round(self.rule, state, *given, self.mode, calibrate, probe, presence)
        return state, record | {"gradient": record["gradient"].sum(1)}  # Enough for the check.


def play_rounds(
    step: TensorRound,
    schedule: Schedule,
    state: Rows,
    rounds: range,
    data: RoundData,
    trace: bool,
    compile: bool,
    attendance: Attendance | None = None,
) -> Iterator[tuple[Rows, Rows]]:
    """Yield the state, and the checked records of each agent, after each few rounds."""
    rule, x = step.rule, state["x"]
    length = min(256, power_of_two(_BLOCK_NUMBERS // numbers_in_round(state, schedule)))
    execute = _executor(step, schedule, x, len(rounds), length >= _SMALL, trace, compile)
    t, probe = rounds.start, is_new(rule, step.functions.cost, step.functions.constraint)
    # Only an eager round can add to the state.
    adds_transit = isinstance(step.timetable, LossyTimetable) and (
        attendance is not None
        or ("balance" if step.timetable.links.patience else "parked") not in state
    )
    while t < rounds.stop:
        block = range(t, min(span_end(t, length) + 1, rounds.stop))
        numbers = torch.arange(block.start, block.stop)
        # The round number is a tensor, so that traced and compiled rounds do not fix its value.
        inputs = {"t": numbers.to(x.device, torch.float64), **step.timetable.inputs(numbers)}
        inputs |= {_TABLE + name: values for name, values in rule.tabulate(t, len(block)).items()}
        inputs |= _data_of(block, rounds, data, x.device)
        if len(inputs) == 1 and length >= _SMALL:  # With no inputs, a block holds only its records.
            length = max(length, _WITHOUT_INPUTS)
        marks = [*filter(rule.calibrates, block), block.stop]
        if attendance is not None:
            inputs["age"] = attendance.ages(block)
            due = (Presence.of(age, rule.calibrates).due for age in inputs["age"])
            marks = [*compress(block, due), block.stop]
        while t < block.stop:
            stop = next(mark for mark in marks if mark >= t)
            part = select_rows(inputs, slice(t - block.start, max(stop, t + 1) - block.start))
            if t == rounds.start:
                step.check_set(select_rows(part, 0), x)
            if stop == t or (t == rounds.start and (probe or adds_transit)):
                first = partial(step, calibrate=stop == t, probe=probe and t == rounds.start)
                state, records = Eager(first)(state, select_rows(part, slice(1)))
            else:
                state, records = execute(state, part)
            _check(t, records, rule.mixing.agent_ids())
            t += len(records["cost"])
            yield state, records
        del inputs, part  # In a large network, two blocks at once would set the peak of memory.


def _executor(
    step: TensorRound,
    schedule: Schedule,
    x: Tensor,
    rounds: int,
    small: bool,
    trace: bool,
    compile: bool,
) -> Eager:
    obstacle = None
    if schedule.wiring.exchange is not None:
        obstacle = "a run on several ranks"
    elif step.mode.differentiable or is_transformed() or x.is_meta:
        obstacle = "a rollout that is differentiated or transformed"
    if obstacle and compile:
        warnings.warn(f"{obstacle} is not compiled; running eagerly", Note, stacklevel=2)
    if obstacle:
        return Eager(step)
    traces = (trace or compile) and small and x.is_cpu
    uncompiled = _traced(step, schedule, rounds) if traces else Eager(step)
    if not compile:
        return uncompiled
    key = tuple(map(code_of, step.functions))
    return Compiled(step, small, uncompiled, _UNCOMPILABLE.setdefault(step.rule, {}), key)


def _traced(step: TensorRound, schedule: Schedule, rounds: int) -> Eager:
    """A schedule keeps its last tape, since the next rollout is often of the same functions."""
    key = step.rule, step.mode, step.functions, step.take_data, step.timetable
    last = schedule.last_traced
    if last is not None and last[0] == key:
        return cast(Traced, last[1])
    if rounds < _WORTH_TRACING:
        return Eager(step)
    schedule.last_traced = key, (traced := Traced(step))
    return traced


def _data_of(block: range, rounds: range, data: RoundData, device: torch.device) -> Rows:
    if data is None:
        return {}
    if callable(data):
        data, rounds = data(torch.arange(block.start, block.stop, device=device)), block
    named = {_DATA + k: v for k, v in data.items()} if isinstance(data, Mapping) else {"data": data}
    for name, values in named.items():
        if not isinstance(values, Tensor) or not values.dim():
            raise InputError(f"{name} must be a tensor with the rounds first, or a dict of such")
        # Later on, data that is too long may well be meant to count from round 1.
        if len(values) < len(rounds) or (len(values) > len(rounds) and rounds.start > 1):
            raise InputError(
                f"{name} has {len(values):,} rounds, and {len(rounds):,} are to be played; "
                "give each rollout the data of its own rounds"
            )
    return select_rows(named, slice(block.start - rounds.start, block.stop - rounds.start))


def _check(t: int, records: Rows, ids: Tensor | None) -> None:
    # A sum is finite only if all its terms are, so the search for the agent is seldom needed.
    finite = values_of(torch.stack([values.sum() for values in records.values()]).isfinite())
    if finite is not None and not finite.all():
        for k in range(len(records["cost"])):
            refuse_non_finite(t + k, select_rows(records, k), ids)


def _named(inputs: Rows, prefix: str) -> Rows:
    return {name.removeprefix(prefix): v for name, v in inputs.items() if name.startswith(prefix)}


def _bound(function: Callable[..., Tensor], data: Any) -> Callable[[Tensor], Tensor]:
    return function.make(data) if isinstance(function, SetOfData) else lambda x: function(x, data)


def _can_take(
    function: Callable[..., Tensor] | None, arguments: int, follow_wrapped: bool = True
) -> bool:
    if not callable(function):
        return True
    called = function.forward if isinstance(function, torch.nn.Module) else function
    try:
        inspect.signature(called, follow_wrapped=follow_wrapped).bind(*[None] * arguments)
    except (TypeError, ValueError) as error:
        return isinstance(error, ValueError)  # Built-in functions have no signature.
    return True
