"""The blocks of a plan, and what a car hopes to gain in each.

A plan covers the next day in blocks: the first is this slot, and later ones grow longer. They move
on with the clock, so the last slot's plan and prices are a good start for the next. Entry b of x is
the block's mean kW times the root of its length in slots, in which all blocks bend the cost alike.

Every kWh earns a reward, so a car takes all that it can. Where cars compete, the rewards decide:

    reward = (1 + urgency + hunger) soon + 3 (1 - patience dearness)

The second term is there only if there are prices, and as `patience` grows it puts out the 1 of the
first. Rewards have no unit, so they suit any size of site and any currency.
"""

import math

import numpy as np
import torch
from torch import Tensor

from dopd_torch.rows import Rows

BEND = 0.3  # The fall in reward from no power to full, so that like cars share and do not swap.
_BLOCK_ENDS = 0.5, 1, 2, 3, 4, 6, 8, 12, 24  # Hours from now.
_SOON_HOURS = 0.5  # Waiting this long halves `soon`: cars not yet seen will want the later slots.
_URGENT_HOURS = 4  # A car that could wait this long is half as urgent as one that cannot wait.
_HUNGER = 0.3  # Of a car that has had nothing. More is fairer, and delivers less.

_THRIFT = 3  # The weight of prices. It is above the most that sooner can be worth.
_HOPE = 3  # A waiting car counts on this many even shares of the limit, and waits for no more.
_SHORTAGE = 0.7  # The limit's price passes _THRIFT by this much only if some car will go short.
_MEMORY_HOURS = 80  # Of cars at the site, for which a shortage keeps them from waiting.


class Horizon:
    """What all chargers know alike: the blocks, and an even share of the limit, `even_kw`."""

    def __init__(self, slot_hours: float, even_kw: float) -> None:
        self.slot_hours, self.even_kw = slot_hours, even_kw
        ends = np.round(np.array(_BLOCK_ENDS) / slot_hours)
        self.edges = torch.from_numpy(np.unique(np.r_[0, 1, ends]))  # In slots from now.
        self.lengths = self.edges.diff()
        self.roots = self.lengths.sqrt()
        middles = (self.edges[:-1] + (self.lengths - 1) / 2) * slot_hours
        self.soon = 1 / (1 + middles / _SOON_HOURS)

    def present(self, slots: Tensor) -> Tensor:
        """How many slots of each block are within a stay of so many."""
        return (slots - self.edges[:-1].to(slots)).relu().minimum(self.lengths.to(slots))

    def reward(self, car: Rows, prices: Tensor | None) -> Tensor:
        """[N, sockets, blocks], for cars as `Planner.terms` describes them."""
        left, soon = car["left"], self.soon.to(car["left"])
        laxity = car["laxity"].relu() * self.slot_hours
        haste = 1 + 1 / (1 + laxity / _URGENT_HOURS) + _HUNGER * (left / car["need"]) ** 4
        reward = BEND + haste * soon
        if prices is None:
            return reward
        dearness = self._dearness(prices).to(left)
        patience = self._patience(
            car, dearness.where(self.present(car["slots"]) > 0, 1), dearness[0]
        )
        return reward - 0.95 * patience * soon + _THRIFT * (1 - patience * dearness)

    def shortage(self, remembered: Tensor, price: Tensor) -> Tensor:
        """From 0 to 1, after a step in which the charger's own price for the limit was `price`."""
        seen = (2 * (price - _THRIFT - _SHORTAGE)).clamp(0, 1)
        return seen.maximum(remembered * math.exp(-self.slot_hours / _MEMORY_HOURS))

    def _dearness(self, prices: Tensor) -> Tensor:
        """Each block's price among the next day's, from -1 to 1."""
        spread = prices.std(correction=0) + 1e-9 * prices.abs().max()
        sums = torch.nn.functional.pad((prices - prices.mean()).cumsum(0), (1, 0))
        means = sums[self.edges.long()].diff() / self.lengths
        return (means / (2 * spread)).nan_to_num(0).clamp(-1, 1)

    def _patience(self, car: Rows, dearness: Tensor, now: Tensor) -> Tensor:
        """1 if a cheaper block is to come, and waiting for it is safe; each fades in, from 0."""
        cheaper = 20 * (now - dearness.amin(2, keepdim=True))
        safe = 3 * (1 - car["left"] / (car["slots"].clamp(min=1) * _HOPE * self.even_kw))
        return cheaper.clamp(0, 1) * safe.clamp(0, 1) * (1 - car["shortage"])
