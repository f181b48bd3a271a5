"""Project the plans of 100 batteries over 48 half hours: by `Polytope`, and by an OSQP for each."""

import numpy as np
import osqp
import torch
from scipy import sparse

from dopd_torch import Polytope

_N, _SLOTS, _POWER = 100, 48, 3.0
_random = np.random.default_rng(0)
_STORED = np.tril(np.ones((_SLOTS, _SLOTS))) / 2
_ROOM = _random.uniform(3, 8, (_N, 1)) * np.ones(_SLOTS)
_WAVES = 4 * np.sin(np.arange(_SLOTS) / 4 + _random.uniform(0, 6, (_N, 1)))
_WISHES = _WAVES + _random.normal(size=_WAVES.shape)
_DRIFT = 0.1 * _random.normal(size=_WAVES.shape)


def _point(t: int) -> np.ndarray:
    """It moves by about 0.3% in a round, as in a run that has nearly settled."""
    return _WISHES + np.sin(t / 8) * _DRIFT


class ByPolytope:
    def __init__(self) -> None:
        A, b = np.vstack([_STORED, -_STORED]), np.hstack([_ROOM, _ROOM])
        self.region, self.t = Polytope(A, b, lower=-_POWER, upper=_POWER), 0

    def play(self, count: int) -> None:
        for _ in range(count):
            self.t += 1
            self.x = self.region(torch.from_numpy(_point(self.t))).numpy()


class ByOsqp:
    """Each solver keeps its factors, and starts from its last answer."""

    def __init__(self, tolerance: float) -> None:
        identity = sparse.eye(_SLOTS, format="csc")
        rows = sparse.vstack([identity, sparse.csc_matrix(_STORED)], format="csc")
        settings = {"eps_abs": tolerance, "eps_rel": tolerance, "verbose": False}
        self.solvers, self.x, self.t = [osqp.OSQP() for _ in _ROOM], np.zeros_like(_ROOM), 0
        for solver, room in zip(self.solvers, _ROOM, strict=True):
            limits = np.append(np.full(_SLOTS, _POWER), room)
            solver.setup(identity, np.zeros(_SLOTS), rows, -limits, limits, **settings)

    def play(self, count: int) -> None:
        for _ in range(count):
            self.t += 1
            for solver, point, x in zip(self.solvers, _point(self.t), self.x, strict=True):
                solver.update(q=-point)
                x[:] = solver.solve(raise_error=True).x
