"""The forms in which users give a round's edges, and the checks on them."""

import torch
from torch import Tensor
from torch_geometric import EdgeIndex

from dopd_torch.errors import InputError

# Weights that were rounded to float32, or nudged by gradcheck, must still pass.
TOLERANCE = 1e-5

UNBALANCED_ADVICE = (
    "make every link mutual or give doubly stochastic weights; "
    "for unbalanced directed graphs use DOPP or DUST"
)


def can_inspect(tensor: Tensor) -> bool:
    """Meta tensors, and tensors being traced, have no values to check."""
    return not (tensor.is_meta or torch.compiler.is_compiling())


def edge_list(
    edges: Tensor, weight: Tensor | None, num_agents: int
) -> tuple[Tensor, Tensor | None]:
    """Return a checked [2, E] tensor (senders, then receivers) and the weights, if any.

    A sparse matrix is W itself: row i, column j holds the weight that i gives to sender j.
    """
    if not isinstance(edges, Tensor):
        raise InputError(f"edge_index must be a tensor, not {type(edges).__name__}")
    if isinstance(edges, EdgeIndex):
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
    if edges.numel() == 0:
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
    if edges.numel() and can_inspect(edges):
        _check_values(edges, weight, num_agents)
    return edges.long(), weight


def _check_values(edges: Tensor, weight: Tensor | None, num_agents: int) -> None:
    least, most = map(int, edges.aminmax())
    if least < 0 or most >= num_agents:
        raise InputError(
            f"edge_index names agent {least if least < 0 else most}; "
            f"ids must lie between 0 and {num_agents - 1}"
        )
    if weight is not None and not weight.min() >= 0:
        edge = int((~(weight >= 0)).nonzero()[0])
        raise InputError(
            f"the edge from {int(edges[0, edge])} to {int(edges[1, edge])} has weight "
            f"{weight[edge].item():g}; weights must be numbers, and not negative"
        )


def one_way(edge_index: Tensor) -> Tensor:
    """Which edges have no edge coming back, [E]."""
    sender, receiver = edge_index
    size = int(edge_index.max()) + 1 if edge_index.numel() else 0
    return ~torch.isin(receiver * size + sender, sender * size + receiver)


def mutual(pairs: Tensor) -> Tensor:
    """Each link of [2, L] in both directions, [2, 2L]."""
    return torch.cat([pairs, pairs.flip(0)], 1)
