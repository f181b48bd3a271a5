"""A set of linear inequalities and equalities, as batteries, vehicles and heating need."""

import math
import pickle
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from dopd_torch.errors import InputError
from dopd_torch.internals import is_differentiated, is_recording, is_transformed
from dopd_torch.sets import polytope_solver
from dopd_torch.sets.base import ConvexSet, as_tensor, diameter, norms
from dopd_torch.sets.polytope_solver import ROUNDING, TOLERANCE

_REACH = 1e4  # From this many diameters away, a projection lands nearly on the set's extreme,
_MARGIN = 1e-3  # and this share more covers what it falls short by.


class Polytope(ConvexSet):
    """A x <= b, A_eq x = b_eq and lower <= x <= upper. Any of them may be None.

    A matrix is [k, n], or [N, k, n] if agents differ. Its limits broadcast to [N, k], and the
    bounds to [N, n]. An infinite limit switches its row off. The projection is exact to rounding,
    and differentiable in x and in all of these.
    """

    A: Tensor
    b: Tensor
    A_eq: Tensor
    b_eq: Tensor
    lower: Tensor
    upper: Tensor

    def __init__(
        self,
        A: Any,
        b: Any,
        A_eq: Any = None,
        b_eq: Any = None,
        lower: Any = None,
        upper: Any = None,
    ) -> None:
        super().__init__()
        if (A is None) != (b is None) or (A_eq is None) != (b_eq is None):
            raise InputError("give A together with b, and A_eq together with b_eq")
        if A is None and A_eq is None:
            raise InputError("a Polytope needs A or A_eq; for bounds alone, use Box")
        given = as_tensor(A_eq if A is None else A)
        no_rows = torch.zeros(0, *given.shape[-1:], dtype=torch.float64, device=given.device)
        self._keep(
            A=as_tensor(no_rows if A is None else A),
            b=as_tensor(0 if b is None else b),
            A_eq=as_tensor(no_rows if A_eq is None else A_eq),
            b_eq=as_tensor(0 if b_eq is None else b_eq),
            lower=as_tensor(-math.inf if lower is None else lower),
            upper=as_tensor(math.inf if upper is None else upper),
        )
        try:
            rows, low, _ = self._system(given.device)
        except (RuntimeError, IndexError):
            shapes = (f"{name} {list(value.shape)}" for name, value in self.state_dict().items())
            raise InputError(
                f"these shapes do not fit: {', '.join(shapes)}; a matrix is [k, n] or [N, k, n], "
                "its limits [k] or [N, k], and a bound [n] or [N, n]"
            ) from None
        if not is_recording() and not is_transformed():
            with torch.no_grad():
                self(rows.new_zeros(len(low), rows.size(2)))  # This refuses an empty set.

    def forward(self, x: Tensor) -> Tensor:
        system, eps = self._system_for(x), self._eps()
        constants = [values.detach() for values in system]
        nearest = _project(x.detach().double(), *constants, eps)
        if is_differentiated() or any(map(_needs_derivatives, (x, *system))):
            on_face = _on_face(x.double(), nearest, *system, eps)
            nearest = nearest + (on_face - on_face.detach())
        return nearest.to(x.dtype)

    def diameter(self, x: Tensor) -> Tensor:
        """An upper bound: the diagonal of the smallest box around the set."""
        agents_differ = len(self._system(x.device)[1]) > 1
        system = self._system_for(x if agents_differ else x[:1])
        return _diameter(*(v.detach() for v in system), self._eps()).to(x).expand(len(x))

    def _given(self) -> tuple[Tensor, ...]:
        return self.A, self.b, self.A_eq, self.b_eq, self.lower, self.upper

    def _system(self, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
        """The set as low <= (x, rows x) <= high. [N or 1, k, n], and twice [N or 1, n + k]"""
        A, b, A_eq, b_eq, lower, upper = (v.to(device, torch.float64) for v in self._given())
        (matrices,) = torch.broadcast_shapes((1,), A.shape[:-2], A_eq.shape[:-2])[-1:]
        rows = torch.cat([M.expand(matrices, M.size(-2), M.size(-1)) for M in (A, A_eq)], 1)
        counts = [values.size(0) for values in (b, b_eq, lower, upper) if values.dim() > 1]
        N = max([matrices, *counts])
        b, b_eq = b.expand(N, A.size(-2)), b_eq.expand(N, A_eq.size(-2))
        low = torch.cat([lower.expand(N, rows.size(2)), torch.full_like(b, -math.inf), b_eq], 1)
        high = torch.cat([upper.expand(N, rows.size(2)), b, b_eq], 1)
        rows.expand(N, -1, -1)  # This fails if the matrices are for another number of agents.
        return rows, low, high

    def _system_for(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rows, low, high = self._system(x.device)
        if x.dim() != 2 or x.size(1) != rows.size(2) or len(low) not in (1, len(x)):
            raise InputError(
                f"x has shape {list(x.shape)}, but this Polytope is for "
                f"[{len(low) if len(low) > 1 else 'N'}, {rows.size(2)}], a row an agent"
            )
        return rows, low.expand(len(x), -1), high.expand(len(x), -1)

    def _eps(self) -> float:
        """The rounding of the least precise of the set's tensors."""
        kinds = [values.dtype for values in self._given() if values.is_floating_point()]
        return max([torch.finfo(kind).eps for kind in (torch.float64, *kinds)])


def _needs_derivatives(values: Tensor) -> bool:
    backward = values.requires_grad and torch.is_grad_enabled()
    return backward or unpack_dual(values).tangent is not None


def _on_face(
    x: Tensor, nearest: Tensor, rows: Tensor, low: Tensor, high: Tensor, eps: float
) -> Tensor:
    """The projection onto the plane of the face that holds `nearest`, which has its derivatives.

    A backward pass to x is two products with matrices that are at hand.
    """
    n, lengths = x.size(1), rows.detach().norm(dim=2)
    values = torch.cat([nearest, (rows.detach() @ nearest[..., None])[..., 0]], 1)
    size = x.detach().abs().maximum(nearest.abs()).amax(1, keepdim=True)
    near = 2 * TOLERANCE * size * torch.nn.functional.pad(lengths, (n, 0), value=1.0)
    at_low, at_high = values <= low + near, values >= high - near
    # An entry that is pinned by equal bounds follows the one that x presses on.
    from_below = torch.nn.functional.pad(x < nearest, (0, rows.size(1)))
    tight = at_low | at_high
    limits = high.where(at_high & ~(at_low & from_below), low).where(tight, 0)

    x = limits[:, :n].where(tight[:, :n], x)
    face = rows * (tight[:, n:, None] & ~tight[:, None, :n])
    scale = face.detach().norm(dim=2, keepdim=True)
    scale = scale.where(scale > 0, math.inf)
    # The pseudo-inverse, since the rows of a face may be redundant.
    inverse = torch.linalg.pinv(face / scale, rtol=ROUNDING * eps) / scale.mT
    return x - (inverse @ (rows @ x[..., None] - limits[:, n:, None]))[..., 0]


# As operators of their own, these may loop and branch even when a round is recorded or compiled.
@torch.library.custom_op("dopd_torch::polytope_projection", mutates_args=())
def _project(x: Tensor, rows: Tensor, low: Tensor, high: Tensor, eps: float) -> Tensor:
    point, matrices, least, most = (values.cpu().numpy() for values in (x, rows, low, high))
    nearest = polytope_solver.project(point, matrices, least, most, eps)
    return torch.from_numpy(nearest).to(x.device).contiguous()


@torch.library.custom_op("dopd_torch::polytope_diameter", mutates_args=())
def _diameter(rows: Tensor, low: Tensor, high: Tensor, eps: float) -> Tensor:
    system = pickle.dumps([values.cpu().numpy() for values in (rows, low, high)])
    return _box_diagonal(system, eps).to(rows.device, copy=True)


@lru_cache(8)  # Rules ask at each calibration. Unlike tensors, bytes are compared by value.
def _box_diagonal(system: bytes, eps: float) -> Tensor:
    rows, low, high = map(torch.tensor, pickle.loads(system))
    project = partial(_project, rows=rows, low=low, high=high, eps=eps)
    inside = project(low.new_zeros(len(low), rows.size(2)))
    estimate = diameter(project, inside)[:, None]
    reach = _REACH * estimate.nan_to_num(posinf=0)
    sides = [
        (project(inside + reach * way) - project(inside - reach * way)) @ way
        for way in torch.eye(rows.size(2)).to(rows)
    ]
    return norms(torch.stack(sides, 1)).maximum(estimate)[:, 0] * (1 + _MARGIN)


_project.register_fake(lambda x, *_: x.new_empty(x.shape))
_diameter.register_fake(lambda rows, low, *_: low.new_empty(low.size(0)))
