"""The scales of `TrackingDOPD`: how hard to price a violation, and how far to try a step.

Row j's stiffness is k_j = 1 / give_j^2, where give_j^2 is 3 times the network's mean of
|grad g_ij|^2 / b_i, and b_i is the curvature of agent i's cost: a price of k_j y then removes a
third of a violation y. Where a cost is flat, b_i is a slope over a length instead.

At each calibration agents offer their own terms (`next_give`, and `stake`, the range of a cost).
The rounds that follow average them, and the next calibration adopts the result. So the scales
follow the present, and leave the solution where it is. Roots are kept, as squares could overflow.
"""

import torch
from torch import Tensor

from dopd_torch.algorithms.scales import nonzero, row_slopes
from dopd_torch.engine.round import Round
from dopd_torch.rows import Rows
from dopd_torch.sets import Projection, diameter, norms

EPOCH = 128  # Rounds between calibrations, once past the first few.

# Pure numbers, the same for every problem.
_GAIN = 1 / 3  # The share of a violation that its price removes.
_FLAT = 8  # A flat cost counts as one whose slope grows this many times over the agent's length.
_SPAN = 4  # An agent's length, in multiples of |x|.
_PROBE = 0.05  # Half the chord over which curvature is measured, in lengths.
_FASTEST_PRICE = 0.2  # The most that a price may gain in a round, in sqrt(stake) / give.
_MOST_BOOST = 16
_MOST_CALM = 8
_FIRST_BOOST = 64  # Before this round, prices are on their way from 0 anyhow.
_STRAIGHT = 0.4  # The share of a price's steps that must add up, for it to count as held back.
_SWINGING = 0.2  # With less than this share, it counts as swinging.
_LASTING = 0.6  # The share of its last path that a swinging price must keep, to need calming.
_FAINT = 0.01  # A path too short to need calming, in sqrt(stake) / give.
_AT_REST = 1e-3  # The share of itself that a price at rest may move between calibrations.
_SHORTEST_TRIAL = 1e-4, 2e-2  # Its limits, in reaches. The lower is well above rounding.
_PATIENCE = 16  # Rounds that an agent waits to hear of any length at all.

_BY_ROW = (
    *("give", "next_give", "last_give", "least_give", "costless_give"),
    *("boost", "calm", "last_lam", "lam_path", "last_path"),
)
_BY_AGENT = (
    *("stake", "own_stake", "widest", "longest"),
    *("reach", "ruler", "resistance", "shortest_trial"),
)
FIELDS = (*_BY_ROW, *_BY_AGENT, "last_x")


def start(x: Tensor, g: Tensor) -> Rows:
    return {
        **{name: torch.zeros_like(g) for name in _BY_ROW},
        **{name: x.new_zeros(x.size(0), 1) for name in _BY_AGENT},
        "last_x": torch.zeros_like(x),
    }


def measure(state: Rows, now: Round, project: Projection, gain: float) -> Rows:
    """The fields that a calibration renews."""
    x = state["x"]
    cost, gradient = _cost_and_gradient(now, x)
    slope, slopes = norms(gradient), row_slopes(now, x, state["g"])
    length, lengths = _lengths(state, now, project, cost, slope, slopes)

    way = (gradient / nonzero(slope)).where(slope > 0, x.size(1) ** -0.5)
    bend = _bend(now, project, x, way, length)
    # A chord may reach into a far steeper region than the steps do.
    stepped = 4 * state["resistance"] * (length / nonzero(state["reach"])) * length
    bend = bend.minimum(stepped).where(stepped > 0, bend)
    # The bend keeps the stake from vanishing at a minimum; the old one, while a cost is absent.
    own_stake = (slope * length).maximum(_PROBE * bend)
    own_stake = own_stake.where(own_stake > 0, state["own_stake"])
    stake = own_stake.maximum(state["stake"])

    # b_i length^2. The second term fades as the cost's own curvature takes over.
    firmness = bend + _FLAT * stake * (stake / nonzero(stake + _FLAT * bend))
    boost, calm = _boost_and_calm(state, now, stake)
    share = gain * _GAIN * boost
    own_give = (slopes * length / nonzero(share * firmness).sqrt()).where(stake > 0, 0)
    give = _adopted_give(state, now, own_give, stake)

    # An agent with little part in a row leaves its price to others until their gives have spread.
    spread = (state["give"] < 2 * state["last_give"]) & (4 * state["next_give"] >= state["give"])
    informed = (give > 0) & (stake > 0) & (spread | (10 * own_give > give))
    lam = _plausible_lam(state, now, give, stake)
    ranges = slopes * length
    return lengths | {
        "lam": lam,
        "last_lam": lam,
        "lam_path": torch.zeros_like(lam),
        "last_path": state["lam_path"],
        "boost": boost,
        "calm": calm,
        "give": give,
        "last_give": give,
        "next_give": own_give * (own_give / nonzero(give)),
        "least_give": (give / 4).where(informed, torch.inf),
        "costless_give": ranges.where(ranges > 0, torch.inf),
        "stake": own_stake.maximum(1e-6 * state["stake"]),  # Once above 0, it stays so.
        "own_stake": own_stake,
    }


def cut_back(state: Rows, least: Tensor, most: Tensor) -> Rows:
    """Bring prices that ran away within bounds, and undo the stiffness that they built up."""
    lam = state["lam"].clamp(least, most)
    ran_away = lam != state["lam"]
    boost = state["boost"].where(ran_away, 1)
    adopted = (boost / 2).clamp(min=1).sqrt()  # A give is a calibration behind its boost.
    return {
        "lam": lam,
        "last_lam": lam.where(ran_away, state["last_lam"]),
        "lam_path": state["lam_path"].where(~ran_away, 0),
        "boost": state["boost"] / boost,
        "next_give": state["next_give"] * (boost / adopted),
        **{name: state[name] * adopted for name in ("give", "last_give", "least_give")},
    }


def _lengths(
    state: Rows, now: Round, project: Projection, cost: Tensor, slope: Tensor, slopes: Tensor
) -> tuple[Tensor, Rows]:
    """The size of the region that each agent works in, and the fields that limit its trials."""
    x, g, y, least_price = (state[name] for name in ("x", "g", "y", "least_price"))
    # The widest so far, so that an agent pinned for a while is ready when it is let go.
    widest = state["widest"].maximum(diameter(project, x)[:, None])
    guess = _nearest(
        torch.cat([cost.abs(), g.abs().maximum(y.abs())], 1), torch.cat([slope, slopes], 1)
    )
    blind = 1e-6 * widest.where(widest < torch.inf, 1) * (now.t >= _PATIENCE)
    size = (_SPAN * norms(x)).maximum(1e-3 * state["longest"])
    size = size.where(size > 0, _SPAN * guess.where(guess > 0, blind))
    length = size.minimum(widest)
    longest = state["longest"].maximum(length)

    violation = g.maximum(least_price).abs().maximum(y.maximum(least_price).abs())
    reach = size.maximum(_SPAN * _nearest(violation, slopes)).minimum(widest)
    reach = reach.maximum(1e-2 * longest)
    reach = reach.where(reach > 0, size)
    # Trials across a kink shorten the step, in every direction. While x still slides along one,
    # they must stay long. On a line there is nowhere to slide.
    slid = norms(x - state["last_x"]) / nonzero(reach) * (x.size(1) > 1)
    return length, {
        "widest": widest,
        "longest": longest,
        "reach": reach,
        "ruler": nonzero(reach),
        "shortest_trial": (slid / 2).clamp(*_SHORTEST_TRIAL),
        "last_x": x,
    }


def _bend(now: Round, project: Projection, x: Tensor, way: Tensor, length: Tensor) -> Tensor:
    """Curvature times length^2, over a chord wide enough that a kink does not count as infinite."""
    ahead, behind = (project(x + side * length * way) for side in (_PROBE, -_PROBE))
    chord = (ahead - behind) / nonzero(length)
    rise = _cost_and_gradient(now, ahead)[1] - _cost_and_gradient(now, behind)[1]
    squared = chord.square().sum(1, keepdim=True)
    # A set that blocks the chord leaves only rounding to measure.
    bend = (rise * length * chord).sum(1, keepdim=True) / squared.clamp(min=1e-8)
    return bend.nan_to_num(0, 0, 0).relu()


def _boost_and_calm(state: Rows, now: Round, stake: Tensor) -> tuple[Tensor, Tensor]:
    """A factor on each row's stiffness, and a divisor of its price's steps, from the price's path.

    A price that keeps moving one way has few agents to answer it, and needs more stiffness. One
    that swings without dying down is answered late, over slow links, and needs shorter steps.
    """
    lam, path, boost, calm = (state[name] for name in ("lam", "lam_path", "boost", "calm"))
    progress = (lam - state["last_lam"]).abs()
    straight = (progress > _STRAIGHT * path) & (path > 0)
    changed = (2 * boost).where(straight & (now.t >= _FIRST_BOOST), boost / 2)
    # A price at rest tells nothing, so the next change meets the stiffness that settled the last.
    boost = boost.where(path < _AT_REST * lam.abs(), changed)

    lasting = (path > _LASTING * state["last_path"]) & (now.t >= 2 * EPOCH)
    swinging = (
        lasting & (progress < _SWINGING * path) & (path * state["give"] > _FAINT * stake.sqrt())
    )
    calm = (calm / 2).where(straight, (2 * calm).where(swinging, calm))
    return boost.clamp(1, _MOST_BOOST), calm.clamp(1, _MOST_CALM)


def _adopted_give(state: Rows, now: Round, own_give: Tensor, stake: Tensor) -> Tensor:
    """The root mean square of the last offers, each of which was own_give^2 / give."""
    old, offered = state["give"], state["next_give"]
    mean = (nonzero(old).sqrt() * nonzero(offered).sqrt()).where(offered > 0, old)
    # Offers from afar may not have arrived. And a curved row may be flat far from its limit.
    least = (0.1 * state["y"].abs() / nonzero(stake).sqrt()).clamp(0.4 * old, old)
    # An agent's own term alone bounds the mean from below.
    return mean.maximum(least).maximum(own_give / now.N**0.5).where(old > 0, own_give)


def _plausible_lam(state: Rows, now: Round, give: Tensor, stake: Tensor) -> Tensor:
    """Cut back a price that ran up on too small a give. No price is out of reach for long."""
    pace = _FASTEST_PRICE * nonzero(stake).sqrt()
    since_last = 2 * state["last_lam"].abs() * state["last_give"] + EPOCH * pace
    most = since_last.minimum(now.t * pace) / nonzero(give)
    return state["lam"].clamp(-most, most).where((give > 0) & (stake > 0), state["lam"])


def _nearest(values: Tensor, slopes: Tensor) -> Tensor:
    """The least distance at which one of the positive `values` would reach 0; 0 if none would."""
    distances = (values / nonzero(slopes)).where((values > 0) & (slopes > 0), torch.inf)
    return distances.amin(1, keepdim=True).nan_to_num(0, 0)


def _cost_and_gradient(now: Round, x: Tensor) -> tuple[Tensor, Tensor]:
    # What is not finite is reported by the round's own checks, at the right agent.
    cost, gradient = now.pull_back(now.cost, x, x.new_ones(x.size(0)))
    return cost[:, None].nan_to_num(0, 0, 0), gradient.nan_to_num(0, 0, 0)
