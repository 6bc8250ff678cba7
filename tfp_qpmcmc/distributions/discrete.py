"""The supports of TFP's distributions of whole numbers."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_qpmcmc.distributions.families import family

BINARY = {"Bernoulli", "DeterminantalPointProcess", "ProbitBernoulli"}
# In these the numbers of one draw constrain each other.
COUPLED = {"DirichletMultinomial", "Multinomial", "OneHotCategorical", "PlackettLuce"}

_COUNTS = {
    "DirichletMultinomial",
    "Geometric",
    "Multinomial",
    "NegativeBinomial",
    "Poisson",
    "PoissonLogNormalQuadratureCompound",
}
# The inverse of a bijector may miss a whole number by this much, or a large one by its last digit.
_ROUNDING = 1e-4


def bounds(distribution: Any) -> tuple[Any, Any] | None:
    """The least and greatest value of each number, or None if the family is not listed here."""
    name = family(distribution)
    if name in BINARY or name == "OneHotCategorical":
        return 0, 1
    if name in _COUNTS:
        return 0, math.inf
    if name in ("BetaBinomial", "Binomial"):
        return 0, distribution.total_count
    if name == "Categorical":
        weights = distribution.probs if distribution.logits is None else distribution.logits
        return 0, _length(weights) - 1
    if name == "PlackettLuce":
        return 0, _length(distribution.scores) - 1
    if name in ("OrderedLogistic", "StoppingRatioLogistic"):
        return 0, _length(distribution.cutpoints)
    if name in ("PixelCNN", "QuantizedDistribution"):
        low, high = distribution.parameters["low"], distribution.parameters["high"]
        return -math.inf if low is None else low, math.inf if high is None else high
    return {"Skellam": (-math.inf, math.inf), "Zipf": (1, math.inf)}.get(name)


def log_prob(distribution: Any, limits: tuple[Any, Any], value: tf.Tensor) -> tf.Tensor:
    """The log-probability of a distribution with these `bounds`: −inf outside its support."""
    dtype = value.dtype if value.dtype.is_floating else tf.float32
    low, high = (tf.cast(limit, dtype) for limit in limits)
    number = tf.cast(value, dtype)
    whole = tf.round(number)
    slack = _ROUNDING + 2 * np.finfo(dtype.as_numpy_dtype).eps * tf.abs(whole)
    inside = (tf.abs(number - whole) <= slack) & (whole >= low) & (whole <= high)
    # TFP raises at a category that is out of range, so it never sees one.
    harmless = tf.cast(tf.minimum(tf.maximum(tf.zeros_like(low), low), high), value.dtype)
    safe = tf.where(inside, whole if value.dtype.is_floating else value, harmless)
    inside = tf.reduce_all(inside, list(range(-distribution.event_shape.rank, 0)))
    if family(distribution) == "PlackettLuce":
        equal_pairs = tf.cast(tf.equal(whole[..., tf.newaxis], whole[..., tf.newaxis, :]), tf.int32)
        inside &= tf.equal(tf.reduce_sum(equal_pairs, [-2, -1]), _length(whole))
    elif family(distribution) in COUPLED:
        total = tf.cast(getattr(distribution, "total_count", 1), dtype)
        inside &= tf.equal(tf.reduce_sum(whole, -1), total)
    return tf.where(inside, distribution.log_prob(safe), -math.inf)


def _length(vectors: tf.Tensor) -> Any:
    return vectors.shape[-1] or tf.shape(vectors)[-1]
