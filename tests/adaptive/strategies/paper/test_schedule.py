import math

import pytest

from perp_ope.adaptive.strategies.paper.schedule import (
    BERNSTEIN,
    Epoch,
    last_epoch,
    most_disagreement,
)
from perp_ope.core.counts import Shape

FIGURE1 = Shape(2, 4, 3)


def test_constants_of_an_epoch_worked_by_hand():
    epoch = Epoch(FIGURE1, number=3, policies=2, risk=0.05)
    assert epoch.epsilon == 1 / 8
    assert epoch.epsilon_unif == pytest.approx(1 / 16384)
    assert epoch.negligible == pytest.approx(1 / 512)
    assert epoch.k_unif == pytest.approx(65536)
    assert epoch.least_count == pytest.approx(1 / 3)
    beta = math.sqrt(2 * math.log(345_600)) + 4 / math.sqrt(3) * math.log(86_400)
    assert epoch.beta == pytest.approx(beta)
    assert epoch.epsilon_exp == pytest.approx(1 / (64 * 16 * beta**2))
    bracket = 2 * 0.5 + 16 * 8 * math.sqrt(3) * math.log(4320) / 2 + 256 / 16384
    assert epoch.reference_episodes(0.5) == pytest.approx(11 * bracket * 64 * math.log(43_200))


def test_figure1_needs_billions_of_reference_episodes_even_with_c_of_1():
    epochs = [Epoch(FIGURE1, number, 2, 0.05) for number in range(1, 11)]
    total = sum(epoch.reference_episodes(0.03) for epoch in epochs) / BERNSTEIN
    assert total == pytest.approx(4.7e9, rel=0.02)


@pytest.mark.parametrize("shape", [Shape(1, 1, 2), Shape(1, 2, 2), FIGURE1, Shape(12, 2, 2)])
@pytest.mark.parametrize("number", [1, 5, 25])
def test_bernstein_bounds_the_error_of_the_visits_even_if_u_hat_is_wrongly_0(shape, number):
    epoch = Epoch(shape, number, 7, 0.025)
    episodes = epoch.reference_episodes(0.0)
    log = math.log(60 * shape.horizon * number**2 * 7 / 0.025)
    error = sum(
        math.sqrt(2 * left**2 * log / episodes) + 4 * left * log / (3 * episodes)
        for left in range(1, shape.horizon + 1)
    )
    assert error <= epoch.epsilon / 2


def test_no_smaller_whole_constant_would_do():
    assert math.sqrt(2 / (BERNSTEIN - 1)) + 2 / (3 * (BERNSTEIN - 1)) > 1 / 2


def test_most_disagreement_sums_the_squared_steps_left():
    assert most_disagreement(4) == 16 + 9 + 4 + 1


@pytest.mark.parametrize(("epsilon", "epochs"), [(0.005, 12), (0.25, 6), (0.2499, 7), (20, 1)])
def test_the_last_epoch_is_the_first_with_16_epsilon_within_the_tolerance(epsilon, epochs):
    assert last_epoch(epsilon) == epochs
