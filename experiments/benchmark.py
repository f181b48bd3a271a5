"""Time whole rounds, ours and hand-written rivals' in turn: `python experiments/benchmark.py`."""

import argparse
import json
import os
import platform
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from baselines.by_numba import NumbaRouting
from baselines.by_numpy import NumpyDispatch, NumpyRouting
from baselines.by_osqp import ByOsqp, ByPolytope
from baselines.by_scipy import ScipyMesh
from baselines.by_torch import Rollout, SingleCalls, TorchLoop
from baselines.central_cooper import ByCooper, ByGossip
from baselines.single_agent import CooperLoop, LibraryCall

from dopd_torch import AdaptiveDOPD, TrackingDOPD
from dopd_torch.engine.executors import Compiled
from dopd_torch.runner.options.config import load_config
from dopd_torch.runner.ranks import Ranks
from dopd_torch.runner.results.history import History
from dopd_torch.runner.rounds import Rounds
from dopd_torch.runner.shard import Shard


class Case(NamedTuple):
    ours: str | Callable[[], Any]  # The options of a run, or code that calls the library.
    rounds: int  # In each timed turn.
    rivals: dict[str, Callable[[Any], Any]]
    whole_run: int = 0  # Rounds of a separate, whole run that measures memory and overheads.
    same: bool = True  # Whether the rivals compute the very same decisions.


_ROUTING: dict[str, Callable[[Any], Any]] = {"NumPy": NumpyRouting, "Numba": NumbaRouting}
_TORCH: dict[str, Callable[[Any], Any]] = {"torch": lambda _: TorchLoop()}
_MESH: dict[str, Callable[[Any], Any]] = {"SciPy": ScipyMesh}
CASES = {
    "calls": Case(SingleCalls, 1024, _TORCH),
    "rollout": Case(Rollout, 1024, _TORCH),
    "rollout-compiled": Case(lambda: Rollout(compile=True), 1024, _TORCH),
    "tracking": Case(
        lambda: Rollout(kind=TrackingDOPD),
        1024,
        {"AdaptiveDOPD": lambda _: Rollout(kind=AdaptiveDOPD)},
        same=False,
    ),
    "site-week": Case("problem=site", 1024, {}, 38_400),
    "routing-20": Case("N=20", 1024, _ROUTING, 10_000),
    "routing-20-compiled": Case("N=20 compile=true", 1024, _ROUTING, 10_000),
    "routing-20-batch": Case("N=20 runs=64", 1024, _ROUTING, 10_000),
    "routing-20-batch-compiled": Case("N=20 runs=64 compile=true", 1024, _ROUTING),
    "routing-1000": Case("N=1000", 64, _ROUTING, 1000),
    "routing-1000-compiled": Case("N=1000 compile=true", 64, _ROUTING, 1000),
    "dispatch-100000": Case("problem=dispatch N=100000", 32, {"NumPy": NumpyDispatch}, 1000),
    "dispatch-1000000": Case("problem=dispatch N=1000000", 4, {"NumPy": NumpyDispatch}, 200),
    "mesh-10000": Case("problem=mesh N=10000", 256, _MESH),
    "mesh-10000-compiled": Case("problem=mesh N=10000 compile=true", 256, _MESH),
    "mesh-100000": Case("problem=mesh N=100000", 256, _MESH, 1000),
    "mesh-100000-compiled": Case("problem=mesh N=100000 compile=true", 256, _MESH, 1000),
    "polytope": Case(
        ByPolytope,
        16,
        {"OSQP to 1e-8": lambda _: ByOsqp(1e-8), "OSQP to 1e-3": lambda _: ByOsqp(1e-3)},
        same=False,
    ),
    "single-agent": Case(LibraryCall, 1000, {"Cooper": lambda _: CooperLoop()}),
    "mlps-float32": Case(ByGossip, 96, {"Cooper": lambda _: ByCooper()}, same=False),
}
_RTS = Path(__file__).resolve().parents[2] / "shared" / "data" / "rts"
if _RTS.is_dir():  # RTS-GMLC is not ours to ship. No rival plays the same rounds.
    _UNITS = [f"{_RTS}/DAY_AHEAD_{kind}.csv.gz" for kind in ("wind", "pv", "rtpv", "hydro")]
    _GRID = (
        f"problem=grid problem.case={_RTS}/RTS_GMLC.m problem.available=[{','.join(_UNITS)}] "
        f"problem.load={_RTS}/DAY_AHEAD_regional_Load.csv.gz "
        "problem.start=2020-07-13 problem.days=3"
    )
    _LOSSLESS: dict[str, Callable[[Any], Any]] = {"none lost": lambda _: Harness(_GRID)}
    CASES["grid-rts"] = Case(_GRID, 300, {}, 21_600)
    CASES["grid-rts-lossy"] = Case(f"{_GRID} problem.loss=0.3", 300, _LOSSLESS, 21_600, same=False)


class Harness:
    """The rounds as a run plays them, running metrics included."""

    def __init__(self, options: str) -> None:
        config = load_config(*options.split())
        self.problems = config.build_problems()
        make, shard = config.algorithm_for(self.problems[0]), Shard(self.problems, Ranks())
        self.rounds = Rounds(shard, make, config.weight_rule(), config.compile)
        self.history = History(self.problems, self.rounds.algorithm.violation_penalty(), False)

    def play(self, count: int) -> None:
        last = self.rounds.t + count
        while self.rounds.t < last:
            self.history.add_rounds(*self.rounds.play(last))
            self.rounds.act()

    @property
    def x(self) -> np.ndarray:
        self.history.take_decisions(self.rounds.state["x"])
        return self.history.decisions[0].numpy()


def check_same(ours: Any, rival: Any) -> None:
    np.testing.assert_allclose(ours.x, rival.x, rtol=1e-7, atol=1e-9)
    if isinstance(ours, Harness):
        score = ours.history.scores[0]
        np.testing.assert_allclose(score.cost, rival.cost, rtol=1e-9)
        np.testing.assert_allclose(score.penalties, rival.violation, rtol=1e-6, atol=1e-9)


def time_case(name: str, turns: int) -> dict[str, Any]:
    case = CASES[name]
    ours: Any = Harness(case.ours) if isinstance(case.ours, str) else case.ours()
    problems = getattr(ours, "problems", [None])
    players = {"ours": ours} | {rival: make(problems[0]) for rival, make in case.rivals.items()}
    for player in players.values():
        player.play(case.rounds - 1)
        if case.same and player is not ours:
            check_same(ours, player)
    seconds: dict[str, list[float]] = {player: [] for player in players}
    for _ in range(turns):
        for label, player in players.items():
            started = time.perf_counter()
            player.play(case.rounds)
            runs = len(problems) if player is ours else 1
            seconds[label].append((time.perf_counter() - started) / case.rounds / runs)
    return {"seconds": seconds, "compile": Compiled.seconds, "threads": torch.get_num_threads()}


def whole_run(case: Case) -> str:
    """The peak memory of a real run, and its time outside the rounds."""
    with tempfile.TemporaryDirectory() as folder:
        command = [
            sys.executable,
            str(Path(__file__).with_name("train.py")),
            *str(case.ours).split(),
        ]
        started = time.perf_counter()
        child = subprocess.Popen(
            [*command, f"T={case.whole_run}", f"hydra.run.dir={folder}"], stdout=subprocess.DEVNULL
        )
        usage = os.wait4(child.pid, 0)[2]
        total = time.perf_counter() - started
        loop = json.loads(Path(folder, "summary.json").read_text())["loop_seconds"]
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    figures = f"{loop:.1f} | {total - loop:.1f} | {peak / 1e9:.2f}"
    options = re.sub(r"[^=,[]*/", "", str(case.ours))  # Files are shown without their folders.
    return f"| {options} | {case.whole_run:,} | {figures} |"


def _with_spread(values: list[float], scale: float = 1) -> str:
    middle, low, high = (pick(values) * scale for pick in (statistics.median, min, max))
    digits = 0 if middle >= 100 else 1 if middle >= 3 else 2
    return f"{middle:,.{digits}f} ({low:,.{digits}f} to {high:,.{digits}f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; all by default")
    parser.add_argument("--turns", type=int, default=9, help="timed turns of each player")
    parser.add_argument("--rounds-only", action="store_true", help="skip the whole runs")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if set(arguments.cases) - set(CASES):
        parser.error(f"choose cases from {', '.join(CASES)}")
    if arguments.here:
        print(json.dumps(time_case(arguments.cases[0], arguments.turns)))
        return

    names = arguments.cases or list(CASES)
    print(f"{platform.machine()}, {os.cpu_count()} cores, torch {torch.__version__}, float64.")
    print("Microseconds a round, and ours over the rival's: median (least to most) of the turns.\n")
    print(
        "| case | threads | ours | rival | its time | ratio | compile, s |\n" + "| --- " * 7 + "|"
    )
    for name in names:
        # A process for each, so that no case inherits another's heap or threads.
        command = [sys.executable, __file__, name, "--here", f"--turns={arguments.turns}"]
        result = json.loads(subprocess.check_output(command))
        ours = result["seconds"].pop("ours")
        lead = f"{name} | {result['threads']} | {_with_spread(ours, 1e6)}"
        compiled = f"{result['compile']:.0f}" if result["compile"] else ""
        if not result["seconds"]:
            print(f"| {lead} | | | | {compiled} |", flush=True)
        for rival, theirs in result["seconds"].items():
            ratios = [mine / other for mine, other in zip(ours, theirs, strict=True)]
            cells = lead, rival, _with_spread(theirs, 1e6), _with_spread(ratios), compiled
            print(f"| {' | '.join(cells)} |", flush=True)
            lead, compiled = " | | ", ""
    if not arguments.rounds_only:
        print(
            "\n| whole run | T | rounds, s | all else, s | peak memory, GB |\n" + "| --- " * 5 + "|"
        )
        for name in names:
            if CASES[name].whole_run:
                print(whole_run(CASES[name]), flush=True)


if __name__ == "__main__":
    main()
