"""What all algorithms share: the state, the checks, and the call that plays one round."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch_geometric.data import Data

from dopd_torch.algorithms.round import Round, RowFunction, refuse_non_finite, shape_checked
from dopd_torch.errors import InputError
from dopd_torch.network.edges import can_inspect
from dopd_torch.network.mixing import Mixing
from dopd_torch.rows import Rows
from dopd_torch.sets import Projection, checked_projection


def calibrates(t: int) -> bool:
    """Whether `Algorithm.calibrate` runs before round t: at 1, 2, 4, 8, ..."""
    return t & (t - 1) == 0


class Algorithm(nn.Module):
    """Base class of the update rules. A subclass lists its `fields`, and writes `update`.

    Args:
        constraint: [N, n] -> [N, m]; row i is g_i(x_i).
        feasible_set: projects row i of [N, n] onto X_i.
        differentiable: keep the autograd graph through the rounds.
        mixing: the averaging layer; `DistributedMixing` spreads the agents over processes.
    """

    fields: ClassVar[tuple[str, ...]] = ("x", "lam", "y", "g")
    push_sum: ClassVar[bool] = False  # Whether W need only be column stochastic.

    def __init__(
        self,
        constraint: RowFunction,
        feasible_set: Projection,
        *,
        differentiable: bool = False,
        mixing: Mixing | None = None,
    ) -> None:
        super().__init__()
        for name, function in {"constraint": constraint, "feasible_set": feasible_set}.items():
            if not callable(function):
                raise InputError(f"{name} must be callable on x, not {type(function).__name__}")
        self.constraint = constraint
        self.feasible_set = feasible_set
        self.differentiable = differentiable
        self.mixing = Mixing() if mixing is None else mixing

    def start(self, x: Tensor, g: Tensor) -> Rows:
        """The `fields` of round 1, each with a row for each agent."""
        return {"x": x, "lam": torch.zeros_like(g), "y": g.clone(), "g": g}

    def calibrate(self, state: Rows, now: Round) -> Rows:
        """Work too costly for every round. It runs before `update` in rounds 1, 2, 4, 8, ..."""
        return state

    def update(self, state: Rows, now: Round) -> Rows:
        """The `fields` of the next round. It must call `now.gradient`, and leave `state` alone."""
        raise NotImplementedError

    def init(self, x0: Tensor | Data, batch: Tensor | None = None) -> Data:
        """The state of round 1, whose decision is x0 projected onto the feasible set.

        x0 is [N, n], or a `Data` or `Batch` that holds it as `x`. `batch` says to which of several
        separate networks each agent belongs.
        """
        if isinstance(x0, Data):
            x0, batch = x0.x, x0.batch if batch is None else batch
        if not isinstance(x0, Tensor) or x0.dim() != 2 or not x0.is_floating_point() or not len(x0):
            found = f"{x0.dtype} {list(x0.shape)}" if isinstance(x0, Tensor) else type(x0).__name__
            raise InputError(f"x0 must be a float tensor [N, n], a row an agent, not {found}")
        if batch is not None and batch.shape != x0.shape[:1]:
            raise InputError(f"batch has shape {list(batch.shape)}; it must be [{len(x0)}]")
        with torch.set_grad_enabled(self._keeps_graph()):
            x = checked_projection(self.feasible_set, x0.clone())
            g = shape_checked("constraint", self.constraint, len(x), None)(x)
            if can_inspect(x):
                refuse_non_finite(1, {"start point": x, "constraint": g}, self.mixing.agent_ids())
            return Data(**self.start(x, g.clone()), t=1, batch=batch)

    def forward(
        self,
        state: Data,
        cost: RowFunction,
        edge_index: Tensor,
        edge_weight: Tensor | None = None,
        constraint: RowFunction | None = None,
    ) -> Data:
        """Charge `cost` ([N, n] -> [N]) at `state.x`, and return the state of the next round.

        `edge_index[0]` is the sender j, `edge_index[1]` the receiver i, and `edge_weight` is
        W[i, j]. `constraint` replaces the constructor's for this round.
        """
        if torch.is_inference_mode_enabled():
            raise InputError("inference_mode turns off the gradients; use torch.no_grad() instead")
        rows = self._rows(state)
        x, t, batch = rows["x"], _round_number(state.t), state.batch
        keeps_graph = self._keeps_graph()
        with torch.set_grad_enabled(keeps_graph):
            average, edge_index, edge_weight = self.mixing.connect(
                edge_index, edge_weight, x, self.push_sum
            )
            constraint = self.constraint if constraint is None else constraint
            now = Round(
                t,
                self.mixing.network_size(len(x)) if batch is None else _sizes(batch, edge_index, x),
                shape_checked("cost", cost, len(x)),
                shape_checked("constraint", constraint, *rows["g"].shape),
                average,
                keeps_graph,
            )
            rows = self.update(self.calibrate(rows, now) if calibrates(t) else rows, now)
        if can_inspect(x):
            self._check_finite(t, now, rows)
        edge_weight = edge_weight if keeps_graph else edge_weight.detach()
        return Data(**rows, t=t + 1, batch=batch, edge_index=edge_index, edge_weight=edge_weight)

    def _keeps_graph(self) -> bool:
        return self.differentiable and torch.is_grad_enabled()

    def _rows(self, state: Data) -> Rows:
        try:
            return {name: state[name] for name in self.fields}
        except (KeyError, TypeError, IndexError):
            name = type(self).__name__
            raise InputError(f"this is not a state of {name}; get one from {name}.init") from None

    def _check_finite(self, t: int, now: Round, rows: Rows) -> None:
        values = {
            "cost": now.charged,
            "constraint": now.usage,
            "gradient": now.direction,
            "next decision": rows["x"],
            "next constraint": rows["g"],
        }
        if not math.isfinite(sum(value.sum().item() for value in values.values())):
            refuse_non_finite(t, values, self.mixing.agent_ids())


def _round_number(t: Any) -> int:
    """`Batch.from_data_list` turns the states' round numbers into a tensor."""
    if not isinstance(t, Tensor):
        return t
    if t.unique().numel() != 1:
        raise InputError(f"the batched states are at rounds {t.tolist()}; they must be at the same")
    return int(t.flatten()[0])


def _sizes(batch: Tensor, edge_index: Tensor, like: Tensor) -> Tensor:
    """The size of each agent's own network, [rows, 1]."""
    if can_inspect(batch) and (batch[edge_index[0]] != batch[edge_index[1]]).any():
        raise InputError("an edge joins two networks of the batch; offset each network's ids")
    ones = like.new_ones(len(batch))
    return torch.zeros_like(ones).index_add_(0, batch, ones)[batch, None]
