"""One run from start to end: set up or resume, play, measure, save, report."""

import signal
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, cast

import torch
from tqdm import tqdm

from dopd_torch.engine.executors import Compiled
from dopd_torch.errors import InputError
from dopd_torch.problems.stepped import is_stepped
from dopd_torch.rows import Rows
from dopd_torch.runner.options.config import Config
from dopd_torch.runner.options.manifest import resumed_config, write_manifest
from dopd_torch.runner.ranks import Ranks, join_ranks
from dopd_torch.runner.results import folder as folders
from dopd_torch.runner.results.checkpoint import fingerprint, load_checkpoint, save_checkpoint
from dopd_torch.runner.results.history import History
from dopd_torch.runner.results.report import Report, shown
from dopd_torch.runner.results.steps import StepHistory
from dopd_torch.runner.rounds import Rounds
from dopd_torch.runner.shard import Shard
from dopd_torch.runner.terminal import printed_notes, stop_requests


def run(options: dict[str, Any], folder: Path, given: Sequence[str] = ()) -> dict[str, Any]:
    """Carry out the run that `options` describe, and return its summary.

    `given` lists the keys that the user set, which a resumed run compares with its own.
    """
    config = Config.parse(options)
    ranks, resuming = join_ranks(config.peer_timeout), config.resume is not None
    if config.resume is None:
        ranks.on_lead(folders.refuse_used, folder)
    else:
        folder = config.resume
        config = ranks.on_lead(resumed_config, folder, options, given)
    with ExitStack() as cleanup:
        cleanup.enter_context(printed_notes(ranks.rank == 0))
        current = _Run(config, folder, ranks, T_given=resuming or "T" in given)
        current.open(cleanup, resuming)
        return current.play()


class _Run:
    """Every rank goes through the same steps; `history` and `report` live on the lead alone."""

    def __init__(self, config: Config, folder: Path, ranks: Ranks, T_given: bool) -> None:
        with ranks.together():
            problems = config.build_problems()
            config = config.in_whole_steps(problems[0], T_given)
        self.config, self.folder, self.ranks = config, folder, ranks
        self.is_lead = ranks.rank == 0
        self.fingerprint = fingerprint(problems)
        if not torch.allclose(ranks.sum(self.fingerprint.clone()), self.fingerprint * ranks.count):
            raise InputError(
                "the ranks built different problems; give all the same options and files"
            )
        with ranks.together():
            self.shard = Shard(problems, ranks)
            make = config.algorithm_for(problems[0])
            self.rounds = Rounds(self.shard, make, config.weight_rule(), config.compile)
        if self.is_lead:
            kind = StepHistory if is_stepped(problems[0]) else History
            penalty = self.rounds.algorithm.violation_penalty()
            self.history = kind(problems, penalty, config.hindsight)
            for note in problems[0].notes:
                print(f"note: {note}", file=sys.stderr)

    def open(self, cleanup: ExitStack, resuming: bool) -> None:
        """Take the folder, and go on from its checkpoint if it has one."""
        config, folder = self.config, self.folder
        saved: dict[str, Any] = {}  # It stays on the lead, which hands each rank its own rows.

        def take_folder() -> int:
            cleanup.callback(folders.lock(folder).release)
            if resuming:
                saved.update(load_checkpoint(folder, self.fingerprint, bool(config.input_files())))
            else:
                folders.refuse_used(folder)  # Another run may have begun during our set-up.
            if saved:
                self.history.load_state_dict(saved["history"], saved["t"], config.T)
            if saved.get("t") != config.T:
                folders.withdraw_summaries(folder)
            write_manifest(folder, config)
            self.report = Report(folder, config, self.history)
            return saved.get("t", 0)

        if t := self.ranks.on_lead(take_folder):
            self.rounds.restore(t, *(self.shard.scatter(saved.get(k)) for k in ("state", "totals")))

    def play(self) -> dict[str, Any]:
        rounds, config = self.rounds, self.config
        first, T = rounds.t, config.T
        hidden = None if self.is_lead else True  # None shows it on a terminal alone.
        bar = tqdm(total=T, initial=first, unit="round", leave=False, disable=hidden)
        horizons = self.ranks.on_lead(lambda: self.history.horizons(T))
        last_save = time.monotonic()
        with stop_requests() as signals, bar:
            while rounds.t < T:
                horizon = next(t for t in horizons if t > rounds.t)
                due = self.is_lead and time.monotonic() - last_save >= config.checkpoint_seconds
                stop, due = self._stretch(horizon, bool(signals), due)
                bar.update(rounds.t - bar.n)
                if (done := rounds.act()) is not None:
                    self._count_step(done)
                if rounds.t == horizon:
                    self._measure()
                if stop or due or rounds.t == T:
                    self._save()
                    last_save = time.monotonic()
                if stop and rounds.t < T:
                    bar.close()
                    self._say(f"Stopped after round {rounds.t:,}.")
                    self._say(f"Go on with resume={shown(self.folder)}")
                    raise SystemExit(128 + (signals[0] if signals else signal.SIGTERM))
        exchange = (rounds.algorithm.local_rows or rounds.schedule.wiring).exchange
        if exchange is not None and first < T:
            sent = exchange.bytes_sent / (T - first)
            self._say(f"{self.ranks.count} ranks; rank 0 sent {sent:,.0f} bytes a round.")
        summary = self._finish()
        if signals:  # A sweep must not go on to its next run.
            raise SystemExit(128 + signals[0])
        return summary

    def _stretch(self, horizon: int, *wishes: bool) -> list[bool]:
        """Play a stretch and count it. Any rank's wish, to stop or to save, becomes all ranks'."""
        started = time.perf_counter() - Compiled.seconds
        with self.ranks.apart():
            cost, usage = self.rounds.play(horizon)
        sums = self.ranks.sum(torch.cat([cost.flatten(), usage.flatten(), cost.new_tensor(wishes)]))
        costs, usages, votes = sums.split([cost.numel(), usage.numel(), len(wishes)])
        if self.is_lead:
            self.history.add_rounds(costs.view_as(cost), usages.view_as(usage))
            self.history.loop_seconds += time.perf_counter() - Compiled.seconds - started
        return (votes > 0).tolist()

    def _count_step(self, done: Rows) -> None:
        state, done = self.shard.gather({"x": self.rounds.state.x}), self.shard.gather(done)
        self.ranks.on_lead(lambda: cast(StepHistory, self.history).add_step(state["x"], done))

    def _measure(self) -> None:
        rounds = self.rounds
        measures = self.shard.agreement(rounds.rows)
        state = self.shard.gather({"x": rounds.state.x})
        totals = self.shard.gather(rounds.problem.totals if self.config.hindsight else {})

        def log() -> None:
            self.history.add_point(rounds.t, state["x"], totals, measures)
            self.report.update()

        self.ranks.on_lead(log)

    def _save(self) -> None:
        content = {
            "t": self.rounds.t,
            "fingerprint": self.fingerprint,
            "state": self.shard.gather(self.rounds.rows),
            "totals": self.shard.gather(self.rounds.problem.totals),
        }
        self.ranks.on_lead(lambda: save_checkpoint(self.folder, content, self.history.state_dict()))

    def _finish(self) -> dict[str, Any]:
        state = self.rounds.state
        prices = self.rounds.algorithm.prices(state, torch.tensor(self.shard.N))
        last = self.shard.gather({"x": state.x, "lam": state.lam, "prices": prices})

        def report() -> dict[str, Any]:
            self.history.finish(last)
            self.rounds.machine.release()
            summary = self.report.finish()
            self._say(*self.report.closing_lines(summary))
            return summary

        return self.ranks.on_lead(report)

    def _say(self, *lines: str) -> None:
        if self.is_lead:
            print(*lines, sep="\n", flush=True)
