"""One source: what it makes of the measurements of its own links, and its terms of the rows."""

from collections.abc import Callable

import torch
from torch import Tensor

from dopd_torch.rows import Rows, is_by_columns

# A sampled mean is still off by a few parts in a thousand after 10,000 rounds, and a relay's own
# rate is the small difference of two large flows. So each link's traffic is trusted only up to
# this many standard errors, less a share of r_min that is too small to matter.
_STANDARD_ERRORS = 2.3
_HARMLESS = 0.028

_READINGS, _SHORTEST_WINDOW = 25, 200  # The measurements, and the rounds, that a replay averages.
_DEAD_AFTER = 20  # Rounds.


def estimate(rate: Tensor, square: Tensor, count: Tensor) -> Rows:
    """A link's rate and its safety margin, from the mean and mean square of `count` readings."""
    variance = square.addcmul_(rate, rate, value=-1).relu_().div_(count)
    return {"rate": rate, "margin": variance.sqrt_().mul_(_STANDARD_ERRORS)}


def default_window(pace: float) -> int:
    """`pace` is the number of rounds from one reading of a link to the next."""
    return max(_SHORTEST_WINDOW, round(_READINGS * pace))


def recent(totals: Callable[[Tensor], Tensor], rounds: Tensor, window: int, pace: float) -> Rows:
    """The `estimate` from the last `window` rounds, in which a dead link has the rate 0.

    `totals(t)` holds the sums of its readings and of their squares up to round t.
    """
    spans = rounds.clamp(max=window), rounds.clamp(max=_DEAD_AFTER)
    ends = torch.cat([rounds, rounds - spans[0], rounds - spans[1]])
    distinct, place = ends.unique(return_inverse=True)
    now, long_ago, lately = totals(distinct)[:, place].chunk(3, 1)
    span = spans[0].view(-1, *[1] * (now.dim() - 2))
    alive = now[0] - lately[0] > 1e-7  # Sums of zeros differ by rounding.
    rate, square = ((now - long_ago) * alive / span).relu()
    return estimate(rate, square, (span / pace).clamp(min=1))


def terms(shares: Tensor, r_min: Tensor, links: Rows) -> Tensor:
    """First r_min less its rate out; then, for each link, what that adds to the receiver's row."""
    sent = received = links["rate"] * shares
    if "margin" in links:
        # Both ends set traffic aside: smoothly, what is in doubt less what is harmless.
        doubtful, harmless = links["margin"] * shares, _HARMLESS * r_min
        reserve = doubtful - harmless * (doubtful / harmless).tanh()
        sent, received = sent - reserve, received + reserve
    parts = [r_min - sent.sum(1, keepdim=True), received]
    # Joining along the rows would store the terms row after row, whatever the shares are.
    return (
        torch.cat([part.t() for part in parts]).t()
        if is_by_columns(shares)
        else torch.cat(parts, 1)
    )
