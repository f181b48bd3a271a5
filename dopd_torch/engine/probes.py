"""Looks once for two mistakes in a cost or constraint that would otherwise pass in silence."""

import warnings
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from dopd_torch.engine.round import Round, RowFunction, values_and_gradient
from dopd_torch.errors import Note
from dopd_torch.internals import is_transformed

_MOST_PASSES = 16  # With more columns than this, several share a pass.
_SEEN: WeakKeyDictionary[object, set] = WeakKeyDictionary()


def code_of(function: Any) -> Any:
    """What stays the same when a loop makes a function anew for each round."""
    function = getattr(function, "func", function)
    return getattr(function, "__code__", type(function))


def is_new(rule: object, cost: Any, constraint: Any) -> bool:
    """Whether this pair has yet to be checked. Each is checked once."""
    if is_transformed():
        return False
    pair = code_of(cost), code_of(constraint)
    if pair in _SEEN.get(rule, ()):
        return False
    _SEEN.setdefault(rule, set()).add(pair)
    return True


def watched_for_coupling(name: str, function: RowFunction, ids: Tensor | None) -> RowFunction:
    """`function`, warning if an agent's value depends on another's x, as a broadcast can make it.

    It uses the first autograd graph that the round builds, since a cost may count its calls.
    """
    pending = True

    def watched(x: Tensor) -> Tensor:
        nonlocal pending
        values = function(x)
        if pending and x.requires_grad and values.requires_grad and not x.is_meta:
            pending = False
            if len(found := _heeded_by_others(x, values).nonzero()):
                agent = int(found[0] if ids is None else ids[found[0]])
                message = (
                    f"the {name} of another agent depends on the x of agent {agent}, so the answer "
                    "will be wrong; row i may depend on row i alone. Look for a broadcast, such as "
                    "of [N] with [N, 1]"
                )
                warnings.warn(message, Note, 2)
        return values

    return watched


def _heeded_by_others(x: Tensor, values: Tensor) -> Tensor:
    """Split the agents in two, and see whose x has a gradient from the other half. [N]"""
    weights = 2 + torch.arange(values.numel()).to(values).sin().view_as(values)  # None cancel.
    half = torch.arange(len(x), device=x.device) % 3 == 0
    heeded = torch.zeros_like(half)
    for side in (half, ~half) if len(x) > 1 else ():
        chosen = weights * side.view(-1, *[1] * (values.dim() - 1))
        with suppress(RuntimeError):  # A compiled model may allow only one backward pass.
            slope = torch.autograd.grad(values, x, chosen, retain_graph=True)[0]
            heeded |= slope.nan_to_num(0, 0, 0).any(1) & ~side
    return heeded


def warn_of_blind_spots(now: Round, x: Tensor, ids: Tensor | None) -> None:
    """After the round that began at x: does a function change with x, but have no gradient?

    A convex function whose slope is zero at two points has the same value at both, so there are no
    false alarms on the functions that the algorithms are meant for.
    """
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
    points = [now.project(x + way).detach(), now.project(x - way).detach()]
    for name, function in functions.items():
        blind = _blind_agents(function, points).nonzero()
        if len(blind):
            agent = int(blind[0] if ids is None else ids[blind[0]])
            warn_of_no_gradient(f"the {name} of agent {agent} changes with x")


def warn_of_no_gradient(what: str, more_advice: str = "") -> None:
    advice = "compute it in torch, without .item(), .detach(), no_grad or NumPy" + more_advice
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
