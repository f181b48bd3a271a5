"""One source. `own` is its row of the links, and `rate` the running mean of their rates."""

import torch
from torch import Tensor
from torch.nn.functional import mse_loss

from dopd_torch.rows import Rows
from dopd_torch.sets import Box, Product, Projection, Simplex


def feasible_set(own: Rows, z_size: int) -> Projection:
    """Its time is split between idling (slot 0) and its links. The direct form has no z."""
    usable = own["is_link"].clone()
    usable[:, 0] = True
    shares = Simplex(usable)
    return Product([Box(-1, 1), shares], [z_size, usable.size(1)]) if z_size else shares


def less_rates(base: Tensor, shares: Tensor, own: Rows, rate: Tensor) -> Tensor:
    """base_i - R_it shares_i."""
    traffic = ((rate * shares).unsqueeze(1) * own["sign"]).flatten(1)
    return base.scatter_add(1, own["row"].flatten(1), traffic)


def mismatch(z: Tensor, shares: Tensor, own: Rows, rate: Tensor) -> Tensor:
    """The paper's cost, |z_i - R_it shares_i|^2 / 2."""
    # As a loss, since autograd then needs one pass over the N x N table rather than three.
    zero = torch.zeros((), dtype=z.dtype, device=z.device).expand(z.shape)
    return 0.5 * mse_loss(less_rates(z, shares, own, rate), zero, reduction="none").sum(1)
