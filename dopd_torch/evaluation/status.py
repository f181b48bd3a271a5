"""How a run on a fixed problem has ended, and why."""

from enum import StrEnum

import torch
from torch import Tensor
from torch_geometric.data import Data

from dopd_torch.engine.checks import NotFinite
from dopd_torch.evaluation.certificates import cancelling, is_unbounded, unmet_rows
from dopd_torch.evaluation.optimality import Candidate, FixedProblem

_STALLED = 0.9  # A violation that keeps this much of itself between two checks may be for good.
_MOST_NAMED = 3


class Status(StrEnum):
    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    DIVERGED = "diverged"
    ROUND_LIMIT = "round_limit"


class Verdicts:
    """Each network's status, from one check of the state after another."""

    def __init__(self, problem: FixedProblem, tolerance: float) -> None:
        self.problem, self.tolerance = problem, tolerance
        self.status = [Status.ROUND_LIMIT] * problem.count
        self.running = torch.ones(problem.count, dtype=torch.bool, device=problem.network.device)
        self._causes: dict[int, str] = {}
        self._last: Candidate | None = None
        self._largest: Tensor | None = None

    def candidate(self, state: Data) -> Candidate:
        size = state.x.abs()
        self._largest = size if self._largest is None else size.maximum(self._largest)
        self._last = Candidate(self.problem, state.x, state.lam, self.tolerance, self._largest)
        return self._last

    def judge(self, state: Data) -> Candidate:
        """End the networks that are optimal, or that the change since the last check shows lost."""
        last, at = self._last, self.candidate(state)
        assert last is not None
        problem, violation = self.problem, at.residuals.violation
        self._end(torch.stack(at.residuals).amax(0) <= self.tolerance, Status.OPTIMAL)

        stalled = self.running & (violation > self.tolerance)
        stalled &= at.violation > _STALLED * last.violation
        # Prices that rise without end come to point along a proof; their last change, sooner.
        rise = at.price - last.price
        for prices in (rise, at.price, cancelling(at, at.price)) if stalled.any() else ():
            rows = unmet_rows(at, prices * (stalled & self.running)[problem.network, None])
            for k in self._end(rows.any(1), Status.INFEASIBLE):
                self._causes[k] = describe_unmet(rows[k], problem.total(at.g)[k])

        grew = problem.worst(at.x.abs()) > 1.01 * problem.worst(last.x.abs())
        if (self.running & grew).any():
            for k in self._end(grew & is_unbounded(at, at.x - last.x), Status.UNBOUNDED):
                self._causes[k] = "the cost falls without end; bound x, or check the cost's sign"
        return at

    def diverge(self, fault: NotFinite) -> None:
        network = int(self.problem.network[fault.agent])
        if not self.running[network]:
            raise fault
        self.running[network], self.status[network] = False, Status.DIVERGED
        self._causes[network] = str(fault)

    def explanation(self, at: Candidate, rounds: int) -> str:
        """One line on the networks that are not optimal."""
        failed = [k for k, status in enumerate(self.status) if status != Status.OPTIMAL]
        lines = []
        for k in failed[:_MOST_NAMED]:
            off = [(name, float(values[k])) for name, values in at.residuals._asdict().items()]
            still = ", ".join(
                f"{name} {value:.1g}" for name, value in off if value > self.tolerance
            )
            cause = self._causes.get(k) or (
                f"after {rounds:,} rounds the residuals are still {still}, against a tolerance of "
                f"{self.tolerance:g}; raise max_rounds or tolerance, or go on with start="
            )
            whose = f"network {k}" if len(self.status) > 1 else "solve"
            lines.append(f"{whose} ended as {self.status[k]}: {cause}")
        more = len(failed) - _MOST_NAMED
        return ". ".join(lines) + (f". {more} more are not optimal either" if more > 0 else "")

    def _end(self, found: Tensor, status: Status) -> list[int]:
        networks = (found & self.running).nonzero()[:, 0].tolist()
        self.running = self.running & ~found
        for k in networks:
            self.status[k] = status
        return networks


def describe_unmet(unmet: Tensor, values: Tensor) -> str:
    rows = unmet.nonzero()[:, 0].tolist()
    named = ", ".join(f"row {j} (off by {float(values[j]):.3g})" for j in rows[:8])
    named += f" and {len(rows) - 8} more" * (len(rows) > 8)
    return f"no decisions can meet {named}{' together' * (len(rows) > 1)}; loosen that or the sets"
