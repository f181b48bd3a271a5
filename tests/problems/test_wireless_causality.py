"""What the sources of `routing` and `mesh` may not know, and that their draws repeat."""

import shutil
from itertools import pairwise

import pytest
import torch
from causality import assert_no_faster_than_messages, decisions_by_round, first_differences
from helpers import ROOT, close, dopd, engine_for, summary

from dopd_torch import InputError
from dopd_torch.problems.mesh import MeshRouting
from dopd_torch.problems.routing import Routing

# Six sources in a line from the sink 0. Each has a weak link of its own to the sink too.
LINE = {link: 0.9 for pair in pairwise(range(7)) for link in (pair, pair[::-1])}
LINE |= {(node, 0): 0.15 for node in range(2, 7)}


def written(folder, rows):
    lines = ["src,dst,pdr,time", *(",".join(map(str, row)) for row in rows)]
    (folder / "links.csv").write_text("\n".join(lines))
    return folder / "links.csv"


def played(folder, rows, rounds, *options):
    files = f"problem.links={written(folder, rows)}", "problem.sinks=[0]"
    engine, (problem,) = engine_for(*files, *options)
    return decisions_by_round(engine, rounds), problem


def readings(rates, times):
    return [
        (*link, pdr * (1 - (t + k) % 3 / 10), t)
        for t in times
        for k, (link, pdr) in enumerate(rates.items())
    ]


@pytest.mark.parametrize("name", ["routing", "mesh"])
def test_the_future_of_a_trace_changes_no_earlier_decision(tmp_path, name):
    """After round 12 the rates, the pace and the length differ, and a dead link comes alive."""
    clock = [(1, 0, 0.9, t) for t in range(40)]
    past = clock + readings(LINE | {(6, 2): 0, (2, 6): 0}, range(0, 12, 3))
    better = dict.fromkeys([*LINE, (6, 2), (2, 6)], 0.6)
    futures = readings(LINE, range(12, 30)), readings(better, range(12, 400, 20))
    one, other = (
        played(tmp_path, past + future, 16, f"problem={name}", "problem.replay=true")[0]
        for future in futures
    )
    assert first_differences(one, other).min() == 13


@pytest.mark.parametrize("name", ["routing", "mesh"])
@pytest.mark.parametrize("other_reading", [0.2, 0])
def test_a_link_is_unknown_until_its_first_reading(tmp_path, name, other_reading):
    options = f"problem={name}", "problem.replay=true", "problem.r_min=0.05"
    late = {pdr: [(6, 3, pdr, 12), (3, 6, pdr, 12)] for pdr in (0.9, other_reading)}
    rest = [*readings(LINE, range(20)), (6, 3, 0.5, 19), (3, 6, 0.5, 19)]
    one, other = (played(tmp_path, rest + rows, 16, *options)[0] for rows in late.values())
    assert first_differences(one, other).min() == 13


@pytest.mark.parametrize("choice", ["problem=routing", "algorithm=adaptive", "problem=mesh"])
def test_news_of_one_sources_link_moves_hop_by_hop(tmp_path, choice):
    (one, problem), (other, _) = (
        played(tmp_path, readings(LINE | {(1, 0): pdr}, range(3)), 20, choice, "problem.r_min=0.1")
        for pdr in (0.9, 0.6)
    )
    assert_no_faster_than_messages(one, other, problem.graph.edge_index, agent=0)


def test_a_replay_asks_for_half_the_best_rate_of_its_first_readings(tmp_path):
    rows = [("a", 0, 0.8, 0), ("b", "a", 0.9, 0), ("c", "a", 0, 0), ("c", "a", 1, 1)]
    rows += [("a", 0, 0.4, 1)]
    options = {"links": written(tmp_path, rows), "sinks": ["0"], "replay": True}
    # At first a sends for two over 0.8. Over the whole trace it sends for three over 0.6.
    assert MeshRouting(**options).r_min == pytest.approx(0.2)
    assert MeshRouting(**options, foresight=True).r_min == pytest.approx(0.1)
    written(tmp_path, [("a", 0, 0, 0), ("a", 0, 1, 1)])
    with pytest.raises(InputError, match=r"give problem\.r_min"):
        MeshRouting(**options)
    assert MeshRouting(**options, r_min=0.1).N == 1


@pytest.mark.parametrize(
    ("sample", "expected"),
    [
        ("format_2/mesh_replay", [25.561996709708808, 1.4324549892793819, 0.1821428571428571]),
        ("format_3/mesh_replay", [28.934651586447732, 2.600564198685786, 79 / 220]),
        ("format_3/routing_replay", [0.6149858996610681, 0.001414213562373095, 0.001]),
        ("format_4/mesh_replay", [36.10609954195996, 4.536447665727686, 79 / 220]),
    ],
)
def test_a_released_replay_resumes_as_it_was_set_up(tmp_path, sample, expected):
    """The figures are of an unbroken run by the release that wrote the sample."""
    shutil.copytree(ROOT / "tests" / "data" / sample, tmp_path / "old")
    assert dopd("resume=old", "problem.links=old/links.csv", "T=30").code == 0
    found = [summary(tmp_path / "old")[key] for key in ("total_cost", "violation", "r_min")]
    close(found, expected, 1e-9)


@pytest.mark.parametrize("replay", [False, True])
@pytest.mark.parametrize("kind", [Routing, MeshRouting])
def test_a_draw_is_the_same_whenever_it_is_asked_for(tmp_path, kind, replay):
    links = written(tmp_path, readings(LINE, range(5)))
    problem = kind(links=links, sinks=["0"], replay=replay)
    whole = problem.draw(torch.arange(1, 201))
    for rounds in ([1, 2], [3, 4], [3, 4], [150, 151], [152], [7], [200, 9, 9, 10], [1]):
        for name, values in problem.draw(torch.tensor(rounds)).items():
            assert values.equal(whole[name][torch.tensor(rounds) - 1])
