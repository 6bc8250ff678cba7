import numpy as np
import pytest
import tensorflow as tf

from tests import harness
from tfp_qpmcmc import quantum


def masks(num_items, marked, runs=20_000):
    return np.tile(np.isin(np.arange(num_items), marked), (runs, 1))


def test_grovers_best_count_is_the_floor_not_the_papers_ceiling():
    result = quantum.grover_search(masks(4, [2]), seed=0)
    assert np.all(result.num_oracle_calls == 1)
    assert np.all(result.index == 2)
    np.testing.assert_allclose(quantum.grover_success_probability(4, 1, 2), 0.25)
    assert round(float(quantum.grover_success_probability(2**14, 256, 6)), 3) == 0.997


@pytest.mark.parametrize("iterations", [0, 1, 3])
def test_grover_measures_as_the_amplitudes_say(iterations):
    marked = masks(21, [3, 4, 17])
    amplitudes = np.full(21, 21**-0.5)
    for _ in range(iterations):
        amplitudes = np.where(marked[0], -amplitudes, amplitudes)
        amplitudes = 2 * amplitudes.mean() - amplitudes
    result = quantum.grover_search(marked, iterations, seed=iterations)
    harness.assert_categorical(result.index, amplitudes**2)
    np.testing.assert_array_equal(result.found, marked[0][result.index])


def test_noise_mixes_in_a_uniform_measurement():
    ideal = np.sin(7 * np.arcsin(0.1)) ** 2
    noisy = quantum.grover_success_probability(100, 1, [0, 3], fidelity=0.9)
    np.testing.assert_allclose(noisy, [0.01, 0.9**3 * ideal + (1 - 0.9**3) * 0.01])


@pytest.mark.parametrize(
    "search", [quantum.grover_search, quantum.exponential_search, quantum.fixed_point_search]
)
@pytest.mark.parametrize("num_items", [1, 2, 3])
def test_searches_end_with_nothing_or_everything_marked(search, num_items):
    result = search(np.array([[False] * num_items, [True] * num_items]), seed=0)
    assert result.found.numpy().tolist() == [False, True]


def test_exponential_search_is_uniform_and_within_its_bound():
    result = quantum.exponential_search(masks(300, [5, 6, 250]), budget=None, seed=0)
    harness.assert_categorical(result.index, masks(300, [5, 6, 250], 1)[0])
    assert np.mean(result.num_oracle_calls) < 2.25 * np.sqrt(100)


def test_fixed_point_search_meets_its_guarantee_above_the_bound():
    for bound in [1 / 1000, 0.03, 0.5, 1.0]:
        marked = np.arange(np.ceil(1000 * bound), 1001)
        for delta in [0.01, 0.1, 0.5, 0.9]:
            success = quantum.fixed_point_success_probability(1000, marked, bound, delta)
            assert np.min(success) >= 1 - delta**2 - 1e-12


def test_fixed_point_search_follows_its_curve():
    result = quantum.fixed_point_search(masks(21, [3]), min_fraction=0.2, delta=0.3, seed=0)
    harness.assert_frequency(
        result.found, quantum.fixed_point_success_probability(21, 1, 0.2, 0.3).numpy()
    )
    assert np.all(result.num_oracle_calls == 2 * len(quantum.fixed_point_phases(0.2, 0.3)[0]))


def test_bounds():
    assert [round(quantum.warm_start_bound(1000, k), 1) for k in (1, 2, 3)] == [0, 78.1, 165.6]
    assert quantum.generic_bound(1024) == 45 / 4 * 32 + 70


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: quantum.grover_search([3, 5]), "boolean mask"),
        (lambda: quantum.grover_search(True), r"\[..., N\]"),
        (lambda: quantum.grover_search([True], -1), "whole numbers"),
        (lambda: quantum.grover_success_probability(4, 5, 1), "between 0 and"),
        (lambda: quantum.grover_success_probability(4, 1, 1, 1.5), "fidelity"),
        (lambda: quantum.exponential_search([False, False], budget=None), "never end"),
        (lambda: quantum.fixed_point_search([True], delta=1), "delta"),
        (lambda: quantum.fixed_point_phases(0.0), "min_fraction"),
        (lambda: quantum.minimum(tf.zeros([3, 0])), "N ≥ 1"),
        (lambda: quantum.minimum([1, 2], start=2), "start"),
        (lambda: quantum.minimum([1, 2], budget=1, epsilon=0.1), "not both"),
        (lambda: quantum.expected_cost(4, 5), "at most"),
    ],
)
def test_errors(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
