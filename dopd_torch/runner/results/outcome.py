"""The status with which a run ends, from its last round and its curves."""

import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from dopd_torch.engine.trends import SHORTEST, has_diverged
from dopd_torch.errors import Note
from dopd_torch.evaluation.certificates import unmet_rows
from dopd_torch.evaluation.optimality import TOLERANCE, Candidate, FixedProblem
from dopd_torch.evaluation.status import Status, describe_unmet
from dopd_torch.problems.base import Problem
from dopd_torch.rows import Rows
from dopd_torch.sets import Projection

Curves = list[tuple[int, dict[str, Any]]]  # A run's values at each logged round.

_RISE = 1.1  # Over the second half of a run, a price that only rises grows by more than this,
_KEPT = 0.9  # and the average violation keeps this much of itself.


def round_problem(problem: Problem, draw: Rows, region: Projection) -> FixedProblem:
    return FixedProblem(
        lambda x: problem.cost(x, draw),
        lambda x: problem.constraint(x, draw),
        region,
        problem.equalities,
        torch.zeros(problem.N, dtype=torch.long),
        problem.local_rows,
    )


@torch.no_grad()
def outcome(
    last_rounds: Iterator[FixedProblem], x: Tensor, prices: Tensor, curves: Curves
) -> dict[str, Any]:
    """The `status` and `residuals` of a summary. `curves` are empty if each step stands alone.

    `last_rounds` begin with the very last. One draw may be impossible where the mean is not, so a
    run is infeasible only if all of them are.
    """
    candidates = (Candidate(each, x, prices, TOLERANCE) for each in last_rounds)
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
