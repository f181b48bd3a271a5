"""What a generator knows and does. `own` holds its row of each tensor, and no other's is read.

Its output is starts[0] + sum(x), at a cost of polynomial(output) + slopes . x. With a variable for
each straight piece, no cost has a kink. Piece k holds the output from `starts[k]` on, up to
`widths[k]` of it. The first may be negative, the last has no end, and padding has no width.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from dopd_torch.rows import Rows


def set_up(told: Rows) -> Rows:
    """Puts the cost and the limits that a unit has from the case in terms of its pieces."""
    # The algorithm sizes its steps by |x|. Counted from a whole range below the least output,
    # x does not make an idle unit look small.
    origins = 2 * told["low"] - told["high"]
    costs = (told[name].numpy() for name in ("polynomial", "slopes", "intercepts", "lower"))
    parts = zip(*map(_straight_pieces, *costs, origins.tolist()), strict=True)
    own = dict(told)
    for name, rows in zip(("polynomial", "slopes", "starts", "widths"), parts, strict=True):
        own[name] = pad_sequence([torch.tensor(row) for row in rows], batch_first=True)
    own["start"] = (pieces(own, told["low"]) + pieces(own, told["high"].minimum(told["upper"]))) / 2
    return own | {end: pieces(own, told[end]) for end in ("lower", "upper")}


def _straight_pieces(
    polynomial: np.ndarray, slopes: np.ndarray, intercepts: np.ndarray, lower: float, origin: float
) -> tuple[np.ndarray, ...]:
    if not len(slopes):
        slopes = intercepts = np.zeros(1)
    # Pieces that rounding alone tells apart are one.
    steepest = np.maximum.accumulate(slopes)
    kept = np.append(True, np.diff(steepest) > 1e-9 * np.abs(steepest[1:]))
    slopes, intercepts = slopes[kept], intercepts[kept]
    breaks = np.maximum.accumulate(-np.diff(intercepts) / np.diff(slopes)).clip(min(lower, origin))
    origin = breaks.min(initial=origin)
    starts, at_origin = np.append(origin, breaks), intercepts[0] + slopes[0] * origin
    polynomial = np.append(polynomial[0] + at_origin, polynomial[1:])
    return polynomial, slopes, starts, np.append(breaks, np.inf) - starts


def output(own: Rows, x: Tensor) -> Tensor:
    return x.sum(-1) + own["starts"][:, 0]


def pieces(own: Rows, mw: Tensor) -> Tensor:
    """The cheapest way to give this output."""
    above = (mw[..., None] - own["starts"]).minimum(own["widths"])
    return torch.cat([above[..., :1], above[..., 1:].relu()], -1)


def hourly_cost(own: Rows, x: Tensor) -> Tensor:
    *others, cost = own["polynomial"].unbind(1)
    mw = output(own, x)
    for coefficient in reversed(others):
        cost = coefficient + cost * mw
    return cost + (own["slopes"] * x).sum(1)


def constraint(own: Rows, x: Tensor, draw: Rows) -> Tensor:
    return draw.get("offset", own["offset"]).addcmul(own["effect"], output(own, x)[:, None])


def learn_steps(own: Rows, load: Tensor, available: Tensor) -> Rows:
    """From the published load, [steps, zones], and what the unit itself can give, [steps, N]."""
    return {
        "offset": own["offset"] + (load[:, None, :, None] * own["by_load"]).sum(2),
        "upper": pieces(own, available).where(own["changes"][:, None], own["upper"]),
    }


def learn_trips(own: Rows, known: Rows, up: Tensor, running: Tensor) -> Rows:
    """A unit that is not `up`, [steps, N], gives nothing. The operator publishes the share of the
    units that are `running`, [steps], and those divide each row among themselves.
    """
    up, off = up[..., None], pieces(own, torch.zeros_like(own["low"]))
    return {
        "offset": known["offset"] * up / running[:, None, None],
        "lower": own["lower"].where(up, off),
        "upper": known["upper"].where(up, off),
    }


def act(own: Rows, state: Rows, draw: Rows) -> Rows:
    """Each price is noted by one agent, since all of everyone's would fill the memory."""
    noted = state["lam"].gather(1, own["noted"])
    full = (state["x"] >= draw["upper"]).all(1) & own["changes"]
    return {"x": pieces(own, output(own, state["x"])), "price": noted, "full": full[:, None]}


def step_start(state: Rows, done: Rows, draw: Rows) -> Rows:
    """A unit that gave all that it had begins by doing so again."""
    x = state["x"].maximum(draw["lower"]) if "lower" in draw else state["x"]
    return {"x": draw["upper"].where(done["full"], x.minimum(draw["upper"]))}
