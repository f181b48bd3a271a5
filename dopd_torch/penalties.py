"""The penalty F of the paper, applied to each entry of the summed constraint."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import huber_loss, threshold

from dopd_torch.errors import InputError
from dopd_torch.internals import is_transformed


def _positive(mu: float) -> float:
    if not 0 < mu < math.inf:
        raise InputError(f"mu must be a positive number, not {mu}; the paper uses 0.001")
    return mu


def _rounded_ramp(x: Tensor, start: float, width: float) -> Tensor:
    """With u = x - start: 0 below 0, u^2 / (2 width) up to `width`, and u - width / 2 beyond."""
    if is_transformed():  # Forward-mode autograd cannot follow the gradient of huber_loss.
        u = (x - start).relu()
        rounded = u.clamp(max=width)
        return rounded * (u - rounded / 2) * (1 / width)
    # Not smooth_l1_loss: its gradient rounds differently by position in the tensor, so that batched
    # and split runs would drift from single ones.
    corner = torch.full((), start, dtype=x.dtype, device=x.device).expand(x.shape)
    return huber_loss(threshold(x, start, start), corner, "none", width) * (1 / width)


class Identity(nn.Module):
    """F(x) = x: the Arrow-Hurwicz-Uzawa method, whose multipliers can fall as well as rise."""

    def forward(self, x: Tensor) -> Tensor:
        return x


class SmoothMax(nn.Module):
    """F(x) = 0 below -mu, (x + mu)^2 / (4 mu) up to mu, and x beyond.

    This is the penalty of the paper's experiments. F(0) = mu / 4, so it does not meet the paper's
    Assumption 3; `OneSidedHuber` does.
    """

    def __init__(self, mu: float = 1e-3) -> None:
        super().__init__()
        self.mu = _positive(mu)

    def forward(self, x: Tensor) -> Tensor:
        return _rounded_ramp(x, -self.mu, 2 * self.mu)


class OneSidedHuber(nn.Module):
    """F(x) = 0 below 0, x^2 / (2 mu) up to mu, and x - mu / 2 beyond."""

    def __init__(self, mu: float = 1e-3) -> None:
        super().__init__()
        self.mu = _positive(mu)

    def forward(self, x: Tensor) -> Tensor:
        return _rounded_ramp(x, 0, self.mu)
