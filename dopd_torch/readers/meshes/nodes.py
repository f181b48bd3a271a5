"""What the node records of a mesh's JSON say: ids, who is online or a gateway, and places."""

from dataclasses import dataclass

import numpy as np

from dopd_torch.readers.meshes.quality import Record, number
from dopd_torch.readers.tables.table import MAX_CELL_LENGTH

_DEGREE_KEYS = [("longitude", "latitude"), ("lng", "lat"), ("lon", "lat")]


@dataclass(frozen=True)
class Node:
    id: str
    aliases: list[str]  # by which links may name it
    online: bool
    gateway: bool
    degrees: tuple[float, float] | None  # longitude and latitude
    xy: tuple[float, float] | None


def flattened(record: object) -> Record:
    """A record's own fields, over those that formats nest in it."""
    if not isinstance(record, dict):
        return {"id": record}
    for key in ("properties", "nodeinfo", "flags", "location", "position"):
        if isinstance(record.get(key), dict):
            record = record[key] | record
    return record


def id_text(value: object) -> str:
    """An id as one line of text, or "" if the value is none."""
    if not isinstance(value, str) or len(value) > MAX_CELL_LENGTH:
        return ""
    if not value.isprintable():
        value = "".join(char if char.isprintable() else " " for char in value)
    return " ".join(value.split())


def read_nodes(listed: object) -> list[Node]:
    """From a list or an object keyed by id. A node with no id goes by its key or place."""
    if isinstance(listed, list):
        listed = {str(place): record for place, record in enumerate(listed)}
    if not isinstance(listed, dict):
        return []
    return [_node(flattened(record), key) for key, record in listed.items()]


def _node(record: Record, key: str) -> Node:
    names = [id_text(record.get(name)) for name in ("node_id", "id")]
    if not any(names):
        names = [id_text(key)] if not key.isdigit() else [id_text(record.get("name")), id_text(key)]
    addresses = record.get("local_addresses")
    names += map(id_text, addresses) if isinstance(addresses, list) else []
    own, *aliases = [name for name in names if name] or ["?"]
    offline = any(record.get(flag) in (False, "false", "0") for flag in ("is_online", "online"))
    # Meshviewer's "gateway" holds the id of the one that the node uses.
    gateway = record.get("is_gateway") in (True, "true", "1") or record.get("gateway") is True
    degrees = next(filter(None, (_point(record, *keys) for keys in _DEGREE_KEYS)), None)
    # Routers whose place was never set report 0, 0.
    if degrees and (degrees == (0, 0) or abs(degrees[0]) > 180 or abs(degrees[1]) > 90):
        degrees = None
    return Node(own, aliases, not offline, gateway, degrees, _point(record, "x", "y"))


def _point(record: Record, x_key: str, y_key: str) -> tuple[float, float] | None:
    x, y = number(record.get(x_key)), number(record.get(y_key))
    return (x, y) if np.isfinite(x + y) else None


def positions(nodes: list[Node], index: dict[str, int], count: int) -> np.ndarray | None:
    on_earth = any(node.degrees for node in nodes)
    position = np.full((count, 2), np.nan)
    for node in nodes:
        if point := node.degrees if on_earth else node.xy:
            position[index[node.id]] = point
    return None if np.isnan(position).all() else position
