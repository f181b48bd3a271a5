"""What used to give a wrong answer without a word, lose a result, or be refused for no reason."""

import os
import shutil
import warnings
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
import torch
import yaml
from helpers import (
    ALGORITHMS,
    close,
    dopd,
    rand,
    refusal,
    same_results,
    same_states,
    summary,
    train,
)
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

from dopd_torch import (
    DOPD,
    DUST,
    AdaptiveDOPD,
    Ball,
    Box,
    GraphSequence,
    InputError,
    NetworkOptimizer,
)
from dopd_torch.errors import Note
from dopd_torch.runner.options.config import load_config

PAIR = torch.tensor([[0, 1], [1, 0]])
LINKS = "src,dst,pdr\n1,0,0.5\n"
CASE = """mpc.version = '2';
mpc.bus = [1 3 {Pd} 0 {Gs} 0 1 1 0 230 1 1.1 0.9];
mpc.gen = [1 0 0 0 0 1 100 1 100 0; 1 0 0 0 0 1 100 1 0 -400];
mpc.gencost = [2 0 0 3 0.1 12 0; 2 0 0 3 0 30 0];
"""


def pull(x):
    return (x - 3).square().sum(1)


def by_item(x):
    return torch.tensor([[row.sum().item() - 1] for row in x], dtype=x.dtype)


@pytest.mark.parametrize("kind", [DOPD, AdaptiveDOPD])
@pytest.mark.parametrize("rollout", [False, True])
@pytest.mark.parametrize(
    ("cost", "constraint", "whose"),
    [
        (pull, by_item, "constraint of agent 0"),
        (pull, lambda x: torch.cat([x, x.detach() - 1], 1), "constraint of agent 0"),
        (pull, lambda x: torch.stack([x[0], x[1].detach()]), "constraint of agent 1"),
        (
            lambda x: torch.from_numpy(np.square(x.detach().numpy() - 3).sum(1)),
            torch.neg,
            "cost of",
        ),
        (lambda x: torch.stack([x[0].sum(), x[1].sum().detach()]), torch.abs, "cost of agent 1"),
    ],
)
def test_a_function_without_a_gradient_is_warned_of_once(kind, rollout, cost, constraint, whose):
    algorithm = kind(constraint, Box(0, 5))
    state = algorithm.init(torch.zeros(2, 2).double())
    with pytest.warns(Note, match=f"{whose}.* changes with x but has no gradient") as said:
        for _ in range(3):
            state = (
                algorithm.rollout(state, cost, PAIR, 2)[0]
                if rollout
                else algorithm(state, cost, PAIR)
            )
    assert len(said) == 1


def test_flat_functions_are_not_warned_of_and_no_random_numbers_are_used_up():
    algorithm = DOPD(lambda x: torch.cat([(x - 4).relu(), torch.ones(2, 1)], 1), Box(0, 5))
    with torch.random.fork_rng(), warnings.catch_warnings(action="error"):
        algorithm(algorithm.init(rand(2, 1)), lambda x: torch.rand(2), PAIR)
        after = torch.rand(1)
    assert torch.rand(3)[2] == after


def test_the_optimizer_warns_of_a_constraint_without_a_gradient():
    models = [torch.nn.Linear(1, 1) for _ in range(2)]
    optimizer = NetworkOptimizer(models, Ball(5))
    with pytest.warns(Note, match="constraint of agent 1 changes but has no gradient") as said:
        for _ in range(4):
            usage = [models[0].weight.sum(), torch.tensor(models[1].weight.item())]
            optimizer.step([(model.weight - 3).square().sum() for model in models], usage, PAIR)
    assert len(said) == 1


def test_negative_step_sizes_are_refused_in_any_form():
    for step in (torch.tensor(-0.1), torch.tensor([[0.1], [torch.nan]]), lambda t: 0.1 - t):
        with pytest.raises(InputError, match="must be 0 or more"):
            algorithm = DOPD(lambda x: x, Box(0, 1), step_size=step)
            algorithm(algorithm.init(rand(2, 1)), pull, PAIR)
    step = torch.nn.Parameter(torch.tensor(0.1))
    algorithm = DOPD(lambda x: x, Box(0, 1), step_size=step)
    step.data.neg_()
    with pytest.raises(InputError, match="must be 0 or more"):
        algorithm.rollout(algorithm.init(rand(2, 1)), pull, PAIR, 40)


def test_no_columns_and_a_repeated_link_are_named():
    with pytest.raises(InputError, match="no columns"):
        AdaptiveDOPD(lambda x: x[:, :0], Box(0, 1)).init(rand(2, 1))
    algorithm, twice = DOPD(lambda x: x, Box(0, 1)), torch.tensor([[0, 1, 1], [1, 0, 0]])
    state = algorithm.init(rand(2, 1))
    with pytest.raises(InputError, match="from 1 to 0 is listed 2 times"):
        algorithm(state, pull, twice)
    with pytest.raises(InputError, match="from 1 to 0 is listed 2 times"):
        algorithm.rollout(state, pull, GraphSequence(twice, 2).with_failures(0.01), 3)


@pytest.mark.parametrize("options", ["N=3", "problem=charging N=3"])
def test_an_inaccurate_optimum_is_not_called_exact(tmp_path, options):
    with mock.patch.object(cp.Problem, "status", cp.OPTIMAL_INACCURATE):
        result = dopd(*options.split(), "T=1", "hydra.run.dir=run")
    assert summary(tmp_path / "run")["hindsight_kind"] == "estimate"
    assert "estimate, of unknown accuracy" in result.out


def test_with_only_dispatchable_loads_the_shortfall_is_a_share_of_those(tmp_path):
    (tmp_path / "case.m").write_text(CASE.format(Pd=0, Gs=0))
    out = dopd("problem=dispatch", "problem.case=case.m", "T=1").out
    assert "37.500% of the dispatchable load" in out  # They start at 50 and -200 MW.


def test_a_run_of_format_1_goes_on_without_gs_and_finds_its_file_at_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "case.m").write_text(CASE.format(Pd=50, Gs=10))
    options = "problem=dispatch", "problem.case=case.m", "algorithm=dopd", "T=2"
    assert train(tmp_path / "new", *options)["demand"] == 60
    train(tmp_path / "old", *options, "problem.shunts=false")
    manifest = yaml.safe_load((tmp_path / "old" / "run.yaml").read_text())
    del manifest["config"]["problem"]["shunts"]
    manifest["config"]["problem"]["case"] = "/where/it/began/~/case.m"
    (tmp_path / "old" / "run.yaml").write_text(yaml.safe_dump(manifest | {"format_version": 1}))
    assert "10.00 MW of Gs out" in dopd("resume=old", "T=4").err
    assert summary(tmp_path / "old")["demand"] == 50


def test_stray_rank_variables(tmp_path):
    with mock.patch.dict(os.environ, RANK="1"):
        assert train(tmp_path / "run", "N=2", "T=1")["T"] == 1
    with mock.patch.dict(os.environ, WORLD_SIZE="2"):
        assert "RANK, MASTER_ADDR, MASTER_PORT must be set" in refusal("T=1")
    with mock.patch.dict(
        os.environ, WORLD_SIZE="2", RANK="2", MASTER_ADDR="127.0.0.1", MASTER_PORT="1"
    ):
        assert "no RANK=2" in refusal("T=1")


def test_an_open_tensorboard_follows_a_resumed_run(tmp_path):
    train(tmp_path / "run", "problem=dispatch", "N=2", "T=5")
    board = EventAccumulator(str(tmp_path / "run"), size_guidance={"tensors": 0}).Reload()
    assert dopd("resume=run", "T=10").code == 0
    assert [e.step for e in board.Reload().Tensors("regret/average")] == [1, 2, 3, 4, 6, 9, 10]


@pytest.mark.parametrize("name", ["mes données (2)", "a,b=c", "it's #1 [new] & 50%", "007"])
def test_any_path_will_do_in_any_option(tmp_path, monkeypatch, name):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    home = tmp_path / "home"
    home.mkdir()
    (home / f"{name}.csv").write_text(LINKS)
    options = f"problem.links=~/{name}.csv", "problem.sinks=[0]", "T=1", "hindsight=false"
    assert dopd(*options, f"hydra.run.dir=~/{name}").code == 0
    shutil.copytree(home / name, tmp_path / name)
    assert dopd(f"resume={name}", "T=2").code == 0
    assert summary(tmp_path / name)["T"] == 2


def test_lists_and_sweeps_of_awkward_values(tmp_path):
    assert load_config("problem.sinks=[küche,a (1)]").problem["sinks"] == ["küche", "a (1)"]
    for name in "éè":
        (tmp_path / f"{name}.csv").write_text(LINKS)
    options = "-m", "problem.links=é.csv,è.csv", "problem.sinks=[0]", "T=1", "hindsight=false"
    assert dopd(*options, "hydra.run.dir=mine").code == 0
    assert len(list((tmp_path / "mine").glob("*/summary.json"))) == 2
    assert not (tmp_path / "runs").exists()


def test_relative_paths_hold_when_hydra_changes_the_folder(tmp_path):
    (tmp_path / "links.csv").write_text(LINKS)
    options = "problem.links=links.csv", "problem.sinks=[0]", "hindsight=false"
    train(tmp_path / "plain", *options, "T=3")
    out = dopd(*options, "T=2", "hydra.job.chdir=true", "hydra.run.dir=run").out
    assert f"Results are in {tmp_path / 'run'}" in out
    assert dopd("resume=run", "T=3", "hydra.job.chdir=true").code == 0
    same_results(tmp_path / "run", tmp_path / "plain", 0)
    shown = yaml.safe_load(dopd("--cfg", "job", "resume=run", "T=9").out)
    assert (shown["T"], shown["hindsight"]) == (9, False)
    close(shown["problem"]["sinks"], [0])


@pytest.mark.parametrize("kind", ALGORITHMS)
@pytest.mark.parametrize("way", ["calls", "rollout", "traced"])
def test_autocast_reaches_the_users_functions_and_not_our_arithmetic(kind, way):
    wish, seen = 6 * rand(12, 1).float(), set()

    def cost(x):
        seen.add(torch.is_autocast_enabled("cpu"))
        return (x - wish).square().sum(1)

    def played():
        algorithm = kind(lambda x: x - 1, Box(0, 9), **({"affine": True} if kind is DUST else {}))
        state, graphs = algorithm.init(torch.zeros(12, 1)), GraphSequence.random(12, 3)
        if way != "calls":
            return algorithm.rollout(state, cost, graphs, 34, trace=way == "traced")[0]
        for t in range(1, 5):
            state = algorithm(state, cost, *graphs[t])
        return state

    with torch.autocast("cpu", torch.bfloat16):
        found = played()
    assert seen == {True}
    same_states(found, played(), kind, 0)


@pytest.mark.parametrize("name", ["cost", "constraint"])
@pytest.mark.parametrize("rounds", [0, 3], ids=["call", "rollout"])
def test_a_broadcast_that_mixes_agents_is_warned_of_once(name, rounds):
    wish = torch.tensor([[1.0], [2.0], [3.0]])
    given = {"cost": lambda x: (x - wish).square().sum(1), "constraint": lambda x: x - 9}
    given[name] = {
        "cost": lambda x: (x[:, 0] - wish).square().sum(1),
        "constraint": lambda x: (x[:, 0] - wish).mean(1, keepdim=True),
    }[name]
    algorithm, edges = DOPD(given["constraint"]), GraphSequence.random(3).edge_index
    state = algorithm.init(torch.zeros(3, 1))
    with pytest.warns(Note, match=f"the {name} of another agent.*broadcast") as said:
        for _ in range(2):
            if rounds:
                algorithm.rollout(state, given["cost"], edges, rounds)
            else:
                algorithm(state, given["cost"], edges)
    assert len(said) == 1
