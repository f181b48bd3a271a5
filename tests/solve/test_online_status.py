"""Online runs say how they stand, as solve does."""

import pytest
import torch
from helpers import ALGORITHMS, close, dopd, summary

from dopd_torch import DOPD, DOPP, Box, GraphSequence, LocalDOPD, Problem, TrackingDOPD, residuals
from dopd_torch.errors import Note

WISH = torch.tensor([[3.0], [2.0], [5.0], [6.0]], dtype=torch.float64)
GRAPH = GraphSequence.random(4)
calls = []


def wishful(x):
    return (x - WISH).square().sum(1)


def played(algorithm, rounds):
    return algorithm.rollout(algorithm.init(WISH * 0), wishful, GRAPH, rounds)[0]


class Shares(Problem):
    def __init__(self, N=None, seed=0, share=3.0, bound=1.0):
        super().__init__(GRAPH, seed)
        self.share, self.bound = share, bound

    def draw(self, rounds):
        return {}

    def feasible_set(self):
        return Box(self.bound, torch.inf)

    def start(self):
        return WISH * 0

    def cost(self, x, draw):
        calls.append(x)
        return wishful(x)

    def constraint(self, x, draw):
        return x - self.share


@pytest.mark.parametrize("kind", ALGORITHMS)
def test_residuals_fall_as_any_rule_converges(kind, recwarn):
    algorithm = kind(lambda x: x - 3, Box(0, 10))
    early, late = (max(residuals(algorithm, played(algorithm, t), wishful)) for t in (4, 1000))
    assert late < 0.1 < early
    assert bool(recwarn) == (kind is DOPP)  # It is still a tenth over the budget.


def test_residuals_of_local_rows():
    algorithm = LocalDOPD(lambda x: x - 2, Box(0, 10), rows=torch.tensor([[0], [0], [1], [1]]))
    assert max(residuals(algorithm, played(algorithm, 500), wishful)) < 1e-2
    assert max(residuals(algorithm, played(algorithm, 2), wishful)) > 0.1


def test_each_residual_sees_its_own_fault():
    algorithm = TrackingDOPD(lambda x: x - 3)

    def faults(x, prices):
        state = algorithm.init(x)
        state.lam = torch.tensor(prices).double()[:, None]
        found = residuals(algorithm, state, wishful)._asdict()
        return {name for name, value in found.items() if value > 1e-4}

    assert faults(WISH - 1, [2] * 4) == set()
    assert faults(WISH, [0] * 4) == {"violation"}
    assert faults(WISH - 1, [1] * 4) == {"stationarity"}
    assert faults(WISH - 1.5, [3] * 4) == {"complementarity"}
    assert faults(WISH - 1, [1, 3, 2, 2]) == {"disagreement"}


@pytest.mark.parametrize("kind", ALGORITHMS)
def test_a_price_that_only_rises_warns(kind):
    with pytest.warns(Note, match="price of row 0 only rises, and the row stays off by"):
        played(kind(lambda x: x - 0.5, Box(1, 10)), 700)


def test_a_rollout_that_diverges_warns():
    with pytest.warns(Note, match="diverged"):
        played(DOPD(lambda x: x - 3, step_size=lambda t: 1.1), 100)


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ("algorithm=tracking", "optimal"),
        ("algorithm=dopd", "round_limit"),
        ("algorithm=tracking +problem.share=0.5", "infeasible"),
        ("algorithm=dopd +problem.share=0.5", "infeasible"),
        ("algorithm=dopd algorithm.step_size.power=0 +problem.bound=-inf", "diverged"),
    ],
)
def test_the_summary_has_the_status(tmp_path, options, status):
    (tmp_path / "conf" / "problem").mkdir(parents=True)
    (tmp_path / "conf" / "problem" / "shares.yaml").write_text(f"_target_: {__name__}.Shares")
    calls.clear()
    run = ["problem=shares", "T=200", "hindsight=false", "hydra.run.dir=run"]
    result = dopd("--config-dir", "conf", *run, *options.split())
    found = summary(tmp_path / "run")
    assert found["status"] == status
    assert (status in result.err) == (status in ("infeasible", "diverged"))
    close(max(found["residuals"].values()) <= 1e-4, status == "optimal")
    assert len(calls) >= 200  # A problem that has not said it is traceable is called each round.
