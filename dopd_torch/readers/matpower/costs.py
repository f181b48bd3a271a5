"""One row of MATPOWER's gencost as a convex cost, or the reason why it is none."""

from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval
from numpy.typing import NDArray

MAX_COEFFICIENTS = 10
MAX_MAGNITUDE = 1e15

_PIECEWISE_LINEAR, _POLYNOMIAL = 1, 2
_NOT_CONVEX = "is not convex between Pmin and Pmax", "make its marginal cost rise with output"


class BadCost(Exception):
    """Holds a cause and a fix, to which the caller adds the place."""


@dataclass(frozen=True)
class Cost:
    """A polynomial in ascending powers, or the highest of some straight lines."""

    polynomial: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))
    slopes: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))
    intercepts: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))


def read_cost(row: NDArray[np.float64], lower: float, upper: float) -> Cost:
    """The row is: model, startup cost, shutdown cost, n, parameters. `upper` may be infinite."""
    model, count = row[0], row[3]
    if model not in (_PIECEWISE_LINEAR, _POLYNOMIAL):
        raise BadCost(f"has model {model:g}", "use 1 (piecewise linear) or 2 (polynomial)")
    width = 2 if model == _PIECEWISE_LINEAR else 1
    if not (count.is_integer() and 0 <= count <= (len(row) - 4) / width):
        fix = "set n to the number of " + ("points (pairs)" if width == 2 else "coefficients")
        raise BadCost(f"has n = {count:g}, but {len(row) - 4} values after it", fix)
    parameters = row[4 : 4 + int(count) * width]
    if not (np.abs(parameters) <= MAX_MAGNITUDE).all():
        raise BadCost("holds NaN, Inf or a huge value", f"keep values below {MAX_MAGNITUDE:g}")
    if model == _POLYNOMIAL:
        return _polynomial(np.trim_zeros(parameters[::-1], "b"), lower, upper)
    return _piecewise_linear(parameters[0::2], parameters[1::2], lower, upper)


def _polynomial(coefficients: NDArray[np.float64], lower: float, upper: float) -> Cost:
    if len(coefficients) > MAX_COEFFICIENTS:
        raise BadCost(f"has a degree above {MAX_COEFFICIENTS - 1}", "fit a lower one")
    if (coefficients[2:] >= 0).all() and (len(coefficients) <= 3 or lower >= 0):
        return Cost(coefficients)
    if lower == upper:
        # At a single point the curve is a constant, and solvers reject a concave term.
        constant = polyval(lower, coefficients) - coefficients[1] * lower
        return Cost(np.array([constant, coefficients[1]]))
    # With no Pmax, negative terms are refused later, so only negative outputs are in doubt.
    outputs = np.linspace(lower, upper if np.isfinite(upper) else max(lower, 0), 1025)
    curvature = polyval(outputs, polyder(coefficients, 2))
    if curvature.min() < -1e-12 * np.abs(curvature).max():
        raise BadCost(*_NOT_CONVEX)
    return Cost(coefficients)


def _piecewise_linear(
    outputs: NDArray[np.float64], costs: NDArray[np.float64], lower: float, upper: float
) -> Cost:
    if len(outputs) < 2 or (np.diff(outputs) < 1 / MAX_MAGNITUDE).any():
        fix = "give at least two, each at a higher output than the one before"
        raise BadCost("does not have two or more points of rising output", fix)
    # Only the pieces within the limits count. The outer two run on past their end points.
    breaks = outputs[1:-1]
    first = int(np.searchsorted(breaks, lower, side="right"))
    last = max(first, int(np.searchsorted(breaks, upper, side="left")))
    outputs, costs = outputs[first : last + 2], costs[first : last + 2]
    slopes = np.diff(costs) / np.diff(outputs)
    # Points on a straight line, once rounded, give slopes that dip a little.
    if (np.maximum.accumulate(slopes) - slopes > 1e-4 * np.abs(slopes)).any():
        raise BadCost(*_NOT_CONVEX)
    return Cost(slopes=slopes, intercepts=costs[:-1] - slopes * outputs[:-1])
