"""JSON, and the table that a list of records in it makes."""

import json
import re
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from typing import Any

from dopd_torch.readers.messages import Refusal
from dopd_torch.readers.tables.table import Column, gather
from dopd_torch.readers.tables.text import bare_json

# Parsed JSON takes many times the memory of its text.
MAX_VALUES = 5_000_000

# Names in another code page leave these: a byte that has no letter, or the second half of one.
_STRAY_BACKSLASH = re.compile(r"\\(?:(?=x[89])|(?<=[^\0-\x7f].)|(?<=\\x[89]..))")
_NEXT_VALUE = re.compile(r"[^\s,]")
_NUMBER_BY_KEY = re.compile(r"""['"](\w+)['"]: ?(-?[\d.]+)""")

Record = dict[str, Any]
# How well a list suits a reader, by its objects' keys and their number.
Fit = Callable[[list[str], int], float]


def parse_json(text: str, limit: int, whole: str, parts: str, several: bool = False) -> object:
    """`whole` and `parts` name what the file should hold, for refusals.

    `several` admits one value after another, as in JSON Lines, and gives them as a list.
    """
    text = bare_json(text)
    if sum(map(text.count, ",[{")) > limit:
        cause = f"this JSON is over the limit of {limit:,} values"
        raise Refusal(cause, f"use a part of the {whole}")
    # Numbers stay text, so that an id keeps its spelling. Names may hold raw tabs.
    decoder = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str, strict=False)

    def load(text: str) -> list[object]:
        values: list[object] = []
        end = 0
        while start := _NEXT_VALUE.search(text, end):
            if values and not several:
                line, fix = text.count("\n", 0, start.start()) + 1, f"keep one object with {parts}"
                raise Refusal("more follows the end of this JSON", fix, line)
            value, end = decoder.raw_decode(text, start.start())
            values.append(value)
        return values

    try:
        try:
            values = load(text)
        except json.JSONDecodeError:
            values = load(_STRAY_BACKSLASH.sub(r"\\\\", text))
    except RecursionError:
        fix = f"give a plain list of {parts}"
        raise Refusal("this JSON is nested too deeply", fix) from None
    except json.JSONDecodeError as error:
        cause = f"this JSON is not valid ({error.msg.removesuffix(' at')} at column {error.colno})"
        fix = "correct it there, or export it again in full"
        raise Refusal(cause, fix, error.lineno) from None
    return values[0] if len(values) == 1 else values


def read_records(
    text: str, keeps: Callable[[str], bool], fit: Fit, notes: list[str]
) -> list[Column]:
    """The list of objects that fits best and its like, with a column for each key.

    Of lists that fit equally, the outermost counts. Records count as lines.
    """
    lists = _lists(parse_json(text, MAX_VALUES, "file", "records", several=True))
    if not lists:
        fix = "give a list with an object for each row, or a CSV file"
        raise Refusal("this JSON has no list of objects", fix)
    own = {
        place: {key for record in records[:100] for key in _cells(record, lists=False)}
        for place, records in lists.items()
    }
    best = max(lists, key=lambda place: fit(list(own[place]), len(lists[place])))
    # Pages or zones may each have a name of their own, as in {"NO1": [...], "NO2": [...]}.
    alike = [p for p in lists if len(own[p] & own[best]) >= 0.75 * len(own[p] | own[best])]
    alike = [place for place in alike if len(place) == len(best)]
    names = {place: {"list": " ".join(place)} if len(alike) > 1 else {} for place in alike}
    rows = [_cells(record) | names[place] for place in alike for record in lists[place]]
    keys = list(filter(keeps, dict.fromkeys(key for row in rows for key in row)))
    if len(keys) * len(rows) > 4 * MAX_VALUES:
        raise Refusal("this JSON's objects have too many keys", "give all the same")
    cells = ([row.get(key, "") for key in keys] for row in rows)
    return gather(dict(enumerate(keys)), enumerate(cells, start=1), notes)


def unpacked(column: Column, keeps: Callable[[str], bool]) -> list[Column]:
    """pandas saves a list of objects in one cell of a CSV. Its last numbers become columns."""
    if not any(text.startswith("[{") for text in column.texts):
        return [column]
    found = [dict(_NUMBER_BY_KEY.findall(text)) for text in column.texts]
    names = {key: f"{column.name}.{key}" for numbers in found for key in numbers}
    return [
        replace(column, name=names[key], texts=[numbers.get(key, "") for numbers in found])
        for key in [key for key in names if keeps(names[key])][:50]
    ] or [column]


def _lists(top: object) -> dict[tuple[str, ...], list[Record]]:
    """The objects in lists, outermost first, by the keys that lead there. This joins pages.

    Each has the names and ids of the objects around it, such as its station's.
    """
    lists = defaultdict(list)
    pending: deque[tuple[object, tuple[str, ...], Record, bool]] = deque([(top, (), {}, False)])
    while pending:
        item, place, labels, is_listed = pending.popleft()
        if isinstance(item, list):
            pending.extend((entry, place, labels, True) for entry in item)
        elif isinstance(item, dict):
            inner = {key: value for key, value in item.items() if isinstance(value, list | dict)}
            if is_listed:
                lists[place].append(item | {k: v for k, v in labels.items() if k not in item})
            if is_listed and inner:
                labels = labels | dict(islice(filter(_is_label, item.items()), 20))
            pending.extend((value, (*place, key), labels, False) for key, value in inner.items())
    return lists


def _is_label(entry: tuple[str, object]) -> bool:
    key, value = entry
    return isinstance(value, str) and (value[:1].isalpha() or key.lower().endswith("id"))


def _cells(record: Record, depth: int = 3, lists: bool = True) -> dict[str, str]:
    """Inner objects lend their keys. Of a list of them, such as revisions, the last counts."""
    cells: dict[str, str] = {}
    for key, value in record.items():
        if isinstance(value, list) and value and lists:
            value = value[-1]
        if isinstance(value, dict) and depth:
            for inner, cell in _cells(value, depth - 1, lists).items():
                cells[f"{key}.{inner}"] = cell
        elif not isinstance(value, list):
            cells[key] = str(value) if isinstance(value, str | bool) else ""
    return cells
