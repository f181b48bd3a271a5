"""Node ids: when two spellings name one node, and in what order ids are listed."""

import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal

_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]*)?")
_MAC = re.compile(r"[0-9a-f]{2}(?:[-:. ]?[0-9a-f]{2}){5}(?:(?:[-:. ]?[0-9a-f]{2}){2})?")


def find_id(ids: Sequence[str], wanted: str) -> int | None:
    """The index of the one id that `wanted` names: the same text, number or MAC address."""
    wanted = wanted.strip()
    for key in (str, identity, _number, _mac):
        if (target := key(wanted)) is not None:
            found = [index for index, text in enumerate(ids) if key(text) == target]
            if found:
                return found[0] if len(found) == 1 else None
    return None


def identity(text: str) -> str:
    """Equal for spellings of one node within a file.

    pandas writes 7 as 7.0 in a column that has blanks. Other equal numbers stay apart, since 1.1
    and 1.10 are different rooms or addresses.
    """
    if whole := re.fullmatch(r"(-?[0-9]+)[.,]0", text):
        return whole[1]
    return _mac(text) or unicodedata.normalize("NFC", text)


def natural_order(text: str) -> tuple[object, ...]:
    """A sort key: numbers by value, then MAC addresses, then names with n2 before n10."""
    if (number := _number(text)) is not None:
        return 0, number, text
    if mac := _mac(text):
        return 1, mac, text
    parts = re.split(r"([0-9]+)", text.casefold())
    return 2, [int(part) if index % 2 else part for index, part in enumerate(parts)], text


def _number(text: str) -> Decimal | None:
    return Decimal(text) if _NUMBER.fullmatch(text) else None


def _mac(text: str) -> str | None:
    text = text.lower()
    return re.sub(r"[-:. ]", "", text) if _MAC.fullmatch(text) else None
