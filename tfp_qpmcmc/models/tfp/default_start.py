"""A start of positive density for a TFP distribution, when the user gives none."""

from typing import Any

import numpy as np
import tensorflow as tf

from tfp_qpmcmc.core import rng
from tfp_qpmcmc.core.states import State
from tfp_qpmcmc.distributions import families, joints
from tfp_qpmcmc.models.domains import REAL, Domain
from tfp_qpmcmc.models.problem import is_finite
from tfp_qpmcmc.models.tfp.conditionals import DistributionDensity, Part
from tfp_qpmcmc.models.tfp.default_bijectors import onto
from tfp_qpmcmc.models.unconstrained import Coordinates

_NUM_TRIES = 512


def example(distribution: Any) -> State:
    """A draw of the unpinned parts, or a value like one if TFP's sampler raises."""
    seed = rng.as_seed(0)

    def visit(conditional: Any) -> tuple[State, None]:
        if families.measure(conditional) == "discrete" or (bijector := onto(conditional)) is None:
            return conditional.sample(seed=seed), None
        shape = tf.TensorShape.concatenate(*families.shapes(conditional))
        return _at_zero(bijector, tf.zeros(shape, conditional.dtype)), None

    is_pinned = isinstance(distribution, joints.Pinned)
    try:
        return (distribution.sample_unpinned if is_pinned else distribution.sample)(seed=seed)
    except tf.errors.InvalidArgumentError:  # A vague prior drew a scale of 0, or the like.
        return joints.walk(distribution, visit)[0]


def origin(model: DistributionDensity, centered: set[Part]) -> State:
    """The `centered` parts at their unconstrained 0, since a vague prior's draw is a poor start."""

    def visit(conditional: Any, part: Part) -> tuple[State, None]:
        return _at_zero(onto(conditional), part.example) if part in centered else part.example, None

    return joints.walk(model.distribution, visit, model.parts)[0]


def find_start(
    model: DistributionDensity, coordinates: Coordinates | None, guess: State, domains: list[Domain]
) -> State:
    """`guess` if it will do, and else the best of many draws from the prior, or from beyond it."""
    free = guess if coordinates is None else coordinates.inverse(guess)
    if is_finite(free) and is_finite(model.log_prob(guess)):
        return guess

    density = model if coordinates is None else coordinates.pull_back(model)
    rows = model.sample(_NUM_TRIES, rng.as_seed(0))
    if rows is None:
        rows = tf.nest.map_structure(lambda part: tf.stack([part] * _NUM_TRIES), free)
    elif coordinates is not None:
        rows = tf.nest.map_structure(_finite_or_zero, coordinates.unconstrain(rows))
    for _ in range(2):
        values = density.at_rows(rows).numpy()
        if np.isfinite(values).any():
            best = _row(rows, np.argmax(np.where(np.isfinite(values), values, -np.inf)))
            return best if coordinates is None else coordinates.forward(best)
        rows = _scattered(rows, domains)
        if coordinates is not None:  # A point that rounds onto a bound is no start.
            rows = coordinates.unconstrain(coordinates.constrain(rows))

    faults = [f"{term:g} for {name}" for name, term in model.terms(guess) if not is_finite(term)]
    if not isinstance(model.distribution, joints.Pinned):
        raise ValueError(
            "The model has no finite log-density at its own draws or around them: it is "
            f"{' and '.join(faults) or 'outside the bijector'}. Check its parameters, or pass an "
            "`initial_state`."
        )
    raise ValueError(
        f"The model has no finite log-density at any of {2 * _NUM_TRIES:,} points from its prior "
        f"and around it. At the first it is {' and '.join(faults) or 'outside the bijector'}. "
        "Check that the data lie in the support of their distribution. If they can, pass an "
        "`initial_state` at which they do."
    )


def _at_zero(bijector: Any, like: State) -> State:
    return bijector.forward(tf.nest.map_structure(tf.zeros_like, bijector.inverse(like)))


def _finite_or_zero(part: tf.Tensor) -> tf.Tensor:
    """For numbers that were drawn on the edge of the bijector's range, or beyond it."""
    return tf.where(tf.math.is_finite(part), part, 0) if part.dtype.is_floating else part


def _row(rows: State, number: Any) -> State:
    return tf.nest.map_structure(lambda part: part[number], rows)


def _scattered(rows: State, domains: list[Domain]) -> State:
    """Moves real and integer parts by 1 to 10,000, for data that the prior did not expect."""
    generator, parts = np.random.default_rng(0), tf.nest.flatten(rows)
    moved = []
    for part, domain in zip(
        parts, domains if len(domains) == len(parts) else [REAL] * len(parts), strict=True
    ):
        each_row = [_NUM_TRIES] + [1] * (part.shape.rank - 1)
        step = generator.normal(size=each_row) * 10 ** generator.uniform(0, 4, each_row)
        if domain.kind in ("real", "integer"):
            step *= generator.integers(2, size=each_row)  # Often only one part has to move.
            part += tf.cast(step if domain.kind == "real" else step.round(), part.dtype)
        moved.append(part)
    return tf.nest.pack_sequence_as(rows, moved)
