"""Constraints whose rows each involve a few neighbours. The paper's proof does not cover this."""

from typing import Any

import torch
from torch import Tensor

from dopd_torch.algorithms.base import Algorithm, fields_of
from dopd_torch.algorithms.local import scaling
from dopd_torch.algorithms.local.scaling import ANCHOR, INTEGRAL, PROPORTIONAL
from dopd_torch.algorithms.local.state import RELEASED_NAMES, LocalState
from dopd_torch.algorithms.scales import ratio
from dopd_torch.engine.round import Round, RowFunction
from dopd_torch.errors import InputError
from dopd_torch.internals import values_of
from dopd_torch.network.relay import Arrivals, LocalRows
from dopd_torch.rows import Rows, is_by_columns, renamed
from dopd_torch.sets import Projection, diameter, weighted_projection


class LocalDOPD(Algorithm[LocalState], projects_by_round=True):
    """One agent keeps each row's price, and only the agents in that row hear of it.

    Term s of agent i, `constraint(x)[i, s]`, adds to row `rows[i, s]`, and each row must sum to 0
    or less. A round is a primal-dual step, with both sides drawn toward anchors, their recent
    means. With y_j the sum of the terms that its keeper last heard:

        u_j    = y_j / (the sum of its terms' sensitivities)
        lam_j <- [lam_j + q (0.75 u_j + 0.004 (anchor of lam_j - lam_j))]_+
        p_j    = [lam_j + 1.25 u_j]_+
        x_i   <- P_i[x_i + q r_i (0.004 (anchor of x_i - x_i) - tau_i (grad f_it + grad g_i' p))]

    The anchors damp the slow swings of long paths, as restarts would, and q is the share of its
    messages that an agent has lately received. A move that proves too long for the curvature is
    cut short, and lowers r_i. The steps tau need no tuning (see `scaling`), if sets are bounded.

    Args:
        rows: integers [N, S], with -1 for padding. With `DistributedMixing`, those of all agents.
        keepers: [M], the agent that keeps each row. By default, agent j keeps row j.
        fixed_slopes: a promise that costs and terms are linear, with slopes that never change.
            Moves then go unchecked, which halves a round's work.

    The other arguments are those of `Algorithm`. A round's edges take no weights. `state.lam[i, k]`
    is the price of the k-th row that agent i keeps, and `state.y[i, k]` is its value.
    """

    fields = fields_of(LocalState)
    tunes_itself = True
    push_sum = True  # Any directed graph will do.
    survives_loss = True
    is_local = True
    set_by_problem = ("fixed_slopes",)
    local_rows: LocalRows

    def __init__(
        self,
        constraint: RowFunction,
        feasible_set: Projection,
        rows: Tensor,
        keepers: Tensor | None = None,
        fixed_slopes: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(constraint, feasible_set, **options)
        self.local_rows, self.fixed_slopes = LocalRows(rows, keepers, self.mixing), fixed_slopes

    def start(self, x: Tensor, g: Tensor) -> LocalState:
        if g.shape != self.local_rows.to(x.device).used.shape:
            raise InputError(
                f"the constraint returned shape {list(g.shape)}; it must be "
                f"{list(self.local_rows.used.shape)}, a term for each entry of rows"
            )
        if is_by_columns(g):
            self.local_rows.serve_columns()
        width = diameter(self.feasible_set, x)[:, None]
        finite = values_of(width.isfinite())
        if finite is not None and not finite.all():
            raise InputError("LocalDOPD scales its steps to the feasible set; give a bounded one")
        width, heard = width.where(width > 0, 1), self.local_rows.term_pair.shape
        return {
            "x": x,
            "lam": x.new_zeros(heard[:2]),
            "y": x.new_zeros(heard[:2]),
            "g": g,
            "x_anchor": x.clone(),
            "lam_anchor": x.new_zeros(heard[:2]),
            "price": torch.zeros_like(g),
            "heard_terms": x.new_zeros(heard),
            "heard_sensitivity": x.new_zeros(heard),
            "delivery": torch.ones_like(width),
            "steps": torch.ones_like(x),
            "step_factor": torch.ones_like(width),
            "sensitivity": torch.zeros_like(g),
            "lengths": torch.ones_like(x) * width,
            "width": width,
            "rounding": torch.ones_like(width),
        }

    def upgraded(self, state: Rows) -> Rows:
        return renamed(state, RELEASED_NAMES)

    def calibrates(self, t: int) -> bool:
        return super().calibrates(t) or t % scaling.EPOCH == 0

    def calibrate(self, state: LocalState, now: Round) -> LocalState:
        assert isinstance(now.network, Arrivals)
        state = scaling.calibrated(state, now, self.local_rows.used)
        return self._tell_sensitivity(state, now.network) if self.fixed_slopes else state

    def update(self, state: LocalState, now: Round) -> LocalState:
        assert isinstance(now.network, Arrivals)
        state = state | {"delivery": scaling.delivery(state, now.network.share)}
        # With fixed slopes only a calibration changes it, and steady links have delivered that.
        if not (self.fixed_slopes and now.network.steady):
            state = self._tell_sensitivity(state, now.network)
        state = self._primal_step(self._dual_step(state, now.network), now)
        # Terms of different rows have no sum worth the name, so a round reports the rows' excess.
        now.usage = state["y"].relu().sum(1, keepdim=True)
        return state

    def _tell_sensitivity(self, state: LocalState, arrivals: Arrivals) -> LocalState:
        own, last = state["sensitivity"], state["heard_sensitivity"]
        return state | {"heard_sensitivity": self.local_rows.to_keepers(own, last, arrivals)}

    def _dual_step(self, state: LocalState, arrivals: Arrivals) -> LocalState:
        rows, lam, anchor, q = self.local_rows, state["lam"], state["lam_anchor"], state["delivery"]
        terms = rows.to_keepers(state["g"], state["heard_terms"], arrivals)
        y = terms.sum(2)
        u = ratio(y, state["heard_sensitivity"].sum(2))
        lam = (lam + q * (INTEGRAL * u + ANCHOR * (anchor - lam))).relu()
        price = (lam + PROPORTIONAL * u).relu()
        return state | {
            "lam": lam,
            # A price that wound up while its row could not be met must not be held up by its mean.
            "lam_anchor": anchor.lerp(lam, ANCHOR * q).minimum(scaling.HIGHEST_ANCHOR * lam),
            "y": y,
            "price": rows.from_keepers(price, state["price"], arrivals),
            "heard_terms": terms,
        }

    def _primal_step(self, state: LocalState, now: Round) -> LocalState:
        x, steps, anchor, q = state["x"], state["steps"], state["x_anchor"], state["delivery"]
        gradient, factor = now.gradient(x, state["price"]), q * state["step_factor"]
        target = x.lerp(anchor, ANCHOR * factor).addcmul(factor * steps, gradient, value=-1)
        weighted = weighted_projection(now.project)
        x = now.project(target) if weighted is None else weighted(target, steps)
        if self.fixed_slopes:
            state = state | {"x": x, "g": now.constraint(x)}
        else:
            state = scaling.cut_short(state, now, x, self.local_rows.used)
        return state | {"x_anchor": anchor.lerp(state["x"], ANCHOR * q)}
