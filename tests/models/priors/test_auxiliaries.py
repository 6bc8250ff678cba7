"""A model's simplex or sphere has one number too many, which gets a density of its own."""

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import stats

import tfp_qpmcmc as qp
from tests import harness
from tfp_qpmcmc.models.inputs import make_problem

tfd = tfp.distributions
ALPHA = np.array([2.0, 2.0, 0.7])


@pytest.mark.parametrize("model", [tfd.Dirichlet(ALPHA), tfd.Sample(tfd.Dirichlet(ALPHA), 2)])
def test_the_axes_of_a_dirichlet_are_independent_log_gammas(model):
    prior = make_problem(model).prior
    points = prior.draw(1000, np.random.default_rng(0))
    truth = stats.loggamma(np.resize(ALPHA, points.shape[1]))
    np.testing.assert_allclose(prior.log_prob(points), truth.logpdf(points).sum(axis=1))
    assert stats.kstest(truth.cdf(points).ravel(), "uniform").pvalue > harness.FALSE_ALARM


def test_a_draw_of_a_direction_has_a_random_length():
    prior = make_problem(tfd.SphericalUniform(3, dtype=tf.float64)).prior
    lengths = np.linalg.norm(prior.draw(1000, np.random.default_rng(0)), axis=1)
    assert stats.kstest(lengths, stats.chi(7).cdf).pvalue > harness.FALSE_ALARM


@pytest.mark.parametrize(
    "named",
    [{"proposal": qp.proposals.CenteredGaussian()}, {"bijector": tfp.bijectors.SoftmaxCentered()}],
)
def test_a_named_proposal_or_bijector_keeps_its_coordinates(named):
    assert make_problem(tfd.Dirichlet(ALPHA), **named).start.shape == [2]
