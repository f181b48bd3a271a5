"""`run.yaml`: what a run was started with, and so the config with which it is resumed."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from dopd_torch.errors import InputError
from dopd_torch.runner.options.config import Config
from dopd_torch.runner.options.schema import as_list
from dopd_torch.runner.results.folder import FORMAT_VERSION, MANIFEST, check_version, replacing

_MAY_CHANGE = ("T", "compile", "checkpoint_seconds", "peer_timeout")  # No number depends on them.
# A run of this format, or an earlier one, began before these options. It keeps the model it had.
_AS_IN_FORMAT: dict[int, dict[str, dict[str, bool]]] = {
    2: {
        "dopd_torch.problems.dispatch.Dispatch": {"trim_limits": False},
        "dopd_torch.problems.grid.Grid": {"trim_limits": False, "angle_limits": False},
        "dopd_torch.problems.mesh.MeshRouting": {"foresight": True},
        "dopd_torch.problems.site.Site": {"legacy": True},
    },
    3: {
        "dopd_torch.problems.mesh.MeshRouting": {"backfill": True},
        "dopd_torch.problems.routing.Routing": {"backfill": True},
    },
}


def write_manifest(folder: Path, config: Config) -> None:
    content = {"config": config.stored(), "sha256": _digests(config)}
    with replacing(folder / MANIFEST) as file:
        yaml.safe_dump({"format_version": FORMAT_VERSION, **content}, file, sort_keys=False)


def resumed_config(folder: Path, options: dict[str, Any], given: Sequence[str]) -> Config:
    """The folder's own config, with the keys in `given` taken from `options` where they may be."""
    stored, digests = _read_manifest(folder)
    for key in given:
        if key in ("problem", "algorithm"):
            key += "._target_"
        new, old = _look_up(options, key), _look_up(stored, key)
        if key in _MAY_CHANGE:
            stored[key] = new
        elif key.startswith("problem.") and key.removeprefix("problem.") in digests:
            stored["problem"][key.removeprefix("problem.")] = new  # The file may have moved.
        elif key != "resume" and new != old and _as_texts(new) != _as_texts(old):
            raise InputError(
                f"{key.removesuffix('._target_')}={new} conflicts with the run in {folder}, which "
                f"has {old}; leave it out, or start a new run"
            )
    config = Config.parse(stored | {"resume": None})
    found = _digests(config)
    for key, digest in digests.items():
        if found.get(key) != digest:
            state = "has changed since the run began" if key in found else "is missing"
            raise InputError(
                f"{config.problem[key]} {state}; restore it, "
                f"or give the original as problem.{key}=FILE"
            )
    return config


def _read_manifest(folder: Path) -> tuple[dict[str, Any], dict[str, str]]:
    """The stored options, and the digests of the input files."""
    path = folder / MANIFEST
    if not path.is_file():
        raise InputError(
            f"{folder} has no {MANIFEST}, so no run began there; name one run's folder"
        )
    try:
        manifest = yaml.safe_load(path.read_text(encoding="utf-8"))
        check_version(manifest, path)
        options = {**manifest["config"]}
        if manifest["format_version"] == 1:
            options["problem"] = _from_format_1(options["problem"])
        for version, models in _AS_IN_FORMAT.items():
            if manifest["format_version"] <= version:
                problem = options["problem"]
                options["problem"] = models.get(problem["_target_"], {}) | problem
        return options, {**manifest["sha256"]}
    except (yaml.YAMLError, UnicodeError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged; restore it from a copy") from None


def _from_format_1(problem: dict[str, Any]) -> dict[str, Any]:
    """It stored `~/file` below the working folder, and its dispatch did not count Gs."""
    for key, value in problem.items():
        if "/~/" in str(value) and not Path(str(value)).exists():
            problem[key] = "~/" + value.partition("/~/")[2]
    if problem["_target_"] == "dopd_torch.problems.dispatch.Dispatch" and problem.get("case"):
        problem["shunts"] = False
    return problem


def _digests(config: Config) -> dict[str, str]:
    """For each option whose files all exist, their SHA-256s."""

    def digest(path: Path) -> str:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    files = config.input_files().items()
    return {key: " ".join(map(digest, each)) for key, each in files if all(map(Path.is_file, each))}


def _as_texts(value: Any) -> list[str]:
    """An id may be stored as a number, and given with or without brackets."""
    return [str(item) for item in as_list(value)]


def _look_up(options: Any, key: str) -> Any:
    for part in key.split("."):
        options = options.get(part) if isinstance(options, dict) else None
    return options
