import cvxpy as cp
import pytest
import torch
from helpers import LISTED_OPTIMA, NO_EDGES, close, rand

from dopd_torch import Ball, Box, GraphSequence, InputError, Simplex, TrackingDOPD
from dopd_torch.problems.dispatch import Dispatch

N = 20
GRAPHS = GraphSequence.random(N, 6).with_failures(0.7)
PAIR = torch.tensor([[0, 1], [1, 0]])
WISH = torch.tensor([[3.0], [5.0]], dtype=torch.float64)
AGENTS = torch.arange(N)
ONE_WAY = torch.cat(  # A one-way ring, with short cuts into five of the agents.
    [torch.stack([AGENTS, (AGENTS + 1) % N]), torch.stack([AGENTS[5:], AGENTS[5:] * 3 % 5])], 1
)
RING = GraphSequence.random(N, 2)


def wished(x):
    return (x - WISH.to(x)).square().sum(1)


def final(constraint, feasible_set, cost, x0, rounds, graphs=GRAPHS, equalities=0, **changes):
    algorithm = TrackingDOPD(constraint, feasible_set, equalities)
    return algorithm.rollout(algorithm.init(x0), cost, graphs, rounds, trace=True, **changes)[0]


def zeros(*shape):
    return torch.zeros(*shape, dtype=torch.float64)


def least(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), constraints).solve(solver=cp.CLARABEL)


def test_one_round_by_hand():
    algorithm = TrackingDOPD(lambda x: x - 2, Box(0, 10), equalities=1)
    state = algorithm(algorithm.init(zeros(2, 1)), wished, PAIR)

    length, roots = 3 * 2, []  # Three times the way to where the row is 0.
    for wish in (3, 5):
        force, bend = 2 * wish * length, 2 * length**2
        stiffness = (bend + 10 * force**2 / (force + 8 * bend)) / length**2
        roots.append((3 / stiffness) ** 0.5)
    k, y = (2 / sum(roots)) ** 2, -2
    x = [(2 * wish - k * y) / (2 + 0.6 * k) for wish in (3, 5)]
    close(state.x[:, 0], x)
    close(state.lam[:, 0], [k * y / 4] * 2)
    close(state.y[:, 0], [y + moved for moved in x])


@pytest.mark.parametrize("feasible_set", [Box(0, 10), Box(-1e9, 1e9), None])
@pytest.mark.parametrize(("share", "equalities", "price"), [(2, 0, 4), (6, 1, -4)])
def test_the_readme_example(feasible_set, share, equalities, price):
    x0 = torch.zeros(2, 1)
    state = final(lambda x: x - share, feasible_set, wished, x0, 500, PAIR, equalities)
    close(state.x, WISH - price / 2, 2e-5)
    close(state.lam, [[price]] * 2, 1e-4)


@pytest.mark.parametrize(
    ("seed", "set_name", "graphs", "rounds"),
    [
        (0, "box", GRAPHS, 1000),
        (10, "none", RING, 1000),
        (20, "ball", GraphSequence(ONE_WAY, N).with_loss(0.3), 1500),
        (30, "simplex", GRAPHS.with_loss(0.3, delay=3), 1500),
    ],
)
def test_random_strongly_convex_problems(seed, set_name, graphs, rounds):
    """Dense costs that differ 100-fold, and three rows in unlike units: the first an equality."""
    weight = 10 ** (rand(N, 1, 1, seed=seed) - 0.5)
    root = weight * (torch.eye(4) + 0.6 * rand(N, 4, 4, seed=seed + 1) - 0.3)
    wish, A = 2 * rand(N, 4, seed=seed + 2) - 0.5, 2 * rand(N, 3, 4, seed=seed + 3) - 0.5
    budget, unit = A.mean(2).sum(0) + torch.tensor([0, 0.5, 100]), torch.tensor([1e-3, 1e3, 1])
    v = cp.Variable((N, 4))
    feasible_set, limits = {
        "box": (Box(0, 1), [v >= 0, v <= 1]),
        "none": (None, []),
        "ball": (Ball(), [cp.norm(v, axis=1) <= 1]),
        "simplex": (Simplex(), [v >= 0, cp.sum(v, axis=1) == 1]),
    }[set_name]
    rows = sum(A[i].numpy() @ v[i] for i in range(N)) - budget.numpy()
    total = sum(cp.sum_squares(root[i].numpy() @ (v[i] - wish[i].numpy())) for i in range(N))
    optimum = least(total, rows[0] == 0, rows[1:] <= 0, *limits)

    def cost(x):
        return (root * (x - wish)[:, None]).sum(2).square().sum(1)

    def constraint(x):
        return unit * ((A * x[:, None]).sum(2) - budget / N)

    x = final(constraint, feasible_set, cost, zeros(N, 4), rounds, graphs, equalities=1).x
    excess = constraint(x).sum(0) / unit / (A * x[:, None]).abs().sum((0, 2))
    assert cost(x).sum() == pytest.approx(optimum, rel=1e-3)
    assert excess[0].abs() <= 1e-3
    assert excess.max() <= 1e-3


def test_trackers_and_messages_on_their_way_sum_to_the_constraint():
    algorithm = TrackingDOPD(lambda x: x - 0.2, Box(0, 1))
    state, count = algorithm.init(rand(N, 2)), ONE_WAY.size(1)
    for t in range(20):
        state = algorithm(
            state,
            lambda x, t=t: (x - rand(N, 2, seed=t)).square().sum(1),
            ONE_WAY,
            constraint=lambda x, t=t: x - t / 20,
            delivered=rand(count, seed=t) > 0.3,
        )
        close(state.y.sum(0) + state.parked.sum(0), (state.x - t / 20).sum(0))
    assert state.parked.any()


@pytest.mark.parametrize("make_set", [lambda unit: Box(0, 2 * unit), lambda unit: None])
@pytest.mark.parametrize(
    ("dtype", "units", "tolerance"),
    [(torch.float64, [1e3], 1e-9), (torch.float32, [1e19, 1e-24], 1e-4)],
)
def test_units_do_not_matter(make_set, dtype, units, tolerance):
    wish, A = (2 * rand(N, 3)).to(dtype), (0.2 + rand(N, 2, 3, seed=1)).to(dtype)
    paying = AGENTS % 3 > 0  # The others have no cost at all.

    def decisions(cost_unit=1.0, row_unit=1.0, x_unit=1.0):
        row_units = torch.tensor([row_unit, 1], dtype=dtype)
        algorithm = TrackingDOPD(
            lambda x: row_units * ((A * (x / x_unit)[:, None]).sum(2) - 0.7), make_set(x_unit), 1
        )
        state = algorithm.init(torch.zeros(N, 3, dtype=dtype))
        for t in range(1, 20):
            state = algorithm(
                state, lambda x: cost_unit * paying * (x / x_unit - wish).square().sum(1), *RING[t]
            )
        return state.x / x_unit

    expected = decisions()
    for unit in units:
        for what in ("cost_unit", "row_unit", "x_unit"):
            close(decisions(**{what: unit}), expected, tolerance)


def test_quiet_rounds_do_not_slow_the_next_change():
    """In float32, 3,000 rounds are long past the last change that rounding lets through."""
    wish = (1 + rand(N, 1)).float()
    algorithm = TrackingDOPD(lambda x: x - 1)

    def rounds_to_settle(state):
        history = algorithm.rollout(
            state, lambda x: (x - wish)[:, 0] ** 2, GRAPHS, 400, constraint=lambda x: x - 0.5
        )[1]
        return int((history["constraint"][:, 0].abs() > 1e-3 * N).nonzero().max())

    fresh = algorithm.init(0 * wish)
    quiet = algorithm.rollout(fresh, lambda x: (x - wish)[:, 0] ** 2, GRAPHS, 3000)[0]
    assert rounds_to_settle(quiet) <= 1.2 * rounds_to_settle(fresh) < 100


@pytest.mark.parametrize("upper", [1e9, torch.inf])
def test_linear_costs_under_loose_bounds(upper):
    worth = 1 + AGENTS[:, None].double() / 4
    state = final(lambda x: x - 1, Box(0, upper), lambda x: -(worth * x)[:, 0], zeros(N, 1), 1500)
    close(state.x[:, 0], N * (AGENTS == N - 1), 1e-3)


def test_piecewise_linear_costs_settle_on_their_kinks():
    kink, slope = 1 + rand(N, 1), 1 + AGENTS[:, None].double() / N
    expected = kink.clone()
    expected[0] += 0.5  # Above the kinks, the first agent is the cheapest.

    def cost(x):
        return (slope * (x - kink)).maximum(0.5 * (x - kink))[:, 0]

    state = final(lambda x: expected.mean() - x, Box(0, 3), cost, zeros(N, 1), 1500)
    close(state.x, expected, 2e-3)


def test_kinks_in_some_entries_do_not_hold_up_the_others():
    wish, v = 4 * rand(N, 3) - 2, cp.Variable((N, 3))
    optimum = least(cp.sum_squares(v - wish.numpy()) + 2 * cp.norm1(v), cp.sum(v) <= -0.2 * N)

    def cost(x):
        return ((x - wish).square() + 2 * x.abs()).sum(1)

    x = final(lambda x: x.sum(1, keepdim=True) + 0.2, None, cost, wish, 1000).x
    assert cost(x).sum() == pytest.approx(optimum, rel=1e-3)
    assert x.sum() == pytest.approx(-0.2 * N, rel=1e-2)


def test_a_curved_row_and_a_start_where_every_slope_is_flat():
    paying = (torch.arange(600) >= 2).double()
    state = final(
        lambda x: x**2 - 1, None, lambda x, paying: -paying * x[:, 0], zeros(N, 1), 600, data=paying
    )
    close(state.x, torch.ones(N, 1), 1e-4)


def test_a_long_ring_on_which_one_agent_is_in_the_row():
    involved, ring = (torch.arange(60) == 0)[:, None], GraphSequence.random(60, 2)
    state = final(
        lambda x: involved * (x - 1), None, lambda x: (x[:, 0] - 3) ** 2, zeros(60, 1), 2000, ring
    )
    close(state.x, 3 - 2.0 * involved, 2e-2)


def test_a_price_that_is_answered_late_stops_swinging():
    """On a one-way ring, the only agent in the row hears its own echo 40 rounds later."""
    involved, ring = (AGENTS == 10)[:, None], ONE_WAY[:, :N]
    state = final(
        lambda x: involved * (x - 1), None, lambda x: (x[:, 0] - 3) ** 2, zeros(N, 1), 2000, ring
    )
    close(state.x, 3 - 2.0 * involved, 2e-2)


def test_zero_costs_end_feasible_at_no_price():
    state = final(lambda x: x - 0.8, None, lambda x: zeros(N), zeros(N, 1), 100, equalities=1)
    close(state.x.mean(), 0.8, 1e-6)
    assert not state.lam.any()


def test_a_single_agent():
    state = final(lambda x: x - 2, None, lambda x: -x[:, 0], zeros(1, 1), 200, NO_EDGES)
    close([state.x.item(), state.lam.item()], [2, 1], 1e-6)


def test_pinned_agents_are_let_go_and_others_are_outside_the_row():
    involved = (AGENTS < 4)[:, None]
    algorithm = TrackingDOPD(lambda x: involved * (x - 1), Box(0, 4))
    state = algorithm.init(zeros(N, 1))
    for upper, first_four in (
        (4.0 * (AGENTS >= 2)[:, None], [0, 0, 2, 2]),
        (4.0, [1, 1, 1, 1]),
    ):
        state = algorithm.rollout(
            state, lambda x: (x[:, 0] - 3) ** 2, GRAPHS, 600, feasible_set=Box(0, upper)
        )[0]
        close(state.x[:, 0], first_four + [3] * (N - 4), 1e-3)


def test_costs_that_change_every_round_hover_around_the_budget():
    data = {"wish": 1 + rand(600, N, 2), "weight": 10 ** (rand(600, N, 2, seed=1) - 0.5)}
    algorithm = TrackingDOPD(lambda x: x.sum(1, keepdim=True) - 2, equalities=1)

    def cost(x, today):
        return (today["weight"] * (x - today["wish"]).square()).sum(1)

    history = algorithm.rollout(algorithm.init(zeros(N, 2)), cost, GRAPHS, 600, data)[1]
    excess = history["constraint"][200:] / (2 * N)
    assert excess.mean().abs() <= 0.005
    assert excess.abs().max() <= 0.25


def test_gradients_through_the_rounds_match_differences():
    def outcome(wish):
        algorithm = TrackingDOPD(lambda x: x - 2, Box(0, 10), differentiable=True)
        state = algorithm.init(zeros(2, 1))
        for _ in range(5):
            state = algorithm(state, lambda x: (x - wish).square().sum(1), PAIR)
        return state.x

    assert torch.autograd.gradcheck(outcome, WISH.clone().requires_grad_())


def test_dispatch_on_a_real_grid(shared_data):
    grid = Dispatch(case=shared_data / "matpower" / "pglib_opf_case118_ieee.m")
    listed = {"scale": torch.ones((), dtype=torch.float64)}
    x = final(
        lambda x: grid.constraint(x, listed),
        grid.feasible_set(),
        lambda x: grid.cost(x, listed),
        grid.start(),
        1500,
        GraphSequence.random(grid.N, 6).with_loss(0.3),
        equalities=1,
    ).x
    assert grid.cost(x, listed).sum() == pytest.approx(LISTED_OPTIMA["118_ieee"], rel=5e-4)
    assert x.sum() == pytest.approx(grid.demand, rel=5e-4)


@pytest.mark.parametrize("equalities", [-1, 1.0, True, None, [0], 3])
def test_a_wrong_count_of_equalities_is_refused(equalities):
    with pytest.raises(InputError, match="equalities"):
        TrackingDOPD(lambda x: x, equalities=equalities).init(zeros(2, 2))
