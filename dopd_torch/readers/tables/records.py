"""JSON, and the table that a list of records in it makes."""

import json
import re
from collections.abc import Callable

from dopd_torch.readers.messages import FilePath, refusal
from dopd_torch.readers.tables.table import Column, gather
from dopd_torch.readers.tables.text import bare_json

# Parsed JSON takes many times the memory of its text.
MAX_VALUES = 5_000_000

# Names in another code page leave these: a byte that has no letter, or the second half of one.
_STRAY_BACKSLASH = re.compile(r"\\(?:(?=x[89])|(?<=[^\0-\x7f].)|(?<=\\x[89]..))")


def parse_json(path: FilePath, text: str, limit: int, whole: str, parts: str) -> object:
    """`whole` and `parts` name what the file should hold, for refusals."""
    text = bare_json(text)
    if sum(map(text.count, ",[{")) > limit:
        cause = f"this JSON is over the limit of {limit:,} values"
        raise refusal(path, None, cause, f"use a part of the {whole}")
    # Numbers stay text, so that an id keeps its spelling. Names may hold raw tabs.
    decoder = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str, strict=False)
    start = len(text) - len(text.lstrip())
    try:
        try:
            value, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError:
            text = _STRAY_BACKSLASH.sub(r"\\\\", text)
            value, end = decoder.raw_decode(text, start)
    except RecursionError:
        fix = f"give a plain list of {parts}"
        raise refusal(path, None, "this JSON is nested too deeply", fix) from None
    except json.JSONDecodeError as error:
        cause = f"this JSON is not valid ({error.msg.removesuffix(' at')} at column {error.colno})"
        fix = "correct it there, or export it again in full"
        raise refusal(path, error.lineno, cause, fix) from None
    if rest := text[end:].lstrip():
        line = text.count("\n", 0, -len(rest)) + 1
        fix = f"keep one object with {parts}"
        raise refusal(path, line, "more follows the end of this JSON", fix)
    return value


def read_records(
    path: FilePath, text: str, keeps: Callable[[str], bool], notes: list[str]
) -> list[Column]:
    """The longest list of objects, with a column for each key. Records count as lines."""
    if re.match(r"\s*+\{.*\}[ \t]*+\n\s*+\{", text):  # JSON Lines
        text = "[" + re.sub(r"\}(?=[ \t]*+\n\s*+\{)", "},", text) + "]"
    records: list[dict[str, object]] = []
    pending = [parse_json(path, text, MAX_VALUES, "file", "records")]
    while pending:
        item = pending.pop()
        if isinstance(item, dict):
            pending.extend(item.values())
        elif isinstance(item, list):
            objects = [entry for entry in item if isinstance(entry, dict)]
            records = max(records, objects, key=len)
            pending.extend(objects)
    rows = [_cells(record) for record in records]
    keys = list(filter(keeps, dict.fromkeys(key for row in rows for key in row)))
    if not rows:
        fix = "give a list with an object for each row, or a CSV file"
        raise refusal(path, None, "this JSON has no list of objects", fix)
    if len(keys) * len(rows) > 4 * MAX_VALUES:
        raise refusal(path, None, "this JSON's objects have too many keys", "give all the same")
    cells = ([row.get(key, "") for key in keys] for row in rows)
    return gather(path, dict(enumerate(keys)), enumerate(cells, start=1), notes)


def _cells(record: dict[str, object], depth: int = 3) -> dict[str, str]:
    """Inner objects lend their keys. Of a list of them, such as revisions, the last counts."""
    cells: dict[str, str] = {}
    for key, value in record.items():
        if isinstance(value, list) and value:
            value = value[-1]
        if isinstance(value, dict) and depth:
            for inner, cell in _cells(value, depth - 1).items():
                cells[f"{key}.{inner}"] = cell
        else:
            cells[key] = str(value) if isinstance(value, str | bool) else ""
    return cells
