import numpy as np
import pytest
import tensorflow as tf

import tfp_qpmcmc as qp
from tests import harness

COUPLINGS = np.triu(harness.normals(4, 4), 1) / 2
FIELD = np.float32([0.5, 0.5, 0.2, 0.8])  # Makes all ones, where the coding is hidden, common.


def log_prob(state):
    spins = 2 * tf.cast(tf.cast(state, tf.float32) > 0, tf.float32) - 1
    return tf.reduce_sum((spins @ COUPLINGS + FIELD) * spins, axis=-1)


def make_kernel(num_proposals=4, low=None):
    selector = qp.selectors.ClassicalMinimum()
    return qp.QuantumMultiproposalKernel(
        log_prob, 1.0, num_proposals, qp.proposals.BitFlip(low), selector
    )


@pytest.mark.parametrize(
    ("dtype", "low", "num_proposals", "mode"),
    [
        (bool, 0, 1, "xla"),
        (np.int32, 0, 4, "graph"),
        (np.int8, -1, 64, "xla"),
        (np.float32, -1, 4, "graph"),
    ],
)
def test_matches_enumeration(dtype, low, num_proposals, mode):
    end, _ = harness.run(make_kernel(num_proposals), np.full((10_000, 4), low, dtype), 200, mode)
    assert set(np.ravel(end)) == {low, 1}
    harness.assert_categorical(
        harness.spin_numbers(end), np.exp(np.float64(log_prob(harness.all_spins(4))))
    )


def test_all_ones_needs_its_coding_named():
    ones = np.ones((100, 4), np.int8)
    with pytest.raises(ValueError, match="low=0"):
        make_kernel().bootstrap_results(ones)
    assert set(np.ravel(harness.run(make_kernel(low=-1), ones, 5, "eager")[0])) == {-1, 1}

    end, results = harness.run(make_kernel(), ones, 5, "xla")  # It cannot raise, so it shows.
    assert np.all(end == 1)
    assert np.all(results.total_invalid > 0)


@pytest.mark.parametrize("state", [[0, 1, 2, 1], [-1, 0, 1, 1], [0.5, 1, 0, 0]])
def test_other_values_are_refused(state):
    with pytest.raises(ValueError, match="booleans"):
        make_kernel().bootstrap_results(tf.constant([state]))
