"""Checkpoints: the rows of all agents in one file, so that any number of ranks can take them up."""

import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from dopd_torch.errors import InputError
from dopd_torch.problems.base import Problem, draw_of
from dopd_torch.runner.results.folder import FORMAT_VERSION, check_version, replacing

LATEST, PREVIOUS = "checkpoint.pt", "checkpoint.previous.pt"
_PARTS = {"t", "state", "totals", "history", "fingerprint"}
_DAMAGE = (
    zipfile.BadZipFile,
    pickle.PickleError,
    RuntimeError,
    LookupError,
    TypeError,
    ValueError,
    EOFError,
    OSError,
)


def fingerprint(problems: list[Problem]) -> Tensor:
    """Numbers that change if the problem's code or its generated instance does."""
    marks = []
    for problem in problems:
        start, draw = problem.start().double(), draw_of(problem, 1)
        x = problem.feasible_set()(start + torch.arange(start.numel()).view_as(start) % 3)
        values = problem.cost(x, draw), problem.constraint(x, draw), problem.graph.edge_index
        marks.append([float(value.double().nan_to_num().norm()) for value in values])
    return torch.tensor(marks, dtype=torch.float64)


def save_checkpoint(folder: Path, content: dict[str, Any], history: dict[str, Any]) -> None:
    with replacing(folder / LATEST, binary=True, keep_as=folder / PREVIOUS) as file:
        torch.save({"format_version": FORMAT_VERSION, **content, "history": history}, file)


def load_checkpoint(folder: Path, marks: Tensor, has_files: bool) -> dict[str, Any]:
    """The newest checkpoint, which must have this fingerprint; empty if none was written yet."""
    paths = [path for path in (folder / LATEST, folder / PREVIOUS) if path.exists()]
    if not paths:
        return {}
    try:
        with zipfile.ZipFile(paths[0]) as archive:  # torch.load does not check the checksums.
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        saved = torch.load(paths[0], map_location="cpu", weights_only=True)
        check_version(saved, paths[0])
        if _PARTS - set(saved):
            raise KeyError
    except InputError:
        raise
    except _DAMAGE:
        fallback = f"go on from {PREVIOUS}" if len(paths) == 2 else "start again from round 1"
        raise InputError(
            f"{paths[0]} is damaged; move it away, and resume will {fallback}"
        ) from None
    if saved["fingerprint"].shape == marks.shape and torch.allclose(saved["fingerprint"], marks):
        return saved
    fix = "restore the problem's code and run.yaml, or start a new run"
    if has_files:  # Their digests have been checked by now.
        fix = (
            "its files are unchanged, so unless you edited the code or run.yaml, this "
            "release corrects how they are read. Start a new run, or use the older release"
        )
    raise InputError(
        f"the checkpoint in {folder} is of another problem than its config now builds; {fix}"
    )
