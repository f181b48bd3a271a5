"""Overnight charging: vehicles buy their energy at least cost, behind one feeder."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from dopd_torch.errors import InputError
from dopd_torch.problems.base import (
    DEFAULT_AGENTS,
    Problem,
    gossip_graph,
    require_memory,
)
from dopd_torch.problems.optimum import Optimum, solve_model
from dopd_torch.readers import SLOT_HOURS, SLOTS, Fleet, read_vehicles
from dopd_torch.rows import Rows
from dopd_torch.sets import FixedSumBox

_EXACT_LIMIT = 1000  # Vehicles up to which the hindsight problem is solved whole.


def generate_fleet(N: int, rng: np.random.Generator) -> Fleet:
    battery, power = rng.uniform(8, 16, N), rng.uniform(3, 5, N)
    gain = rng.uniform(0.55, 0.8, N) - rng.uniform(0.2, 0.5, N)
    energy = battery * gain / rng.uniform(0.925, 0.985, N)
    ids = [str(vehicle) for vehicle in range(1, N + 1)]
    return Fleet(ids, energy, power, np.zeros(N, dtype=int), np.full(N, SLOTS - 1), [])


def least_feeder(fleet: Fleet) -> float:
    """The lowest peak load with which every vehicle can be charged, in kW a vehicle."""
    import cvxpy as cp

    x = cp.Variable((len(fleet.ids), SLOTS), nonneg=True)
    charged = cp.sum(x, axis=1) == fleet.energy / SLOT_HOURS
    return solve_model(cp.max(cp.sum(x, axis=0)), [x <= _power(fleet), charged]).cost / len(
        fleet.ids
    )


def _power(fleet: Fleet) -> np.ndarray:
    slots = np.arange(SLOTS)
    return fleet.power[:, None] * ((fleet.first[:, None] <= slots) & (slots <= fleet.last[:, None]))


def _fits(fleet: Fleet, feeder_kw: float) -> bool:
    even = fleet.energy / SLOT_HOURS / (fleet.last - fleet.first + 1)
    if (even @ (_power(fleet) > 0)).max() <= feeder_kw * len(even):
        return True
    return (
        fleet.energy.mean() <= feeder_kw * SLOTS * SLOT_HOURS and least_feeder(fleet) <= feeder_kw
    )


class Charging(Problem):
    """x_i is a vehicle's power in each slot, in kW, and g_i = x_i - feeder_kw.

    Each slot has a price of 19 to 35 per MWh. Each round, each vehicle's price in each slot is that
    times a draw from [0.8, 1.2].
    """

    affine = True

    def __init__(
        self,
        N: int | None = None,
        seed: int = 0,
        vehicles: Path | None = None,
        feeder_kw: float = 0.8,
        directed: bool = False,
    ) -> None:
        if not 0 < feeder_kw < math.inf:
            raise InputError(f"problem.feeder_kw must be a positive number, not {feeder_kw}")
        rng = np.random.default_rng([seed, 4])
        prices = torch.from_numpy(rng.uniform(19, 35, SLOTS))
        if vehicles is None:
            N = N or DEFAULT_AGENTS
            require_memory(1000.0 * SLOTS * N, f"charging with N={N:,}", "choose a smaller N")
            # A handful of vehicles can, by chance, need more than their feeder carries.
            fleets = (generate_fleet(N, rng) for _ in range(20 if N < 100 else 1))
        else:
            fleets = (read_vehicles(vehicles) for _ in range(1))
        for fleet in fleets:
            if _fits(fleet, feeder_kw):
                break
        else:
            raise InputError(
                f"the fleet needs a feeder of {least_feeder(fleet):.4g} kW a vehicle, and has "
                f"{feeder_kw:g}; raise problem.feeder_kw"
            )
        size = len(fleet.ids)
        super().__init__(
            gossip_graph(size, seed, directed),
            seed,
            power=torch.from_numpy(_power(fleet)),
            need=torch.from_numpy(fleet.energy / SLOT_HOURS),
            tariff=(prices * SLOT_HOURS / 1000).expand(size, -1),  # Of 1 kW for one slot.
        )
        self.ids, self.feeder_kw, self.notes = fleet.ids, feeder_kw, list(fleet.notes)
        self.prices = prices

    def feasible_set(self) -> FixedSumBox:
        return FixedSumBox(0.0, self.agents["power"], self.agents["need"])

    def start(self) -> Tensor:
        return torch.zeros_like(self.agents["power"])  # Projected, this charges evenly.

    def draw(self, rounds: Tensor) -> Rows:
        return {"price": self.uniform("price", rounds, 0.8, 1.2, SLOTS).mul_(self.agents["tariff"])}

    def cost(self, x: Tensor, draw: Rows) -> Tensor:
        return (draw["price"] * x).sum(1)

    def constraint(self, x: Tensor, draw: Rows) -> Tensor:
        return x - self.feeder_kw

    def hindsight(self, t: int) -> Optimum:
        """Exact for small fleets. For large ones, a dual bound at the prices of a sample."""
        import cvxpy as cp

        price, power, need = self.totals["price"] / t, self.agents["power"], self.agents["need"]
        sample = slice(None, None, math.ceil(self.N / _EXACT_LIMIT))
        unit = float(price.mean())  # The solver is most accurate with costs near 1.
        x = cp.Variable(tuple(power[sample].shape), nonneg=True)
        # A sample may need more than its share of the feeder, so it can buy more at a high price.
        extra = cp.Variable(SLOTS, nonneg=True)
        feeder = cp.sum(x, axis=0) <= self.feeder_kw * x.shape[0] + extra
        cost = cp.sum(cp.multiply(price[sample].numpy() / unit, x)) + 100 * cp.sum(extra)
        charged = cp.sum(x, axis=1) == need[sample].numpy()
        least = solve_model(cost, [x <= power[sample].numpy(), charged, feeder])
        if self.N <= _EXACT_LIMIT:
            return Optimum(t * unit * least.cost, least.kind)
        toll = unit * torch.tensor(feeder.dual_value).relu()
        paid, order = (price + toll).sort()
        room = power.gather(1, order)
        bought = (need[:, None] - (room.cumsum(1) - room)).relu().minimum(room)
        bound = (paid * bought).sum() - toll.sum() * self.feeder_kw * self.N
        return Optimum(t * float(bound), "lower bound")

    def round_metrics(self, usage: Tensor) -> Rows:
        return {"mean_overload": usage.amax(1).relu() / (self.feeder_kw * self.N)}

    def metrics(self, x: Tensor) -> dict[str, float]:
        return {"missing_kwh": float((self.agents["need"] - x.sum(1)).relu().max()) * SLOT_HOURS}

    def remarks(self, summary: dict[str, Any]) -> list[str]:
        return [f"Each round's worst slot was {summary['mean_overload']:.2%} over, on average."]

    def decisions(self, x: Tensor) -> tuple[Sequence[str], Iterable[Sequence[Any]]]:
        plans = zip(self.ids, x.tolist(), strict=True)
        rows = ((vehicle, slot, kw) for vehicle, plan in plans for slot, kw in enumerate(plan))
        return ["vehicle", "slot", "kw"], rows

    def figures(self, x: Tensor) -> dict[str, Figure]:
        figure = Figure(figsize=(8, 5), layout="constrained")
        load, price = figure.subplots(2, sharex=True, height_ratios=[2, 1])
        load.bar(range(SLOTS), x.sum(0).numpy(), label="load")
        load.axhline(self.feeder_kw * self.N, color="C3", label="feeder limit")
        load.set(ylabel="kW", title=f"Final charging plan of {self.N:,} vehicles")
        price.bar(range(SLOTS), self.prices.numpy(), color="0.6")
        price.set(xlabel="slot of 20 minutes", ylabel="mean price per MWh")
        figure.legend(loc="outside right upper")
        return {"charging": figure}
