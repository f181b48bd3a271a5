import os
import sys

import numpy as np
import pytest
import yaml
from helpers import ROOT, dopd, events, refusal, same_results, summary, table, train
from processes import python
from tensorboard.plugins.hparams import metadata

from dopd_torch import Algorithm, LocalDOPD
from dopd_torch.runner.options.arguments import CONF
from dopd_torch.runner.options.config import load_config
from dopd_torch.runner.options.schema import find_target, parameter_kinds
from dopd_torch.runner.results.report import curves

OWN = ROOT / "experiments" / "examples" / "own_problem"


@pytest.mark.draws
def test_the_main_job(tmp_path):
    result = dopd("+N=20", "T=1000")
    (folder,) = (tmp_path / "runs").iterdir()
    assert "tensorboard --logdir runs" in result.out
    assert {"curves.png", "network.png", "routes.png"} <= {path.name for path in folder.iterdir()}
    for tag in ("regret/average", "violation/average"):
        late = [float(row[tag]) for row in table(folder / "metrics.csv") if int(row["t"]) >= 25]
        assert late == sorted(late, reverse=True)
        sums = np.zeros(2)  # TensorBoard's default: an unbiased moving average, at 0.6.
        for event in events(folder).Scalars(tag):
            sums = 0.6 * sums + [event.value, 1]
        assert sums[0] / sums[1] == pytest.approx(late[-1], rel=0.1)
    train(tmp_path / "again", "N=20", "T=1000")
    same_results(tmp_path / "again", folder, 0)


@pytest.mark.draws
def test_events_hold_the_values_of_the_summary(tmp_path):
    result = train(tmp_path / "run", "N=6", "T=40")
    logged = events(tmp_path / "run")
    assert result["regret"] == result["total_cost"] - result["hindsight_cost"]
    assert len(logged.Tags()["scalars"]) == 10
    for tag in logged.Tags()["scalars"]:
        last = logged.Scalars(tag)[-1]
        assert (last.step, last.value) == (40, pytest.approx(curves(result)[tag], rel=1e-6))
    assert {"network", "routes"} <= set(logged.Tags()["images"])
    text = logged.Tensors("config/text_summary")[0].tensor_proto.string_val[0]
    assert yaml.safe_load(text)["problem"]["form"] == "paper"


@pytest.mark.parametrize("problem", ["routing", "dispatch", "charging"])
@pytest.mark.draws
def test_one_agent_alone(tmp_path, problem):
    result = train(tmp_path / "run", f"problem={problem}", "N=1", "Q=3", "T=200")
    assert (result["N"], result["lam_disagreement"]) == (1, 0)
    assert result["regret"] is not None


def test_a_shortfall_is_said_plainly():
    out = dopd("N=10", "T=5", "hindsight=false").out
    assert "BELOW r_min" in out
    assert "algorithm=adaptive" in out
    assert "not measured" in out


def test_a_sweep_names_what_differs_and_logs_one_row_a_run(tmp_path):
    assert dopd("-m", "+N=3,4", "algorithm=dopd,dust", "T=3").code == 0
    folders = sorted(path.parent for path in tmp_path.rglob("events.out.*"))
    assert [path.name for path in folders] == [
        f"N={N},algorithm={a}" for N in (3, 4) for a in ("dopd", "dust")
    ]
    rows = [
        metadata.parse_session_start_info_plugin_data(
            events(path).PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
        ).hparams
        for path in folders
    ]
    assert len({frozenset(row) for row in rows}) == 1
    assert [row["N"].number_value for row in rows] == [3, 3, 4, 4]


def test_the_papers_sweeps_are_experiment_configs(tmp_path):
    for name, expected in (
        ("network_size", ["N=10", "N=15", "N=20"]),
        ("connectivity", ["Q=1", "Q=10", "Q=5"]),
    ):
        assert dopd(f"experiment={name}", "T=1", "runs=1", f"hydra.sweep.dir={name}").code == 0
        assert (
            sorted(path.parent.name for path in (tmp_path / name).glob("*/summary.json"))
            == expected
        )


def test_each_problem_has_its_default_algorithm_and_form():
    assert load_config().name("algorithm") == "dopd"
    assert load_config("problem=dispatch").name("algorithm") == "adaptive"
    assert load_config("algorithm=adaptive").problem["form"] == "direct"
    assert load_config("algorithm=adaptive", "problem.form=paper").problem["form"] == "paper"
    assert load_config("+T=1e3").T == 1000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("+n=20", "no option n; did you mean N?"),
        ("n=20", "did you mean N?"),
        ("problem.rmin=1", "did you mean problem.r_min?"),
        ("problem.case=x.m", "no option problem.case"),
        ("algorithm.penalty.nu=1", "algorithm.penalty.nu"),
        ("algorithm.penalty.mu=-1", "mu must be"),
        ("algorithm.penalty=3", "penalty"),
        ("algorithm.penalty._target_=math", "math is not a class"),
        ("problem._target_=math", "math is not a class"),
        ("algorithm.weights=best", "choose from uniform"),
        ("N=0", "N must be 1 or more"),
        ("N=2.5", "N must be a whole number"),
        ("T=null", "T must be a whole number"),
        ("seed=-1", "seed must be 0 or more"),
        ("compile=maybe", "true or false"),
        ("problem=mars", "choose from charging, dispatch, grid, mesh, routing, site"),
        ("problem.form=other", "paper or direct"),
        ("problem.r_min=nan", "r_min must be"),
        ("problem.links=missing.csv", "missing.csv"),
        ("problem.sinks=[0]", "problem.links=FILE"),
        ("N=3,4", "add -m"),
        ("N", "key=value"),
        ("N=1000000", "GB of memory"),
        ("problem.directed=true", "DOPP or DUST"),
        ("problem=dispatch problem.directed=true", "DOPP or DUST"),
        ("resume=nowhere", "no run began there"),
    ],
)
def test_bad_options_get_one_line_and_leave_nothing(tmp_path, arguments, message):
    assert message in refusal(*arguments.split())
    assert not list(tmp_path.glob("runs/*"))


def test_help_needs_no_torch():
    code = (
        "import sys; from dopd_command import main\n"
        "try: main()\nfinally: print('torch' in sys.modules)"
    )
    done = python("-c", code, "--help", PYTHONPATH=f"{ROOT}{os.pathsep}{ROOT / 'experiments'}")
    assert done.stdout.split() == [*dopd("--help").out.split(), "False"]


@pytest.mark.parametrize("file", sorted(CONF.glob("[pa]*/*.yaml")), ids=lambda file: file.stem)
def test_a_built_in_file_lists_every_key_that_its_class_takes(file):
    group = file.parent.name
    section = getattr(load_config(f"{group}={file.stem}"), group)
    supplied = {"N", "seed", "affine", "equalities"}
    supplied |= {*parameter_kinds(LocalDOPD), *parameter_kinds(Algorithm)}
    assert set(parameter_kinds(find_target(section, group))) - supplied <= set(section)


def test_help_explains_every_option():
    text = dopd("--help").out
    assert all(f" {key}=" in text for key in load_config().stored())
    for problem in (file.stem for file in CONF.glob("problem/*.yaml")):
        keys = set(load_config(f"problem={problem}").problem) - {"_target_", "name"}
        assert all(f"problem.{key}=" in text for key in keys)


@pytest.mark.draws
def test_ids_stay_text(tmp_path):
    (tmp_path / "l.csv").write_text("src,dst,pdr\n=1+1,$\\bad{$,1\n$\\bad{$,=1+1,1\n=1+1,<b>,1\n")
    train(tmp_path / "run", "problem.links=l.csv", "problem.sinks=['<b>']", "T=3")
    assert {row["dst"] for row in table(tmp_path / "run" / "decisions.csv")} == {
        "'=1+1",
        "$\\bad{$",
        "<b>",
    }
    text = events(tmp_path / "run").Tensors("config/text_summary")[0].tensor_proto.string_val[0]
    assert all(line.startswith(b"    ") for line in text.splitlines())


VARIANTS = """
import cvxpy as cp
import torch
from bandwidth import Bandwidth
from dopd_torch import GraphSequence

class Modelled(Bandwidth):
    def cvxpy_model(self, x, mean):
        limits = [x >= 0, x <= 5, cp.sum(x) <= self.N * self.capacity]
        return -mean["value"] @ cp.log1p(x[:, 0]), limits

class Forgetful(Bandwidth):
    def __init__(self, seed: int = 0):
        super().__init__(seed=seed, capacity=1 + seed)

class Broken(Bandwidth):
    def draw(self, rounds):
        values = super().draw(rounds)["value"]
        values[rounds == 150, 3] = torch.nan
        return {"value": values}

class Unseeded(Bandwidth):
    def draw(self, rounds):
        return {"value": torch.rand(len(rounds), self.N)}

class Unbalanced(Bandwidth):
    def __init__(self):
        super().__init__(N=3)
        self.graph = GraphSequence(torch.tensor([[0, 1, 2, 0], [1, 2, 0, 2]]), 3)

class Branching(Bandwidth):
    def cost(self, x, draw):
        return super().cost(x, draw) * (2 if draw["value"][0] > 1.5 else 1)

from dopd_torch import DOPP

class WithRho(DOPP):
    penalty = 2.0
"""


@pytest.fixture
def own(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(OWN)
    (tmp_path / "variants.py").write_text(VARIANTS)
    (tmp_path / "conf" / "problem").mkdir(parents=True)
    (tmp_path / "conf" / "problem" / "mine.yaml").write_text("_target_: variants.Modelled\n")
    yield "--config-dir", tmp_path / "conf", "problem=mine"
    sys.modules.pop("variants", None)


def test_an_own_rule_needs_no_name_and_may_have_a_number_for_its_penalty(tmp_path, own):
    (tmp_path / "conf" / "algorithm").mkdir()
    (tmp_path / "conf" / "algorithm" / "rho.yaml").write_text("_target_: variants.WithRho\n")
    found = train(tmp_path / "own", *own[:2], "algorithm=rho", "N=5", "T=10")
    expected = train(tmp_path / "plain", "algorithm=dopp", "N=5", "T=10")
    assert (found["algorithm"], found["violation"]) == ("WithRho", expected["violation"])


def test_an_own_problem_gets_the_whole_harness(tmp_path, own):
    train(tmp_path / "general", "--config-dir", OWN / "conf", "problem=bandwidth", "T=10")
    assert dopd(f"resume={tmp_path / 'general'}", "T=300").code == 0
    train(tmp_path / "modelled", *own, "T=300", "runs=2")
    general = summary(tmp_path / "general")
    modelled = summary(tmp_path / "modelled" / "seed=0")
    assert (general["hindsight_kind"], modelled["hindsight_kind"]) == ("estimate", "exact")
    assert abs(general["regret"] - modelled["regret"]) <= general["hindsight_error"] + 1e-4 < 0.01
    assert abs(general["regret"]) < 0.02 * abs(general["hindsight_cost"])


@pytest.mark.parametrize(
    ("name", "option", "message"),
    [
        ("Forgetful", "runs=2", "other values when batched"),
        ("Broken", "hindsight=false", "round 150: the cost of agent 3"),
        ("Unseeded", "T=5", "draw with self.uniform"),
        ("Unbalanced", "T=5", "DOPP or DUST"),
        ("Missing", "T=5", "cannot import variants.Missing"),
    ],
)
def test_mistakes_in_an_own_problem_are_named(own, name, option, message):
    assert message in refusal(*own, f"problem._target_=variants.{name}", option)


def test_a_cost_that_branches_runs_without_regret_and_says_so(own):
    result = dopd(*own, "problem._target_=variants.Branching", "T=200")
    assert result.code == 0
    assert "note: no regret" in result.err
