"""Distributed online primal-dual optimisation under shared constraints."""

import importlib.util
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

_script = Path((sys.argv or [""])[0])
_is_command_line = _script.stem == "dopd" or _script.parts[-2:] == ("experiments", "train.py")

if TYPE_CHECKING or not _is_command_line:
    from dopd_torch.public import *  # noqa: F403
    from dopd_torch.public import __all__ as __all__
else:
    # It can answer --help, or a mistyped option, in less time than importing torch takes.
    def __getattr__(name: str) -> Any:
        if importlib.util.find_spec(f"{__name__}.{name}"):
            return importlib.import_module(f"{__name__}.{name}")
        return getattr(importlib.import_module("dopd_torch.public"), name)
