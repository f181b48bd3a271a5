"""The wording that all refusals and notes share."""

import os

from dopd_torch.errors import InputError

FilePath = str | os.PathLike[str]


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
