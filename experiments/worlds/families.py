"""Families of fixed convex problems, each a function of a random generator, and their optima."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.io
import torch
from numpy.random import Generator

from dopd_torch import Algorithm, Box, GraphSequence

N = 10


@dataclass(frozen=True)
class Instance:
    """The least sum of the agents' costs, with sum_i uses_i x_i <= budget, and x within bounds.

    Entry k of x_i costs curvature x^2 / 2 + slope x + kink |x| - utility log x, and the agent
    also pays |factor_i x_i|^2 / 2. Terms and bounds broadcast to [N, n].
    """

    uses: np.ndarray  # [N, m, n]
    budget: np.ndarray  # [m]
    equalities: int = 0
    lower: Any = 0.0
    upper: Any = np.inf
    curvature: Any = 0.0
    slope: Any = 0.0
    kink: Any = 0.0
    utility: Any = 0.0
    factor: np.ndarray | None = None  # [N, any, n]
    constant: float = 0.0

    def term(self, name: str) -> np.ndarray:
        return np.broadcast_to(getattr(self, name), self.uses[:, 0].shape).astype(float)

    def optimum(self) -> tuple[float, np.ndarray]:
        """The least cost, and the decisions."""
        x = cp.Variable(self.uses[:, 0].shape, bounds=[self.term("lower"), self.term("upper")])
        cost = cp.sum(cp.multiply(self.term("curvature") / 2, x**2))
        cost += cp.sum(cp.multiply(self.term("slope"), x))
        if np.any(self.kink):
            cost += cp.sum(cp.multiply(self.term("kink"), cp.abs(x)))
        if np.any(self.utility):
            cost -= cp.sum(cp.multiply(self.term("utility"), cp.log(x)))
        if self.factor is not None:
            cost += sum(cp.sum_squares(own @ x[i]) / 2 for i, own in enumerate(self.factor))
        rows = np.hstack(list(self.uses)) @ x.flatten("C") - self.budget
        limits = [rows[: self.equalities] == 0, rows[self.equalities :] <= 0]
        problem = cp.Problem(cp.Minimize(cost), [each for each in limits if each.size])
        return problem.solve(
            cp.CLARABEL, tol_infeas_rel=0, tol_infeas_abs=0
        ) + self.constant, np.asarray(x.value)


def errors(
    instance: Instance,
    kind: type[Algorithm],
    rounds: int,
    random: Generator | None = None,
    decades: float = 0,
) -> np.ndarray:
    """Each round's error: the cost's distance from the least, over that or 1; or if that is larger,
    the worst violation, over the largest of 1, a budget, and a row's use at the optimum.

    The rule sees each entry and row in a unit of its own, up to `decades` either side of 1.
    """
    random, (least, best), uses = (
        random or np.random.default_rng(0),
        instance.optimum(),
        instance.uses,
    )
    unit, row_unit = (
        torch.tensor(10 ** random.uniform(-decades, decades, shape))
        for shape in (best.shape, instance.budget.shape)
    )
    names = "lower", "upper", "curvature", "slope", "kink", "utility"
    lower, upper, curvature, slope, kink, utility = (torch.tensor(instance.term(k)) for k in names)
    factor = None if instance.factor is None else torch.tensor(instance.factor)
    rows, share = torch.tensor(uses), torch.tensor(instance.budget / N)
    has_kink, has_utility = kink.any().item(), utility.any().item()

    def cost(z: torch.Tensor) -> torch.Tensor:
        x = z * unit
        total = (curvature / 2 * x + slope) * x
        total = total + kink * x.abs() if has_kink else total
        total = (total - utility * x.log() if has_utility else total).sum(1)
        return total if factor is None else total + (factor @ x[..., None]).square().sum((1, 2)) / 2

    algorithm = kind(
        lambda z: row_unit * ((rows @ (z * unit)[..., None])[..., 0] - share),
        Box(lower / unit, upper / unit),
        **({"equalities": instance.equalities} if instance.equalities else {}),  # type: ignore[arg-type]
    )
    graphs = GraphSequence.random(N, 6, int(random.integers(1000))).with_failures(0.7)
    history = algorithm.rollout(algorithm.init(0 * unit), cost, graphs, rounds, trace=True)[1]
    excess = (history["constraint"] / row_unit).numpy()
    excess[:, : instance.equalities] = abs(excess[:, : instance.equalities])
    size = max(1, *abs(instance.budget), *abs(_used(uses, best)))
    gap = abs(history["cost"].numpy() + instance.constant - least) / max(1, abs(least))
    return np.maximum(gap, excess.max(1) / size)


def dealt(rows: np.ndarray, budget: np.ndarray, equalities: int, **terms: Any) -> Instance:
    """A central problem's variables, dealt to the agents in order. Padding is pinned at 0."""
    count = rows.shape[1]
    owned = np.array_split(np.arange(count), N)
    index = np.array([np.r_[own, np.full(len(owned[0]) - len(own), count)] for own in owned])
    terms = {"lower": 0.0, "upper": np.inf} | terms
    terms = {name: np.r_[np.broadcast_to(v, count), 0][index] for name, v in terms.items()}
    uses = np.pad(rows, ((0, 0), (0, 1)))[:, index].transpose(1, 0, 2)
    return Instance(uses, budget, equalities, **terms)


def maros_meszaros(path: Path) -> Instance:
    """A file of qpsolvers' set whose P is diagonal."""
    file = scipy.io.loadmat(path)
    count = file["P"].shape[0]
    low, high = (
        np.where(abs(v) < 1e19, v, np.copysign(np.inf, v)) for v in _floats(file, "l", "u")
    )
    rows, least, most = file["A"].toarray()[:-count], low[:-count], high[:-count]
    equal = least == most
    below, above = ~equal & np.isfinite(most), ~equal & np.isfinite(least)
    slope, constant = _floats(file, "q", "r")
    instance = dealt(
        np.vstack([rows[equal], rows[below], -rows[above]]),
        np.r_[most[equal], most[below], -least[above]],
        int(equal.sum()),
        lower=low[-count:],
        upper=high[-count:],
        curvature=file["P"].diagonal(),
        slope=slope,
    )
    return replace(instance, constant=constant.item())


def _floats(file: dict, *names: str) -> list[np.ndarray]:
    return [file[name].ravel().astype(float) for name in names]


def _used(uses: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.einsum("imn,in->m", uses, x)


def _sparse(random: Generator, rows: int, columns: int, each: int) -> np.ndarray:
    """About `each` entries in a column and at least two in a row, over three decades."""
    present = random.random((rows, columns)) < each / rows
    present[np.arange(rows)[:, None], random.integers(columns, size=(rows, 2))] = True
    sizes = 10 ** random.normal(0, 0.6, present.shape)
    return present * sizes * random.choice([-1, 1], present.shape)


def quadratic(random: Generator) -> Instance:
    """Curvatures that differ 100-fold, in boxes, under three dense rows."""
    uses, curvature = random.uniform(-0.3, 1, (N, 3, 4)), 10 ** random.uniform(-1, 1, (N, 4))
    budget, wish = _used(uses, random.uniform(0.1, 0.7, (N, 4))), random.uniform(0, 1.5, (N, 4))
    return Instance(uses, budget, 1, upper=1.0, curvature=curvature, slope=-curvature * wish)


def regression(random: Generator) -> Instance:
    """Free variables that each agent's cost couples, with a condition number near 100."""
    factor = random.normal(size=(N, 7, 5)) + random.normal(size=(N, 7, 1))
    uses, slope = random.normal(size=(N, 3, 5)), random.normal(size=(N, 5))
    return Instance(uses, random.normal(size=3), 2, -np.inf, slope=slope, factor=factor)


def lasso(random: Generator) -> Instance:
    """About half of the entries end on a kink."""
    uses, slope = random.uniform(0, 1, (N, 2, 4)), random.uniform(-4, 4, (N, 4))
    return Instance(uses, np.full(2, -3.0), 0, -np.inf, curvature=1.0, slope=slope, kink=2.0)


def linear(random: Generator) -> Instance:
    """A linear program: packing under five dense rows."""
    uses = random.uniform(0, 1, (N, 5, 4))
    budget = _used(uses, random.uniform(0.1, 0.7, (N, 4)))
    return Instance(uses, budget, upper=1.0, slope=-random.uniform(0.5, 2, (N, 4)))


def utility(random: Generator) -> Instance:
    """Flows with logarithmic utilities share 12 links."""
    uses = (random.random((N, 12, 3)) < 0.2) | (np.arange(12)[:, None] == random.integers(12))
    capacity, weight = 10 ** random.uniform(0, 2, 12), 10 ** random.uniform(-0.5, 0.5, (N, 3))
    return Instance(uses.astype(float), capacity, lower=1e-6, utility=weight)


def transport(random: Generator) -> Instance:
    """Sources of unlike size ship to eight sinks, at nearly linear costs."""
    size, demand = 10 ** random.uniform(0, 2, (N, 1)), random.uniform(0.2, 0.6, 8)
    uses, slope = np.tile(np.eye(8), (N, 1, 1)), random.uniform(1, 10, (N, 8))
    return Instance(uses, demand * size.sum(), 8, upper=size, curvature=0.1 / size, slope=slope)


def backstop(random: Generator) -> Instance:
    """A dispatch with one limit a million times too large, and an idle unit as much too dear."""
    upper, slope = random.uniform(50, 500, (N, 1)), random.uniform(10, 40, (N, 1))
    uses = np.concatenate([-np.ones((N, 1, 1)), random.uniform(-1, 1, (N, 3, 1))], 1)
    upper[0], curvature = 0, random.uniform(0, 0.02, (N, 1))
    budget = _used(uses, 0.5 * upper)
    upper[:2], slope[0] = 1e8, 1e7
    return Instance(uses, budget, 1, upper=upper, curvature=curvature, slope=slope)


def shortage(random: Generator) -> Instance:
    """A dispatch that needs its backstop, which is a thousand times dearer than the other units."""
    upper, slope = random.uniform(50, 500, (N, 1)), random.uniform(10, 40, (N, 1))
    demand = 1.05 * upper[1:].sum(0)
    upper[0], slope[0] = np.inf, 3e4
    return Instance(-np.ones((N, 1, 1)), -demand, 1, upper=upper, slope=slope)


def minimax(random: Generator) -> Instance:
    """One free variable bounds rows that are nearly parallel, with far larger coefficients."""
    count, large = random.integers(5, 12), 10 ** random.uniform(1, 3.5)
    rows = large * (random.normal(size=120) + 0.3 * random.normal(size=(count, 120)))
    lower = np.r_[-np.inf, np.where(random.random(120) < 0.9, 0, -np.inf)]
    bounded, budget = np.eye(121)[0], large * random.uniform(0.5, 3, count)
    rows = np.c_[np.ones(count), rows]
    return dealt(rows, budget, 0, lower=lower, curvature=1 - bounded, slope=-bounded)


def estimation(random: Generator) -> Instance:
    """The least residuals of 40 sparse equations, in 25 unknowns that cost nothing."""
    rows = np.c_[_sparse(random, 40, 25, 6), np.eye(40)]
    return dealt(rows, random.normal(size=40), 40, lower=-np.inf, curvature=np.arange(65) >= 25)


def blending(random: Generator) -> Instance:
    """A sparse linear program with a ridge. Half of a feasible point's entries are 0."""
    rows = _sparse(random, 50, 80, 4)
    x = 10 ** random.uniform(0, 2, 80) * (random.random(80) < 0.5)
    budget = rows @ x + np.r_[np.zeros(25), random.exponential(10, 25) * (random.random(25) < 0.5)]
    slope = 10 * random.normal(size=80) * (random.random(80) < 0.5)
    return dealt(rows, budget, 25, curvature=np.linspace(1, 10, 80), slope=slope)


def control(random: Generator) -> Instance:
    """A store follows a target for 30 steps. Each agent decides three of them."""
    rows = np.zeros((30, 30, 2))
    rows[..., 0], rows[..., 1] = np.eye(30) - 0.98 * np.eye(30, k=-1), -0.1 * np.eye(30)
    target = np.c_[random.normal(size=30).cumsum(), np.zeros(30)].ravel()
    most, weight = np.tile([np.inf, 4], 30), np.tile([1, 0.05], 30)
    terms = {"lower": -most, "upper": most, "curvature": weight, "slope": -weight * target}
    return dealt(rows.reshape(30, 60), np.zeros(30), 30, **terms)


def flows(random: Generator) -> Instance:
    """A chain of balances that x = 0 meets, up to rounding. Only its two ends have a price."""
    x, rows = 10 ** random.uniform(-1, 1, 80), np.zeros((45, 80))
    for j, row in enumerate(rows):
        near = np.unique((j * 80 // 45 + random.integers(-7, 8, 4)).clip(0, 79))
        row[near] = random.choice([-1, 1], len(near)) * 10 ** random.normal(0, 0.6, len(near))
        row[near[0]] -= row @ x / x[near[0]]
    slope = np.r_[random.uniform(0, 3, 8), np.zeros(62), -random.uniform(5, 30, 10)]
    dust = 1e-16 * random.normal(size=45) * (random.random(45) < 0.2)
    return dealt(rows, dust, 35, curvature=np.linspace(1, 10, 80), slope=slope)


def polynomial(random: Generator) -> Instance:
    """A polynomial stays above a curve at 120 points: nearly parallel rows, over 40 decades."""
    points, weight = np.linspace(0, 1, 120), 1 / np.arange(1, 21)
    rows, curve = points[:, None] ** np.arange(20), np.sin(random.uniform(0.7, 2) * points)
    return dealt(-rows, -curve, 0, lower=-np.inf, curvature=weight, slope=weight)


FAMILIES: dict[str, Callable[[Generator], Instance]] = {
    family.__name__: family
    for family in (
        *(quadratic, regression, lasso, linear, utility, transport),
        *(backstop, shortage, minimax, estimation, blending, control, flows, polynomial),
    )
}
