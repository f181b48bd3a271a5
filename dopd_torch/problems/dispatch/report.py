"""The closing line, the table and the figure of a run."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from dopd_torch.problems.base import Floats, Table
from dopd_torch.readers import PowerCase

_MOST_PLOTTED = 5000


def closing_line(summary: dict[str, Any]) -> str:
    whole = "demand" if summary["demand"] > 0 else "the dispatchable load"
    return (
        f"Unserved on average: {summary['mean_unserved']:.3%} of {whole}. "
        f"Final supply: {summary['supply']:,.1f} MW, for {summary['demand']:,.1f} MW."
    )


def output_table(case: PowerCase, mw: Floats) -> Table:
    return ["generator", "mw"], zip(case.row.tolist(), mw.tolist(), strict=True)


def merit_order(case: PowerCase, mw: Tensor, marginal_cost: Tensor, demand: float) -> Figure:
    order = marginal_cost[:, 0].argsort(stable=True).numpy()
    order = order[(case.upper > case.lower)[order]]
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "generators that can move, cheapest first"})
    if len(order):
        draw_outputs(axes, np.array([case.lower, mw.numpy(), case.upper])[:, order])
        figure.legend(loc="outside right upper")
    axes.set_title(f"Supply {float(mw.sum()):,.0f} MW, demand {demand:,.0f} MW")
    return figure


def draw_outputs(axes: Axes, levels: np.ndarray) -> None:
    """`levels` is [3, units]: their minimum, output and capacity."""
    step = 1 + levels.shape[1] // _MOST_PLOTTED
    lower, output, upper = levels[:, ::step]
    edges = np.arange(len(output) + 1) * step
    axes.stairs(upper, edges, fill=True, color="0.85", label="capacity")
    axes.stairs(output, edges, fill=True, color="C0", label="output")
    axes.stairs(lower, edges, color="C1", linewidth=0.7, label="minimum")
    if np.abs(levels).max() > 10 * (most := np.abs(output).max() or 1):  # A huge limit.
        axes.set_ylim(max(lower.min(initial=0), -2 * most), 2 * most)
    axes.set_ylabel("MW")
    axes.locator_params("x", integer=True)
