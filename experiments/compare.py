"""Compare the algorithms on the three generated problems, in one table."""

import argparse
import io
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

from dopd_torch.runner.loop import run
from dopd_torch.runner.options.config import load_config

PROBLEMS = {
    "routing": ("problem.r_min=0.02",),
    "dispatch": ("N=200",),
    "charging": ("N=50",),
}
HEADER = (
    "algorithm",
    "routing: worst rate (0.02 needed)",
    "dispatch: regret",
    "dispatch: unserved",
    "charging: regret",
    "charging: overload",
)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--rounds", type=int, default=2000)
    options = parser.parse_args(arguments)
    print(f"| {' | '.join(HEADER)} |\n" + "| --- " * len(HEADER) + "|")
    for algorithm in ("dopd", "adaptive", "tracking", "dopp", "dust"):
        cells = [f"`{algorithm}`"]
        for problem, extra in PROBLEMS.items():
            common = f"algorithm={algorithm}", f"T={options.rounds}", f"runs={options.seeds}"
            config = load_config(f"problem={problem}", *common, *extra)
            with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()):
                summary = run(config.stored(), Path(folder))
            if problem == "routing":
                cells.append(f"{summary['min_rate']:.4f}")
            else:
                excess = summary["mean_unserved" if problem == "dispatch" else "mean_overload"]
                cells += [f"{summary['regret'] / summary['hindsight_cost']:+.2%}", f"{excess:.2%}"]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
