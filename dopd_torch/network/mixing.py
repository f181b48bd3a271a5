"""The layer that averages messages with W_t."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag
from torch_geometric.nn import MessagePassing

from dopd_torch.internals import is_transformed, opaque_operator
from dopd_torch.network import weights
from dopd_torch.network.edges import edge_list
from dopd_torch.network.transport import Average
from dopd_torch.network.wiring import Exchange, Wiring

# Above this many entries, a tensor with a message for each edge costs more than sorting the edges.
_EDGE_LIST_LIMIT = 1 << 14
DENSE_LIMIT = 64  # Up to this many agents, a dense product is faster than a sparse one.
_WIDE = 128  # Columns from which a product is limited by memory traffic.

warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta", module=__name__)


class EdgeWeights(NamedTuple):
    """W as a list of edges, and what each agent keeps."""

    edge_index: Tensor
    weight: Tensor
    kept: Tensor


class SparseWeights(NamedTuple):
    """W in compressed rows, and what each agent keeps. Plain tensors, which can be compiled."""

    row_starts: Tensor
    sender: Tensor
    weight: Tensor
    kept: Tensor


Matrix = EdgeWeights | SparseWeights | Tensor  # The last is K small dense ones, [K, N, N].


def _multiply(row_starts: Tensor, sender: Tensor, weight: Tensor, x: Tensor) -> Tensor:
    size = (len(row_starts) - 1, len(x))
    matrix = torch.sparse_csr_tensor(row_starts, sender, weight, size, check_invariants=False)
    if x.is_cpu and x.size(1) >= _WIDE:
        return torch.sparse.mm(matrix, x, "sum")  # Another kernel, faster on long rows alone.
    return x.new_empty(size[0], x.size(1)).addmm_(matrix, x, beta=0)


# Sparse tensors can be neither traced nor compiled.
sparse_product = opaque_operator(
    "sparse_product", _multiply, lambda starts, _, __, x: x.new_empty(len(starts) - 1, x.size(1))
)


def _in_one_message(
    function: Callable[[Tensor], Tensor], values: Sequence[Tensor]
) -> Sequence[Tensor]:
    return function(torch.cat(list(values), 1)).split_with_sizes([v.size(1) for v in values], 1)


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

    def agents(self, like: Tensor) -> Tensor:
        ids = self.agent_ids()
        return (
            torch.arange(like.size(0), device=like.device) if ids is None else ids.to(like.device)
        )

    def wire(self, edge_index: Tensor, own: int, needs_mutual: bool) -> Wiring:
        sender, receiver = edge_index.unbind()
        return Wiring(sender, receiver, own, own)

    def connect(
        self, edges: Tensor, weight: Tensor | None, like: Tensor, push_sum: bool
    ) -> tuple[Average, Tensor, Tensor]:
        """Check one round's graph. Return the product with W, and the edges and weights used."""
        own = like.size(0)
        if own <= DENSE_LIMIT and self.agent_ids() is None:
            plain = weights.plainly_stochastic(edges, weight, like, push_sum)
            if plain is not None:
                return partial(self.average, plain[0], None), edges, plain[1]
        edge_index, used, wiring, weight, kept = self.weigh(edges, weight, like, push_sum)
        if edge_index.numel() == 0:
            return lambda values: values, edge_index, used
        local = edge_index if wiring.exchange is None else wiring.edge_index()
        return (
            partial(self.average, EdgeWeights(local, weight, kept), wiring.exchange),
            edge_index,
            used,
        )

    def weigh(
        self, edges: Tensor, weight: Tensor | None, like: Tensor, push_sum: bool
    ) -> tuple[Tensor, Tensor, Wiring, Tensor, Tensor]:
        """The checked edges and weights; and for this process, wiring, weights and what is kept."""
        own, size = like.size(0), self.network_size(like.size(0))
        edge_index, given = edge_list(edges, weight, size)
        edge_index = edge_index.to(like.device)
        wiring = self.wire(edge_index, own, needs_mutual=given is None and not push_sum)
        if edge_index.numel() == 0:
            none = like.new_empty(0)
            return edge_index, none, wiring, none, like.new_ones(own)
        weighing = weights.Weighing(size, push_sum, like.dtype)
        weight, kept = weighing.complete(wiring, given)
        weighing.check(wiring, weight, kept, self.agent_ids())
        used = weight if given is not None else weights.with_loops(wiring, weight, kept)
        return edge_index, used, wiring, weight, kept

    def average(
        self, matrix: Matrix, exchange: Exchange | None, values: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        """W times each of `values`, which travel in one message."""
        product: Callable[[Tensor], Tensor] = partial(self.__call__, matrix=matrix)
        if exchange is not None:
            values = _in_one_message(exchange, values)
            if isinstance(matrix, Tensor):
                product = partial(self._among_all, matrix, exchange)
        if not isinstance(matrix, EdgeWeights) and max([v.size(1) for v in values]) >= _WIDE:
            return [product(value.contiguous()) for value in values]  # Joining them costs more.
        return _in_one_message(product, values)

    def _among_all(self, matrix: Tensor, exchange: Exchange, x: Tensor) -> Tensor:
        # The very product of a single process, with zeros for the agents unheard here. Any other
        # would round differently, and the paper's steep penalty can magnify that to 1e-4.
        whole = x.new_zeros(matrix.shape[:2].numel(), x.size(1)).index_copy_(0, exchange.ids, x)
        return self(whole, matrix)[self.agent_ids()]

    def forward(self, x: Tensor, matrix: Matrix) -> Tensor:
        """x has the rows of this process's agents, then those of their neighbours elsewhere."""
        if not isinstance(matrix, EdgeWeights):
            # `propagate` takes this fused step only for sparse tensors, which cannot be compiled.
            return self.message_and_aggregate(matrix, x)
        edge_index, weight, kept = matrix
        few = weight.size(0) * x.size(1) <= _EDGE_LIST_LIMIT
        if x.size(0) == kept.size(0) and (few or is_transformed()):
            return self.propagate(edge_index, x=x, weight=weight, kept=kept)
        receiver, order = edge_index[1].sort(stable=True)
        starts = Wiring(edge_index[0], receiver, len(kept), len(x)).row_starts()
        order = order if len(x) == len(kept) else order[: int(starts[-1])]
        sparse = SparseWeights(starts, edge_index[0, order].int(), weight[order], kept)
        return self.message_and_aggregate(sparse, x)

    def message(self, x_j: Tensor, weight: Tensor) -> Tensor:
        return weight.unsqueeze(1) * x_j

    def aggregate(self, inputs: Tensor, index: Tensor, x: Tensor, kept: Tensor) -> Tensor:
        return (kept.unsqueeze(1) * x).scatter_add(0, index.unsqueeze(1).expand_as(inputs), inputs)

    def message_and_aggregate(self, matrix: SparseWeights | Tensor, x: Tensor) -> Tensor:
        """Multiply by a sparse W, or by K small dense ones, [K, N, N], for x of K N rows."""
        if isinstance(matrix, Tensor):
            return matrix.bmm(x.view(matrix.size(0), -1, x.size(1))).view_as(x)
        starts, sender, weight, kept = matrix
        if x.requires_grad or weight.requires_grad:
            # The same product. Its gradient for the weights needs no dense N x N matrix.
            heard = embedding_bag(
                sender, x, starts, mode="sum", per_sample_weights=weight, include_last_offset=True
            )
            return heard.addcmul(kept[:, None], x[: len(kept)])
        return sparse_product(starts, sender, weight, x).addcmul_(kept[:, None], x[: len(kept)])
