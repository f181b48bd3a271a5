"""Routing a real mesh at least airtime."""

from dopd_torch.problems.mesh.problem import MeshRouting

__all__ = ["MeshRouting"]
