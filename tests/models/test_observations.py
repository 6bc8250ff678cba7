import numpy as np
import pytest
import scipy.stats
import tensorflow as tf
import tensorflow_probability as tfp

from tests import harness
from tfp_qpmcmc.core import rng
from tfp_qpmcmc.models.tfp import observations
from tfp_qpmcmc.models.tfp.observations import Observations, pointwise

tfd, norm = tfp.distributions, scipy.stats.norm
Y, LOC = harness.normals(2, 3), np.float32([[1], [2]])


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
            tfp.bijectors.Exp()(tfd.Sample(tfd.Normal(0, 1), [2, 3])),
            np.exp(Y),
            norm.logpdf(Y) - Y,
        ),
    ],
)
def test_each_independent_observation_has_its_own_term(distribution, value, terms):
    found = pointwise(distribution, tf.constant(value))
    assert found.shape == terms.shape
    np.testing.assert_allclose(found, terms, rtol=1e-5)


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
