"""The status with which a run ends, from its last round and its curves."""

import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from dopd_torch.engine.trends import SHORTEST, has_diverged
from dopd_torch.errors import Note
from dopd_torch.evaluation.certificates import unmet_rows
from dopd_torch.evaluation.optimality import TOLERANCE, Candidate, FixedProblem
from dopd_torch.evaluation.status import Status, describe_unmet
from dopd_torch.problems.base import Problem
from dopd_torch.rows import Rows, resize
from dopd_torch.sets import Projection

LastRounds = Iterable[tuple[Rows, Projection]]  # Each one's draw and set, the latest first.
Curves = list[tuple[int, dict[str, Any]]]  # A run's values at each logged round.

_RISE = 1.1  # Over the second half of a run, a price that only rises grows by more than this,
_KEPT = 0.9  # and the average violation keeps this much of itself.


@torch.no_grad()
def outcome(
    problem: Problem,
    x: Tensor,
    prices: Tensor,
    present: Tensor | None,
    last_rounds: LastRounds,
    curves: Curves,
) -> dict[str, Any]:
    """The `status` and `residuals` of a summary. `curves` are empty if each step stands alone.

    One draw may be impossible where the mean is not, so a run is infeasible only if all of its
    `last_rounds` are. `present`, [1, N], leaves out the agents that ended absent.
    """

    def candidate(draw: Rows, region: Projection) -> Candidate:
        fixed = FixedProblem(
            lambda x: problem.cost(x, draw),
            lambda x: problem.constraint(x, draw),
            region,
            problem.equalities,
            torch.zeros(problem.N, dtype=torch.long),
            problem.local_rows,
        )
        own = resize(prices, fixed.constraint(x).shape)  # A batch pads to its widest run.
        if present is None:
            return Candidate(fixed, x, own, TOLERANCE)
        return Candidate(fixed.among(present[0], x), x[present[0]], own[present[0]], TOLERANCE)

    candidates = (candidate(draw, region) for draw, region in last_rounds)
    at = next(candidates)
    residuals = {name: float(value) for name, value in at.residuals._asdict().items()}
    status = Status.OPTIMAL if max(residuals.values()) <= TOLERANCE else Status.ROUND_LIMIT
    unmet, note = unmet_rows(at, at.price)[0], None
    if _diverges(curves):
        status, note = Status.DIVERGED, "the run diverged; check that the problem is convex"
    elif unmet.any() and all(unmet_rows(each, each.price).any() for each in candidates):
        status, cause = Status.INFEASIBLE, "no decisions can meet all constraints together"
        if at.problem.local_rows is None:
            cause = describe_unmet(unmet, at.g.sum(0))
        note = f"the run ended as infeasible: {cause}"
    elif curves and _price_only_rises(curves):
        note = "the price only rises, and the violation stays; the constraint may be out of reach"
    if note:
        warnings.warn(note, Note, stacklevel=1)
    return {"status": str(status), "residuals": residuals}


def _diverges(curves: Curves) -> bool:
    spaced = [point for point in curves if point[0] < 0.9 * curves[-1][0]][-4:] + curves[-1:]
    sums = [[t, values["total_cost"], values["violation"]] for t, values in spaced]
    if len(sums) < 5:
        return False
    added = torch.tensor(sums, dtype=torch.float64).diff(dim=0)
    return bool(has_diverged(added[:, 1:] / added[:, :1]))


def _price_only_rises(curves: Curves) -> bool:
    T, last = curves[-1]
    midway = min(curves, key=lambda point: abs(point[0] - T / 2))[1]
    return (
        T >= SHORTEST
        and last["lam_norm"] > _RISE * midway["lam_norm"]
        and last["average_violation"] > _KEPT * midway["average_violation"]
    )
