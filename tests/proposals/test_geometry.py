"""Each proposal draws what its name says, and refuses what it cannot serve."""

import numpy as np
import pytest
import scipy.spatial.distance
import scipy.stats
import tensorflow as tf
import tensorflow_probability as tfp

import tfp_qpmcmc as qp
from tests import harness
from tfp_qpmcmc import proposals

tfd = tfp.distributions


def draw(proposal, num_proposals, dimension, step_size=1.0, start=0.0):
    state = tf.fill([5000, dimension], np.float64(start))
    request = proposals.Request(state, step_size * tf.ones_like(state), num_proposals, 1)
    return proposal.propose(request, tf.constant([0, 1]))[0].numpy()


def test_gaussian_proposals_share_a_centre_and_have_the_given_scale():
    tril = np.array([[2.0, 0], [1, 0.5]])
    a, b = draw(proposals.CenteredGaussian(tril), 2, 2, 3.0) @ np.linalg.inv(3 * tril).T
    harness.assert_standard_normal(np.c_[(a - b) / 2**0.5, (a + b) / 6**0.5])


def test_student_t_noise():
    (offsets,) = draw(proposals.CenteredStudentT(1), 1, 1)  # Two Cauchy variables add up to one.
    assert scipy.stats.kstest(offsets[:, 0] / 2, "cauchy").pvalue > harness.FALSE_ALARM


def test_the_simplex_is_regular_and_points_anywhere():
    vertices = draw(proposals.Simplicial(), 3, 4, 2.0)
    edges = scipy.spatial.distance.pdist(np.r_[np.zeros((1, 4)), vertices[:, 0]])
    np.testing.assert_allclose(edges, 2)
    harness.assert_mean(vertices.swapaxes(0, 1), 0)
    harness.assert_mean(vertices.swapaxes(0, 1) ** 2, 1)


@pytest.mark.parametrize("step_size", [1e-3, 1.0, 1e300, np.inf])
def test_crank_nicolson_maps_any_step_size_to_rho(step_size):
    prior = tfd.Normal(np.float64(1), 2)
    (x,) = draw(proposals.CrankNicolson(prior), 1, 1, np.float64(step_size), start=5.0)
    pull = 1 / (1 + min(step_size, 1e100) ** 2)
    harness.assert_standard_normal((x - 1 - 4 * pull) / (2 * np.sqrt(1 - pull**2)))


class Misshapen(proposals.Proposal):
    def __init__(self, *result):
        self.result = result

    def propose(self, request, seed):
        return self.result


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: proposals.CenteredGaussian(np.ones((3, 3))), "cholesky"),
        (lambda: proposals.CenteredGaussian(np.diag([1.0, 0, 1])), "no zero"),
        (lambda: proposals.CenteredGaussian(np.ones(3)), "square"),
        (lambda: proposals.CenteredGaussian(np.eye(2)), r"shape \(3, 3\)"),
        (lambda: proposals.CenteredStudentT(0), "positive"),
        (proposals.Simplicial, "room for 3 proposals"),
        (lambda: proposals.CrankNicolson(tfd.Laplace(0.0, 1.0)), "tfd.Normal"),
        (lambda: proposals.CrankNicolson(tfd.Normal(tf.zeros(2), 1.0)), "the 3 numbers"),
        (lambda: proposals.CrankNicolson(tfd.Normal(np.float64(0), 1.0)), "one dtype"),
        (lambda: proposals.Independence(np.zeros(3)), "Distribution"),
        (lambda: proposals.Independence(tfd.Bernoulli(0.0)), "dtypes"),
        (lambda: proposals.Independence(tfd.Normal(tf.zeros(2), 1.0)), "does not fit"),
        (lambda: proposals.Independence(tfd.Uniform(1.0, 2.0)), "outside the support"),
        (lambda: proposals.Independence(tfd.Exponential(1.0)), "outside the support"),
        (lambda: proposals.Conditional(3), "callable"),
        (lambda: proposals.Conditional(lambda x: x), "TFP distribution"),
        (lambda: Misshapen(tf.zeros([4, 1, 3]), None), "P in front"),
        (lambda: Misshapen(tf.zeros([4, 2, 3]), tf.zeros([4, 2])), r"\[P \+ 1"),
    ],
)
def test_a_proposal_that_cannot_serve_says_so(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kernel = qp.QuantumMultiproposalKernel(harness.normal_log_prob, 1.0, 4, make())
        harness.run(kernel, -tf.ones([2, 3]), 1, "eager")


def test_the_simplex_refuses_a_line_and_conditional_too_many_pairs():
    for proposal, size, message in [
        (proposals.Simplicial(), 1, "at least 2 dimensions"),
        (proposals.Conditional(lambda x: tfd.Normal(x, 1.0)), 50_000, "pairs"),
    ]:
        with pytest.raises(ValueError, match=message):
            qp.QuantumMultiproposalKernel(tf.identity, 1.0, size, proposal).bootstrap_results(0.0)
