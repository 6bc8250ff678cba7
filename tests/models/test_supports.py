"""Values outside a support have zero density, whether they are sampled or pinned."""

import itertools
import warnings

import numpy as np
import pytest
import scipy.stats
import tensorflow as tf
import tensorflow_probability as tfp

import tfp_qpmcmc as qp
from tests import harness
from tfp_qpmcmc.distributions import supports
from tfp_qpmcmc.models.inputs import make_problem

tfb, tfd = tfp.bijectors, tfp.distributions
pytestmark = pytest.mark.filterwarnings("error::tfp_qpmcmc.SamplingWarning")
HALF = tfd.Categorical([0.0, 0.0])
with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # TFP's, that the exponential is not discrete.
    HURDLE = tfd.Inflated(tfd.Exponential(1.0), 0.3)
FLOAT = {"dtype": tf.float32}

DISCRETE = [
    tfd.Bernoulli(0.3, **FLOAT),
    tfd.BetaBinomial(4.0, 2.0, 3.0),
    tfd.Binomial(4.0, 0.3),
    tfd.Categorical([0.0, 1.0, 2.0]),
    tfd.DeterminantalPointProcess([1.0, 2.0], [[0.6, 0.8], [0.8, -0.6]]),
    tfd.DirichletMultinomial(3.0, [1.0, 2.0]),
    tfd.Empirical([0.5, 1.0, 1.0]),
    tfd.FiniteDiscrete([-1.0, 0.5], [0.0, 1.0]),
    tfd.Geometric(probs=0.6),
    tfd.Multinomial(3.0, [0.0, 1.0]),
    tfd.NegativeBinomial(2.0, probs=0.3),
    tfd.OneHotCategorical([0.0, 1.0]),
    tfd.OrderedLogistic([-1.0, 1.0], 0.3),
    tfd.PlackettLuce([1.0, 2.0]),
    tfd.Poisson(2.0),
    tfd.PoissonLogNormalQuadratureCompound(0.0, 0.3),
    tfd.ProbitBernoulli(0.3),
    tfd.QuantizedDistribution(tfd.Normal(0.0, 2.0), low=-1.0),
    tfd.Skellam(1.0, 2.0),
    tfd.StoppingRatioLogistic([-1.0, 1.0], 0.3),
    tfd.ZeroInflatedNegativeBinomial(inflated_loc_probs=0.2, total_count=2.0, probs=0.3),
    tfd.Zipf(6.0),
    tfd.Sample(tfd.Binomial(2.0, 0.3), 2),
    tfd.MixtureSameFamily(HALF, tfd.Binomial([1.0, 3.0], 0.3)),
    tfd.HiddenMarkovModel(HALF, tfd.Categorical(tf.eye(2)), tfd.Poisson([1.0, 2.0]), 2),
    tfd.MarkovChain(HALF, lambda _, x: tfd.Categorical(tf.one_hot(x, 2)), 2),
    tfb.Scale(0.5)(tfd.Sample(tfd.Poisson(2.0), 2)),
    tfb.AbsoluteValue()(tfd.Sample(tfd.Skellam(1.0, 2.0), 2)),
]


@pytest.mark.parametrize("distribution", DISCRETE, ids=lambda d: d.name)
def test_a_discrete_distribution_has_no_mass_outside_its_support(distribution):
    line = np.arange(-12, 16, 0.5 if distribution.dtype.is_floating else 1)
    shape = distribution.event_shape
    grid = np.reshape(list(itertools.product(line, repeat=shape.num_elements())), [-1, *shape])
    total = np.exp(supports.log_prob(distribution, tf.cast(grid, distribution.dtype))).sum()
    assert total == pytest.approx(1, abs=1e-4)
    assert supports.is_known(distribution)


def test_every_discrete_distribution_has_a_case():
    shipped = {
        name
        for name, cls in vars(tfd).items()
        if any(base.__name__ == "DiscreteDistributionMixin" for base in getattr(cls, "__mro__", ()))
    }
    assert len(shipped) > 15
    assert shipped <= {type(distribution).__name__ for distribution in DISCRETE}


def test_only_a_support_that_is_unknown_is_warned_of():
    class Counts(tfd.Poisson):
        def _log_prob(self, x):
            return -x

    with pytest.warns(qp.SamplingWarning, match="support of x is unknown"):
        make_problem(Counts(2.0), proposal=qp.proposals.BitFlip())


@pytest.mark.parametrize(
    ("conditional", "inside", "outside"),
    [
        (tfd.Exponential(1.0), 0.0, -0.1),
        (tfd.HalfNormal(1.0), 0.0, -0.1),
        (tfd.LogNormal(0.0, 1.0), 0.1, 0.0),
        (tfd.Weibull(1.0, 1.0), 0.1, -0.1),
        (tfd.GeneralizedExtremeValue(0.0, 1.0, -0.5), 1.9, 2.1),
        (tfd.VonMises(0.0, 1.0), 5.0, None),
        (HURDLE, [0.0, 1.0], -1.0),
        (tfd.Dirichlet([2.0, 2.0, 2.0]), [0.33, 0.33, 0.33], [0.5, 0.5, 0.5]),
        (tfd.SphericalUniform(2), [0.71, -0.71], [1.0, 1.0]),
        (tfd.WishartTriL(3.0, tf.eye(2)), np.eye(2) / 10, [[1, 0.5], [0, 1]]),
        (tfd.LKJ(2, 2.0), np.eye(2), 2 * np.eye(2)),
        (tfb.AbsoluteValue()(tfd.Normal(0.0, 1.0)), 1.0, -1.0),
        (tfd.Masked(tfd.Poisson([1.0, 1.0]), [True, False]), [1, np.nan], [-1, np.nan]),
    ],
    ids=lambda x: getattr(x, "name", ""),
)
def test_data_keep_their_density_inside_and_lose_it_outside(conditional, inside, outside):
    def log_prob(value):
        return np.sum(supports.log_prob(conditional, np.float32(value), supports.Source.DATA))

    assert log_prob(inside) == pytest.approx(np.sum(conditional.log_prob(np.float32(inside))), 1e-5)
    assert outside is None or log_prob(outside) == -np.inf


def threshold_model(y):
    model = tfd.JointDistributionNamedAutoBatched(
        {
            "t": tfd.Normal(0.0, 3.0),
            "y": lambda t: tfd.Sample(tfb.Shift(t)(tfd.Exponential(1.0)), 2),
        }
    )
    return model.experimental_pin(y=y)


@pytest.mark.parametrize("least", [-2.0, -40.0])
def test_a_start_is_found_below_the_least_observation(least):
    problem = make_problem(threshold_model([least, 3.0]))
    assert problem.template["t"] < least
    below, above = problem(t=tf.constant([least - 0.01, least + 0.01]))
    assert np.isfinite(below)
    assert above == -np.inf


@pytest.mark.parametrize("filler", [lambda d: d.mean(), lambda d: d.quantile(0.5), lambda _: 0.0])
def test_a_missing_value_leaves_the_others_their_support(filler):
    y = np.float32([2.1, 2.5, np.nan, 4.2, 2.3])

    def delays(t):
        each = tfb.Shift(t)(tfd.Exponential(tf.ones(5)))
        return tfd.Independent(tfd.Masked(each, np.isfinite(y), safe_sample_fn=filler), 1)

    model = tfd.JointDistributionNamedAutoBatched({"t": tfd.Normal(0.0, 3.0), "y": delays})
    below, above = make_problem(model.experimental_pin(y=y))(t=tf.constant([2.0, 2.2])).numpy()
    assert below == pytest.approx(scipy.stats.norm(0, 3).logpdf(2) - np.nansum(y - 2), 1e-5)
    assert above == -np.inf


def test_large_counts_survive_the_rounding_of_a_bijector():
    counts, law = np.arange(9900, 10100, dtype=np.float32), tfd.Poisson(1e4)
    found = supports.log_prob(tfb.Scale(0.1)(law), tf.constant(counts / 10))
    np.testing.assert_array_equal(found, law.log_prob(counts))
    assert supports.log_prob(law, tf.constant(10_000.5)) == -np.inf


def test_a_mistake_in_a_users_bijector_does_not_turn_the_mask_off():
    class Delay(tfd.Exponential):
        def _default_event_space_bijector(self):
            return tfb.SoftPlus()

    with pytest.raises(AttributeError, match="SoftPlus"):
        supports.log_prob(Delay(1.0), tf.constant(-1.0), supports.Source.DATA)


@pytest.mark.parametrize(
    ("y", "message"), [(2.5, "-inf for the data pinned to y"), ([1.0, 2.0], "tfd.Sample")]
)
def test_impossible_data_are_named(y, message):
    model = tfd.JointDistributionNamed({"a": tfd.Normal(0.0, 1.0), "y": tfd.Poisson(1.0)})
    with pytest.raises(ValueError, match=message):
        make_problem(model.experimental_pin(y=y))


@pytest.mark.filterwarnings("ignore::tfp_qpmcmc.SamplingWarning")
def test_bit_flips_keep_a_vector_one_hot():
    probs = np.float32([0.2, 0.3, 0.5])
    target, proposal = tfd.OneHotCategorical(probs=probs), qp.proposals.BitFlip()
    run = qp.sample(
        target, proposal=proposal, num_proposals=4, num_warmup=0, seed=0, progress=False
    )
    assert np.all(run.draws.sum(axis=-1) == 1)
    harness.assert_moments(run.draws, probs, np.sqrt(probs * (1 - probs)))


def test_a_conditional_proposal_may_ignore_the_state_in_one_part():
    def near(a, b):
        return tfd.JointDistributionNamed({"a": tfd.Normal(a, 1.0), "b": tfd.Uniform(-6.0, 6.0)})

    kernel = qp.QuantumMultiproposalKernel(
        lambda a, b: -(a * a + b * b) / 2, 1.0, 3, qp.proposals.Conditional(near)
    )
    end, _ = harness.run(kernel, {"a": tf.ones(1000), "b": tf.ones(1000)}, 40, "graph")
    harness.assert_standard_normal(np.c_[end["a"], end["b"]])
