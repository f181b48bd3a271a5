"""Constant steps, for a world that moves. The paper's proof does not cover this rule."""

import math
from typing import Any

import torch
from torch import Tensor

from dopd_torch.algorithms.base import Algorithm, fields_of
from dopd_torch.algorithms.equalities import checked_equalities
from dopd_torch.algorithms.scales import dot, nonzero
from dopd_torch.algorithms.tracking import balancing, noise, scaling
from dopd_torch.algorithms.tracking.state import TrackingState, first_state, upgraded
from dopd_torch.engine.round import Round, RowFunction, values_and_gradient
from dopd_torch.errors import InputError
from dopd_torch.rows import Rows
from dopd_torch.sets import Projection, by_block

_COUPLING = 0.6  # Below 1, since neighbours take over most of the violation that a move causes.
_LONGEST_TRIAL = 2  # In radii.
_RELAXATION = 2  # The most that a curvature falls in a round.
_BLOCKED = 1e-20  # The square of a move, in radii, that is too short to show any curvature.


class TrackingDOPD(Algorithm[TrackingState], projects_by_round=True):
    """The rule for any coupled problem: fixed, moving or noisy, on links that may fail.

    It needs no step size and no bounds. It is a linearised Tracking-ADMM (Falsone, Notarnicola,
    Notarstefano and Prandini, 2020). A tilde marks a value after the exchange, [.]_+ leaves
    equalities alone, and x is measured in each entry's own radius:

        p_i(v) = [lam~_i + k_i (y~_i + g_i(v) - g_i(x_i))]_+
        u_i(v) = grad f_it(v) + c_i + grad g_i(v)' p_i(x_i)
        v_i    = P_i[x_i - u_i(x_i) / h_i],  a trial, with s_i = v_i - x_i
        L_i    = (s_i' (u_i(v_i) - u_i(x_i))
                  + 0.6 (g_i(v_i) - g_i(x_i))' (p_i(v_i) - p_i(x_i))) / |s_i|^2
        x_i   <- P_i[x_i - u_i(x_i) / max(h_i, L_i)]
        h_i   <- max(h_i / 2, L_i)
        lam_i <- [lam~_i + k_i y~_i / 4]_+
        y_i   <- y~_i + g_i(new x_i) - g_i(old x_i)

    Both ends of the trial use this round's cost, so L_i is a curvature even if costs change. The
    radii and a first penalty k_i come from `scaling`. `balancing` raises that penalty, or shortens
    the price's step, by how the network answers. The correction c_i comes from `noise`.

    Args:
        equalities: how many of the constraint's first columns must sum to exactly 0.
        gain: a factor on the first penalty, 1 by default. More meets the constraints sooner, and
            the least cost later.
        noise_filter: False takes each change of a cost as news. That saves time and one of a
            round's three calls of the cost, where costs are known to have no noise.

    The other arguments are those of `Algorithm`.
    """

    fields = fields_of(TrackingState)
    tunes_itself = True
    push_sum = True
    survives_loss = True
    tries_points = True
    set_by_problem = ("equalities", "gain", "noise_filter")
    noise_filter = True
    most_factor = 4000.0  # By which balancing may raise a penalty.

    def __init__(
        self,
        constraint: RowFunction,
        feasible_set: Projection | None = None,
        equalities: int = 0,
        gain: float | None = None,
        *,
        noise_filter: bool | None = None,
        patience: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(constraint, feasible_set, patience=patience, **options)
        if gain is not None and not 0 < gain < torch.inf:
            raise InputError(f"gain must be a number above 0, not {gain!r}")
        self.equalities: int = checked_equalities(equalities)
        self.gain: float = gain or 1.0
        self.noise_filter = noise_filter is not False

    def start(self, x: Tensor, g: Tensor) -> TrackingState:
        return first_state(x, g, self.equalities)

    def upgraded(self, state: Rows) -> Rows:
        return upgraded(state)

    def calibrates(self, t: int) -> bool:
        return super().calibrates(t) or t % scaling.EPOCH == 0

    def calibrate(self, state: TrackingState, now: Round) -> TrackingState:
        measured = scaling.measured(state, now, self.gain)
        return balancing.damped(noise.rescaled(measured, state), now.t)

    def update(self, state: TrackingState, now: Round) -> TrackingState:
        x, own_lam, state = state["x"], state["lam"], _exchanged(state, now)
        # Until it hears of any cost, an agent prices violations in a unit of its own, which cancels
        # in its step. It must keep nothing in that unit.
        has_cost, scale = state["cost_scale"] > 0, balancing.balanced_scale(state)
        root = torch.threshold(scale.where(has_cost, state["row_range"]), 0, torch.inf)
        push = state["y"] / root / root  # k is 1 / root^2, which alone could overflow.
        asked = state["lam"] + push
        price = asked.maximum(state["least_price"])

        if self.noise_filter:
            gradient, slope = now.gradients(x, price)
            correction, state = noise.filtered(state, gradient)
            direction = slope + correction
        else:
            direction = slope = now.gradient(x, price)
        radius = by_block(now.project, _least, state["radius"])
        direction = direction * radius
        steepest = direction.abs().amax(1, keepdim=True)
        learns, steepest = has_cost & (steepest > 0), nonzero(steepest)
        curvature = state["curvature"].maximum(steepest / _LONGEST_TRIAL)
        curvature = curvature.minimum(steepest / state["shortest_trial"])
        trial = now.project(x.addcmul(direction / curvature, radius, value=-1))

        g, trial_slope = _usage_and_slope(now, trial, price)
        move, used, unit = trial - x, g - now.usage, nonzero(radius)
        price_rise = asked.addcdiv(used / root, root).maximum(state["least_price"]) - price
        work = dot(move, trial_slope - slope) * state["caution"]
        work, move = work.add(dot(price_rise, used), alpha=_COUPLING), move / unit
        # A trial that overflowed counts as very steep.
        met = (work / dot(move, move).clamp(min=_BLOCKED)).nan_to_num(torch.finfo(x.dtype).max)
        next_x = now.project(x.addcmul(direction / curvature.maximum(met), radius, value=-1))

        if self.noise_filter:
            state["last_gradient"] = now.pull_back(now.cost, next_x, x.new_ones(len(x)))[1]
        state = balancing.priced(state, own_lam, push, scale, root, (next_x - x) / unit)
        return {
            **state,
            "log_factor": state["log_factor"].clamp(0, math.log(self.most_factor)),
            "curvature": met.maximum(curvature / _RELAXATION).where(learns, state["curvature"]),
            **now.track(state["y"], state["g"], next_x),
        }


def _usage_and_slope(now: Round, x: Tensor, price: Tensor) -> tuple[Tensor, Tensor]:
    """g(x), and what `now.gradient` would return, without charging the round."""
    weights = x.new_ones(len(x)), price
    (_, g), slope = values_and_gradient(
        lambda x: (now.cost(x), now.constraint(x)), x, weights, now.differentiable
    )
    return g, slope


def message(state: TrackingState) -> tuple[list[Tensor], list[Tensor]]:
    """What an agent sends: the values to be averaged, and those to be conserved.

    Prices are weighted by the row's scale, so that of an agent with little part in the row, or of
    one that has just started, counts for little.
    """
    row_scale, cost_scale = scaling.blended(state)
    return [state["lam"] * row_scale, row_scale, state["log_factor"], cost_scale], [state["y"]]


def _exchanged(state: TrackingState, now: Round) -> TrackingState:
    (lam, row_scale, log_factor, cost_scale), (y,) = now.exchange(*message(state))
    return state | {
        "lam": lam / nonzero(row_scale),
        "y": y,
        "row_scale": row_scale,
        "log_factor": log_factor,
        "cost_scale": cost_scale,
    }


def _least(values: Tensor) -> Tensor:
    return values.amin(1, keepdim=True)
