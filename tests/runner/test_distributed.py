"""Real processes, talking over loopback."""

import shutil
import signal

import pytest
from helpers import ROOT, dopd, same_results, train
from processes import TRAIN, on_ranks, start_ranks, torchrun


@pytest.mark.parametrize(
    ("ranks", "sweep"),
    [
        (3, "problem=routing,dispatch,charging algorithm=dopd,adaptive,dopp,dust N=10 seed=1"),
        (2, "N=2,131 runs=2 Q=2 hindsight=false algorithm=dopd,adaptive"),
        (3, "N=3,70 problem=dispatch problem.directed=true algorithm=dust,tracking"),
    ],
    ids=["every pair", "batches and wide messages", "one-way links"],
)
def test_ranks_equal_a_single_process(tmp_path, ranks, sweep):
    options = "-m", *sweep.split(), "T=100"
    output = on_ranks(ranks, *options, "hydra.sweep.dir=split")
    assert dopd(*options, "hydra.sweep.dir=single").code == 0
    folders = [path for path in (tmp_path / "single").iterdir() if path.is_dir()]
    assert output.count("Results are in") == len(folders) > 1
    for folder in folders:
        for metrics in folder.rglob("decisions.csv"):
            same_results(
                tmp_path / "split" / metrics.parent.relative_to(tmp_path / "single"),
                metrics.parent,
                1e-9,
            )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["single", "split"]


def test_a_sweep_goes_on_past_a_refused_run(tmp_path):
    done = torchrun(2, TRAIN, "-m", "N=1,3", "T=2", "hydra.sweep.dir=sweep")
    assert done.returncode == 1
    assert "2 ranks cannot share 1 agents" in done.stderr
    assert (tmp_path / "sweep" / "N=3" / "summary.json").exists()


OWN = ROOT / "experiments" / "examples" / "own_problem"
LOSSY_STEPS = "problem=heating problem.hours=3 problem.loss=0.3 problem.delay=2 hindsight=false"


@pytest.mark.parametrize("options", ["N=9", LOSSY_STEPS], ids=["paper", "lossy steps"])
def test_a_resumed_run_can_change_its_ranks(tmp_path, monkeypatch, options):
    shutil.copy(OWN / "heating.py", tmp_path)
    monkeypatch.syspath_prepend(OWN)
    options = "--config-dir", OWN / "conf", *options.split()
    train(tmp_path / "whole", *options, "T=300")
    train(tmp_path / "parts", *options, "T=50")
    on_ranks(2, "resume=parts", "T=200")
    assert dopd("resume=parts", "T=300").code == 0
    same_results(tmp_path / "parts", tmp_path / "whole", 1e-9)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP], ids=["dies", "goes silent"])
def test_a_lost_rank_stops_the_other_with_a_message(tmp_path, number):
    options = "problem=dispatch", "T=1e9", "hydra.run.dir=run", "peer_timeout=5"
    lead, other = start_ranks(2, *options)
    try:
        lead.wait_for(tmp_path / "run" / "metrics.csv")
        other.send_signal(number)
        code, output = lead.end(timeout=90)
    finally:
        lead.end(timeout=0)
        other.end(timeout=0)
    assert code == 1
    assert "error: rank 0 lost touch" in output
    assert "Traceback" not in output


def test_the_example_with_one_private_agent_a_process():
    output = on_ranks(3, script=ROOT / "experiments" / "examples" / "private_agents.py")
    lines = output.splitlines()
    assert sorted(lines) == [f"agent {i} wanted {i + 2} and takes {i + 1}.00" for i in range(3)]
