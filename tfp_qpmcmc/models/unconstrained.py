"""A density in the coordinates that bijectors map onto its support."""

import abc
from collections.abc import Callable
from typing import Any

import tensorflow as tf
import tensorflow_probability as tfp
import tree

from tfp_qpmcmc.core import batching
from tfp_qpmcmc.core.states import State
from tfp_qpmcmc.distributions import simplexes, supports
from tfp_qpmcmc.models.density import Density, DensityWrapper

tfb = tfp.bijectors


class Coordinates(abc.ABC):
    """The map between the sampler's unconstrained coordinates and the user's.

    Attributes:
      constrain, unconstrain: `forward` and `inverse`, for rows.
      log_jacobian: of `constrain`, [N], for unconstrained rows.
      log_constant: the share of it that makes up for how TFP measures a simplex.
    """

    constrain: Callable[[State], State]
    unconstrain: Callable[[State], State]
    log_jacobian: Callable[[State], tf.Tensor]
    log_constant = 0.0

    def __init__(self) -> None:
        self.constrain = batching.RowMap(self.forward)
        self.unconstrain = batching.RowMap(self.inverse)
        self.log_jacobian = batching.RowMap(self._log_jacobian)

    @abc.abstractmethod
    def forward(self, state: State) -> State:
        """From the sampler's coordinates to the user's, for one state."""

    @abc.abstractmethod
    def inverse(self, state: State) -> State:
        """From the user's coordinates to the sampler's, for one state."""

    @abc.abstractmethod
    def _log_jacobian(self, state: State) -> tf.Tensor: ...

    def pull_back(self, model: Density) -> Density:
        """The density in the sampler's coordinates."""
        return Unconstrained(model, self)


class BijectorCoordinates(Coordinates):
    """Given by one bijector for a whole state like `template`, or a list from `by_part`."""

    def __init__(self, bijectors: Any, template: State) -> None:
        super().__init__()
        is_whole = isinstance(bijectors, tfb.Bijector)
        self._template, self._layout = template, 0 if is_whole else template
        self._bijectors = [bijectors] if is_whole else bijectors
        self.log_constant = sum(
            simplexes.log_constant(b, invert(b, x))
            for b, x in self._pairs(template)
            if b is not None
        )

    def forward(self, state: State) -> State:
        parts = [x if b is None else b.forward(x) for b, x in self._pairs(state)]
        return tf.nest.pack_sequence_as(self._template, tf.nest.flatten(parts))

    def inverse(self, state: State) -> State:
        parts = [x if b is None else invert(b, x) for b, x in self._pairs(state)]
        return tf.nest.pack_sequence_as(self._layout, parts) if self._is_split else parts[0]

    def _log_jacobian(self, state: State) -> tf.Tensor:
        terms = [log_jacobian(b, x) for b, x in self._pairs(state) if b is not None]
        return supports.add(terms) + self.log_constant

    @property
    def _is_split(self) -> bool:
        return tf.nest.is_nested(self._layout)

    def _pairs(self, state: State) -> list[tuple[Any, State]]:
        parts = tree.flatten_up_to(self._layout, state, False) if self._is_split else [state]
        return list(zip(self._bijectors, parts, strict=True))


class Unconstrained(DensityWrapper):
    """`inner` at the constrained rows, with the Jacobian."""

    def __init__(self, inner: Density, coordinates: Coordinates) -> None:
        super().__init__(inner)
        self._coordinates = coordinates

    def at_rows(self, rows: State) -> tf.Tensor:
        value = self._inner.at_rows(self._coordinates.constrain(rows))
        return value + tf.cast(self._coordinates.log_jacobian(rows), value.dtype)

    def check(self, state: State) -> None:
        self._inner.check(self._coordinates.forward(state))


def invert(bijector: Any, value: State) -> State:
    # Copies, or the bijector might answer this call or later ones from its cache.
    free = bijector.inverse(tf.nest.map_structure(tf.identity, value))
    return tf.nest.map_structure(tf.identity, free)


def log_jacobian(bijector: Any, free: State) -> tf.Tensor:
    """Of the forward map, for the whole of `free`."""
    ranks = tf.nest.map_structure(lambda part: part.shape.rank, free)
    return bijector.forward_log_det_jacobian(free, ranks)


def takes_whole_state(bijector: Any) -> bool:
    """Whether it is a TFP bijector of several parts."""
    is_bijector = isinstance(bijector, tfb.Bijector)
    return is_bijector and tf.nest.is_nested(bijector.inverse_min_event_ndims)


def by_part(bijector: Any, names: list[str], is_real: list[bool]) -> list[Any]:
    """A bijector or None for each part, from one for all real parts, a list or a dict."""
    if bijector is None or (isinstance(bijector, tfb.Bijector) and any(is_real)):
        parts = [bijector if real else None for real in is_real]
    elif isinstance(bijector, tfb.Bijector):
        parts = [bijector] * len(names)
    elif isinstance(bijector, dict) and set(bijector) <= set(names):
        parts = [bijector.get(name) for name in names]
    else:
        parts = list(bijector) if isinstance(bijector, list | tuple) else []
    if len(parts) != len(names) or not all(x is None or isinstance(x, tfb.Bijector) for x in parts):
        raise ValueError(
            f"`bijector` must be a TFP bijector, or a list or dict with one (or None) for each "
            f"of {names}, but got {bijector!r}."
        )
    return [None if isinstance(part, tfb.Identity) else part for part in parts]
