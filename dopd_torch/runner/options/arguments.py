"""The command line's arguments, put in the form that Hydra wants."""

import hashlib
import os
import re
import sys
from dataclasses import fields
from pathlib import Path
from typing import Any, cast

import hydra
from omegaconf import DictConfig, OmegaConf

from dopd_torch.runner.options.config import Config

_PACKAGE = Path(__file__).resolve().parents[2]
# A wheel carries the configs inside the package; a checkout has them beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_GROUPS = ("problem", "algorithm", "experiment")


def run_name(overrides: list[str]) -> str:
    """A folder name that says what was set, such as `N=10,Q=5`."""
    swept = {key_of(arg) for arg in sys.argv[1:] if re.search(r"=(range\(|[^\[{'\"]*,)", arg)}
    given = {key_of(arg) for arg in sys.argv[1:]}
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


def _lenient(argument: str) -> str:
    """Make `key=` and `+key=` mean the same, and leave unknown keys to the schema to explain."""
    match = re.match(r"\+{0,2}([A-Za-z_][\w.]*)=(.*)", argument, re.DOTALL)
    if match is None or match[1].startswith("hydra"):
        return argument
    key, value = match.groups()
    if re.search(r"[^\x00-\x7f]|\w \(|/[^,]*=", value) and not re.match(r"""['"\[{]""", value):
        # A path that Hydra's grammar cannot read bare.
        value = "'" + value.replace("'", r"\'") + "'"
    known = key in _GROUPS or key in {field.name for field in fields(Config)}
    return f"{key}={value}" if known else f"++{key}={value}"


def load_config(*overrides: str) -> Config:
    """The config that the command line would make of these overrides."""
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        return Config.parse(plain(hydra.compose("config", [_lenient(item) for item in overrides])))


def plain(options: DictConfig) -> dict[str, Any]:
    return cast(
        dict[str, Any], OmegaConf.to_container(options, resolve=True, throw_on_missing=True)
    )


def for_hydra(arguments: list[str], scratch: str) -> list[str]:
    arguments = _without_new_folder([_lenient(argument) for argument in arguments], scratch)
    # Hydra's parser wants all overrides in one stretch.
    overrides = [item for item in arguments if re.match(r"[+~]*[A-Za-z_][\w./@]*=", item)]
    return [item for item in arguments if item not in overrides] + overrides


def _without_new_folder(arguments: list[str], scratch: str) -> list[str]:
    """A resumed run has its folder, and only rank 0 writes one: Hydra must not make another."""
    resuming = any(re.match(r"resume=(?!null$)", argument) for argument in arguments)
    if not resuming and int(os.environ.get("RANK", 0)) == 0:
        return arguments
    keys = ("hydra.run.dir", "hydra.sweep.dir")
    kept = [argument for argument in arguments if key_of(argument) not in keys]
    if resuming and kept != arguments:
        print(
            "note: a resumed run goes on in its own folder, not in hydra.run.dir", file=sys.stderr
        )
    return kept + [f"{key}='{scratch}'" for key in keys]
