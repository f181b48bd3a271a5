"""An id is the text that was typed."""

import shutil

import yaml
from helpers import ROOT, dopd, refusal, table

from dopd_torch import Problem
from dopd_torch.runner.options.arguments import composed, lenient
from dopd_torch.runner.options.schema import checked_arguments, find_target

IDS = ["1.10", "60e327123456", "007", "1_000", "+5", "-0", "5.", "1e3", "inf", "NaN", "NULL", "0"]
IDS += ["true", "False", "02:00:77:01:01:01", "fe80::1%eth0", "O'Hare 2", "Load [MW]", "a (b, c)"]


def given(*arguments):
    section = composed(lenient(arguments))["problem"]
    options = {key: value for key, value in section.items() if key not in ("_target_", "name")}
    return checked_arguments(find_target(section, "problem"), options, "")


def test_a_list_keeps_every_id():
    ids = [*IDS, "null"]
    found = given("problem=mesh", f"problem.sinks=[{', '.join(ids)},'x,y']", "problem.r_min=1e-3")
    assert (found["sinks"], found["r_min"]) == ([*ids, "x,y"], 0.001)
    assert given("problem.sinks=null")["sinks"] is None


def test_a_single_value_keeps_its_text():
    for text in ("1.10", "true"):
        assert given("problem=grid", f"+problem.load_column={text}")["load_column"] == [text]
    for text in ("1_000", "Mill Yard, Exton", "[EUR]"):
        assert given("problem=site", f"problem.price_column={text}")["price_column"] == text


class Named(Problem):
    def __init__(self, label: str, sinks=None): ...


def test_a_problem_of_ones_own_is_asked_for_its_types(tmp_path):
    (tmp_path / "problem").mkdir()
    (tmp_path / "problem" / "own.yaml").write_text(f"_target_: {__name__}.Named")
    arguments = ["--config-dir", str(tmp_path), "problem=own", "problem.label=1.10"]
    found = lenient([*arguments, "problem.sinks=1.10"])
    assert found[-2:] == ["++problem.label='1.10'", "++problem.sinks=1.10"]


def test_ids_last_through_sweeps_and_resuming(tmp_path):
    (tmp_path / "l.csv").write_text("src,dst,pdr\na,1.1,1\na,1.10,0.5\na,60e327123456,0.2\n")
    options = "problem=mesh", "problem.links=l.csv", "T=1", "hindsight=false"
    sweep = "problem.sinks=[1.10],60e327123456", "seed=0,1", "hydra.sweep.dir=all"
    assert dopd("-m", *options, *sweep).code == 0
    runs = sorted(path.parent for path in tmp_path.glob("all/*/decisions.csv"))
    sinks = [table(run / "decisions.csv")[0]["dst"] for run in runs]
    assert sinks == ["1.10", "1.10", "60e327123456", "60e327123456"]
    stored = yaml.safe_load((runs[0] / "run.yaml").read_text())
    assert stored["config"]["problem"]["sinks"] == ["1.10"]
    assert "conflicts" in refusal(f"resume={runs[0]}", "problem.sinks=[1.1]")
    assert dopd(f"resume={runs[2]}", "problem.sinks=[60e327123456]", "T=2").code == 0
    assert table(runs[2] / "decisions.csv")[0]["dst"] == "60e327123456"
    assert "has no node '1.100'" in refusal(*options, "problem.sinks=1.100")

    stored["config"]["problem"]["sinks"] = [1.1]  # As YAML reads 1.10 without quotes.
    (runs[0] / "run.yaml").write_text(yaml.safe_dump(stored))
    assert "problem.sinks is taken as '1.1'" in dopd(f"resume={runs[0]}").err


def test_a_released_run_whose_file_now_reads_differently_is_told_why(tmp_path):
    shutil.copytree(ROOT / "tests" / "data" / "format_2" / "mesh_etx", tmp_path / "old")
    message = refusal("resume=old", "problem.links=old/etx.json", "T=20")
    assert "this release corrects how they are read" in message
