import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import close, rand

from dopd_torch import (
    DOPD,
    Box,
    GraphSequence,
    InputError,
    OneSidedHuber,
    PaperBounds,
    RegretMeter,
    Simplex,
    check_network,
    mixing_weights,
)
from dopd_torch.runner.results.history import horizons


def test_the_meter_on_two_rounds_worked_by_hand():
    meter = RegretMeter(lambda x: x - 1, Box(0, 5))
    meter.record(torch.tensor([[3.0], [1.0]]).double(), lambda x: (x[:, 0] - 2) ** 2)
    meter.record(torch.tensor([[0.0], [1.0]]).double(), lambda x: (x[:, 0] - 4) ** 2)
    report = meter.report()
    assert report["total_cost"] == 27
    assert report["violation"] == 2  # The slack of round 2 pays nothing back.
    assert report["hindsight_cost"] == pytest.approx(20, abs=1e-4)  # Both at 1.
    assert report["average_regret"] == pytest.approx(3.5, abs=1e-4)
    assert meter.report(hindsight_cost=20)["regret"] == 7


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_the_general_solver_is_as_accurate_as_it_says(unit):
    price = rand(6, 3)
    meter = RegretMeter(
        lambda x: torch.stack([x[:, 0] ** 2 - 0.05, unit * (x[:, 1] - 0.2)], 1), Simplex()
    )
    meter.record(Simplex()(price), lambda x: (price * x).sum(1) + x[:, 2].exp())
    x = cp.Variable((6, 3), nonneg=True)
    cost = cp.sum(cp.multiply(price.numpy(), x)) + cp.sum(cp.exp(x[:, 2]))
    limits = [cp.sum(x, axis=1) == 1, cp.sum_squares(x[:, 0]) <= 0.3, cp.sum(x[:, 1]) <= 1.2]
    exact, report = cp.Problem(cp.Minimize(cost), limits).solve(cp.CLARABEL), meter.report()
    assert abs(report["hindsight_cost"] - exact) <= report["hindsight_error"] + 1e-7 < 1e-4


def test_the_meter_notices_functions_that_changed_and_budgets_that_cannot_be_met():
    meter = RegretMeter(lambda x: x + 1, Box(0, 1))
    for target in (0, 1):
        meter.record(rand(2, 1), lambda x: (x[:, 0] - target) ** 2)  # noqa: B023
    with pytest.raises(InputError, match="round 1 have changed"):
        meter.report()
    meter = RegretMeter(lambda x: x + 1, Box(0, 1))
    meter.record(rand(2, 1), lambda x: x[:, 0])
    with pytest.raises(InputError, match="meets the constraints"):
        meter.report()


def test_horizons_are_log_spaced_and_dense_at_the_end():
    assert len(horizons(10_000)) == 30
    assert horizons(1) == [1]
    assert horizons(30) == [1, 2, 3, 4, 6, 10, 16, 25, 27, 28, 29, 30]
    for T in range(2, 400, 7):  # So a resumed run ends with the rows of an unbroken one.
        assert {t for t in horizons(T + 9) if t < T} <= set(horizons(T))


def test_the_constants_equal_the_appendix_as_printed():
    N, Cx, Cl, Cy, CF, Lf, Lg, LF, GF = 3, 2.0, 3.0, 5.0, 7.0, 11.0, 13.0, 17.0, 19.0
    bounds = PaperBounds(
        N=N, eta=0.2, Q=4, C_x=Cx, C_lam=Cl, C_g=1, C_y=Cy, C_F=CF, L_f=Lf, L_g=Lg, L_F=LF, G_F=GF
    )
    gamma, beta = (1 - 0.2 / 18) ** -2, (1 - 0.2 / 18) ** 0.25
    A = gamma * beta / (1 - beta)
    close([bounds.gamma, bounds.beta, bounds.A_N], [gamma, beta, A])
    start = 2 * N + A * N**2
    B4 = 4 * Lg**2 * LF * Cl + (4 * Lf * Lg + 2 * Lg**2 * LF * Cl * A) * N + 2 * Lf * Lg * A * N**2
    close(bounds.B, [start * Cl, 4 * CF + 2 * CF * A * N, start * Cy, B4])
    K1 = (2 * Cx * Lg * Lf + CF) * Cl / N + (2 * Cx * Cl * Lg * GF + 2 * Cl * LF) * Cy
    K2 = (Lg**2 * Lf**2 * Cl**2 + CF**2 + 8 * CF * Cx * Lg * Lf + 4 * CF) / N
    K2 += 8 * Cx * Cl**2 * Lg**3 * GF * LF + 8 * Lg**2 * Cl**2 * LF**2 + 2 * Lf * Lg * LF * Cl
    K3 = 2 * (Cx**2 + Cl**2) + Lf**2 + 8 * Lf * Lg * (Cx * Cl * Lg * GF + Cl * LF)
    K4 = 4 * Lg**2 * LF * Cl * (Cx * Cl * Lg * GF + Cl * LF)
    K5 = 4 * Lf * Lg * (Cx * Cl * Lg * GF + Cl * LF)
    K6, K7, K8 = LF * Cy, 4 * Lg**2 * LF**2 * Cl, 4 * Lf * Lg * LF + Cl
    K9, K10 = 2 * Lg**2 * LF**2 * Cl, 2 * Lf * Lg * LF
    D2, D4 = K2 + (K3 + K4 * A) * N + K5 * A * N**2, K7 + (K8 + K9 * A) * N + K10 * A * N**2
    close(bounds.D, [K1 * start, D2, K6 * start, D4])


def test_the_bounds_hold_where_regret_really_grows_like_sqrt_t():
    """Each agent on [-1, 1] is charged +x or -x, whichever is worse for where it stands."""
    N, T, marks = 3, 4000, [t for t in horizons(4000) if not 3600 <= t < 3981]
    graphs, penalty = GraphSequence.random(N).periodic(2), OneSidedHuber(1.0)
    algorithm = DOPD(lambda x: x - 0.05, Box(-1, 1), penalty)
    meter = RegretMeter(algorithm.constraint, Box(-1, 1), penalty, hindsight=False)
    state = algorithm.init(torch.tensor([[1.0], [0.6], [0.3]]).double())
    slopes, apart, largest, measured = torch.zeros(N), torch.zeros(2), 0.0, []
    for t in range(1, T + 1):
        edge_index, slope = graphs[t][0], torch.where(state.x[:, 0] >= 0, 1.0, -1.0)
        W = torch.zeros(N, N).double().index_put(tuple(edge_index), mixing_weights(edge_index, N))
        W += (1 - W.sum(1)).diag()
        apart = apart + torch.stack([(W @ v - v.mean()).abs().sum() for v in (state.lam, state.y)])
        meter.record(state.x, lambda x, c=slope: c * x[:, 0])
        state = algorithm(state, lambda x, c=slope: c * x[:, 0], edge_index)
        slopes, largest = slopes + slope, max(largest, float(state.lam.max()))
        if t in marks:
            x = cp.Variable(N, bounds=[-1, 1])
            best = cp.Problem(cp.Minimize(slopes.numpy() @ x), [cp.sum(x) <= 0.15]).solve(
                cp.CLARABEL
            )
            report = meter.report(best)
            measured.append([*apart.tolist(), report["regret"], report["violation"]])
    network = check_network(graphs, N)
    bounds = PaperBounds(
        N=N,
        eta=network.eta,
        Q=network.Q,
        C_x=1,
        C_lam=largest,
        C_g=1.05,
        L_f=1,
        L_g=1,
        L_F=1,
        G_F=1,
    )
    limits = (
        bounds.multiplier_disagreement,
        bounds.tracker_disagreement,
        bounds.regret,
        bounds.violation,
    )
    allowed, measured = (
        np.array([[limit(t) for limit in limits] for t in marks]),
        np.array(measured),
    )
    assert (measured <= allowed).all()
    exponent = np.polyfit(np.log(marks[-8:]), np.log(measured[-8:, 2]), 1)[0]
    assert exponent == pytest.approx(0.5, abs=0.05)
    assert measured[-1, 2] > math.sqrt(T)
    print(f"exponent {exponent:.2f}, measured {measured[-1]}, bounds {allowed[-1]}")
