"""Keeps ids and names as they were typed, where Hydra would read 1.10 or true as something else."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from dopd_torch.errors import InputError, Note
from dopd_torch.runner.options.schema import find_target, parameter_kinds

# One of several values between commas: in quotes, or else with the commas in its brackets.
_ITEM = re.compile(
    r"""\s*+('(?:\\.|[^'])*+'|"(?:\\.|[^"])*+"|(?:\[(?:\[.*?\]|[^]])*+\]|\(.*?\)|\{.*?\}|\\,|[^,])+)"""
)
_SWEEP = re.compile(r"(choice|range|glob|sort|shuffle|tag)\((.*)\)")


def text_options(arguments: Sequence[str], conf: Path) -> dict[str, Any]:
    """The keys that take text, with their types, in the problem and algorithm that were named.

    Where none is named, as on resuming, they are those of all the built-in ones.
    """
    given = dict(item.lstrip("+").split("=", 1) for item in arguments if "=" in item)
    flags = {**given, **dict(pairwise(arguments))}
    folders = [conf, *(Path(flags[flag]) for flag in ("--config-dir", "-cd") if flag in flags)]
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
                found = _text_kinds(section.get(group, section), group)
                kinds |= {f"{group}.{key}": kind for key, kind in found.items()}
    return kinds


def _text_kinds(section: Any, group: str) -> dict[str, Any]:
    kinds = parameter_kinds(find_target(section, group))
    return {key: kind for key, kind in kinds.items() if kind in (str, list[str])}


def note_unquoted(section: dict[str, Any], group: str) -> None:
    """A YAML file has lost the text by the time that it is read, so all we can do is to say so."""
    for key in _text_kinds(section, group).keys() & section.keys():
        for item in section[key] if isinstance(section[key], list) else [section[key]]:
            if isinstance(item, float | bool):
                message = f"{group}.{key} is taken as '{item}'; in YAML, quotes keep its spelling"
                warnings.warn(message, Note, stacklevel=1)


def as_typed(value: str, kind: Any, sweeping: bool) -> str:
    """`value`, with quotes wherever Hydra would change its text. A bare `null` still means none."""
    if sweeping and (call := _SWEEP.fullmatch(value)):
        return f"choice({as_typed(call[2], kind, True)})" if call[1] == "choice" else value
    if sweeping:
        return ",".join(as_typed(item.strip(), kind, False) for item in _ITEM.findall(value))
    if kind is str:
        return value if value == "null" else _kept(value)
    if listed := re.fullmatch(r"\[(.*)\]", value, re.DOTALL):
        return "[" + ",".join(_kept(item.strip()) for item in _ITEM.findall(listed[1])) + "]"
    return as_typed(value, str, True)  # One id needs no brackets, and several get Hydra's advice.


def _kept(text: str) -> str:
    with suppress(HydraException):
        override = OverridesParser.create().parse_overrides([f"key={text}"])[0]
        value = None if override.is_sweep_override() else override.value()
        if isinstance(value, str) or (type(value) is int and str(value) == text):
            return text
    return quoted(text)


def quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()
