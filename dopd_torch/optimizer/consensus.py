"""One model with no server: each agent trains a copy, and the copies come to agree."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from dopd_torch.errors import InputError
from dopd_torch.network.mixing import Mixing
from dopd_torch.network.transport import Average

_STATISTICS = ("running_mean", "running_var")  # Other buffers may be masks, or an agent's own data.
_ALIKE = "give each agent a copy of one model, with the same parameters frozen"


class Consensus:
    """Gradient tracking (Nedic, Olshevsky and Shi, 2017), ahead of any optimiser's step.

    With d_i for the gradient of an agent's own Lagrangian, and a tilde for a mixed value:

        s_i  = (c_i + d_i)~,  its estimate of the network's mean gradient
        c_i <- s_i - d_i
        x_i <- step(x~_i, s_i)

    The corrections c_i sum to 0. Without them, each agent's own shard would keep pulling its copy
    away, and Adam, which scales each pull by its own size, would settle on the wrong compromise.
    """

    def __init__(self, models: Sequence[nn.Module], mixing: Mixing) -> None:
        self.models, self.mixing = list(models), mixing
        self.corrections: dict[int, Tensor] = {}  # [N, its size], by a parameter's place.
        self.absent: list[int] = []
        self._copies()

    @torch.no_grad()
    def exchange(
        self, edge_index: Tensor, edge_weight: Tensor | None, present: Tensor | None
    ) -> None:
        """Average the weights with the neighbours', and put s in place of each `.grad`."""
        absent = absent_agents(present)
        if absent != self.absent:  # The corrections of those who are up must again sum to 0.
            self.corrections, self.absent = {}, absent
        if present is not None and absent:
            live = present[edge_index].all(0)
            edge_index = edge_index[:, live]
            edge_weight = None if edge_weight is None else edge_weight[live]
        trained, statistics = self._copies()
        shared = [*trained.values(), *statistics]
        is_double = any(copies[0].dtype == torch.float64 for copies in shared)
        dtype = torch.float64 if is_double else torch.float32
        like = shared[0][0].new_empty(len(self.models), 1, dtype=dtype)
        average = self.mixing.connect(edge_index, edge_weight, like, False)[0]
        if not self.corrections:
            _compare_sizes(average, sum(copies[0].numel() for copies in shared), like)

        own = {k: _rows([_gradient(p) for p in copies], like) for k, copies in trained.items()}
        tracked = [d + self.corrections.get(k, like.new_zeros(())).to(d) for k, d in own.items()]
        mixed = average([*tracked, *(_rows(copies, like) for copies in shared)])
        for (k, copies), estimates in zip(trained.items(), mixed[: len(own)], strict=True):
            self.corrections[k] = estimates - own[k]
            for p, estimate in zip(copies, estimates, strict=True):
                p.grad = torch.empty_like(p).copy_(estimate.view(p.shape))
        for copies, rows in zip(shared, mixed[len(own) :], strict=True):
            for tensor, row in zip(copies, rows, strict=True):
                tensor.copy_(row.view(tensor.shape))

    def _copies(self) -> tuple[dict[int, tuple[Tensor, ...]], list[tuple[Tensor, ...]]]:
        """The agents' copies of each trainable parameter, by its place, and of each statistic."""
        tensors = [
            [*model.parameters(), *(b for n, b in model.named_buffers() if n.endswith(_STATISTICS))]
            for model in self.models
        ]
        forms = [[(each.shape, each.requires_grad) for each in own] for own in tensors]
        for agent, form in enumerate(forms):
            if form != forms[0]:
                raise InputError(f"with consensus, model {agent} differs from model 0; {_ALIKE}")
        copies = list(zip(*tensors, strict=True))
        trained = {k: each for k, each in enumerate(copies) if each[0].requires_grad}
        return trained, [each for each in copies if not isinstance(each[0], nn.Parameter)]


def absent_agents(present: Tensor | None) -> list[int]:
    return [] if present is None else (~present).nonzero()[:, 0].tolist()


def _compare_sizes(average: Average, size: int, like: Tensor) -> None:
    """A message of another length from another process would be misread, or end both."""
    digits = like.new_tensor([size % 1000, size // 1000 % 1000]).repeat(len(like), 1)
    if not torch.allclose(average([digits])[0], digits, atol=0.01):
        raise InputError(f"with consensus, a neighbour's model is of another size; {_ALIKE}")


def _gradient(p: Tensor) -> Tensor:
    """A parameter that this shard did not use must still follow the others' gradients."""
    return torch.zeros_like(p) if p.grad is None else p.grad.to_dense()


def _rows(copies: Sequence[Tensor], like: Tensor) -> Tensor:
    return torch.stack([each.reshape(-1) for each in copies]).to(like)
