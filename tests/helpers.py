import csv
import io
import json
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from dopd_torch import DOPD, DOPP, DUST, AdaptiveDOPD, Algorithm, TrackingDOPD
from dopd_torch.runner import cli
from dopd_torch.runner.options.config import load_config
from dopd_torch.runner.ranks import Ranks
from dopd_torch.runner.rounds import Rounds
from dopd_torch.runner.shard import Shard

ROOT = Path(__file__).parents[1]
LISTED_OPTIMA = {
    "24_ieee_rts": 61001.24,
    "118_ieee": 93026.73,
    "2000_goc": 942434.83,
    "13659_pegase": 8735978.38,
}
ALGORITHMS = [DOPD, AdaptiveDOPD, TrackingDOPD, DOPP, DUST]
NO_EDGES = torch.empty(2, 0, dtype=torch.long)


class Gossip(Algorithm):
    """Averages `lam` and conserves `y`, and nothing more."""

    push_sum = survives_loss = True

    def update(self, state, now):
        (lam,), (y,) = now.exchange([state["lam"]], [state["y"]])
        now.gradient(state["x"], lam)
        return state | {"lam": lam, "y": y}


def rand(*shape, seed=0):
    return torch.rand(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def close(found, expected, tolerance=1e-12):
    found, expected = (torch.as_tensor(v, dtype=torch.float64) for v in (found, expected))
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)


def same_states(found, expected, kind, tolerance):
    assert found.t == expected.t
    for name in kind.fields:
        close(found[name], expected[name], tolerance)


def edges_of(W):
    receiver, sender = W.nonzero().T
    return torch.stack([sender, receiver]), W[receiver, sender]


def doubly_stochastic(N, seed):
    """A mix of permutations: not symmetric."""
    random = torch.Generator().manual_seed(seed)
    eye = torch.eye(N, dtype=torch.float64)
    first, second = (eye[torch.randperm(N, generator=random)] for _ in range(2))
    return 0.5 * eye + 0.3 * first + 0.2 * second


def dopd(*arguments):
    """The command line, in this process."""
    out, err, code = io.StringIO(), io.StringIO(), 0
    with (
        mock.patch.object(sys, "argv", ["dopd", *map(str, arguments)]),
        redirect_stdout(out),
        redirect_stderr(err),
    ):
        try:
            cli.main()
        except SystemExit as stop:
            code = stop.code
    return SimpleNamespace(code=code, out=out.getvalue(), err=err.getvalue())


def train(folder, *arguments):
    result = dopd(*arguments, f"hydra.run.dir='{folder}'")
    assert result.code == 0, result.err
    return summary(folder)


def refusal(*arguments):
    result = dopd(*arguments)
    errors = [line for line in result.err.splitlines() if not line.startswith("note:")]
    assert result.code == 1
    assert len(errors) == 1, result.err
    return errors[0]


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def table(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def events(folder):
    return EventAccumulator(
        str(folder), size_guidance={"scalars": 0}, purge_orphaned_data=False
    ).Reload()


def same_results(folder, reference, tolerance=1e-12):
    for name in (path.name for path in reference.glob("*.csv")):
        found, expected = table(folder / name), table(reference / name)
        assert list(found[0]) == list(expected[0])
        numbers = (
            [[float(v or 0) for v in row.values()] for row in rows] for rows in (found, expected)
        )
        close(*numbers, tolerance)
    steps = [event.step for event in events(folder).Scalars("violation/average")]
    assert steps == [int(row["t"]) for row in table(reference / "metrics.csv")]


def engine_for(*overrides):
    config = load_config(*overrides)
    problems = config.build_problems()
    make, shard = config.algorithm_for(problems[0]), Shard(problems, Ranks())
    return Rounds(shard, make, config.weight_rule(), config.compile), problems


def play(engine, last):
    stretches = []
    while engine.t < last:
        stretches.append(engine.play(last))
    return [torch.cat(parts) for parts in zip(*stretches, strict=True)]
