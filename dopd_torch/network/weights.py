"""Mixing weights. Each rule maps which edges are live, [..., E], to their weights, [..., E]."""

from collections.abc import Callable

import torch
from torch import Tensor

from dopd_torch.errors import InputError
from dopd_torch.network.edges import TOLERANCE, UNBALANCED_ADVICE, edge_list
from dopd_torch.network.wiring import Wiring

WeightRule = Callable[[Wiring, Tensor, int, torch.dtype], Tensor]


def uniform(wiring: Wiring, live: Tensor, num_agents: int, dtype: torch.dtype) -> Tensor:
    return live.to(dtype).div_(num_agents)


def metropolis(wiring: Wiring, live: Tensor, num_agents: int, dtype: torch.dtype) -> Tensor:
    degree = wiring.total(live.int(), wiring.receiver)
    here, there = wiring.at(degree + 1, wiring.receiver, wiring.sender)
    return live.to(dtype).div_(here.clamp_min_(there))


def push_sum(wiring: Wiring, live: Tensor, num_agents: int, dtype: torch.dtype) -> Tensor:
    out_degree = wiring.total(live.int(), wiring.sender)
    return live.to(dtype).div_(wiring.at(out_degree + 1, wiring.sender)[0])


RULES: dict[str, WeightRule] = {"uniform": uniform, "metropolis": metropolis, "push_sum": push_sum}


def find_rule(name: str) -> WeightRule:
    if name not in RULES:
        raise InputError(f"there is no weight rule {name!r}; choose from {', '.join(RULES)}")
    return RULES[name]


def mixing_weights(
    edge_index: Tensor,
    num_agents: int,
    rule: str = "metropolis",
    dtype: torch.dtype = torch.float64,
) -> Tensor:
    """The `edge_weight` that a rule gives to `edge_index`.

    `uniform` is the paper's 1 / N, `metropolis` is 1 / (1 + the larger degree of the two ends), and
    `push_sum` is 1 / (1 + the sender's out-degree). A self-loop gets the rest of the unit weight.
    """
    sender, receiver = edge_list(edge_index, None, num_agents)[0]
    wiring = Wiring(sender, receiver, num_agents, num_agents)
    weight = find_rule(rule)(wiring, sender != receiver, num_agents, dtype)
    rest = kept_weight(wiring, weight, by_column=rule == "push_sum")
    return weight.where(sender != receiver, rest[sender])


def kept_weight(wiring: Wiring, weight: Tensor, by_column: bool) -> Tensor:
    """The rest of each agent's unit weight, [..., own]."""
    return 1 - wiring.total(weight, wiring.sender if by_column else wiring.receiver)


def kept_beside_loops(wiring: Wiring, weight: Tensor, by_column: bool) -> Tensor:
    """As `kept_weight`, but 0 for an agent whose own weight is given by a self-loop."""
    loops = wiring.total((wiring.sender == wiring.receiver).int(), wiring.sender)
    return kept_weight(wiring, weight, by_column).where(loops == 0, 0)


def check_stochastic(
    wiring: Wiring, weight: Tensor, kept: Tensor, by_column: bool, ids: Tensor | None = None
) -> None:
    """Refuse a W whose columns, and unless `by_column` whose rows too, do not sum to 1."""
    weight, kept = weight.detach(), kept.detach()
    ends = {"sends": wiring.sender}
    if not by_column:
        ends = {"receives": wiring.receiver, **ends}
    sums = torch.stack([wiring.total(weight, end) for end in ends.values()]) + kept.relu()
    wrong = ~((sums - 1).abs() <= TOLERANCE)
    if wrong.any():
        side, agent = wrong.nonzero()[0].tolist()
        kind = "column" if by_column else "doubly"
        advice = "leave edge_weight out to get push-sum weights" if by_column else UNBALANCED_ADVICE
        raise InputError(
            f"the weights are not {kind} stochastic: those that agent "
            f"{agent if ids is None else int(ids[agent])} {list(ends)[side]} sum to "
            f"{float(sums[side, agent]):.6g}, not 1; {advice}"
        )
