"""What the two ways of moving the weights have in common, and how that is saved."""

from copy import deepcopy
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch_geometric.data import Data

from dopd_torch.algorithms.base import Algorithm
from dopd_torch.engine.state import State
from dopd_torch.errors import InputError
from dopd_torch.optimizer.consensus import Consensus, absent_agents
from dopd_torch.optimizer.reach import Reach
from dopd_torch.optimizer.weights import Weights

# Format 1 has no "sizes", "held" or "base". Format 2 lacks those from "equalities" on.
_FORMAT_VERSION = 3


class Network(NamedTuple):
    """One step's graph, and which agents are up."""

    edge_index: Tensor
    edge_weight: Tensor | None
    present: Tensor | None


class Mover:
    """Holds all of a `NetworkOptimizer` that changes from step to step."""

    base: Optimizer | None = None
    state: Data | None = None
    consensus: Consensus | None = None
    round_comes_first = True  # Whether a step's messages go before its gradients.
    has_proxies = False

    def __init__(self, weights: Weights, rule: Algorithm) -> None:
        self.weights, self.rule, self.reach = weights, rule, Reach(rule.equalities)
        self.batches: list[Any] = []  # What has been gathered for the coming step.

    def __setstate__(self, stored: dict[str, Any]) -> None:
        Mover.__init__(self, stored["weights"], stored["rule"])  # Older pickles lack the rest.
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

    def state_dict(self) -> dict[str, Any]:
        return {
            "format_version": _FORMAT_VERSION,
            "algorithm": type(self.rule).__name__,
            "state": None if self.state is None else self.state.clone().to_dict(),
            "sizes": self.weights.sizes(),
            "held": list(self.weights.held),
            "base": None if self.base is None else deepcopy(self.base.state_dict()),
            "base_class": None if self.base is None else type(self.base).__name__,
            "equalities": self.reach.equalities,
            "reach": deepcopy(self.reach.memory),
            "round_comes_first": self.round_comes_first,
            "corrections": deepcopy(self.consensus.corrections) if self.consensus else None,
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        if not isinstance(saved, dict) or saved.get("format_version") not in (1, 2, 3):
            raise InputError("this is not a NetworkOptimizer state that this release can read")
        weights, state = self.weights, saved["state"]
        advice = "build the optimizer as it was when the state was saved"
        kind = saved.get("base_class") or saved["algorithm"]
        if kind != type(self.rule if self.base is None else self.base).__name__:
            raise InputError(f"the state is of {kind}; {advice}")
        equalities, agrees = saved.get("equalities", 0), saved.get("corrections") is not None
        if (equalities, agrees) != (self.reach.equalities, self.consensus is not None):
            raise InputError(f"the state has {equalities=} and consensus={agrees}; {advice}")
        if "sizes" in saved:
            fits = saved["sizes"] == weights.sizes()
        else:
            fits = state is None or state["x"].shape == weights.read().shape
        if not fits:
            raise InputError(f"the state is of other models; {advice}")
        if self.base is not None:
            try:
                self.base.load_state_dict(deepcopy(saved["base"]))
            except ValueError as error:
                raise InputError(f"the state is of other parameter groups; {advice}") from error
        weights.hold(list(saved.get("held", weights.held)))
        self.state = None if state is None else State(**deepcopy(state))
        self.reach = Reach(equalities)
        self.reach.memory = {name: each.cpu() for name, each in saved.get("reach", {}).items()}
        self.round_comes_first, self.batches = saved.get("round_comes_first", True), []
        if self.consensus is not None:
            self.consensus.corrections = deepcopy(saved["corrections"])
            ages = (state or {}).get("age")
            self.consensus.absent = [] if ages is None else absent_agents(ages > 0)
