"""The paper's continuous targets. Each takes a state [chains..., D]."""

import tensorflow as tf
import tensorflow_probability as tfp

NUM_MODES = 1000
MODE_SPACING = 10.0


def standard_normal(x: tf.Tensor) -> tf.Tensor:
    return -0.5 * tf.reduce_sum(x * x, axis=-1)


def thousand_modes(x: tf.Tensor) -> tf.Tensor:
    """Unit normals in the plane, at (0, 0), (10, 10), … (9990, 9990).

    Only the two modes on either side count: the next has under exp(−100) of their density.
    """
    below = tf.floor((x[..., :1] + x[..., 1:]) / (2 * MODE_SPACING))
    offset = x - MODE_SPACING * tf.clip_by_value(below, 0, NUM_MODES - 2)
    return tfp.math.log_add_exp(standard_normal(offset), standard_normal(offset - MODE_SPACING))
