"""MATPOWER's gencost as convex costs, or the reason why a row is none."""

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from dopd_torch.readers.matpower.matlab import Floats, Matrix
from dopd_torch.readers.messages import Refusal

MAX_COEFFICIENTS = 10
MAX_MAGNITUDE = 1e15

_PIECEWISE_LINEAR, _POLYNOMIAL = 1, 2
_NOT_CONVEX = "is not convex between Pmin and Pmax", "make its marginal cost rise with output"

Cost = tuple[Floats, Floats, Floats]  # `polynomial`, `slopes` and `intercepts`, as in `PowerCase`
_NONE = np.zeros(0)


def read_costs(gencost: Matrix, lower: Floats, upper: Floats) -> Cost:
    """Each row's cost between its limits, which may be infinite, padded to one width."""
    costs = []
    for k, row in enumerate(gencost.values):
        try:
            costs.append(_cost(row, max(lower[k], -MAX_MAGNITUDE), upper[k]))
        except Refusal as bad:
            cause = f"the cost of generator {gencost.rows[k]} {bad.cause}"
            raise Refusal(cause, bad.fix, gencost.lines[k]) from None
    powers, pieces, _ = (max(map(len, parts)) for parts in zip(*costs, strict=True))
    polynomial, lines = np.zeros((len(costs), max(powers, 3))), np.zeros((2, len(costs), pieces))
    for k, (coefficients, slopes, intercepts) in enumerate(costs):
        polynomial[k, : len(coefficients)] = coefficients
        if len(slopes):  # The last piece is repeated, which leaves the highest line as it is.
            lines[:, k] = np.array([slopes, intercepts]).take(range(pieces), axis=1, mode="clip")
    return polynomial, lines[0], lines[1]


def _cost(row: Floats, lower: float, upper: float) -> Cost:
    """The row is: model, startup cost, shutdown cost, n, parameters."""
    model, count = row[0], row[3]
    if model not in (_PIECEWISE_LINEAR, _POLYNOMIAL):
        raise Refusal(f"has model {model:g}", "use 1 (piecewise linear) or 2 (polynomial)")
    width = 2 if model == _PIECEWISE_LINEAR else 1
    if not (count.is_integer() and 0 <= count <= (len(row) - 4) / width):
        fix = "set n to the number of " + ("points (pairs)" if width == 2 else "coefficients")
        raise Refusal(f"has n = {count:g}, but {len(row) - 4} values after it", fix)
    parameters = row[4 : 4 + int(count) * width]
    if not (np.abs(parameters) <= MAX_MAGNITUDE).all():
        raise Refusal("holds NaN, Inf or a huge value", f"keep values below {MAX_MAGNITUDE:g}")
    if model == _POLYNOMIAL:
        return _polynomial(np.trim_zeros(parameters[::-1], "b"), lower, upper), _NONE, _NONE
    return _piecewise_linear(parameters[0::2], parameters[1::2], lower, upper)


def _polynomial(coefficients: Floats, lower: float, upper: float) -> Floats:
    if len(coefficients) > MAX_COEFFICIENTS:
        raise Refusal(f"has a degree above {MAX_COEFFICIENTS - 1}", "fit a lower one")
    if (coefficients[2:] >= 0).all() and (len(coefficients) <= 3 or lower >= 0):
        return coefficients
    if lower == upper:
        # At a single point the curve is a constant, and solvers reject a concave term.
        constant = polyval(lower, coefficients) - coefficients[1] * lower
        return np.array([constant, coefficients[1]])
    # With no Pmax, negative terms are refused later, so only negative outputs are in doubt.
    outputs = np.linspace(lower, upper if np.isfinite(upper) else max(lower, 0), 1025)
    curvature = polyval(outputs, polyder(coefficients, 2))
    if curvature.min() < -1e-12 * np.abs(curvature).max():
        raise Refusal(*_NOT_CONVEX)
    return coefficients


def _piecewise_linear(outputs: Floats, costs: Floats, lower: float, upper: float) -> Cost:
    if len(outputs) < 2 or (np.diff(outputs) < 1 / MAX_MAGNITUDE).any():
        fix = "give at least two, each at a higher output than the one before"
        raise Refusal("does not have two or more points of rising output", fix)
    # Only the pieces within the limits count. The outer two run on past their end points.
    breaks = outputs[1:-1]
    first = int(np.searchsorted(breaks, lower, side="right"))
    last = max(first, int(np.searchsorted(breaks, upper, side="left")))
    outputs, costs = outputs[first : last + 2], costs[first : last + 2]
    slopes = np.diff(costs) / np.diff(outputs)
    # Points on a straight line, once rounded, give slopes that dip a little.
    if (np.maximum.accumulate(slopes) - slopes > 1e-4 * np.abs(slopes)).any():
        raise Refusal(*_NOT_CONVEX)
    return _NONE, slopes, costs[:-1] - slopes * outputs[:-1]
