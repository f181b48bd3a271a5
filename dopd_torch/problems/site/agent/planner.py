"""What a charger does at each step, which is the start of a slot or an arrival within one.

A car gets one set-point for a slot: at its start, or on arrival from what the others have left of
the limit. A charger with several cars makes one plan for all, and serves the most urgent first.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from dopd_torch.problems.site.agent.plans import Plans
from dopd_torch.problems.site.agent.rewards import BEND, Horizon
from dopd_torch.rows import Rows
from dopd_torch.sets.capped_sum import fill_in_order

_OVERBOOKING = 1.03  # Plans ask a little over this slot's limit, so that little share lies idle.
_GRAIN = 1e9  # What is drawn is rounded down to these parts of a kW, so that no dust is left.
_MARGIN = 1 + 1e-6  # On a power that must be kept, so that no rounding takes it lower.
_LUCK = 0.05  # The most reward by lot. With `min_kw`, like cars would all switch on and off as one.


class Planner:
    """It holds only what is published to all chargers, and is handed each one's own cars."""

    def __init__(self, horizon: Horizon, charger_kw: float, min_kw: float) -> None:
        self.horizon, self.min_kw = horizon, min_kw
        self.least_width = charger_kw * float(horizon.roots.norm())
        self.room = horizon.even_kw * horizon.roots
        self.room[0] *= _OVERBOOKING

    def terms(
        self, cars: Rows, done: Rows, late: float, prices: Tensor | None, lot: Tensor
    ) -> Rows:
        """The bounds and the cost of each charger's plan, and what it needs to `act` on that.

        Each of `cars` is [N, sockets]: a car's `session`, the `slots` from this one's start until
        it leaves, its `power`, and its whole `need` in kW for one slot. `done` is from the last
        `act`, if any. `late` is the part of the slot that has gone, and `lot` is from 0 to 1.
        """
        car = _described(cars, done, late)
        each, left, part = {k: v[:, :, None] for k, v in car.items()}, car["left"], car["part"]
        # Block 0 holds the set-point, which is drawn for only `part` of the slot.
        most = (each["power"] * self.horizon.present(each["slots"])).minimum(each["left"])
        most[:, :, 0] = wanted = (self._drawable(car) / part).where(part > 0, 0)
        total = (left + wanted * (1 - part)).sum(1, keepdim=True)
        reward = self.horizon.reward(each, prices)
        # The share of a car that leaves within the slot lies idle for the rest of it, so it bids
        # less. It stays above the bend, or it would not take all that it can of a free limit.
        reward[:, :, 0] = BEND + (reward[:, :, 0] - BEND) * (part / (1 - late)).sqrt()
        if self.min_kw:
            reward[:, :, 0] += _LUCK * lot

        together, roots = most.sum(1), self.horizon.roots.to(left)
        # One sum cannot keep several cars' energy apart, so a charger that has several asks for
        # all that they could take, and never waits.
        several = (left > 0).sum(1, keepdim=True) > 1
        power = (car["power"] * (left > 0)).sum(1, keepdim=True)
        return car | {
            "least": pad(car["held"].sum(1, keepdim=True) * _MARGIN, (0, len(roots) - 1)),
            "most": together / roots,
            "total": together.sum(1, keepdim=True).where(several, total),
            "reward": (reward * (most / together[:, None]).nan_to_num(0)).sum(1) * roots,
            "bend": (BEND / power).where(together > 0, 0),
            "wanted": wanted,
            "all_decide": torch.full_like(total, late == 0),
        }

    def plans(self, terms: Rows) -> Plans:
        roots = self.horizon.roots.to(terms["most"])
        return Plans(terms["least"], terms["most"], roots, terms["total"], self.least_width)

    def cost(self, x: Tensor, terms: Rows) -> Tensor:
        return ((terms["bend"] / 2 * x - terms["reward"]) * x).sum(1)

    def demand(self, x: Tensor) -> Tensor:
        """What a charger asks of the hard limit: nothing, if it could not draw so little."""
        now = x[:, :1]
        return now * (now >= self.min_kw) if self.min_kw else now

    def overload(self, x: Tensor) -> Tensor:
        """A plan below `min_kw` pays this slot's price, but takes up none of its limit.

        So the price falls until the chargers that can draw fill the limit by themselves.
        """
        over = x - self.room.to(x)
        if not self.min_kw:
            return over
        return over - pad(x[:, :1] - self.demand(x), (0, x.size(1) - 1)).detach()

    def deal(self, drawn: Tensor, terms: Rows) -> tuple[Tensor, Tensor]:
        """Each car's set-point from what its charger may draw, and the mean kW that this adds."""
        order = terms["laxity"].argsort(dim=1, stable=True)
        wanted, free = terms["wanted"].gather(1, order), drawn - terms["least"][:, :1]
        given = fill_in_order(free, wanted).gather(1, order.argsort())
        kw = given * terms["part"]
        kw = ((kw * _GRAIN).floor() / _GRAIN).minimum(kw)
        draws = kw >= self.min_kw
        return terms["held"] + given * draws, kw * draws

    def act(self, drawn: Tensor, price: Tensor, terms: Rows) -> Rows:
        """`price` is the charger's own for the limit."""
        set_point, kw = self.deal(drawn, terms)
        # Within a slot the others keep their set-points, so a high price shows no shortage.
        price = price * terms["all_decide"]
        return {
            "x": drawn,
            "kw": kw,
            "set_point": set_point,
            "session": terms["session"],
            "left": terms["left"] - kw,
            "shortage": self.horizon.shortage(terms["shortage"], price),
        }

    def _drawable(self, car: Rows) -> Tensor:
        """The most mean kW in this slot. It leaves `min_kw` over for a later one, if it can."""
        kw, least = (car["power"] * car["part"]).minimum(car["left"]), _MARGIN * self.min_kw
        spares = (kw < car["left"]) & (car["left"] >= 2 * least) & (car["slots"] >= 2)
        return kw.minimum(car["left"] - least).where(spares, kw) * (kw >= self.min_kw)


def _described(cars: Rows, done: Rows, late: float) -> Rows:
    """The cars, with what their charger remembers of them."""
    need, session, none = cars["need"], cars["session"], torch.zeros_like(cars["need"])
    known = (session > 0) & (session == done.get("session", 0))
    left = done.get("left", none).where(known, need)
    left, power = left * (left * _GRAIN >= 1), cars["power"].where(need > 0, 1)
    holds = known & (late > 0)  # Within a slot, only a car that has just come decides.
    begins = (none + late).where(~holds, 1)
    return (
        cars
        | {
            "need": need.where(need > 0, 1),
            "power": power,
            "left": left,
            "laxity": cars["slots"] - begins - left / power,
            "part": (cars["slots"].clamp(max=1) - begins).relu(),  # Of the slot, still to decide.
            "held": done.get("set_point", none) * holds,
            "shortage": done.get("shortage", none[:, :1]),
        }
    )
