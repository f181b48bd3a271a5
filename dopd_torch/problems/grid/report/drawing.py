"""Figures of a finished run: output, prices, and the most loaded lines."""

from datetime import datetime, timedelta
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from dopd_torch.problems.base import Floats, Integers
from dopd_torch.problems.dispatch.report import draw_outputs
from dopd_torch.problems.grid.report import Results

_MOST_LAYERS = 9
_LINES_IN_TIME, _LINES_AT_ONCE = 6, 15


def figures(results: Results) -> dict[str, Figure]:
    at_once = {"output": _output, "prices": _prices, "lines": _lines}
    in_time = {"output": _output_in_time, "prices": _prices_in_time, "lines": _lines_in_time}
    drawn = {}
    for name, draw in (in_time if results.labels else at_once).items():
        drawn[name] = figure = Figure(figsize=(9, 4.2), layout="constrained")
        axes = figure.subplots()
        draw(axes, results)
        if axes.get_legend_handles_labels()[0]:
            legend = figure.legend(loc="outside right upper", reverse=draw is _output_in_time)
            for text in legend.get_texts():
                text.set_parse_math(False)
    return drawn


def _time_axis(axes: Axes, results: Results) -> Any:
    """The steps' edges, on the first step's clock. Infeasible steps are hatched."""
    first = datetime.fromisoformat(results.labels[0])
    step = timedelta(hours=results.scenario.timeline.hours)
    edges = [first.replace(tzinfo=None) + k * step for k in range(len(results.labels) + 1)]
    bounds = np.flatnonzero(np.diff(np.r_[True, results.feasible, True])).reshape(-1, 2)
    for k, (begin, end) in enumerate(bounds):
        style: Any = {"fill": False, "hatch": "///", "color": "0.4", "linewidth": 0, "zorder": 3}
        axes.axvspan(edges[begin], edges[end], label=None if k else "infeasible", **style)
    axes.xaxis.set_major_locator(locator := AutoDateLocator())
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    axes.set(xlim=(edges[0], edges[-1]), xlabel=first.tzname() or "")
    return edges


def _held(values: Floats) -> Floats:
    """With the last step's value again, at its end."""
    return np.concatenate([values, values[-1:]])


def _layers(results: Results) -> dict[str, Floats]:
    """Output by fuel where the case names them, else by unit; the steadiest first."""
    grid, output = results.scenario.grid, results.output
    named = zip(grid.fuels, grid.names, grid.units.row, strict=True)
    labels = (fuel or name or f"generator {row}" for fuel, name, row in named)
    kinds = np.array([label[:30].lstrip("_") for label in labels])  # A legend hides such as _x.
    layers = {str(kind): output[:, kinds == kind].sum(axis=1) for kind in np.unique(kinds)}
    largest = sorted((k for k in layers if layers[k].any()), key=lambda k: -abs(layers[k]).sum())
    shown = sorted(largest[:_MOST_LAYERS], key=lambda k: layers[k].std() / abs(layers[k]).mean())
    stack = {kind: layers[kind] for kind in shown}
    if rest := [layers[kind] for kind in largest[_MOST_LAYERS:]]:
        stack[f"{len(rest)} others"] = np.sum(rest, 0)
    return stack


def _output_in_time(axes: Axes, results: Results) -> None:
    edges, layers = _time_axis(axes, results), _layers(results)
    if layers:
        colors = colormaps["tab10"](np.arange(len(layers)))
        heights = [_held(layer) for layer in layers.values()]
        axes.stackplot(edges, heights, labels=list(layers), colors=colors, step="post", alpha=0.8)
    axes.step(edges, _held(results.demand), "k", where="post", linewidth=1.2, label="demand")
    axes.set(title="Output under demand", ylabel="MW")


def _prices_in_time(axes: Axes, results: Results) -> None:
    edges = _time_axis(axes, results)
    prices = np.where(results.feasible[:, None], results.prices, np.nan)
    reached = prices[:, results.scenario.network.supplied]
    # As stairs, a step keeps its whole width beside one that has no price.
    least, middle, most = np.quantile(reached, [0, 0.5, 1], axis=1).repeat(2, axis=1)
    times = np.repeat(edges, 2)[1:-1]
    axes.fill_between(times, least, most, alpha=0.3, linewidth=0, label="all buses")
    axes.plot(times, middle, label="median bus")
    axes.set(title="The agents' prices", ylabel="price of a MWh")


def _most_loaded(results: Results, count: int) -> Integers:
    """By their peaks, and those that reach the limit by their means."""
    loading = results.loading[results.feasible] if results.feasible.any() else results.loading
    order = np.lexsort([-loading.mean(axis=0), -loading.max(axis=0).clip(max=0.99)])
    return order[results.scenario.grid.lines.limited[order]][:count]


def _lines_in_time(axes: Axes, results: Results) -> None:
    edges = _time_axis(axes, results)
    for line in _most_loaded(results, _LINES_IN_TIME):
        name = results.scenario.network.line_name(line)
        axes.step(edges, 100 * _held(results.loading[:, line]), where="post", label=name)
    axes.axhline(100, color="k", linestyle=":", linewidth=1)
    axes.set(title="The most loaded lines", ylabel="% of the limit", ylim=(0, None))


def _output(axes: Axes, results: Results) -> None:
    scenario, output = results.scenario, results.output[0]
    levels = np.array([scenario.grid.units.lower, output, scenario.available(0)])
    draw_outputs(axes, levels[:, np.argsort(-output, kind="stable")])
    title = f"Supply {output.sum():,.1f} MW, demand {results.demand[0]:,.1f} MW"
    axes.set(title=title, xlabel="generators, by output")


def _prices(axes: Axes, results: Results) -> None:
    axes.plot(np.sort(results.prices[0]), ".")
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, 0), max(1.05 * high, 0))  # Else rounding looks like congestion.
    axes.set(title="The agents' prices", xlabel="buses, cheapest first", ylabel="price of a MWh")
    axes.locator_params("x", integer=True)


def _lines(axes: Axes, results: Results) -> None:
    lines = sorted(_most_loaded(results, _LINES_AT_ONCE), key=lambda line: results.loading[0, line])
    names = [results.scenario.network.line_name(line) for line in lines]
    axes.bar_label(axes.barh(names, 100 * results.loading[0, lines]), fmt="%.1f", padding=3)
    axes.axvline(100, color="k", linestyle=":", linewidth=1)
    axes.margins(x=0.08)
    axes.set(title="The most loaded lines", xlabel="% of the limit")
