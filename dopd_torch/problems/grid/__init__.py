"""Dispatch of a grid within its line limits, for one load or through time."""

from dopd_torch.problems.grid.problem import Grid

__all__ = ["Grid"]
