"""Each kind of prior, without sampling: its map and density against SciPy's."""

import numpy as np
import pytest
import scipy.special
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import stats

import tfp_qpmcmc as qp
from tfp_qpmcmc.core import states
from tfp_qpmcmc.models.inputs import make_problem

tfd = tfp.distributions
FLAT = qp.from_numpy(lambda x: np.zeros(len(x)), vectorized=True)
Z = np.array([-5.0, -1.3, -0.2, 0.4, 2.0, 5.0])[:, np.newaxis]

SCIPY = [
    stats.uniform(-2, 5),
    stats.norm(loc=3, scale=0.1),
    stats.expon(1, 2),
    stats.lognorm(0.7, scale=3),
    stats.loguniform(0.01, 100),
    stats.halfnorm(0, 2),
    stats.truncnorm(-1, 2, 5, 3),
    stats.truncnorm(40, 41),
    stats.beta(0.8, 3),
    stats.gamma(a=2.5, scale=4),
    stats.t(3),
    stats.rayleigh(scale=0.2),
    stats.triang(0.3),
    stats.poisson(4, loc=1),
    stats.randint(2, 9),
    stats.skellam(3, 2),
    stats.rv_discrete(values=([0.5, 2, 7], [0.2, 0.3, 0.5]))(),
    stats.rv_histogram(([1, 3, 2], [0, 1, 2, 3]), density=True)(),
]
ALIKE = [
    (tfd.Uniform(-2.0, 3.0), stats.uniform(-2, 5)),
    (tfd.Normal(3.0, 0.5), stats.norm(3, 0.5)),
    (tfd.Exponential(4.0), stats.expon(0, 0.25)),
    (tfd.HalfNormal(2.0), stats.halfnorm(0, 2)),
    (tfd.LogNormal(1.0, 0.5), stats.lognorm(0.5, scale=np.e)),
    (tfd.TruncatedNormal(5.0, 3.0, 2.0, 11.0), stats.truncnorm(-1, 2, 5, 3)),
    (tfd.Beta(2.0, 5.0), stats.beta(2, 5)),
    (tfd.Cauchy(2.0, 5.0), stats.cauchy(2, 5)),
    (tfd.Gamma(2.0, 4.0), stats.gamma(2, scale=0.25)),
    (tfd.HalfCauchy(2.0, 5.0), stats.halfcauchy(2, 5)),
    (tfd.InverseGamma(2.0, 4.0), stats.invgamma(2, scale=4)),
    (tfd.Poisson(np.float64(4)), stats.poisson(4)),
    (tfd.Bernoulli(probs=np.float64(0.3)), stats.bernoulli(0.3)),
]
if hasattr(stats, "Normal"):
    ALIKE += [
        (stats.Normal(mu=1.0, sigma=2.0), stats.norm(1, 2)),
        (stats.Uniform(a=1.0, b=4.0), stats.uniform(1, 3)),
        (stats.exp(stats.Normal()), stats.lognorm(1)),
    ]


def prior_of(prior):
    return make_problem(FLAT, prior=prior).prior


@pytest.mark.parametrize(("given", "truth"), [*zip(SCIPY, SCIPY, strict=True), *ALIKE])
def test_an_axis_is_the_normal_score_of_its_number(given, truth):
    prior, expected = prior_of(given), truth.ppf(stats.norm.cdf(Z))
    values = prior.forward(Z)
    np.testing.assert_allclose(values, expected, 1e-7)
    np.testing.assert_allclose(prior.forward(tf.constant(Z)), expected, 1e-7)
    np.testing.assert_allclose(prior.forward(prior.inverse(values)), values, 1e-7)
    np.testing.assert_allclose(prior.log_prob(Z), stats.norm.logpdf(Z[:, 0]))
    log_density = truth.logpmf if hasattr(truth.dist, "logpmf") else truth.logpdf
    np.testing.assert_allclose(prior.log_density(Z), log_density(expected[:, 0]), 1e-6)


@pytest.mark.parametrize(("given", "truth"), [x for x in ALIKE if hasattr(x[0], "log_prob")])
def test_tfps_parameters_mean_what_they_are_taken_to(given, truth):
    values = truth.ppf([0.2, 0.9])
    log_density = truth.logpmf if hasattr(truth.dist, "logpmf") else truth.logpdf
    np.testing.assert_allclose(
        given.log_prob(tf.cast(values, given.dtype)), log_density(values), 1e-4
    )


def test_far_tails_keep_their_precision_when_compiled():
    prior = prior_of(stats.halfnorm())
    z = np.array([[6.0], [9.0], [25.0], [80.0]])
    for values in prior.forward(z), tf.function(prior.forward, jit_compile=True)(tf.constant(z)):
        np.testing.assert_allclose(np.log(2) + stats.norm.logsf(values), stats.norm.logsf(z), 1e-9)


@pytest.mark.parametrize("given", [stats.alpha(3.5), stats.invgauss(0.15), stats.skellam(3, 2)])
def test_a_tail_that_scipy_gets_wrong_is_not_used(given):
    values = prior_of(given).forward(np.linspace(-60, 60, 41)[:, np.newaxis])[:, 0]
    assert np.isfinite(values).all()
    assert (np.diff(values) >= 0).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_no_value_is_rounded_onto_a_bound(dtype):
    problem = make_problem(lambda x: 0 * x, prior=tfd.Uniform(dtype(0), dtype(1)))
    low, high = problem.constrain(tf.constant([-50, 50], dtype)).numpy()
    assert low.dtype == dtype
    assert 0 < low < high < 1


def shares(u):
    gammas = -np.log1p(-u)
    return gammas / gammas.sum()


@pytest.mark.parametrize(
    ("given", "truth"),
    [
        (stats.multivariate_normal([1, 2], [[4, -1], [-1, 1]]),) * 2,
        (stats.dirichlet([0.7, 2, 3]),) * 2,
        (tfd.Dirichlet([0.5, 2.0, 3.0]), stats.dirichlet([0.5, 2, 3])),
        (stats.vonmises(2.0, loc=1.0),) * 2,
        (tfd.VonMises(np.float64(0), 2.0), stats.vonmises(2.0)),
        (qp.Periodic(1, 4), stats.uniform(1, 3)),
        (tfd.Chi2(np.float64(6)), stats.chi2(6)),
        (qp.PriorTransform(stats.gamma(3).ppf, 1), stats.gamma(3)),
    ],
)
def test_draws_and_densities_agree_with_the_distribution(given, truth):
    prior, random = prior_of(given), np.random.default_rng(0)
    points = prior.draw(4000, random)
    values, expected = prior.forward(points), truth.rvs(4000, random_state=random).reshape(4000, -1)
    if getattr(truth, "kwds", {}).get("loc"):  # SciPy's own draws of an angle are not centred.
        expected = (expected - 1 + np.pi) % (2 * np.pi) + 1 - np.pi
    for weights in [*np.eye(values.shape[1]), np.arange(1, values.shape[1] + 1)]:
        assert stats.ks_2samp(values @ weights, expected @ weights).pvalue > 1e-3
    exact = [truth.logpdf(x) for x in values[:20]]
    np.testing.assert_allclose(prior.log_density(points[:20]), np.ravel(exact), atol=1e-4)
    np.testing.assert_allclose(prior.forward(prior.inverse(values[:3])), values[:3], 1e-5)

    # The mean of q / p over draws from p is 1, for any narrower q, only if p is their density.
    narrow = stats.multivariate_normal(np.median(points, axis=0), np.cov(points.T) / 4)
    ratios = np.exp(narrow.logpdf(points) - prior.log_prob(points))
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)


def test_like_entries_get_like_axes_and_the_rest_is_the_likelihood():
    prior = {
        "a": [stats.loguniform(1, 9), stats.loguniform(1, 9)],
        "b": stats.gamma([2, 2]),
        "c": qp.Periodic(0, [3, 3]),
        "d": tfd.Sample(tfd.Kumaraswamy(2.0, 3.0), 2),
        "e": tfd.Dirichlet([2.0, 2.0]),
    }

    def log_likelihood(a, b, c, d, e):
        return np.sum(a * b - c * d + e)

    problem = make_problem(qp.from_numpy(log_likelihood), prior=prior)
    points = problem.prior.draw(5, np.random.default_rng(0))
    swap = np.arange(10) ^ 1
    values = problem.prior.forward(points)
    np.testing.assert_allclose(problem.prior.forward(points[:, swap]), values[:, swap], 1e-6)
    assert problem.angles.tolist() == [False] * 4 + [True] * 2 + [False] * 4
    levels = problem.density.at_rows(states.from_vector(tf.constant(points), problem.start, 0))
    expected = [log_likelihood(*x.reshape(5, 2)) for x in values]
    np.testing.assert_allclose(levels - problem.prior.log_prob(points), expected, 1e-5)


def by_index(u):
    u[0] = 10 * u[0]
    u[1] = u[0] + scipy.special.ndtri(u[1])
    return u


def branching(u):
    return [u[0], u[1] if u[0] < 0.5 else -u[1], u[2]]


@pytest.mark.parametrize(
    ("function", "is_batched"),
    [
        (by_index, True),
        (lambda u: np.array([1, 2, 3]) * u - 1, True),
        (np.sort, True),
        (branching, False),
        (shares, False),  # It takes a batch without complaint, and gets it wrong.
        (np.cumsum, False),
    ],
)
@pytest.mark.parametrize("size", [1, 3, 50])
def test_a_transform_takes_batches_only_if_it_gets_them_right(function, is_batched, size):
    calls = []
    prior = prior_of(qp.PriorTransform(lambda u: calls.append(1) or function(u), 3))
    points = np.random.default_rng(1).normal(size=(size, 3))
    calls.clear()
    expected = [function(u) for u in stats.norm.cdf(points)]
    np.testing.assert_allclose(prior.forward(points), expected, 1e-12)
    assert len(calls) == (1 if is_batched else size)
