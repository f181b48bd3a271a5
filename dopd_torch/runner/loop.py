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
from dopd_torch.runner.options.resume import resumed_config
from dopd_torch.runner.ranks import Ranks, join_ranks
from dopd_torch.runner.results import folder as folders
from dopd_torch.runner.results.checkpoint import load_checkpoint, save_checkpoint
from dopd_torch.runner.results.history import History, fingerprint
from dopd_torch.runner.results.report import Report, shown
from dopd_torch.runner.results.steps import StepHistory
from dopd_torch.runner.rounds import Rounds
from dopd_torch.runner.shard import Shard
from dopd_torch.runner.terminal import printed_notes, stop_requests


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
        config = ranks.on_lead(lambda: resumed_config(folder, options, list(given)))
    else:
        ranks.on_lead(lambda: folders.refuse_used(folder))
    with ExitStack() as cleanup:
        cleanup.enter_context(printed_notes(ranks.rank == 0))
        current = _Run(config, folder, ranks, resuming or "T" in given)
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
            self.history = kind(
                problems, self.rounds.algorithm.violation_penalty(), config.hindsight
            )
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
            config, options = self.config, self.config.stored()
            folders.write_manifest(self.folder, options, config.input_files())
            header: dict[str, Any] = {key: config.name(key) for key in ("problem", "algorithm")}
            header["N"] = self.shard.N
            header |= {key: options[key] for key in ("T", "Q", "seed", "runs")}
            self.report = Report(self.folder, header, options, self.history)
            return saved.get("t", 0)

        if t := self.ranks.on_lead(take_folder):
            self.rounds.restore(t, *(self.shard.scatter(saved.get(k)) for k in ("state", "totals")))

    def play(self) -> dict[str, Any]:
        rounds, config = self.rounds, self.config
        last_save, saved_at = time.monotonic(), rounds.t
        bar = tqdm(
            total=config.T,
            initial=rounds.t,
            unit="round",
            leave=False,
            disable=not self.is_lead or None,
        )
        marks = self.ranks.on_lead(lambda: self.history.horizons(config.T))
        with stop_requests() as signals, bar:
            for horizon in (t for t in marks if t > saved_at):
                while rounds.t < horizon:
                    due = self.is_lead and time.monotonic() - last_save >= config.checkpoint_seconds
                    stop, due = self._stretch(horizon, bool(signals), due)
                    bar.update(rounds.t - bar.n)
                    if (done := rounds.act()) is not None:
                        self._count_step(done)
                    if rounds.t == horizon:
                        self._measure()
                    if stop or due or rounds.t == config.T:
                        self._save()
                        last_save = time.monotonic()
                    if stop and rounds.t < config.T:
                        bar.close()
                        self._say(
                            f"Stopped after round {rounds.t:,}.",
                            f"Go on with resume={shown(self.folder)}",
                        )
                        raise SystemExit(128 + (signals[0] if signals else signal.SIGTERM))
        exchange = (rounds.algorithm.local_rows or rounds.schedule.wiring).exchange
        if exchange is not None and saved_at < config.T:
            sent = exchange.bytes_sent / (config.T - saved_at)
            self._say(f"{self.ranks.count} ranks; rank 0 sent {sent:,.0f} bytes a round.")
        prices = rounds.algorithm.prices(rounds.state, torch.tensor(self.shard.N))
        last = self.shard.gather({"x": rounds.state.x, "prices": prices})
        self.ranks.on_lead(lambda: self.history.judge(last["x"].cpu(), last["prices"].cpu()))
        summary = self.ranks.on_lead(lambda: self.report.finish())
        if self.is_lead:
            self._say(*self.report.closing_lines(summary))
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
        x, done = self.shard.gather({"x": self.rounds.state.x}), self.shard.gather(done)
        self.ranks.on_lead(lambda: cast(StepHistory, self.history).add_step(x["x"], done))

    def _measure(self) -> None:
        rounds = self.rounds
        measures = self.shard.agreement(rounds.rows)
        decisions = self.shard.gather({"x": rounds.state["x"]})
        totals = self.shard.gather(rounds.problem.totals if self.config.hindsight else {})

        def log() -> None:
            self.history.add_point(rounds.t, decisions["x"], totals, measures)
            self.report.update()

        self.ranks.on_lead(log)

    def _save(self) -> None:
        content: dict[str, Any] = {
            "t": self.rounds.t,
            "fingerprint": self.fingerprint,
            "state": self.shard.gather(self.rounds.rows),
            "totals": self.shard.gather(self.rounds.problem.totals),
        }

        def save() -> None:
            self.history.take_state(content["state"])
            save_checkpoint(self.folder, content | {"history": self.history.state_dict()})

        self.ranks.on_lead(save)

    def _checked(self, saved: dict[str, Any] | None) -> dict[str, Any]:
        if saved is None:
            return {}
        t, T = saved["t"], self.config.T
        marks = saved["fingerprint"]
        if marks.shape != self.fingerprint.shape or not torch.allclose(marks, self.fingerprint):
            fix = "restore the problem's code and run.yaml, or start a new run"
            if self.config.input_files():  # Their digests have been checked by now.
                fix = (
                    "its files are unchanged, so unless you edited the code or run.yaml, this "
                    "release corrects how they are read. Start a new run, or use the older release"
                )
            raise InputError(
                f"the checkpoint in {self.folder} is of another problem than its config now "
                f"builds; {fix}"
            )
        self.history.load_state_dict(saved["history"], t, T)
        if t > T or (t == T and [point["t"] for point in self.history.points[-1:]] != [T]):
            raise InputError(f"T={T}, but the run has already played {t} rounds; give a larger T")
        self.history.take_state(saved["state"])
        return saved

    def _say(self, *lines: str) -> None:
        if self.is_lead:
            print(*lines, sep="\n", flush=True)
