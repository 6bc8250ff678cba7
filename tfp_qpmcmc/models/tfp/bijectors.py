"""Bijectors onto supports for which TFP has none, or a wrong one."""

import math
from typing import Any

import tensorflow as tf
import tensorflow_probability as tfp

from tfp_qpmcmc.distributions import simplexes


class Interval(tfp.bijectors.Bijector):
    """TFP's `Sigmoid(low, high)`, but either bound may be infinite, and it is precise midway."""

    def __init__(self, low: tf.Tensor, high: tf.Tensor) -> None:
        self.low, self.high = tf.convert_to_tensor(low), tf.convert_to_tensor(high)
        super().__init__(
            forward_min_event_ndims=0, parameters={"low": low, "high": high}, name="interval"
        )

    @classmethod
    def _parameter_properties(cls, dtype: Any) -> dict[str, Any]:
        return {"low": tfp.util.ParameterProperties(), "high": tfp.util.ParameterProperties()}

    def _forward(self, x: tf.Tensor) -> tf.Tensor:
        middle, radius = self._middle_and_radius()
        # Counted from a bound, Uniform(−1e6, 1e6) would have no float32 values between 0 and 0.06.
        bounded = tf.where(
            tf.abs(x) < 1,
            middle + radius * tf.tanh(x / 2),
            tf.where(
                x < 0,
                self.low + 2 * radius * tf.exp(-tf.math.softplus(-x)),
                self.high - 2 * radius * tf.exp(-tf.math.softplus(x)),
            ),
        )
        above, below = self.low + tf.math.softplus(x), self.high - tf.math.softplus(-x)
        return self._by_bounds(bounded, above, below, x)

    def _inverse(self, y: tf.Tensor) -> tf.Tensor:
        middle, radius = self._middle_and_radius()
        offset = (y - middle) / radius
        bounded = tf.where(
            tf.abs(offset) < 0.5,
            tf.math.log1p(offset) - tf.math.log1p(-offset),
            tf.math.log(y - self.low) - tf.math.log(self.high - y),
        )
        above = tfp.math.softplus_inverse(y - self.low)
        return self._by_bounds(bounded, above, -tfp.math.softplus_inverse(self.high - y), y)

    def _forward_log_det_jacobian(self, x: tf.Tensor) -> tf.Tensor:
        above, below = -tf.math.softplus(-x), -tf.math.softplus(x)
        bounded = above + below + tf.math.log(self.high - self.low)
        return self._by_bounds(bounded, above, below, tf.zeros_like(x))

    def _middle_and_radius(self) -> tuple[tf.Tensor, tf.Tensor]:
        radius = (self.high - self.low) / 2
        return self.high - radius, radius

    def _by_bounds(self, both: Any, only_low: Any, only_high: Any, neither: Any) -> tf.Tensor:
        has_high = tf.math.is_finite(self.high)
        return tf.where(
            tf.math.is_finite(self.low),
            tf.where(has_high, both, only_low),
            tf.where(has_high, only_high, neither),
        )


class Direction(tfp.bijectors.Bijector):
    """From a vector to its direction, since no smooth bijection covers a sphere.

    The length is an auxiliary variable with a χ distribution, whose density is part of the
    "Jacobian". The inverse gives a vector of typical length.
    """

    _EXTRA_DEGREES = 4  # They keep the vector away from 0, where the direction turns fast.

    def __init__(self) -> None:
        super().__init__(forward_min_event_ndims=1, parameters={}, name="direction")

    def redrawn(self, x: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        """`x`, with its auxiliary variable drawn afresh."""
        degrees = tf.constant(x.shape[-1] + self._EXTRA_DEGREES, x.dtype)
        return self._forward(x) * tfp.distributions.Chi(degrees).sample([*x.shape[:-1], 1], seed)

    def _forward(self, x: tf.Tensor) -> tf.Tensor:
        length = tf.sqrt(tf.reduce_sum(x * x, -1, keepdims=True))
        return tf.where(tf.equal(length, 0), tf.one_hot(0, x.shape[-1], dtype=x.dtype), x / length)

    def _inverse(self, y: tf.Tensor) -> tf.Tensor:
        return y * math.sqrt(y.shape[-1] + self._EXTRA_DEGREES)

    def _forward_log_det_jacobian(self, x: tf.Tensor) -> tf.Tensor:
        square, half_degrees = tf.reduce_sum(x * x, -1), (x.shape[-1] + self._EXTRA_DEGREES) / 2
        constant = (half_degrees - 1) * math.log(2) + math.lgamma(half_degrees)
        return (self._EXTRA_DEGREES * tf.math.log(square) - square) / 2 - constant


class Shares(tfp.bijectors.Bijector):
    """From K numbers to the shares of their exponentials, which treats all K alike.

    The total is an auxiliary variable with a gamma distribution, whose density is part of the
    "Jacobian". If its shape is a Dirichlet's total concentration, the K numbers are independent.
    """

    def __init__(self, shape: tf.Tensor) -> None:
        self._shape = shape
        super().__init__(forward_min_event_ndims=1, parameters={"shape": shape}, name="shares")

    def redrawn(self, x: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        """`x`, with its auxiliary variable drawn afresh."""
        shape = tf.broadcast_to(self._shape, x.shape[:-1])
        log_total = tfp.distributions.ExpGamma(shape, 1).sample(seed=seed)
        return tf.nn.log_softmax(x) + log_total[..., tf.newaxis]

    def _forward(self, x: tf.Tensor) -> tf.Tensor:
        return tf.nn.softmax(x)

    def _inverse(self, y: tf.Tensor) -> tf.Tensor:
        return tf.math.log(y * self._shape[..., tf.newaxis])

    def _forward_log_det_jacobian(self, x: tf.Tensor) -> tf.Tensor:
        log_total = tf.reduce_logsumexp(x, -1)
        of_total = self._shape * log_total - tf.exp(log_total) - tf.math.lgamma(self._shape)
        return tf.reduce_sum(tf.nn.log_softmax(x), -1) + of_total


class Point(tfp.bijectors.Bijector):
    """From an empty vector to the one value `loc`, which may be an integer."""

    def __init__(self, loc: tf.Tensor, event_ndims: int) -> None:
        self._loc, self._event_ndims = tf.convert_to_tensor(loc), event_ndims
        super().__init__(
            forward_min_event_ndims=1,
            inverse_min_event_ndims=event_ndims,
            parameters={"loc": loc, "event_ndims": event_ndims},
            name="point",
        )

    def _forward(self, x: tf.Tensor) -> tf.Tensor:
        return tf.broadcast_to(self._loc, self._forward_event_shape(x.shape))

    def _inverse(self, y: tf.Tensor) -> tf.Tensor:
        dtype = y.dtype if y.dtype.is_floating else tf.float32
        return tf.zeros(self._inverse_event_shape(y.shape), dtype)

    def _forward_log_det_jacobian(self, x: tf.Tensor) -> tf.Tensor:
        return tf.zeros(x.shape[:-1], x.dtype)

    def _forward_event_shape(self, shape: tf.TensorShape) -> tf.TensorShape:
        return shape[:-1] + self._loc.shape[self._loc.shape.rank - self._event_ndims :]

    def _inverse_event_shape(self, shape: tf.TensorShape) -> tf.TensorShape:
        return shape[: shape.rank - self._event_ndims].concatenate([0])


def onto_masked(masked: Any, inner: Any) -> Any:
    """For `tfd.Masked`, given the bijector onto the support of the distribution that it masks.

    Its density ignores the numbers that are masked out. They get a standard normal here, or
    they would drift without end.
    """
    rank = masked.event_shape.rank
    free_rank = inner.inverse_event_ndims(rank)
    valid = tf.convert_to_tensor(masked.validity_mask)

    def forward(x: tf.Tensor) -> tf.Tensor:
        filler = masked.safe_sample_fn(masked.distribution)
        return tf.where(valid[(..., *[tf.newaxis] * rank)], inner.forward(x), filler)

    def log_jacobian(x: tf.Tensor) -> tf.Tensor:
        normal = tf.reduce_sum(-(x * x + math.log(2 * math.pi)) / 2, list(range(-free_rank, 0)))
        held = simplexes.log_constant_in(masked.distribution, inner.forward(x))
        constant = (simplexes.log_constant(inner, x) - held) / normal.shape.num_elements()
        return tf.where(valid, inner.forward_log_det_jacobian(x, free_rank) + constant, normal)

    return tfp.bijectors.Inline(
        forward,
        inner.inverse,
        forward_log_det_jacobian_fn=log_jacobian,
        forward_event_shape_fn=inner.forward_event_shape,
        inverse_event_shape_fn=inner.inverse_event_shape,
        forward_min_event_ndims=free_rank,
        inverse_min_event_ndims=rank,
    )
