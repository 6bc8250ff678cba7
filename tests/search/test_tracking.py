"""What scouts save by resting, and what their tracks add to a fit."""

import numpy as np
import pytest
import scipy.stats

from tests import harness
from tfp_qpmcmc.proposals.mixture import fitting
from tfp_qpmcmc.proposals.mixture.product import Products
from tfp_qpmcmc.search import scouts, tracking
from tfp_qpmcmc.search.population import Population
from tfp_qpmcmc.search.scouts import SearchSpace, Walkers


def banana(x):
    return -(x[:, 0] ** 2) / 2 - (x[:, 1] - x[:, 0] ** 2) ** 2 / 0.02


def on_banana(size, random):
    first = random.standard_normal(size)
    points = np.c_[first, first**2 + 0.1 * random.standard_normal(size)]
    return Walkers(points, banana(points))


def test_scouts_that_rest_still_arrive_and_cost_less():
    dimension, counts = 6, {False: 0, True: 0}
    ones, none = np.ones(dimension), np.zeros(dimension, bool)
    space = SearchSpace(Walkers(0 * ones[None], np.zeros(1)), ones, ones, none, None, none, [])
    for may_rest in counts:

        def normal(x, may_rest=may_rest):
            counts[may_rest] += len(x)
            return -(x**2).sum(1) / 2

        random = np.random.default_rng(0)
        points = random.normal(0, 30, (200, dimension))
        starts = Walkers(points, normal(points))
        ends = scouts.climb(normal, starts, points[:0], space, random, may_rest)
        harness.assert_mean(ends.points, np.zeros(dimension))
        assert np.median(-2 * ends.levels) < scipy.stats.chi2(dimension).ppf(0.75)
    assert counts[True] < 0.9 * counts[False]


def test_tracks_keep_only_high_points():
    tracks = tracking.Tracks(1)
    evaluate = tracks.noting(lambda x: -x[:, 0])
    for values in ([100.0, 90.0], [np.inf], [0.0, 5.0, 50.0]):
        np.testing.assert_array_equal(evaluate(np.c_[values]), np.negative(values))
    assert tracks.near(Walkers(np.zeros((1, 1)), np.zeros(1))).points.tolist() == [[0], [5]]


def test_a_first_fit_follows_the_tracks():
    random = np.random.default_rng(0)
    walkers, tracks, fresh = (on_banana(size, random) for size in (48, 1000, 1000))
    blob = fitting.single(walkers.points)
    mixture, origins = tracking.along(blob, tracks, walkers, random)
    assert origins.tolist() == [0] * len(mixture.weights)
    assert np.median(mixture.log_prob(fresh.points) - blob.log_prob(fresh.points)) > 1


@pytest.mark.parametrize(("end", "is_patched"), [(1.0, True), (np.inf, False)])
def test_the_end_of_a_ridge_gets_a_patch_only_if_it_is_missed(end, is_patched):
    random = np.random.default_rng(0)
    known, tracks = on_banana(8000, random), on_banana(1000, random)
    known = known.take(known.points[:, 0] < end)
    mixture = fitting.fit(known.points, 10.0, random)
    last = Population(banana, known.take(np.arange(48)), random).round(Products.of(mixture))
    result = mixture
    for _ in range(4):
        result, origins = tracking.patched(result, tracks, None, mixture, last, random)
    assert len(origins) == len(result.weights)
    assert (len(result.weights) > len(mixture.weights)) == is_patched
    excess = tracks.levels - result.log_prob(tracks.points) - last.score
    assert np.mean(excess > 5) < 0.01
