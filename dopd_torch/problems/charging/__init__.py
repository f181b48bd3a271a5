"""Overnight charging: vehicles buy their energy at least cost, behind one feeder."""

from dopd_torch.problems.charging.problem import Charging

__all__ = ["Charging"]
