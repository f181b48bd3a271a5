"""One run from start to end: set up or resume, play, measure, save, report."""

import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from dopd_torch.errors import InputError
from dopd_torch.runner import folder as folders
from dopd_torch.runner.checkpoint import load_checkpoint, save_checkpoint
from dopd_torch.runner.config import Config
from dopd_torch.runner.engine import Engine
from dopd_torch.runner.history import History, agreement, fingerprint, horizons
from dopd_torch.runner.ranks import Ranks, join_ranks
from dopd_torch.runner.report import Report, shown
from dopd_torch.runner.share import Share


def run(options: dict[str, Any], folder: Path, given: Sequence[str] = ()) -> dict[str, Any]:
    """Carry out the run that `options` describe, and return its summary.

    `given` lists the keys that the user set, which a resumed run compares with its own.
    """
    resuming = options.get("resume") is not None
    # A resumed run's problem and algorithm are in its folder, which only the lead can read.
    config = Config.parse(options, groups=not resuming)
    ranks = join_ranks(config.peer_timeout)
    if config.resume is not None:
        folder = config.resume
        config = ranks.on_lead(lambda: folders.resumed_config(folder, options, list(given)))
    else:
        ranks.on_lead(lambda: folders.refuse_used(folder))
    current = _Run(config, folder, ranks)
    with ExitStack() as cleanup:
        current.open(cleanup, resuming)
        return current.play()


class _Run:
    """Every rank goes through the same steps; `history` and `report` live on the lead alone."""

    def __init__(self, config: Config, folder: Path, ranks: Ranks) -> None:
        self.config, self.folder, self.ranks = config, folder, ranks
        self.is_lead = ranks.rank == 0
        problems = config.build_problems()
        self.fingerprint = fingerprint(problems)
        if not torch.allclose(ranks.sum(self.fingerprint.clone()), self.fingerprint * ranks.count):
            raise InputError(
                "the ranks built different problems; give all the same options and files"
            )
        self.share = Share(problems, ranks)
        self.engine = Engine(config, self.share)
        if self.is_lead:
            penalty = getattr(self.engine.algorithm, "penalty", None)
            self.history = History(problems, penalty, config.hindsight)
            for note in problems[0].notes:
                print(f"note: {note}", file=sys.stderr)

    def open(self, cleanup: ExitStack, resuming: bool) -> None:
        saved: dict[str, Any] = {}

        def take_folder() -> int:
            cleanup.callback(folders.lock(self.folder).release)
            if resuming:
                saved.update(self._checked(load_checkpoint(self.folder)))
            else:
                folders.refuse_used(self.folder)  # Another run may have begun during our set-up.
            if saved.get("t") != self.config.T:
                folders.withdraw_summaries(self.folder)
            folders.write_manifest(self.folder, self.config)
            self.report = Report(self.folder, self.config, self.history)
            return saved.get("t", 0)

        self.engine.t = self.ranks.on_lead(take_folder)
        if self.engine.t:
            self.engine.state = self.share.scatter(saved.get("state"))
            self.engine.problem.totals = self.share.scatter(saved.get("totals"))

    def play(self) -> dict[str, Any]:
        engine, config = self.engine, self.config
        last_save, saved_at = time.monotonic(), engine.t
        bar = tqdm(
            total=config.T,
            initial=engine.t,
            unit="round",
            leave=False,
            disable=not self.is_lead or None,
        )
        with _stop_requests() as signals, bar:
            for horizon in (t for t in horizons(config.T) if t > saved_at):
                while engine.t < horizon:
                    due = self.is_lead and time.monotonic() - last_save >= config.checkpoint_seconds
                    stop, due = self._stretch(horizon, bool(signals), due)
                    bar.update(engine.t - bar.n)
                    if engine.t == horizon:
                        self._measure()
                    if stop or due or engine.t == config.T:
                        self._save()
                        last_save = time.monotonic()
                    if stop and engine.t < config.T:
                        bar.close()
                        self._say(
                            f"Stopped after round {engine.t:,}.",
                            f"Go on with resume={shown(self.folder)}",
                        )
                        raise SystemExit(128 + (signals[0] if signals else signal.SIGTERM))
        summary = self.ranks.on_lead(lambda: self.report.finish())
        exchange = engine.schedule.wiring.exchange
        if exchange is not None and saved_at < config.T:
            sent = exchange.bytes_sent / (config.T - saved_at)
            self._say(f"{self.ranks.count} ranks; rank 0 sent {sent:,.0f} bytes a round.")
        if self.is_lead:
            self._say(*self.report.closing_lines(summary))
        if signals:  # A sweep must not go on to its next run.
            raise SystemExit(128 + signals[0])
        return summary

    def _stretch(self, horizon: int, *wishes: bool) -> list[bool]:
        """Play a stretch and count it. Any rank's wish, to stop or to save, becomes all ranks'."""
        started = time.perf_counter() - self.engine.player.compile_seconds
        cost, usage = self.engine.play(horizon)
        sums = self.ranks.sum(torch.cat([cost.flatten(), usage.flatten(), cost.new_tensor(wishes)]))
        costs, usages, votes = sums.split([cost.numel(), usage.numel(), len(wishes)])
        if self.is_lead:
            self.history.add_rounds(costs.view_as(cost), usages.view_as(usage))
            self.history.loop_seconds += (
                time.perf_counter() - self.engine.player.compile_seconds - started
            )
        return (votes > 0).tolist()

    def _measure(self) -> None:
        engine = self.engine
        measures = agreement(engine.state, self.share)
        decisions = self.share.gather({"x": engine.state["x"]})
        totals = self.share.gather(engine.problem.totals if self.config.hindsight else {})

        def log() -> None:
            self.history.add_point(engine.t, decisions["x"], totals, measures)
            self.report.update()

        self.ranks.on_lead(log)

    def _save(self) -> None:
        content = {
            "t": self.engine.t,
            "fingerprint": self.fingerprint,
            "state": self.share.gather(self.engine.state),
            "totals": self.share.gather(self.engine.problem.totals),
        }
        self.ranks.on_lead(
            lambda: save_checkpoint(self.folder, content | {"history": self.history.state_dict()})
        )

    def _checked(self, saved: dict[str, Any] | None) -> dict[str, Any]:
        if saved is None:
            return {}
        t, T = saved["t"], self.config.T
        marks = saved["fingerprint"]
        if marks.shape != self.fingerprint.shape or not torch.allclose(marks, self.fingerprint):
            raise InputError(
                f"the checkpoint in {self.folder} is of another problem than its config now "
                "builds; restore the problem's code and run.yaml, or start a new run"
            )
        self.history.load_state_dict(saved["history"], t, T)
        if t > T or (t == T and [point["t"] for point in self.history.points[-1:]] != [T]):
            raise InputError(f"T={T}, but the run has already played {t} rounds; give a larger T")
        self.history.take_decisions(saved["state"]["x"])
        return saved

    def _say(self, *lines: str) -> None:
        if self.is_lead:
            print(*lines, sep="\n", flush=True)


@contextmanager
def _stop_requests() -> Iterator[list[int]]:
    """Collect Ctrl-C and SIGTERM, to stop between rounds. A second Ctrl-C stops at once."""
    received: list[int] = []

    def note(number: int, frame: object) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    watched = (
        (signal.SIGINT, signal.SIGTERM)
        if threading.current_thread() is threading.main_thread()
        else ()
    )
    before = {number: signal.signal(number, note) for number in watched}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
