"""The config of a resumed run: its own, with the few changes that leave its numbers alone."""

from pathlib import Path
from typing import Any

from dopd_torch.errors import InputError
from dopd_torch.runner.options.config import Config
from dopd_torch.runner.results.folder import digests, read_manifest

_MAY_CHANGE = ("T", "compile", "checkpoint_seconds", "peer_timeout", "resume")


def resumed_config(folder: Path, options: dict[str, Any], given: list[str]) -> Config:
    """The folder's own config, with the keys in `given` taken from `options` where they may be."""
    stored, hashes = read_manifest(folder)
    for key in given:
        if key in ("problem", "algorithm"):
            key += "._target_"
        new, old = _look_up(options, key), _look_up(stored, key)
        if key in _MAY_CHANGE:
            stored[key] = new
        elif key.startswith("problem.") and key.removeprefix("problem.") in hashes:
            stored["problem"][key.removeprefix("problem.")] = new  # The file may have moved.
        elif new != old and _as_texts(new) != _as_texts(old):
            raise InputError(
                f"{key.removesuffix('._target_')}={new} conflicts with the run in {folder}, which "
                f"has {old}; leave it out, or start a new run"
            )
    config = Config.parse(stored)
    found = digests(config.input_files())
    for key, digest in hashes.items():
        if found.get(key) != digest:
            state = "has changed since the run began" if key in found else "is missing"
            raise InputError(
                f"{config.problem[key]} {state}; restore it, "
                f"or give the original as problem.{key}=FILE"
            )
    return config


def _as_texts(value: Any) -> list[str]:
    """An id may be stored as a number, and given with or without brackets."""
    return [str(item) for item in (value if isinstance(value, list) else [value])]


def _look_up(options: Any, key: str) -> Any:
    for part in key.split("."):
        options = options.get(part) if isinstance(options, dict) else None
    return options
