"""The forms in which users give a round's edges, and the checks on them."""

import numpy as np
import torch
from torch import Tensor
from torch_geometric import EdgeIndex

from dopd_torch.errors import InputError
from dopd_torch.internals import values_of

# Weights that were rounded to float32, or nudged by gradcheck, must still pass.
TOLERANCE = 1e-5

UNBALANCED_ADVICE = (
    "make every link mutual or give doubly stochastic weights; "
    "for unbalanced directed graphs use TrackingDOPD, DOPP or DUST"
)


def edge_list(
    edges: Tensor, weight: Tensor | None, num_agents: int
) -> tuple[Tensor, Tensor | None]:
    """Return a checked [2, E] tensor (senders, then receivers) and the weights, if any."""
    edges, weight = as_edge_list(edges, weight, num_agents)
    ids, shares = values_of(edges), None if weight is None else values_of(weight)
    if ids is None or not ids.size:
        return edges, weight
    if ids.view(np.uint64).max() >= num_agents:  # As unsigned, a negative id is too large.
        raise InputError(
            f"edge_index names agent {ids.min() if ids.min() < 0 else ids.max()}; "
            f"ids must lie between 0 and {num_agents - 1}"
        )
    if shares is not None and not shares.min() >= 0:
        edge = (shares >= 0).argmin()
        raise InputError(
            f"the edge from {ids[0, edge]} to {ids[1, edge]} has weight {shares[edge]:g}; "
            "weights must be numbers, and not negative"
        )
    return edges, weight


def as_edge_list(
    edges: Tensor, weight: Tensor | None, num_agents: int
) -> tuple[Tensor, Tensor | None]:
    """As `edge_list`, with the shapes checked, but not the values.

    A sparse matrix is W itself: row i, column j holds the weight that i gives to sender j.
    """
    if not isinstance(edges, Tensor):
        raise InputError(f"edge_index must be a tensor, not {type(edges).__name__}")
    if type(edges) is not Tensor and isinstance(edges, EdgeIndex):
        edges = edges.as_tensor()
    elif edges.layout != torch.strided:
        if weight is not None:
            raise InputError("a sparse matrix holds its own weights; leave edge_weight out")
        if edges.shape != (num_agents, num_agents):
            raise InputError(
                f"the sparse matrix is {list(edges.shape)}; it must be [{num_agents}, {num_agents}]"
            )
        matrix = edges.to_sparse_coo().coalesce()
        edges, weight = matrix.indices().flip(0), matrix.values()
    # Any empty tensor means no edges. One that is already right is left, to save a call's time.
    if edges.numel() == 0 and (edges.shape, edges.dtype) != ((2, 0), torch.int64):
        edges = edges.reshape(2, 0).long()
    if edges.dim() != 2 or len(edges) != 2 or edges.dtype not in (torch.int64, torch.int32):
        raise InputError(
            f"edge_index must be integers of shape [2, E], not {edges.dtype} {list(edges.shape)}; "
            "give a dense W as W.to_sparse()"
        )
    if weight is not None and weight.shape != edges.shape[1:]:
        raise InputError(
            f"edge_weight has shape {list(weight.shape)}; it must be [{edges.size(1)}], one an edge"
        )
    return edges.long(), weight


def one_way(edge_index: Tensor) -> Tensor:
    """Which edges have no edge coming back, [E]."""
    sender, receiver = edge_index
    size = int(edge_index.max()) + 1 if edge_index.numel() else 0
    return ~torch.isin(receiver * size + sender, sender * size + receiver)


def mutual(pairs: Tensor) -> Tensor:
    """Each link of [2, L] in both directions, [2, 2L]."""
    return torch.cat([pairs, pairs.flip(0)], 1)
