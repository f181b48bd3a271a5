"""How the rate of each link varies from round to round."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dopd_torch.randomness import make_keys, uniform
from dopd_torch.rows import Rows

NEAR, FAR = 0.5, 0.8
NOISE = 0.1
_CATCH_UP = 64  # The rounds that `running_sums` adds up at a time when it has to skip ahead.


class Channel(NamedTuple):
    """`rates(links, rounds)` is [len(rounds), ...], for `links` indexed or padded in any way."""

    rates: Callable[[Rows, Tensor], Tensor]
    links: Rows
    true_rate: np.ndarray  # What the running mean tends to.
    fragile: np.ndarray  # Whether the rate is 0 in some rounds.
    # In a replay: the sums of the rates and of their squares up to each round, [2, rounds, ...].
    totals: Callable[[Rows, Tensor], Tensor] | None = None
    pace: float = 1  # The rounds that a measurement typically stands for.


def rate_at(distance: np.ndarray) -> np.ndarray:
    """The paper's cubic, in factored form: 1 up to `NEAR`, and 0 from `FAR` on."""
    closeness = np.clip((FAR - distance) / (FAR - NEAR), 0, 1)
    return closeness**2 * (3 - 2 * closeness)


def _keys(count: int, seed: int) -> Tensor:
    return make_keys(seed, "rates", torch.arange(count))


def steady(rate: np.ndarray) -> Channel:
    """The same rates in every round."""

    def rates(links: Rows, rounds: Tensor) -> Tensor:
        return links["rate"].expand(len(rounds), *links["rate"].shape)

    return Channel(rates, {"rate": torch.from_numpy(rate)}, rate, rate == 0)


def noisy(rate: np.ndarray, seed: int) -> Channel:
    """Each rate plus uniform noise, truncated to [0, 1]."""

    def rates(links: Rows, rounds: Tensor) -> Tensor:
        return uniform(links["key"], rounds, -NOISE, NOISE).add_(links["rate"]).clamp_(0, 1)

    def mean_cut_off(margin: np.ndarray) -> np.ndarray:
        return np.maximum(NOISE - margin, 0) ** 2 / (4 * NOISE)

    links = {"key": _keys(len(rate), seed), "rate": torch.from_numpy(rate)}
    return Channel(rates, links, rate + mean_cut_off(rate) - mean_cut_off(1 - rate), rate <= NOISE)


def resampled(link: np.ndarray, pdr: np.ndarray, seed: int) -> Channel:
    """Each round, each link draws one of its own rows. Row k belongs to `link[k]`."""
    table = torch.from_numpy(pdr[np.argsort(link, kind="stable")])
    count = np.bincount(link)

    def rates(links: Rows, rounds: Tensor) -> Tensor:
        return table.to(rounds.device)[
            uniform(links["key"], rounds).mul_(links["count"]).long() + links["first"]
        ]

    links = {"first": torch.from_numpy(count.cumsum() - count), "count": torch.from_numpy(count)}
    links["key"] = _keys(len(count), seed)
    return Channel(rates, links, np.bincount(link, pdr) / count, np.bincount(link, pdr == 0) > 0)


def replayed(
    link: np.ndarray, pdr: np.ndarray, step: np.ndarray, foresight: bool, backfill: bool = False
) -> Channel:
    """Row k takes effect in round `step[k]` + 1 and holds until the link's next; then it repeats.

    Rows of one link and step are averaged. Before its first row a link has that row's rate, but its
    source knows nothing of it, unless with `backfill`. See `is_measured`.
    """
    length = int(step.max()) + 1
    # The links' traces are laid end to end, so that one search finds any link's rate at any step.
    changes, row = np.unique(link * length + step, return_inverse=True)
    values = np.bincount(row, pdr) / np.bincount(row)
    owner = changes // length
    first = np.diff(owner, prepend=-1) > 0
    # The round by which there have been as many readings as links. No earlier one depends on it.
    one_each = np.sort(changes % length)[owner[-1]] + 1
    unmeasured = torch.from_numpy(changes[first] % length * (not backfill))
    changes[first] = owner[first] * length
    held = np.diff(changes, append=(owner[-1] + 1) * length)
    starts, table = torch.from_numpy(changes), torch.from_numpy(values)
    powers = torch.stack([table, table.square()])
    # Each link is summed apart, so that not even rounding tells it of another link's future.
    areas = (powers * torch.from_numpy(held)).split(np.bincount(owner).tolist(), 1)
    before = torch.cat([torch.nn.functional.pad(a, (1, -1)).cumsum(1) for a in areas], 1)

    def look_up(links: Rows, steps: Tensor) -> tuple[Tensor, Tensor]:
        now = steps.view(-1, *[1] * links["origin"].dim()) + links["origin"]
        return now, torch.searchsorted(starts.to(now.device), now, right=True) - 1

    def rates(links: Rows, rounds: Tensor) -> Tensor:
        return table.to(rounds.device)[look_up(links, (rounds - 1) % length)[1]]

    def totals(links: Rows, rounds: Tensor) -> Tensor:
        now, row = look_up(links, torch.cat([rounds.new_tensor([length - 1]), rounds % length]))
        since = now - starts.to(now.device)[row]
        since[0] += 1  # The first entry is a whole pass.
        sums = before.to(now.device)[:, row] + powers.to(now.device)[:, row] * since
        passes = (rounds // length).view(-1, *[1] * links["origin"].dim())
        return passes * sums[:, :1] + sums[:, 1:]

    true_rate, fragile = np.bincount(owner, values * held) / length, np.bincount(owner, values == 0)
    pace = np.median(held) if foresight else one_each
    links = {"origin": starts[first], "unmeasured": unmeasured}
    return Channel(rates, links, true_rate, fragile > 0, totals, float(pace))


def is_measured(links: Rows, rounds: Tensor) -> Tensor:
    """Whether each link of a replay has had its first reading, [len(rounds), ...]."""
    return rounds.view(-1, *[1] * links["unmeasured"].dim()) > links["unmeasured"]


def running_sums(channel: Channel, own: Rows, rounds: Tensor, memo: Rows, squares: bool) -> Rows:
    """For each t in `rounds`, the sums up to t of each source's `samples`, and perhaps `squares`.

    `memo` holds the last sums, which spares a caller who asks in order from starting at round 1.
    The additions are the same either way, so what was asked before changes no bit of the result.
    """
    if (rounds.diff() != 1).any():
        each = [running_sums(channel, own, t, memo, squares) for t in rounds.split(1)]
        return {name: torch.cat([sums[name] for sums in each]) for name in each[0]}
    first, done = int(rounds[0]), int(memo.get("summed_to", [0])[0])
    skipped = torch.arange(done + 1 if done < first else 1, first, device=rounds.device)
    for block in filter(len, (*skipped.split(_CATCH_UP), rounds)):
        samples = channel.rates(own, block).mul_(own["is_link"])
        sums = {"samples": samples} | ({"squares": samples.square()} if squares else {})
        for name, values in sums.items():
            values[0] += memo[name] if block[0] > 1 else 0
            memo[name] = values.cumsum_(0)[-1].clone()
        memo["summed_to"] = block[-1].repeat(samples.size(1))  # A checkpoint wants a row an agent.
    return sums
