import numpy as np
import pytest

from tfp_qpmcmc.sampling.rounding import MAX_NOISE, rounding_noise

GRID = np.linspace(-6, 6, 120_001)


def noise_at_exact_draws(log_prob, seed):
    weights = np.exp(log_prob(GRID) - log_prob(GRID).max())
    draws = np.random.default_rng(seed).choice(GRID, 400, p=weights / weights.sum())
    return rounding_noise(lambda x: log_prob(x[:, 0]), draws[:, np.newaxis], log_prob(draws))


@pytest.mark.parametrize("width", [0.0002, 0.007, 0.02])
@pytest.mark.parametrize("size", [0.5, 2.0])
def test_a_staircase_of_rounding_is_seen_though_the_draws_crowd_on_its_high_steps(width, size):
    errors = np.random.default_rng(0).normal(0, size, 10**6)

    def log_prob(x):
        return -(x**2) / 2 + errors[np.floor(x / width).astype(int)]

    assert min(noise_at_exact_draws(log_prob, seed) for seed in range(10)) > MAX_NOISE


@pytest.mark.parametrize(
    "log_prob",
    [
        pytest.param(lambda x: -(x**2) / 2, id="normal"),
        pytest.param(lambda x: -(x**2) / 2 + 3 * np.cos(10 * x), id="ripples"),
        pytest.param(lambda x: 3 * np.cos(500 * x), id="a-thousand-modes"),
        pytest.param(lambda x: -(np.round(x) ** 2) / 2, id="change-point"),
        pytest.param(lambda x: -np.abs(x), id="kink"),
        pytest.param(lambda x: -200 * (np.abs(x) - 3) ** 2, id="two-modes"),
        pytest.param(lambda x: np.where(x > 0, -x, -np.inf), id="wall"),
    ],
)
def test_a_targets_own_shape_is_not_taken_for_rounding(log_prob):
    assert max(noise_at_exact_draws(log_prob, seed) for seed in range(10)) < MAX_NOISE
