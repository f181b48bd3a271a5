"""The routing daemons' own dumps and the maps, and which way each figure runs."""

import pytest
import test_mesh_json
from test_mesh_json import link, ratios

from dopd_torch import InputError
from dopd_torch.readers import read_links

read = test_mesh_json.read  # The fixture.

# In every file, A gets 80% of its packets to B and B 50% to A, and B and C lose none.
IPS = A, B, C = "10.0.0.1", "10.0.0.2", "10.0.0.3"
MACS = [f"02:00:00:00:00:0{k}" for k in (1, 2, 3)]
SECOND = "02:00:00:00:01:02"  # B's other radio.


def olsr(reporter, neighbour, lq, nlq, cost):
    ends = {"lastHopIP": reporter, "destinationIP": neighbour}
    return ends | {"linkQuality": lq, "neighborLinkQuality": nlq, "tcEdgeCost": cost}


JSONINFO = {
    "links": [{"localIP": "10.9.9.9", "remoteIP": B, "linkQuality": 1, "neighborLinkQuality": 1}],
    "topology": [
        olsr(A, B, 0.5, 0.8, 2560),
        olsr(C, "10.1.0.2", 1, 1, 1024),
        olsr(A, C, 0.05, 0.9, 4194304),
    ],
    "mid": [{"main": {"ipAddress": B}, "aliases": [{"ipAddress": "10.1.0.2"}]}],
    "hna": [
        {"destination": "0.0.0.0", "genmask": 0, "gateway": C},
        {"destination": "10.5.0.0", "genmask": 24, "gateway": A},
    ],
}
TXTINFO = f"""HTTP/1.0 200 OK

Table: Neighbors
IP address\tSYM\tMPR\tMPRS\tWill.\t2 Hop Neighbors
{B}\tYES\tYES\tNO\t3\t7

Table: Topology
Dest. IP\tLast hop IP\tLQ\tNLQ\tCost
{B}\t{A}\t0.500\t0.800\t2.500
10.1.0.2\t{C}\t1.000\t1.000\t1.000
{C}\t{A}\t0.050\t0.900\tINFINITE

Table: HNA
Destination\tGateway
0.0.0.0/0\t{C}
10.5.0.0/24\t{A}

Table: MID
IP address\tAliases
{B}\t10.2.0.2;10.1.0.2:12.345
"""
VIS = [[(MACS[1], 1.25)], [(MACS[0], 2), (MACS[2], 1)], [(SECOND, 1)]]
JSONDOC = [
    {"primary": mac, "neighbors": [{"router": mac, "neighbor": n, "metric": m} for n, m in heard]}
    | ({"secondary": [SECOND]} if mac == MACS[1] else {})
    for mac, heard in zip(MACS, VIS, strict=True)
]


def vis_lines(primary, secondary, entry):
    lines = []
    for mac, heard in zip(MACS, VIS, strict=True):
        lines += [primary.replace("@", mac), *[secondary.replace("@", mac)] * (mac == MACS[1])]
        lines += [entry % (mac, *pair) for pair in [*heard, ("0a:00:00:00:00:09", "TT")]]
    return "\n".join(lines)


DOT = vis_lines(
    'subgraph "cluster_@" {\n"@"', f'"{SECOND}" [peripheries=2]', '"%s" -> "%s" [label="%s"]'
)
LINES = vis_lines(
    '{ "primary" : "@" }',
    f'{{ "secondary" : "{SECOND}", "of" : "@" }}',
    '{ "router" : "%s", "neighbor" : "%s", "label" : "%s" }',
)
BMX6 = [
    {"name": A, "links": [{"name": B, "rxRate": 50, "txRate": 80}]},
    {"name": C, "links": [{"name": B, "rxRate": 100, "txRate": 100}]},
]
BERLIN = [
    {"id": A, "links": [{"id": B, "quality": 0.5, "olsr_ipv4": olsr("", "", 0.5, 0.8, 2560)}]},
    {"id": B, "hostname": "roof", "latlng": [52.5, 13.4], "links": [{"id": C, "quality": 1}]},
]
BERLIN = {"JSON": {"rows": [{"id": node["id"], "value": node} for node in BERLIN]}}
HOPGLASS = {
    "directed": True,
    "nodes": [{"id": mac, "node_id": name} for mac, name in zip(MACS, IPS, strict=True)],
    "links": [link(*ends, tq=tq) for *ends, tq in [(1, 0, 1.25), (0, 1, 2), (1, 2, 1), (2, 1, 1)]]
    + [link(0, 2, tq=255), link(2, 0, tq=255, type="fastd")],
}
NETJSON = [link(A, B, cost=2.5, properties={"lq": 0.5, "nlq": 0.8}), link(B, C, cost=1)]
BABEL = [link(B, A, cost=320), link(A, B, cost=512), link(B, C, cost=256)]


@pytest.mark.parametrize(
    ("content", "ids", "gateways"),
    [
        (JSONINFO, IPS, [C]),
        (TXTINFO, IPS, [C]),
        (TXTINFO.replace("\t", "   ").replace("\n", "\r\n"), IPS, [C]),
        ({"algorithm": 4, "vis": JSONDOC}, MACS, []),
        ("digraph {\n" + DOT + "\n}", MACS, []),
        (LINES, MACS, []),
        (BMX6, IPS, []),
        (BERLIN, IPS, []),
        ({"batadv": HOPGLASS}, IPS, []),
        ({"metric": "ETX", "links": NETJSON}, IPS, []),
        ({"metric": "rxcost", "links": BABEL}, IPS, []),
    ],
    ids=range(11),
)
def test_each_figure_runs_the_way_that_its_program_means(read, content, ids, gateways):
    table, (a, b, c) = read(content), ids
    assert (table.ids, table.gateways) == (list(ids), gateways)
    assert ratios(table) == pytest.approx({(a, b): 0.8, (b, a): 0.5, (b, c): 1, (c, b): 1})


def test_a_table_with_a_daemons_title_is_still_a_table(read):
    assert ratios(read("Table: Links\nsrc,dst,pdr\na,b,0.5\n")) == {("a", "b"): 0.5}


def test_a_map_gives_hostnames_and_places(read):
    table = read(BERLIN)
    assert (table.hostnames, table.position[1].tolist()) == ({B: "roof"}, [13.4, 52.5])


def test_an_etx_of_four_is_not_taken_for_a_dead_link(read):
    links = [olsr(A, B, 0.5, 0.5, 4096), olsr(A, C, 0.05, 0.5, 4096)]
    assert ratios(read({"topology": links})) == {(A, B): 0.5, (B, A): 0.5}


@pytest.mark.parametrize("figures", [{"txRate": 90}, {}])
def test_a_link_that_lacks_a_figure_is_not_taken_for_perfect(read, figures):
    with pytest.raises(InputError, match="1 link with a missing or impossible quality"):
        read([*BMX6, {"name": "d", "links": [{"name": A} | figures]}])


def test_a_dump_that_is_cut_short_is_not_misread(read):
    with pytest.raises(InputError, match="1 link with a missing or impossible quality"):
        read(TXTINFO[: TXTINFO.index("\t0.900")] + "\n")


@pytest.mark.parametrize(
    ("tunnel", "is_up"),
    [
        ({"source_tq": 0, "target_tq": 0}, False),
        ({"source_tq": 1, "target_tq": 1, "properties": {"status": "down"}}, False),
        ({"source_tq": 0, "target_tq": 0.9}, True),  # Only one end has reported it.
        ({}, True),
    ],
)
def test_only_a_live_tunnel_makes_gateways(read, tunnel, is_up):
    nodes = [{"id": "a"}, {"id": "b", "gateway_nexthop": "02:00:00:00:00:99"}]
    links = [link("a", "b", 0.9, 0.3), link("b", "server", type="vpn", **tunnel)]
    assert read({"nodes": nodes, "links": links}).gateways == ["b", "server"] * is_up


def test_uplinks_are_found_from_the_next_hop(read):
    hops = {"up": "02:00:00:00:00:99", "aa0000000001": "up", "leaf": "AA:00:00:00:00:01"}
    hops |= {"direct": "gw", "near": "gw", "off": "02:00:00:00:00:99", "lost": None}
    nodes = [{"node_id": k, "gateway_nexthop": v, "is_online": k != "off"} for k, v in hops.items()]
    links = [link("aa0000000001", end) for end in ("up", "leaf")] + [link("near", "gw")]
    table = read({"nodes": [*nodes, {"node_id": "gw", "is_gateway": True}], "links": links})
    assert (table.gateways, table.offline) == (["direct", "gw", "up"], ["off"])


def test_the_reported_files(shared_data):
    def table(name):
        return read_links(next((shared_data / "reported").glob(f"mesh_{name}.*")))

    assert ratios(table("hopglass")) == {("b", "a"): 0.8, ("a", "b"): 0.25}
    assert ratios(table("etx")) == {("b", "a"): 0.5, ("a", "b"): 0.5}
    assert table("dead_tunnel").gateways == ["a", "gw"]
    assert table("nexthop_only").gateways == ["1122334455e2", "aa0000000003"]
    sent = [0.9, 0.5, 0.8, 0.7, 0.6, 1, 0.4, 1]  # 1-2, 1-4, 2-1, 2-3, and so on.
    heard = [0.8, 0.4, 0.9, 0.6, 0.7, 1, 0.5, 1]
    files = dict.fromkeys(["olsr_jsoninfo", "olsr_txtinfo", "openwifimap"], heard)
    for name, expected in (files | {"batadv_vis": sent, "bmx6": sent}).items():
        assert table(name).pdr == pytest.approx(expected, abs=1e-3), name
