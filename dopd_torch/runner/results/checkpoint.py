"""Checkpoints: the rows of all agents in one file, so that any number of ranks can take them up."""

import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch

from dopd_torch.errors import InputError
from dopd_torch.runner.results.folder import FORMAT_VERSION, check_version, replacing

LATEST, PREVIOUS = "checkpoint.pt", "checkpoint.previous.pt"
_PARTS = {"t", "state", "totals", "history", "fingerprint"}


def save_checkpoint(folder: Path, content: dict[str, Any]) -> None:
    with replacing(folder / LATEST, binary=True, keep_as=folder / PREVIOUS) as file:
        torch.save({"format_version": FORMAT_VERSION, **content}, file)


def load_checkpoint(folder: Path) -> dict[str, Any] | None:
    """The newest checkpoint, or None if the run stopped before its first."""
    paths = [path for path in (folder / LATEST, folder / PREVIOUS) if path.exists()]
    if not paths:
        return None
    try:
        with zipfile.ZipFile(paths[0]) as archive:  # torch.load does not check the checksums.
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        content = torch.load(paths[0], map_location="cpu", weights_only=True)
        check_version(content, paths[0])
        if _PARTS - set(content):
            raise KeyError
        return content
    except InputError:
        raise
    except (
        zipfile.BadZipFile,
        pickle.PickleError,
        RuntimeError,
        LookupError,
        TypeError,
        ValueError,
        EOFError,
        OSError,
    ):
        fallback = f"go on from {PREVIOUS}" if len(paths) == 2 else "start again from round 1"
        raise InputError(
            f"{paths[0]} is damaged; move it away, and resume will {fallback}"
        ) from None
