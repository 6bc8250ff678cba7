"""A Student-t mixture in TensorFlow. Points are columns, since XLA vectorises the last axis."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from tfp_qpmcmc.proposals.mixture.density import Mixture


class Tensors(NamedTuple):
    means: tf.Tensor  # [K, D, 1]
    trils: tf.Tensor  # [K, D, D]
    inverses: tf.Tensor  # [K, D, D]
    log_heights: tf.Tensor  # [K, 1]
    edges: tf.Tensor  # [K − 1, 1]: the cumulative weights.

    @classmethod
    def of(cls, q: Mixture, dtype: tf.DType) -> "Tensors":
        edges = np.cumsum(q.weights)[:-1]
        arrays = [q.means[..., np.newaxis], q.trils, q.inverses, q.log_heights[:, np.newaxis]]
        return cls(*(tf.constant(x, dtype) for x in [*arrays, edges[:, np.newaxis]]))

    def whitened(self, points: tf.Tensor) -> tf.Tensor:
        """[K, D, N], from points [D, N]."""
        return tf.matmul(self.inverses, points - self.means)

    def log_joint(self, white: tf.Tensor, df: float) -> tf.Tensor:
        """The log-density of each component and point together, [K, N]."""
        distances = tf.reduce_sum(white * white, axis=1)
        return self.log_heights - (df + white.shape[1]) / 2 * tf.math.log1p(distances / df)

    def log_prob(self, points: tf.Tensor, df: float) -> tf.Tensor:
        """[N]"""
        return tf.reduce_logsumexp(self.log_joint(self.whitened(points), df), axis=0)

    def placed(self, noise: tf.Tensor, lots: tf.Tensor) -> tf.Tensor:
        """Draws, [D, N], from standard Student-t `noise`, [D, N], and uniform `lots`, [N]."""
        chosen = count(self.edges < lots)
        offsets = tf.gather(self.trils, chosen) * tf.transpose(noise)[:, tf.newaxis]
        return tf.transpose(tf.gather(self.means[..., 0], chosen) + tf.reduce_sum(offsets, axis=2))


def count(mask: tf.Tensor) -> tf.Tensor:
    """How many are true along the first axis."""
    return tf.reduce_sum(tf.cast(mask, tf.int32), axis=0)
