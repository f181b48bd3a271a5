"""Economic dispatch: generators cover the total demand at least cost. Lines are not modelled."""

from dopd_torch.problems.dispatch.problem import Dispatch

__all__ = ["Dispatch"]
