"""What the node records of a mesh's JSON say: ids, who is online or a gateway, and places."""

from dataclasses import dataclass

import numpy as np

from dopd_torch.readers.meshes.quality import number
from dopd_torch.readers.tables.records import Record
from dopd_torch.readers.tables.table import MAX_CELL_LENGTH

_NESTED = ["value", "main", "properties", "nodeinfo", "flags", "location", "position"]
_NESTED += ["olsr_ipv4", "olsr_ipv6"]
_ID_KEYS = ("node_id", "id", "_id", "primary", "ipAddress")
_ALIAS_KEYS = ("local_addresses", "secondary", "aliases")
_DEGREE_KEYS = [("longitude", "latitude"), ("lng", "lat"), ("lon", "lat")]


@dataclass(frozen=True)
class Node:
    id: str
    aliases: list[str]  # by which links may name it
    hostname: str
    online: bool
    gateway: bool
    next_hop: str  # on its way to a gateway
    degrees: tuple[float, float] | None  # longitude and latitude
    xy: tuple[float, float] | None


def flattened(record: object) -> Record:
    """A record's own fields, over those that formats nest in it."""
    if not isinstance(record, dict):
        return {"id": record}
    for key in _NESTED:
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


def own_ids(record: Record, key: str = "") -> list[str]:
    """A node's id, and then its other addresses. `key` is its key or place among the nodes."""
    names = [record.get(name) for name in _ID_KEYS]
    if not any(map(id_text, names)):
        names = [key] if key and not key.isdigit() else [record.get("name"), key]
    for addresses in (record.get(name) for name in _ALIAS_KEYS):
        for address in addresses if isinstance(addresses, list) else []:
            names.append(address.get("ipAddress") if isinstance(address, dict) else address)
    return list(filter(None, map(id_text, [*names, record.get("mac")])))


def _node(record: Record, key: str) -> Node:
    own, *aliases = own_ids(record, key) or ["?"]
    hostname = id_text(record.get("hostname") or record.get("label") or record.get("name"))
    offline = any(record.get(flag) in (False, "false", "0") for flag in ("is_online", "online"))
    online = not offline and record.get("unseen") is not True
    # Meshviewer's "gateway" holds the id of the one that the node uses.
    gateway = record.get("is_gateway") in (True, "true", "1") or record.get("gateway") is True
    if isinstance(record.get("latlng"), list):
        record = dict(zip(["lat", "lng"], record["latlng"], strict=False)) | record
    degrees = next(filter(None, (_point(record, *keys) for keys in _DEGREE_KEYS)), None)
    # Routers whose place was never set report 0, 0.
    if degrees and (degrees == (0, 0) or abs(degrees[0]) > 180 or abs(degrees[1]) > 90):
        degrees = None
    next_hop = id_text(record.get("gateway_nexthop"))
    return Node(
        own, aliases, hostname, online, gateway, next_hop, degrees, _point(record, "x", "y")
    )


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
