"""Node ids: when two spellings name one node, and in what order ids are listed."""

import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal

from dopd_torch.readers.messages import counted, quoted

_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]*)?")
_MAC = re.compile(r"[0-9a-f]{2}(?:[-:. ]?[0-9a-f]{2}){5}(?:(?:[-:. ]?[0-9a-f]{2}){2})?")


def find_id(ids: Sequence[str], wanted: str) -> int | None:
    """The index of the one id that `wanted` names: the same text or MAC address.

    Failing that, 7 finds 007 and 1.1 finds 1.10, but not the other way: typed zeros count.
    """
    wanted, number = wanted.strip(), _number(wanted.strip())
    is_bare = number is not None and wanted == f"{number.normalize():f}"
    for key in (str, identity, _number if is_bare else _mac):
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


def index_ids(texts: Sequence[str], notes: list[str]) -> tuple[list[str], dict[str, int]]:
    """The nodes that the texts name, in natural order, and the place of each text among them."""
    identities = {text: identity(text) for text in dict.fromkeys(texts)}
    spellings: dict[str, str] = {}
    for text in sorted(identities, key=len):
        spellings.setdefault(identities[text], text)
    ids = sorted(spellings.values(), key=natural_order)
    if merged := [text for text, node in identities.items() if spellings[node] != text]:
        example = f"{quoted(merged[0])} as {quoted(spellings[identities[merged[0]]])}"
        notes.append(f"Merged {counted(len(merged), 'other spelling')} of ids, such as {example}.")
    first_alike: dict[str, str] = {}
    pairs = [(first_alike.setdefault(_appearance(text), text), text) for text in ids]
    if twins := [(first, text) for first, text in pairs if first != text]:
        notes.append(
            f"Kept apart {counted(len(twins), 'pair')} of ids that look alike, such as "
            f"{quoted(twins[0][0])} and {quoted(twins[0][1])}; spell each node one way."
        )
    index = {identities[text]: position for position, text in enumerate(ids)}
    return ids, {text: index[node] for text, node in identities.items()}


def _appearance(text: str) -> str:
    """The id without case, accents, character width, punctuation, spaces and leading zeros."""
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text)).casefold()
    if re.fullmatch(r"[0-9](\.[0-9]+)?e[+-][0-9][0-9]", text):  # as a spreadsheet shows a number
        text = f"{Decimal(text).normalize():f}"
    if _NUMBER.fullmatch(text):
        return re.sub(r"^\+?0*(?=[0-9])|\.$", "", text)
    text = "".join(" " if unicodedata.category(char)[0] in "PZC" else char for char in text)
    # A gap between digits stays, as 10.1.11 and 10.11.1 do not look alike.
    return re.sub(r"(?<![0-9])(?: +|0+(?=[0-9]))| +(?![0-9 ])", "", text)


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
