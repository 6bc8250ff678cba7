"""One spelling for NumPy's and TensorFlow's float64 functions, so that a formula serves both."""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.special
import tensorflow as tf
import tensorflow_probability as tfp

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2

Array = Any  # A NumPy array or a tensor.


def ops_for(x: Array) -> SimpleNamespace:
    return _NUMPY if isinstance(x, np.ndarray) else _TENSORFLOW


def _log_ndtr(z: tf.Tensor) -> tf.Tensor:
    return tfp.distributions.Normal(np.float64(0), 1).log_cdf(z)


def _ndtri_exp(log_p: tf.Tensor) -> tf.Tensor:
    """For p up to ½. XLA's `ndtri` loses the tail, which Newton's method restores."""
    root = tf.sqrt(-2 * log_p)
    far = (tf.math.log(root) + LOG_ROOT_TWO_PI) / root - root
    z = tf.where(log_p > -18, tf.math.ndtri(tf.exp(log_p)), far)
    for _ in range(2):
        level = _log_ndtr(z)
        z -= (level - log_p) * tf.exp(level + z * z / 2 + LOG_ROOT_TWO_PI)
    return z


def _columns(x: np.ndarray, indices: np.ndarray) -> np.ndarray:
    is_whole = indices.tolist() == list(range(x.shape[1]))
    return x.copy() if is_whole else x.take(indices, axis=1)


def _on_columns(mask: np.ndarray, fn: Callable[[Array], Array], x: Array, other: Array) -> Array:
    """`other`, which it overwrites with `fn(x)` in the columns of `mask`."""
    other[:, mask] = fn(x[:, mask])
    return other


_NUMPY = SimpleNamespace(
    cos=np.cos,
    exp=np.exp,
    isnan=np.isnan,
    log1p=np.log1p,
    log_ndtr=scipy.special.log_ndtr,
    logaddexp=np.logaddexp,
    maximum=np.maximum,
    minimum=np.minimum,
    ndtr=scipy.special.ndtr,
    ndtri_exp=scipy.special.ndtri_exp,
    sigmoid=scipy.special.expit,
    where=np.where,
    concat=lambda pieces: np.concatenate(pieces, axis=1),
    columns=_columns,
    on_columns=_on_columns,
    rank_in=lambda edges, x: np.searchsorted(edges, x),
    softmax=lambda x: scipy.special.softmax(x, axis=1),
    take=np.take,
    total=lambda x: x.sum(axis=1),
)
_TENSORFLOW = SimpleNamespace(
    cos=tf.cos,
    exp=tf.exp,
    isnan=tf.math.is_nan,
    log1p=tf.math.log1p,
    log_ndtr=_log_ndtr,
    logaddexp=tfp.math.log_add_exp,
    maximum=tf.maximum,
    minimum=tf.minimum,
    ndtr=lambda z: tf.math.erfc(-z * math.sqrt(0.5)) / 2,
    ndtri_exp=_ndtri_exp,
    sigmoid=lambda z: 1 / (1 + tf.exp(-z)),
    where=tf.where,
    concat=lambda pieces: tf.concat(pieces, axis=1),
    columns=lambda x, indices: tf.gather(x, indices, axis=1),
    on_columns=lambda mask, fn, x, other: tf.where(mask, fn(x), other),
    rank_in=lambda edges, x: tf.reshape(tf.searchsorted(edges, tf.reshape(x, [-1])), tf.shape(x)),
    softmax=tf.nn.softmax,
    take=tf.gather,
    total=lambda x: tf.reduce_sum(x, axis=1),
)
