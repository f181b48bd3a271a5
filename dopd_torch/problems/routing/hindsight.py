"""The best fixed decision for the paper's form of routing."""

import numpy as np
from scipy import sparse

from dopd_torch.problems.optimum import Optimum, solve_model
from dopd_torch.problems.routing.mesh import Mesh

# The optimum is tiny, and the solver's tolerance is absolute.
_MAGNIFY = 1e4


def least_mean_cost(
    mesh: Mesh, slot: np.ndarray, rates: np.ndarray, products: np.ndarray, r_min: float
) -> Optimum:
    """`rates` [N, S] and `products` [N, S, S] are the first two moments of the running means.

    The mean of |z_i - R_it x_i|^2 is |z_i - M_i x_i|^2 + x_i' C_i x_i, for their mean M_i and
    spread C_i. To close a gap in row j, all agents but j lift their z alike, since only j's own can
    reach the box's limit of 1. So 2N lifts stand in for the N x N entries of z.
    """
    import cvxpy as cp

    N, src, dst = mesh.N, mesh.src, mesh.dst
    links = np.arange(len(src))
    blocks = []
    for agent in np.unique(src):
        own = links[src == agent]
        mean = rates[agent, slot[own]]
        spread = products[agent][np.ix_(slot[own], slot[own])] - np.outer(mean, mean)
        blocks.append(spread + np.diag(spread.diagonal() * (dst[own] < N)))

    def by_node(values: np.ndarray, node: np.ndarray) -> sparse.csr_matrix:
        return sparse.csr_matrix((values, (node, links)), (len(mesh.ids), len(links)))[:N]

    shares = cp.Variable(len(links), nonneg=True)
    own_lift, others_lift = cp.Variable(N), cp.Variable(N)
    sent, received = (by_node(rates[src, slot], end) @ shares for end in (src, dst))
    cost = (
        cp.quad_form(shares, sparse.block_diag(blocks, "csc"), assume_PSD=True)
        + cp.sum_squares(own_lift)
        + (N - 1) * cp.sum_squares(others_lift)
    )
    constraints = [
        by_node(np.ones(len(links)), src) @ shares <= 1,
        sent + own_lift <= 1,
        sent - received + own_lift + (N - 1) * others_lift >= r_min,
    ]
    least = solve_model(_MAGNIFY * cost / 2, constraints)
    return Optimum(max(0.0, least.cost / _MAGNIFY), least.kind)
