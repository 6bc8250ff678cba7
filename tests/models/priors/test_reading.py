"""How a prior's structure reaches the likelihood, and what is refused before any sampling."""

import collections
import concurrent.futures

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import stats

import tfp_qpmcmc as qp
from tests.models.priors.test_posteriors import sample
from tfp_qpmcmc.models.evaluator import Evaluator
from tfp_qpmcmc.models.inputs import make_problem
from tfp_qpmcmc.models.replicas import Devices

tfd = tfp.distributions
AT_2, AT_3 = stats.norm(2), stats.uniform(2, 2)  # Their medians.
Pair = collections.namedtuple("Pair", "b a")
SHORT = {"num_results": 20, "num_warmup": 0, "num_chains": 2}
pytestmark = pytest.mark.filterwarnings("ignore:R-hat", "ignore:The effective sample size")


def at_start(target, prior, start=None):
    """The log-likelihood, by way of the graph."""
    problem = make_problem(target, start, prior=prior)
    evaluator = Evaluator(problem, Devices())
    rows = evaluator.to_state(evaluator.start)
    level = tf.function(problem.density.at_rows, autograph=False)(rows).numpy()[0]
    assert evaluator(evaluator.start)[0] == pytest.approx(level, rel=1e-5)
    return level - problem.prior.log_prob(evaluator.start)[0], problem.names


@pytest.mark.parametrize("wrap", [qp.from_numpy, lambda f: f], ids=["numpy", "tensorflow"])
@pytest.mark.parametrize(
    ("function", "prior", "names"),
    [
        (lambda a, b: 10 * a + b, {"b": AT_3, "a": AT_2}, ["a", "b"]),
        (lambda a, b: 10 * a + b, {"a": 2, "b": AT_3}, ["b"]),
        (lambda p: 10 * p["a"] + p["b"], {"a": AT_2, "b": 3.0}, ["a"]),
        (lambda a, b: 10 * a + b, [2.0, AT_3], ["x1"]),
        (lambda x: 10 * x[0] + x[1], [AT_2, 3], ["x0"]),
        (lambda a, b: 10 * a + b, Pair(AT_3, AT_2), ["b", "a"]),
        (lambda a, b: 10 * a + b, Pair(3.0, AT_2), ["a"]),
        (
            lambda a, b: a[0] * b[0] + a[1],
            {"a": [AT_2, AT_3], "b": np.array([10.0])},
            ["a.0", "a.1"],
        ),
        (lambda x: 10 * x[0] + x[1], tfd.Normal([2.0, 3.0], 1.0), ["x"]),
    ],
)
def test_the_likelihood_gets_the_structure_of_the_prior(wrap, function, prior, names):
    assert at_start(wrap(function), prior) == (pytest.approx(23, abs=1e-4), names)


def test_a_list_is_one_vector_for_a_function_with_data():
    def log_likelihood(theta, x, y):
        return theta @ x + y

    target = qp.from_numpy(log_likelihood, args=(np.array([1, 10, 100]), 0.5))
    assert at_start(target, [AT_2, stats.randint(0, 3), 4])[0] == pytest.approx(412.5)


@pytest.mark.parametrize(
    ("data", "prior"),
    [(np.float32(1), AT_2), (np.float64(1), tfd.Normal(2.0, 1.0))],
)
def test_the_values_take_the_dtype_of_the_data(data, prior):
    assert make_problem(lambda x: x * tf.constant(data), prior=prior).template.dtype == data.dtype


def test_a_start_beside_a_prior_is_in_the_users_coordinates():
    prior = {
        "a": qp.PriorTransform(lambda u: [np.floor(50 * u[0]), u[0] // 0.5 + u[1]], 2),
        "b": qp.Periodic(0, 10),
        "c": 1,
    }
    target = qp.from_numpy(lambda a, b, c: a.sum() + b)
    assert at_start(target, prior, {"a": [37, 1.25], "b": -2, "c": 1})[0] == pytest.approx(46.25)


@pytest.mark.parametrize("in_numpy", [True, False])
def test_the_likelihood_is_not_called_outside_the_prior(in_numpy):
    seen = []

    def log_likelihood(x):
        seen.append(x)
        return np.float64(0)

    def in_graph(x):
        return tf.numpy_function(log_likelihood, [x], tf.float64) + 0 * x

    pieces = [tfd.Uniform(np.float64(low), low + 1) for low in (0, 2)]
    prior = tfd.Mixture(tfd.Categorical(np.zeros(2)), pieces)
    problem = make_problem(qp.from_numpy(log_likelihood) if in_numpy else in_graph, prior=prior)
    levels = problem.density.at_rows(tf.constant([0.5, 1.5, 2.5, 7, np.nan], tf.float64))
    np.testing.assert_allclose(np.exp(levels), [0.5, 0, 0.5, 0, 0])
    assert np.isfinite(prior.log_prob(np.array(seen))).all()


def two(mean, scale):
    return -(mean**2) / scale


def cube(function, dimension=2, **kwargs):
    return {"mean": AT_2, "scale": qp.PriorTransform(function, dimension, **kwargs)}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"prior": {"mean": AT_2, "sigma": AT_3}}, "names sigma, but the likelihood takes"),
        ({"prior": {"mean": AT_2}}, "mean.*scale"),
        ({"target": qp.from_numpy(two, args=(1,))}, r"names scale, but .* takes \(mean\)"),
        ({"prior": [AT_2] * 3}, "3 parts"),
        ({"prior": {"mean": 1, "scale": 2}}, "must hold a distribution"),
        ({"scale": stats.uniform(3, 0)}, "of scale has an empty range"),
        ({"scale": stats.loguniform(3, 1)}, "of scale has an empty range"),
        ({"scale": stats.randint(3, 3)}, "of scale has an empty range"),
        ({"scale": tfd.Uniform(3.0, 1.0)}, "of scale has an empty range"),
        ({"scale": tfd.Gamma(-1.0, -1.0)}, "of scale"),
        ({"scale": qp.Periodic(2, 2)}, "of scale needs a finite range"),
        ({"scale": stats.gamma}, r"of scale is a SciPy family.*gamma\(a, loc, scale\)"),
        ({"scale": stats.norm}, "of scale is a SciPy family"),
        ({"scale": tfd.Normal}, "of scale is a family"),
        ({"scale": (0, 1)}, "of scale is .* could be a range"),
        ({"scale": None}, "of scale must be a TFP distribution"),
        ({"scale": np.nan}, "fixes scale at nan"),
        ({"prior": lambda u: u}, "Wrap a function of the unit cube"),
        ({"prior": cube(lambda u: u[:1])}, "of scale.*must return 2 real numbers"),
        ({"prior": cube(lambda u: None)}, "of scale.*returned None"),
        ({"prior": cube(lambda u: np.sqrt(u - [0, 0.3]))}, "nan for parameter 1"),
        ({"prior": cube(lambda u: stats.norm.rvs(size=2))}, "two values at one point"),
        ({"prior": cube(np.sqrt, periodic=[2])}, "indices from 0 to 1"),
        ({"prior": cube(np.sqrt, 0)}, "of scale.*dimension"),
        ({"bijector": {"scale": tfp.bijectors.Exp()}}, "conflicts with the prior of scale"),
        ({"proposal": {"scale": qp.proposals.IntegerWalk()}}, "of scale is sampled along"),
        ({"initial_state": {"mean": 0.0, "scale": 9.0}}, "scale must lie strictly inside"),
        ({"initial_state": {"mean": [0.0, 1.0], "scale": 3.0}}, "mean must have the shape"),
        ({"initial_state": {"mean": 0.0}}, "value for each of .*scale"),
        ({"target": tfd.Normal(0.0, 1.0)}, "must be the log-likelihood"),
    ],
)
def test_bad_input_is_named_before_any_call(arguments, message):
    def never(mean, scale):
        raise AssertionError

    arguments = dict(arguments)
    prior = {"mean": AT_2, "scale": arguments.pop("scale", AT_3)}
    with pytest.raises((TypeError, ValueError), match=message):
        qp.sample(**{"target": qp.from_numpy(never), "prior": prior, **arguments})


def test_a_likelihood_that_never_works_shows_why():
    with pytest.raises(KeyError, match="oops"):
        sample(qp.from_numpy(lambda x: {}["oops"]), prior=AT_2)
    with pytest.raises(ValueError, match="not finite at any of"):
        sample(qp.from_numpy(lambda x: x - np.inf, vectorized=True), prior=AT_2)


def test_the_start_is_a_draw_if_the_middle_of_the_prior_is_impossible():
    target = qp.from_numpy(lambda a, b: 0.0 if a < b else -np.inf)
    a, b = sample(target, prior=[AT_2, AT_2], **SHORT).draws
    assert (a < b).all()


def test_an_exception_of_the_transform_comes_out_of_the_chains():
    calls = iter(range(200))
    prior = qp.PriorTransform(
        lambda u: [float(u[0]) + 0 * {True: 0}[next(calls, None) is not None]], 1
    )
    with pytest.raises(KeyError):
        sample(lambda x: -tf.reduce_sum(x), prior=prior, **SHORT)


def test_draws_beyond_the_reach_of_a_transform_are_reported():
    target = qp.from_numpy(lambda x: -50 * (x[0] - 15) ** 2)
    with pytest.warns(qp.SamplingWarning) as caught:
        sample(target, prior=qp.PriorTransform(stats.norm.ppf, 1), **{**SHORT, "num_results": 100})
    assert any("rounding cuts them off" in str(x.message) for x in caught)


def test_a_run_resumes_with_a_pool_but_not_with_another_prior(tmp_path):
    def run(scale, pool=None, **kwargs):
        target = qp.from_numpy(lambda mean, scale, unused: -(mean**2), pool=pool)
        prior = {"mean": AT_2, "scale": AT_3, "unused": 1, **scale}
        return sample(target, prior=prior, **{**SHORT, **kwargs})

    run({}, checkpoint_dir=tmp_path, num_results=10)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        resumed = run({}, pool, checkpoint_dir=tmp_path)
    np.testing.assert_equal(resumed.draws, run({}).draws)
    # Each has the same start, and leaves the log-target as it was.
    for changed in [{"scale": stats.uniform(1, 4)}, {"unused": 2}]:
        with pytest.raises(qp.CheckpointError, match="prior"):
            run(changed, checkpoint_dir=tmp_path)
