"""The checks that stand around a round."""

import math

import numpy as np
import torch
from torch import Tensor

from dopd_torch.engine.round import RowFunction
from dopd_torch.errors import InputError
from dopd_torch.internals import values_of
from dopd_torch.rows import Rows


class NotFinite(InputError):
    """A NaN or an infinity, from the user's functions or from a run that diverged."""

    agent: int


def shape_checked(name: str, function: RowFunction, *shape: int | None) -> RowFunction:
    """`function`, refusing a result of another shape. None stands for any size."""

    def checked(x: Tensor) -> Tensor:
        value = function(x)
        if not isinstance(value, Tensor) or not (value.shape == shape or _fits(value, shape)):
            found = f"shape {list(value.shape)}" if isinstance(value, Tensor) else repr(type(value))
            wanted = ", ".join("m" if size is None else str(size) for size in shape)
            raise InputError(f"the {name} returned {found}; it must be [{wanted}], a row an agent")
        return value if value.dtype == x.dtype else value.to(x.dtype)

    return checked


def _fits(value: Tensor, shape: tuple[int | None, ...]) -> bool:
    return value.dim() == len(shape) and all(
        size is None or size == have for size, have in zip(shape, value.shape, strict=True)
    )


def refuse_inference_mode() -> None:
    if not torch.compiler.is_compiling() and torch.is_inference_mode_enabled():
        raise InputError("inference_mode turns off the gradients; use torch.no_grad() instead")


def check_round(t: int, record: Rows, state: Rows, ids: Tensor | None = None) -> None:
    """What round t charged must be finite, and so must the `state` that it left."""
    refuse_non_finite(t, record | {"next decision": state["x"], "next constraint": state["g"]}, ids)


def refuse_non_finite(t: int, tensors: Rows, ids: Tensor | None = None) -> None:
    """Name the first of `tensors`, and the first agent in it, with a NaN or an infinity."""
    for name, tensor in tensors.items():
        values = values_of(tensor)
        if values is None or math.isfinite(np.vdot(values, values)):  # The quickest way to tell.
            continue
        if not np.isfinite(values).all():
            row = int(np.argwhere(~np.isfinite(values))[0, 0])
            agent = row if ids is None else int(ids[row])
            fault = NotFinite(
                f"round {t}: the {name} of agent {agent} is NaN or infinite; cost and constraint "
                "must be finite, with finite slopes, on its whole set"
            )
            fault.agent = agent
            raise fault
