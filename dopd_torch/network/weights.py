"""Mixing weights. Each rule maps which edges are live, [..., E], to their weights, [..., E]."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dopd_torch.errors import InputError
from dopd_torch.internals import is_transformed, values_of
from dopd_torch.network.edges import TOLERANCE, UNBALANCED_ADVICE, edge_list
from dopd_torch.network.wiring import Wiring

WeightRule = Callable[[Wiring, Tensor, int, torch.dtype], Tensor]


def uniform(wiring: Wiring, live: Tensor, num_agents: int, dtype: torch.dtype) -> Tensor:
    return live.to(dtype).div_(num_agents)


def metropolis(wiring: Wiring, live: Tensor, num_agents: int, dtype: torch.dtype) -> Tensor:
    degree = wiring.total(live.int(), wiring.receiver)
    larger = Tensor.clamp_min_(*wiring.at(degree + 1, wiring.receiver, wiring.sender))
    return live.to(dtype).div_(larger)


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
    weighing = Weighing(num_agents, rule == "push_sum", dtype, rule)
    return with_loops(wiring, *weighing.complete(wiring, None))


class Weighing(NamedTuple):
    """How W is completed. With `push_sum` only its columns need sum to 1."""

    network_size: int
    push_sum: bool
    dtype: torch.dtype
    rule: str | None = None  # For edges without weights; by default the one that suits.

    def complete(
        self, wiring: Wiring, given: Tensor | None, live: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Each edge's weight, [..., E], and what each agent keeps beside them, [..., own]."""
        end = wiring.sender if self.push_sum else wiring.receiver
        if given is None:
            rule = find_rule(self.rule or ("push_sum" if self.push_sum else "metropolis"))
            links = wiring.sender != wiring.receiver
            weight = rule(
                wiring, links if live is None else live & links, self.network_size, self.dtype
            )
            return weight, 1 - wiring.total(weight, end)
        weight = given.to(end.device, self.dtype)
        weight = weight if live is None else weight * live
        kept = 1 - wiring.total(weight, end)
        # A self-loop gives an agent's own weight in full.
        loops = wiring.sender == wiring.receiver
        return weight, kept.masked_fill(
            wiring.total(loops if live is None else loops & live, end), 0
        )

    def check(self, wiring: Wiring, weight: Tensor, kept: Tensor, ids: Tensor | None) -> None:
        """Refuse a W whose columns, and unless `push_sum` whose rows too, do not sum to 1."""
        for verb, end in [("receives", wiring.receiver), ("sends", wiring.sender)][self.push_sum :]:
            sums = values_of(wiring.total(weight, end) + kept.relu())
            if sums is not None and not np.abs(sums - 1).max() <= TOLERANCE:
                place = tuple(np.argwhere(~(np.abs(sums - 1) <= TOLERANCE))[0])
                kind, advice = "doubly", UNBALANCED_ADVICE
                if self.push_sum:
                    kind, advice = "column", "leave edge_weight out to get push-sum weights"
                advice = _repeated(wiring, weight, place[:-1]) or advice
                raise InputError(
                    f"the weights are not {kind} stochastic: those that agent "
                    f"{place[-1] if ids is None else int(ids[place[-1]])} {verb} sum to "
                    f"{sums[place]:.6g}, not 1; {advice}"
                )


def _repeated(wiring: Wiring, weight: Tensor, round: tuple) -> str:
    """Advice on an edge that this round lists more often than the edge back, or none."""
    ends = [end.expand_as(weight)[round] for end in (wiring.sender, wiring.receiver)]
    edges = torch.stack(ends)[:, weight[round] != 0]
    edges = edges if wiring.exchange is None else wiring.exchange.ids[edges]
    listed = values_of(edges.T)
    counts = Counter(() if listed is None else map(tuple, listed.tolist()))
    for (sender, receiver), count in counts.items():
        if count > 1 and (count > counts[receiver, sender] or sender == receiver):
            return f"the edge from {sender} to {receiver} is listed {count} times, so list it once"
    return ""


def plainly_stochastic(
    edges: Tensor, weight: Tensor | None, like: Tensor, push_sum: bool
) -> tuple[Tensor, Tensor] | None:
    """W as [1, N, N] and the edges' weights, if all is plain; else `Weighing` must see to them.

    On a few dozen edges, NumPy builds and checks W in a fraction of the time that torch takes.
    """
    if is_transformed() or type(edges) is not Tensor or not like.is_cpu or not edges.numel():
        return None
    if (push_sum and weight is None) or not (weight is None or type(weight) is Tensor):
        return None
    N = like.size(0)
    try:
        ids = edges.numpy()
        cells = np.ravel_multi_index(ids[::-1], (N, N))
        if weight is None:  # A self-loop gets 0, and so is turned away below.
            sender, receiver = edges
            weight = metropolis(Wiring(sender, receiver, N, N), sender != receiver, N, like.dtype)
        shares = weight.numpy()
        W = np.bincount(cells, shares, N * N)
    except (TypeError, ValueError, IndexError, RuntimeError):
        return None
    own, W, ones = W[:: N + 1], W.reshape(N, N), np.ones(N)
    if ids.dtype != np.int64 or weight.dtype != like.dtype or np.count_nonzero(shares <= 0):
        return None
    np.copyto(own, 1 - (ones @ W if push_sum else W @ ones), where=own == 0)
    sums = ones @ np.abs(W if push_sum else np.concatenate([W, W.T], 1)) - 1
    if not sums @ sums <= TOLERANCE**2:
        return None
    return torch.from_numpy(W[None].astype(shares.dtype, copy=False)), weight


def with_loops(wiring: Wiring, weight: Tensor, kept: Tensor) -> Tensor:
    """A rule's weights, with what an agent keeps put on its self-loop."""
    # Only own agents have self-loops; the clamp keeps the other edges' look-ups in range.
    own = kept.gather(-1, wiring.sender.clamp(max=wiring.own - 1).expand_as(weight))
    return weight.where(wiring.sender != wiring.receiver, own)
