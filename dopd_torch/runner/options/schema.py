"""The options that there are: the top level's, and the parameters of the classes that it names."""

import difflib
import inspect
import math
import os
import typing
from collections.abc import Callable, Iterable
from dataclasses import dataclass, make_dataclass
from pathlib import Path
from typing import Any

from hydra.utils import get_object
from omegaconf import OmegaConf
from omegaconf.errors import ValidationError

from dopd_torch.errors import InputError

_KINDS = {
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    str: "text",
    dict: "a group of options",
    Path: "a path",
    list[str]: "a list such as [0,7]",
    list[Path]: "a list of paths such as [a.csv,b.csv]",
}
_LEAST = {"N": 1, "T": 1, "Q": 1, "seed": 0, "runs": 1, "checkpoint_seconds": 0, "peer_timeout": 1}


@dataclass(frozen=True)
class Options:
    """The top-level keys. `conf/config.yaml` explains them."""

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

    def __post_init__(self) -> None:
        for name, least in _LEAST.items():
            value = getattr(self, name)
            if value is not None and not least <= value < math.inf:
                raise InputError(f"{name} must be {least} or more, not {value}")


def _unknown_key(key: str, known: Iterable[str], prefix: str) -> InputError:
    by_lower = {name.lower(): name for name in known}
    close = difflib.get_close_matches(key.lower(), by_lower, n=1)
    hint = f"choose from {', '.join(by_lower.values())}" if by_lower else "it takes none"
    if close:
        hint = f"did you mean {prefix}{by_lower[close[0]]}?"
    return InputError(f"there is no option {prefix}{key}; {hint}")


def find_target(section: Any, where: str) -> Any:
    if not isinstance(section, dict) or "_target_" not in section:
        raise InputError(f"{where} needs a _target_ that names its class")
    try:
        target = get_object(section["_target_"])
    except (ImportError, ValueError) as error:
        raise InputError(
            f"cannot import {section['_target_']} ({error.__cause__ or error}); "
            "run from the folder that holds its file, or put that folder on PYTHONPATH"
        ) from None
    if not callable(target):
        raise InputError(f"{section['_target_']} is not a class; give _target_ as module.Class")
    return target


def parameter_kinds(target: Callable[..., Any]) -> dict[str, Any]:
    """Each named parameter of a constructor, with the type that a config can give it, or None."""
    try:
        hints = typing.get_type_hints(target.__init__ if inspect.isclass(target) else target)
    except NameError:
        hints = {}
    kinds = {}
    for name, parameter in inspect.signature(target).parameters.items():
        if parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            options = (hints.get(name), *typing.get_args(hints.get(name)))
            kinds[name] = next((kind for kind in options if kind in list(_KINDS)), None)
    return kinds


def text_kinds(section: Any, group: str) -> dict[str, Any]:
    """The options of a section's class that take text, or a list of texts."""
    kinds = parameter_kinds(find_target(section, group))
    return {key: kind for key, kind in kinds.items() if kind in (str, list[str])}


def checked_arguments(
    target: Callable[..., Any], given: dict[str, Any], prefix: str, hidden: Iterable[str] = ()
) -> dict[str, Any]:
    """`given` with each value in the type that `target` declares. `hidden` may not be given."""
    kinds = {name: kind for name, kind in parameter_kinds(target).items() if name not in hidden}
    parameters = inspect.signature(target).parameters
    for name in kinds:
        if name not in given and parameters[name].default is inspect.Parameter.empty:
            raise InputError(f"{prefix}{name} is missing; give it a value")
    arguments = {}
    for name, value in given.items():
        if name not in kinds:
            raise _unknown_key(name, kinds, prefix)
        if isinstance(value, dict) and "_target_" in value and kinds[name] is not dict:
            inner = find_target(value, prefix + name)
            options = {key: item for key, item in value.items() if key != "_target_"}
            value = inner(**checked_arguments(inner, options, f"{prefix}{name}."))
        elif kinds[name] and not (value is None and parameters[name].default is None):
            value = _converted(value, kinds[name], prefix + name)
        arguments[name] = value
    return arguments


def as_list(value: Any) -> list[Any]:
    """A single item needs no brackets."""
    return value if isinstance(value, list) else [value]


def _converted(value: Any, kind: Any, key: str) -> Any:
    if kind is dict and isinstance(value, dict):
        return value
    if kind in (list[str], list[Path]):
        value = as_list(value)
    if kind == list[Path]:
        return [_converted(item, Path, key) for item in value]
    if kind is Path and type(value) in (str, int):  # A folder may be named 2024.
        return Path(os.path.expanduser(str(value)))
    if kind is int and isinstance(value, float) and value.is_integer():
        value = int(value)  # T=1e5
    holder = OmegaConf.structured(make_dataclass("Holder", [("value", kind)]))
    try:
        holder.value = value
    except ValidationError:
        raise InputError(f"{key} must be {_KINDS[kind]}, not {value!r}") from None
    return typing.cast(Any, OmegaConf.to_object(holder)).value
