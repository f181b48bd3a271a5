"""What the user and the trainers call."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch_geometric.data import Data

from dopd_torch.algorithms.adaptive import AdaptiveDOPD
from dopd_torch.algorithms.base import Algorithm
from dopd_torch.engine.state import State
from dopd_torch.errors import InputError
from dopd_torch.optimizer.by_algorithm import ByAlgorithm
from dopd_torch.optimizer.by_base import ByBase
from dopd_torch.optimizer.consensus import Consensus
from dopd_torch.optimizer.mover import Network
from dopd_torch.optimizer.values import Stacker, Values
from dopd_torch.optimizer.weights import Weights
from dopd_torch.sets import Projection, checked_projection

_USE_BASE = "pass a torch optimiser as base=torch.optim.Adam(parameters, lr=...)"


class NetworkOptimizer(Optimizer):
    """Trains one model for each agent, under constraints that the agents share.

    Args:
        feasible_set: a set for the trainable parameters of each model, flattened in order and
            padded with zeros to the longest. They are projected at once, and after each step.
        algorithm: the class of the update rule, `AdaptiveDOPD` by default. `options` go to it.
        base: a torch optimiser of the models' parameters, which then moves them instead. Each
            agent descends its loss plus its constraints at prices that the agents agree on.
        equalities: how many of the constraints' first columns must sum to exactly 0.
        consensus: the models are copies of one, and the agents must end on the same weights.
    """

    # Lightning runs these methods on a wrapper, which reads our attributes but would keep to itself
    # any that were set. So all that changes is in `_mover`.

    def __init__(
        self,
        models: Sequence[nn.Module],
        feasible_set: Projection | None = None,
        algorithm: Callable[..., Algorithm] | None = None,
        *,
        base: Optimizer | None = None,
        equalities: int = 0,
        consensus: bool = False,
        **options: Any,
    ) -> None:
        if "lr" in options:
            raise InputError(f"NetworkOptimizer has no lr of its own; to set one, {_USE_BASE}")
        for given in (feasible_set, algorithm):
            if issubclass(given if isinstance(given, type) else type(given), Optimizer):
                raise InputError(_USE_BASE)
        if base is not None and algorithm is not None:
            raise InputError("base and algorithm would both move the weights; give only one")
        if base is None and (consensus or (equalities and algorithm is None)):
            raise InputError(
                f"{'consensus' if consensus else 'equalities'} needs a base; {_USE_BASE}"
            )
        options |= {"equalities": equalities} if equalities else {}
        self.base = base
        models = list(models) if isinstance(models, Iterable) else []
        self._weights = weights = Weights(models, feasible_set)
        self._mover = mover = (
            ByAlgorithm(weights, algorithm or AdaptiveDOPD, options)
            if base is None
            else ByBase(weights, base, options)
        )
        if consensus:
            mover.consensus = Consensus(models, mover.rule.mixing)
        self.__setstate__({})  # Optimizer.__init__ would make groups and a state of its own.
        if feasible_set is not None:
            weights.write(checked_projection(weights, weights.read()))

    def __getstate__(self) -> dict[str, Any]:
        # Trainers and schedulers patch `step` on the instance, which cannot be pickled.
        ours = {name: value for name, value in vars(self).items() if name != "step"}
        return {name: value for name, value in ours.items() if not name.startswith("_optimizer_")}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        vars(self).update(stored)
        if "state" in stored:  # As earlier releases pickled it.
            self._mover.state = vars(self).pop("state")
        self._stack = Stacker(self._weights.models)
        super().__setstate__({"defaults": dict(getattr(self.base, "defaults", {}))})

    @property
    def state(self) -> Data:  # type: ignore[override]
        """The agents' state. Before the first step, `t` is 1 and `lam` and `y` have no columns."""
        if self._mover.state is not None:
            return self._mover.state
        empty = torch.zeros(len(self._weights.models), 0)
        return State(x=empty, lam=empty, y=empty, g=empty, t=1)

    @state.setter
    def state(self, state: Data | None) -> None:
        self._mover.state = state if state is not None and state.g.numel() else None

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        """Those of the base."""
        return [_Group(params=self._weights.every)] if self.base is None else self.base.param_groups

    @param_groups.setter
    def param_groups(self, groups: list[dict[str, Any]]) -> None:
        self._by_base("param_groups").base.param_groups = groups

    @property
    def out_of_reach(self) -> list[int]:
        """The constraints that have long been violated, and are coming no nearer."""
        return self._mover.reach.rows()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        self._by_base("add_param_group").base.add_param_group(param_group)

    def step(  # type: ignore[override]
        self,
        losses: Values | Callable[[], Any] | None = None,
        constraints: Values | None = None,
        edge_index: Tensor | None = None,
        edge_weight: Tensor | None = None,
        *,
        proxies: Values | None = None,
        present: Tensor | None = None,
        closure: Callable[[], Any] | None = None,
    ) -> Any:
        """Play one round, and move the weights. Return what `closure` returns.

        `losses` is [N] and `constraints` is [N] or [N, m]; entry i comes from `models[i]` alone.
        The agents keep the sum of the constraints at or below 0. `proxies`, of the same shape,
        give the gradients for constraints that have none. This takes the gradients itself. After
        `backward`, or the backward pass of a `lagrangian`, which a closure may make, give none.
        `present`, bool [N], says who is up. The others' models stand still, and the limit is that
        of those who remain.
        """
        if callable(losses):
            closure, losses = losses, None
        result = None if closure is None else torch.enable_grad()(closure)()
        mover = self._mover
        gave_nothing = all(each is None for each in (losses, constraints, edge_index, proxies))
        if losses is not None and constraints is not None and edge_index is not None:
            graph = Network(edge_index, edge_weight, present)
            self._take(mover.backward, losses, constraints, proxies, graph)
        elif not (gave_nothing and mover.batches):
            has_gradients = any(p.grad is not None for p in self._weights.every)
            if gave_nothing and closure is not None and not has_gradients:
                return result  # The closure skipped its batch.
            raise InputError(
                "call step(losses, constraints, edge_index) in place of loss.backward() and "
                "step(); or with a base, backpropagate lagrangian(losses, constraints, edge_index) "
                "in place of the loss"
            )
        mover.move()
        torch.clear_autocast_cache()  # Inside one autocast block, it would serve the old weights.
        return result

    def backward(
        self,
        losses: Values,
        constraints: Values,
        edge_index: Tensor,
        edge_weight: Tensor | None = None,
        *,
        proxies: Values | None = None,
        present: Tensor | None = None,
    ) -> None:
        """The first half of a step with `base`. Clip `.grad` if you like, and call `step()`.

        The first call of a step replaces `.grad`. Later ones add to it, and to the constraints.
        """
        graph = Network(edge_index, edge_weight, present)
        self._take(self._by_base("backward").backward, losses, constraints, proxies, graph)

    @torch.compiler.disable
    def lagrangian(
        self,
        losses: Values,
        constraints: Values,
        edge_index: Tensor,
        edge_weight: Tensor | None = None,
        *,
        proxies: Values | None = None,
        present: Tensor | None = None,
    ) -> Tensor:
        """The sum of the losses and the priced constraints, for a trainer to treat as its loss.

        Its backward pass adds to `.grad`, as any does, and counts the constraints towards the step.
        """
        work = self._by_base("lagrangian").lagrangian
        graph = Network(edge_index, edge_weight, present)
        return self._take(work, losses, constraints, proxies, graph, torch.is_grad_enabled())

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear `.grad`, and forget the constraints that have been gathered for the next step."""
        self._mover.zero_grad(set_to_none)

    def state_dict(self) -> dict[str, Any]:
        """A copy of the state, and of the base's. Save the models and any scheduler beside it."""
        return self._mover.state_dict()

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self._mover.load_state_dict(saved)

    def _by_base(self, name: str) -> ByBase:
        if not isinstance(self._mover, ByBase):
            raise InputError(f"without base there is no {name}; call step alone, or {_USE_BASE}")
        return self._mover

    def _take(
        self,
        work: Callable[[Tensor, Tensor, Network], Any],
        losses: Values,
        constraints: Values,
        proxies: Values | None,
        graph: Network,
        trains: bool = True,
    ) -> Any:
        """Hand the checked values to `work`, which takes their gradients."""
        f, g = self._stack(losses, constraints, proxies, trains)
        before, self._mover.has_proxies = self._mover.state, proxies is not None
        if before is not None and g.shape != before.g.shape:
            raise InputError(
                f"constraints has shape {list(g.shape)}; it was {list(before.g.shape)} before"
            )
        try:
            return work(f, g, graph)
        except RuntimeError as error:  # Torch tells of a spent graph by these words alone.
            if "through the graph a second time" not in str(error):
                raise
            raise InputError(
                "these values have already been through backward; leave loss.backward() out, as "
                "step takes the gradients itself. To clip them, call optimizer.backward(losses, "
                "constraints, edge_index), clip, and call optimizer.step()"
            ) from error


class _Group(dict):
    """The one group of an optimizer with no base. A scheduler would look for its `lr`."""

    def __missing__(self, key: str) -> Any:
        raise InputError(f"NetworkOptimizer has no {key} of its own; to set one, {_USE_BASE}")
