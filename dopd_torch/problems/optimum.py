"""What a central solver finds, and how to get it from a CVXPY model."""

import warnings
from dataclasses import dataclass
from typing import Any


class NoOptimum(Exception):
    """The hindsight problem was not solved, for the reason given."""


@dataclass(frozen=True)
class Optimum:
    """The least total cost over the horizon."""

    cost: float
    kind: str = "exact"  # Or "lower bound", or "estimate".
    error: float | None = None  # For an estimate, how far off it may be, if that is known.


def solve_model(cost: Any, constraints: list[Any]) -> Optimum:
    """Minimise a CVXPY expression with Clarabel. Pass on the `kind` of the result."""
    import cvxpy as cp

    problem = cp.Problem(cp.Minimize(cost), constraints)
    try:
        with warnings.catch_warnings(action="ignore"):  # The status, read below, says the same.
            problem.solve(solver=cp.CLARABEL)
    except (cp.SolverError, cp.DCPError) as error:
        raise NoOptimum(f"CVXPY says: {str(error).splitlines()[0]}") from error
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise NoOptimum(f"the hindsight problem is {problem.status}")
    return Optimum(float(problem.value), "exact" if problem.status == cp.OPTIMAL else "estimate")
