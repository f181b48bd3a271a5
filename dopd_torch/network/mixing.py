"""The layer that averages messages with W_t."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag
from torch_geometric.nn import MessagePassing

from dopd_torch.network import weights
from dopd_torch.network.edges import can_inspect, edge_list
from dopd_torch.network.wiring import Wiring

# Above this many entries, a tensor with a message for each edge costs more than sorting the edges.
_EDGE_LIST_LIMIT = 1 << 14
WIDE = 128  # Columns from which a product is limited by memory traffic.

Average = Callable[[Sequence[Tensor]], Sequence[Tensor]]

warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta", module=__name__)


class SparseWeights(NamedTuple):
    """W in compressed rows, and what each agent keeps. Plain tensors, which can be compiled."""

    row_starts: Tensor
    sender: Tensor
    weight: Tensor
    kept: Tensor


@torch.library.custom_op("dopd_torch::sparse_product", mutates_args=())
def _sparse_product(row_starts: Tensor, sender: Tensor, weight: Tensor, x: Tensor) -> Tensor:
    # An operator of its own, because sparse tensors can be neither traced nor compiled.
    size = (len(row_starts) - 1, len(x))
    matrix = torch.sparse_csr_tensor(row_starts, sender, weight, size, check_invariants=False)
    if x.is_cpu and x.size(1) >= WIDE:
        return torch.sparse.mm(matrix, x, "sum")  # Another kernel, faster on long rows alone.
    return x.new_empty(size[0], x.size(1)).addmm_(matrix, x, beta=0)


_sparse_product.register_fake(lambda starts, _, __, x: x.new_empty(len(starts) - 1, x.size(1)))


def in_one_message(
    average: Callable[[Tensor], Tensor], values: Sequence[Tensor]
) -> Sequence[Tensor]:
    return average(torch.cat(list(values), 1)).split_with_sizes([v.size(1) for v in values], 1)


class Mixing(MessagePassing):
    """out_i = sum_j W[i, j] x_j, for x of shape [N, width]."""

    def __init__(self) -> None:
        super().__init__(aggr="sum", node_dim=0)

    def network_size(self, own: int) -> int:
        """N, given the number of agents in this process."""
        return own

    def agent_ids(self) -> Tensor | None:
        """The ids of this process's agents, if they are not 0, 1, 2, ..."""
        return None

    def wire(self, edge_index: Tensor, own: int, needs_mutual: bool) -> Wiring:
        return Wiring(edge_index[0], edge_index[1], own, own)

    def connect(
        self, edges: Tensor, weight: Tensor | None, like: Tensor, push_sum: bool
    ) -> tuple[Average, Tensor, Tensor]:
        """Check one round's graph. Return the product with W, and the edges and weights used."""
        num_agents = self.network_size(len(like))
        edge_index, weight = edge_list(edges, weight, num_agents)
        edge_index = edge_index.to(like.device)
        if edge_index.numel() == 0:
            return lambda values: values, edge_index, like.new_empty(0)
        wiring = self.wire(edge_index, len(like), needs_mutual=weight is None and not push_sum)
        if weight is None:
            rule = weights.push_sum if push_sum else weights.metropolis
            weight = rule(wiring, wiring.sender != wiring.receiver, num_agents, like.dtype)
            kept = weights.kept_weight(wiring, weight, push_sum)
            used = weight.where(wiring.sender != wiring.receiver, _at_loops(wiring, kept))
        else:
            used = weight = weight.to(like)
            kept = weights.kept_beside_loops(wiring, weight, push_sum)
        if can_inspect(like):
            weights.check_stochastic(wiring, weight, kept, push_sum, self.agent_ids())
        layer = partial(self.__call__, wiring=wiring, weight=weight, kept=kept)
        return partial(in_one_message, layer), edge_index, used

    def forward(self, x: Tensor, wiring: Wiring, weight: Tensor, kept: Tensor) -> Tensor:
        if wiring.exchange is None and len(weight) * x.size(1) <= _EDGE_LIST_LIMIT:
            edge_index = torch.stack([wiring.sender, wiring.receiver])
            return self.propagate(edge_index, x=x, weight=weight).addcmul(kept[:, None], x)
        receiver, order = wiring.receiver.sort(stable=True)
        starts = Wiring(wiring.sender, receiver, wiring.own, wiring.size).row_starts()
        if wiring.exchange is not None:
            x, order = wiring.exchange(x), order[: int(starts[-1])]
        matrix = SparseWeights(starts, wiring.sender[order].int(), weight[order], kept)
        return self.message_and_aggregate(matrix, x)

    def message(self, x_j: Tensor, weight: Tensor) -> Tensor:
        return weight[:, None] * x_j

    def message_and_aggregate(self, matrix: SparseWeights | Tensor, x: Tensor) -> Tensor:
        """Multiply by a sparse W, or by K small dense ones, [K, N, N], for x of K N rows."""
        if isinstance(matrix, Tensor):
            return matrix.bmm(x.view(len(matrix), -1, x.size(1))).view_as(x)
        starts, sender, weight, kept = matrix
        if x.requires_grad or weight.requires_grad:
            # The same product. Its gradient for the weights needs no dense N x N matrix.
            heard = embedding_bag(
                sender, x, starts, mode="sum", per_sample_weights=weight, include_last_offset=True
            )
            return heard.addcmul(kept[:, None], x[: len(kept)])
        return _sparse_product(starts, sender, weight, x).addcmul_(kept[:, None], x[: len(kept)])


def _at_loops(wiring: Wiring, kept: Tensor) -> Tensor:
    # Only own agents have self-loops; the clamp keeps the other edges' look-ups in range.
    return kept[wiring.sender.clamp(max=wiring.own - 1)]
