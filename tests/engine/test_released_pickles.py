"""Whole objects that release ae2a0da pickled after 20 rounds, each with its x 300 rounds later."""

import subprocess
import sys

import pytest
import torch
from helpers import ROOT, close

from dopd_torch import DOPD

SAMPLE = ROOT / "tests" / "data" / "objects" / "release_ae2a0da.pt"
WISH = torch.tensor([[3.0], [5.0]], dtype=torch.float64)


@pytest.mark.parametrize(
    "name", ["dopd", "huber", "adaptive", "dopp", "dust", "tracking", "hard_limit", "local"]
)
def test_an_algorithm_its_graphs_and_its_state_go_on(name):
    stored = torch.load(SAMPLE, weights_only=False)[name]
    algorithm, graphs, state = stored["pickled"]
    state = algorithm.rollout(state, lambda x: (x - WISH).square().sum(1), graphs, 300)[0]
    close(state.x, stored["x"], 1e-6)


def test_a_script_named_dopd_can_load_a_state(tmp_path):
    torch.save(DOPD(lambda x: x).init(WISH), "state.pt")
    script = "import torch, dopd_torch\nprint(torch.load('state.pt').x.sum().item())"
    (tmp_path / "dopd.py").write_text(script)
    assert subprocess.check_output([sys.executable, "dopd.py"], text=True) == "8.0\n"
