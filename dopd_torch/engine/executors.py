"""Three ways to execute one function over a block of rounds: eager, traced, and compiled."""

import time
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dopd_torch import internals
from dopd_torch.engine.tape import Recording, Tape
from dopd_torch.errors import Note
from dopd_torch.rows import Rows, is_by_columns, select_rows

# (state, one round's inputs) -> (next state, what the round records)
Step = Callable[[Rows, Rows], tuple[Rows, Rows]]


class Eager:
    """Calls `step` round by round. Inputs and records have a leading dimension for the rounds.

    An executor may stop early; the length of the records says where.
    """

    def __init__(self, step: Step) -> None:
        self.step = step

    def __call__(self, state: Rows, inputs: Rows) -> tuple[Rows, Rows]:
        records = []
        for k in range(len(inputs["t"])):
            state, record = self.step(state, _aligned(select_rows(inputs, k)))
            records.append(record)
        if len(records) == 1:
            return state, {name: values[None] for name, values in record.items()}
        return state, {name: torch.stack([each[name] for each in records]) for name in record}


def _aligned(rows: Rows) -> Rows:
    """A matrix product rounds differently unless its memory is aligned, as a tape's is."""
    return {name: v.clone() if v.storage_offset() % 16 else v for name, v in rows.items()}


class Traced(Eager):
    """Records one round, checks the tape against the next, and plays the rest from it."""

    _recording: Recording | None = None
    _tape: Tape | None = None
    _gave_up = False

    def __call__(self, state: Rows, inputs: Rows) -> tuple[Rows, Rows]:
        if self._tape is not None:
            return self._replay(self._tape, state, inputs)
        if self._gave_up:
            return super().__call__(state, inputs)
        learn = self._record if self._recording is None else self._check
        return Eager(learn)(state, select_rows(inputs, slice(1)))

    def _record(self, state: Rows, inputs: Rows) -> tuple[Rows, Rows]:
        self._fields, self._inputs, results = list(state), list(inputs), list[Rows]()

        def flat(*tensors: Tensor) -> list[Tensor]:
            each = iter(tensors)
            results.extend(self.step(*({k: next(each) for k in rows} for rows in (state, inputs))))
            return [*(results[0][name] for name in state), *results[1].values()]

        self._recording = Recording(flat, [*state.values(), *inputs.values()])
        self._recorded = list(results[1])
        if self._recording.flaw:
            self._give_up(self._recording.flaw)
        # A field that was passed on as it is lies in the tape's own inputs.
        return tuple({k: v.clone() for k, v in rows.items()} for rows in results)  # type: ignore

    def _check(self, state: Rows, inputs: Rows) -> tuple[Rows, Rows]:
        assert self._recording is not None
        expected = self.step(state, inputs)
        try:
            with torch.inference_mode(), np.errstate(all="ignore"):
                tape = Tape(self._recording, len(self._fields))
            found = self._replay(tape, state, {k: values[None] for k, values in inputs.items()})
        except Exception as error:  # Whatever the cause, the plain way works.
            self._give_up(_first_line(error))
            return expected
        pairs = [(b[name], a[name]) for a, b in zip(expected, found, strict=True) for name in b]
        if all(a.isclose(b, 0, 0, equal_nan=True).all() for a, b in pairs):
            self._tape = tape
        else:
            self._give_up("it changes or depends on more than its arguments; give that as data")
        self._recording = None
        return expected

    def _give_up(self, cause: str) -> None:
        self._gave_up = True
        warnings.warn(f"a round cannot be traced, so it is slower: {cause}", Note, stacklevel=2)

    def _replay(self, tape: Tape, state: Rows, inputs: Rows) -> tuple[Rows, Rows]:
        count, rounds = len(self._fields), len(inputs["t"])
        carried, results = tape.inputs[:count], tape.outputs[count:]
        records = [values.new_empty(rounds, *values.shape) for values in results]
        with torch.inference_mode(), np.errstate(all="ignore"):
            feeds = [
                (_array(place), _array(inputs[name]))
                for place, name in zip(tape.inputs[count:], self._inputs, strict=True)
            ]
            logs = [(_array(log), _array(new)) for log, new in zip(records, results, strict=True)]
            held = {place.untyped_storage() for place in carried}
            # A field that is another's old value must be read before that is overwritten.
            moves = [
                (_array(place), _array(new), new.untyped_storage() in held)
                for place, new in zip(carried, tape.outputs, strict=False)
                if not place.is_set_to(new)
            ]
            for place, name in zip(carried, self._fields, strict=True):
                place.copy_(state[name])
            for k in range(rounds):
                for place, values in feeds:
                    place[...] = values[k]
                tape.play()
                for log, new in logs:
                    log[k] = new
                for place, new in [(to, new.copy() if old else new) for to, new, old in moves]:
                    place[...] = new
        state = {name: place.clone() for name, place in zip(self._fields, carried, strict=True)}
        return state, dict(zip(self._recorded, records, strict=True))


def _array(tensor: Tensor) -> np.ndarray:
    """The same memory, for NumPy, which copies small rows sooner than torch does."""
    tensor = tensor.detach()
    return (tensor.view(torch.int16) if tensor.dtype == torch.bfloat16 else tensor).numpy()


class Compiled(Eager):
    """`torch.compile`: if `looped`, of a loop over a block of any length; else of one round."""

    seconds = 0.0  # Spent on compiling, by all rollouts of this process.

    def __init__(self, step: Step, looped: bool, fallback: Eager, failed: dict, key: Any) -> None:
        """`failed` remembers under `key` why compiling failed, since trying again is slow."""
        super().__init__(step)
        self._looped, self._fallback, self._failed, self._key = looped, fallback, failed, key
        if key in failed:
            warnings.warn(failed[key], Note, stacklevel=2)

    def __call__(self, state: Rows, inputs: Rows) -> tuple[Rows, Rows]:
        if self._key in self._failed:
            return self._fallback(state, inputs)
        if self._looped and len(inputs["t"]) == 1:  # The compiler would make a case of its own.
            return super().__call__(state, inputs)
        started, compiled = time.perf_counter(), True
        given = _fresh(inputs if self._looped else select_rows(inputs, 0))
        for values in given.values() if self._looped else ():
            internals.of_any_length(values)
        if self._looped:  # A scan's inputs must not share memory, as x and g do if g(x) = x.
            state = {name: values.clone() for name, values in state.items()}
        try:
            function = _compiled(self._looped)
            result, compiled = internals.call_compiled(function, self.step, _fresh(state), given)
            return result
        except Exception as error:
            missing = internals.lacks_compiler(error)
            cause = "no working C++ compiler was found" if missing else _first_line(error)
        finally:
            Compiled.seconds += (time.perf_counter() - started) * compiled
        result = self._fallback(state, inputs)  # If the fault is the user's, this raises it.
        self._failed[self._key] = f"cannot compile ({cause}); running eagerly"
        warnings.warn(self._failed[self._key], Note, stacklevel=2)
        return result


def _one_round(step: Step, state: Rows, inputs: Rows) -> tuple[Rows, Rows]:
    state, record = step(state, inputs)
    return state, {name: values[None] for name, values in record.items()}


def _loop(step: Step, state: Rows, inputs: Rows) -> tuple[Rows, Rows]:
    def body(state: Rows, inputs: Rows) -> tuple:
        new, record = step(state, inputs)
        # A scan's results must not share memory with its inputs or with each other. The compiler
        # drops a mere clone, and then crashes on two equal fields, such as x and g if g(x) = x.
        always = inputs["t"] > 0
        new = {
            name: old.clone()
            if new[name] is old
            else torch.empty_like(old).copy_(new[name].where(always, old))
            for name, old in state.items()
        }
        return new, {name: values.clone() for name, values in record.items()}

    return internals.scan(body, state, inputs)


@cache
def _compiled(looped: bool) -> Callable[..., Any]:
    # Rows of a few dozen numbers gain nothing from the compiler's own vector code.
    tuning: dict[str, Any] = {"cpp_wrapper": True, "cpp.simdlen": 1} if looped else {}
    function = _loop if looped else _one_round
    return torch.compile(function, fullgraph=True, dynamic=False, options=tuning)


def _fresh(rows: Rows) -> Rows:
    """Always the same layout and order, since any other would be compiled again."""

    def laid_out(values: Tensor) -> Tensor:
        if values.storage_offset() or not (values.is_contiguous() or is_by_columns(values)):
            return values.clone(memory_format=torch.contiguous_format)
        return values

    return {name: laid_out(rows[name].detach()) for name in sorted(rows)}


def _first_line(error: Exception) -> str:
    return (str(error).strip() or repr(error)).splitlines()[0][:120]
