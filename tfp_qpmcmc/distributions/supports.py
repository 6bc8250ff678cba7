"""Many of TFP's log-densities are finite outside their support, and must be masked there."""

import enum
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf
import tensorflow_probability as tfp

from tfp_qpmcmc.core import batching, states
from tfp_qpmcmc.core.states import State
from tfp_qpmcmc.distributions import discrete, families, joints
from tfp_qpmcmc.distributions.families import family
from tfp_qpmcmc.distributions.matrices import OuterProduct

tfb, tfd = tfp.bijectors, tfp.distributions

_MATRICES = {"CholeskyLKJ", "LKJ", families.WISHART}
_SURFACES = {*families.SPHERES, *families.SIMPLEXES, families.LOG_SIMPLEX}
_NEED_NO_MASK = {
    *families.POINTS,
    "Empirical",
    "FiniteDiscrete",
    "MultiTaskGaussianProcess",
    "MultiTaskGaussianProcessRegressionModel",
    "TruncatedCauchy",
    "TruncatedNormal",
    "Uniform",
}


class Source(enum.Enum):
    """Where the values that a density is asked about come from."""

    BIJECTOR = enum.auto()  # One onto the support, so most masks can be saved.
    ANYWHERE = enum.auto()
    DATA = enum.auto()  # They may be rounded, and angles may lie in any period.

    @property
    def slack(self) -> float:
        """How far a sum or a norm may be from 1."""
        return 0.02 if self is Source.DATA else 1e-4


def log_prob(distribution: Any, value: State, source: Source = Source.ANYWHERE) -> tf.Tensor:
    """The log-density of `value`, and −inf outside the support wherever that `is_known`.

    It lacks a constant unless `families.is_normalized`.
    """
    return _strict(distribution, source).log_prob(value)


def pointwise(distribution: Any, value: State, source: Source = Source.DATA) -> tf.Tensor:
    """The terms that `log_prob` adds, one for each observation that is independent of the others.

    They come in the order of the axes of `value`. A multivariate observation is one term.
    """
    return _split(distribution, source).log_prob(value)


def sample(distribution: Any, shape: Any, seed: tf.Tensor) -> State:
    return _strict(distribution, Source.BIJECTOR).sample(shape, seed=seed)


def is_known(distribution: Any) -> bool:
    return all(
        family(leaf) in _NEED_NO_MASK
        or discrete.bounds(leaf) is not None
        or families.default_bijector(leaf) is not None
        for leaf in families.leaves(distribution)
    )


def add(terms: Sequence[tf.Tensor]) -> tf.Tensor:
    """The sum of log-densities: −inf if one is, though that may have made later ones NaN."""
    dtype = max((term.dtype for term in terms), key=lambda dtype: dtype.size)
    terms = [tf.cast(term, dtype) for term in terms]
    if len(terms) == 1:
        return terms[0]
    impossible = functools.reduce(tf.logical_or, [tf.equal(term, -math.inf) for term in terms])
    return _masked(functools.reduce(tf.add, terms), ~impossible)


class _Mended(tfp.distributions.Distribution):
    """`inner` with another log-density, so that TFP can build mixtures and the like from it."""

    def __init__(
        self, inner: Any, log_prob_fn: Callable[[State], tf.Tensor], is_discrete: bool = False
    ) -> None:
        self._inner, self._log_prob_fn, self._is_discrete = inner, log_prob_fn, is_discrete
        super().__init__(
            inner.dtype, inner.reparameterization_type, False, True, parameters={}, name="Mended"
        )

    @property
    def batch_shape(self) -> Any:
        return self._inner.batch_shape

    @property
    def event_shape(self) -> Any:
        return self._inner.event_shape

    def batch_shape_tensor(self, name: str = "") -> Any:
        return self._inner.batch_shape_tensor()

    def event_shape_tensor(self, name: str = "") -> Any:
        return self._inner.event_shape_tensor()

    def sample(self, *args: Any, **kwargs: Any) -> State:
        return self._inner.sample(*args, **kwargs)

    def _log_prob(self, value: State) -> tf.Tensor:
        return self._log_prob_fn(value)

    def experimental_local_measure(self, value: State, **_: Any) -> tuple[tf.Tensor, Any]:
        """Tells a transformation of this distribution which Jacobian to use."""
        # On a simplex or sphere too it is the bijector's own, which then cancels when sampling.
        spaces = tfp.experimental.tangent_spaces
        return self.log_prob(value), spaces.ZeroSpace() if self._is_discrete else spaces.FullSpace()


def _strict(distribution: Any, source: Source) -> Any:
    """The distribution, or a stand-in for it with the true density."""
    name, limits = family(distribution), discrete.bounds(distribution)
    if name in families.MIXTURES and not families.is_normalized(distribution):
        raise ValueError(
            f"A component of {distribution} has only an unnormalised density, so its weight in "
            "the mixture is unknown. Give it a `_log_prob`."
        )
    if joints.is_joint(distribution):
        mended = functools.partial(_joint_log_prob, distribution, _for_components(source))
    elif name in families.TRANSFORMED:
        if not (_folds(distribution) and distribution.event_shape.rank):
            return _transformed(distribution, _strict(distribution.distribution, source))
        mended = functools.partial(_folded_log_prob, distribution, source)
    elif name == "Inflated":
        mended = functools.partial(_inflated_log_prob, distribution, _for_components(source))
    elif families.is_composite(distribution):
        inner = source if name in families.COPIES else _for_components(source)
        return families.with_components(distribution, lambda part: _strict(part, inner))
    elif limits is not None:
        mended = functools.partial(discrete.log_prob, distribution, limits)
    elif name in _MATRICES:
        mended = functools.partial(_matrix_log_prob, distribution, source)
    elif name == "TruncatedCauchy":  # TFP's density and draws are NaN if a bound is infinite.
        loc, scale = distribution.loc, distribution.scale
        low, high = (tf.convert_to_tensor(x) for x in (distribution.low, distribution.high))
        low = tf.where(tf.math.is_inf(low), loc - 1e15 * scale, low)
        high = tf.where(tf.math.is_inf(high), loc + 1e15 * scale, high)
        return tfd.TruncatedCauchy(loc, scale, low, high)
    elif name in _NEED_NO_MASK:
        return distribution
    elif name in _SURFACES and source is not Source.BIJECTOR:
        mended = functools.partial(_surface_log_prob, distribution, source)
    else:
        bijector = None if source is Source.BIJECTOR else families.default_bijector(distribution)
        if not families.is_normalized(distribution):
            distribution = _Mended(distribution, distribution.unnormalized_log_prob)
        is_periodic = name == "VonMises" and source is Source.DATA
        if is_periodic or bijector is None or isinstance(bijector, tfb.Identity):
            return distribution
        mended = functools.partial(_log_prob_in_range, distribution, bijector)
    return _Mended(distribution, mended)


def _split(distribution: Any, source: Source) -> Any:
    """As `_strict`, but an event is one independent observation, with its own log-density."""
    name = family(distribution)
    if tf.nest.is_nested(distribution.dtype):
        return _strict(distribution, source)
    if name and isinstance(distribution, tfd.MultivariateNormalDiag):
        return tfd.Normal(distribution.mean(), distribution.stddev())
    if name in families.TRANSFORMED and _is_elementwise(distribution.bijector):
        return _transformed(distribution, _split(distribution.distribution, source))
    if name not in families.COPIES:
        return _strict(distribution, source)
    inner = _split(distribution.distribution, source)
    if name == "Independent":
        return inner
    return _Mended(inner, functools.partial(_terms_of_copies, distribution, inner))


def _terms_of_copies(distribution: Any, inner: Any, value: tf.Tensor) -> tf.Tensor:
    """For one of `families.COPIES`, whose component has been split into `inner`."""
    name, (batch, event) = family(distribution), families.shapes(distribution)
    base_batch, base_event = families.shapes(distribution.distribution)
    value = tf.broadcast_to(value, tf.broadcast_static_shape(value.shape, batch + event))
    first = value.shape.rank - event.rank
    if name == "Sample":  # The component takes the axes of the sample in front of its batch.
        axes = list(range(first, value.shape.rank - base_event.rank))
        front, move = list(range(len(axes))), tf.experimental.numpy.moveaxis
        return move(inner.log_prob(move(value, axes, front)), front, axes)
    if name == "BatchReshape":
        terms = inner.log_prob(tf.reshape(value, [-1, *base_batch, *event]))
        return tf.reshape(terms, value.shape[:first] + terms.shape[1 + base_batch.rank :])
    if name == "Masked":
        valid = tf.convert_to_tensor(distribution.validity_mask)
        filler = distribution.safe_sample_fn(distribution.distribution)
        terms = inner.log_prob(tf.where(valid[(..., *[tf.newaxis] * event.rank)], value, filler))
        return tf.where(valid[(..., *[tf.newaxis] * (terms.shape.rank - first))], terms, 0)
    return inner.log_prob(value)


def _transformed(distribution: Any, base: Any) -> Any:
    """A stand-in for a transformed distribution, given one for its base."""
    is_discrete = families.measure(distribution) != "continuous"
    base = _Mended(base, base.log_prob, is_discrete)
    rebuilt = tfd.TransformedDistribution(base, distribution.bijector)
    return _Mended(rebuilt, functools.partial(_transformed_log_prob, rebuilt, is_discrete))


def _is_elementwise(bijector: Any) -> bool:
    return bijector.forward_min_event_ndims == 0 and bijector.inverse_min_event_ndims == 0


def _folds(distribution: Any) -> bool:
    return isinstance(distribution.bijector, tfb.AbsoluteValue)


def _for_components(source: Source) -> Source:
    """A value in the support of a mixture need not be in that of each component."""
    return Source.ANYWHERE if source is Source.BIJECTOR else source


def _masked(log_density: tf.Tensor, inside: tf.Tensor) -> tf.Tensor:
    return tf.where(inside, log_density, -math.inf)


def _log_prob_in_range(distribution: Any, bijector: Any, value: State) -> tf.Tensor:
    """Masks the values at which `bijector` has no inverse."""
    result = distribution.log_prob(value)
    # Copies, or the bijector might answer from its cache.
    for part in tf.nest.flatten(bijector.inverse(tf.nest.map_structure(tf.identity, value))):
        axes = list(range(result.shape.rank, part.shape.rank))
        on_edge = tf.reduce_any(tf.math.is_inf(part), axes)
        outside = tf.reduce_any(tf.math.is_nan(part), axes) | (on_edge & tf.math.is_nan(result))
        result = _masked(result, ~outside)
    return result


def _surface_log_prob(distribution: Any, source: Source, value: tf.Tensor) -> tf.Tensor:
    if family(distribution) in families.SPHERES:
        size, signs_fit = tf.sqrt(tf.reduce_sum(value * value, -1)), True
    else:
        shares = tf.exp(value) if family(distribution) == families.LOG_SIMPLEX else value
        size, signs_fit = tf.reduce_sum(shares, -1), tf.reduce_all(shares >= 0, -1)
    return _masked(distribution.log_prob(value), (tf.abs(size - 1) <= source.slack) & signs_fit)


def _matrix_log_prob(distribution: Any, source: Source, value: tf.Tensor) -> tf.Tensor:
    name = family(distribution)
    product = OuterProduct(unit_diagonal=name != families.WISHART)
    if name == "CholeskyLKJ" or distribution.input_output_cholesky:
        factor, result = value, distribution.log_prob(value)
        if name != "CholeskyLKJ":  # TFP gives the density of the matrix, not of its factor.
            result += product.forward_log_det_jacobian(factor)
        misfit = value - tf.linalg.band_part(value, -1, 0)
    else:
        factor = product.inverse(value)  # From the cache, if the same bijector made the value.
        result = distribution.copy(input_output_cholesky=True).log_prob(factor)
        misfit = value - tf.linalg.matrix_transpose(value)
    inside = tf.reduce_all(tf.linalg.diag_part(factor) > 0, -1)
    if source is not Source.BIJECTOR:
        size = tf.reduce_max(tf.abs(value), [-2, -1])
        inside &= tf.reduce_max(tf.abs(misfit), [-2, -1]) <= source.slack * size
        if name != families.WISHART:
            variances = tf.reduce_sum(factor * factor, -1)
            inside &= tf.reduce_all(tf.abs(variances - 1) <= source.slack, -1)
    return _masked(result, inside)


def _inflated_log_prob(distribution: Any, source: Source, value: tf.Tensor) -> tf.Tensor:
    atom, base = distribution.components
    on_atom = atom.log_prob(value) > -math.inf
    of_atom = distribution.cat.log_prob(0)
    of_base = distribution.cat.log_prob(1) + log_prob(base, value, source)
    if families.measure(base) != "continuous":
        of_atom = tfp.math.log_add_exp(of_atom, of_base)
    return tf.where(on_atom, of_atom, of_base)


def _transformed_log_prob(distribution: Any, is_discrete: bool, value: State) -> tf.Tensor:
    result = distribution.log_prob(value)
    if _folds(distribution):
        if distribution.event_shape.rank:
            raise ValueError(
                "TFP's density of the absolute values of numbers that depend on each other is "
                "wrong. Make the signed numbers a part of the model, and use `tf.abs` on them."
            )
        if is_discrete:  # TFP counts both +0 and −0.
            result = tf.where(tf.equal(value, 0), result - math.log(2), result)
        result = _masked(result, value >= 0)
    # Outside the bijector's range, its inverse or its Jacobian is NaN.
    return _masked(result, ~tf.math.is_nan(result))


def _folded_log_prob(distribution: Any, source: Source, value: tf.Tensor) -> tf.Tensor:
    """TFP counts two of the 2^N vectors that have the same absolute values."""
    terms = pointwise(distribution, value, source)
    return tf.reduce_sum(terms, list(range(-distribution.event_shape.rank, 0)))


def _joint_log_prob(joint: Any, source: Source, value: State) -> tf.Tensor:
    """For a `value` whose parts all have the same axes in front of their events."""
    first, event = tf.nest.flatten(value)[0], tf.nest.flatten(joint.event_shape)[0]
    rank = first.shape.rank - event.rank
    mapped = max(rank - joint.batch_ndims, 0) if joint.use_vectorized_map else 0

    def total(value: State) -> tf.Tensor:
        def visit(conditional: Any, part: State) -> tuple[State, tf.Tensor]:
            term = log_prob(conditional, part, source)
            return part, tf.reduce_sum(term, list(range(rank - mapped, term.shape.rank)))

        return add(tf.nest.flatten(joints.step_through(joint, visit, value)[1]))

    if not mapped:
        return total(value)
    leading = states.shape_of(first)[:mapped]
    rows = tf.nest.map_structure(
        lambda x: tf.reshape(x, [math.prod(leading), *states.shape_of(x)[mapped:]]), value
    )
    return tf.reshape(batching.RowMap(total)(rows), states.shape_of(first)[:rank])
