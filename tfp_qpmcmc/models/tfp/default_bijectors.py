"""Choosing the bijector onto a distribution's support. TFP's own is kept wherever it is right."""

from itertools import pairwise
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from tfp_qpmcmc.distributions import families
from tfp_qpmcmc.distributions.families import family
from tfp_qpmcmc.distributions.matrices import OuterProduct
from tfp_qpmcmc.models.tfp.bijectors import Direction, Interval, Point, Shares, onto_masked

tfb = tfp.bijectors

_INTERVALS = {"TruncatedCauchy", "TruncatedNormal", "Uniform"}
_WRONG_IN_TFP = {*families.SPHERES, "LKJ", families.WISHART}
_FAULTS = {
    ("CholeskyOuterProduct", "CorrelationCholesky"): "has the Jacobian of a general covariance",
    ("Square", "SoftmaxCentered"): "covers only the positive part of the sphere",
    ("Softplus", "TransformDiagonal"): "keeps the diagonal of the Cholesky factor above log 2",
}


def onto(distribution: Any) -> Any:
    """A bijector for a whole draw, with its batch axes, or None if none is known.

    Its range is the support, except that a mixture of different supports gets the identity.
    """
    name = family(distribution)
    if tf.nest.is_nested(distribution.dtype):
        is_wrong = any(family(leaf) in _WRONG_IN_TFP for leaf in families.leaves(distribution))
        return None if is_wrong else families.default_bijector(distribution)
    parts = families.components(distribution)
    if not parts:
        return _onto_leaf(distribution)
    inner = [onto(part) for part in parts]
    if any(bijector is None for bijector in inner):
        return None
    if name in families.TRANSFORMED:
        return _onto_transformed(distribution, inner[0])
    if name == "Masked":
        return onto_masked(distribution, inner[0])
    if name in ("Sample", "BatchReshape") and not _is_plain(inner[0]):
        return _rearranged(distribution, inner[0])
    if name in families.COPIES or _serves_every_component(distribution, parts[0], inner):
        return inner[0]
    return tfb.Identity() if all(map(_keeps_volume, parts, inner)) else None


def evenly_onto(distribution: Any) -> Any:
    """`onto`, but on a simplex no share is singled out, so that exchanging two exchanges axes."""
    bijector = onto(distribution)
    if type(bijector) is not tfb.SoftmaxCentered:
        return bijector
    base = distribution
    while family(base) in ("Independent", "Sample"):
        base, outer = base.distribution, base
        if family(outer) == "Sample" and families.shapes(base)[0].rank:
            base = outer  # Its batch axes are not the last.
            break
    if family(base) == "Dirichlet":
        return Shares(tf.reduce_sum(base.concentration, -1))
    return Shares(tf.constant(families.shapes(distribution)[1][-1], distribution.dtype))


def known_fault(bijector: Any) -> str | None:
    """What is wrong with a bijector that is, or imitates, one of TFP's wrong defaults."""
    return next((_FAULTS[pair] for pair in pairwise(_names(bijector)) if pair in _FAULTS), None)


def is_angle(distribution: Any, bijector: Any) -> bool:
    """Whether its draws are angles, onto which `bijector` maps z as 2π · sigmoid(z) − π."""
    leaves = families.leaves(distribution)
    if any(family(leaf) != "VonMises" for leaf in leaves) or tf.nest.is_nested(distribution.dtype):
        return False
    steps = [x for x in _names(bijector) if x not in ("Chain", "Invert", "Reshape", "Transpose")]
    return steps == [x for x in _names(onto(leaves[0])) if x != "Chain"]


def is_thin(distribution: Any, bijector: Any) -> bool:
    """Whether the support, which `bijector` is `onto`, has no volume for a random walk to hit."""
    if tf.nest.is_nested(distribution.dtype):
        return False
    return not _keeps_volume(distribution, bijector)


def _onto_leaf(distribution: Any) -> Any:
    name = family(distribution)
    if name in _INTERVALS:
        return Interval(distribution.low, distribution.high)
    if name in families.SPHERES:
        return Direction()
    if name in families.POINTS:
        return Point(distribution.loc, distribution.event_shape.rank)
    if name in ("LKJ", families.WISHART):
        is_lkj = name == "LKJ"
        factor = tfb.CorrelationCholesky() if is_lkj else tfb.FillScaleTriL(tfb.Exp(), None)
        return (
            factor if distribution.input_output_cholesky else _chain(OuterProduct(is_lkj), factor)
        )
    if name.startswith("MultiTaskGaussianProcess"):
        return tfb.Identity()
    return families.default_bijector(distribution)


def _onto_transformed(distribution: Any, inner: Any) -> Any:
    if family(distribution) == "SinhArcsinh" and isinstance(inner, tfb.Identity):
        return inner
    folds = "AbsoluteValue" in _names(distribution.bijector)
    return None if folds else _chain(distribution.bijector, inner)


def _rearranged(distribution: Any, inner: Any) -> Any:
    """`inner`, whose parameters line up with the batch axes, for a `Sample` or `BatchReshape`."""
    base = distribution.distribution
    batch, event = families.shapes(base)
    if family(distribution) == "BatchReshape":
        sides = [
            tfb.Reshape(batch + shape, distribution.batch_shape + shape)
            for shape in (event, inner.inverse_event_shape(event))
        ]
    elif batch.rank == 0:
        return inner
    else:  # From [batch, sample, event] to [sample, batch, event].
        end = batch.rank + np.size(tf.get_static_value(distribution.sample_shape))
        sides = [
            tfb.Transpose([*range(batch.rank, end), *range(batch.rank), *range(end, end + rank)])
            for rank in (event.rank, inner.inverse_event_ndims(event.rank))
        ]
    return _chain(tfb.Invert(sides[0]), inner, sides[1])


def _serves_every_component(distribution: Any, first: Any, inner: list[Any]) -> bool:
    """Decided by structure and never by values, since every trace must choose alike."""
    name, bijector, event = family(distribution), inner[0], families.shapes(first)[1]
    if name == "Blockwise":
        return False
    if all(_is_plain(other) and _names(other) == _names(bijector) for other in inner):
        return True
    return (
        name in ("HiddenMarkovModel", "MixtureSameFamily")
        and not {"Inline", "Point"} & set(_names(bijector))
        and bijector.inverse_min_event_ndims <= event.rank
        and bijector.experimental_batch_shape(y_event_ndims=event.rank) == []
    )


def _keeps_volume(distribution: Any, bijector: Any) -> bool:
    if tf.nest.is_nested(distribution.dtype):
        parts = families.components(distribution)
        return all(_keeps_volume(part, onto(part)) for part in parts)
    shape = tf.TensorShape.concatenate(*families.shapes(distribution))
    free = tf.nest.flatten(bijector.inverse_event_shape(shape))
    same_size = sum(part.num_elements() for part in free) == shape.num_elements()
    return same_size and "Direction" not in _names(bijector)


def _chain(*bijectors: Any) -> Any:
    return tfb.Chain(list(bijectors), validate_event_size=False)


def _steps(bijector: Any) -> list[Any]:
    """The bijectors that it is made of, outermost first."""
    if hasattr(bijector, "bijectors"):
        return [step for part in tf.nest.flatten(bijector.bijectors) for step in _steps(part)]
    inner = [value for value in _parameters(bijector) if isinstance(value, tfb.Bijector)]
    return [bijector, *(step for part in inner for step in _steps(part))]


def _parameters(bijector: Any) -> list[Any]:
    return list((bijector.parameters or {}).values())


def _names(bijector: Any) -> list[str]:
    return [type(step).__name__.lstrip("_") for step in _steps(bijector)]


def _is_plain(bijector: Any) -> bool:
    """Whether it has no numerical parameters."""
    return all(
        value is None or isinstance(value, bool | str | tfb.Bijector)
        for step in _steps(bijector)
        for value in _parameters(step)
    )
