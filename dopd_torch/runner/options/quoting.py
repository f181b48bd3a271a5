"""Puts quotes on what Hydra's grammar would refuse or change: a path, or an id such as 1.10."""

import os
import re
from contextlib import suppress
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

# One of several values between commas: in quotes, or else with the commas in its brackets.
_ITEM = re.compile(
    r"""\s*+('(?:\\.|[^'])*+'|"(?:\\.|[^"])*+"|(?:\[(?:\[.*?\]|[^]])*+\]|\(.*?\)|\{.*?\}|\\,|[^,])+)"""
)
_SWEEP = re.compile(r"(choice|range|glob|sort|shuffle|tag)\((.*)\)")
_LIST = re.compile(r"\[(.*)\]", re.DOTALL)


def parsed(override: str) -> Override:
    return OverridesParser.create().parse_overrides([override])[0]


def quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def as_value(value: str, sweeping: bool) -> str:
    """For any key: quote what cannot be read bare, and the name of a file that exists."""
    if re.search(r"[^\w./-]", value) and os.path.exists(os.path.expanduser(value)):
        return quoted(value)
    with suppress(HydraException):
        parsed(f"key={value}")
        return value
    if listed := _LIST.fullmatch(value):
        return "[" + ",".join(as_value(item.strip(), False) for item in listed[1].split(",")) + "]"
    if sweeping and "," in value:
        return ",".join(as_value(item.strip(), False) for item in value.split(","))
    return quoted(value)


def as_folder(value: str) -> str:
    """Bare text is kept as typed, so that a folder 007 or a,b keeps its name."""
    value = as_value(value, False)
    name = parsed(f"key={value}").value()
    return quoted(os.path.expanduser(str(name) if value.startswith(("'", '"')) else value))


def as_text(value: str, kind: Any, sweeping: bool) -> str:
    """For a key of `kind` str or list[str]: keep the spelling. A bare `null` still means none."""
    if sweeping and (call := _SWEEP.fullmatch(value)):
        return f"choice({as_text(call[2], kind, True)})" if call[1] == "choice" else value
    if sweeping:
        return ",".join(as_text(item.strip(), kind, False) for item in _ITEM.findall(value))
    if kind is str:
        return value if value == "null" else _as_spelt(value)
    if listed := _LIST.fullmatch(value):
        return "[" + ",".join(_as_spelt(item.strip()) for item in _ITEM.findall(listed[1])) + "]"
    return as_text(value, str, True)  # One id needs no brackets, and several get Hydra's advice.


def _as_spelt(text: str) -> str:
    with suppress(HydraException):
        override = parsed(f"key={text}")
        value = None if override.is_sweep_override() else override.value()
        if isinstance(value, str) or (type(value) is int and str(value) == text):
            return text
    return quoted(text)
