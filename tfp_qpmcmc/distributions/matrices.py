"""Covariance and correlation matrices, and their Cholesky factors."""

import math

import tensorflow as tf
import tensorflow_probability as tfp


class OuterProduct(tfp.bijectors.Bijector):
    """From a Cholesky factor to its matrix.

    Args:
      unit_diagonal: whether these are correlation matrices. Only the numbers below the diagonal
        are then free, which TFP's `CholeskyOuterProduct` cannot take into its Jacobian.
    """

    def __init__(self, unit_diagonal: bool) -> None:
        self._unit_diagonal = unit_diagonal
        super().__init__(
            forward_min_event_ndims=2,
            parameters={"unit_diagonal": unit_diagonal},
            name="outer_product",
        )

    def _forward(self, factor: tf.Tensor) -> tf.Tensor:
        matrix = tf.matmul(factor, factor, transpose_b=True)
        if self._unit_diagonal:
            return tf.linalg.set_diag(matrix, tf.ones_like(matrix[..., 0]))
        return matrix

    def _inverse(self, matrix: tf.Tensor) -> tf.Tensor:
        return tf.linalg.cholesky(matrix)

    def _forward_log_det_jacobian(self, factor: tf.Tensor) -> tf.Tensor:
        size, log_diagonal = factor.shape[-1], tf.math.log(tf.linalg.diag_part(factor))
        powers = tf.range(size, 0, -1, dtype=factor.dtype)
        if self._unit_diagonal:
            return tf.reduce_sum((powers - 1) * log_diagonal, -1)
        return tf.reduce_sum(powers * log_diagonal, -1) + size * math.log(2)
