"""Whole runs of a charging site, against the offline optimum, with their time and memory.

python experiments/benchmark_site.py problem.sessions=LOG --starts 2019-05-06 --limits 20 30
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

COLUMNS = (
    *("start", "limit, kW", "chargers", "steps", "peak, kW", "kWh", "of the optimum's"),
    *("of its saving", "worst-served car", "cars left short"),
    *("rounds, s", "whole run's CPU, s", "memory, GB"),
)


def measure(options: list[str]) -> dict[str, Any]:
    """The summary of a run in a process of its own, with that process's `cpu` and `memory`."""
    with tempfile.TemporaryDirectory() as folder:
        train = [sys.executable, str(Path(__file__).with_name("train.py")), "problem=site"]
        command = [*train, *options, f"hydra.run.dir={folder}"]
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
        if status:
            raise SystemExit(1)
        summary = json.loads(Path(folder, "summary.json").read_text())
    memory = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return summary | {"cpu": usage.ru_utime + usage.ru_stime, "memory": memory}


def cells(run: dict[str, Any]) -> list[str]:
    saving = ""
    if run["cost"] is not None and run["offline_cost"] < run["uncontrolled_cost"]:
        ours, best = (run["uncontrolled_cost"] - run[key] for key in ("cost", "offline_cost"))
        saving = f"{ours / best:.0%}"
    return [
        *(f"{run[key]:g}" for key in ("limit_kw", "N", "steps")),
        *(f"{run['peak_kw']:.3f}", f"{run['delivered_kwh']:,.1f}"),
        f"{run['delivered_kwh'] / run['offline_delivered_kwh']:.1%}",
        *(saving, f"{run['worst_share']:.0%}", f"{run['short_cars']:.0f} of {run['sessions']}"),
        *(f"{run['loop_seconds']:.0f}", f"{run['cpu']:.0f}", f"{run['memory'] / 1e9:.2f}"),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("options", nargs="*", help="for every run, such as problem.loss=0.3")
    parser.add_argument("--starts", nargs="+", default=["null"], help="the stretches' first days")
    parser.add_argument("--days", default="3", help="the length of each stretch")
    parser.add_argument("--limits", nargs="+", default=["20", "30"], help="in kW")
    arguments = parser.parse_args()
    print(f"| {' | '.join(COLUMNS)} |\n" + "| --- " * len(COLUMNS) + "|")
    for start, limit in itertools.product(arguments.starts, arguments.limits):
        stretch = {"start": start, "days": arguments.days, "limit_kw": limit}
        run = measure([*arguments.options, *(f"problem.{k}={v}" for k, v in stretch.items())])
        print(f"| {' | '.join([start, *cells(run)])} |", flush=True)


if __name__ == "__main__":
    main()
