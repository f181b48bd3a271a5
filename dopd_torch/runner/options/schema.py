"""Checks a config against the constructors that it names, and builds from it."""

import difflib
import inspect
import os
import typing
from collections.abc import Callable, Iterable
from dataclasses import field, make_dataclass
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


def unknown_key(key: str, known: Iterable[str], prefix: str = "") -> InputError:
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
        return get_object(section["_target_"])
    except (ImportError, ValueError) as error:
        raise InputError(
            f"cannot import {section['_target_']} ({error.__cause__ or error}); "
            "run from the folder that holds its file, or put that folder on PYTHONPATH"
        ) from None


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
            raise unknown_key(name, kinds, prefix)
        if isinstance(value, dict) and "_target_" in value and kinds[name] is not dict:
            inner = find_target(value, prefix + name)
            options = {key: item for key, item in value.items() if key != "_target_"}
            value = inner(**checked_arguments(inner, options, f"{prefix}{name}."))
        elif kinds[name] and not (value is None and parameters[name].default is None):
            value = _converted(value, kinds[name], prefix + name)
        arguments[name] = value
    return arguments


def _converted(value: Any, kind: Any, key: str) -> Any:
    if kind is dict and isinstance(value, dict):
        return value
    if kind == list[Path]:
        return [
            _converted(item, Path, key) for item in (value if isinstance(value, list) else [value])
        ]
    if kind is Path and type(value) in (str, int):  # A folder may be named 2024.
        return Path(os.path.expanduser(str(value)))
    if kind == list[str] and not isinstance(value, list):
        value = [value]
    if kind is int and isinstance(value, float) and value.is_integer():
        value = int(value)  # T=1e5
    holder = OmegaConf.structured(make_dataclass("Holder", [("value", kind, field())]))
    try:
        holder.value = value
    except ValidationError:
        raise InputError(f"{key} must be {_KINDS[kind]}, not {value!r}") from None
    return typing.cast(Any, OmegaConf.to_object(holder)).value
