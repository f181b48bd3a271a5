"""Step sizes: functions of the round number t, which counts from 1."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from dopd_torch.errors import InputError
from dopd_torch.internals import values_of


def raised(t: Any, power: Any) -> Any:
    """t ** power, for a round number t."""
    if isinstance(t, Tensor) and torch.compiler.is_compiling():
        # The compiler would work out a power again for each entry that it scales, but not an exp.
        return (power * t.log()).exp()
    return t**power


def refuse_negative(name: str, given: float | Tensor) -> None:
    values = values_of(torch.as_tensor(given))
    if values is not None and (wrong := values[~((values >= 0) & (values < math.inf))]).size:
        raise InputError(f"{name} must be 0 or more, not {wrong[0]:g}")


class PowerStep(nn.Module):
    """alpha_t = scale / t^power. Either may be an `nn.Parameter`. The defaults are the paper's."""

    def __init__(self, scale: float | Tensor = 1.0, power: float | Tensor = 0.5) -> None:
        super().__init__()
        if not isinstance(scale, Tensor) and not 0 < scale < math.inf:
            raise InputError(f"the step size's scale must be a positive number, not {scale}")
        refuse_negative("the step size's scale", scale)
        refuse_negative("the step size's power", power)
        self.scale = scale
        self.power = power

    def forward(self, t: int | Tensor) -> float | Tensor:
        if isinstance(self.scale, Tensor):  # Training may have changed it.
            refuse_negative("the step size's scale", self.scale)
        return self.scale * raised(t, -self.power)
