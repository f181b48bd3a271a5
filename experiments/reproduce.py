"""Redraw the paper's figures from our own runs, and check its claims."""

import argparse
import csv
import io
import sys
import time
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from dopd_torch import InputError, SmoothMax
from dopd_torch.problems.routing import Routing
from dopd_torch.problems.wireless.channels import rate_at
from dopd_torch.problems.wireless.report import draw_network
from dopd_torch.runner.loop import run
from dopd_torch.runner.options.config import load_config
from dopd_torch.runner.results.figures import plot_band

Curves = dict[str, np.ndarray]  # By column of metrics.csv, each [seeds, horizons].
Sweep = dict[str, Curves]

SIZES, WINDOWS = (10, 15, 20), (1, 5, 10)
R_MIN = 0.001
REGRETS = {"regret": "R", "violation": "R^c"}


def run_seeds(N: int, Q: int, seeds: int, rounds: int, output: Path) -> Curves:
    folder = output / f"N={N},Q={Q}"
    print(f"N = {N}, Q = {Q}: {seeds} seeds", file=sys.stderr)
    with redirect_stdout(io.StringIO()):
        run(load_config(f"N={N}", f"Q={Q}", f"runs={seeds}", f"T={rounds}").stored(), folder)
    paths = [folder / f"seed={seed}" / "metrics.csv" for seed in range(seeds)]
    tables = [list(csv.DictReader(path.read_text().splitlines())) for path in paths]
    # The rows that crowd the end would outweigh the rest in a fit.
    even = {rounds, *(round(10 ** (k / 5)) for k in range(50))}
    tables = [[row for row in table if int(row["t"]) in even] for table in tables]
    return {
        tag: np.array([[float(row[tag]) for row in table] for table in tables])
        for tag in tables[0][0]
    }


def draw_rate() -> Figure:
    figure = Figure(figsize=(4.5, 3.2), layout="constrained")
    distance = np.linspace(0, 1, 201)
    axes = figure.subplots()
    axes.plot(distance, rate_at(distance))
    axes.set(xlabel="distance", ylabel="rate", title="Rate against distance, l = 0.5, u = 0.8")
    return figure


def draw_smooth_max() -> Figure:
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    x = torch.linspace(-8, 8, 321)
    for axes, mu in zip(figure.subplots(1, 2, sharey=True), (1, 5), strict=True):
        axes.plot(x, x.relu(), "--", color="0.5", label="max(x, 0)")
        axes.plot(x, SmoothMax(mu)(x), label="smooth max")
        axes.set(xlabel="x", title=f"μ = {mu}")
        axes.legend()
    return figure


def draw_regrets(sweep: Sweep, title: str) -> Figure:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    labels = {"regret": "cost regret, R(t) / t", "violation": "violation, R$^c$(t) / t"}
    for axes, (name, heading) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        for label, curves in sweep.items():
            plot_band(axes, curves["t"][0], curves[f"{name}/average"], label)
        axes.set(yscale="log", ylabel=heading)
        axes.legend()
    figure.suptitle(f"{title}: median and range of {len(curves['t'])} layouts")
    return figure


def draw_min_rate(sweep: Sweep) -> Figure:
    figure = Figure(figsize=(6.5, 3.8), layout="constrained")
    axes = figure.subplots()
    for label, curves in sweep.items():
        plot_band(axes, curves["t"][0], curves["min_rate"], label)
    axes.axhline(R_MIN, color="black", linestyle="--", label="r_min")
    axes.set_yscale("symlog", linthresh=R_MIN)
    axes.set(ylabel="worst true end-to-end rate", title="Median and range over the layouts")
    axes.legend()
    return figure


def exponents(curves: Curves, name: str) -> np.ndarray:
    """For each seed, the slope of log regret against log t, over the last two decades."""
    t = curves["t"][0]
    late = t >= t[-1] / 100
    return np.polyfit(np.log(t[late]), np.log(curves[f"{name}/total"][:, late].clip(1e-300)).T, 1)[
        0
    ]


def claims(by_size: Sweep, by_window: Sweep) -> list[tuple[str, str, bool]]:
    rows = []
    for name, symbol in REGRETS.items():
        fitted = np.concatenate([exponents(c, name) for c in (by_size | by_window).values()])
        measured = f"fitted exponents: median {np.median(fitted):.2f}, largest {fitted.max():.2f}"
        rows.append((f"{symbol}(T) grows no faster than sqrt(T)", measured, fitted.max() <= 0.5))
    for name, symbol in REGRETS.items():
        finals = [np.median(curves[f"{name}/average"][:, -1]) for curves in by_size.values()]
        measured = (
            f"median {symbol}(T)/T for N = 10, 15, 20: {', '.join(f'{v:.1e}' for v in finals)}"
        )
        rows.append((f"More agents slow {symbol}", measured, bool(np.all(np.diff(finals) > 0))))
    for name, symbol in REGRETS.items():
        first, *others = (curves[f"{name}/total"][:, -1] for curves in by_window.values())
        ratios = np.array(others) / first
        middle, slower = np.median(ratios, 1), (ratios[-1] > 1).sum()
        measured = (
            f"median {symbol}(T) at Q = 5, 10 over Q = 1: {middle[0]:.2f}, {middle[1]:.2f}; "
            f"higher at Q = 10 in {slower} of {len(first)} layouts"
        )
        if name == "regret":
            held = 1 < middle[0] <= middle[1] and slower >= 0.8 * len(first)
            rows.append(("A larger Q slows R", measured, held))
        else:
            rows.append(("A larger Q hardly moves R^c", measured, np.abs(middle - 1).max() <= 0.2))
    return rows


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20, help="layouts for each curve")
    parser.add_argument("--rounds", type=int, default=10_000)
    parser.add_argument(
        "--output", type=Path, default=Path(time.strftime("runs/%Y-%m-%d_%H-%M-%S_paper"))
    )
    options = parser.parse_args(arguments)
    if options.seeds < 2 or options.rounds < 2:
        parser.error("--seeds and --rounds must be 2 or more")
    if options.output.is_dir() and any(options.output.iterdir()):
        parser.error(f"{options.output} is not empty; choose another --output")

    settings = dict.fromkeys([(N, 1) for N in SIZES] + [(10, Q) for Q in WINDOWS])
    results = {
        pair: run_seeds(*pair, options.seeds, options.rounds, options.output) for pair in settings
    }
    by_size = {f"N = {N}": results[N, 1] for N in SIZES}
    by_window = {f"Q = {Q}": results[10, Q] for Q in WINDOWS}
    figures = {
        "network": draw_network(Routing(N=20).mesh),
        "rate": draw_rate(),
        "smooth_max": draw_smooth_max(),
        "regret_by_size": draw_regrets(by_size, "Q = 1"),
        "regret_by_window": draw_regrets(by_window, "N = 10"),
        "min_rate": draw_min_rate(by_size),
    }
    for name, figure in figures.items():
        figure.savefig(options.output / f"{name}.png", dpi=100)

    lines = ["| the paper's claim | measured | held |", "| --- | --- | --- |"]
    for claim, measured, held in claims(by_size, by_window):
        lines.append(f"| {claim} | {measured} | {'yes' if held else 'NO'} |")
    (options.output / "claims.md").write_text("\n".join(lines) + "\n")
    print(*lines, "", sep="\n")
    for label, curves in by_size.items():
        met = (curves["min_rate"][:, -1] >= R_MIN).sum()
        print(f"{label}: the worst true rate meets r_min in {met} of {options.seeds} layouts")
    print(f"Figures and runs are in {options.output}")


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"error: {error}")
