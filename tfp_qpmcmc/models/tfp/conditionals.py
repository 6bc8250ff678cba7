"""A TFP distribution as a density and as coordinates, each in one pass through its model."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from tfp_qpmcmc.core import batching, rng, xla
from tfp_qpmcmc.core.states import State
from tfp_qpmcmc.distributions import families, joints, supports
from tfp_qpmcmc.distributions.supports import Source
from tfp_qpmcmc.models.density import Density
from tfp_qpmcmc.models.tensorflow_function import TracedDensity
from tfp_qpmcmc.models.tfp.default_bijectors import evenly_onto, onto
from tfp_qpmcmc.models.tfp.observations import Observations
from tfp_qpmcmc.models.unconstrained import Coordinates, Unconstrained, invert, log_jacobian


@dataclasses.dataclass(frozen=True, eq=False)
class Part:
    """How one unpinned conditional is sampled.

    Attributes:
      name: for messages.
      example: a draw.
      is_automatic: whether it gets the bijector `onto` its support.
      bijector: otherwise the user's, or None to leave it as it is.
      is_even: whether an automatic one maps `evenly_onto` the support.
    """

    name: str
    example: State
    is_automatic: bool = False
    bijector: Any = None
    is_even: bool = False

    def bijector_for(self, conditional: Any) -> Any:
        if not self.is_automatic:
            return self.bijector
        return evenly_onto(conditional) if self.is_even else onto(conditional)


class DistributionDensity(TracedDensity):
    """The normalised log-density of a distribution, with its pinned parts, and −inf outside.

    A batch is sampled as independent parts of one state.

    Attributes:
      parts: a `Part` for each unpinned conditional, in the structure of the distribution.
    """

    def __init__(self, distribution: Any, parts: Any) -> None:
        super().__init__(self.log_prob)
        self.distribution, self.parts = distribution, parts

    def log_prob(self, state: State, is_free: bool = False, with_data: bool = True) -> tf.Tensor:
        """For one state, which `is_free` if it is in the sampler's coordinates."""
        return supports.add([term for _, term in self.terms(state, is_free, with_data)])

    def terms(
        self, state: State, is_free: bool = False, with_data: bool = True
    ) -> list[tuple[str, tf.Tensor]]:
        """The scalars that `log_prob` adds, each with the name of its part."""
        terms = []

        def visit(conditional: Any, part: Part, value: State) -> tuple[State, None]:
            bijector = part.bijector_for(conditional) if is_free else None
            if bijector is not None:
                terms.append((part.name, log_jacobian(bijector, value)))
                value = bijector.forward(value)
            if is_free and part.is_automatic:
                # A point's density tests for equality, which XLA's rounding could break.
                if families.measure(conditional) != "point":
                    term = supports.log_prob(conditional, value, Source.BIJECTOR)
                    terms.append((part.name, tf.reduce_sum(term)))
                return value, None
            term = tf.reduce_sum(supports.log_prob(conditional, value))
            terms.append((part.name, term))
            # The model goes on with a possible value, since it might raise at another.
            possible = functools.partial(tf.where, term > -math.inf)
            return _map(possible, value, part.example), None

        def observe(name: str, conditional: Any, value: State) -> None:
            term = supports.log_prob(conditional, value, Source.DATA)
            ranks = term.shape.rank, families.shapes(conditional)[0].rank
            if None not in ranks and ranks[0] > ranks[1] and term.shape.num_elements() != 1:
                raise ValueError(
                    f"The data pinned to {name} have more axes than a draw of {conditional}. "
                    "For repeated observations, wrap it in `tfd.Sample(distribution, count)`."
                )
            terms.append((f"the data pinned to {name}", tf.reduce_sum(term)))

        joints.walk(
            self.distribution, visit, self.parts, state, observe=observe if with_data else None
        )
        return terms

    @functools.cached_property
    def unnormalized_parts(self) -> list[str]:
        names = []

        def note(name: str, conditional: Any, _: State) -> None:
            if not families.is_normalized(conditional):
                names.append(name)

        def visit(conditional: Any, part: Part) -> tuple[State, None]:
            note(part.name, conditional, None)
            return part.example, None

        joints.walk(self.distribution, visit, self.parts, observe=note)
        return names

    def observations(self, example: State) -> Observations | None:
        is_pinned = isinstance(self.distribution, joints.Pinned)
        return Observations(self.distribution, example) if is_pinned else None

    @batching.quietly(batching.RETRACING)
    def sample(self, num_rows: int, seed: tf.Tensor) -> State | None:
        """Rows drawn from the model before it has seen its data, or None if that fails."""
        try:
            if not joints.is_joint(self.distribution):
                return supports.sample(self.distribution, num_rows, seed)
            return self._sample_rows(rng.fold_in(rng.as_seed(seed), tf.range(num_rows)))
        except (tf.errors.InvalidArgumentError, NotImplementedError, ValueError):
            # A vague prior drew a scale of 0 or the like, or a user's class has no sampler.
            return None

    @functools.cached_property
    def _sample_rows(self) -> Callable[[tf.Tensor], State]:
        """One draw at a time, since many models that TFP accepts go wrong on a batch."""
        example = tf.nest.map_structure(lambda part: part.example, self.parts)

        def draw(seeds: Any) -> State:
            pending = iter(rng.split(seeds[0], n=len(tf.nest.flatten(self.parts))))

            def visit(conditional: Any, part: Part) -> tuple[State, None]:
                value = supports.sample(conditional, (), next(pending))
                return _map(lambda x, y: tf.ensure_shape(x, y.shape), value, part.example), None

            return joints.walk(self.distribution, visit, self.parts)[0]

        loop = batching.looped(draw, tf.nest.map_structure(lambda x: x.dtype, example))
        spec = tf.TensorSpec([None, 2], tf.int32)
        return xla.function(lambda seeds: loop([seeds])).get_concrete_function(spec)


class ModelCoordinates(Coordinates):
    """Each part's bijector, made from its conditional given the parts before it."""

    def __init__(self, model: DistributionDensity, log_constant: float) -> None:
        super().__init__()
        self._model, self.log_constant = model, log_constant

    def forward(self, state: State) -> State:
        return self._walk(state, lambda bijector, free: (bijector.forward(free), None))[0]

    def inverse(self, state: State) -> State:
        return self._walk(state, lambda bijector, value: (value, invert(bijector, value)))[1]

    def _log_jacobian(self, state: State) -> tf.Tensor:
        terms = []

        def step(bijector: Any, free: State) -> tuple[State, None]:
            terms.append(log_jacobian(bijector, free))
            return bijector.forward(free), None

        self._walk(state, step)
        return supports.add(terms) + self.log_constant

    def redrawn(self, state: State, seed: tf.Tensor) -> State:
        """One unconstrained state, with new auxiliary variables, which `inverse` cannot know."""
        seeds = iter(rng.split(seed, n=len(tf.nest.flatten(state))))

        def step(bijector: Any, free: State) -> tuple[State, State]:
            has_one = hasattr(bijector, "redrawn")
            return bijector.forward(free), bijector.redrawn(free, next(seeds)) if has_one else free

        return self._walk(state, step)[1]

    def pull_back(self, model: Density) -> Density:
        return _InOnePass(self._model, self)

    def _walk(self, state: State, step: joints.Visit) -> tuple[State, Any]:
        def visit(conditional: Any, part: Part, value: State) -> tuple[State, Any]:
            bijector = part.bijector_for(conditional)
            return (value, value) if bijector is None else step(bijector, value)

        return joints.walk(self._model.distribution, visit, self._model.parts, state)


class _InOnePass(Unconstrained):
    """Traces the model once, and not for the values, the Jacobian and the density in turn."""

    def __init__(self, model: DistributionDensity, coordinates: Coordinates) -> None:
        super().__init__(model, coordinates)
        self._traced = TracedDensity(
            lambda state: model.log_prob(state, is_free=True) + coordinates.log_constant
        )

    def at_rows(self, rows: State) -> tf.Tensor:
        return self._traced.at_rows(rows)

    def check(self, state: State) -> None:
        self._traced.check(state)


def _map(fn: Callable[..., Any], *values: State) -> State:
    return tf.nest.map_structure(fn, *values, check_types=False)
