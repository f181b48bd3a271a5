"""Finds a cost or constraint that changes with x but has no gradient, as `.item()` makes one.

A convex function whose slope is zero at two points has the same value at both, so this check has
no false alarms on the functions that the algorithms are meant for.
"""

import warnings
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from dopd_torch.engine.round import Round, RowFunction, values_and_gradient
from dopd_torch.errors import Note
from dopd_torch.internals import is_transformed

if TYPE_CHECKING:
    from dopd_torch.algorithms.base import Algorithm

_MOST_PASSES = 16  # With more columns than this, several share a pass.
_SEEN: WeakKeyDictionary["Algorithm", set] = WeakKeyDictionary()


def code_of(function: Any) -> Any:
    """What stays the same when a loop makes a function anew for each round."""
    function = getattr(function, "func", function)
    return getattr(function, "__code__", type(function))


def is_new(algorithm: "Algorithm", cost: Any, constraint: Any) -> bool:
    """Whether this pair has yet to be checked. Each is checked once."""
    if is_transformed() or (pair := (code_of(cost), code_of(constraint))) in _SEEN.get(
        algorithm, ()
    ):
        return False
    _SEEN.setdefault(algorithm, set()).add(pair)
    return True


def warn_of_blind_spots(now: Round, x: Tensor, project: RowFunction, ids: Tensor | None) -> None:
    """Call this after the round `now`, which began at x."""
    if x.is_meta:
        return
    x, functions = x.detach(), {"constraint": now.constraint}
    with torch.random.fork_rng([]):
        # A cost may count its calls, so it is asked again only if it added nothing to a gradient.
        by_price = values_and_gradient(lambda x: (now.constraint(x),), x, (now.price.detach(),))[1]
        if (by_price == now.direction).all(1).any():
            functions["cost"] = lambda x: now.cost(x)[:, None]
    size = x.abs().amax(1, keepdim=True)
    way = torch.arange(1, x.size(1) + 1).to(x).sin() * size.where(size > 0, 1) / 16
    points = [project(x + way).detach(), project(x - way).detach()]
    for name, function in functions.items():
        blind = _blind_agents(function, points).nonzero()
        if len(blind):
            agent = int(blind[0] if ids is None else ids[blind[0]])
            warn_of_no_gradient(f"the {name} of agent {agent} changes with x")


def warn_of_no_gradient(what: str) -> None:
    advice = "compute it in torch, without .item(), .detach(), no_grad or NumPy"
    warnings.warn(f"{what} but has no gradient, so it counts as constant; {advice}", Note, 2)


def _blind_agents(function: RowFunction, points: list[Tensor]) -> Tensor:
    def at(point: Tensor, weight: Tensor | None = None) -> Tensor:
        with torch.random.fork_rng([]):  # The same draws at both points, and none used up.
            if weight is None:
                return function(point)
            return values_and_gradient(lambda x: (function(x),), point, (weight,))[1]

    first, again, second = (at(point) for point in (points[0], *points))
    changed = (first != second) & (first == again) & (first + second).isfinite()
    columns = torch.arange(first.size(1), device=first.device)
    weights = changed * (2 + columns.to(first).sin())  # Uneven, so that slopes do not cancel.
    blind = torch.zeros_like(changed[:, 0])
    for group in range(min(len(columns), _MOST_PASSES)):
        weight = weights * (columns % _MOST_PASSES == group)
        flat = weight.any(1)
        for point in points:
            flat = flat & ~at(point, weight).any(1) if flat.any() else flat
        blind |= flat
    return blind
