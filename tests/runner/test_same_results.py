"""Every way of playing the rounds gives the same results."""

from unittest import mock

import numpy as np
import pytest
import torch
from baselines.by_numpy import NumpyDispatch, NumpyRouting
from helpers import close, engine_for, play, same_results, summary, train
from processes import TRAIN, python

from dopd_torch import DOPD, SmoothMax, mixing_weights
from dopd_torch.engine.executors import Eager
from dopd_torch.engine.tape import Tape

PAIRS = [
    f"problem={p} algorithm={a}"
    for p in ("routing", "dispatch", "charging")
    for a in ("dopd", "adaptive", "tracking", "dopp", "dust")
]


@pytest.mark.parametrize(
    "options",
    [*PAIRS, "N=70", "N=10 seed=1 runs=30", "problem=mesh N=1000", "problem=site problem.loss=0.3"],
)
@pytest.mark.filterwarnings("error::dopd_torch.errors.Note")
def test_a_replayed_round_equals_a_plain_one_to_the_last_bit(options):
    (replayed, _), (plain, _) = (engine_for(*options.split()) for _ in range(2))
    with mock.patch.object(Tape, "play", autospec=True, side_effect=Tape.play) as replay:
        found = play(replayed, 100)
    assert replay.call_count > 50
    with mock.patch("dopd_torch.engine.rollout.Traced", Eager):
        assert all(a.equal(b) for a, b in zip(found, play(plain, 100), strict=True))
    assert all(replayed.rows[name].equal(values) for name, values in plain.rows.items())


@pytest.mark.parametrize("N", [8, 140])
def test_the_harness_equals_the_library_call(N):
    engine, (problem,) = engine_for(f"N={N}", "Q=2")
    play(engine, 6)
    rounds, graph = torch.arange(1, 7), problem.graph
    rates = problem.draw(rounds)["rate"]
    algorithm = DOPD(lambda x: problem.constraint(x, {}), problem.feasible_set(), SmoothMax())
    state = algorithm.init(problem.start())
    for rate, live in zip(
        rates, problem.limit_links(graph.live(rounds), graph.edge_data, rounds), strict=True
    ):
        edges = graph.edge_index[:, live]
        weight = mixing_weights(edges, N, "uniform")
        state = algorithm(state, lambda x, r=rate: problem.cost(x, {"rate": r}), edges, weight)
    close(engine.state["x"], state.x, 1e-10)


@pytest.mark.parametrize(
    ("options", "rival"), [("N=20", NumpyRouting), ("problem=dispatch N=100", NumpyDispatch)]
)
def test_the_harness_equals_hand_written_numpy(options, rival):
    engine, (problem,) = engine_for(*options.split())
    by_hand = rival(problem)
    by_hand.play(200)
    close(play(engine, 200)[0].sum(), by_hand.cost, 1e-10)
    close(engine.state["x"], by_hand.x, 1e-9)


@pytest.mark.parametrize(
    "options",
    ["N=10 Q=2", "N=7 algorithm=adaptive", "problem=dispatch N=70", "problem=charging N=5"],
)
def test_each_run_of_a_batch_equals_its_single_run(tmp_path, options):
    options = [*options.split(), "T=150"]
    batch = train(tmp_path / "batch", *options, "runs=3", "seed=1")
    train(tmp_path / "single", *options, "seed=2")
    same_results(tmp_path / "batch" / "seed=2", tmp_path / "single", 1e-9)
    costs = [summary(tmp_path / "batch" / f"seed={seed}")["total_cost"] for seed in (1, 2, 3)]
    close(
        [batch["total_cost"], batch["spread"]["total_cost"]],
        [np.mean(costs), np.std(costs, ddof=1)],
    )


@pytest.mark.parametrize("N", [7, 10, 67, 131])
def test_a_batch_of_the_papers_method_is_exact_since_it_magnifies_rounding(N):
    (batch, _), (single, _) = engine_for(f"N={N}", "runs=3"), engine_for(f"N={N}", "seed=1")
    play(batch, 60)
    play(single, 60)
    assert batch.state["lam"][N : 2 * N].equal(single.state["lam"])


@pytest.mark.compiles
@pytest.mark.parametrize(
    "options", ["N=20 Q=2", "problem=dispatch N=40000"], ids=["block", "round"]
)
@pytest.mark.filterwarnings("error::dopd_torch.errors.Note")
def test_compiles_once_and_equals_eager(options):
    (compiled, _), (eager, _) = (
        engine_for(*options.split(), f"compile={on}") for on in (True, False)
    )
    play(compiled, 3)
    play(eager, 3)
    with torch.compiler.set_stance("fail_on_recompile"):
        for last in (10, 11, 45):
            close(play(compiled, last)[0], play(eager, last)[0], 1e-9)
    close(compiled.state["x"], eager.state["x"], 1e-9)


@pytest.mark.compiles
def test_without_a_compiler_it_says_so_and_runs_eagerly(tmp_path):
    options = "problem=dispatch", "N=3", "T=20"
    done = python(
        TRAIN,
        *options,
        "compile=true",
        "hydra.run.dir=run",
        CXX="absent",
        TORCHINDUCTOR_CACHE_DIR=str(tmp_path),
    )
    assert "no working C++ compiler" in done.stderr
    train(tmp_path / "eager", *options)
    same_results(tmp_path / "run", tmp_path / "eager")


@pytest.mark.filterwarnings("error::dopd_torch.errors.Note")
def test_where_a_rollout_begins_changes_no_bit():
    """With an odd N, every other round's matrix lies at an odd place in its block."""
    (parts, _), (whole, _) = (engine_for("N=23", "algorithm=tracking") for _ in range(2))
    for last in (64, 101, 138):
        play(parts, last)
    play(whole, 138)
    assert all(parts.rows[name].equal(values) for name, values in whole.rows.items())


@pytest.mark.parametrize("options", ["problem.delay=2", "problem.crashes=[[2,70,110]]"])
def test_on_lossy_links_one_tape_serves_every_rollout(options):
    options = "problem=dispatch", "algorithm=tracking", "problem.loss=0.3", options
    (parts, _), (plain, _) = (engine_for(*options) for _ in range(2))
    with mock.patch.object(Tape, "__init__", autospec=True, side_effect=Tape.__init__) as tapes:
        for last in (63, 100, 150, 200):
            play(parts, last)
    assert tapes.call_count == 1
    with mock.patch("dopd_torch.engine.rollout.Traced", Eager):
        play(plain, 200)
    assert all(parts.rows[name].equal(values) for name, values in plain.rows.items())


def test_a_batch_of_small_meshes_is_exact_since_a_replay_magnifies_rounding():
    (batch, _), (single, _) = (engine_for("problem=mesh", "N=99", k) for k in ("runs=3", "seed=1"))
    play(batch, 200)
    play(single, 200)
    assert batch.state["lam"][99:198].equal(single.state["lam"])
