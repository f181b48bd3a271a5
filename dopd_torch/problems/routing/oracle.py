"""The best fixed decision for the paper's form of routing."""

import numpy as np
from scipy import sparse
from torch import Tensor

from dopd_torch.problems.optimum import Optimum, solve_model
from dopd_torch.problems.wireless.network import Mesh
from dopd_torch.rows import Rows

EXACT_SOURCES = 100  # Beyond this many, the hindsight problem is not solved.
_MAGNIFY = 1e4  # The optimum is tiny, and the solver's tolerance is absolute.


def add_moments(totals: Rows, rate: Tensor) -> None:
    """Add a block of running means, [rounds, N, S], and their products, to the sums so far."""
    totals["rates"] = totals.get("rates", 0) + rate.sum(0)
    if "products" not in totals:
        totals["products"] = rate.new_zeros(*rate.shape[1:], rate.size(2))
    totals["products"].baddbmm_(rate.permute(1, 2, 0), rate.transpose(0, 1))


def least_cost(mesh: Mesh, totals: Rows, t: int, r_min: float) -> Optimum:
    """Over rounds 1 to t, from the `totals` of `add_moments`.

    The mean of |z_i - R_it x_i|^2 is |z_i - M_i x_i|^2 + x_i' C_i x_i, for their mean M_i and
    spread C_i. To close a gap in row j, all agents but j lift their z alike, since only j's own can
    reach the box's limit of 1. So 2N lifts stand in for the N x N entries of z.
    """
    import cvxpy as cp

    rates, products = (totals[name].numpy() / t for name in ("rates", "products"))
    N, src, dst, slot = mesh.N, mesh.src, mesh.dst, 1 + mesh.slot
    blocks = []
    for agent in np.unique(src):
        own = slot[src == agent]
        spread = products[agent][np.ix_(own, own)] - np.outer(rates[agent, own], rates[agent, own])
        blocks.append(spread + np.diag(spread.diagonal() * (dst[src == agent] < N)))

    shares = cp.Variable(len(src), nonneg=True)
    own_lift, others_lift = cp.Variable(N), cp.Variable(N)
    sent, received = (mesh.by_source(rates[src, slot], end) @ shares for end in (src, dst))
    cost = (
        cp.quad_form(shares, sparse.block_diag(blocks, "csc"), assume_PSD=True)
        + cp.sum_squares(own_lift)
        + (N - 1) * cp.sum_squares(others_lift)
    )
    constraints = [
        mesh.airtime() @ shares <= 1,
        sent + own_lift <= 1,
        sent - received + own_lift + (N - 1) * others_lift >= r_min,
    ]
    least = solve_model(_MAGNIFY * cost / 2, constraints)
    return Optimum(t * max(0.0, least.cost / _MAGNIFY), least.kind)
