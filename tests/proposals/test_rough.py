"""The rough arithmetic of the search, against SciPy and against the exact arithmetic."""

import numpy as np
import pytest
import scipy.special
import scipy.stats

from tfp_qpmcmc.proposals.mixture import fitting, rough
from tfp_qpmcmc.proposals.mixture.density import Mixture

# The components' widths, the unit of all numbers, and whether single precision will do.
SHAPES = {
    "ordinary": ([1, 0.3, 0.1, 0.05, 1, 1], 1.0, True),
    "needles": ([1, 1e-3, 1e-6, 1e-9, 1, 1], 1.0, False),
    "tiny units": ([1, 0.3, 0.1, 0.05, 1, 1], 1e-30, False),
    "huge units": ([1, 0.3, 0.1, 0.05, 1, 1], 1e30, False),
}


def mixture_of(name, dimension, df=4.0):
    (widths, unit, _), random = SHAPES[name], np.random.default_rng(0)
    shapes = np.eye(dimension) + np.tril(random.normal(0, 0.4, (6, dimension, dimension)), -1)
    means = unit * random.normal(0, 2, (6, dimension))
    return Mixture(np.arange(1, 7) / 21, means, unit * np.reshape(widths, (6, 1, 1)) * shapes, df)


@pytest.mark.parametrize("df", [4.0, 10.0, 2.16])
@pytest.mark.parametrize("dimension", [1, 2, 5])
@pytest.mark.parametrize("name", SHAPES)
def test_the_density_is_scipys_to_three_decimals(name, dimension, df):
    mixture = mixture_of(name, dimension, df)
    points = mixture.sample(2000, np.random.default_rng(1))
    standard = scipy.stats.multivariate_t(np.zeros(dimension), df=df)
    terms = [
        standard.logpdf(np.linalg.solve(tril, (points - mean).T).T)
        + np.log(weight / tril.diagonal().prod())
        for weight, mean, tril in zip(mixture.weights, mixture.means, mixture.trils, strict=True)
    ]
    with rough.allowed():
        found, shares = mixture.log_prob(points), mixture.classify(points)[1]
        assert (mixture.distances(points).dtype == np.float32) == SHAPES[name][2]
    np.testing.assert_allclose(found, scipy.special.logsumexp(terms, 0), rtol=0, atol=1e-3)
    np.testing.assert_allclose(shares, scipy.special.softmax(terms, 0), rtol=0, atol=1e-3)
    assert mixture.distances(points).dtype == np.float64


@pytest.mark.parametrize("far", [1e5, 1e9, 1e20, 1e100])
def test_a_far_point_or_an_empty_component_does_not_overflow(far):
    mixture = mixture_of("ordinary", 3).reweighted(np.array([0, 1e-200, 1, 1, 1, 1]))
    points = np.array([[far, 0, -far], [0, 0, 0]])
    with rough.allowed():
        found = mixture.log_prob(points)
    np.testing.assert_allclose(found, mixture.log_prob(points), rtol=0, atol=1e-3)


@pytest.mark.parametrize("name", SHAPES)
def test_a_fit_keeps_the_shape_of_every_component(name):
    mixture = mixture_of(name, 3)
    sample = fitting.Sample.even(mixture.sample(6000, np.random.default_rng(1)))
    exact = fitting.refit(mixture, sample, 2)
    with rough.allowed():
        found = fitting.refit(mixture, sample, 2)
    # The exact fit leaves out points of little pull, which hold up to a percent of a width.
    np.testing.assert_allclose(exact.inverses @ found.trils, [np.eye(3)] * 6, rtol=0, atol=0.03)
