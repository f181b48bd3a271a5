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

_READINGS, _SHORTEST_WINDOW = 50, 200  # The measurements, and the rounds, that a replay averages.
_DEAD_AFTER = 20  # Rounds.


def sampled(samples: Tensor, rounds: Tensor, totals: Rows) -> Rows:
    """The mean of all samples so far, and the doubt about it. `totals` carries the sums on."""
    means = []
    for name, values in {"samples": samples, "squares": samples.square()}.items():
        values[0] += totals.get(name, 0)
        totals[name] = values.cumsum_(0)[-1].clone()
        means.append(values.div_(rounds[:, None, None]))
    rate, square = means
    variance = square.addcmul_(rate, rate, value=-1).relu_().div_(rounds[:, None, None])
    return {"rate": rate, "doubt": variance.sqrt_().mul_(_STANDARD_ERRORS)}


def reserve(doubtful: Tensor, r_min: Tensor) -> Tensor:
    """The traffic to set aside at both ends of a link: smoothly, `doubtful` less the harmless."""
    harmless = _HARMLESS * r_min
    return doubtful - harmless * (doubtful / harmless).tanh()


def default_window(channel: Channel) -> int:
    return max(_SHORTEST_WINDOW, round(_READINGS * channel.pace))


def recent(channel: Channel, links: Rows, rounds: Tensor, window: int) -> Tensor:
    """In a replay: each link's mean over the last `window` rounds, or 0 while it is dead."""
    assert channel.total is not None
    spans = rounds.clamp(max=window), rounds.clamp(max=_DEAD_AFTER)
    ends = torch.cat([rounds, rounds - spans[0], rounds - spans[1]])
    now, long_ago, lately = channel.total(links, ends).chunk(3)
    mean = (now - long_ago) / spans[0].view(-1, *[1] * (now.dim() - 1))
    return mean.where(now - lately > 1e-7, 0).relu()  # Sums of zeros differ by rounding.
