"""TensorBoard events."""

import io
import os
import textwrap
import time
from pathlib import Path
from typing import Any

import yaml
from PIL import Image
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from dopd_torch.runner.results.folder import writing

# Every run lists the same ones, since TensorBoard takes its table's columns from a single run.
_TABLE_METRICS = (
    "regret/average",
    "violation/average",
    "min_rate",
    "mean_unserved",
    "mean_overload",
)


class Board:
    """One event file, which supersedes any that the folder has: a resumed run writes all anew.

    It writes at once, not from a thread as `SummaryWriter` does, so that a full disk is noticed.
    """

    def __init__(self, folder: Path) -> None:
        self.path = folder / f"events.out.tfevents.{time.time_ns()}.{os.getpid()}"
        with writing(self.path):
            folder.mkdir(exist_ok=True)
            for stale in folder.glob("events.out.tfevents.*"):
                stale.write_bytes(b"")  # A TensorBoard that loses its file reads no further.
        self._write(file_version="brain.Event:2")
        # These tell an open TensorBoard to drop the points that it has. It ignores its first.
        for _ in range(2):
            self._write(session_log=SessionLog(status=SessionLog.START))

    def scalars(self, values: dict[str, float], step: int, when: float) -> None:
        entries = [Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()]
        self._write(when, step=step, summary=Summary(value=entries))

    def image(self, tag: str, png: bytes, step: int) -> None:
        width, height = Image.open(io.BytesIO(png)).size
        image = Summary.Image(width=width, height=height, colorspace=4, encoded_image_string=png)
        self._write(step=step, summary=Summary(value=[Summary.Value(tag=tag, image=image)]))

    def describe(self, options: dict[str, Any], header: dict[str, Any]) -> None:
        """The config under Text, and this run's row under HParams."""
        # An indented block is shown as it is, whatever Markdown or HTML an id may hold.
        text = textwrap.indent(yaml.safe_dump(options, sort_keys=False, allow_unicode=True), "    ")
        self._write(summary=summary.text("config", text))
        row = header | {f"{key}_options": _listed(options[key]) for key in ("problem", "algorithm")}
        experiment, start, self._end = summary.hparams(row, dict.fromkeys(_TABLE_METRICS, 0))
        self._write(summary=experiment)
        self._write(summary=start)

    def finish(self) -> None:
        self._write(summary=self._end)

    def _write(self, when: float | None = None, **content: Any) -> None:
        event = Event(wall_time=when or time.time(), **content)
        with writing(self.path), self.path.open("ab") as file:
            RecordWriter(file).write(event.SerializeToString())


def _listed(section: dict[str, Any], prefix: str = "") -> str:
    return ", ".join(
        _listed(value, f"{prefix}{key}.") if isinstance(value, dict) else f"{prefix}{key}={value}"
        for key, value in section.items()
        if key not in ("_target_", "name") and value is not None
    )
