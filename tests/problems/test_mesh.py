"""Routing a mesh at least airtime."""

import json
from functools import partial

import numpy as np
import pytest
import torch
from helpers import (
    close,
    dopd,
    refusal,
    same_results,
    summary,
    table,
    train,
)
from processes import on_ranks

from dopd_torch.problems.mesh import MeshRouting, agent, oracle
from dopd_torch.problems.wireless import channels, network

# a can send for two at the most, so b's weak link must carry the rest. x and y are cut off, p is
# an island with a sink of its own, and c is heard one way only.
LINKS = "a,gw,0.8 gw,a,0.8 b,a,0.5 a,b,0.5 b,gw,0.2 gw,b,0.2 c,b,1 x,y,0.9 y,x,0.9 p,hub,0.5"


def mesh(folder, rows=LINKS, header="src,dst,pdr", sinks="[gw,hub]"):
    (folder / "links.csv").write_text("\n".join([header, *rows.split()]))
    return "problem=mesh", f"problem.links={folder / 'links.csv'}", f"problem.sinks={sinks}"


def shares(folder):
    rows = table(folder / "decisions.csv")
    return {(row["src"], row["dst"]): float(row["share"]) for row in rows}


@pytest.mark.draws
def test_a_small_mesh_worked_by_hand(tmp_path):
    run = tmp_path / "run"
    result = dopd(*mesh(tmp_path), "problem.r_min=0.05", "T=1500", f"hydra.run.dir={run}")
    used = {link: share for link, share in shares(run).items() if share > 1e-4}
    expected = {("a", "gw"): 0.1875, ("b", "a"): 0.2, ("c", "b"): 0.05, ("p", "hub"): 0.1}
    assert used == pytest.approx(expected, abs=1e-4)
    found = summary(run)
    # b sends for two over a link of 0.5. ETX, 4 + 1.6 against 25, takes the same path.
    right = {"min_rate": 0.05, "airtime": 0.5375, "best_airtime": 0.5375, "best_rate": 0.25}
    right |= {"unreachable": 2, "etx_rate": 0.25, "etx_one_way": 2}
    assert {key: found[key] for key in right} == pytest.approx(right, abs=1e-4)
    assert "no way to a sink: x, y" in result.err
    assert "ETX shortest paths could carry 0.25" in result.out
    assert "WARNING" not in result.out
    assert (run / "routes.png").stat().st_size > 5000


def test_traffic_splits_where_shortest_paths_would_overflow(tmp_path):
    rows = "a,gw,1 b,gw,0.4 c,a,1 c,b,1 d,c,1 a,c,1 b,c,1 c,d,1 gw,a,1 gw,b,0.4"
    options = mesh(tmp_path, rows, sinks="[gw]")
    train(tmp_path / "run", *options, "problem.r_min=0.34", "problem.loss=0.3", "T=3000")
    # a carries 1 of the 1.02 that it, c and d send; the rest goes through b.
    found = summary(tmp_path / "run")
    close(found["best_airtime"], 0.34 + 0.68 + 1 + 0.36 / 0.4)
    close([found["airtime"], found["min_rate"]], [found["best_airtime"], 0.34], 1e-3)
    close([found["best_rate"], found["etx_rate"]], [0.35, 0.25], 1e-7)
    message = refusal(*options, "problem.r_min=0.36")
    assert "best feasible rate, 0.35" in message
    assert "spare: a, b" in message


def test_a_replay_routes_round_a_link_that_dies(tmp_path):
    rows = [f"b,gw,0.5,{t}" for t in range(900)] + ["a,b,1,0", "a,gw,0.9,0", "a,gw,0,300"]
    rows += ["a,gw,0.9,899"]
    options = mesh(tmp_path, " ".join(rows), "src,dst,pdr,time", "[gw]")
    run = tmp_path / "run"
    train(run, *options, "problem.r_min=0.1", "problem.replay=true", "hindsight=false", "T=300")
    assert shares(run) == pytest.approx({("a", "b"): 0, ("a", "gw"): 1 / 9, ("b", "gw"): 0.2}, 0.02)
    for T, direct in ((450, 0), (1500, 0), (2100, 1 / 9)):  # The trace repeats.
        assert dopd(f"resume={run}", f"T={T}").code == 0
        assert shares(run)["a", "gw"] == pytest.approx(direct, abs=0.003)
        assert summary(run)["min_rate"] == pytest.approx(0.1, rel=0.04)


def test_recent_rates_equal_a_plain_loop():
    pdr, step = np.array([0.5, 0.9, 0, 0.2, 1, 0.4]), np.array([0, 7, 30, 60, 3, 69])
    channel = channels.replayed(np.array([0, 0, 0, 0, 1, 1]), pdr, step, foresight=False)
    rounds = torch.arange(1, 200)
    seen = channel.rates(channel.links, rounds)
    expected = [seen[:t][-40:].mean(0) * seen[:t][-20:].any(0) for t in rounds]
    found = agent.recent(partial(channel.totals, channel.links), rounds, 40, channel.pace)
    close(found["rate"], torch.stack(expected))


def test_sampled_rates_equal_the_mean_and_its_standard_error(tmp_path):
    mesh(tmp_path, "a,gw,0.8 a,gw,0.3 a,b,0.5 a,b,0.9 a,b,0.1 b,gw,0.2 b,gw,0.4")
    problem, rounds = MeshRouting(links=tmp_path / "links.csv", sinks=["gw"]), torch.arange(1, 31)
    samples = problem.mesh.channel.rates(problem.agents, rounds) * problem.agents["is_link"]
    for block in rounds.split(16):
        drawn = problem.draw(block)
    close(drawn["rate"][-1], samples.mean(0))
    close(drawn["margin"][-1], 2.3 * samples.std(0, correction=0) / 30**0.5)


def test_bounds_enclose_the_linear_programs(monkeypatch):
    exact = MeshRouting(N=300).mesh
    assert len(exact.ids) == 306
    best = exact.capacity.rate
    least = oracle.least_airtime(exact, 0.95 * best)
    monkeypatch.setattr(network, "EXACT_LINKS", 0)
    large = MeshRouting(N=300).mesh
    bounds, bound = large.capacity, oracle.least_airtime(large, 0.95 * best)
    assert bounds.rate < best <= bounds.at_most * (1 + 1e-9)
    assert (least.kind, bound.kind) == ("exact", "lower bound")
    assert 0.7 * least.cost < bound.cost < least.cost


def test_a_run_that_ends_too_soon_says_so():
    assert "WARNING: a source gets only" in dopd("problem=mesh", "T=3").out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["problem=mesh", "problem.r_min=0"], "above 0"),
        (["problem=mesh", "problem.replay=true"], "need a file"),
        (["problem=mesh", "problem.window=5"], "needs problem.replay"),
        (["problem=mesh", "algorithm=adaptive"], "use algorithm=local"),
        (["problem=dispatch", "algorithm=local"], "such as problem=mesh"),
    ],
)
def test_bad_options_are_refused(options, message):
    assert message in refusal(*options)


def test_routing_points_here(tmp_path):
    assert "problem=mesh" in refusal(*mesh(tmp_path)[1:])
    links = [{"source": "a", "target": "b"}, {"source": "b", "target": "c", "type": "vpn"}]
    (tmp_path / "mesh.json").write_text(json.dumps({"links": links}))
    assert "problem=mesh takes as sinks" in refusal("problem.links=mesh.json")


def test_positions_are_filled_in_from_neighbours(tmp_path):
    nodes = [{"id": "gw", "x": 0, "y": 0}, {"id": "a"}, {"id": "b", "x": 400, "y": 200}]
    links = [{"source": "a", "target": "gw"}, {"source": "b", "target": "a"}]
    (tmp_path / "mesh.json").write_text(json.dumps({"nodes": nodes, "links": links}))
    problem = MeshRouting(links=tmp_path / "mesh.json", sinks=["gw"])
    marks = problem.figures(problem.start())["map"].axes[0].collections
    (ring,) = (mark for mark in marks if mark.get_label() == "bottleneck")
    close(np.array(ring.get_offsets()), [[200, 100]])


def test_far_off_nodes_do_not_set_the_maps_scale(tmp_path):
    places = [(k % 3, k // 3) for k in range(6)] + [(40, 0), (0, -9000)]
    nodes = [{"id": k, "x": x, "y": y} for k, (x, y) in enumerate(places)]
    links = [{"source": k + 1, "target": k % 6} for k in range(7)]
    (tmp_path / "mesh.json").write_text(json.dumps({"nodes": nodes, "links": links}))
    problem = MeshRouting(links=tmp_path / "mesh.json", sinks=["0"])
    (axes,) = problem.figures(problem.start())["map"].axes
    close(axes.dataLim.extents, [0, 0, 2, 1])
    assert "far off: 2" in axes.get_title()


def test_nodes_go_by_hostname_and_offline_ones_are_told_from_stranded(tmp_path):
    nodes = [
        {"node_id": f"n{k}", "hostname": f"roof-{k}" if k < 9 else "x" * 200, "is_online": k < 200}
        for k in range(300)
    ]
    links = [{"source": f"n{k + 1}", "target": f"n{k}"} for k in (0, 1, 9)]
    (tmp_path / "m.json").write_text(json.dumps({"nodes": nodes, "links": links}))
    options = "problem=mesh", "problem.links=m.json", "T=1", "hydra.run.dir=run"
    assert "from its nodes: roof-0 (n0), roof-1 (n1)" in refusal(*options)
    assert "by its id, one of n9, n10" in refusal(*options, f"problem.sinks={'x' * 200}")
    result = dopd(*options, "problem.sinks=roof-0")
    assert "100 nodes marked offline" in result.err
    assert "197 nodes with no way to a sink: roof-3 (n3)" in result.err
    assert "limited at roof-1 (n1)" in result.out
    assert max(map(len, (result.out + result.err).splitlines())) < 300
    listed = {row["node"]: row for row in table(tmp_path / "run" / "nodes.csv")}
    states = [listed[f"n{k}"]["state"] for k in (0, 1, 3, 200)]
    assert states == ["sink", "source", "stranded", "offline"]
    assert listed["n1"]["hostname"] == "roof-1"
    assert len(table(tmp_path / "run" / "unreachable.csv")) == 297
    assert [summary(tmp_path / "run")[key] for key in ("unreachable", "offline")] == [297, 100]
    problem = MeshRouting(links=tmp_path / "m.json", sinks=["n0"])
    (axes,) = problem.figures(problem.start())["routes"].axes
    assert "roof-2" in [text.get_text() for text in axes.texts]


def test_batches_ranks_and_resuming_change_nothing(tmp_path):
    noisy = mesh(tmp_path, "1,0,0.8 1,0,0.6 2,1,0.5 2,1,0.9 2,0,0.2 3,2,1 3,1,0.3", sinks="[0]")
    for name, options in {"generated": ("problem=mesh", "N=30"), "sampled": noisy}.items():
        options = (*options, "problem.loss=0.2")
        train(tmp_path / name, *options, "runs=2", "T=80")
        train(tmp_path / f"{name}-1", *options, "seed=1", "T=30")
        if name == "generated":
            on_ranks(2, "resume=generated-1", "T=60")
        assert dopd(f"resume={name}-1", "T=80").code == 0
        same_results(tmp_path / f"{name}-1", tmp_path / name / "seed=1", 1e-9)


def test_leipzig_at_nine_tenths_of_the_best_rate(tmp_path, shared_data):
    links = shared_data / "mesh" / "freifunk-leipzig.json"
    close(MeshRouting(links=links).facts()["best_airtime"], 4.8988, 1e-4)
    train(
        tmp_path / "run", "problem=mesh", f"problem.links={links}", "problem.r_min=0.013", "T=4000"
    )
    found = summary(tmp_path / "run")
    assert (found["N"], round(found["best_rate"], 5)) == (124, 0.01445)
    assert found["min_rate"] > 0.99 * 0.013
    assert found["airtime"] == pytest.approx(found["best_airtime"], rel=0.005)
