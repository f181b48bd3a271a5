"""A list of edges as one process sees it."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor


class Exchange(Protocol):
    ids: Tensor  # The network-wide id of each row that a call returns.
    bytes_sent: int

    def __call__(self, own: Tensor) -> Tensor:
        """Append the rows of other processes' agents that send to ours."""


class Wiring(NamedTuple):
    """Agents 0 to `own` - 1 live here; those from `own` to `size` - 1 are neighbours elsewhere."""

    sender: Tensor
    receiver: Tensor
    own: int
    size: int
    exchange: Exchange | None = None

    def total(self, values: Tensor, end: Tensor) -> Tensor:
        """Sum [..., E] over the edges at each own agent; `end` is `sender` or `receiver`."""
        sums = values.new_zeros(*values.shape[:-1], self.size)
        sums.scatter_add_(-1, end if end.shape == values.shape else end.expand_as(values), values)
        return sums if self.own == self.size else sums[..., : self.own]

    def at(self, values: Tensor, *ends: Tensor) -> list[Tensor]:
        """Read [..., own] at the given ends of every edge, asking neighbours for theirs."""
        if self.exchange is not None:
            values = self.exchange(values.movedim(-1, 0)).movedim(0, -1)
        return [values.gather(-1, end.expand(*values.shape[:-1], -1)) for end in ends]

    def row_starts(self) -> Tensor:
        """Where each own agent's incoming edges start, for edges sorted by receiver."""
        agents = torch.arange(self.own + 1, device=self.receiver.device)
        agents = agents.expand(*self.receiver.shape[:-1], -1).contiguous()
        return torch.searchsorted(self.receiver.contiguous(), agents, out_int32=True)

    def edge_index(self) -> Tensor:
        return torch.stack([self.sender, self.receiver])
