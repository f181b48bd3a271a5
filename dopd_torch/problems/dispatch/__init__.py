"""Economic dispatch: generators cover the total demand at least cost. Lines are not modelled."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.optimize import brentq
from torch import Tensor

from dopd_torch.engine.round import values_and_gradient
from dopd_torch.errors import InputError
from dopd_torch.problems.base import (
    DEFAULT_AGENTS,
    Problem,
    gossip_graph,
    require_memory,
)
from dopd_torch.problems.optimum import Optimum
from dopd_torch.readers import PowerCase, read_case
from dopd_torch.rows import Rows
from dopd_torch.sets import Box

_MOST_PLOTTED = 5000


def generate_case(N: int, seed: int) -> PowerCase:
    require_memory(1000.0 * N, f"dispatch with N={N:,}", "choose a smaller N")
    rng = np.random.default_rng([seed, 3])
    upper = rng.uniform(50, 500, N)
    lower = upper * rng.uniform(0, 0.3, N)
    polynomial = rng.uniform([0, 10, 0.002], [500, 40, 0.02], (N, 3))
    demand = float((lower + 0.6 * (upper - lower)).sum())
    no_pieces = np.zeros((N, 0))
    return PowerCase(
        np.arange(1, N + 1), lower, upper, demand, polynomial, no_pieces, no_pieces, []
    )


class Dispatch(Problem):
    """x_i is a generator's output in MW, and g_i = demand / N - x_i.

    Each round, its linear cost term (all of a piecewise-linear cost) is scaled by a draw from
    [0.8, 1.2].
    """

    affine = True

    def __init__(
        self,
        N: int | None = None,
        seed: int = 0,
        case: Path | None = None,
        directed: bool = False,
        shunts: bool = True,
    ) -> None:
        grid = generate_case(N or DEFAULT_AGENTS, seed) if case is None else read_case(case)
        if grid.shunt_demand and not shunts:
            left_out = f"This run leaves the {grid.shunt_demand:,.2f} MW of Gs out of its demand."
            notes = [note for note in grid.notes if "Gs" not in note] + [left_out]
            grid = replace(grid, demand=grid.demand - grid.shunt_demand, notes=notes)
        size = len(grid.row)
        if grid.demand > grid.upper.sum():
            raise InputError(
                f"{case}: demand is {grid.demand:,.2f} MW, but the generators in service can give "
                f"only {grid.upper.sum():,.2f} MW; lower Pd, or put more units in service"
            )
        columns = {f"c{power}": column for power, column in enumerate(grid.polynomial.T)}
        columns |= {"slopes": grid.slopes, "intercepts": grid.intercepts}
        columns |= {"lower": grid.lower[:, None], "upper": grid.upper[:, None]}
        columns["share"] = np.full((size, 1), grid.demand / size)
        agents = {name: torch.tensor(np.ascontiguousarray(v)) for name, v in columns.items()}
        super().__init__(gossip_graph(size, seed, directed), seed, **agents)
        self.demand, self.row, self.notes = grid.demand, grid.row, list(grid.notes)
        # What a shortfall is a share of. Some cases have only loads that can be turned down.
        self.load = grid.demand if grid.demand > 0 else float(-grid.lower.clip(max=0).sum()) or 1.0
        self.degree = grid.polynomial.shape[1] - 1

    def feasible_set(self) -> Box:
        return Box(self.agents["lower"], self.agents["upper"])

    def start(self) -> Tensor:
        return (self.agents["lower"] + self.agents["upper"]) / 2

    def draw(self, rounds: Tensor) -> Rows:
        return {"scale": self.uniform("scale", rounds, 0.8, 1.2)}

    def cost(self, x: Tensor, draw: Rows) -> Tensor:
        unit, output = self.agents, x.squeeze(1)
        higher = unit[f"c{self.degree}"]
        for power in range(self.degree - 1, 1, -1):
            higher = unit[f"c{power}"] + higher * output
        cost = unit["c0"] + (draw["scale"] * unit["c1"] + higher * output) * output
        if unit["slopes"].size(1):
            cost = cost + draw["scale"] * (unit["slopes"] * x + unit["intercepts"]).amax(1)
        return cost

    def constraint(self, x: Tensor, draw: Rows) -> Tensor:
        return self.agents["share"] - x

    def hindsight(self, t: int) -> Optimum:
        """With one constraint the dual is a search for one price, exact at any size."""
        mean = {"scale": self.totals["scale"] / t}
        at_least, at_most = (self._marginal(self.agents[end], mean) for end in ("lower", "upper"))

        def respond(price: float) -> Tensor:
            low, high = self.agents["lower"], self.agents["upper"]
            if self.degree == 2 and not self.agents["slopes"].size(1):  # Marginal costs are lines.
                part = ((price - at_least) / (at_most - at_least)).nan_to_num_(0).clamp_(0, 1)
                return low.lerp(high, part)
            for _ in range(50):
                middle = (low + high) / 2
                cheap = self._marginal(middle, mean) < price
                low, high = middle.where(cheap, low), high.where(cheap, middle)
            return high

        def shortfall(price: float) -> float:
            return self.demand - float(respond(price).sum())

        price = 2 * float(at_most.max().relu()) + 1
        if shortfall(0) <= 0:
            price = 0
        elif shortfall(price) < 0:
            price = brentq(shortfall, 0, price, rtol=1e-12, maxiter=500)
        return Optimum(
            t * (float(self.cost(respond(price), mean).sum()) + price * shortfall(price))
        )

    def _marginal(self, x: Tensor, draw: Rows) -> Tensor:
        return values_and_gradient(lambda x: (self.cost(x, draw),), x, (x.new_ones(len(x)),))[1]

    def round_metrics(self, usage: Tensor) -> Rows:
        return {"mean_unserved": usage[:, 0].relu() / self.load}

    def metrics(self, x: Tensor) -> dict[str, float]:
        listed = self.cost(x, {"scale": x.new_ones(())})
        return {"supply": float(x.sum()), "listed_cost": float(listed.sum())}

    def facts(self) -> dict[str, Any]:
        return {"demand": self.demand}

    def remarks(self, summary: dict[str, Any]) -> list[str]:
        whole = "demand" if self.demand > 0 else "the dispatchable load"
        return [
            f"Unserved on average: {summary['mean_unserved']:.3%} of {whole}. "
            f"Final supply: {summary['supply']:,.1f} MW, for {summary['demand']:,.1f} MW."
        ]

    def decisions(self, x: Tensor) -> tuple[Sequence[str], Iterable[Sequence[Any]]]:
        return ["generator", "mw"], zip(self.row.tolist(), x[:, 0].tolist(), strict=True)

    def figures(self, x: Tensor) -> dict[str, Figure]:
        order = self._marginal(self.start(), {"scale": x.new_ones(())})[:, 0].argsort(stable=True)
        limits = self.agents["lower"], self.agents["upper"]
        order = order[(limits[1] > limits[0])[order, 0]]
        step = 1 + len(order) // _MOST_PLOTTED
        lower, upper, output = (values[order[::step], 0].numpy() for values in (*limits, x))
        figure = Figure(figsize=(8, 4), layout="constrained")
        axes = figure.subplots()
        if len(output):
            edges = np.arange(len(output) + 1) * step
            axes.stairs(upper, edges, fill=True, color="0.85", label="capacity")
            axes.stairs(output, edges, fill=True, color="C0", label="output")
            axes.stairs(lower, edges, color="C1", linewidth=0.7, label="minimum")
            figure.legend(loc="outside right upper")
        axes.set(xlabel="generators that can move, cheapest first", ylabel="MW")
        axes.locator_params("x", integer=True)
        axes.set_title(f"Supply {float(x.sum()):,.0f} MW, demand {self.demand:,.0f} MW")
        return {"dispatch": figure}
