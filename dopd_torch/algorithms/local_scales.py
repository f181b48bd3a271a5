"""How `LocalDOPD` finds its steps, from each agent's own slopes, set and prices.

Give each entry of x a length d_k and each term a price p_s. With J the slopes of the terms,

    step_k = d_k / sum_s |J_sk| p_s         softness_s = sum_k |J_sk| d_k / p_s

are the diagonal steps of Pock and Chambolle (2011), which are stable for any positive d and p if a
row's price moves by its value over the sum of its terms' softness. So d and p only set the speed,
and an agent can choose them alone. Both carry units, which therefore cancel. Curvature shortens the
steps further.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from dopd_torch.engine.round import Round
from dopd_torch.rows import Rows
from dopd_torch.sets import Projection

# Pure numbers, the same for every problem.
_OF_NEED = 0.5  # d, as a share of the move that would cancel a term's constant part.
_OF_SIZE = 0.25  # Or, where no term has one, as a share of x. At most, as a share of the set.
_OF_ITSELF = 0.01  # And at least, as a share of the entry.
_OF_PRICE = 0.03  # How much p grows with the price. More lets prices run away on long paths.
_FOR_CURVATURE = 2  # 1 would do if the curvature were known exactly.
_MOST_GROWTH = 30  # Without a limit, a row that cannot be met would overflow its price.


def scales(state: Rows, now: Round, project: Projection, used: Tensor, alike: bool) -> Rows:
    """New steps for `state`. With `alike`, all of an agent's entries get the same step."""
    x, price, terms = state["x"], state["price"], now.constraint(state["x"])
    lengths = _lengths(state, terms, _slopes(now, x, used))
    cost, steepness, bend = _cost_shape(now, x, price, lengths, project)
    force = steepness + bend

    pull, softness = torch.zeros_like(x), []
    for slope, heard in zip(_slopes(now, x, used), price.unbind(1), strict=True):
        slope = slope.abs()
        span = (slope * lengths).sum(1)
        # The price at which this term would weigh as much as the cost does.
        worth = _ratio((slope * force).sum(1), slope.square().sum(1))
        worth = (worth + _OF_PRICE * heard).minimum(_MOST_GROWTH * worth)
        # Where the cost is flat, only the price has its unit; before there is one, any will do.
        stake = (_OF_SIZE * heard * span).clamp(max=1e15)
        worth = worth.where(worth > 0, _ratio(stake.where(stake > 1e-15, 1), span))
        pull = pull.addcmul(slope, worth[:, None])
        softness.append(_ratio(span, worth))

    pull = pull.maximum(steepness) + _FOR_CURVATURE * bend
    strongest = pull.amax(1, keepdim=True)
    steps = lengths / pull.where(pull > 0, strongest.where(strongest > 0, 1))
    at_stake = cost.abs() + (price * terms).abs().sum(1) + (pull * (x.abs() + lengths)).sum(1)
    return {
        "lengths": lengths,
        "steps": steps.amin(1, keepdim=True).expand_as(x).contiguous() if alike else steps,
        "softness": torch.stack(softness, 1),
        "rounding": 16 * torch.finfo(x.dtype).eps * at_stake.where(at_stake > 0, 1)[:, None],
    }


def _slopes(now: Round, x: Tensor, used: Tensor) -> Iterator[Tensor]:
    """grad g_is(x_i), [N, n], for one s after another: all at once might not fit in memory."""
    for column in torch.eye(used.size(1), dtype=x.dtype, device=x.device):
        # A slope that is not finite is reported by the round's own checks, at the right agent.
        yield now.pull_back(now.constraint, x, column * used)[1].nan_to_num(0, 0, 0)


def _lengths(state: Rows, terms: Tensor, slopes: Iterator[Tensor]) -> Tensor:
    x, width = state["x"], state["width"]
    need, size = torch.zeros_like(x), state["x_anchor"].abs()
    for slope, term in zip(slopes, terms.unbind(1), strict=True):
        parts = slope * x
        constant = (term - parts.sum(1)).abs()
        rounding = 1e3 * torch.finfo(x.dtype).eps * parts.abs().sum(1)
        need = need.maximum(_ratio(constant.where(constant > rounding, 0)[:, None], slope.abs()))
    # An agent that stays at 0 shortens its steps by halves, so that it can soon start again.
    otherwise = (_OF_SIZE * size.amax(1, keepdim=True)).maximum(state["lengths"] / 2)
    lengths = (_OF_NEED * need).where(need > 0, otherwise.maximum(1e-6 * width))
    return lengths.maximum(_OF_ITSELF * size).minimum(_OF_SIZE * width)


def _cost_shape(
    now: Round, x: Tensor, price: Tensor, lengths: Tensor, project: Projection
) -> tuple[Tensor, Tensor, Tensor]:
    """The cost; how steep it is, [N, n]; and how much slopes change within one length of x."""

    def lagrangian(x: Tensor) -> Tensor:
        return now.cost(x) + (now.constraint(x) * price).sum(1)

    ones = x.new_ones(x.size(0))
    cost, slope = now.pull_back(now.cost, x, ones)
    here = now.pull_back(lagrangian, x, ones)[1]
    # Entries go up and down in turn, since a set may fix their sum.
    probe = _OF_SIZE * lengths * (1 - 2 * (torch.arange(x.size(1), device=x.device) % 2))
    bend = torch.full_like(x, torch.inf)
    for near in (project(x + probe), project(x - probe)):
        moved = (near - x).abs() / lengths
        change = (now.pull_back(lagrangian, near, ones)[1] - here).abs()
        # The gentler side counts: the other may end at a kink or a pole.
        bend = bend.minimum(_ratio(change, moved).where(moved > _OF_SIZE / 10, torch.inf))
    return cost, slope.nan_to_num(0, 0, 0).abs(), bend.nan_to_num(0, 0, 0)


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """top / bottom, or 0 where bottom is."""
    return top / bottom.where(bottom > 0, torch.inf)
