"""From the lists of nodes and links in a mesh's export to its live links and its gateways."""

from collections import defaultdict
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dopd_torch.readers.meshes import formats
from dopd_torch.readers.meshes.ids import identity, index_ids
from dopd_torch.readers.meshes.link_table import LinkTable, are_few, clipped, is_possible
from dopd_torch.readers.meshes.nodes import Node, flattened, id_text, positions, read_nodes
from dopd_torch.readers.meshes.quality import UnknownMetric, delivery_ratios
from dopd_torch.readers.messages import Refusal, counted, quoted, tally
from dopd_torch.readers.tables.records import MAX_VALUES, Record, parse_json

MAX_GRAPHS = 1000

_TUNNEL_WORDS = ("vpn", "tunnel", "fastd", "l2tp", "wireguard")
_ENDS = [("source", "target"), ("src", "dst"), ("from", "to")]
_ENDS += [("lastHopIP", "destinationIP"), ("localIP", "remoteIP")]


class _Graph(NamedTuple):
    nodes: list[Node]
    ratios: dict[tuple[str, str], float]  # by sender and receiver, dead links included
    tunnels: list[tuple[tuple[str, str], bool]]  # the ends, and whether it is up


def read_mesh(text: str, notes: list[str]) -> LinkTable:
    """One row for each live directed radio or cable link, sorted by sender and receiver."""
    graphs = _read_graphs(_document(text), notes)
    nodes = [node for graph in graphs for node in graph.nodes]
    pairs = [pair for graph in graphs for pair in graph.ratios]
    pairs += [pair for graph in graphs for pair, _ in graph.tunnels]
    ends = [end for pair in pairs for end in pair]
    ids, index = index_ids([node.id for node in nodes] + ends, notes)
    listed = {index[node.id] for node in nodes}
    if nodes and (unlisted := [text for k, text in enumerate(ids) if k not in listed]):
        count = counted(len(unlisted), "node")
        notes.append(f"Added {count} that only links name, such as {quoted(unlisted[0])}.")
    if len(graphs) == 1 and (repeats := len(nodes) - len(listed)):
        notes.append(f"Merged {counted(repeats, 'node')} with an earlier one of the same id.")
    if offline := listed - {index[node.id] for node in nodes if node.online}:
        notes.append(f"Took {counted(len(offline), 'offline node')} to have no links.")

    gateways = _gateways(graphs, index, offline, notes)
    live = _live_links(graphs, index, offline, notes)
    src, dst = np.array(list(live), dtype=np.int64).T.copy()
    pdr = clipped(np.array(list(live.values())), notes)
    position = positions(nodes, index, len(ids))
    hostnames = {ids[index[n.id]]: n.hostname for n in nodes if n.hostname not in ("", n.id)}
    sinks, absent = ([ids[k] for k in sorted(some)] for some in (gateways, offline))
    return LinkTable(ids, src, dst, pdr, None, notes, sinks, position, hostnames, absent)


def _document(text: str) -> object:
    if not formats.is_dump(text):
        return parse_json(text, MAX_VALUES, "mesh", "nodes and links")
    if text.count("\n") > (most_lines := MAX_VALUES // 5):
        raise Refusal(f"over the limit of {most_lines:,} lines", "use a part of it")
    return formats.parse_dump(text)


def _live_links(
    graphs: list[_Graph], index: dict[str, int], offline: set[int], notes: list[str]
) -> dict[tuple[int, int], float]:
    """The best ratio that any graph gives, by sender and receiver."""
    best: dict[tuple[int, int], float] = defaultdict(float)
    for graph in graphs:
        for (sender, receiver), ratio in graph.ratios.items():
            if offline.isdisjoint(pair := (index[sender], index[receiver])):
                best[pair] = max(best[pair], ratio)
    live = {pair: best[pair] for pair in sorted(best) if best[pair] > 0}
    if not live:
        cause = "this file has no live link between two online nodes, apart from tunnels"
        raise Refusal(cause, "give an export that has radio or cable links")
    if dead := len(best) - len(live):
        notes.append(f"Left out {counted(dead, 'dead link')}, counting each direction.")
    return live


def _gateways(
    graphs: list[_Graph], index: dict[str, int], offline: set[int], notes: list[str]
) -> set[int]:
    """The nodes that are marked so, the ends of tunnels, and the uplinks."""
    nodes = [node for graph in graphs for node in graph.nodes]
    gateways = {index[node.id] for node in nodes if node.gateway and node.online}
    tunnels = [tunnel for graph in graphs for tunnel in graph.tunnels]
    for (sender, receiver), up in tunnels:
        if up and offline.isdisjoint(pair := (index[sender], index[receiver])):
            gateways.update(pair)
    if tunnels:
        count, down = counted(len(tunnels), "tunnel"), sum(not up for _, up in tunnels)
        but = f", but for {down:,} that deliver nothing" if down else ""
        notes.append(f"Left out {count}, whose ends count as gateways{but}.")
    if uplinks := {index[node] for graph in graphs for node in _uplinks(graph)} - gateways:
        count = counted(len(uplinks), "node")
        notes.append(f"Took {count} as gateways, since their gateway_nexthop is outside the mesh.")
    return gateways | uplinks


def _uplinks(graph: _Graph) -> list[str]:
    """The nodes whose tunnel the file leaves out: they send to a stranger, or to a gateway that
    they have no link to."""
    known, tunnelled = _by_address(graph.nodes), {end for ends, _ in graph.tunnels for end in ends}
    linked = {identity(end) for pair in graph.ratios for end in pair} | known.keys()
    return [
        node.id
        for node in graph.nodes
        if node.next_hop and node.online and node.id not in tunnelled
        if (hop := identity(node.next_hop)) not in linked
        or (hop in known and known[hop].gateway and (node.id, known[hop].id) not in graph.ratios)
    ]


def _by_address(nodes: list[Node]) -> dict[str, Node]:
    aliases = {identity(alias): node for node in nodes for alias in node.aliases}
    return aliases | {identity(node.id): node for node in nodes}


def _read_graphs(document: object, notes: list[str]) -> list[_Graph]:
    records = list(formats.graph_records(document))
    if not records:
        only_nodes = isinstance(document, dict) and "nodes" in document
        cause = "this JSON has " + ("nodes but no links" if only_nodes else 'no "links" list')
        fix = "give a NetworkGraph, meshviewer.json, graph.json, a daemon's topology or a table"
        raise Refusal(cause, fix)
    if len(records) > MAX_GRAPHS:
        cause = f"this JSON is over the limit of {MAX_GRAPHS:,} graphs"
        raise Refusal(cause, "keep those of one mesh")
    graphs, unread = [], []
    for record in records:
        try:
            graphs.append(_read_graph(record, notes))
        except UnknownMetric as error:
            unread.append(error)
    notes[:] = dict.fromkeys(notes)
    if unread and not any(graph.ratios for graph in graphs):
        raise unread[0]
    if unread:
        notes.append(f"Skipped {counted(len(unread), 'graph')}, as {unread[0].cause}.")
    if len(graphs) > 1:
        notes.append(f"Merged {len(graphs):,} graphs, keeping the best of each link.")
    return graphs


def _read_graph(graph: Record, notes: list[str]) -> _Graph:
    nodes = read_nodes(graph.get("nodes"))
    links = [flattened(link) for link in graph["links"]]
    ends = _ends(links, nodes, notes)
    if graph.get("reversed"):
        ends = [(target, source) for source, target in ends]
    named = [k for k, pair in enumerate(ends) if all(pair)]
    tunnels = {k for k in named if _is_tunnel(links[k])}
    radio = [k for k in named if k not in tunnels and len(set(map(identity, ends[k]))) == 2]
    if loops := len(named) - len(tunnels) - len(radio):
        notes.append(f"Skipped {counted(loops, 'link')} from a node to itself.")

    stated = dict(zip(radio, delivery_ratios(graph, [links[k] for k in radio], notes), strict=True))
    # OpenWISP keeps a link that is down, with its last cost.
    down = {k for k in named if links[k].get("status") == "down"}
    with suppress(UnknownMetric):  # A tunnel needs no quality, but it may have the quality 0.
        each = delivery_ratios(graph, links, []) if tunnels else []
        down |= {k for k in tunnels if not any(each[k])}
    stated |= {k: [0.0] * len(stated[k]) for k in down & stated.keys()}
    possible = {k: pair for k, pair in stated.items() if all(map(is_possible, pair))}
    faults = {
        "no source or target": sorted(set(range(len(links))) - set(named)),
        "a missing or impossible quality": [k for k in radio if k not in possible],
    }
    for fault, places in faults.items():
        if places:
            found = tally(np.add(places, 1), "link", f"with {fault}", "link")
            if not are_few(len(places), len(links) - len(tunnels)):
                fix = "correct or remove them"
                raise Refusal(f"this file has {found}, of {len(links):,}", fix)
            notes.append(f"Skipped {found}.")

    ratios: dict[tuple[str, str], float] = defaultdict(float)
    for k, pair in possible.items():
        for way, ratio in zip([ends[k], (ends[k][1], ends[k][0])], pair, strict=False):
            ratios[way] = max(ratios[way], ratio)
    if graph.get("directed") is not True:
        # One value holds both ways, unless the way back has an entry of its own.
        ratios = {(target, source): ratio for (source, target), ratio in ratios.items()} | ratios
    return _Graph(nodes, ratios, [(ends[k], k not in down) for k in tunnels])


def _ends(links: list[Record], nodes: list[Node], notes: list[str]) -> list[tuple[str, str]]:
    """The ids at the ends of each link, or "" where it names none."""
    keys = max(_ENDS, key=lambda keys: sum(keys[0] in link for link in links))
    ends = [[id_text(flattened(link.get(key)).get("id")) for key in keys] for link in links]
    known, used = _by_address(nodes), {end for pair in ends for end in pair if end}
    found = {end: known[key].id for end in used if (key := identity(end)) in known}
    places = {str(place): node.id for place, node in enumerate(nodes)}
    mostly_places = 2 * len(found) < len(used) < 2 * len(used & places.keys())
    ids_from_one = "0" in used - found.keys() and used <= places.keys()
    if mostly_places or ids_from_one:
        notes.append("Read source and target as places in the list of nodes, counted from 0.")
        return [(places.get(source, ""), places.get(target, "")) for source, target in ends]
    return [(found.get(source, source), found.get(target, target)) for source, target in ends]


def _is_tunnel(link: Record) -> bool:
    kind = link.get("type")
    named = isinstance(kind, str) and any(word in kind.lower() for word in _TUNNEL_WORDS)
    return named or link.get("vpn") is True
