"""The command line: Hydra composes the config, and every refusal is one line."""

import hashlib
import os
import re
import sys
import tempfile
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from dopd_torch.errors import InputError
from dopd_torch.network.distributed import PeerLost
from dopd_torch.runner.config import Config
from dopd_torch.runner.loop import run

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the configs inside the package; a checkout has them beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_GROUPS = ("problem", "algorithm", "experiment")


def run_name(overrides: list[str]) -> str:
    """A folder name that says what was set, such as `N=10,Q=5`."""
    swept = {_key(arg) for arg in sys.argv[1:] if re.search(r"=(range\(|[^\[{'\"]*,)", arg)}
    given = {_key(arg) for arg in sys.argv[1:]}
    # In a sweep, leave out what the command line set for all runs alike.
    differing = [item for item in overrides if _key(item) in swept or _key(item) not in given]
    whole = ",".join(item.lstrip("+") for item in differing or overrides) or "default"
    name = re.sub(r"[^\w=,.+-]", "", re.sub(r"(?<==)[^,]*[/\\]", "", whole))
    if len(name) > 100 or (differing and name != whole):  # Shortened names must stay distinct.
        name = f"{name[:100]}-{hashlib.sha256(whole.encode()).hexdigest()[:4]}"
    return name


def _key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


OmegaConf.register_new_resolver("run_name", run_name, replace=True)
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
    plain = key in _GROUPS or key in {field.name for field in fields(Config)}
    return f"{key}={value}" if plain else f"++{key}={value}"


def load_config(*overrides: str) -> Config:
    """The config that the command line would make of these overrides."""
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        return Config.parse(_plain(hydra.compose("config", [_lenient(item) for item in overrides])))


def _plain(options: DictConfig) -> dict[str, Any]:
    return cast(
        dict[str, Any], OmegaConf.to_container(options, resolve=True, throw_on_missing=True)
    )


_EXPLAINED = (InputError, PeerLost, HydraException, OmegaConfBaseException, YAMLError, OSError)


def _job(options: DictConfig) -> None:
    job = HydraConfig.get()
    folder = Path(job.runtime.output_dir)
    try:
        if options.resume is not None and job.mode == hydra.types.RunMode.MULTIRUN:
            raise InputError("resume takes one run folder at a time; leave -m out")
        run(_plain(options), folder, given=[_key(item) for item in job.overrides.task])
    finally:
        if folder != Path.cwd():
            with suppress(OSError):
                folder.rmdir()  # Hydra makes the folder even for a run that is refused.


def _one_line(error: BaseException) -> str:
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).partition("/")
        return f"there is no {group} {name}; choose from {', '.join(error.options)}"
    if isinstance(error, YAMLError):
        return "a YAML file is malformed: " + " ".join(str(error).split())
    text = (str(error) or str(error.__cause__)).strip().splitlines()[0]
    if text.startswith("Ambiguous value"):
        return f"{text}; add -m to sweep over the values, or write a list as [a,b]"
    if hasattr(error, "override"):
        return f"cannot read {error.override.lstrip('+')!r} ({text}); write options as key=value"
    return text


def _without_new_folder(arguments: list[str], scratch: str) -> list[str]:
    """A resumed run has its folder, and only rank 0 writes one: Hydra must not make another."""
    resuming = any(re.match(r"resume=(?!null$)", argument) for argument in arguments)
    if not resuming and int(os.environ.get("RANK", 0)) == 0:
        return arguments
    keys = ("hydra.run.dir", "hydra.sweep.dir")
    kept = [argument for argument in arguments if _key(argument) not in keys]
    if resuming and kept != arguments:
        print(
            "note: a resumed run goes on in its own folder, not in hydra.run.dir", file=sys.stderr
        )
    return kept + [f"{key}='{scratch}'" for key in keys]


def main() -> None:
    sys.path.append(os.getcwd())  # For a _target_ in the user's own file.
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, and we choose what to show.
    failures = []

    def fail(error: Exception) -> None:
        print(f"error: {_one_line(error)}", file=sys.stderr, flush=True)
        if int(os.environ.get("WORLD_SIZE", 1)) > 1:
            os._exit(1)  # An orderly exit would wait on transfers that can never finish.
        failures.append(error)

    @hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")
    def each_job(options: DictConfig) -> None:
        try:
            _job(options)
        except _EXPLAINED as error:  # A sweep goes on with its other runs.
            fail(error)

    try:
        with tempfile.TemporaryDirectory() as scratch:
            arguments = [_lenient(argument) for argument in sys.argv[1:]]
            sys.argv[1:] = _options_first(_without_new_folder(arguments, scratch))
            each_job()
    except _EXPLAINED as error:
        fail(error)
    except KeyboardInterrupt:
        sys.exit(130)
    if failures:
        sys.exit(1)


def _options_first(arguments: list[str]) -> list[str]:
    """Hydra's parser wants all overrides in one stretch."""
    overrides = [item for item in arguments if re.match(r"[+~]*[A-Za-z_][\w./@]*=", item)]
    return [item for item in arguments if item not in overrides] + overrides
