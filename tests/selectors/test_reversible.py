"""Detailed balance, by enumerating all orders of six candidates."""

import functools
import itertools

import numpy as np
import pytest

from tests import harness
from tfp_qpmcmc import selectors

WEIGHTS = np.array([0.04, 0.33, 0.1, 0.25, 0.2, 0.08])
SIZE = len(WEIGHTS)


@functools.cache
def failure(num_marked, spent=0, round_number=0):
    """The chance that a budgeted search fails, from the definition of its rounds."""
    if spent >= 2.25 * SIZE**0.5:
        return 1.0
    if round_number > 100:
        return 0.0
    length = int(min(1.2**round_number, SIZE**0.5))
    angle = np.arcsin((num_marked / SIZE) ** 0.5)
    return np.mean(
        [
            np.cos((2 * j + 1) * angle) ** 2 * failure(num_marked, spent + j, round_number + 1)
            for j in range(length)
        ]
    )


def final_ranks(stop_probability):
    """[start rank, final rank], for a walk that stops or moves to a uniform lower rank."""
    law = np.eye(SIZE)
    for k in range(1, SIZE):
        stop = stop_probability(k + 1)
        law[k] = stop * law[k] + (1 - stop) * law[:k].mean(axis=0)
    return law


REVERSIBLE = final_ranks(lambda rank: 1 / rank)
BUDGETED = final_ranks(lambda rank: failure(rank - 1))


def transitions(law):
    """Gumbel ranks are a draw without replacement, in proportion to the weights."""
    matrix = np.zeros((SIZE, SIZE))
    for order in map(list, itertools.permutations(range(SIZE))):
        weights = WEIGHTS[order]
        matrix[np.ix_(order, order)] += np.prod(weights / np.cumsum(weights[::-1])[::-1]) * law
    return matrix


def imbalance(law):
    flow = WEIGHTS[:, np.newaxis] * transitions(law)
    np.testing.assert_allclose(flow.sum(), 1)
    return np.abs(flow - flow.T).max()


def test_the_final_rank_does_not_depend_on_the_start():
    for k in range(2, SIZE + 1):
        ranks = np.arange(1, k)
        np.testing.assert_allclose(REVERSIBLE[k - 1, :k], [*(1 / (ranks * (ranks + 1))), 1 / k])


def test_the_reversible_rule_has_detailed_balance_and_the_budgeted_one_does_not():
    assert imbalance(REVERSIBLE) < 1e-12
    assert imbalance(BUDGETED) > 1e-7


@pytest.mark.parametrize(
    ("selector", "law", "other"),
    [
        (selectors.ReversibleQuantumMinimum(), REVERSIBLE, BUDGETED),
        (selectors.ReversibleQuantumMinimum(fidelity=0.3), REVERSIBLE, BUDGETED),
        (selectors.QuantumMinimum(), BUDGETED, REVERSIBLE),
    ],
)
def test_the_sampler_follows_the_enumerated_law(selector, law, other):
    for start in range(SIZE):
        logits = np.tile(np.log(np.roll(WEIGHTS, -start)), (50_000, 1))
        ends = (selectors.gumbel_max(logits, selector, seed=start).index + start) % SIZE
        harness.assert_categorical(ends, transitions(law)[start])
        with pytest.raises(harness.WrongDistribution):
            harness.assert_categorical(ends, transitions(other)[start])


def test_deep_ranks_become_the_right_indices():
    values = np.r_[1e30, np.random.default_rng(0).standard_cauchy(299)]
    index = selectors.ReversibleQuantumMinimum().select(np.tile(values, (50_000, 1)), seed=0).index
    ranks = np.arange(1, 300)
    harness.assert_categorical(
        np.argsort(np.argsort(values))[index], [*(1 / (ranks * (ranks + 1))), 1 / 300]
    )
