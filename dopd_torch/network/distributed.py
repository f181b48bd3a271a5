"""Mixing across processes: each swaps its boundary agents' messages with its neighbours alone."""

from collections.abc import Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from dopd_torch.errors import InputError, PeerLost
from dopd_torch.network.edges import UNBALANCED_ADVICE, one_way
from dopd_torch.network.mixing import Mixing
from dopd_torch.network.wiring import Wiring


class Boundary:
    """Sends our agents' rows to the ranks that hear them, and appends the rows that we hear."""

    def __init__(self, send: dict[int, Tensor], receive: dict[int, int], ids: Tensor) -> None:
        self.send, self.receive, self.ids = send, receive, ids
        self.bytes_sent = 0

    def __call__(self, own: Tensor) -> Tensor:
        rows = own.new_empty(len(self.ids), *own.shape[1:])
        rows[: len(own)] = own
        transfers, start = [], len(own)
        for rank, count in self.receive.items():
            transfers.append(dist.P2POp(dist.irecv, rows[start : start + count], rank))
            start += count
        rows[start:] = 0  # Agents that hear ours but send nothing back.
        for rank, agents in self.send.items():
            transfers.append(dist.P2POp(dist.isend, own[agents].contiguous(), rank))
            self.bytes_sent += transfers[-1].tensor.nbytes
        try:
            for transfer in dist.batch_isend_irecv(transfers) if transfers else ():
                transfer.wait()
        except RuntimeError as error:
            peers = ", ".join(map(str, sorted({*self.send, *self.receive})))
            raise PeerLost(
                f"rank {dist.get_rank()} lost touch with a neighbouring rank ({peers}): "
                "it died or stopped answering"
            ) from error
        return rows


class DistributedMixing(Mixing):
    """Pass as an algorithm's `mixing=` to spread its agents over `torch.distributed` ranks.

    `owner[i]` is the rank that holds agent i; by default rank i holds agent i alone. A process's
    tensors have a row for each of its own agents, in order of id. Each round it gives the edges
    that start or end at one of them, under network-wide ids.
    """

    def __init__(self, owner: Sequence[int] | Tensor | None = None) -> None:
        super().__init__()
        if not dist.is_initialized():
            raise InputError("call torch.distributed.init_process_group before DistributedMixing")
        ranks = dist.get_world_size()
        self.owner = torch.arange(ranks) if owner is None else torch.as_tensor(owner)
        if self.owner.unique().tolist() != list(range(ranks)):
            raise InputError(f"owner must name each rank from 0 to {ranks - 1}, and no other")
        self.ids = (self.owner == dist.get_rank()).nonzero()[:, 0]

    def network_size(self, own: int) -> int:
        if own != len(self.ids):
            raise InputError(f"this rank owns {len(self.ids)} agents, but x has {own} rows")
        return len(self.owner)

    def agent_ids(self) -> Tensor:
        return self.ids

    def wire(self, edge_index: Tensor, own: int, needs_mutual: bool) -> Wiring:
        owner, size = self.owner.to(edge_index.device), len(self.owner)
        sender, receiver = edge_index
        sent, received = owner[edge_index] == dist.get_rank()
        if not (sent | received).all():
            raise InputError("give each process only the edges that touch one of its own agents")
        if needs_mutual and one_way(edge_index).any():
            raise InputError(f"some links go one way only; {UNBALANCED_ADVICE}")

        # Both ends of a transfer order its rows by id, so no ids need to travel.
        incoming = (owner[sender] * size + sender)[~sent].unique()
        outgoing = (owner[receiver] * size + sender)[~received].unique()
        heard = incoming % size
        listeners = receiver[~received].unique()
        known = torch.cat([self.ids.to(heard), heard, listeners[~torch.isin(listeners, heard)]])
        ordered, position = known.sort()

        def local(agents: Tensor) -> Tensor:
            return position[torch.searchsorted(ordered, agents.contiguous())]

        send = {rank: local(agents) for rank, agents in _by_rank(outgoing, size).items()}
        receive = {rank: len(agents) for rank, agents in _by_rank(incoming, size).items()}
        boundary = Boundary(send, receive, known)
        return Wiring(local(sender), local(receiver), own, len(known), boundary)


def _by_rank(codes: Tensor, size: int) -> dict[int, Tensor]:
    ranks, counts = (codes // size).unique_consecutive(return_counts=True)
    return dict(zip(ranks.tolist(), (codes % size).split(counts.tolist()), strict=True))
