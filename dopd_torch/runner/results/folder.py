"""The run folder: who may write to it, and how its files are replaced."""

import os
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from filelock import FileLock, Timeout

from dopd_torch.errors import InputError

FORMAT_VERSION = 4  # Of run.yaml and checkpoint.pt.
MANIFEST = "run.yaml"
_RESULTS = (
    MANIFEST,
    "summary.json",
    "metrics.csv",
    "decisions.csv",
    "schedule.csv",
    "checkpoint*.pt",
    "events.out.*",
)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Explain a failure to write, such as a full disk."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        cause = error.__context__ if isinstance(error.__context__, OSError) else error
        raise InputError(
            f"cannot write {path}: {getattr(cause, 'strerror', None) or cause}; any earlier "
            "checkpoint is intact, so free some space or mend the permissions, then resume"
        ) from error


@contextmanager
def replacing(path: Path, binary: bool = False, keep_as: Path | None = None) -> Iterator[IO[Any]]:
    """Write beside `path`, and take its place only when whole. The old file moves to `keep_as`."""
    draft = path.with_name(f".{path.name}.part")
    mode, encoding, newline = ("wb", None, None) if binary else ("w", "utf-8", "")
    with writing(path):
        try:
            with open(draft, mode, encoding=encoding, newline=newline) as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if keep_as is not None and path.exists():
                path.replace(keep_as)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def refuse_used(folder: Path) -> None:
    if any(any(folder.glob(pattern)) for pattern in _RESULTS):
        raise InputError(
            f"{folder} already holds results; choose another hydra.run.dir (or "
            f"hydra.sweep.dir, if given), or go on with resume={shlex.quote(str(folder))}"
        )


def lock(folder: Path) -> FileLock:
    """Keep other runs out, until released or until this process ends in any way."""
    held = FileLock(folder / ".lock", thread_local=False)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            held.acquire(blocking=False)
        except Timeout:
            raise InputError(
                f"another run is writing to {folder}; wait for it, or stop it"
            ) from None
    return held


def withdraw_summaries(folder: Path) -> None:
    """`summary.json` marks a finished run, so one that is being made longer sets it aside."""
    with writing(folder):
        for path in [*folder.glob("summary.json"), *folder.glob("seed=*/summary.json")]:
            path.replace(path.with_name("summary.previous.json"))


def check_version(stored: Any, path: Path) -> None:
    if stored["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has format {stored['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade dopd-torch"
        )
