"""Records the torch operators of one round, autograd's among them, and plays them again.

In a small network, a round's arithmetic costs far less than the Python and the bookkeeping around
it. A tape gives every result a fixed place in memory, so that views and constants are worked out
once, and a round is a flat list of calls. They are the same sums in the same order, so the results
are the same to the last bit.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from dopd_torch.internals import OnOperators, python_binding, writes_in_place

_LEAVE_TORCH = {"tolist", "numpy", "__array__", "__dlpack__", "data_ptr"}
_NEED_ONLY_SHAPES = {"new_zeros", "new_ones", "new_full", "zeros_like", "ones_like", "full_like"}
# These round alike everywhere, and NumPy starts on them several times sooner than torch does.
_IN_NUMPY: dict[str, Callable[..., Callable[[], Any]]] = {
    "add": lambda out, a, b: partial(np.add, a, b, out),
    "sub": lambda out, a, b: partial(np.subtract, a, b, out),
    "rsub": lambda out, a, b: partial(np.subtract, b, a, out),
    "mul": lambda out, a, b: partial(np.multiply, a, b, out),
    "div": lambda out, a, b: partial(np.divide, a, b, out),
    "neg": lambda out, a: partial(np.negative, a, out),
    "abs": lambda out, a: partial(np.abs, a, out),
    "relu": lambda out, a: partial(np.maximum, a, np.zeros((), a.dtype), out=out),
    "maximum": lambda out, a, b: partial(np.maximum, a, b, out=out),
    "minimum": lambda out, a, b: partial(np.minimum, a, b, out=out),
}
_COPIES = {"clone", "_to_copy"}
_COMPARISONS = {"gt": np.greater, "lt": np.less, "eq": np.equal}


class _Place(NamedTuple):
    """Where a tensor lay when an operator saw it."""

    memory: torch.UntypedStorage
    dtype: torch.dtype
    layout: tuple[Any, ...]  # Offset, shape and strides.


class _Call(NamedTuple):
    operator: Any
    args: list[Any]
    kwargs: dict[str, Any]
    result: Any
    reads: set[Any]
    writes: set[Any]
    in_place: bool
    unread: frozenset[Any] = frozenset()  # The memory that no later call needs.


class Recording(TorchFunctionMode):
    """Runs `function(*inputs)` once. If a tape would not do the same, `flaw` says why."""

    def __init__(self, function: Callable[..., list[Tensor]], inputs: list[Tensor]) -> None:
        super().__init__()
        inputs = [values.clone() for values in inputs]
        self.inputs, self.flaw = _placed(inputs), ""
        self.calls: list[_Call] = []
        self._varying, self._made = _memories(self.inputs), set[Any]()
        with OnOperators(self._note), self:
            self.results = function(*inputs)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.__name__ in _LEAVE_TORCH and _memories(_placed(args)) & self._varying:
            self.flaw = f"it calls {func.__name__} on a tensor"
        return func(*args, **(kwargs or {}))

    def _note(self, operator: Any, args: tuple, kwargs: dict) -> Any:
        given = _placed(args), {name: _placed(value) for name, value in kwargs.items()}
        result = operator(*args, **kwargs)
        name, placed = operator.overloadpacket.__name__, _placed(result)
        reads, writes = _memories([given[0], [*given[1].values()]]), _memories(placed)
        in_place = writes_in_place(operator)
        masks = [p for p in _places(given[0][1:]) if p.dtype == torch.bool]
        sized_by = _memories(masks) if name == "index" else reads
        if None in reads | writes:
            self.flaw = "it uses a sparse or other special tensor"
        elif torch.Tag.nondeterministic_seeded in operator.tags:
            self.flaw = "it draws random numbers; give them as data"
        elif (not writes and reads & self._varying) or (
            torch.Tag.dynamic_output_shape in operator.tags and sized_by & self._varying
        ):
            self.flaw = "it reads or branches on a tensor's values"
        elif in_place and not (writes and writes <= self._made):
            self.flaw = "it changes a tensor that is not its own"
        elif torch.Tag.inplace_view not in operator.tags and (in_place or writes - reads):
            reads = set() if name in _NEED_ONLY_SHAPES else reads
            self.calls.append(_Call(operator, *given, placed, reads, writes, in_place))
            self._made |= writes
            if reads & self._varying:
                self._varying |= writes
        return result


class Tape:
    """Fill `inputs`, call `play`, and read `outputs`, which the next `play` overwrites."""

    def __init__(self, recording: Recording, carried: int) -> None:
        """The first `carried` outputs become the next round's inputs, so may take their places."""
        # What is changed in place must be made anew in each round, even if it starts as a constant.
        varying = _memories(recording.inputs).union(
            *(call.writes for call in recording.calls if call.in_place)
        )
        for call in recording.calls:
            if call.reads & varying:
                varying |= call.writes
        outputs = _placed(recording.results)
        needed, calls = _memories(outputs), []
        for call in reversed(recording.calls):
            if call.writes & needed & varying:
                calls.append(call._replace(unread=frozenset((call.reads | call.writes) - needed)))
                needed |= call.reads | call.writes

        self._homes: dict[Any, torch.UntypedStorage] = {}
        self._calls: list[Callable[[], Any]] = []
        # Memory that is reused soon stays in the cache.
        free: dict[tuple, list[torch.UntypedStorage]] = {}
        vacant = _memories(recording.inputs) - needed
        predecessor = {
            new.memory: old.memory
            for old, new in zip(recording.inputs[:carried], outputs, strict=False)
            if old[1:] == new[1:] and old.memory.nbytes() == new.memory.nbytes()
        }
        for call in reversed(calls):
            for old in call.writes - self._homes.keys():
                if predecessor.get(old) in vacant:
                    self._homes[old] = predecessor[old]
                else:
                    spare = free.get((old.nbytes(), old.device))
                    self._homes[old] = spare.pop() if spare else old.clone()
            self._calls.append(self._bind(call, constant=not call.reads & varying))
            vacant |= call.unread
            for old in self._homes.keys() & call.unread:
                free.setdefault((old.nbytes(), old.device), []).append(self._homes[old])
        self.inputs, self.outputs = self._tensors(recording.inputs), self._tensors(outputs)

    def play(self) -> None:
        for call in self._calls:
            call()

    def _tensors(self, value: Any) -> Any:
        if isinstance(value, _Place):
            memory = self._homes.get(value.memory, value.memory)
            return torch.empty(0, dtype=value.dtype, device=memory.device).set_(
                memory, *value.layout
            )
        return [self._tensors(item) for item in value] if isinstance(value, list) else value

    def _bind(self, call: _Call, constant: bool) -> Callable[[], Any]:
        """The quickest way that works to make this call. It is made once, for those after it."""
        args, out = self._tensors(call.args), self._tensors(call.result)
        kwargs = {name: self._tensors(value) for name, value in call.kwargs.items()}
        plain = partial(call.operator, *args, **kwargs)
        if constant:
            plain = partial(lambda result: result, plain())
        ways = () if constant else _quick_ways(call, args, kwargs, out)
        for way in ways:
            try:
                with warnings.catch_warnings(action="error"):
                    way()
                return way
            except (TypeError, RuntimeError, Warning):
                continue
        way = plain if call.in_place else lambda: _copy(out, plain())
        way()
        return way


def _quick_ways(call: _Call, args: list, kwargs: dict, out: Any) -> Iterator[Callable[[], Any]]:
    packet = call.operator.overloadpacket
    name, first = packet.__name__, out[0] if isinstance(out, list) else out
    kinds = {place.dtype for place in _places(call.args)} | {getattr(first, "dtype", None)}
    if name in _COMPARISONS and kinds in ({torch.float32, torch.bool}, {torch.float64, torch.bool}):
        a, b = (torch.as_tensor(value, dtype=args[0].dtype).numpy() for value in args)
        yield partial(_COMPARISONS[name], a, b, out.numpy())
    if kinds in ({torch.float32}, {torch.float64}) and not kwargs:
        if name.removesuffix("_") in _IN_NUMPY and len(args) <= 2:
            arrays = (torch.as_tensor(value, dtype=out.dtype).numpy() for value in (out, *args))
            yield _IN_NUMPY[name.removesuffix("_")](*arrays)
        elif name == "sort" and call.result[1].memory in call.unread and args[1:] == [-1, True]:
            yield partial(_sort_descending, args[0].numpy(), first.numpy())
    if name in _COPIES:
        yield partial(out.copy_, args[0])
    if call.in_place and hasattr(Tensor, name):
        yield partial(getattr(Tensor, name), *args, **kwargs)
    elif not call.in_place and (function := python_binding(call.operator)):
        yield partial(function, *args, **kwargs, out=out)
    if not call.in_place and hasattr(packet, "grad_input"):
        yield partial(packet.grad_input, *args, **kwargs, grad_input=out)


def _sort_descending(values: np.ndarray, out: np.ndarray) -> None:
    np.negative(values, out).sort()
    np.negative(out, out)


def _copy(target: Any, source: Any) -> None:
    for to, values in (
        [(target, source)] if isinstance(target, Tensor) else zip(target, source, strict=True)
    ):
        if to is not None:
            to.copy_(values)


def _placed(value: Any) -> Any:
    if isinstance(value, Tensor):
        plain = value.layout == torch.strided and not (value.is_conj() or value.is_neg())
        if not plain or type(value) not in (Tensor, torch.nn.Parameter):
            return _Place(None, value.dtype, ())  # type: ignore[arg-type]
        layout = value.storage_offset(), value.shape, value.stride()
        return _Place(value.untyped_storage(), value.dtype, layout)
    return [_placed(item) for item in value] if isinstance(value, list | tuple) else value


def _places(value: Any) -> list[_Place]:
    if isinstance(value, list):
        return [place for item in value for place in _places(item)]
    return [value] if isinstance(value, _Place) else []


def _memories(value: Any) -> set[Any]:
    return {place.memory for place in _places(value)}
