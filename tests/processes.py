"""The command line in processes of its own, which talk over loopback."""

import multiprocessing
import os
import runpy
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from dopd_torch.runner.results.report import Report

TRAIN = str(Path(__file__).parents[1] / "experiments" / "train.py")
LOOPBACK = {
    "OMP_NUM_THREADS": "1",
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
}
# Importing torch takes longer than most runs here, so they fork from a process that has done it.
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["dopd_torch.runner.cli", "dopd_torch.runner.loop"])


def skip_drawing(setattr):
    """Rendering takes most of a short run's time."""
    setattr(Report, "_save_figure", lambda *_: None)
    setattr(Report, "_curves", lambda _: None)


def _main(script, arguments, environment, log):
    os.environ.update(LOOPBACK | environment)
    for stream in (1, 2):
        os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), stream)
    skip_drawing(setattr)
    sys.argv = [script, *arguments]
    runpy.run_path(script, run_name="__main__")


class Run:
    """`dopd` or another script, started in the background."""

    def __init__(self, *arguments, script=TRAIN, **environment):
        self._log = tempfile.NamedTemporaryFile("r")  # noqa: SIM115
        given = str(script), [*map(str, arguments)], environment, self._log.name
        self._process = _FORKS.Process(target=_main, args=given, daemon=True)
        self._process.start()

    def send_signal(self, number):
        os.kill(self._process.pid, number)

    def wait_for(self, path):
        deadline = time.monotonic() + 180
        while not path.exists():
            assert self._process.is_alive(), self._log.read()
            assert time.monotonic() < deadline
            time.sleep(0.01)

    def end(self, timeout=180):
        """Its exit code and all that it printed. It is killed if it outlasts the timeout."""
        self._process.join(timeout)
        self._process.kill()
        self._process.join()
        return self._process.exitcode, Path(self._log.name).read_text()


def start_ranks(count, *arguments, script=TRAIN):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    group = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "WORLD_SIZE": str(count)}
    return [Run(*arguments, script=script, RANK=str(rank), **group) for rank in range(count)]


def on_ranks(count, *arguments, script=TRAIN):
    """What all ranks of a run that succeeds have printed."""
    runs = start_ranks(count, *arguments, script=script)
    codes, outputs = zip(*(run.end() for run in runs), strict=True)
    assert not any(codes), outputs
    return "".join(outputs)


def python(*arguments, **environment):
    """A fresh interpreter, for what is settled at import."""
    command = [sys.executable, *map(str, arguments)]
    environment = os.environ | LOOPBACK | environment
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=400)


def torchrun(count, *arguments):
    launcher = "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"
    return python(*launcher, f"--nproc-per-node={count}", *arguments)
