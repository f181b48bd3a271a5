"""The command line's arguments, put in the form that Hydra wants."""

import hashlib
import re
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields
from itertools import pairwise
from pathlib import Path
from typing import Any, cast

import hydra
import yaml
from omegaconf import DictConfig, OmegaConf

from dopd_torch.errors import InputError
from dopd_torch.runner.options.quoting import as_folder, as_text, as_value, parsed, quoted
from dopd_torch.runner.options.schema import Options, text_kinds

_PACKAGE = Path(__file__).resolve().parents[2]
# A wheel carries the configs inside the package; a checkout has them beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_IN_CONFIG = {"experiment", *(field.name for field in fields(Options))}
_OVERRIDE = re.compile(r"[+~]*[A-Za-z_][\w./@]*=")
_FOLDERS = ("hydra.run.dir", "hydra.sweep.dir")


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def is_sweep(arguments: Sequence[str]) -> bool:
    return "-m" in arguments or "--multirun" in arguments


def is_resuming(overrides: list[str]) -> bool:
    return any(re.match(r"resume=(?!null$)", item) for item in overrides)


def for_hydra(arguments: list[str], scratch: str, is_lead: bool) -> tuple[list[str], list[str]]:
    """The flags, and the overrides, which Hydra's parser wants in one stretch."""
    flags = [item for item in arguments if not _OVERRIDE.match(item)]
    overrides, folders = [], {}
    for item in lenient(arguments):
        if item not in flags and key_of(item) in _FOLDERS:
            folders[key_of(item)] = item.partition("=")[2]
        elif item not in flags:
            overrides.append(item)
    if resuming := is_resuming(overrides):
        overrides.append("hydra.job.chdir=false")
    if resuming and folders:
        note = "a resumed run goes on in its own folder, not in hydra.run.dir"
        print(f"note: {note}", file=sys.stderr)
    if resuming or not is_lead:  # Hydra must not make a folder of its own.
        folders = dict.fromkeys(_FOLDERS, quoted(scratch))
    if folders:  # Either key serves both a run and a sweep.
        either = next(iter(folders.values()))
        overrides += [f"{key}={folders.get(key, either)}" for key in _FOLDERS]
    return flags, overrides


def lenient(arguments: Sequence[str]) -> list[str]:
    """Make `key=` and `+key=` mean the same, and leave unknown keys to the schema to explain."""
    sweeping, texts = is_sweep(arguments), _text_options(arguments)

    def rewritten(argument: str) -> str:
        if not (match := re.match(r"\+{0,2}([A-Za-z_][\w.]*)=(.*)", argument, re.DOTALL)):
            return argument
        key, typed = match.groups()
        if key.startswith("hydra"):
            return f"{key}={as_folder(typed)}" if key in _FOLDERS else argument
        value = as_value(typed, sweeping)
        if key in texts and value != quoted(typed):
            value = as_text(typed, texts[key], sweeping)
        return f"{key}={value}" if key in _IN_CONFIG else f"++{key}={value}"

    return [rewritten(argument) for argument in arguments]


def _text_options(arguments: Sequence[str]) -> dict[str, Any]:
    """The keys that take text, with their types, in the problem and algorithm that were named.

    Where none is named, as on resuming, they are those of all the built-in ones.
    """
    given = dict(item.lstrip("+").split("=", 1) for item in arguments if "=" in item)
    flags = {**given, **dict(pairwise(arguments))}
    folders = [CONF, *(Path(flags[flag]) for flag in ("--config-dir", "-cd") if flag in flags)]
    kinds: dict[str, Any] = {}
    for group in {key.partition(".")[0] for key in given if "." in key} & {"problem", "algorithm"}:
        names = re.findall(r"[\w-]+", given.get(group, "")) or ["*"]
        files = [
            path for at in folders for name in names for path in at.glob(f"{group}/{name}.yaml")
        ]
        sections = [yaml.safe_load(path.read_text(encoding="utf-8")) for path in files]
        if target := given.get(f"{group}._target_"):
            sections = [{"_target_": target}]
        for section in sections:
            with suppress(InputError, AttributeError):  # The config's own check explains these.
                found = text_kinds(section.get(group, section), group)
                kinds |= {f"{group}.{key}": kind for key, kind in found.items()}
    return kinds


def composed(overrides: Sequence[str]) -> dict[str, Any]:
    """The options that Hydra makes of these overrides."""
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        return as_dict(hydra.compose("config", list(overrides)))


def as_dict(options: DictConfig) -> dict[str, Any]:
    values = OmegaConf.to_container(options, resolve=True, throw_on_missing=True)
    return cast(dict[str, Any], values)


def run_name(overrides: list[str]) -> str:
    """A folder name that says what was set, such as `N=10,Q=5`."""
    typed = [parsed(item) for item in sys.argv[1:] if _OVERRIDE.match(item)]
    swept = {each.key_or_group for each in typed if each.is_sweep_override()}
    given = {each.key_or_group for each in typed}
    # In a sweep, leave out what the command line set for all runs alike.
    differing = [item for item in overrides if key_of(item) in swept or key_of(item) not in given]
    whole = ",".join(item.lstrip("+") for item in differing or overrides) or "default"
    name = re.sub(r"[^\w=,.+-]", "", re.sub(r"(?<==)[^,]*[/\\]", "", whole))
    if len(name) > 100 or (differing and name != whole):  # Shortened names must stay distinct.
        name = f"{name[:100]}-{hashlib.sha256(whole.encode()).hexdigest()[:4]}"
    return name


OmegaConf.register_new_resolver("run_name", run_name, replace=True)
OmegaConf.register_new_resolver("if_among", lambda a, b, x, y: x if a in b else y, replace=True)
OmegaConf.register_new_resolver("if_equal", lambda a, b, x, y: x if a == b else y, replace=True)
