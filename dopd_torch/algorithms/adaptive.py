"""A self-scaling variant of Algorithm 1. It is our own, and the paper's proof does not cover it."""

import torch
from torch import Tensor

from dopd_torch.algorithms.base import Algorithm
from dopd_torch.engine.round import Round
from dopd_torch.errors import InputError
from dopd_torch.internals import values_of
from dopd_torch.rows import Rows
from dopd_torch.sets import diameter
from dopd_torch.step_sizes import raised

# Pure numbers, the same for every problem.
_STEP = 0.1  # The longest move, as a share of the set's diameter.
_PROPORTIONAL = 2.5
_INTEGRAL = 0.5
_QUIET = 1e-12  # Keeps rounding noise from being scaled up to a full step.


class AdaptiveDOPD(Algorithm):
    """Needs no step size, and gives the same decisions in any units. Sets must be bounded.

    With D_i the diameter of X_i, each agent measures how far its cost and each constraint row can
    range, |grad f_i| D_i and |grad g_ij| D_i. Mixing turns these into network means C and G_j,
    and k_j = C / G_j^2 turns a violation into a price. With a tilde for a mixed value:

        p_i    = k [debt~_i + 2.5 t^(1/4) y~_i]_+
        u_i    = (grad f_it(x_i) + grad g_i(x_i)' p_i) D_i / C
        x_i   <- P_i[x_i - 0.1 D_i u_i / sqrt(S_i + |u_i|^2)]
        debt_i <- [debt~_i + 0.5 t^(-1/4) y~_i]_+
        y_i   <- y~_i + g_i(new x_i) - g_i(old x_i)

    S_i sums the squares of the parts of u_i that the projection let through, and `lam` is k debt.
    The arguments are those of `Algorithm`.
    """

    fields = (
        *Algorithm.fields,
        *("debt", "f_range", "g_range", "own_f_range", "own_g_range", "diameter", "squares"),
    )

    def start(self, x: Tensor, g: Tensor) -> Rows:
        width = diameter(self.feasible_set, x)[:, None]
        if values_of(width) is not None and not width.isfinite().all():
            raise InputError(
                "AdaptiveDOPD scales its steps to the feasible set; give a bounded one"
            )
        return {
            **super().start(x, g),
            **{name: torch.zeros_like(g) for name in ("debt", "g_range", "own_g_range")},
            **{name: torch.zeros_like(width) for name in ("f_range", "own_f_range")},
            "diameter": width.contiguous(),
            "squares": torch.full_like(width, _QUIET),
        }

    def calibrate(self, state: Rows, now: Round) -> Rows:
        """Raise the ranges to what the present slopes show, as the first may have been flat."""
        x, state = state["x"], dict(state)
        cost_slope = now.pull_back(now.cost, x, x.new_ones(len(x)))[1].norm(dim=1, keepdim=True)
        slopes = {"f_range": cost_slope, "g_range": _row_slopes(now, x, state["g"])}
        for name, slope in slopes.items():
            # A slope that is not finite is reported by the round's own checks, at the right agent.
            rise = (slope.nan_to_num(0, 0) * state["diameter"] - state[f"own_{name}"]).relu()
            state[name], state[f"own_{name}"] = state[name] + rise, state[f"own_{name}"] + rise
        return state

    def update(self, state: Rows, now: Round) -> Rows:
        debt, y, f_range, g_range = now.mix(
            *(state[k] for k in ("debt", "y", "f_range", "g_range"))
        )
        # While all costs are flat, any unit of cost will do: it cancels in `push`.
        unit = f_range.where(f_range > 0, 1)
        # Until ranges have spread, one can be tiny; the violation is then a better guide.
        scale = g_range.maximum(y.abs()).square()
        stiffness = unit / scale.where(scale > 0, torch.inf)
        # The steps shrink as t^(-1/2), which leaves room to hold the constraint ever more firmly.
        firmness = raised(now.t, 0.25)
        price = stiffness * (debt + _PROPORTIONAL * firmness * y).relu()

        width, longest = state["diameter"], _STEP * state["diameter"]
        push = now.gradient(state["x"], price) * (width / unit)
        squares = state["squares"] + push.square().sum(1, keepdim=True)
        x = self.feasible_set(state["x"] - push * (longest / squares.sqrt()))
        moved = ((x - state["x"]) / longest.where(longest > 0, 1)).square().sum(1, keepdim=True)

        debt = (debt + _INTEGRAL / firmness * y).relu()
        return state | {
            "lam": stiffness * debt,
            "debt": debt,
            "f_range": f_range,
            "g_range": g_range,
            "squares": state["squares"] + squares * moved,
            **now.track(y, state["g"], x),
        }


def _row_slopes(now: Round, x: Tensor, g: Tensor) -> Tensor:
    """|grad g_ij(x_i)|, [N, m]: a pass for each row of g, or for each entry of x if fewer."""

    def unit_column(like: Tensor, k: int) -> Tensor:
        column = torch.zeros_like(like)
        column[:, k] = 1
        return column

    if g.size(1) <= x.size(1):
        rows = (now.pull_back(now.constraint, x, unit_column(g, j))[1] for j in range(g.size(1)))
        return torch.stack([row.norm(dim=1) for row in rows], 1)
    squares = torch.zeros_like(g)
    for k in range(x.size(1)):
        direction = unit_column(x, k)
        column = torch.autograd.functional.jvp(now.constraint, x, direction, now.differentiable)[1]
        squares = squares + column.square()
    return squares.where(squares > 0, 1).sqrt().where(squares > 0, 0)
