"""Gradients that leave the autograd graph, and each `.grad`, as they were.

`torch.autograd.grad` does that for most graphs. Reentrant checkpoints and compiled models need
more, and with it some private parts of torch.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch._functorch import config as compiler_config

from dopd_torch.sets import norms


def gradients(
    values: Tensor, weight: Tensor, parameters: Sequence[Tensor], reentrant: bool = False
) -> dict[Tensor, Tensor]:
    """The gradient of <weight, values> for each of the parameters that it depends on."""

    def take() -> dict[Tensor, Tensor]:
        if reentrant:
            found = _by_backward(values, weight, parameters)
        else:
            twice = weight.requires_grad  # The slopes of many rows are found that way.
            found = torch.autograd.grad(
                values, parameters, weight, retain_graph=True, create_graph=twice, allow_unused=True
            )
        return {p: each for p, each in zip(parameters, found, strict=True) if each is not None}

    try:
        return take()
    except RuntimeError:
        compiled = [node for node in _nodes(values) if node.name() == "CompiledFunctionBackward"]
        if not compiled:
            raise
    # A compiled backward pass may overwrite the tensors that were saved for it, and then refuses to
    # keep the graph. Once it is handed copies, that refusal can be lifted, in this thread alone.
    for node in compiled:
        for saved in node._raw_saved_tensors:
            with suppress(RuntimeError):  # It has hooks already, which make it anew each time.
                saved.register_hooks(Tensor.detach, _copy)
    with (
        compiler_config.patch(donated_buffer=False),
        torch.autograd.set_multithreading_enabled(False),
    ):
        return take()


def slopes_of(
    losses: Tensor, constraints: Tensor, models: Sequence[Sequence[Tensor]], like: Tensor
) -> Tensor:
    """The length of each agent's gradient of its loss, then of each constraint, [N, 1 + m]."""
    parameters, reentrant = [p for own in models for p in own], is_reentrant(losses, constraints)

    def column(values: Tensor, weight: Tensor) -> Tensor:
        found = gradients(values, weight, parameters, reentrant) if values.requires_grad else {}
        lengths = {
            p: torch.linalg.vector_norm((d.coalesce().values() if d.is_sparse else d).to(like))
            for p, d in found.items()
        }
        rows = [[like.new_zeros(()), *(lengths[p] for p in own if p in found)] for own in models]
        return torch.cat([norms(torch.stack(row)[None]) for row in rows]).nan_to_num(0, 0)

    units = torch.eye(like.size(1)).to(constraints)
    of_rows = [column(constraints, unit.expand_as(constraints)) for unit in units]
    return torch.cat([column(losses, torch.ones_like(losses)), *of_rows], 1)


def is_reentrant(*values: Tensor) -> bool:
    """Whether a `checkpoint(use_reentrant=True)` hides parameters from `torch.autograd.grad`."""
    return any(node.name() == "CheckpointFunctionBackward" for node in _nodes(*values))


def _by_backward(
    values: Tensor, weight: Tensor, parameters: Sequence[Tensor]
) -> Sequence[Tensor | None]:
    others = [node.variable for node in _nodes(values) if hasattr(node, "variable")]
    kept = {leaf: leaf.grad for leaf in (*parameters, *others)}
    try:
        for leaf in kept:
            leaf.grad = None
        values.backward(weight, retain_graph=True)
        return [p.grad for p in parameters]
    finally:
        for leaf, gradient in kept.items():
            leaf.grad = gradient


def _nodes(*values: Tensor) -> set[Any]:
    found, waiting = set(), [value.grad_fn for value in values]
    while waiting:
        if (node := waiting.pop()) is not None and node not in found:
            found.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return found


def _copy(tensor: Tensor) -> Tensor:
    """With the same strides, on which compiled code relies, and which `clone` may change."""
    storage = tensor.untyped_storage().clone()
    return tensor.new_empty(0).set_(storage, tensor.storage_offset(), tensor.shape, tensor.stride())
