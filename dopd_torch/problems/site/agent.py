"""What a charger plans, and what it hopes to gain by it.

A plan covers the next day in blocks: the first is this slot, and later ones grow longer. They move
on with the clock, so the last slot's plan and prices are a good start for the next. Entry b of x is
the block's mean kW times the root of its length in slots, in which all blocks bend the cost alike.

Every kWh earns a reward, so a car takes all that it can. Where cars compete, the rewards decide:

    reward = (1 + urgency + hunger) soon + 3 (1 - patience dearness)

The second term is there only if there are prices, and as `patience` grows it puts out the 1 of the
first. Rewards have no unit, so they suit any size of site and any currency.

A charger with several cars makes one plan for all, and serves first the one with the least laxity.
"""

import math

import numpy as np
import torch
from torch import Tensor

from dopd_torch.rows import Rows
from dopd_torch.sets.capped_sum import shift_in_box

_BLOCK_ENDS = 0.5, 1, 2, 3, 4, 6, 8, 12, 24  # Hours from now.
_SOON_HOURS = 0.5  # Waiting this long halves `soon`: cars not yet seen will want the later slots.
_URGENT_HOURS = 4  # A car that could wait this long is half as urgent as one that cannot wait.
_HUNGER = 0.3  # Of a car that has had nothing. More is fairer, and delivers less.
_BEND = 0.3  # The fall in reward from no power to full, so that like cars share and do not swap.
_OVERBOOKING = 1.03  # Plans ask a little over this slot's limit, so that little share lies idle.
_GRAIN = 1e9  # What is drawn is rounded down to these parts of a kW, so that no dust is left.

_THRIFT = 3  # The weight of prices. It is above the most that sooner can be worth.
_HOPE = 3  # A waiting car counts on this many even shares of the limit, and waits for no more.
_SHORTAGE = 0.7  # The limit's price passes _THRIFT by this much only if some car will go short.
_MEMORY_HOURS = 80  # Of cars at the site, for which a shortage keeps them from waiting.


class Planner:
    """What each charger does in a slot. It holds only what is published to all of them."""

    def __init__(self, slot_hours: float, even_kw: float, charger_kw: float) -> None:
        """`even_kw` is an even share of the limit, and `charger_kw` a usual charger's power."""
        ends = np.round(np.array(_BLOCK_ENDS) / slot_hours)
        self.slot_hours, self.even_kw, self.charger_kw = slot_hours, even_kw, charger_kw
        self.edges = torch.from_numpy(np.unique(np.r_[0, 1, ends]))  # In slots from now.
        self.lengths = self.edges.diff()
        self.roots = self.lengths.sqrt()
        middles = (self.edges[:-1] + (self.lengths - 1) / 2) * slot_hours
        self.soon = 1 / (1 + middles / _SOON_HOURS)
        self.room = even_kw * self.roots
        self.room[0] *= _OVERBOOKING

    def terms(self, cars: Rows, done: Rows, prices: Tensor | None) -> Rows:
        """The bounds and the cost of each charger's plan, and what it needs to `act` on that.

        Each of `cars` is [N, sockets]: a car's `session`, the `slots` that it stays, its `power`,
        and its whole `need` in kW for one slot. `done` is from the last `act`, if there was one.
        """
        need, session = cars["need"], cars["session"]
        left = done["left"].where(done["session"] == session, need) if done else need
        left = left * (left * _GRAIN >= 1)
        car = {
            "slots": cars["slots"].to(need),
            "left": left,
            "need": need.where(need > 0, 1),
            "power": cars["power"].where(need > 0, 1),
            "shortage": done.get("shortage", torch.zeros_like(need[:, :1])),
        }
        most, reward = self._each_car({k: v[:, :, None] for k, v in car.items()}, prices)
        together, roots = most.sum(1), self.roots.to(need)
        # One sum cannot keep several cars' energy apart, so a charger that has several asks for
        # all that they could take, and never waits.
        several = (left > 0).sum(1, keepdim=True) > 1
        power = (car["power"] * (left > 0)).sum(1, keepdim=True)
        return {
            "most": together / roots,
            "total": together.sum(1, keepdim=True).where(several, left.sum(1, keepdim=True)),
            "reward": (reward * (most / together[:, None]).nan_to_num(0)).sum(1) * roots,
            "bend": (_BEND / power).where(together > 0, 0),
            "wanted": most[:, :, 0],
            "laxity": car["slots"] - left / car["power"],
            "session": session,
            "left": left,
            "shortage": car["shortage"],
        }

    def plans(self, terms: Rows) -> "Plans":
        least_width = self.charger_kw * float(self.roots.norm())
        return Plans(terms["most"], self.roots, terms["total"], least_width)

    def cost(self, x: Tensor, terms: Rows) -> Tensor:
        return ((terms["bend"] / 2 * x - terms["reward"]) * x).sum(1)

    def overload(self, x: Tensor) -> Tensor:
        return x - self.room.to(x)

    def act(self, drawn: Tensor, price: Tensor, terms: Rows) -> Rows:
        """Deal out what the charger may draw, at its own `price` for the limit. `x` is in kW."""
        order = terms["laxity"].argsort(dim=1, stable=True)
        wanted = terms["wanted"].gather(1, order)
        kw = (drawn - (wanted.cumsum(1) - wanted)).relu().minimum(wanted).gather(1, order.argsort())
        kw = ((kw * _GRAIN).floor() / _GRAIN).minimum(kw)
        # The memory of a shortage runs from 0 to 1.
        seen = (2 * (price - _THRIFT - _SHORTAGE)).clamp(0, 1)
        shortage = seen.maximum(terms["shortage"] * math.exp(-self.slot_hours / _MEMORY_HOURS))
        left = terms["left"] - kw
        return {"x": kw, "session": terms["session"], "left": left, "shortage": shortage}

    def _each_car(self, car: Rows, prices: Tensor | None) -> tuple[Tensor, Tensor]:
        """The most that a car can take in each block, and the reward. [N, sockets, blocks]"""
        slots, power, left = car["slots"], car["power"], car["left"]
        starts, lengths, soon = (v.to(left) for v in (self.edges[:-1], self.lengths, self.soon))
        present = (slots - starts).relu().minimum(lengths)
        laxity = (slots - left / power).relu() * self.slot_hours
        haste = 1 + 1 / (1 + laxity / _URGENT_HOURS) + _HUNGER * (left / car["need"]) ** 4
        reward = _BEND + haste * soon
        if prices is not None:
            dearness = self._dearness(prices).to(left)
            patience = self._patience(car, dearness.where(present > 0, 1), dearness[0])
            reward = reward - 0.95 * patience * soon + _THRIFT * (1 - patience * dearness)
        return (power * present).minimum(left), reward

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


class Plans:
    """0 <= x <= most, with weights . x <= total.

    An idle charger's set is a point. It reports a diameter of `least_width`, so that an algorithm
    that takes its scale from the set can move as soon as a car comes.
    """

    def __init__(self, most: Tensor, weights: Tensor, total: Tensor, least_width: float) -> None:
        self.most, self.weights, self.total = most, weights.to(most), total
        self.least_width = least_width

    def __call__(self, x: Tensor) -> Tensor:
        # The sum is a cap, so x is only ever shifted down, and corners above 0 count as 0.
        scaled = (x / self.weights).relu()
        leaves = -(scaled - self.most / self.weights).relu()
        shift = shift_in_box(-scaled, leaves, self.weights.square(), self.total)
        return ((scaled + shift).relu() * self.weights).minimum(self.most)

    def diameter(self, x: Tensor) -> Tensor:
        width = self.most.norm(dim=1).minimum(2**0.5 * self.total[:, 0])
        return width.clamp(min=self.least_width).to(x)
