"""Every rule in every world, in a table and a figure: `python experiments/all_worlds.py`."""

import argparse
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from worlds import families, online

from dopd_torch import DOPD, DOPP, DUST, AdaptiveDOPD, TrackingDOPD

RULES = TrackingDOPD, AdaptiveDOPD, DOPD, DOPP, DUST
QPS = Path(__file__).resolve().parents[2] / "shared" / "data" / "qp"
PRICE_OF_OVERLOAD = 9 * online.N * online.SHARE  # About the optimal price, for the whole budget.


def growth(values: np.ndarray) -> float:
    """The power of T by which the seeds' mean sum grows, from the first eighth to the end."""
    sums = values.mean(0).cumsum()
    return float(np.log(abs(sums[-1] / sums[len(sums) // 8])) / np.log(8))


def changing_worlds(seeds: range, rounds: int) -> Figure:
    figure = Figure(figsize=(13, 4.8), layout="constrained")
    panels = figure.subplots(2, len(online.WORLDS), sharex=True, sharey="row")
    print(f"| world | {' | '.join(kind.__name__ for kind in RULES)} | worst seed | growth |")
    for world, (above, below) in zip(online.WORLDS, panels.T, strict=True):
        courses, cells = [online.play(kind, world, seeds, rounds) for kind in RULES], []
        for kind, course in zip(RULES, courses, strict=True):
            style = {"linewidth": 2.4, "zorder": 3} if kind is TrackingDOPD else {"linewidth": 1}
            regret, overload = (100 * each.mean(0) for each in (course.regret(), course.overload()))
            above.plot(regret, label=kind.__name__, **style)
            below.plot(overload, **style)
            cells.append(f"{regret[-1]:+.1f}%, {overload[-1]:.1f}%")
        ours = courses[0]
        cells.append(f"{ours.regret()[:, -1].max():+.2%}, {ours.overload()[:, -1].max():.2%}")
        # Overspending lowers the cost, so it is charged for here.
        charged = ours.cost - ours.yardstick + PRICE_OF_OVERLOAD * ours.excess
        cells.append(f"{growth(charged):.2f}, {growth(ours.excess.clip(0)):.2f}")
        print(f"| {world} | {' | '.join(cells)} |", flush=True)
        above.set_title(world, size=10)
        below.set_xlabel("round")
    panels[0, 0].set_yscale("symlog", linthresh=1)
    panels[0, 0].set(ylabel="regret so far, %", ylim=(-100, 100))
    panels[1, 0].set(ylabel="mean overload, %", yscale="log", ylim=(0.01, 100))
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure


def settled(errors: np.ndarray) -> str:
    """The round after which the error stays within 0.1%, or else the last error."""
    late = np.flatnonzero(~(errors <= 1e-3))
    return f"{late.max(initial=0) + 1:,}" if errors[-1] <= 1e-3 else f"{errors[-1]:.2%} off"


def fixed_problems(seeds: range, rounds: int) -> None:
    print("| problem | rounds to 0.1%, by seed |")
    for name, family in families.FAMILIES.items():
        randoms = map(np.random.default_rng, seeds)
        runs = [families.errors(family(each), TrackingDOPD, rounds, each, 2) for each in randoms]
        print(f"| {name} | {'; '.join(map(settled, runs))} |", flush=True)
    for path in sorted(QPS.glob("*.mat")):
        errors = families.errors(families.maros_meszaros(path), TrackingDOPD, rounds)
        print(f"| {path.stem} | {settled(errors)} |", flush=True)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["changing", "fixed"], nargs="?", default="changing")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--rounds", type=int, default=8000)
    parser.add_argument("--output", type=Path, default=Path("worlds.png"))
    options = parser.parse_args(arguments)
    seeds = range(100, 100 + options.seeds)  # The rule's constants were chosen on seeds below 20.
    warnings.filterwarnings("ignore", "the price of row")
    if options.part == "fixed":
        fixed_problems(seeds, options.rounds)
    elif options.output.exists():
        parser.error(f"{options.output} exists; choose another --output")
    else:
        changing_worlds(seeds, options.rounds).savefig(options.output, dpi=90)


if __name__ == "__main__":
    main()
