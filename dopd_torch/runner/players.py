"""Three ways to run one function over a block of rounds: plainly, replayed, and compiled.

In a small network, a round's arithmetic costs far less than Python and autograd's bookkeeping.
The last two players get rid of that, and neither knows what the function computes.
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import make_fx

from dopd_torch.rows import Rows

# (state, one round's inputs) -> (next state, what the round records)
Step = Callable[[Rows, Rows], tuple[Rows, Rows]]


def pick(rows: Rows, k: int) -> Rows:
    return {name: values[k] for name, values in rows.items()}


def _stack(values: list[Tensor] | tuple[Tensor, ...]) -> Tensor:
    return values[0][None] if len(values) == 1 else torch.stack(values)


class Player:
    """Calls `step` round by round. Inputs and records have a leading dimension for the rounds."""

    def __init__(self, step: Step) -> None:
        self.step = step
        self.compile_seconds = 0.0

    def __call__(self, state: Rows, inputs: Rows) -> tuple[Rows, Rows]:
        records = []
        for k in range(len(inputs["t"])):
            state, record = self.step(state, pick(inputs, k))
            records.append(record)
        return state, {name: _stack([record[name] for record in records]) for name in records[0]}


class Replayer(Player):
    """Records the torch operators of one round, autograd's among them, and then runs that list.

    They are the same kernels in the same order, so the results are the same to the last bit.
    A step that branches on values cannot be recorded, and is played plainly.
    """

    _replay: Callable[..., tuple[Tensor, ...]] | None = None
    _tried = False

    def __call__(self, state: Rows, inputs: Rows) -> tuple[Rows, Rows]:
        if not self._tried and inputs["t"][0] >= 128:  # A short run would not earn the time back.
            self._tried, self._replay = True, self._record(state, pick(inputs, 0))
        if self._replay is None:
            return super().__call__(state, inputs)
        carried, records = tuple(state[name] for name in self._fields), []
        with torch.jit.optimized_execution(False):
            for one_round in zip(*(values.unbind() for values in inputs.values()), strict=True):
                results = self._replay(*carried, *one_round)
                carried = results[: len(carried)]
                records.append(results[len(carried) :])
        stacked = map(_stack, zip(*records, strict=True))
        return dict(zip(self._fields, carried, strict=True)), dict(
            zip(self._recorded, stacked, strict=True)
        )

    def _record(self, state: Rows, inputs: Rows) -> Callable[..., tuple[Tensor, ...]] | None:
        self._fields = list(state)

        def flat(*tensors: Tensor) -> tuple[Tensor, ...]:
            each = iter(tensors)
            new, record = self.step(
                *({name: next(each) for name in rows} for rows in (state, inputs))
            )
            self._recorded = list(record)
            return *(new[name] for name in state), *record.values()

        example = tuple(tensor.clone() for tensor in (*state.values(), *inputs.values()))
        try:
            with warnings.catch_warnings(action="ignore"):
                # Fake tensors have no values, so code that reads one fails, as it should.
                graph = make_fx(flat, tracing_mode="fake", _allow_non_fake_inputs=True)(*example)
                for node in graph.graph.find_nodes(
                    op="call_function", target=torch.ops.aten.detach.default
                ):
                    node.replace_all_uses_with(node.args[0])
                graph.graph.eliminate_dead_code()
                graph.recompile()
                traced = torch.jit.trace(graph, example, check_trace=False)
                return torch.jit.freeze(traced.eval(), optimize_numerics=False).forward
        except Exception:  # Whatever the cause, the plain way works or raises the real error.
            return None


class Compiler(Player):
    """`torch.compile`, once: if `looped`, a loop over a block of any length; else one round."""

    def __init__(self, step: Step, looped: bool) -> None:
        super().__init__(step)
        self._looped, self._fallback = looped, Player(step)
        self._compiled: Step | None = None

    def __call__(self, state: Rows, inputs: Rows) -> tuple[Rows, Rows]:
        if self._looped and len(inputs["t"]) == 1:  # The compiler would make a case of its own.
            return self._fallback(state, inputs)
        if self._compiled is not None:
            return self._compiled(state, inputs)
        started = time.perf_counter()
        try:
            self._compiled = self._compile()
            return self._compiled(state, inputs)
        except Exception as error:
            cause = str(error).strip().splitlines()[0][:120]
            if "CxxCompiler" in repr(error) or "C++ compiler" in str(error):
                cause = "no working C++ compiler was found"
            print(f"note: cannot compile ({cause}); running eagerly", file=sys.stderr)
            self._compiled = self._fallback = Replayer(self.step)
            return self._compiled(state, inputs)
        finally:
            self.compile_seconds = time.perf_counter() - started

    def _compile(self) -> Step:
        torch.compiler.reset()  # Each run of a sweep would count as a recompilation.
        options: dict[str, Any] = {"fullgraph": True, "dynamic": False}
        if not self._looped:
            one_round = torch.compile(self.step, **options)
            return Player(lambda state, inputs: one_round(_fresh(state), _fresh(inputs)))

        from torch._higher_order_ops.scan import scan

        def body(state: Rows, inputs: Rows) -> tuple[Rows, Rows]:
            new, record = self.step(state, inputs)
            # A scan's results must not share memory with its inputs or with each other.
            return {k: new[k].clone(memory_format=torch.contiguous_format) for k in state}, {
                k: values.clone() for k, values in record.items()
            }

        # Rows of a few dozen numbers gain nothing from the compiler's own vector code.
        tuning: dict[str, Any] = {"cpp_wrapper": True, "cpp.simdlen": 1}
        loop = torch.compile(
            lambda state, inputs: scan(body, state, inputs), **options, options=tuning
        )

        def play(state: Rows, inputs: Rows) -> tuple[Rows, Rows]:
            inputs = _fresh(inputs)
            for values in inputs.values():
                torch._dynamo.mark_dynamic(values, 0)
            return loop(_fresh(state), inputs)

        return play


def _fresh(rows: Rows) -> Rows:
    """Always the same layout and order, since any other would be compiled again."""
    return {name: rows[name].contiguous().detach() for name in sorted(rows)}
