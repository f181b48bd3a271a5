"""Brings the dumps of routing daemons and maps into one shape: a list of nodes and one of links."""

import re
from collections.abc import Iterator
from typing import Any

from dopd_torch.readers.meshes.nodes import flattened, id_text, own_ids
from dopd_torch.readers.meshes.quality import INVERSE_TQ
from dopd_torch.readers.tables.records import Record

# The keys under which a document may hold its graphs, or its list of nodes.
_WRAPPERS = ("collection", "batadv", "vis", "JSON", "rows", "nodes")
_OLSR_TABLE = re.compile(r"^[ \t]*Table: (\w+)", re.MULTILINE)
# The columns of txtinfo's tables, under the names that jsoninfo gives them.
_OLSR_COLUMNS = {
    "topology": ("destinationIP", "lastHopIP", "lq", "nlq", "cost"),
    "links": ("localIP", "remoteIP", "hysteresis", "lq", "nlq", "cost"),
    "hna": ("destination", "gateway"),
    "mid": ("ipAddress",),
}
_DEFAULT_ROUTES = ("0.0.0.0/0", "::/0")
_VIS_LINES = re.compile(r'\s*(digraph \{\s*subgraph "cluster_|\{\s*"primary"\s*:\s*"[^"]*"\s*\})')


def is_dump(text: str) -> bool:
    """Whether it is OLSR's txtinfo, or batadv-vis's dot or lines of JSON."""
    olsr = re.search(r"Table: (Topology\s+Dest\. IP|Links\s+Local IP)", text[:100_000])
    return bool(olsr or _VIS_LINES.match(text))


def parse_dump(text: str) -> Record:
    """The JSON that the same daemon would have written."""
    if _VIS_LINES.match(text):
        nodes: list[Record] = []
        for line in text.lower().splitlines():
            macs = re.findall(r"(?:[0-9a-f]{2}:){5}[0-9a-f]{2}", line)
            if "primary" in line or "cluster_" in line:
                nodes.append({"primary": "".join(macs), "secondary": [], "neighbors": []})
            elif nodes and "label" not in line:
                nodes[-1]["secondary"] += macs
            elif label := re.search(r'label\W+([0-9.]+)"', line):  # A client has the label TT.
                nodes[-1]["neighbors"].append({"neighbor": "".join(macs[1:]), "metric": label[1]})
        return {"vis": nodes}
    _, *parts = _OLSR_TABLE.split(text)
    document: Record = {}
    for name, body in zip(map(str.lower, parts[::2]), parts[1::2], strict=True):
        for line in re.findall(r"^.*?[0-9].*", body, re.MULTILINE):  # Headings have no digit.
            cells = re.findall(r"[^\s;]+", re.sub(r":\d+\.\d{3}\b", "", line))  # Less any VTime.
            row = dict(zip(_OLSR_COLUMNS.get(name, ()), cells, strict=False))
            document.setdefault(name, []).append(row | {"aliases": cells[1:]})
    return document


def graph_records(document: object) -> Iterator[Record]:
    """Each graph in the document, with its `links`, and perhaps `nodes`, `metric` and so on."""
    pending: list[tuple[str, object]] = [("", document)]
    while pending:
        key, item = pending.pop()
        if isinstance(item, list):
            if graph := _of_reporting_nodes(item):
                yield graph | ({"metric": INVERSE_TQ} if key == "vis" else {})
            else:
                pending.extend((key, entry) for entry in reversed(item))
        elif isinstance(item, dict):
            if _records(item, "topology"):
                yield _of_olsr(item)
            elif isinstance(links := item.get("links", item.get("edges")), list):
                # HopGlass's graph.json, unlike Yanic's, is directed: from the neighbour that was
                # rated to the node that rated it. Babel's rxcost also rates the way back.
                hopglass = key == "batadv" and item.get("directed") is True
                graph = item | {
                    "links": links,
                    "reversed": hopglass or item.get("metric") == "rxcost",
                }
                yield graph | ({"metric": INVERSE_TQ} if hopglass else {})
            else:
                pending.extend((key, item[key]) for key in _WRAPPERS if key in item)


def _of_reporting_nodes(listed: list[Any]) -> Record | None:
    """Batadv-vis, BMX6 and OpenWiFiMap list each link in the node that reports it."""
    nodes = [flattened(entry) for entry in listed]
    links = [
        link | {"source": "".join(own_ids(node)[:1]), "target": far}
        for node in nodes
        for link in _records(node, "links") + _records(node, "neighbors")
        if (far := link.get("neighbor") or link.get("id") or link.get("name"))
        and link.keys().isdisjoint(["source", "src", "from"])
    ]
    return {"nodes": nodes, "links": links} if links else None


def _of_olsr(dump: Record) -> Record:
    """`mid` lists each node's other addresses. In `hna`, gateways announce the default route."""
    links, mid = _records(dump, "topology"), map(flattened, _records(dump, "mid"))
    nodes = {id_text(node.get("ipAddress")): node for node in mid}
    known = {address for node in nodes.values() for address in own_ids(node)}
    ends = {id_text(link.get(key)) for link in links for key in ("lastHopIP", "destinationIP")}
    nodes |= {address: {} for address in ends - known - {""}}
    for route in _records(dump, "hna"):
        if route.get("genmask") == "0" or route.get("destination") in _DEFAULT_ROUTES:
            nodes.setdefault(id_text(route.get("gateway")), {})["is_gateway"] = True
    return {"nodes": nodes, "links": links, "metric": "ETX"}


def _records(record: Record, key: str) -> list[Record]:
    listed = record.get(key)
    return [item for item in listed if isinstance(item, dict)] if isinstance(listed, list) else []
