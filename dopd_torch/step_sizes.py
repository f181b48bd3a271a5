"""Step sizes: functions of the round number t, which counts from 1."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from dopd_torch.errors import InputError


def raised(t: Any, power: Any) -> Any:
    """t ** power, for a round number t."""
    if isinstance(t, Tensor) and torch.compiler.is_compiling():
        # The compiler would work out a power again for each entry that it scales, but not an exp.
        return (power * t.log()).exp()
    return t**power


class PowerStep(nn.Module):
    """alpha_t = scale / t^power. Either may be an `nn.Parameter`. The defaults are the paper's."""

    def __init__(self, scale: float | Tensor = 1.0, power: float | Tensor = 0.5) -> None:
        super().__init__()
        if not isinstance(scale, Tensor) and not 0 < scale < math.inf:
            raise InputError(f"the step size's scale must be a positive number, not {scale}")
        if not isinstance(power, Tensor) and not 0 <= power < math.inf:
            raise InputError(f"the step size's power must be 0 or more, not {power}")
        self.scale = scale
        self.power = power

    def forward(self, t: int | Tensor) -> float | Tensor:
        return self.scale * raised(t, -self.power)
