import numpy as np
import pytest
import scipy.stats
import tensorflow as tf
import tensorflow_probability as tfp
from scipy.stats import foldnorm, poisson

from tests import harness
from tfp_qpmcmc.core import rng
from tfp_qpmcmc.distributions import supports
from tfp_qpmcmc.models.tfp import observations
from tfp_qpmcmc.models.tfp.observations import Observations

tfb, tfd, norm = tfp.bijectors, tfp.distributions, scipy.stats.norm
Y, LOC = harness.normals(2, 3), np.float32([[1], [2]])
COUNTS, VALID = np.float32([[0, 1, 2], [3, 4, 5]]), np.array([True, False])
ROWS = tfd.Sample(tfd.Normal(LOC[:, 0], 2), 3)


class OwnNormal(tfd.Distribution):
    """TFP wraps a class like this one in private forms of `Independent` and the others."""

    def __init__(self, loc):
        self._normal = tfd.Normal(loc, 2)
        super().__init__(tf.float32, tfd.NOT_REPARAMETERIZED, False, True, parameters={})

    def _event_shape(self):
        return tf.TensorShape([])

    def _batch_shape(self):
        return self._normal.batch_shape

    def _log_prob(self, x):
        return self._normal.log_prob(x)


@pytest.mark.parametrize(
    ("distribution", "value", "terms"),
    [
        (tfd.Normal(LOC, 2), Y, norm(LOC, 2).logpdf(Y)),
        (tfd.Independent(tfd.Normal(LOC + 0 * Y, 2), 2), Y, norm(LOC, 2).logpdf(Y)),
        (tfd.Sample(tfd.Normal(LOC[:, 0], 2), 3), Y, norm(LOC, 2).logpdf(Y)),
        (tfd.Sample(tfd.Sample(tfd.Normal(1, 2), 3), 2), Y, norm(1, 2).logpdf(Y)),
        (tfd.Sample(tfd.MultivariateNormalDiag(Y[0]), 2), Y, norm(Y[0]).logpdf(Y)),
        (tfd.Sample(tfd.MultivariateNormalTriL(Y[0]), 2), Y, norm(Y[0]).logpdf(Y).sum(1)),
        (
            tfb.Exp()(tfd.Sample(tfd.Normal(0, 1), [2, 3])),
            np.exp(Y),
            norm.logpdf(Y) - Y,
        ),
        (tfd.Independent(OwnNormal(LOC + 0 * Y), 2), Y, norm(LOC, 2).logpdf(Y)),
        (tfd.Sample(OwnNormal(LOC[:, 0]), 3), Y, norm(LOC, 2).logpdf(Y)),
        (tfb.Shift(Y)(tfd.Sample(OwnNormal(0), [2, 3])), 2 * Y, norm(0, 2).logpdf(Y)),
        (tfb.Exp()(tfd.MultivariateNormalDiag(Y)), np.exp(Y), norm.logpdf(0) - Y),
        (tfb.Scale(0.5)(tfd.Sample(tfd.Poisson(2), 3)), COUNTS / 2, poisson(2).logpmf(COUNTS)),
        (tfb.AbsoluteValue()(ROWS), abs(Y), foldnorm(LOC / 2, scale=2).logpdf(abs(Y))),
        (tfd.Sample(tfd.Exponential(1), 3), Y, scipy.stats.expon.logpdf(Y)),
        (tfd.BatchBroadcast(tfd.Sample(OwnNormal(1), 3), [2]), Y, norm(1, 2).logpdf(Y)),
        (tfd.BatchReshape(ROWS, [2, 1]), Y[:, None], norm(LOC, 2).logpdf(Y)[:, None]),
        (
            tfd.Masked(ROWS, VALID),
            np.where(VALID[:, None], Y, np.nan),
            norm(LOC, 2).logpdf(Y) * VALID[:, None],
        ),
    ],
)
def test_each_independent_observation_has_its_own_term(distribution, value, terms):
    found = supports.pointwise(distribution, tf.constant(value))
    assert found.shape == terms.shape
    np.testing.assert_allclose(found, terms, rtol=1e-5)
    sampled = supports.log_prob(distribution, tf.constant(value), supports.Source.DATA)
    np.testing.assert_allclose(np.sum(sampled), terms.sum(), rtol=1e-5)


def test_a_component_adds_nothing_to_an_observation_outside_its_support():
    def mixture(rate):
        parts = [tfd.Exponential(rate), tfd.Normal(0.0, 3.0)]
        return tfd.Sample(tfd.Mixture(tfd.Categorical([0.0, 0.0]), parts), 2)

    y, rates = np.float32([-4, 1]), np.float32([[0.5, 1, 2]])
    model = tfd.JointDistributionNamed({"rate": tfd.Exponential(1.0), "y": mixture})
    seen = Observations(model.experimental_pin(y=y), {"rate": tf.constant(1.0)})
    density = scipy.stats.expon(scale=1 / rates[..., None]).pdf(y) + norm(0, 3).pdf(y)
    terms = seen.log_likelihood({"rate": rates})["y"]
    np.testing.assert_allclose(terms, np.log(density / 2), rtol=1e-5)
    np.testing.assert_allclose(terms[..., 0], -3.60, atol=0.005)


def test_predictions_come_from_the_mended_distribution():
    model = tfd.JointDistributionNamed(
        {"a": tfd.Normal(0.0, 1.0), "y": lambda a: tfd.TruncatedCauchy(a, 1.0, 0.0, np.inf)}
    )
    seen = Observations(model.experimental_pin(y=1.0), {"a": tf.constant(0.0)})
    new = seen.predict({"a": np.zeros((1, 500), np.float32)}, rng.as_seed(0))["y"][0]
    harness.assert_frequency(new < 1, 0.5)


def test_the_absolute_values_of_dependent_numbers_are_refused():
    folded = tfb.AbsoluteValue()(tfd.MultivariateNormalTriL(Y[0]))
    with pytest.raises(ValueError, match="signed numbers"):
        supports.log_prob(folded, tf.abs(Y[0]))


def test_likelihoods_and_predictions_belong_to_their_draws(monkeypatch):
    model = tfd.JointDistributionNamed(
        {
            "mean": tfd.Normal(0.0, 10.0),
            "y": lambda mean: tfd.Sample(tfd.Normal(mean, 1.0), 3),
            "z": lambda mean: tfd.Normal(-mean, 1.0),
        }
    )
    seen = Observations(model.experimental_pin(y=Y[0], z=0.5), {"mean": tf.constant(0.0)})
    means = 10 * harness.normals(2, 500)
    whole = seen.predict({"mean": means}, rng.as_seed(0))
    monkeypatch.setattr(observations, "_NUMBERS_AT_ONCE", 1800)  # In four unequal blocks.

    np.testing.assert_array_equal(seen.data["y"], Y[0])
    terms = seen.log_likelihood({"mean": means})
    np.testing.assert_allclose(terms["y"], norm(means[..., None]).logpdf(Y[0]), rtol=1e-5)
    np.testing.assert_allclose(terms["z"], norm(-means).logpdf(0.5), rtol=1e-5)
    new = seen.predict({"mean": means}, rng.as_seed(0))
    np.testing.assert_array_equal(new["y"], whole["y"])
    noise = np.dstack([new["y"] - means[..., None], new["z"] + means]).reshape(-1, 4)
    harness.assert_standard_normal(noise)
    harness.assert_mean(noise[:, 0] * noise[:, 3], 0)
