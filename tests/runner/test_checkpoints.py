import errno
import shutil
import signal
from unittest import mock

import pytest
import torch
from helpers import ROOT, close, dopd, refusal, same_results, summary, train
from processes import Run

from dopd_torch import DOPD, Box, TrackingDOPD
from dopd_torch.runner.results import folder as folders

FIXTURES = ROOT / "tests" / "data" / "format_1"
# The total cost and violation at which the release that wrote them ends, at T=30.
AS_RELEASED = {
    "routing": [1.6692065046536018, 0.002],
    "dispatch": [508623.2715083186, 2397.5867741281368],
    "charging": [8.054355807110435, 0.0],
}


def contents(folder):
    return {
        path: path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file() and path.name != ".lock"
    }


@pytest.mark.parametrize(
    "options", ["N=10 seed=1 Q=2", "problem=charging N=4 runs=2", "problem=dispatch algorithm=dust"]
)
def test_a_run_made_longer_equals_an_unbroken_one(tmp_path, options):
    train(tmp_path / "whole", *options.split(), "T=200")
    train(tmp_path / "parts", *options.split(), "T=77")
    for extra in (["T=200"], []):  # A finished run can be resumed too, and stays as it is.
        assert dopd("resume=parts", *extra).code == 0
        same_results(tmp_path / "parts", tmp_path / "whole", 1e-9)
    assert (
        torch.load(tmp_path / "parts" / "checkpoint.pt", weights_only=True)["format_version"] == 4
    )
    assert not (tmp_path / "runs").exists()


def test_survives_being_stopped_and_killed(tmp_path):
    options, run = ("problem=dispatch", "N=5", "T=15000"), tmp_path / "run"
    train(tmp_path / "whole", *options)
    process = Run(*options, "hydra.run.dir=run")
    process.wait_for(run / "metrics.csv")
    process.send_signal(signal.SIGINT)
    code, output = process.end()
    assert "Go on with resume=run" in output
    assert code == 130
    for number in (signal.SIGKILL, signal.SIGTERM):
        (run / "checkpoint.previous.pt").unlink(missing_ok=True)
        process = Run("resume=run", "checkpoint_seconds=0")
        process.wait_for(run / "checkpoint.previous.pt")
        process.send_signal(number)
        assert process.end()[0] == {signal.SIGKILL: -9, signal.SIGTERM: 143}[number]
    assert not (run / "summary.json").exists()
    assert dopd("resume=run").code == 0
    same_results(run, tmp_path / "whole", 0)


@pytest.mark.parametrize("lost", [["checkpoint.pt"], ["checkpoint.pt", "checkpoint.previous.pt"]])
def test_a_kill_between_or_before_checkpoints_loses_nothing(tmp_path, lost):
    train(tmp_path / "whole", "N=4", "T=50", "checkpoint_seconds=0")
    shutil.copytree(tmp_path / "whole", tmp_path / "run")
    for name in [*lost, "summary.json"]:
        (tmp_path / "run" / name).unlink()
    (tmp_path / "run" / ".checkpoint.pt.part").write_bytes(b"half")
    assert dopd("resume=run").code == 0
    same_results(tmp_path / "run", tmp_path / "whole", 0)


def test_refusals_change_nothing(tmp_path):
    links, run = tmp_path / "links.csv", tmp_path / "run"
    links.write_text("src,dst,pdr\n1,0,0.5\n")
    train(run, "problem.links=links.csv", "problem.sinks=[0]", "T=9", "checkpoint_seconds=0")
    before = contents(run)
    assert "already holds results" in refusal("T=5", "hydra.run.dir=run")
    assert "seed=3 conflicts" in refusal("resume=run", "seed=3")
    assert "algorithm=dopd_torch.DUST conflicts" in refusal("resume=run", "algorithm=dust")
    assert "already played 9" in refusal("resume=run", "T=5")
    held = folders.lock(run)
    assert "another run is writing" in refusal("resume=run")
    held.release()
    shutil.copy(links, tmp_path / "moved.csv")
    links.write_text("src,dst,pdr\n1,0,0.6\n")
    assert "links.csv has changed" in refusal("resume=run")
    assert contents(run) == before
    assert dopd("resume=run", "problem.links=moved.csv", "T=12").code == 0


def test_damaged_and_newer_checkpoints_are_refused(tmp_path):
    train(tmp_path / "run", "N=20", "T=9", "checkpoint_seconds=0", "hindsight=false")
    path = tmp_path / "run" / "checkpoint.pt"
    good, saved = path.read_bytes(), torch.load(path, weights_only=True)
    inside = good.index(saved["state"]["x"].numpy().tobytes())
    for bad in (b"", good[:500], good[:inside] + bytes([good[inside] ^ 1]) + good[inside + 1 :]):
        path.write_bytes(bad)
        assert "damaged; move it away, and resume will go on from checkpoint.previous" in refusal(
            "resume=run"
        )
    torch.save(saved | {"format_version": 99}, path)
    assert "upgrade" in refusal("resume=run")
    torch.save(saved | {"fingerprint": 2 * saved["fingerprint"]}, path)
    assert "another problem" in refusal("resume=run")
    path.with_name("run.yaml").write_text("format_version: 3\nconfig: text\n")
    assert "run.yaml is damaged" in refusal("resume=run")


def test_a_full_disk_keeps_the_last_checkpoint(tmp_path):
    train(tmp_path / "run", "N=3", "T=9")
    good = (tmp_path / "run" / "checkpoint.pt").read_bytes()
    with mock.patch("torch.save", side_effect=OSError(errno.ENOSPC, "No space left on device")):
        assert "No space left" in refusal("resume=run", "T=20")
    assert (tmp_path / "run" / "checkpoint.pt").read_bytes() == good
    assert not (tmp_path / "run" / "summary.json").exists()
    assert dopd("resume=run").code == 0
    assert summary(tmp_path / "run")["T"] == 20


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("routing", "N=4"),
        ("dispatch", "problem=dispatch N=4 runs=2"),
        ("charging", "problem=charging N=2 algorithm=dust"),
    ],
)
def test_run_folders_of_format_1_still_resume(tmp_path, name, options):
    """The first release wrote these, with the same options and T=10. Never remake them."""
    shutil.copytree(FIXTURES / name, tmp_path / "old")
    assert dopd("resume=old", "T=30").code == 0
    train(tmp_path / "new", *options.split(), "T=30")
    same_results(tmp_path / "old", tmp_path / "new", 1e-7)
    close(
        [summary(tmp_path / "old")[key] for key in ("total_cost", "violation")],
        AS_RELEASED[name],
        1e-10,
    )


FORMAT_2 = {
    "dispatch": "problem=dispatch N=3",
    "lossy": "problem=dispatch N=3 algorithm=tracking problem.loss=0.3 problem.delay=2",
    "mesh": "problem=mesh N=4",
    "grid": "problem=grid N=3",
    "site": "problem=site N=2 problem.days=1 problem.slot_minutes=120 problem.rounds_per_slot=10",
}


@pytest.mark.parametrize("name", FORMAT_2)
def test_run_folders_of_format_2_still_resume(tmp_path, name):
    """These were written with the same options and T=10. Never remake them."""
    shutil.copytree(FIXTURES.with_name("format_2") / name, tmp_path / "old")
    assert dopd("resume=old", "T=30").code == 0
    new, old = train(tmp_path / "new", *FORMAT_2[name].split(), "T=30"), summary(tmp_path / "old")
    if new["algorithm"] != "tracking":  # That rule has changed since; see the next test.
        close([old["total_cost"], old["violation"]], [new["total_cost"], new["violation"]], 1e-7)


@pytest.mark.parametrize("name", ["lossy", "grid", "site"])
def test_the_earlier_tracking_rules_state_is_taken_up(tmp_path, name):
    shutil.copytree(FIXTURES.with_name("format_2") / name, tmp_path / "old")
    stored = torch.load(tmp_path / "old" / "checkpoint.pt")["state"]
    upgraded = TrackingDOPD(lambda x: x).upgraded(stored)
    assert set(TrackingDOPD.fields) <= set(upgraded)
    assert all(upgraded[field].equal(stored[field]) for field in ("x", "lam", "y", "g"))
    assert dopd("resume=old", "T=1000").code == 0
    options = FORMAT_2[name].split() + ["problem.legacy=true"] * (name == "site")
    new = train(tmp_path / "new", *options, "T=1000")
    assert summary(tmp_path / "old")["total_cost"] == pytest.approx(new["total_cost"], rel=0.02)


def test_a_run_folder_of_format_3_still_resumes(tmp_path):
    """It was written with these options and T=10. Never remake it."""
    options = *FORMAT_2["lossy"].split(), "problem.crashes=[[2,5,20]]"
    shutil.copytree(FIXTURES.with_name("format_3") / "crashes", tmp_path / "old")
    assert dopd("resume=old", "T=30").code == 0
    new = train(tmp_path / "new", *options, "T=30")
    close(summary(tmp_path / "old")["total_cost"], new["total_cost"], 1e-7)


def test_a_saved_state_of_format_2_still_loads():
    state = torch.load(FIXTURES.with_name("format_2") / "state.pt")
    algorithm = DOPD(lambda x: x - 1, Box(0, 10), step_size=0.5)
    state = algorithm(state, lambda x: x[:, 0] ** 2 / 2, torch.tensor([[0, 1], [1, 0]]))
    close(state.x, [[0.75], [0.25]])  # As in the two steps worked by hand.
