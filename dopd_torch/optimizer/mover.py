"""What the two ways of moving the weights have in common."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch_geometric.data import Data

from dopd_torch.algorithms.base import Algorithm
from dopd_torch.optimizer.consensus import Consensus
from dopd_torch.optimizer.reach import Reach
from dopd_torch.optimizer.weights import Weights


class Network(NamedTuple):
    """One step's graph, and which agents are up."""

    edge_index: Tensor
    edge_weight: Tensor | None
    present: Tensor | None


class Mover:
    """Holds all of a `NetworkOptimizer` that changes from step to step."""

    weights: Weights
    rule: Algorithm

    def __setstate__(self, stored: dict[str, Any]) -> None:
        """Start from these attributes. Pickles of earlier releases lack the rest too."""
        self.state: Data | None = None
        self.reach = Reach(getattr(stored["rule"], "equalities", 0))
        self.consensus: Consensus | None = None
        self.round_comes_first = True  # Whether a step's messages go before its gradients.
        self.has_proxies = False
        self.batches: list[Any] = []  # What has been gathered for the coming step.
        vars(self).update(stored)

    def backward(self, losses: Tensor, constraints: Tensor, graph: Network) -> None:
        """Take the gradients of `losses`, [N], and `constraints`, [N, m]."""
        raise NotImplementedError

    def move(self) -> None:
        """Move the weights by the gradients that have been taken."""
        raise NotImplementedError

    def zero_grad(self, set_to_none: bool) -> None:
        self.batches = []
        for p in self.weights.every:
            p.grad = None if set_to_none or p.grad is None else torch.zeros_like(p.grad)
