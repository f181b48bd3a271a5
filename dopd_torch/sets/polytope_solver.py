"""The nearest point of each agent's polytope, by dual active-set methods, in NumPy and float64.

An agent's set is low <= (x, rows x) <= high. DAQP (Arnström, Bemporad and Axehill, 2022) is quick,
but it works with the rows' Gram matrix, and so fails where rows are nearly parallel. Its answers
are therefore checked, and those that fail are found again by `_by_qr`. Nothing is kept from one
call to the next.
"""

import numpy as np

from dopd_torch.errors import InputError

TOLERANCE = 1e-13  # Of the optimality conditions, as a share of the largest entry of x or P(x).
ROUNDING = 16  # In eps: rows that differ by less are parallel, and limits that do are equal.
_FAR = 100  # From this many times its own size away, an answer is mended by projecting it again.
_MOST_STEPS = 20  # For each row. Only rounding could make the active set go round in circles.
_EPS = float(np.finfo(float).eps)

Array = np.ndarray


def project(x: Array, rows: Array, low: Array, high: Array, eps: float) -> Array:
    """x is [N, n], rows [N or 1, k, n], and the limits [N, n + k]. Those were rounded by eps."""
    n, lengths = x.shape[1], np.sqrt(np.einsum("akn,akn->ak", rows, rows))
    if not np.isfinite(lengths).all() or np.isnan(low).any() or np.isnan(high).any():
        raise InputError("a Polytope's matrices must be finite, and its limits must not be NaN")
    lengths = np.where(lengths > 0, lengths, 1)
    units = np.hstack([np.ones((len(rows), n)), lengths])
    rows, low, high = rows / lengths[..., None], low / units, high / units
    if (crossed := (low > high) | (low == np.inf) | (high == -np.inf)).any():
        raise _empty(int(crossed.any(1).argmax()))

    lost = ~np.isfinite(x).all(1)  # The round's own checks report these, at the right agent.
    x = np.where(lost[:, None], 0, x)
    nearest = _nearest(x, rows, low, high, eps)
    far = (_largest(x) > _FAR * _largest(nearest))[:, 0]
    if far.any():
        nearest[far] = _nearest(nearest, rows, low, high, eps)[far]
    return np.where(lost[:, None], np.nan, nearest)


def _nearest(x: Array, rows: Array, low: Array, high: Array, eps: float) -> Array:
    import daqp  # Only this set needs it.

    n, identity, kinds = x.shape[1], np.eye(x.shape[1]), np.zeros(low.shape[1], np.intc)
    nearest = x.clip(low[:, :n], high[:, :n])
    multipliers = np.hstack([x - nearest, np.zeros_like(low[:, n:])])
    values = _values(rows, nearest)
    excess = np.maximum(values - high, low - values).max(1, keepdims=True)
    # DAQP's tolerances are absolute, so it gets each problem in units that make x about 1.
    size = _largest(np.hstack([x, nearest, excess.clip(np.finfo(float).tiny)]))
    agents = np.flatnonzero(excess > _EPS * size)  # For the others, the bounds did it all.
    unit, tolerance = size[agents], TOLERANCE / 10
    scaled = (np.ascontiguousarray(each[agents] / unit) for each in (-x, high, low))
    for i, slope, most, least in zip(agents, *scaled, strict=True):
        nearest[i], _, flag, info = daqp.solve(
            identity, slope, rows[i % len(rows)], most, least, kinds, primal_tol=tolerance
        )
        multipliers[i] = info["lam"] if flag == 1 else np.nan
    # Rounding is cleared from zeros and bounds, so that each row can be judged by its own size.
    nearest[agents] = np.where(abs(nearest[agents]) > tolerance, unit * nearest[agents], 0)
    multipliers[agents] *= unit
    bounds = np.where(multipliers > 0, high, low)[:, :n]
    nearest = np.where(multipliers[:, :n] != 0, bounds, nearest).clip(low[:, :n], high[:, :n])

    with np.errstate(invalid="ignore"):  # A failure has left NaN or infinity, which is no optimum.
        failed = ~_is_optimal(x, nearest, multipliers, rows, low, high)
    for i in np.flatnonzero(failed).tolist():
        normals = np.vstack([identity, rows[i % len(rows)]])
        limits = np.append(high[i], -low[i])
        nearest[i] = _by_qr(i, x[i], np.vstack([normals, -normals]), limits, eps)
    return nearest.clip(low[:, :n], high[:, :n])


def _is_optimal(
    x: Array,
    point: Array,
    multipliers: Array,
    rows: Array,
    low: Array,
    high: Array,
) -> Array:
    """Whether each point is feasible, on every limit that has a multiplier, and stationary."""
    n, own, size = x.shape[1], _largest(point), _largest(np.hstack([x, point]))
    values = _values(rows, point)
    # The rounding grows with the distance that the point has come.
    allowed = TOLERANCE * size * _values(abs(rows), abs(point) / np.where(own > 0, own, 1))
    above = np.where(multipliers > 0, abs(values - high), values - high)
    below = np.where(multipliers < 0, abs(low - values), low - values)
    residual = x - point - multipliers[:, :n] - (multipliers[:, None, n:] @ rows)[:, 0]
    return (np.maximum(above, below) <= allowed).all(1) & (abs(residual) <= TOLERANCE * size).all(1)


def _by_qr(agent: int, x: Array, normals: Array, limits: Array, eps: float) -> Array:
    """Goldfarb and Idnani's method (1983), for normals x <= limits with normals of length 1.

    It keeps x the nearest point on the active rows, with multipliers of 0 or more, and takes in
    the most violated row until there is none.
    """
    active, excused, multipliers = list[int](), list[int](), np.zeros(0)
    row, weight = -1, 0.0  # The row that is being taken in, and its multiplier so far.
    noise = _EPS * abs(x).max()
    for _ in range(_MOST_STEPS * len(limits)):
        Q, R = np.linalg.qr(normals[active].T)
        x = x - Q @ np.linalg.solve(R.T, normals[active] @ x - limits[active])  # Undoes rounding.
        excess, sizes = normals @ x - limits, abs(normals) @ abs(x) + abs(limits)
        if row < 0:
            beyond = excess - ROUNDING * _EPS * sizes
            beyond[active + excused] = 0
            row, weight = int(beyond.argmax()), 0.0
            if beyond[row] <= 0:
                return x

        # The new row is a combination of the active ones, by `shares`, and a `way` across them.
        along = Q.T @ normals[row]
        shares, way = np.linalg.solve(R, along), normals[row] - Q @ along
        spread = 1 + abs(shares).sum()
        blur = eps * (abs(normals[row]) + abs(shares) @ abs(normals[active])) + _EPS * spread
        dependent = way @ way <= ROUNDING * (abs(way) @ blur)
        rounding = eps * (sizes[row] + abs(shares) @ sizes[active]) + noise
        if dependent and not weight and excess[row] <= ROUNDING * rounding:
            excused, row = [*excused, row], -1  # A flat set must not count as empty by rounding.
            continue
        leaving = shares > ROUNDING * _EPS * spread
        room = np.divide(multipliers, shares, out=np.full(len(active), np.inf), where=leaving)
        step = room.min(initial=np.inf if dependent else excess[row] / (way @ way))
        if step == np.inf:
            raise _empty(agent)
        x, weight = x if dependent else x - step * way, weight + step
        multipliers = (multipliers - step * shares).clip(0)
        if (step < room).all():
            active, multipliers, row = [*active, row], np.append(multipliers, weight), -1
        else:
            del active[room.argmin()]
            multipliers, excused = np.delete(multipliers, room.argmin()), []
    raise InputError(
        f"the projection of agent {agent} onto its Polytope did not converge; "
        "remove rows that nearly repeat others, or give the entries of x more similar units"
    )


def _values(rows: Array, x: Array) -> Array:
    return np.hstack([x, (rows @ x[..., None])[..., 0]])


def _largest(x: Array) -> Array:
    return abs(x).max(1, keepdims=True)


def _empty(agent: int) -> InputError:
    return InputError(
        f"the feasible set of agent {agent} is empty: no point meets all of its rows and bounds"
    )
