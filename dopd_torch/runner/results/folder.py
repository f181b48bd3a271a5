"""The run folder: who may write to it, what it was started with, and how files are replaced."""

import hashlib
import os
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import yaml
from filelock import FileLock, Timeout

from dopd_torch.errors import InputError

FORMAT_VERSION = 3  # Of run.yaml and checkpoint.pt.
MANIFEST = "run.yaml"
# Runs of formats 1 and 2 began before these options, and go on with the model that they had.
_AS_IN_FORMAT_2 = {
    "dopd_torch.problems.dispatch.Dispatch": {"trim_limits": False},
    "dopd_torch.problems.grid.Grid": {"trim_limits": False, "angle_limits": False},
    "dopd_torch.problems.mesh.MeshRouting": {"foresight": True},
    "dopd_torch.problems.site.Site": {"legacy": True},
}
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
    with writing(path):
        try:
            with (
                open(draft, "wb")
                if binary
                else open(draft, "w", encoding="utf-8", newline="") as file
            ):
                yield file
                file.flush()
                os.fsync(file.fileno())
            if keep_as is not None and path.exists():
                path.replace(keep_as)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def refuse_used(folder: Path) -> None:
    for pattern in _RESULTS:
        if any(folder.glob(pattern)):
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


def write_manifest(folder: Path, options: dict[str, Any], files: dict[str, list[Path]]) -> None:
    manifest = {"format_version": FORMAT_VERSION, "config": options, "sha256": digests(files)}
    with replacing(folder / MANIFEST) as file:
        yaml.safe_dump(manifest, file, sort_keys=False)


def digests(files: dict[str, list[Path]]) -> dict[str, str]:
    """For each option whose files all exist, their SHA-256s."""

    def digest(path: Path) -> str:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    present = {key: paths for key, paths in files.items() if all(map(Path.is_file, paths))}
    return {key: " ".join(map(digest, paths)) for key, paths in present.items()}


def check_version(stored: Any, path: Path) -> None:
    if stored["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has format {stored['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade dopd-torch"
        )


def read_manifest(folder: Path) -> tuple[dict[str, Any], dict[str, str]]:
    """The stored options, and the digests of the input files."""
    path = folder / MANIFEST
    if not path.is_file():
        raise InputError(
            f"{folder} has no {MANIFEST}, so no run began there; name one run's folder"
        )
    try:
        manifest = yaml.safe_load(path.read_text(encoding="utf-8"))
        check_version(manifest, path)
        options = dict(manifest["config"])
        if manifest["format_version"] == 1:
            options["problem"] = _from_format_1(options["problem"])
        if manifest["format_version"] < 3:
            problem = options["problem"]
            options["problem"] = _AS_IN_FORMAT_2.get(problem["_target_"], {}) | problem
        return options, dict(manifest["sha256"])
    except (yaml.YAMLError, UnicodeError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged; restore it from a copy") from None


def _from_format_1(problem: dict[str, Any]) -> dict[str, Any]:
    """It stored `~/file` below the working folder, and its dispatch did not count Gs."""
    problem = {
        key: "~/" + value.partition("/~/")[2]
        if "/~/" in str(value) and not Path(str(value)).exists()
        else value
        for key, value in problem.items()
    }
    if problem["_target_"] == "dopd_torch.problems.dispatch.Dispatch" and problem.get("case"):
        problem["shunts"] = False
    return problem
