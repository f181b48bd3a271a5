"""A self-scaling variant of Algorithm 1. It is our own, and the paper's proof does not cover it."""

import torch
from torch import Tensor

from dopd_torch.algorithms import scales
from dopd_torch.algorithms.base import Algorithm
from dopd_torch.algorithms.scales import least_length, nonzero
from dopd_torch.engine.round import Round
from dopd_torch.internals import is_transformed
from dopd_torch.rows import Rows
from dopd_torch.sets import diameter
from dopd_torch.step_sizes import raised

# Pure numbers, the same for every problem.
_STEP = 0.1  # The longest move, as a share of the width.
_PROPORTIONAL = 2.5
_INTEGRAL = 0.5
_QUIET = 1e-12  # Keeps rounding noise from being scaled up to a full step.
_FADE = 0.25  # What a review keeps of a loose agent's steepest constraint slopes.
_LATE = 256  # The round from which a settled agent's growth between reviews is held to:
_SETTLED_GROWTH = 8
_PATIENCE = 8  # The round until which an agent that sees no length waits to hear of one.
_BLIND_WIDTH = 1e-3  # Its width after that: the one number with a unit, and only a first guess.

_MANY_AGENTS = 1 << 16  # Rounds of more are never recorded, so they may look at values.
_RELEASED = ("f_range", "g_range", "own_f_range", "own_g_range", "diameter")


class AdaptiveDOPD(Algorithm, projects_by_round=True):
    """Needs no step size and no bounds, and gives the same decisions in any units.

    Each agent has a width D_i, and measures how far its cost and each constraint row range over
    it, |grad f_i| D_i and |grad g_ij| D_i. Mixing turns these into network means C and G_j, and
    k_j = C / G_j^2 turns a violation into a price. With a tilde for a mixed value:

        p_i    = k [debt~_i + 2.5 t^(1/4) y~_i]_+
        u_i    = (grad f_it(x_i) + grad g_i(x_i)' p_i) D_i / C
        x_i   <- P_i[x_i - 0.1 D_i u_i / sqrt(S_i + |u_i|^2)]
        debt_i <- [debt~_i + 0.5 t^(-1/4) y~_i]_+
        y_i   <- y~_i + g_i(new x_i) - g_i(old x_i)

    S_i sums the squares of the parts of u_i that the projection let through, and `lam` is k debt.

    D_i is the diameter of X_i if that is not much larger than x_i. Otherwise the agent is loose:
    D_i starts small, and grows to three times the distance travelled. As C and G then change by
    orders of magnitude, a loose agent keeps S_i C^2 and debt_i / G as they were, and it adds
    2 min(y~_i, G) to its debt in place of y~_i. The arguments are those of `Algorithm`.
    """

    fields = (
        *Algorithm.fields,
        *("debt", "squares"),
        *("slopes", "own_ranges", "ranges"),  # [N, 1 + m]: of the cost, then of each row.
        *("width", "ceiling", "anchor"),  # D_i, its limit, and the point that travel counts from.
        *("loose", "pinned"),  # 1 or 0. A pinned agent's width is not reviewed.
    )

    def start(self, x: Tensor, g: Tensor) -> Rows:
        column = torch.zeros_like(x[:, :1])
        return {
            **super().start(x, g),
            "debt": torch.zeros_like(g),
            "squares": column + _QUIET,
            **{
                name: torch.cat([column, torch.zeros_like(g)], 1)
                for name in ("slopes", "own_ranges", "ranges")
            },
            **{name: column.clone() for name in ("width", "ceiling", "loose", "pinned")},
            "anchor": x.clone(),
        }

    def upgraded(self, state: Rows) -> Rows:
        """A state of release 0.1, whose widths were the diameters, pinned to go on as it would."""
        if not all(name in state for name in _RELEASED):
            return state
        width, own = state["diameter"], torch.cat([state["own_f_range"], state["own_g_range"]], 1)
        return {name: values for name, values in state.items() if name not in _RELEASED} | {
            "slopes": own / nonzero(width),
            "own_ranges": own,
            "ranges": torch.cat([state["f_range"], state["g_range"]], 1),
            "width": width,
            "ceiling": width.clone(),
            "anchor": state["x"].clone(),
            "loose": torch.zeros_like(width),
            "pinned": torch.ones_like(width),
        }

    def calibrate(self, state: Rows, now: Round) -> Rows:
        """Measure the slopes and the set; in rounds 1, 2, 4, 8, ... also review the width."""
        x, y, width, ranges = (state[name] for name in ("x", "y", "width", "ranges"))
        cost, cost_slope = scales.cost_and_slope(now, x)
        row_slopes = scales.row_slopes(now, x, state["g"])
        present = torch.cat([cost_slope, row_slopes], 1)

        limit = diameter(now.project, x)[:, None]
        # A callable's diameter is an estimate, so only a clear change shows that the set is new.
        pinned = (state["pinned"] > 0) & (limit <= 2 * width) & (width <= 2 * limit)
        limit = width.where(pinned, limit)
        # A review needs time to spread before the next, so an extra call must not make one.
        t = now.t.long() if isinstance(now.t, Tensor) else now.t
        review = ~pinned & (t & (t - 1) == 0)

        first = scales.first_width(x, limit, torch.cat([cost, y], 1), present)
        width = width.where(width > 0, first)
        steepest = present.maximum(state["slopes"])
        useful = scales.useful_width(width, y, ranges, steepest)
        useful = useful.where(useful > 0, torch.zeros_like(width) + _BLIND_WIDTH * (t >= _PATIENCE))
        width = width.maximum(useful.minimum(limit)).where(review, width)

        reach, usual = least_length(state["g"], row_slopes), least_length(ranges, steepest)
        factor = scales.narrowing(width, x, state["anchor"], limit, reach, usual)
        factor = factor.where(review & (t >= _PATIENCE), 1)
        width, narrowed = width * factor, factor < 1
        loose = (width < limit) | narrowed
        cost_slope, row_slopes = _split(state["slopes"] * factor)
        slopes = torch.cat([cost_slope, (_FADE * row_slopes).where(review & loose, row_slopes)], 1)
        slopes = slopes.maximum(present)

        # S_i dwarfs a tight agent's pushes once loose agents have raised C far above its own range.
        most = t * (4 * (slopes * width / nonzero(ranges)).sum(1, keepdim=True)).square() + _QUIET
        stale = review & ~loose & (ranges[:, :1] > 0) & (state["squares"] > most)
        # Growth relies on these slopes, so in the long gaps of a late run it is held closer.
        settled = (t >= _LATE) & (width < state["ceiling"]) & (x != state["anchor"]).any(1, True)
        ceiling = (_SETTLED_GROWTH * width).where(settled, scales.MOST_CHANGE * width)
        return state | {
            "squares": most.where(stale, state["squares"]).where(~narrowed, _QUIET),
            "slopes": slopes,
            "width": width,
            "ceiling": ceiling.minimum(limit).maximum(width),
            "anchor": x.where(narrowed, state["anchor"]),
            "loose": loose.to(x.dtype),
            "pinned": pinned.to(x.dtype),
        }

    def update(self, state: Rows, now: Round) -> Rows:
        width, loose, before = state["width"], state["loose"], state["ranges"]
        own, ranges = state["slopes"] * width, before
        # Where values may be looked at, work that would change no bit is skipped.
        unseen = len(width) <= _MANY_AGENTS or is_transformed() or not width.is_cpu
        some_loose = unseen or bool(loose.any())
        if unseen or own.requires_grad or not own.equal(state["own_ranges"]):
            # The ranges sum to the own ranges. A fall is paid in parts, so that they stay positive.
            spare = before.addcmul(own, _like(-0.1 / now.N, own)).relu()
            own = own.maximum(state["own_ranges"].sub(spare, alpha=0.5))
            ranges = before + (own - state["own_ranges"])
        debt, y, ranges = now.mix(state["debt"], state["y"], ranges)

        # While all costs are flat, any unit of cost will do: it cancels in `push`.
        units = nonzero(ranges)
        unit, g_range, past, owed = units[:, :1], ranges[:, 1:], state["squares"], y
        if some_loose:
            cost_kept, rows_kept = _split(_like(1, y).addcmul((before - ranges) / units, loose))
            debt = debt / rows_kept.clamp(min=0.5)
            past = (past * cost_kept.square()).clamp(min=_QUIET)
            owed = y.lerp(2 * y.minimum(g_range), loose)

        # Until ranges have spread, one can be tiny; the violation is then a better guide.
        scale = nonzero(g_range.maximum(y.abs()))
        rate = unit / scale
        # The steps shrink as t^(-1/2), which leaves room to hold the constraint ever more firmly.
        firmness = _like(raised(now.t, 0.25), y)
        price = rate * (debt.addcmul(y, firmness, value=_PROPORTIONAL).relu() / scale)

        push = now.gradient(state["x"], price) * (width / unit)
        squares = past + _squared_norms(push)
        x = now.project(state["x"].addcmul(push, width / squares.sqrt(), value=-_STEP))
        length = nonzero(width)
        moved = _squared_norms((x - state["x"]) / length)

        debt = debt.addcdiv(owed, firmness, value=_INTEGRAL).relu()
        if some_loose:
            width = scales.travelled_width(width, state["ceiling"], (x - state["anchor"]) / length)
        return state | {
            "lam": rate * (debt / scale),
            "debt": debt,
            "squares": past.addcmul(squares, moved, value=1 / _STEP**2),
            "own_ranges": own,
            "ranges": ranges,
            "width": width,
            **now.track(y, state["g"], x),
        }


def _split(columns: Tensor) -> tuple[Tensor, Tensor]:
    """The cost's column, and those of the constraint's rows."""
    return columns[:, :1], columns[:, 1:]


def _squared_norms(rows: Tensor) -> Tensor:
    return rows.square() if rows.size(1) == 1 else rows.square().sum(1, keepdim=True)


def _like(number: float | Tensor, like: Tensor) -> Tensor:
    return number.to(like) if isinstance(number, Tensor) else like.new_full((), number)
