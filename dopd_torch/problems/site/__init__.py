"""A charging site, run from its own log and never over its limit."""

from dopd_torch.problems.site.problem import Site

__all__ = ["Site"]
