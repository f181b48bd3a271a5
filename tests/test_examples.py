import re
import tomllib

import all_worlds
import compare
import moving_budget
import numpy as np
import pytest
import reproduce
from baselines.central_cooper import ByCooper
from examples import batteries, classifiers, forecaster, learn_step_size
from helpers import ROOT, events

import dopd_torch

PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]


@pytest.mark.filterwarnings("error::dopd_torch.errors.Note")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_in_the_docs_prints_what_its_comments_say(page, capsys):
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    expected = re.findall(r"print\(.*\)  # (.*)", code)
    exec(code, {})
    assert expected
    assert capsys.readouterr().out.splitlines() == expected


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text()
    assert [name for name in dopd_torch.__all__ if f"`{name}" not in reference] == []


def test_classifiers_keep_the_limit_and_come_near_the_loss_of_central_cooper():
    loss, guarded = classifiers.main(steps=250)
    central, _ = ByCooper(steps=250).play(250)
    assert guarded == pytest.approx(classifiers.LIMIT, rel=0.01)
    assert loss <= 1.02 * central


def test_the_learned_step_size_wins_on_unseen_networks():
    before, after = learn_step_size.main(epochs=30)
    assert after < 0.99 * before


@pytest.mark.draws
def test_reproduce_draws_every_figure_and_judges_every_claim(tmp_path):
    reproduce.main(["--seeds=2", "--rounds=6", f"--output={tmp_path / 'paper'}"])
    assert len(list((tmp_path / "paper").glob("*.png"))) == 6
    assert len(re.findall(r"\| (yes|NO) \|", (tmp_path / "paper" / "claims.md").read_text())) == 6


def test_a_claim_fails_when_the_curves_go_against_it():
    def sweep(power, scales):
        t = np.tile(np.logspace(0, 4, 9), (3, 1))
        kinds = {"total": t**power, "average": t ** (power - 1)}
        return {
            str(scale): {"t": t}
            | {f"{r}/{k}": scale * v for r in reproduce.REGRETS for k, v in kinds.items()}
            for scale in scales
        }

    assert all(
        held for *_, held in reproduce.claims(sweep(0.4, [1, 2, 3]), sweep(0.4, [1, 1.05, 1.1]))
    )
    assert not any(
        held for *_, held in reproduce.claims(sweep(0.6, [3, 2, 1]), sweep(0.6, [3, 2, 1]))
    )


def test_compare_prints_a_row_for_each_algorithm(capsys):
    compare.main(["--seeds=1", "--rounds=1"])
    rows = capsys.readouterr().out.splitlines()[2:]
    assert [row.split("`")[1] for row in rows] == ["dopd", "adaptive", "tracking", "dopp", "dust"]
    assert len({row.split("|")[3] for row in rows}) == 1  # All are charged at the same start.


def test_tracking_follows_a_moving_budget_more_closely_than_the_papers_method(tmp_path):
    moving_budget.main(["--rounds=5", "--output=figure.png"])
    assert (tmp_path / "figure.png").stat().st_size > 10_000
    limits = moving_budget.budget(500)
    miss = {
        k: (v / 20 - limits)[100:].abs().mean()
        for k, v in moving_budget.use_of_budget(limits).items()
    }
    assert miss["TrackingDOPD"] < miss["DOPD"] / 2


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {".".join(p.parent.relative_to(ROOT).parts) for p in ROOT.glob("dopd_torch/**/*.py")}
    assert found - set(listed) == set()


def test_batteries_get_the_cost_and_the_prices_of_cvxpy():
    cost_error, price_error = batteries.main(homes=4, hours=6)
    assert cost_error < 1e-3
    assert price_error < 1e-2


def test_a_forecaster_trained_through_solve_allocates_better(tmp_path):
    regrets = forecaster.main(tmp_path, steps=15)
    assert regrets["through_solve"] < 0.8 * regrets["squared_error"]
    assert len(events(tmp_path / "through_solve").Scalars("unseen/regret")) == 3


@pytest.mark.draws
def test_all_worlds_prints_a_row_for_each_and_draws_them(tmp_path, capsys):
    all_worlds.main(["--seeds=1", "--rounds=16", f"--output={tmp_path / 'worlds.png'}"])
    assert len(capsys.readouterr().out.splitlines()) == 1 + len(all_worlds.online.WORLDS)
    assert (tmp_path / "worlds.png").exists()


def test_links_and_anchors_in_the_docs_are_whole():
    def prose(page):
        return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)

    def anchors(page):
        headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}

    broken = []
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose(page)):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []
