"""Curves against the round number."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_TITLES = {"regret/average": "R(t) / t", "violation/average": "R$^c$(t) / t"}


def plot_band(
    axes: Axes, rounds: Sequence[int], runs: np.ndarray, label: str | None = None
) -> None:
    """The median of `runs` ([seeds, rounds]), in a band from the least to the greatest."""
    (line,) = axes.plot(rounds, np.median(runs, 0), marker=".", label=label)
    if len(runs) > 1:
        least, greatest = runs.min(0), runs.max(0)
        axes.fill_between(rounds, least, greatest, color=line.get_color(), alpha=0.18, lw=0)
    axes.set(xscale="log", xlabel="round t")
    axes.grid(alpha=0.3)


def draw_curves(rounds: Sequence[int], curves: dict[str, np.ndarray], events: list[int]) -> Figure:
    """Each of the `events`, a round after which an agent crashed or came back, gets a line."""
    columns = min(3, len(curves))
    rows = math.ceil(len(curves) / columns)
    # Fixed margins and no minor ticks: laying those out takes longer than a small run's rounds.
    figure = Figure(figsize=(4 * columns, 3 * rows))
    figure.subplots_adjust(
        0.2 / columns, 0.17 / rows, 0.98, 1 - 0.11 / rows, wspace=0.28, hspace=0.42
    )
    for place, (tag, runs) in enumerate(curves.items(), 1):
        axes = figure.add_subplot(rows, columns, place)
        plot_band(axes, rounds, runs)
        for t in events:
            axes.axvline(t, color="C3", linestyle=":", linewidth=1)
        if events:
            axes.set_xscale("linear")
        axes.set_title(_TITLES.get(tag, tag))
        known = runs[np.isfinite(runs)]
        least_positive = known[known > 0].min(initial=np.inf)
        if len(known) and known.min() >= 0 and known.max() > 100 * least_positive:
            axes.set_yscale("log", nonpositive="mask")
        axes.minorticks_off()
    return figure
