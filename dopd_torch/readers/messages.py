"""The wording that all refusals and notes share."""

import os
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from dopd_torch.errors import InputError

FilePath = str | os.PathLike[str]
_Reader = TypeVar("_Reader", bound=Callable[..., object])


class Refusal(Exception):
    """Why the file cannot be read. The reader's `names_the_file` makes an `InputError` of it."""

    def __init__(self, cause: str, fix: str, line: int | None = None) -> None:
        self.cause, self.fix, self.line = cause, fix, line


def names_the_file(reader: _Reader) -> _Reader:
    """Puts the path before a reader's refusals, so that the code under it need not know it."""

    @wraps(reader)
    def read(path: FilePath, *args: Any, **kwargs: Any) -> object:
        try:
            return reader(path, *args, **kwargs)
        except Refusal as error:
            raise refusal(path, error.line, error.cause, error.fix) from None

    return cast(_Reader, read)


def refusal(path: FilePath, line: int | None, cause: str, fix: str) -> InputError:
    place = os.fspath(path) if line is None else f"{os.fspath(path)}, line {line}"
    message = f"{place}: {cause}; {fix}."
    # Text from the file must not break the line or send escape codes to a terminal.
    return InputError("".join(char if char.isprintable() else " " for char in message))


def quoted(text: str, width: int = 40) -> str:
    return repr(text if len(text) <= width else text[: width - 3] + "...")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(texts: list[str], most: int = 4) -> str:
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(quoted(text, 80) for text in texts[:most]) + more


def tally(places: Sequence[int] | np.ndarray, noun: str, what: str, place: str = "line") -> str:
    """As in "2 rows with no time (first: line 7)"."""
    return f"{counted(len(places), noun)} {what} (first: {place} {places[0]})"
