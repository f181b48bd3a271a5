"""What a node makes of the measurements of its own links."""

import torch
from torch import Tensor

from dopd_torch.problems.routing.channels import Channel
from dopd_torch.rows import Rows

# A sampled mean is still off by a few parts in a thousand after 10,000 rounds, and a relay's own
# rate is the small difference of two large flows. So each link's traffic is trusted only up to
# this many standard errors, less a share of r_min that is too small to matter.
_STANDARD_ERRORS = 2.3
_HARMLESS = 0.028

_READINGS, _SHORTEST_WINDOW = 25, 200  # The measurements, and the rounds, that a replay averages.
_DEAD_AFTER = 20  # Rounds.


def sampled(samples: Tensor, rounds: Tensor, totals: Rows) -> Rows:
    """The mean of all samples so far, and the doubt about it. `totals` carries the sums on."""
    means = []
    for name, values in {"samples": samples, "squares": samples.square()}.items():
        values[0] += totals.get(name, 0)
        totals[name] = values.cumsum_(0)[-1].clone()
        means.append(values.div_(rounds[:, None, None]))
    return _with_doubt(means[0], means[1], rounds[:, None, None])


def reserve(doubtful: Tensor, r_min: Tensor) -> Tensor:
    """The traffic to set aside at both ends of a link: smoothly, `doubtful` less the harmless."""
    harmless = _HARMLESS * r_min
    return doubtful - harmless * (doubtful / harmless).tanh()


def default_window(channel: Channel) -> int:
    return max(_SHORTEST_WINDOW, round(_READINGS * channel.pace))


def recent(channel: Channel, links: Rows, rounds: Tensor, window: int) -> Rows:
    """In a replay: the mean of the last `window` rounds, or 0 on a dead link, and the doubt."""
    assert channel.totals is not None
    spans = rounds.clamp(max=window), rounds.clamp(max=_DEAD_AFTER)
    ends, place = torch.cat([rounds, rounds - spans[0], rounds - spans[1]]).unique(
        return_inverse=True
    )
    now, long_ago, lately = channel.totals(links, ends)[:, place].chunk(3, 1)
    span = spans[0].view(-1, *[1] * links["origin"].dim())
    alive = now[0] - lately[0] > 1e-7  # Sums of zeros differ by rounding.
    rate, square = ((now - long_ago) * alive / span).relu()
    return _with_doubt(rate, square, (span / channel.pace).clamp(min=1))


def _with_doubt(rate: Tensor, square: Tensor, count: Tensor) -> Rows:
    variance = square.addcmul_(rate, rate, value=-1).relu_().div_(count)
    return {"rate": rate, "doubt": variance.sqrt_().mul_(_STANDARD_ERRORS)}
