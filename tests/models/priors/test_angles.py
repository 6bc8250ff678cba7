"""A mode across the seam of an angle is one mode."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.special
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import stats

import tfp_qpmcmc as qp
from tests import harness
from tests.models.priors.test_posteriors import assert_evidence, assert_mean, sample
from tfp_qpmcmc.models.inputs import make_problem
from tfp_qpmcmc.reports.diagnostics import summarize, unwrapped

tfd = tfp.distributions
pytestmark = pytest.mark.filterwarnings("error::tfp_qpmcmc.SamplingWarning")


def test_the_summary_of_an_angle_is_that_of_its_one_mode():
    offsets = harness.normals(4, 500, 2, dtype=np.float64) + 0.5
    draws = np.stack([offsets[..., 0] % 24, offsets[..., 1]], axis=-1)
    summary = summarize({"x": draws}, {"x": np.array([[0, np.nan], [24, np.nan]])})
    np.testing.assert_allclose(summary, summarize({"x": offsets}), atol=5e-3)


def test_no_mode_is_split_and_a_uniform_angle_keeps_its_range():
    ends, noise = np.array([0.0, 360]), 5 * harness.normals(4, 500, dtype=np.float64)
    two = unwrapped((noise + 180 * (np.arange(500) % 3 == 0)) % 360, ends)
    assert np.count_nonzero(np.diff(np.sort(two, axis=None)) > 30) == 1
    even = np.random.default_rng(0).uniform(0, 360, (4, 500))
    np.testing.assert_array_equal(unwrapped(even, ends), even)


def test_a_transform_shows_the_periods_of_its_angles():
    prior = qp.PriorTransform(lambda u: [u[0], 180 - 360 * u[1], u[0] * u[2]], 3, periodic=[1, 2])
    problem = make_problem(qp.from_numpy(np.sum), prior=prior)
    assert problem.angles.tolist() == [False, True, True]
    expected = [[np.nan, -180, np.nan], [np.nan, 180, np.nan]]
    np.testing.assert_allclose(problem.periods["x"], expected)


class _Unweighed(qp.proposals.CenteredGaussian):
    def propose(self, request, seed):
        return super().propose(request, seed)[0], None


@pytest.mark.parametrize("is_right", [True, False])
def test_a_walk_round_the_circle_keeps_exact_draws_exact(is_right):
    def log_prob(z):
        turns = tf.sigmoid(z[..., 0])
        jacobian = tf.math.log(turns * (1 - turns))
        return 2 * tf.cos(2 * np.pi * turns) + jacobian - z[..., 1] ** 2 / 2

    random = np.random.default_rng(0)
    turns = random.vonmises(0, 2, 20_000) / (2 * np.pi) % 1
    start = np.stack([scipy.special.logit(turns), random.normal(size=len(turns))], axis=1)
    walk = (qp.proposals.CenteredGaussian if is_right else _Unweighed)()
    kernel = qp.QuantumMultiproposalKernel(
        log_prob, 0.5, 4, walk.around(np.array([True, False])), qp.selectors.ClassicalMinimum()
    )
    end = harness.run(kernel, start, 3, "graph")[0].numpy()
    assert np.mean((start[:, 0] > 2) & (end[:, 0] < -2)) > 0.005
    cosines = np.cos(2 * np.pi * scipy.special.expit(end[:, 0]))
    truth = scipy.special.i1(2) / scipy.special.i0(2)
    if is_right:
        harness.assert_mean(cosines, truth)
    else:
        with pytest.raises(harness.WrongDistribution):
            harness.assert_mean(cosines, truth)


def test_chains_with_no_mixture_cross_the_seam():
    def log_likelihood(phase, flags, level):
        on = tf.cast(flags, tf.float64)
        return (
            1e4 * (tf.cos(phase) - 1) + tf.reduce_sum(on) - (level - 100 * tf.sin(phase)) ** 2 / 2
        )

    prior = {
        "phase": qp.Periodic(0, 2 * np.pi),
        "flags": tfd.Bernoulli(probs=[0.5, 0.5]),
        "level": stats.uniform(-20, 40),
    }
    run = sample(log_likelihood, prior=prior)
    assert_mean(run.draws["phase"] < np.pi, 0.5)
    assert_mean(run.draws["level"] ** 2, 2)
    assert_mean(run.draws["flags"], scipy.special.expit(1))

    row = pickle.loads(pickle.dumps(run)).summary().loc["phase"]
    assert abs(np.sin(row["mean"] / 2)) < 0.001
    assert row["q5"] < row["mean"] < row["q95"] < row["q5"] + 0.04
    assert row["ess"] > 1000
    figure = run.plot_pairs()
    assert np.ptp(figure.axes[-1].get_xlim()) < 0.1
    plt.close(figure)


def test_five_angles_at_the_seam_are_one_mode():
    concentrations = np.array([10, 20, 30, 50, 80])
    target = qp.from_numpy(lambda x: (np.cos(x) - 1) @ concentrations, vectorized=True)
    run = sample(target, prior=qp.Periodic(0, np.full(5, 2 * np.pi)))
    assert run.num_evaluations < 100_000
    assert_mean(run.draws < np.pi, 0.5)
    assert_evidence(run, np.log(scipy.special.i0e(concentrations)).sum())
