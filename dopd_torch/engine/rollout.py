"""Many rounds at once: blocks of graphs and data, played by the quickest player that can."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from dopd_torch.engine.blind_spots import code_of, is_new, warn_of_blind_spots
from dopd_torch.engine.checks import refuse_non_finite, shape_checked
from dopd_torch.engine.players import Compiler, Player, Replayer, pick
from dopd_torch.engine.round import Round, play_round
from dopd_torch.errors import InputError, Note
from dopd_torch.internals import is_transformed, values_of
from dopd_torch.network.lossy import Links, Transit
from dopd_torch.network.relay import Timetable
from dopd_torch.network.schedule import Schedule
from dopd_torch.rows import Rows
from dopd_torch.sets import checked_projection

if TYPE_CHECKING:
    from dopd_torch.algorithms.base import Algorithm

Given = Tensor | Mapping[str, Tensor]
RoundData = Given | Callable[[Tensor], Given] | None

_BLOCK_NUMBERS = 1 << 21  # Numbers made at a time: enough to hide overhead, few enough to cache.
_WORTH_RECORDING = 32  # Rounds.
_DATA, _TABLE = "data.", "table."
_UNCOMPILABLE: WeakKeyDictionary["Algorithm", dict] = WeakKeyDictionary()


def power_of_two(most: int) -> int:
    return 1 << max(1, most).bit_length() - 1


def span_end(first: int, length: int) -> int:
    """Where a span from round `first` ends. Spans of a power of two fall alike in every run."""
    length = min(length, power_of_two(first))
    return first // length * length + length - 1


def numbers_in_round(state: Rows, schedule: Schedule) -> int:
    """A measure of the whole network's work, on which all ranks agree."""
    return schedule.num_agents * (state["x"].size(1) + state["g"].size(1)) + schedule.num_edges


class Step:
    """`play_round`, as a function of tensors alone: the state, and one round's inputs."""

    def __init__(
        self,
        algorithm: "Algorithm",
        functions: tuple[Any, Any, Any],
        has_data: bool,
        schedule: Schedule,
        links: Links | Timetable | None,
        N: float | Tensor,
    ) -> None:
        """`functions` are the cost, the constraint, and a set to use instead, or None."""
        self.algorithm, self.schedule, self.links, self.N = algorithm, schedule, links, N
        if not _can_take(functions[0], 1 + has_data, follow_wrapped=False):
            way = (
                "with data, a rollout calls cost(x, data_of_round)"
                if has_data
                else "a rollout calls cost(x), unless you give it data="
            )
            raise InputError(f"the cost takes other arguments: {way}")
        self.functions = [
            (function, has_data and (k == 0 or not _can_take(function, 1)))
            for k, function in enumerate(functions)
        ]
        self.differentiable = torch.is_grad_enabled()

    def bound(self, inputs: Rows) -> list[Any]:
        """The functions of one round, each of x alone."""
        data = inputs["data"] if "data" in inputs else _named(inputs, _DATA)
        return [_bound(function, data) if takes else function for function, takes in self.functions]

    def network_inputs(self, rounds: Tensor) -> Rows:
        if isinstance(self.links, Timetable):
            return self.links.inputs(rounds)
        return self.schedule.matrices(rounds, self.links)

    def _network(self, state: Rows, inputs: Rows) -> Any:
        if isinstance(self.links, Timetable):
            return self.links.arrivals(inputs)
        if self.links is None:
            return partial(self.schedule.mix, inputs)
        return Transit(self.algorithm.lossy, self.links, inputs, state)

    def __call__(
        self, state: Rows, inputs: Rows, calibrate: bool = False, probe: bool = False
    ) -> tuple[Rows, Rows]:
        cost, constraint, feasible_set = self.bound(inputs)
        now = Round(
            inputs["t"],
            self.N,
            shape_checked("cost", cost, state["x"].size(0)),
            shape_checked("constraint", constraint, *state["g"].shape),
            self.algorithm.feasible_set if feasible_set is None else feasible_set,
            self._network(state, inputs),
            _named(inputs, _TABLE),
            self.differentiable,
        )
        rule, x = self.algorithm.on_set(feasible_set), state["x"]
        state, record = play_round(rule, state, now, calibrate)
        if probe:
            warn_of_blind_spots(now, x, now.project, rule.mixing.agent_ids())
        return state, record | {"gradient": record["gradient"].sum(1)}  # Enough for the check.


def play_rounds(
    step: Step, state: Rows, rounds: range, data: RoundData, compile: bool
) -> Iterator[tuple[Rows, Rows]]:
    """Yield the state, and the checked records of each agent, after each few rounds."""
    algorithm, schedule, x = step.algorithm, step.schedule, state["x"]
    length = min(256, power_of_two(_BLOCK_NUMBERS // numbers_in_round(state, schedule)))
    player = _player(step, x, length >= 8, len(rounds), compile)
    t, probe = rounds.start, is_new(algorithm, step.functions[0][0], step.functions[1][0])
    # Only a plain round can add to the state.
    adds_transit = isinstance(step.links, Links) and not step.links.held
    while t < rounds.stop:
        block = range(t, min(span_end(t, length) + 1, rounds.stop))
        numbers = torch.arange(block.start, block.stop)
        # The round number is a tensor, so that recorded and compiled rounds do not fix its value.
        inputs = {"t": numbers.to(x.device, torch.float64), **step.network_inputs(numbers)}
        inputs |= {
            _TABLE + name: values for name, values in algorithm.tabulate(t, len(block)).items()
        }
        inputs |= _data_of(block, rounds, data, x.device)
        marks = [*filter(algorithm.calibrates, block), block.stop]
        while t < block.stop:
            stop = next(mark for mark in marks if mark >= t)
            part = pick(inputs, slice(t - block.start, max(stop, t + 1) - block.start))
            if t == rounds.start and (feasible_set := step.bound(pick(part, 0))[2]) is not None:
                checked_projection(feasible_set, x)
            if stop == t or (t == rounds.start and (probe or adds_transit)):
                first = partial(step, calibrate=stop == t, probe=probe and t == rounds.start)
                state, records = Player(first)(state, pick(part, slice(1)))
            else:
                state, records = player(state, part)
            _check(t, records, schedule.mixing.agent_ids())
            t += len(records["cost"])
            yield state, records
        del inputs, part  # In a large network, two blocks at once would set the peak of memory.


def _player(step: Step, x: Tensor, small: bool, rounds: int, compile: bool) -> Player:
    obstacle = None
    if step.schedule.wiring.exchange is not None:
        obstacle = "a run on several ranks"
    elif step.differentiable or is_transformed() or x.is_meta:
        obstacle = "a rollout that is differentiated or transformed"
    if obstacle and compile:
        warnings.warn(f"{obstacle} is not compiled; running eagerly", Note, stacklevel=2)
    if obstacle:
        return Player(step)
    functions, eager = [function for function, _ in step.functions], Player(step)
    if small and x.is_cpu and rounds >= _WORTH_RECORDING:
        eager = Replayer(step, [*functions, step.algorithm.feasible_set])
    if not compile:
        return eager
    key = tuple(map(code_of, functions))
    return Compiler(step, small, eager, _UNCOMPILABLE.setdefault(step.algorithm, {}), key)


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
    return pick(named, slice(block.start - rounds.start, block.stop - rounds.start))


def _check(t: int, records: Rows, ids: Tensor | None) -> None:
    # A sum is finite only if all its terms are, so the search for the agent is seldom needed.
    finite = values_of(torch.stack([values.sum() for values in records.values()]).isfinite())
    if finite is not None and not finite.all():
        for k in range(len(records["cost"])):
            refuse_non_finite(t + k, pick(records, k), ids)


def _named(inputs: Rows, prefix: str) -> Rows:
    return {name.removeprefix(prefix): v for name, v in inputs.items() if name.startswith(prefix)}


def _bound(function: Callable[..., Tensor], data: Any) -> Callable[[Tensor], Tensor]:
    return lambda x: function(x, data)


def _can_take(
    function: Callable[..., Tensor] | None, arguments: int, follow_wrapped: bool = True
) -> bool:
    if not callable(function):
        return True
    called = getattr(function, "forward", function)
    try:
        inspect.signature(called, follow_wrapped=follow_wrapped).bind(*[None] * arguments)
    except (TypeError, ValueError) as error:
        return isinstance(error, ValueError)  # Built-in functions have no signature.
    return True
