"""Whole runs with a prior, against closed forms."""

import numpy as np
import pytest
import scipy.special
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import stats

import tfp_qpmcmc as qp
from tests import harness
from tfp_qpmcmc.reports.diagnostics import mean_ess

tfd = tfp.distributions
pytestmark = pytest.mark.filterwarnings("error::tfp_qpmcmc.SamplingWarning")


def sample(*args, **kwargs):
    return qp.sample(*args, **{"seed": 0, "progress": False, **kwargs})


def assert_mean(draws, truth):
    draws = np.asarray(draws, np.float64)
    harness.assert_close(draws.mean((0, 1)), truth, draws.std((0, 1)) / np.sqrt(mean_ess(draws)))


def assert_evidence(run, truth):
    assert run.log_evidence_error < 0.05
    harness.assert_close(run.log_evidence, truth, run.log_evidence_error)


def test_scipy_priors_with_a_fixed_number_and_an_angle():
    sizes = []

    def log_likelihood(mean, rate, count, phase, power):
        sizes.append(len(mean))
        assert (rate > 0).all()
        assert count.dtype.kind == "i"
        return mean + power * np.log(rate) - rate + count * np.log(0.5) + 4 * np.cos(phase)

    prior = {
        "mean": stats.norm(1, 2),
        "rate": stats.gamma(2),
        "count": stats.poisson(6),
        "phase": qp.Periodic(0, 2 * np.pi),
        "power": 3,
    }
    run = sample(qp.from_numpy(log_likelihood, vectorized=True), prior=prior)
    assert list(run.draws) == ["mean", "rate", "count", "phase"]
    assert run.num_evaluations == sum(sizes)
    assert_mean(run.draws["mean"], 5)
    assert_mean(run.draws["rate"], 2.5)
    assert_mean(run.draws["count"], 3)
    assert_mean(np.cos(run.draws["phase"]), scipy.special.i1(4) / scipy.special.i0(4))
    assert_evidence(run, 3 + np.log(24 / 2**5) - 3 + np.log(scipy.special.i0(4)))
    with pytest.raises(harness.WrongDistribution):  # The prior's own mean.
        assert_mean(run.draws["rate"], 2)


@pytest.mark.parametrize("in_numpy", [False, True])
def test_a_joint_prior_whose_parts_are_passed_by_name(in_numpy):
    @tfd.JointDistributionCoroutineAutoBatched
    def prior():
        precision = yield tfd.Gamma(3.0, 2.0, name="precision")
        yield tfd.Normal(0.0, precision**-0.5, name="mean")

    def log_likelihood(mean, precision):
        log = np.log if in_numpy else tf.math.log
        return (log(precision / (2 * np.pi)) - precision * (2 - mean) ** 2) / 2

    target = qp.from_numpy(log_likelihood, vectorized=True) if in_numpy else log_likelihood
    run = sample(target, prior=prior)
    assert_mean(run.draws.mean, 1)
    assert_mean(run.draws.precision, 3.5 / 3)
    assert_evidence(run, stats.t(6, scale=np.sqrt(4 / 3)).logpdf(2))


def test_a_compiled_likelihood_with_priors_from_both_libraries():
    counts = tf.constant([3.0, 0.0, 5.0], tf.float64)

    def log_likelihood(shares, size, label, turn, rate):
        by_shares = tf.reduce_sum(counts * tf.math.log(shares))
        return by_shares - rate * size + tf.cast(label, tf.float64) + tf.cos(turn)

    prior = [
        tfd.Dirichlet([1.0, 1.0, 1.0]),
        stats.expon(),
        tfd.Bernoulli(probs=0.5),
        tfd.VonMises(0.0, 2.0),
        4.0,
    ]
    run = sample(log_likelihood, prior=prior)
    shares, size, label, turn = run.draws
    assert_mean(shares, np.array([4, 1, 6]) / 11)
    assert_mean(size, 0.2)
    assert_mean(label, scipy.special.expit(1))
    assert_mean(np.cos(turn), scipy.special.i1(3) / scipy.special.i0(3))
    terms = [2 * 6 * 120 / 3628800, 0.2, (1 + np.e) / 2, scipy.special.i0(3) / scipy.special.i0(2)]
    assert_evidence(run, np.log(terms).sum())


def overwriting(u):
    u[0] = stats.norm.ppf(u[0])
    u[1] = u[0] + scipy.special.ndtri(u[1])
    u[2] = 24 * u[2]
    return u


@pytest.mark.parametrize("in_numpy", [True, False])
def test_a_transform_of_the_unit_cube(in_numpy):
    def log_likelihood(x):
        return -((x[1] - 3) ** 2) / 2 + 2 * (np if in_numpy else tf).cos(x[2] * np.pi / 12)

    target = qp.from_numpy(log_likelihood) if in_numpy else log_likelihood
    run = sample(target, prior=qp.PriorTransform(overwriting, 3, periodic=[2]))
    assert_mean(run.draws[..., :2], [1, 2])
    assert_mean(np.cos(run.draws[..., 2] * np.pi / 12), scipy.special.i1(2) / scipy.special.i0(2))
    assert_evidence(run, -1.5 - np.log(3) / 2 + np.log(scipy.special.i0(2)))

    state = run.draws[:, -1]
    results = run.kernel.bootstrap_results(state)
    np.testing.assert_allclose(results.inner_results.target_log_prob, run.stats["lp"][:, -1], 1e-5)


def test_compare_takes_a_prior():
    comparison = qp.compare(
        lambda x: -(x**2) / 2,
        prior=stats.uniform(0, 5),
        num_proposals=[8],
        selectors=[qp.selectors.QuantumMinimum()],
        num_results=200,
        num_warmup=100,
        seed=0,
        progress=False,
    )
    assert comparison.table["ess_per_evaluation"].min() > 0
