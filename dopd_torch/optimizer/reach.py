"""Tells of a limit that stays out of reach. It only reports, and no decision depends on it."""

import warnings

import torch
from torch import Tensor

from dopd_torch.algorithms.equalities import violation
from dopd_torch.errors import Note

_WINDOW = 64  # Violations are averaged over this many steps, to see through minibatch noise.
_PROGRESS = 0.9  # A violation that falls below this share of what it was is on its way out.
_PATIENCE, _SHARE_OF_RUN = 3 * _WINDOW, 1 / 4  # How long it must stall: the longer of the two.
_STANDARD_ERRORS = 4  # A violation, or a fall in it, must stand out from the noise by so many.
_ROUNDING = 1e-4  # Of the largest violation so far.


class Reach:
    """Watches the estimates `y` of this process's agents."""

    def __init__(self, equalities: int) -> None:
        self.equalities = equalities
        self.window: list[Tensor] = []  # Each step's y, or in an older pickle its mean.
        self.memory: dict[str, Tensor] = {}  # Each is [m].

    def rows(self) -> list[int]:
        return self.memory["stalled"].nonzero()[:, 0].tolist() if self.memory else []

    def watch(self, y: Tensor, t: int) -> None:
        """Take in `y`, [N, m], after step t."""
        self.window.append(y)
        if t % _WINDOW:
            return
        # Only now, as between a model's passes each small operator meets a cold cache.
        means = torch.stack([torch.atleast_2d(y).mean(0).cpu() for y in self.window])
        means, self.window = means.nan_to_num().double(), []
        mean, known = means.mean(0), self.rows()
        margin = _STANDARD_ERRORS * means.std(0, correction=0) / len(means) ** 0.5
        old = self.memory or dict.fromkeys(("peak", "level", "since"), torch.zeros_like(mean))
        excess = violation(mean, self.equalities)
        peak = old["peak"].maximum(excess)
        excess = excess.where(excess > margin.maximum(_ROUNDING * peak), 0)
        stays = (old["level"] > 0) & (excess > 0) & (excess + margin >= _PROGRESS * old["level"])
        since = old["since"].where(stays, t)
        self.memory = {
            "peak": peak,
            "level": old["level"].where(stays, excess),
            "since": since,
            "stalled": t - since >= max(_PATIENCE, _SHARE_OF_RUN * t),
        }
        for row in sorted(set(self.rows()) - set(known)):
            warnings.warn(
                f"constraint {row} seems out of reach: at step {t} the agents' mean is "
                f"{mean[row]:.3g}, and no nearer to 0 than at step {int(since[row])}; loosen the "
                "limit, or check that its gradient and the learning rate can move it",
                Note,
                stacklevel=2,
            )
