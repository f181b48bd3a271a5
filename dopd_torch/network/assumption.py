"""A checker for the paper's Assumption 1."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from dopd_torch.errors import InputError
from dopd_torch.network.connectivity import components
from dopd_torch.network.edges import TOLERANCE, edge_list
from dopd_torch.network.sequences import Edges
from dopd_torch.network.weights import Weighing
from dopd_torch.network.wiring import Wiring


@dataclass(frozen=True)
class NetworkReport:
    """What `check_network` found in the rounds that it saw."""

    eta: float  # The least weight on a live edge or on an agent itself.
    row_error: float  # How far a row of W was from summing to 1, at worst.
    column_error: float
    Q: int | None  # Every Q rounds in a row were strongly connected; None if no Q will do.

    @property
    def doubly_stochastic(self) -> bool:
        return max(self.row_error, self.column_error) <= TOLERANCE

    @property
    def holds(self) -> bool:
        return self.eta > 0 and self.doubly_stochastic and self.Q is not None


def check_network(
    graphs: Iterable[Tensor | Edges], num_agents: int, rounds: int = 100, rule: str = "metropolis"
) -> NetworkReport:
    """Measure Assumption 1 on the first `rounds` graphs. `rule` weighs those without weights."""
    eta, row_error, column_error = 1.0, 0.0, 0.0
    live, weighing = [], Weighing(num_agents, rule == "push_sum", torch.float64, rule)
    for graph in itertools.islice(graphs, rounds):
        edges, weight = (graph, None) if isinstance(graph, Tensor) else graph
        edges, weight = edge_list(edges, weight, num_agents)
        wiring = Wiring(edges[0], edges[1], num_agents, num_agents)
        weight, kept = (part.detach() for part in weighing.complete(wiring, weight))
        own = kept + wiring.total(weight * (edges[0] == edges[1]), edges[0])
        eta = min(eta, float(torch.cat([own, weight[weight > 0]]).min()))
        columns, rows = (float((wiring.total(weight, end) + kept - 1).abs().max()) for end in edges)
        row_error, column_error = max(row_error, rows), max(column_error, columns)
        live.append(edges[:, weight > 0])
    if not live:
        raise InputError("there are no graphs to check; give at least one round")
    return NetworkReport(eta, row_error, column_error, _window(live, num_agents))


def _window(live: list[Tensor], num_agents: int) -> int | None:
    width, start = 1, 0
    while start + width <= len(live):
        # Windows that passed at one width pass at any greater one, so the scan never goes back.
        if components(torch.cat(live[start : start + width], 1), num_agents)[0] == 1:
            start += 1
        else:
            width += 1
    return width if start > 0 else None
