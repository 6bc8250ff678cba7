"""The constants that the evidence depends on, and the draws do not."""

import math

import numpy as np
import pytest
import scipy.stats
import tensorflow as tf
import tensorflow_probability as tfp

import tfp_qpmcmc as qp
from tests.harness import WrongDistribution, assert_close, assert_mean
from tfp_qpmcmc.models.inputs import make_problem

tfb, tfd = tfp.bijectors, tfp.distributions
pytestmark = pytest.mark.filterwarnings("ignore::tfp_qpmcmc.SamplingWarning")
SOFTMAX = tfb.SoftmaxCentered()
SHARES, EVEN = tfd.Dirichlet([2.0, 3.0, 4.0]), tf.fill([3], 1 / 3)
NORMAL = tfd.Normal(0.0, 1.0)
LOGISTIC_NORMAL = SOFTMAX(tfd.Sample(NORMAL, 2))


def assert_normalized(problem, shift=0.0):
    """By importance sampling in the sampler's coordinates."""
    law, parts = tfd.StudentT(5.0, 0.0, 1.0), tf.nest.flatten(problem.start)
    free = [law.sample([20_000, *x.shape], seed=(0, i)) for i, x in enumerate(parts)]
    log_q = sum(law.log_prob(x).numpy().reshape(len(x), -1).sum(axis=1) for x in free)
    log_p = problem.density.at_rows(tf.nest.pack_sequence_as(problem.start, free))
    assert_mean(np.exp(log_p + shift - log_q), 1)


class OwnShares(tfd.Distribution):
    def __init__(self):
        super().__init__(tf.float32, tfd.NOT_REPARAMETERIZED, False, True, parameters={})

    def _event_shape(self):
        return tf.TensorShape([3])

    def _batch_shape(self):
        return tf.TensorShape([])

    def _sample_n(self, n, seed=None):
        return SHARES.sample(n, seed=seed)

    def _default_event_space_bijector(self):
        return SOFTMAX

    def _unnormalized_log_prob(self, x):
        return SHARES.log_prob(x)


def joint(first=SHARES):
    return tfd.JointDistributionNamedAutoBatched({"a": first, "b": NORMAL})


def both(a, b):
    return SHARES.log_prob(a) + NORMAL.log_prob(b)


START = {"a": EVEN, "b": 0.0}
SIMPLEXES = {
    "function": lambda: (SHARES.log_prob, EVEN, SOFTMAX),
    "NumPy function": lambda: (
        qp.from_numpy(lambda x: np.full(len(x), math.log(2)), vectorized=True),
        EVEN,
        SOFTMAX,
    ),
    "two rows": lambda: (tfd.Sample(SHARES, 2).log_prob, tf.stack([EVEN] * 2), SOFTMAX),
    "Chain": lambda: (
        SHARES.log_prob,
        EVEN,
        tfb.Chain([SOFTMAX, tfb.Scale(0.5)], validate_event_size=False),
    ),
    "JointMap": lambda: (both, START, tfb.JointMap({"a": SOFTMAX, "b": tfb.Identity()})),
    "Blockwise": lambda: (
        lambda x: both(x[1:], x[0]),
        tf.concat([[0.0], EVEN], 0),
        tfb.Blockwise([tfb.Identity(), SOFTMAX], [1, 2]),
    ),
    "a model's bijector": lambda: (
        both,
        START,
        joint().experimental_default_event_space_bijector(),
    ),
    "no constant": lambda: (SHARES.log_prob, EVEN, tfb.IteratedSigmoidCentered()),
    "model with JointMap": lambda: (
        joint(),
        None,
        tfb.JointMap({"a": SOFTMAX, "b": tfb.Identity()}),
    ),
    "own class": lambda: (OwnShares(),),
    "masked": lambda: (tfd.Masked(tfd.BatchBroadcast(SHARES, [2]), [True, False]),),
    "logistic normal": lambda: (LOGISTIC_NORMAL,),
    "logistic normal with JointMap": lambda: (
        joint(LOGISTIC_NORMAL),
        None,
        tfb.JointMap({"a": SOFTMAX, "b": tfb.Identity()}),
    ),
}


@pytest.mark.parametrize("name", SIMPLEXES)
def test_a_density_on_a_simplex_integrates_to_one(name):
    problem = make_problem(*SIMPLEXES[name]())
    assert_normalized(problem)
    if name == "function":
        with pytest.raises(WrongDistribution):
            assert_normalized(problem, shift=math.log(3) / 2)


def test_the_evidence_of_a_dirichlet_as_a_function_survives_a_resume(tmp_path):
    for num_results in (100, 500):
        run = qp.sample(
            tfd.Dirichlet([2.0, 3.0, 4.0, 5.0, 6.0]).log_prob,
            tf.fill([5], 0.2),
            bijector=SOFTMAX,
            num_results=num_results,
            seed=0,
            progress=False,
            checkpoint_dir=tmp_path,
        )
    assert_close(run.log_evidence, 0, run.log_evidence_error)
    assert run.log_evidence_error < 0.05


def test_an_unnormalised_part_leaves_the_evidence_unknown():
    run = qp.sample(joint(OwnShares()), num_results=100, num_warmup=0, seed=0, progress=False)
    with pytest.warns(qp.SamplingWarning, match="of a has only an unnormalised density"):
        assert math.isnan(run.log_evidence)


def test_unnormalised_parts_are_found_among_the_data_and_inside_others():
    pinned = joint(tfd.Sample(OwnShares(), 1)).experimental_pin(a=[EVEN])
    assert make_problem(pinned).density.unnormalized_parts == ["a"]
    assert make_problem(joint().experimental_pin(a=EVEN)).density.unnormalized_parts == []


def test_a_pinned_hyperparameter_counts_as_data_and_a_fixed_one_does_not():
    def problem(prior, **pins):
        parts = {"mean": NORMAL, "sd": prior, "y": lambda mean, sd: tfd.Normal(mean, sd)}
        return make_problem(tfd.JointDistributionNamed(parts).experimental_pin(y=0.5, **pins))

    log_likelihood = scipy.stats.norm(0, math.sqrt(2)).logpdf(0.5)
    log_joint = log_likelihood + scipy.stats.halfnorm(scale=10).logpdf(1)
    assert_normalized(problem(tfd.HalfNormal(10.0), sd=1.0), -log_joint)
    assert_normalized(problem(tfd.Deterministic(1.0)), -log_likelihood)
