"""The state that passes from round to round."""

from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.data.data import DataEdgeAttr, DataTensorAttr
from torch_geometric.data.storage import GlobalStorage

from dopd_torch.errors import InputError
from dopd_torch.internals import values_of
from dopd_torch.rows import Rows


class State(Data):
    """A `Data` that `torch.compile` can build. Saved states name this class, so it cannot move.

    `Batch.from_data_list` overwrites `batch`, so the networks within a state are also numbered in
    `network_batch`, a name that it renumbers rightly.
    """

    def __init__(self, **kwargs: Any) -> None:
        super().__init__()
        self._store._mapping.update({k: value for k, value in kwargs.items() if value is not None})

    def __getitem__(self, key: str) -> Any:
        return self.batch if key == "batch" else super().__getitem__(key)

    @property
    def batch(self) -> Tensor | None:
        return networks_of(contents(self))

    @batch.setter
    def batch(self, batch: Tensor | None) -> None:
        self._store.batch = batch


# With these, a plain torch.load takes a state.
torch.serialization.add_safe_globals([State, GlobalStorage, DataEdgeAttr, DataTensorAttr])


def contents(state: Data | None) -> dict[str, Any]:
    return state._store._mapping if isinstance(state, Data) else {}


def labels(batch: Tensor | None, x: Tensor, before: Tensor | None = None) -> dict[str, Any]:
    """A state's note of its networks. All states have the same keys, so they can be batched.

    `before` is the last state's `network_batch`, which spares making another.
    """
    numbers = before if batch is None else batch
    if numbers is None:
        numbers = torch.zeros(x.size(0), dtype=torch.long, device=x.device)
    return {"network_batch": numbers, "is_batch": batch is not None}


def networks_of(state: dict[str, Any]) -> Tensor | None:
    """Each agent's network, or None if there is only one."""
    outer, inner = state.get("batch"), state.get("network_batch")
    if outer is None:
        return inner if state.get("is_batch") else None
    if inner is None or "ptr" in state:
        return outer if inner is None else inner
    return (outer * len(inner) + inner).unique(return_inverse=True)[1]  # `batch` was set by hand.


def round_number(t: Any) -> int:
    """`Batch.from_data_list` turns the states' round numbers into a tensor."""
    if not isinstance(t, Tensor):
        return t
    if t.unique().numel() != 1:
        raise InputError(f"the batched states are at rounds {t.tolist()}; they must be at the same")
    return int(t.flatten()[0])


def network_sizes(batch: Tensor, edge_index: Tensor, like: Tensor) -> Tensor:
    """The size of each agent's own network, [rows, 1]."""
    joins = values_of(batch[edge_index[0]] != batch[edge_index[1]])
    if joins is not None and joins.any():
        raise InputError("an edge joins two networks of the batch; offset each network's ids")
    ones = torch.ones_like(batch, dtype=like.dtype)
    return torch.zeros_like(ones).index_add_(0, batch, ones)[batch, None]


def totals(records: Rows, batch: Tensor | None) -> Rows:
    """Sum each agent's cost, [rounds, N], and constraint, [rounds, N, m], over its network."""
    names = ("cost", "constraint")
    if batch is None:
        return {name: records[name].sum(1) for name in names}
    count, sums = int(batch.max()) + 1, Rows()
    even = batch.equal(torch.arange(len(batch), device=batch.device) * count // len(batch))
    for name in names:
        values = records[name]
        if even and len(batch) % count == 0:  # This way rounds as each network would alone.
            each = values.unflatten(1, (count, len(batch) // count)).sum(2)
        else:
            each = values.new_zeros(len(values), count, *values.shape[2:]).index_add(
                1, batch, values
            )
        sums |= {name: each.sum(1), f"network_{name}": each}
    return sums
