"""The options that belong to no problem or algorithm, and those that torchrun sets."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dopd_torch.errors import InputError
from dopd_torch.runner.options.schema import checked_arguments

_LEAST = {"N": 1, "T": 1, "Q": 1, "seed": 0, "runs": 1, "checkpoint_seconds": 0, "peer_timeout": 1}


@dataclass(frozen=True)
class Options:
    """The schema of the top-level keys. `conf/config.yaml` explains them."""

    problem: dict
    algorithm: dict
    N: int | None = None
    T: int = 10_000
    Q: int = 1
    seed: int = 0
    runs: int = 1
    compile: bool = False
    hindsight: bool = True
    resume: Path | None = None
    checkpoint_seconds: float = 60
    peer_timeout: float = 60


def checked_options(options: dict[str, Any]) -> dict[str, Any]:
    checked = checked_arguments(Options, options, "")
    for name, least in _LEAST.items():
        value = checked.get(name)
        if value is not None and not least <= value < math.inf:
            raise InputError(f"{name} must be {least} or more, not {value}")
    return checked


def launched_as() -> tuple[int, int]:
    """This process's rank, and the number of ranks. A `RANK` by itself is someone else's."""
    size, rank = os.environ.get("WORLD_SIZE") or "1", os.environ.get("RANK", "")
    if size == "1":
        return 0, 1
    advice = "start the ranks with torchrun, or unset WORLD_SIZE to run alone"
    if missing := [
        key for key in ("RANK", "MASTER_ADDR", "MASTER_PORT") if not os.environ.get(key)
    ]:
        raise InputError(
            f"WORLD_SIZE is {size}, but {', '.join(missing)} must be set too; {advice}"
        )
    if not (size.isdecimal() and rank.isdecimal() and int(rank) < int(size)):
        raise InputError(f"there is no RANK={rank} in a WORLD_SIZE of {size}; {advice}")
    return int(rank), int(size)
