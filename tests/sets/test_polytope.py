import copy
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import close, rand
from torch import inf

from dopd_torch import (
    DOPD,
    DOPP,
    DUST,
    AdaptiveDOPD,
    Box,
    GraphSequence,
    InputError,
    LocalDOPD,
    Polytope,
    Product,
    RegretMeter,
    Simplex,
    TrackingDOPD,
)
from dopd_torch.sets import polytope_solver

N, n = 4, 5
X = 6 * rand(N, n) - 3
DATA = {
    "A": rand(N, 7, n, seed=1) - 0.5,
    "b": 0.1 + 0.3 * rand(N, 7, seed=2),
    "A_eq": rand(1, n, seed=3),
    "b_eq": 0.1 * rand(N, 1, seed=4),
    "lower": -0.2 - 0.3 * rand(n, seed=5),
    "upper": 0.2 + 0.3 * rand(N, n, seed=6),
}
TRIANGLE = Polytope([[1, 1]], 1, lower=0)
GRAPHS = GraphSequence.random(N, 2)


def limits(z, A, b, A_eq, b_eq, lower, upper):
    return [
        *(A.expand(N, -1, -1)[i].numpy() @ z[i] <= b.expand(N, -1)[i].numpy() for i in range(N)),
        z @ A_eq.T.numpy() == b_eq.numpy(),
        z >= lower.expand(N, n).numpy(),
        z <= upper.numpy(),
    ]


@pytest.fixture(params=["DAQP", "fallback"])
def solver(request, monkeypatch):
    """The fallback is reached by having DAQP call a wrong point optimal."""
    if request.param == "fallback":
        answer = lambda H, f, A, upper, *_, **__: (-f, 0, 1, {"lam": np.zeros(len(upper))})  # noqa: E731
        monkeypatch.setattr("daqp.solve", answer)


@pytest.mark.parametrize("shared", [False, True])
def test_it_projects_as_cvxpy_does(shared, solver):
    data = DATA | ({"A": DATA["A"][0], "b": DATA["b"][0]} if shared else {})
    z = cp.Variable((N, n))
    nearest = cp.Problem(cp.Minimize(cp.sum_squares(z - X.numpy())), limits(z, **data))
    nearest.solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
    close(Polytope(**data)(X), z.value, 1e-8)
    close(Polytope(**data)(X.float()), z.value, 1e-6)
    by_column = data | {"A": data["A"].mT.contiguous().mT}
    close(Polytope(**by_column)(X.T.contiguous().T), z.value, 1e-8)


def planted(kind, random):
    """A set, a point and its projection: the point is that plus a mix of the tight normals."""
    A, E, p = random.normal(size=(12, 6)), random.normal(size=(2, 6)), random.normal(size=6)
    unit = 10 ** random.uniform(-4, 4, 6) if kind == "unlike entries" else np.ones(6)
    if kind == "degenerate":
        A, E, p = A.round(), E.round(), p.round()
    if kind == "redundant":
        A[6:], E = A[:6] * [[-3], [1], [2], [2], [2], [2]], random.normal(size=(4, 2)) @ E
    if kind == "nearly parallel":
        A[6:] = 1e-5 * A[6:] - A[:6]
    A, E, p = A / unit, E / unit, p * unit * (kind != "cone")
    tight, side = random.random(12) < random.random(), random.integers(0, 5, 6)
    b = A @ p + ~tight * random.random(12)
    normals = np.vstack([A, E]) / np.linalg.norm(np.vstack([A, E]), axis=1)[:, None].clip(1e-300)
    way = np.append(tight * random.random(12), random.normal(size=len(E))) @ normals
    x = p + unit.max() * (way + (side == 1) - (side == 0)) * (1e6 if kind == "far" else 1)
    if kind == "unlike rows":
        scale = 10 ** random.uniform(-12, 12, 12)
        A, b = A * scale[:, None], b * scale
    bounds = np.where(side == 0, p, -inf), np.where(side == 1, p, inf)
    return (A, b, E, E @ p, *bounds), torch.tensor(x[None]), torch.tensor(p[None])


KINDS = [
    "degenerate",
    "redundant",
    "nearly parallel",
    "cone",
    "far",
    "unlike rows",
    "unlike entries",
]


@pytest.mark.parametrize("kind", KINDS)
def test_hard_sets_whose_answer_is_known(kind, solver):
    random = np.random.default_rng(0)
    for _ in range(10):
        data, x, p = planted(kind, random)
        assert (Polytope(*data)(x) - p).abs().max() <= 1e-9 * x.abs().max()


def test_units_and_distance_do_not_matter():
    x = torch.tensor([[2.0, 1.5]]).double()
    for unit in (1e-30, 1e30):
        close(Polytope([[1, 1]], unit, lower=0)(unit * x) / unit, [[0.75, 0.25]])
    close(TRIANGLE(1e10 * x), [[1, 0]], 1e-5)
    assert TRIANGLE(1e20 * x).sum() <= 1 + 1e-9


def test_a_flat_set_is_not_empty_by_rounding():
    upper = rand(50, n).float()
    close(Polytope(-torch.ones(1, n), -upper.sum(1, True), upper=upper)(0 * upper), upper, 1e-6)
    rows = rand(2, n).float()
    redundant = torch.cat([rows, 0.3 * rows[:1] + 0.7 * rows[1:]])
    close(Polytope(None, None, redundant, 1)(X), Polytope(None, None, rows, 1)(X), 1e-5)


def test_agents_do_not_affect_each_other():
    region, x = Polytope(**DATA), X.clone()
    x[0], x[1, 0] = 1e9 * x[0], torch.nan
    assert region(x)[2:].equal(region(X)[2:])
    assert region(x)[1].isnan().all()


def test_gradients_in_the_point_and_in_all_of_the_set():
    def project(x, *data):
        return Polytope(*data)(x)

    given = [values.clone().requires_grad_() for values in (X, *DATA.values())]
    assert torch.autograd.gradcheck(project, given, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(project, given, fast_mode=True)
    slopes = torch.autograd.grad((project(*given) * X).sum(), given)
    assert all(slope.any() for slope in slopes)
    close(torch.func.grad(lambda x: (Polytope(**DATA)(x) * X).sum())(X), slopes[0])


def test_gradients_at_degenerate_faces():
    def jacobian(region, *x):
        return torch.autograd.functional.jacobian(region, torch.tensor([x]).double())[0, :, 0]

    pyramid = Polytope([[1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, -1, 1]], 1)
    close(jacobian(pyramid, 0, 0, 5), torch.zeros(3, 3))
    line = Polytope([[1, 1], [-2, -2], [0, 0], [1, 0]], [1, -2, 0, inf])
    for x in ((0.5, 0.5), (3, 1)):
        close(jacobian(line, *x), [[0.5, -0.5], [-0.5, 0.5]])


def test_it_is_a_module_that_can_learn_and_be_mapped():
    region = copy.deepcopy(Polytope([[1, 1]], torch.nn.Parameter(torch.ones(1))))
    region(torch.ones(3, 2)).sum().backward()
    close([b.grad for b in region.parameters()], [3])
    both = torch.stack([X[:, :2], -X[:, :2]])
    close(torch.vmap(TRIANGLE)(both), TRIANGLE(both.flatten(0, 1)).view_as(both))


def test_the_diameter_is_that_of_the_tightest_box():
    x = torch.zeros(3, 2).double()
    loose = Polytope([[1, 1]], [[1e-6], [1], [inf]], lower=0, upper=[inf, 1e9])
    close(loose.diameter(x) / torch.tensor([1e-6, 1, 1]), [2**0.5, 2**0.5, inf], 2e-3)
    diamond = Polytope([[1, 1], [1, -1], [-1, 1], [-1, -1]], 1)
    assert (diamond.diameter(x) >= 8**0.5).all()
    diamond.b *= 2
    close(diamond.diameter(x), [32**0.5] * 3, 2e-3)
    close(Polytope(None, None, torch.eye(2), 3).diameter(x), [0] * 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, 1]], [[1], [1], [-1e-9]], None, None, 0), "agent 2 is empty"),
        ((None, None, [[1, 1], [2, 2]], [[1, 2], [1, 2.001]]), "agent 1 is empty"),
        (([[0, 0]], [[0], [-1]]), "agent 1 is empty"),
        (([[1, 1]], [[0], [-inf]]), "agent 1 is empty"),
        (([[1, 1]], 9, None, None, [[0, 0], [0, 2]], 1), "agent 1 is empty"),
        (([[1, torch.nan]], 1), "must be finite"),
        (([[1, 1]], torch.nan), "must not be NaN"),
        (([[1, 1]], None), "together with b"),
        ((None, None), "use Box"),
        (([1, 1], 1), r"do not fit: A \[2\]"),
        (([[1, 1]], [1, 2]), "do not fit"),
        ((torch.ones(3, 1, 2), torch.ones(4, 1)), "do not fit"),
        ((torch.ones(3, 1, 2), 1), r"is for \[3, 2\]"),
        (([[1, 1, 1]], 1), r"is for \[N, 3\]"),
    ],
)
def test_bad_sets_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Polytope(*arguments)(torch.zeros(2, 2))


def test_a_projection_that_does_not_converge_is_refused(monkeypatch):
    monkeypatch.setattr("daqp.solve", lambda H, f, *_, **__: (f, 0, -4, {}))
    monkeypatch.setattr(polytope_solver, "_MOST_STEPS", 0)
    with pytest.raises(InputError, match=r"agent 1 .* did not converge"):
        TRIANGLE(torch.tensor([[0.0, 0], [1, 1]]))


def cost(x):
    return (x - X).square().sum(1)


def budget(x):
    return x[:, :1] + 0.2


LOCAL = partial(LocalDOPD, rows=torch.zeros(N, 1, dtype=torch.long))


@pytest.mark.filterwarnings("error::dopd_torch.errors.Note")
@pytest.mark.parametrize(
    "kind", [DOPD, AdaptiveDOPD, TrackingDOPD, DOPP, partial(DUST, affine=True), LOCAL]
)
def test_in_a_product_every_rule_plays_as_on_the_same_set_by_another_name(kind):
    class Same(Polytope):
        def diameter(self, x):
            return Simplex().diameter(x)

    def last(part):
        algorithm = kind(budget, Product([part, Box(-1, 1)], [3, 2]))
        edges = (~torch.eye(N, dtype=torch.bool)).nonzero().T
        return algorithm.rollout(algorithm.init(X), cost, edges, 40, trace=True)[0].x

    close(last(Same(None, None, [[1, 1, 1]], 1, lower=0)), last(Simplex()), 1e-6)


@pytest.mark.filterwarnings("error::dopd_torch.errors.Note")
def test_a_set_that_changes_with_the_round_is_traced():
    def region(x, b):
        return Polytope(DATA["A"], b, lower=-1, upper=1)(x)

    algorithm, data = DOPD(budget), rand(40, N, 7)
    play = partial(algorithm.rollout, algorithm.init(X), lambda x, b: cost(x), GRAPHS, 40)
    found = play(data=data, feasible_set=region, trace=True)[0]
    close(found.x, play(data=data, feasible_set=region)[0].x, 1e-9)


@pytest.mark.compiles
def test_the_compiler_takes_it_whole():
    def both(x, b):
        region = Polytope([[1, 1]], b, lower=0)
        return region(x) * region.diameter(x)[:, None]

    compiled = torch.compile(both, fullgraph=True, backend="eager")
    for b in (rand(1), rand(1, seed=1)):
        close(compiled(X[:, :2], b), both(X[:, :2], b))


def test_tracking_and_the_hindsight_solver_find_the_central_optimum():
    z = cp.Variable((N, n))
    rows = [*limits(z, **DATA), cp.sum(budget(z)) <= 0]
    least = cp.Problem(cp.Minimize(cp.sum_squares(z - X.numpy())), rows).solve(cp.CLARABEL)
    algorithm = TrackingDOPD(budget, Polytope(**DATA))
    state, _ = algorithm.rollout(algorithm.init(X), cost, GRAPHS, 300, trace=True)
    close(state.x, z.value, 1e-3)
    meter = RegretMeter(budget, Polytope(**DATA))
    meter.record(state.x, cost)
    close(meter.report()["hindsight_cost"], least, 1e-6)
