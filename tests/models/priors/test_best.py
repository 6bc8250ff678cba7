"""What a run reports of single draws is in the user's coordinates."""

import numpy as np
import pytest
import tensorflow_probability as tfp
from scipy import stats

import tfp_qpmcmc as qp
from tests.models.priors.test_posteriors import sample

tfd = tfp.distributions
pytestmark = pytest.mark.filterwarnings("ignore:R-hat", "ignore:The effective sample size")


@pytest.mark.parametrize("num_warmup", [0, 1000])
def test_the_best_draw_and_the_blobs_are_in_the_users_coordinates(num_warmup):
    """In the sampler's, each of these densities peaks somewhere else."""
    prior = {
        "a": stats.expon(),
        "b": qp.PriorTransform(lambda u: u**2, 1),
        "c": tfd.Chi2(np.float64(3)),
        "d": stats.dirichlet([2, 4]),
    }
    target = qp.from_numpy(lambda a, b, c, d: (a / 2, a + c), vectorized=True)
    run = sample(target, prior=prior, num_warmup=num_warmup, num_results=300)
    a, b, c, d = run.draws.values()
    np.testing.assert_allclose(run.blobs, a + c)
    levels = -a / 2 - np.log(b[..., 0]) / 2 + stats.chi2(3).logpdf(c) + np.log(d) @ [1, 3]
    assert run.best["a"] == a.flat[levels.argmax()]


def test_the_best_shares_of_a_model_owe_nothing_to_their_total():
    model = tfd.Dirichlet(np.array([2.0, 3, 4]))
    run = sample(model, num_warmup=0, num_results=100)
    draws = run.draws.reshape(-1, 3)
    np.testing.assert_array_equal(run.best, draws[np.argmax(model.log_prob(draws))])
