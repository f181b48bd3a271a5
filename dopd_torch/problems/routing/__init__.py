"""Wireless routing, the paper's application."""

from dopd_torch.problems.routing.problem import Routing

__all__ = ["Routing"]
