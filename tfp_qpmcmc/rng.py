"""Stateless random numbers that XLA can vectorise.

Noise is most of a step's work, and TensorFlow's generators are several times too slow for it
(`benchmarks/kernel.py` measures them). The bits here are SplitMix64 (Steele, Lea and Flood,
2014). They depend on the seed alone, so eager, graph and XLA runs draw the same numbers.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from tfp_qpmcmc.xla import compiled, sin_pi

Shape = Sequence[Any]  # Each size is an int or a scalar tensor.


def as_seed(seed: Any) -> tf.Tensor:
    """An int32 pair from anything TFP takes as a seed. A Python integer always gives the same."""
    if isinstance(seed, int | np.integer):
        # TFP would draw from TensorFlow's global state, and not repeat across eager calls.
        seed = np.array([int(seed) % 2**64], "<u8").view("<i4")
    if tf.is_tensor(seed) and seed.dtype == tf.int32 and seed.shape == [2]:
        return seed
    if seed is not None:
        shape = seed.shape if tf.is_tensor(seed) else np.shape(seed)
        integral = seed.dtype.is_integer if tf.is_tensor(seed) else np.array(seed).dtype.kind in "iu"
        if not (integral and tf.TensorShape([2]).is_compatible_with(shape)):
            raise TypeError(f"`seed` must be an integer or a pair of integers, but got {seed!r}.")
        seed = tf.cast(seed, tf.int32)
    return tfp.random.sanitize_seed(seed)


def _mix(x: tf.Tensor) -> tf.Tensor:
    for shift, multiplier in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)]:
        x = (x ^ tf.bitwise.right_shift(x, shift)) * tf.constant(multiplier, tf.uint64)
    return x ^ tf.bitwise.right_shift(x, 31)


def splitmix64(key: tf.Tensor, position: tf.Tensor) -> tf.Tensor:
    """The uint64 outputs at `position`, counted from 1, of the generator started at `key`."""
    return _mix(key + tf.cast(position, tf.uint64) * tf.constant(0x9E3779B97F4A7C15, tf.uint64))


def _bits(seed: tf.Tensor, position: tf.Tensor) -> tf.Tensor:
    # Mixed, so that seeds a user picks, such as [0, 1] and [0, 2], start far apart.
    return splitmix64(_mix(tf.bitcast(seed, tf.uint64)), position)


def _words(shape: Shape, seed: tf.Tensor) -> tf.Tensor:
    size = tf.cast(math.prod(shape), tf.int64)
    return _bits(seed, tf.reshape(tf.range(1, size + 1, dtype=tf.int64), shape))


def fold_in(seed: tf.Tensor, number: Any) -> tf.Tensor:
    """The independent seed that belongs to `number`, a non-negative integer."""
    # Counting down keeps clear of the positions that samples use.
    return tf.bitcast(_bits(seed, -tf.cast(number, tf.int64) - 1), tf.int32)


@compiled
def split(seed: tf.Tensor, *, n: int = 2) -> list[tf.Tensor]:
    """`n` independent seeds."""
    return tf.unstack(fold_in(seed, tf.range(n)), n)


def uniform(shape: Shape, seed: tf.Tensor, dtype: tf.DType = tf.float32) -> tf.Tensor:
    """Uniform on the open interval (0, 1), with full relative precision near 0."""
    top = tf.cast(tf.bitwise.right_shift(_words(shape, seed), 1), tf.int64)
    below_one = 1 - np.finfo(dtype.as_numpy_dtype).epsneg
    return tf.minimum((tf.cast(top, dtype) + 0.5) * 2.0**-63, below_one)


def integers(shape: Shape, bound: Any, seed: tf.Tensor) -> tf.Tensor:
    """Uniform on 0 … bound − 1, as int32."""
    return tf.cast(uniform(shape, seed, tf.float64) * tf.cast(bound, tf.float64), tf.int32)


def gumbel(shape: Shape, seed: tf.Tensor, dtype: tf.DType = tf.float32) -> tf.Tensor:
    """Standard Gumbel. The upper tail decides a selection, so it gets the precise uniforms."""
    return -tf.math.log(-tf.math.log1p(-uniform(shape, seed, dtype)))


def normal(shape: Shape, seed: tf.Tensor, dtype: tf.DType = tf.float32) -> tf.Tensor:
    """Standard normal, by the Box–Muller transform."""
    size = math.prod(shape)
    pairs = [(size + 1) // 2]
    radius = tf.sqrt(-2 * tf.math.log(uniform(pairs, seed, dtype)))
    turn = 2 * uniform(pairs, fold_in(seed, 0), dtype)
    both = radius * sin_pi(turn + tf.constant([[0.0], [0.5]], dtype))
    return tf.reshape(tf.reshape(both, [-1])[:size], shape)
