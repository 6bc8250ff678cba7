"""A loop over many targets must not keep what each of them took."""

import ctypes
import gc
import platform

import numpy as np
import pytest
import tensorflow as tf

import tfp_qpmcmc as qp
from tests.harness import normal_log_prob
from tfp_qpmcmc.core import xla
from tfp_qpmcmc.core.releasable import releasable

pytestmark = pytest.mark.filterwarnings("ignore::tfp_qpmcmc.SamplingWarning")


def allocated_mb():
    """By glibc's count, since the resident size also holds memory that is free."""
    gc.collect()
    has_it = platform.libc_ver()[0] == "glibc" and hasattr(ctypes.CDLL(None), "mallinfo2")
    if not has_it:
        pytest.skip("needs glibc 2.33")
    info = ctypes.CDLL(None).mallinfo2
    info.restype = type("Info", (ctypes.Structure,), {"_fields_": [("x", ctypes.c_size_t * 10)]})
    sizes = info().x
    return (sizes[4] + sizes[7]) / 2**20  # Mapped, and in use on the heap.


def exchangeable(mean):
    return qp.from_numpy(lambda x: -((np.sort(x) - [-3, mean]) ** 2).sum(1), vectorized=True)


TARGETS = {
    "roles": exchangeable,
    "numpy": lambda mean: qp.from_numpy(lambda x: -((x - mean) ** 2).sum(1), vectorized=True),
    "tensorflow": lambda mean: lambda x: normal_log_prob(x - mean),
}


@pytest.mark.parametrize("kind", TARGETS)
def test_a_call_keeps_under_5_mb(kind):
    sizes = []
    for mean in range(3):
        options = {"num_proposals": 4 if kind == "roles" else "auto", "progress": False}
        qp.sample(TARGETS[kind](mean), np.zeros(2), num_results=50, seed=0, **options)
        sizes.append(allocated_mb())
    assert sizes[2] - sizes[0] < 2 * 5


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_a_callbacks_exception_comes_out_of_a_releasable_graph(error):
    def function(x):
        if x > 1:
            raise error
        return x

    density = qp.from_numpy(function)
    call = releasable(xla.function(density.at_rows).get_concrete_function(tf.ones(1)), False)
    gc.collect()
    with pytest.raises(error), density.session():
        call(np.float32([2]))
    assert call(np.float32([0.5])) == 0.5


@pytest.mark.parametrize("kind", [tf.constant, tf.Variable])
def test_a_releasable_graph_sees_what_it_captured(kind):
    data = kind([1.0, 2.0])
    graph = xla.function(lambda x: {"sum": x[0] + data}, True).get_concrete_function([tf.ones(2)])
    call = releasable(graph)
    np.testing.assert_array_equal(call([np.float32([3, 4])])["sum"], [4, 6])
    if kind is tf.Variable:
        data.assign([0.0, 0.0])
        np.testing.assert_array_equal(call([tf.ones(2)])["sum"], [1, 1])
