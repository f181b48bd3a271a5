"""The command line's arguments, put in the form that Hydra wants."""

import hashlib
import os
import re
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from dopd_torch.runner.options.texts import as_typed, quoted, text_options
from dopd_torch.runner.options.top_level import Options

_PACKAGE = Path(__file__).resolve().parents[2]
# A wheel carries the configs inside the package; a checkout has them beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_GROUPS = ("problem", "algorithm", "experiment")
_OVERRIDE = re.compile(r"[+~]*[A-Za-z_][\w./@]*=")
_FOLDERS = ("hydra.run.dir", "hydra.sweep.dir")


def run_name(overrides: list[str]) -> str:
    """A folder name that says what was set, such as `N=10,Q=5`."""
    typed = OverridesParser.create().parse_overrides(list(filter(_OVERRIDE.match, sys.argv[1:])))
    swept = {each.key_or_group for each in typed if each.is_sweep_override()}
    given = {each.key_or_group for each in typed}
    # In a sweep, leave out what the command line set for all runs alike.
    differing = [item for item in overrides if key_of(item) in swept or key_of(item) not in given]
    whole = ",".join(item.lstrip("+") for item in differing or overrides) or "default"
    name = re.sub(r"[^\w=,.+-]", "", re.sub(r"(?<==)[^,]*[/\\]", "", whole))
    if len(name) > 100 or (differing and name != whole):  # Shortened names must stay distinct.
        name = f"{name[:100]}-{hashlib.sha256(whole.encode()).hexdigest()[:4]}"
    return name


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


OmegaConf.register_new_resolver("run_name", run_name, replace=True)
OmegaConf.register_new_resolver("if_among", lambda a, b, x, y: x if a in b else y, replace=True)
OmegaConf.register_new_resolver("if_equal", lambda a, b, x, y: x if a == b else y, replace=True)


def lenient(arguments: Sequence[str]) -> list[str]:
    """Make `key=` and `+key=` mean the same, and leave unknown keys to the schema to explain."""
    sweeping, texts = not {"-m", "--multirun"}.isdisjoint(arguments), text_options(arguments, CONF)
    return [_lenient(item, sweeping, texts) for item in arguments]


def _lenient(argument: str, sweeping: bool, texts: dict[str, Any]) -> str:
    match = re.match(r"\+{0,2}([A-Za-z_][\w.]*)=(.*)", argument, re.DOTALL)
    if match is None or (match[1].startswith("hydra") and match[1] not in _FOLDERS):
        return argument
    key, value = match[1], _readable(match[2], sweeping and match[1] not in _FOLDERS)
    if key in texts and value != quoted(match[2]):
        value = as_typed(match[2], texts[key], sweeping)
    if key in _FOLDERS:
        return f"{key}={quoted(os.path.expanduser(str(_parsed(value))))}"
    known = key in _GROUPS or key in {field.name for field in fields(Options)}
    return f"{key}={value}" if known else f"++{key}={value}"


def _readable(value: str, sweeping: bool) -> str:
    """Quote what Hydra's grammar cannot read bare, or would take apart: paths, above all."""
    if re.search(r"[^\w./-]", value) and os.path.exists(os.path.expanduser(value)):
        return quoted(value)
    with suppress(HydraException):
        _parsed(value)
        return value
    listed = re.fullmatch(r"\[(.*)\]", value, re.DOTALL)
    if listed or (sweeping and "," in value):
        items = ",".join(
            _readable(item.strip(), False) for item in (listed[1] if listed else value).split(",")
        )
        return f"[{items}]" if listed else items
    return quoted(value)


def _parsed(value: str) -> Any:
    override = OverridesParser.create().parse_overrides([f"key={value}"])[0]
    # Bare text is kept as typed, so that a folder 007 or a,b keeps its name.
    return override.value() if value[:1] in "'\"" else value


def composed(overrides: Sequence[str]) -> dict[str, Any]:
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        return plain(hydra.compose("config", list(overrides)))


def plain(options: DictConfig) -> dict[str, Any]:
    return cast(
        dict[str, Any], OmegaConf.to_container(options, resolve=True, throw_on_missing=True)
    )


def for_hydra(arguments: list[str], scratch: str, is_lead: bool) -> tuple[list[str], list[str]]:
    """The flags, and the overrides, which Hydra's parser wants in one stretch."""
    flags = [item for item in arguments if not _OVERRIDE.match(item)]
    overrides = [item for item in lenient(arguments) if item not in flags]
    folders = {
        key_of(item): item.partition("=")[2] for item in overrides if key_of(item) in _FOLDERS
    }
    overrides = [item for item in overrides if key_of(item) not in _FOLDERS]
    if is_resuming(overrides):
        overrides.append("hydra.job.chdir=false")
        if folders:
            print(
                "note: a resumed run goes on in its own folder, not in hydra.run.dir",
                file=sys.stderr,
            )
    if is_resuming(overrides) or not is_lead:  # Hydra must not make a folder of its own.
        folders = {_FOLDERS[0]: quoted(scratch)}
    # Either key serves both a run and a sweep.
    given = [
        f"{key}={folders.get(key, value)}" for value in [*folders.values()][:1] for key in _FOLDERS
    ]
    return flags, overrides + given


def is_resuming(overrides: list[str]) -> bool:
    return any(re.match(r"resume=(?!null$)", item) for item in overrides)
