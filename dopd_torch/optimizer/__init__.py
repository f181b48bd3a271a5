"""The algorithms behind an interface in the manner of `torch.optim`, for agents that are models."""

from dopd_torch.optimizer.network_optimizer import NetworkOptimizer

__all__ = ["NetworkOptimizer"]
