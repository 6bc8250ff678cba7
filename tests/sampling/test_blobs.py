import concurrent.futures
import pickle

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp

import tfp_qpmcmc as qp
from tfp_qpmcmc.reports.blobs import Layout

pytestmark = pytest.mark.filterwarnings("ignore::tfp_qpmcmc.SamplingWarning")


class Model:
    """Its extras are a number of each call and a buffer that it reuses. It has a wall at −2."""

    def __init__(self):
        self.calls, self.buffer = [], np.empty(2)

    def __call__(self, x):
        self.calls.append(x.copy())
        self.buffer[:] = 3 * x
        if x[0] < -2:
            return -np.inf
        return -(x**2).sum() / 2, len(self.calls) - 1, self.buffer


def sample(function, pool=None, vectorized=False, **options):
    box = tfp.bijectors.Sigmoid(np.float64(-9), np.float64(9))
    options = {"seed": 0, "progress": False, "num_results": 100, "bijector": box, **options}
    target = qp.from_numpy(function, pool=pool, vectorized=vectorized)
    return qp.sample(target, np.zeros(2), **options)


@pytest.mark.parametrize("options", [{}, {"num_proposals": 1, "num_warmup": 40, "thin": 2}])
def test_blobs_are_those_of_the_calls_that_gave_the_draws(options, tmp_path):
    model = Model()
    first = sample(model, checkpoint_dir=tmp_path, **options)
    assert first.num_evaluations == len(model.calls)
    assert len(model.calls) <= len({x.tobytes() for x in model.calls}) + 20
    run = sample(model, checkpoint_dir=tmp_path, num_results=200, **options)
    assert run.blobs.shape == (4, 200, 2)
    np.testing.assert_array_equal(run.blobs[:, :100, 0], first.blobs[..., 0])

    stats = pickle.loads(pickle.dumps(run)).to_arviz().sample_stats
    np.testing.assert_allclose(np.array(model.calls)[stats["blobs_0"]], run.draws, atol=1e-12)
    np.testing.assert_allclose(stats["blobs_1"], 3 * run.draws, atol=1e-12)
    with pytest.raises(qp.CheckpointError, match="blobs"):
        sample(lambda x: -(x**2).sum() / 2, checkpoint_dir=tmp_path, **options)


def columns(x):
    return -(x**2).sum(axis=-1) / 2, x[..., 0], x[..., 1]


@pytest.mark.parametrize("function", [columns, lambda x: list(map(columns, x))])
def test_a_vectorized_function_gives_columns_or_rows_through_a_pool(function):
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        run = sample(function, pool, vectorized=True)
    np.testing.assert_allclose(run.blobs, run.draws, atol=1e-12)


def test_replicas_give_the_right_blobs():
    strategy = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
    run = sample(columns, vectorized=True, strategy=strategy, num_scouts=8, num_results=60)
    np.testing.assert_allclose(run.blobs, run.draws, atol=1e-12)


def test_objects_are_kept_in_memory_but_refused_at_once_for_a_checkpoint(tmp_path):
    calls = []

    def function(x):
        calls.append(x)
        return columns(x)[0], "left" if x[0] < 0 else "right"

    with pytest.raises(qp.CheckpointError, match="pickles nothing"):
        sample(function, checkpoint_dir=tmp_path)
    assert len(calls) == 1
    run = sample(function)
    np.testing.assert_array_equal(run.blobs == "left", run.draws[..., 0] < 0)


@pytest.mark.parametrize(
    "extras", [(1.5,), (1, 2), (True,), (1.0, 2), (np.ones(3),), (np.ones((1, 3)),) * 2, (1j,)]
)
def test_the_shape_and_dtype_are_those_of_emcee(extras):
    layout = Layout(extras)
    blobs = layout.as_in_emcee(np.tile(layout.row(extras), (4, 5, 1)))
    expected = np.squeeze(extras)
    assert (blobs.shape, blobs.dtype) == ((4, 5, *expected.shape), expected.dtype)
    np.testing.assert_array_equal(blobs[3, 4], expected)


def test_later_extras_are_neither_truncated_nor_misread():
    layout = Layout(({"b": 0, "a": [1.0, 2.0]},))
    blobs = layout.as_in_emcee(layout.row(({"a": [3.0, 4.0], "b": 0.5},))[None, None])
    assert (list(blobs[0, 0]["a"]), blobs[0, 0]["b"]) == ([3, 4], 0.5)
    with pytest.raises(ValueError, match="extras of one kind"):
        layout.row(({"a": 1.0, "b": [1.0, 2.0]},))
