"""What a pinned model says of its data, given draws of its other parts."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_qpmcmc.core import batching, rng, states, xla
from tfp_qpmcmc.core.states import State
from tfp_qpmcmc.distributions import joints, supports

_NUMBERS_AT_ONCE = 2**20


class Observations:
    """The pinned parts of a joint distribution. Results are dicts of arrays by their names.

    Args:
      pinned: the distribution.
      example: one state of its other parts.
    """

    def __init__(self, pinned: Any, example: State) -> None:
        self._pinned, self._example = pinned, example

    @functools.cached_property
    def data(self) -> dict[str, np.ndarray]:
        values = self._each(lambda _, value: value, tf.nest.flatten(self._example))
        return {name: np.asarray(value) for name, value in values.items()}

    def log_likelihood(self, draws: State) -> dict[str, np.ndarray]:
        """[chain, draw, observations...], for draws [chain, draw, ...]."""
        return self._over(draws, lambda parts, _: self._each(supports.pointwise, parts), None)

    def predict(self, draws: State, seed: tf.Tensor) -> dict[str, np.ndarray]:
        """New data, [chain, draw, ...]."""

        def replicate(parts: list[tf.Tensor], number: tf.Tensor) -> dict[str, tf.Tensor]:
            seeds = iter(rng.split(rng.fold_in(seed, number), n=len(self.data)))
            return self._each(lambda part, _: supports.sample(part, (), next(seeds)), parts)

        return self._over(draws, replicate, seed)

    def _each(self, fn: Callable[[Any, State], State], parts: Any) -> dict[str, tf.Tensor]:
        """`fn(conditional, data)` for each pinned part, with the others at the flat `parts`."""
        results: dict[str, tf.Tensor] = {}

        def observe(name: str, conditional: Any, value: State) -> None:
            result = fn(conditional, value)
            nested = tf.nest.is_nested(result)
            names = [f"{name}.{x}" for x in states.flat_names(result)] if nested else [name]
            results.update(zip(names, tf.nest.flatten(result), strict=True))

        state = tf.nest.pack_sequence_as(self._example, list(parts))
        joints.walk(self._pinned, lambda _, value: (value, None), state, observe=observe)
        return results

    def _over(self, draws: State, fn: Callable[..., Any], seed: Any) -> dict[str, np.ndarray]:
        """`fn(parts, number)` of each draw, a bounded number of draws at a time."""
        parts = tf.nest.flatten(draws)
        shape = parts[0].shape[:2]
        total = shape[0] * shape[1]
        if not total:
            return {}
        size = min(total, max(_NUMBERS_AT_ONCE // sum(x.size + 1 for x in self.data.values()), 1))

        def rows(first: int) -> list[tf.Tensor]:
            numbers = np.minimum(np.arange(first, first + size), total - 1)  # One shape for all.
            index = np.unravel_index(numbers, shape)
            return [*(tf.constant(part[index]) for part in parts), tf.constant(numbers)]

        def one(row: Any) -> Any:
            return fn(row[:-1], row[-1])

        example = rows(0)
        if seed is None:
            mapped = batching.fastest(one, example)
        else:  # A vectorised sampler need not give each row the numbers of its own seed.
            traced: Any = batching.trace(one, [x.shape[1:] for x in example], example)
            dtypes = tf.nest.map_structure(lambda x: x.dtype, traced.structured_outputs)
            mapped = xla.function(batching.looped(traced, dtypes))
        results: dict[str, np.ndarray] = {}
        for first in range(0, total, size):
            for name, tensor in mapped(rows(first)).items():
                block = tensor.numpy()[: total - first]
                if name not in results:
                    results[name] = np.empty((total, *block.shape[1:]), block.dtype)
                results[name][first : first + size] = block
        return {name: x.reshape(*shape, *x.shape[1:]) for name, x in results.items()}
