"""Targets that work with RandomWalkMetropolis work here, whatever they do inside."""

import numpy as np
import pytest
import scipy.stats
import tensorflow as tf
import tensorflow_probability as tfp

import tfp_qpmcmc as qp
from tests import harness
from tests.harness import assert_standard_normal, normal_log_prob, normals, run
from tfp_qpmcmc.kernel.targets import Target

Kernel = qp.QuantumMultiproposalKernel
tfd = tfp.distributions


def columns(x):
    return -0.5 * (x[:, 0] ** 2 + x[:, 1] ** 2)


def scanned(x):
    return tf.scan(lambda total, column: total - 0.5 * column**2, tf.transpose(x), 0 * x[:, 0])[-1]


def callback(x):
    return tf.numpy_function(lambda x: -0.5 * (x * x).sum(axis=1), [x], x.dtype)


def plain_numpy(x):
    return scipy.stats.norm.logpdf(x.numpy()).sum(axis=1)


@pytest.mark.parametrize(
    ("target", "mode", "batching"),
    [
        (columns, "eager", "auto"),
        (columns, "xla", "auto"),
        (columns, "graph", "vectorize"),
        (columns, "graph", "loop"),
        (normal_log_prob, "graph", "broadcast"),
        (scanned, "eager", "auto"),
        (scanned, "graph", "auto"),
        (scanned, "xla", "auto"),
        (tf.function(scanned, jit_compile=True), "graph", "auto"),
        (callback, "eager", "auto"),
        (callback, "graph", "auto"),
        (plain_numpy, "eager", "auto"),
        (lambda x: -0.5 * tf.reduce_sum(x * x, axis=1, keepdims=True), "graph", "auto"),
    ],
)
def test_targets_over_chains(target, mode, batching):
    kernel = Kernel(target, 1.0, 8, target_batching=batching)
    end, _ = run(kernel, np.ones((2000, 2), np.float32), 25, mode)
    assert_standard_normal(end)


def branching(x):
    if x[0] > 0:
        return -0.5 * tf.reduce_sum(x * x)
    return -0.5 * tf.reduce_sum(tf.square(x))


@pytest.mark.parametrize("target", [lambda x: -0.5 * tf.reduce_sum(x * x), branching])
def test_targets_of_one_chain(target):
    kernel = Kernel(target, 1.0, 2)  # P equal to D would hide a mixed-up axis.
    draws = harness.in_mode(
        "xla",
        lambda: tfp.mcmc.sample_chain(
            20_000, tf.zeros(2), kernel=kernel, trace_fn=None, seed=[0, 0]
        ),
    )()
    harness.assert_moments(np.reshape(draws, (4, -1, 2)), 0, 1)


def test_a_pinned_joint_distribution():
    @tfd.JointDistributionCoroutineAutoBatched
    def model():
        mean = yield tfd.Normal(0.0, 1.0, name="mean")
        yield tfd.Sample(tfd.Normal(mean, 1.0), 3, name="y")

    pinned = model.experimental_pin(y=[1.0, 2.0, 3.0])
    start = pinned.sample_unpinned(2000, seed=[0, 0])
    end, _ = run(Kernel(pinned.unnormalized_log_prob, 1.0, 8), start, 30)
    assert_standard_normal((end.mean - 1.5) * 2)


def test_a_random_target_keeps_its_estimate():
    """Pseudo-marginal MCMC is exact only if the current state is not estimated again."""

    def noisy(x):
        spread = 1 + tf.tanh(x[:, 0])
        return normal_log_prob(x) + spread * tf.random.normal([2000]) - spread**2 / 2

    tf.random.set_seed(0)
    end, _ = run(Kernel(noisy, 1.0, 8), np.zeros((2000, 2), np.float32), 400, "graph")
    assert_standard_normal(end)


def test_a_large_constant_does_not_hide_that_a_target_is_random():
    def is_random(noise):
        target = Target(lambda x: columns(x) - 1e6 + noise * tf.random.normal([50], seed=0), "auto")
        return bool(target.at_start(tf.constant(normals(50, 2)))[1])

    assert is_random(1.0)
    assert not is_random(0.0)


def test_a_large_constant_does_not_hide_that_a_python_value_has_changed():
    mean, state = 0.0, tf.constant(normals(3, 2))
    target, proposals = Target(lambda x: columns(x - mean) - 1e6, "auto"), normals(4, 3, 2, seed=1)
    for mean in (0.0, 1.0):
        current = target.at_start(state)[0]
        found = target.at_proposals([tf.constant(proposals)], state, current, False)
        np.testing.assert_allclose(found + 1e6, normal_log_prob(proposals - mean), atol=0.07)


def test_eager_steps_do_not_retrace():
    traces = []

    def target(x):
        traces.append(not tf.executing_eagerly())
        return columns(x)

    kernel = Kernel(target, 1.0, 8)
    run(kernel, normals(2000, 2), 20, "eager")
    assert sum(traces) == 1


@pytest.mark.parametrize("change", ["mean", "support"])
def test_eager_steps_see_python_values_change(change):
    values = {"mean": 0.0, "support": 0.0}

    def target(x):
        inside = x[:, 0] > values["support"] - 1e9 * (change == "mean")
        return tf.where(inside, normal_log_prob(x - values["mean"]), -np.inf)

    kernel = Kernel(target, 1.0, 8)
    state, results = run(kernel, np.ones((2000, 2), np.float32), 2, "eager")
    values[change] = -8.0
    for step in range(30):
        state, results = kernel.one_step(state, results, seed=[1, step])
    assert_standard_normal(state - values["mean"])
