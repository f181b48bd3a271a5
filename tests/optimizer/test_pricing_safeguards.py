"""Each case fails without the safeguard of `Pricing` that it names.

Four agents wish for 1, 2, 3 and 4. Under a mean of at most 1, the optimal price is 1.5.
"""

from functools import partial

import torch
from logistic import RING
from torch import nn
from torch.optim import SGD, Adam

from dopd_torch import NetworkOptimizer
from dopd_torch.algorithms.pricing import scaling
from dopd_torch.algorithms.pricing.state import first_state

WISH = torch.arange(4.0).double() + 1


def limited(x, t):
    return (x - WISH).square() / 2, x - 1


def train(values, steps, base, batches=1, start=0.0):
    """The agents' mean x before each step, and their mean price after it."""
    models = nn.ModuleList(nn.ParameterList([torch.tensor([start]).double()]) for _ in range(4))
    optimizer, course = NetworkOptimizer(models, base=base(models.parameters())), []
    for t in range(steps):
        for _ in range(batches):
            x = torch.cat(list(models.parameters()))
            optimizer.backward(*(each / batches for each in values(x, t)), RING)
        optimizer.step()
        course.append([x.mean().item(), optimizer.state.lam.mean().item()])
    return torch.tensor(course).T


def test_a_wide_band_calms_an_optimiser_that_answers_within_a_step():
    x, _ = train(limited, 400, partial(SGD, lr=0.9))
    assert (x[-50:] - 1).abs().max() < 0.1


def test_a_late_price_and_a_band_that_stays_wide_let_momentum_settle():
    x, _ = train(limited, 400, partial(SGD, lr=0.05, momentum=0.9), batches=2)
    assert (x[-50:] - 1).abs().max() < 1e-3


def test_the_ceiling_rises_only_for_a_price_that_is_held_down_and_has_stalled():
    """Adam comes from 6 at its own pace, which no price could hasten."""
    _, price = train(limited, 900, partial(Adam, lr=0.01), start=6.0)
    assert price.max() < 6


def test_the_ceiling_grows_no_faster_than_the_steps():
    ones = torch.ones(1, 1)
    state = first_state(ones, ones) | {"slow_mean": ones}
    for review in range(1, 200):  # Doubling alone would pass the largest float32.
        pressing = state | {"integral": state["ceiling"]}
        state = scaling.with_ceiling(pressing, review * scaling.REVIEW, equalities=0)
    assert state["ceiling"].item() == 199 * scaling.REVIEW


def test_slopes_outlast_a_slack_row():
    def tightened(x, t):
        return (x - WISH).square() / 2, x - (5 if t < 520 else 1)

    x, _ = train(tightened, 600, partial(SGD, lr=0.3))
    assert abs(x[-1] - 1) < 0.5


def test_a_hinge_is_measured_as_soon_as_it_is_violated():
    def hinged(x, t):
        return (x - WISH * (t > 130)).square() / 2, (x - 0.5).relu() - 0.5

    _, price = train(hinged, 190, partial(SGD, lr=0.3))  # No measurement is due before step 192.
    assert price[-1] > 0.1
