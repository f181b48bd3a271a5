"""How near `problem=mesh` gets on a file: `python experiments/mesh_aims.py OPTION...`.

For example `problem.links=trace.k7.gz 'problem.sinks=[0]' runs=8`. It asks for 50% and 90% of the
best rate, with and without 30% of the messages lost.
"""

import contextlib
import io
import json
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import cast

from dopd_torch.problems.mesh import MeshRouting
from dopd_torch.runner.loop import run
from dopd_torch.runner.options.config import load_config


def main(given: list[str]) -> None:
    config = load_config("problem=mesh", *given)
    best = cast(MeshRouting, config.build_problems()[0]).mesh.capacity.rate
    print("| of the best rate | lost | worst rate over r_min, by seed | airtime over the least |")
    print("| --- " * 4 + "|")
    for share, loss in ((0.5, 0), (0.9, 0), (0.5, 0.3), (0.9, 0.3)):
        options = asdict(config)
        options["problem"] |= {"r_min": share * best, "loss": loss}
        with tempfile.TemporaryDirectory() as folder:
            with (
                contextlib.redirect_stdout(io.StringIO()),
                contextlib.redirect_stderr(io.StringIO()),
            ):
                run(options, Path(folder))
            files = [Path(folder, f"seed={seed}", "summary.json") for seed in config.seeds]
            files = files if config.runs > 1 else [Path(folder, "summary.json")]
            runs = [json.loads(file.read_text()) for file in files]
        rates = " ".join(f"{each['min_rate_share']:.3f}" for each in runs)
        excess = " ".join(f"{each['airtime'] / each['best_airtime'] - 1:+.2%}" for each in runs)
        print(f"| {share:.0%} | {loss:.0%} | {rates} | {excess} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
