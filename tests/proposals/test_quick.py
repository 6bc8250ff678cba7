"""The search's quicker arithmetic gives a mixture's true density."""

import numpy as np
import pytest
import scipy.special
import scipy.stats

from tfp_qpmcmc.proposals.mixture import quick
from tfp_qpmcmc.proposals.mixture.density import Mixture


@pytest.mark.parametrize("df", [1.0, 4.0, 10.0, 3.6])
@pytest.mark.parametrize("dimension", [1, 5, 12])
@pytest.mark.parametrize("narrowest", [1e-3, 1e-9])
def test_against_scipy_at_needles_and_far_out(df, dimension, narrowest):
    random, widths = np.random.default_rng(0), np.geomspace(narrowest, 1, 8)
    trils = np.multiply.outer(widths, np.eye(dimension) + np.tri(dimension, k=-1) / 2)
    means = 1000 + random.standard_normal((8, dimension))
    mixture = Mixture(random.dirichlet(np.ones(8)), means, trils, df)
    points = np.concatenate([mixture.sample(500, random), 1e6 * means])
    terms = np.log(mixture.weights)[:, None] + [
        scipy.stats.multivariate_t(mean, tril @ tril.T, df).logpdf(points)
        for mean, tril in zip(means, trils, strict=True)
    ]
    with quick.allowed():
        logs, chances = mixture.log_prob(points), mixture.classify(points)[1]
    np.testing.assert_allclose(logs, scipy.special.logsumexp(terms, axis=0), rtol=0, atol=1e-5)
    np.testing.assert_allclose(chances, scipy.special.softmax(terms, axis=0), 1e-4, 1e-100)
