import gzip
import json

import numpy as np
import pytest
from scipy.optimize import linprog

from dopd_torch.errors import InputError
from dopd_torch.readers import read_links
from dopd_torch.readers.meshes import graphs as mesh_json

IDS = ["a", "b", "gw", "süd"]
RATIOS = {("a", "gw"): 0.8, ("gw", "a"): 0.8, ("a", "b"): 0.4, ("b", "a"): 0.4}


def netjson(near, far, dead, metric="ETX", protocol="OLSR", **more):
    costs = [("a", "gw", near), ("b", "a", far), ("b", "süd", dead)]
    return {
        "type": "NetworkGraph",
        "protocol": protocol,
        "metric": metric,
        "nodes": [{"id": name} for name in IDS],
        "links": [link(*ends, cost=cost) for *ends, cost in costs if cost is not None],
    } | more


def link(source, target, *tq, **more):
    stated = dict(zip(["source_tq", "target_tq"], tq, strict=False))
    return {"source": source, "target": target} | stated | more


def meshviewer(near, far):
    nodes = [{"node_id": name, "gateway": "gw", "is_online": True} for name in IDS]
    return {"nodes": nodes, "links": [link("a", "gw", near, near), link("b", "a", far, far)]}


ETX = netjson(1.5625, 6.25, 4096)


def ratios(table):
    rows = zip(table.src, table.dst, table.pdr, strict=True)
    found = {(table.ids[src], table.ids[dst]): pdr for src, dst, pdr in rows}
    assert len(found) == len(table.pdr)
    return found


@pytest.fixture
def read(tmp_path):
    def read(content):
        if not isinstance(content, str | bytes):
            content = json.dumps(content)
        (tmp_path / "mesh").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_links(tmp_path / "mesh")

    return read


@pytest.mark.parametrize(
    "content",
    [
        ETX,
        json.dumps(ETX, indent=0, ensure_ascii=False).replace("\n", "\r\n").encode("cp1252"),
        gzip.compress(json.dumps(ETX, indent=2).encode("utf-16"), mtime=0),
        f"// from the roof\n```json\n{json.dumps(ETX, indent=1)}\n```\n",
        json.dumps(ETX | {"label": "@"})
        .encode()
        .replace(b"@", "\u8868 \u3001\u2015".encode("cp932")),
        pytest.param(json.dumps(ETX | {"label": "x" * 4_100_000}), id="one long line"),
        netjson("1.5625", "6.25", "INFINITE", "etx_ffeth", "olsrv1"),
        netjson(1.5625, 6.25, float("inf"), None),
        ETX | {"links": [*ETX["links"], link("a", "süd", cost=1, properties={"status": "down"})]},
        netjson(1600, 6400, 4194304),
        netjson(320, 640, 65535, "rxcost", "babel"),
        netjson(400, 1600, 65535, "ETX", "Babel"),
        netjson(1.5625, 6.25, None, "ETX", "babel"),
        netjson("1.250", "2.500", None, "TQ", "batman-adv"),
        netjson(204, 102, 0, "TQ", "batman-adv"),
        netjson(0.8, 0.4, 0, None, "batman-adv"),
        netjson(80, 40, 0, "PDR", "static"),
        {"type": "NetworkCollection", "collection": [{"routes": []}, netjson(2, 6.25, None), ETX]},
        {"collection": [{"collection": [ETX, netjson(7, 9, 3, "ff_dat_metric")]}]},
        meshviewer(0.8, 0.4),
        meshviewer(204, 102),
        {"nodes": IDS, "edges": [link("a", "gw", pdr=0.8), link("a", "b", pdr=0.4)]},
        {
            "batadv": {
                "nodes": [{"id": f"mac{k}", "node_id": name} for k, name in enumerate(IDS)],
                "links": [link(0, 2, tq=1.25, vpn=False), link(1, 0, tq=2.5, vpn=False)],
            }
        },
    ],
)
def test_every_format_gives_the_same_mesh(read, content):
    table = read(content)
    assert table.ids == IDS
    assert ratios(table) == pytest.approx(RATIOS)
    assert (table.gateways, table.position, table.time) == ([], None, None)


def test_meshviewer_as_communities_export_it(read):
    nodes = [
        {"node_id": "gw", "is_gateway": True, "location": {"longitude": 12.5, "latitude": 51}},
        {"node_id": "a", "is_online": False},
        {"node_id": "a", "is_online": True, "location": {"longitude": 0, "latitude": 0}},
        {"node_id": "off", "is_online": False, "is_gateway": True, "location": {}},
        {"node_id": "up", "location": None},
    ]
    links = [
        link("a", "gw", 0.5, 0.9),
        link("gw", "a", 0.2, 0.7, type="other"),
        link("a", "up", 0.3, 0),
        link("a", "a", 1, 1),
        link("a", "off", 1, 1),
        link("a", "off", type="vpn"),
        link("up", "server", 1, 1, type="vpn"),
        link("new", "a", 0.6),
        link("gw", "up", 7, 1),
        {"source": "a"},
    ]
    table = read({"nodes": nodes, "links": links})
    assert table.ids == ["a", "gw", "new", "off", "server", "up"]
    assert table.gateways == ["gw", "server", "up"]
    assert ratios(table) == {
        **{("a", "gw"): 0.7, ("gw", "a"): 0.9, ("a", "up"): 0.3},
        **{("new", "a"): 0.6, ("a", "new"): 1},
    }
    assert table.position[1].tolist() == [12.5, 51]
    assert np.isnan(np.delete(table.position, 1, axis=0)).all()
    for words in [
        "1 link from a node to itself",
        "missing tq for 1 in 1 link",
        "no source or target (first: link 10)",
        "impossible quality (first: link 9)",
        "2 nodes that only links name",
        "Merged 1 node",
        "1 offline node",
        "2 tunnels",
        "1 dead link",
    ]:
        assert any(words in note for note in table.notes), words


def test_whole_numbers_are_ids_before_they_are_places(read):
    nodes = [{"id": 2, "x": 5, "y": -1}, {"id": 0}, {"id": "1"}, {"id": 10}]
    table = read({"nodes": nodes, "links": [link(0, 1), link("2", 1.0)]})
    assert table.ids == ["0", "1", "2", "10"]
    assert ratios(table) == dict.fromkeys([("0", "1"), ("1", "0"), ("1", "2"), ("2", "1")], 1)
    assert table.position[2].tolist() == [5, -1]
    assert "no link quality" in table.notes[0]
    table = read({"nodes": [{"id": 1}, {"id": 2}, {"id": 3}], "links": [link(0, 1), link(1, 2)]})
    assert set(ratios(table)) == {("1", "2"), ("2", "1"), ("2", "3"), ("3", "2")}
    assert "places in the list" in table.notes[0]


def test_netjson_directions_addresses_and_cables(read):
    place = {"gateway": True, "location": {"lat": 41.9, "lng": 12.5}}
    nodes = [{"id": "a", "local_addresses": ["a2"]}, {"id": "b", "properties": place}, {"id": "c"}]
    links = [link("a2", "b", cost=4), link("b", "a", cost=16), link("c", "b", cost=0.1)]
    table = read(ETX | {"nodes": nodes, "links": links})
    assert ratios(table) == {("a", "b"): 0.5, ("b", "a"): 0.25, ("b", "c"): 1, ("c", "b"): 1}
    assert (table.gateways, table.position[1].tolist()) == (["b"], [12.5, 41.9])
    assert ("b", "c") not in ratios(read(ETX | {"nodes": nodes, "links": links, "directed": True}))


@pytest.mark.parametrize("metric", ["ff_dat_metric", "throughput", None])
def test_the_advice_for_an_unknown_metric_works(read, metric):
    graph = netjson(7000, 9000, None, metric, "olsrv2")
    with pytest.raises(InputError, match=f'{metric or "no metric"}.* delivery ratio; .* "hops"'):
        read(graph)
    assert ratios(read(graph | {"metric": "hops"})) == dict.fromkeys(RATIOS, 1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (json.dumps(ETX, indent=1)[:60], "line 4: this JSON is not valid"),
        ('{"links": []}\n{"links": []}', "line 2: more follows"),
        pytest.param("[" * 100_000, "nested too deeply", id="deep"),
        ({"version": 2, "nodes": [{"nodeinfo": {"node_id": "a"}}]}, "no links; .* graph.json"),
        ([{"src": 0, "dst": 1, "pdr": 1}], 'this JSON has no "links"'),
        ({"links": [link(0, 1, type="vpn")]}, "no live link"),
        ({"links": [[0, 1], None]}, "2 links with no source or target"),
        (netjson(0.8, 0.4, -1), "3 links with a missing or impossible quality"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize("limit", ["MAX_VALUES", "MAX_GRAPHS"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(mesh_json, limit, 1)
    with pytest.raises(InputError, match="JSON is over the limit"):
        read([ETX, ETX])


def test_the_dialects_describe_one_network(shared_data):
    names = ["mesh_plain.csv", "mesh_netjson.json", "mesh_meshviewer.json"]
    plain, *others = (read_links(shared_data / "dialects" / name) for name in names)
    for table, power in zip(others, (0.5, 1), strict=True):  # That file's ETX is 1 over one ratio.
        expected = {pair: pdr**power for pair, pdr in ratios(plain).items()}
        assert (table.ids, ratios(table)) == (plain.ids, pytest.approx(expected))
    assert [table.gateways for table in (plain, *others)] == [[], [], ["gw"]]


def test_leipzig_has_the_published_optima(shared_data):
    table = read_links(shared_data / "mesh" / "freifunk-leipzig.json")
    sink = np.isin(table.ids, table.gateways)
    reaches = sink.copy()
    for _ in table.ids:
        reaches[table.src[reaches[table.dst]]] = True
    sources = np.flatnonzero(reaches & ~sink)[:, None]
    used = np.isin(table.src, sources) & reaches[table.dst]
    sends, gets = 1.0 * (table.src[used] == sources), table.dst[used] == sources
    ones = np.ones((len(sources), 1))
    # The variables are each link's share of time, then the rate that every source gets.
    rows = np.block([[(gets - sends) * table.pdr[used], ones], [sends, 0 * ones]])
    limits, shares = np.vstack([0 * ones, ones]), [(0, 1)] * used.sum()
    rate = -linprog([0] * used.sum() + [-1], rows, limits).fun
    airtime = linprog([1] * used.sum() + [0], rows, limits, bounds=[*shares, (rate / 2, 1)]).fun
    assert (len(table.ids), len(sources)) == (210, 124)
    assert (round(rate, 5), round(airtime, 4)) == (0.01445, 4.8988)
