"""The command line: Hydra composes the config, and every refusal is one line."""

import os
import re
import sys
import tempfile
from contextlib import chdir, suppress
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import (
    ConfigCompositionException,
    HydraException,
    MissingConfigException,
    OverrideParseException,
)
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from dopd_torch.errors import InputError, PeerLost
from dopd_torch.runner.loop import run
from dopd_torch.runner.options.arguments import (
    CONF,
    as_dict,
    composed,
    for_hydra,
    is_resuming,
    is_sweep,
    key_of,
)
from dopd_torch.runner.options.config import Config
from dopd_torch.runner.options.manifest import resumed_config
from dopd_torch.runner.options.quoting import parsed
from dopd_torch.runner.ranks import launched_as

_EXPLAINED = (InputError, PeerLost, HydraException, OmegaConfBaseException, YAMLError, OSError)


def _job(options: DictConfig) -> None:
    job = HydraConfig.get()
    folder = Path(job.runtime.output_dir)
    try:
        if options.resume is not None and job.mode == hydra.types.RunMode.MULTIRUN:
            raise InputError("resume takes one run folder at a time; leave -m out")
        values = as_dict(options)
        if Path.cwd() != Path(job.runtime.cwd):  # Paths start where the command was typed.
            with chdir(job.runtime.cwd):
                values = Config.parse(values).stored()
        run(values, folder, given=[key_of(item) for item in job.overrides.task])
    finally:
        if folder != Path.cwd():
            with suppress(OSError):
                folder.rmdir()  # Hydra makes the folder even for a run that is refused.


def _print_resumed(overrides: list[str]) -> None:
    """`--cfg job` of a resumed run, whose config Hydra does not know."""
    overrides = [item for item in overrides if not item.startswith("hydra")]
    options, given = composed(overrides), [key_of(item) for item in overrides]
    folder = Config.parse(options).resume
    assert folder is not None
    stored = resumed_config(folder, options, given).stored() | {"resume": str(folder)}
    print(OmegaConf.to_yaml(stored), end="")


def _one_line(error: BaseException) -> str:
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).partition("/")
        return f"there is no {group} {name}; choose from {', '.join(error.options)}"
    if isinstance(error, YAMLError):
        return "a YAML file is malformed: " + " ".join(str(error).split())
    text = (str(error) or str(error.__cause__)).strip().splitlines()[0]
    if isinstance(error, ConfigCompositionException) and _sweeps_unasked():
        return f"{text}; add -m to sweep over the values, or write a list as [a,b]"
    if isinstance(error, OverrideParseException):
        return f"cannot read {error.override.lstrip('+')!r} ({text}); write options as key=value"
    return text


def _sweeps_unasked() -> bool:
    given = [item for item in sys.argv[1:] if "=" in item and not item.startswith("-")]
    return not is_sweep(sys.argv) and any(parsed(item).is_sweep_override() for item in given)


def main() -> None:
    sys.path.append(os.getcwd())  # For a _target_ in the user's own file.
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, and we choose what to show.
    failures = []

    def fail(error: Exception) -> None:
        print(f"error: {_one_line(error)}", file=sys.stderr, flush=True)
        # All ranks refuse input together; anything else befalls one alone.
        if not isinstance(error, InputError) and launched_as()[1] > 1:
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
            flags, overrides = for_hydra(sys.argv[1:], scratch, launched_as()[0] == 0)
            wants_config = re.search(r"(^| )(--cfg|-c)[ =](job|all)", " ".join(flags))
            if wants_config and is_resuming(overrides):
                _print_resumed(overrides)
            else:
                sys.argv[1:] = flags + overrides
                each_job()
    except _EXPLAINED as error:
        fail(error)
    except KeyboardInterrupt:
        sys.exit(130)
    if failures:
        sys.exit(1)
