"""Torch's private interfaces, but for those in `optimizer`. Look here if a new torch breaks us."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._C import _functorch
from torch.utils._python_dispatch import TorchDispatchMode


def is_transformed() -> bool:
    """Whether `torch.compile` or a `torch.func` transform is following this code."""
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


def is_differentiated() -> bool:
    """Whether a `torch.func` transform is taking derivatives of this code."""
    if not torch._C._are_functorch_transforms_active():
        return False
    if torch.compiler.is_compiling():  # The compiler cannot tell the transforms apart.
        return True
    batching = _functorch.TransformType.Vmap
    return any(level.key() != batching for level in _functorch.get_interpreter_stack())


def values_of(tensor: Tensor) -> np.ndarray | None:
    """A tensor's numbers, for a check; None while it is traced, or stands for many under `vmap`."""
    if torch.compiler.is_compiling() or torch._C._len_torch_dispatch_stack():
        return None
    if not torch._C._are_functorch_transforms_active():
        return _as_array(tensor)
    while _functorch.is_functorch_wrapped_tensor(tensor):
        if _functorch.is_batchedtensor(tensor):
            return None
        tensor = _functorch.get_unwrapped(tensor)
    with torch._C._DisableFuncTorch():
        return _as_array(tensor)


def any_true(condition: Tensor) -> bool:
    """Under `vmap`, whether it holds for any member of the batch."""
    while _functorch.is_functorch_wrapped_tensor(condition):
        condition = _functorch.get_unwrapped(condition)
    with torch._C._DisableFuncTorch():
        return bool(condition.any())


def _as_array(tensor: Tensor) -> np.ndarray | None:
    try:
        return tensor.numpy()
    except (TypeError, RuntimeError):  # It has gradients, another device, or a dtype NumPy lacks.
        tensor = tensor.detach().double() if tensor.is_floating_point() else tensor
        return None if tensor.is_meta else tensor.cpu().numpy()


def gradient_at(x: Tensor, outputs: tuple, weights: tuple, create_graph: bool) -> Tensor | None:
    """`torch.autograd.grad` without its checks, which take a twelfth of a small round."""
    run = torch.autograd.graph._engine_run_backward
    return run(outputs, weights, create_graph, create_graph, (x,), True, accumulate_grad=False)[0]


class OnOperators(TorchDispatchMode):
    """Within this context, `handle(operator, args, kwargs)` stands in for each torch operator."""

    def __init__(self, handle: Callable[[Any, tuple, dict], Any]) -> None:
        super().__init__()
        self.handle = handle

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self.handle(func, args, kwargs or {})


def is_recording() -> bool:
    return not torch.compiler.is_compiling() and torch._C._len_torch_dispatch_stack() > 0


def writes_in_place(operator: Any) -> bool:
    return operator._schema.is_mutable


def python_binding(operator: Any) -> Callable[..., Any] | None:
    """The operator as torch's own Python code calls it, which is quicker than `torch.ops`."""
    name = operator.overloadpacket.__name__ if operator.namespace == "aten" else ""
    homes = torch._C._VariableFunctions, torch._C._nn, torch._C._linalg  # type: ignore[attr-defined]
    return next((getattr(home, name) for home in homes if hasattr(home, name)), None)


def opaque_operator(name: str, function: Callable[..., Tensor], fake: Callable[..., Tensor]) -> Any:
    """`function` as one operator with no gradient, into which tapes and compilers do not look.

    `fake` makes an empty result. `torch.library.custom_op` would add 20 microseconds to each call.
    """
    schema = torch.library.infer_schema(function, mutates_args=())
    torch.library.define(f"dopd_torch::{name}", schema)
    torch.library.impl(f"dopd_torch::{name}", "default", function)
    torch.library.register_fake(f"dopd_torch::{name}", fake)
    return getattr(torch.ops.dopd_torch, name).default


def scan(step: Callable[..., Any], carried: Any, inputs: Any) -> Any:
    """A loop over the first dimension of `inputs`, which `torch.compile` does not unroll."""
    return torch._higher_order_ops.scan(step, carried, inputs)


def call_compiled(function: Callable[..., Any], *args: Any) -> tuple[Any, bool]:
    """The result, and whether it had to be compiled first."""
    counts = torch._dynamo.utils.counters["stats"]
    before = counts["unique_graphs"]
    # All rollouts share one compiled function, so each new problem counts towards this limit.
    with torch._dynamo.config.patch(cache_size_limit=256):
        return function(*args), counts["unique_graphs"] > before


def lacks_compiler(error: BaseException | None) -> bool:
    """Whether `torch.compile` failed for want of a C++ compiler."""
    from torch._inductor.exc import InvalidCxxCompiler

    while error is not None and not isinstance(error, InvalidCxxCompiler):
        error = error.__cause__ or error.__context__
    return error is not None


def of_any_length(tensor: Tensor) -> Tensor:
    """Tell the compiler that the first dimension will vary."""
    torch._dynamo.mark_dynamic(tensor, 0)
    return tensor
