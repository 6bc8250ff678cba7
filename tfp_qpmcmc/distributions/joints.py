"""Running a joint distribution's model one conditional at a time.

TFP's public methods need all the values at once, but a part's support can depend on the parts
before it. This file alone uses the hooks that TFP's joint distributions implement.
"""

from collections.abc import Callable
from typing import Any

import tensorflow as tf
import tensorflow_probability as tfp

from tfp_qpmcmc.core.states import State

Pinned = tfp.experimental.distributions.JointDistributionPinned
Joint = tfp.distributions.JointDistribution

Visit = Callable[..., tuple[State, Any]]
Observe = Callable[[str, Any, State], None]


def is_joint(distribution: Any) -> bool:
    return isinstance(distribution, Joint | Pinned)


def step_through(
    joint: Any, visit: Visit, *given: Any, observe: Observe | None = None
) -> tuple[State, Any]:
    """Visits the conditionals of `joint` in the model's order.

    Args:
      joint: pinned or not.
      visit: takes an unpinned conditional and its share of each of `given`. Returns the value
        that the model goes on with, and any output.
      given: each in the structure of the unpinned parts.
      observe: takes the name, the conditional and the value of a pinned part.

    Returns:
      The values and the outputs, each in the structure of the unpinned parts.
    """
    pins, whole = (joint.pins, joint.distribution) if isinstance(joint, Pinned) else ({}, joint)
    names = iter(whole._flat_resolve_names() if pins else ())
    shares = [iter(joint._model_flatten(each)) for each in given]
    model, value = whole._model_coroutine(), None
    values: list[State] = []
    outputs: list[Any] = []
    while True:
        try:
            conditional = model.send(value)
        except StopIteration:
            return joint._model_unflatten(values), joint._model_unflatten(outputs)
        if isinstance(conditional, Joint.Root):
            conditional = conditional.distribution
        name = next(names, "")
        if name in pins:
            value = tf.nest.map_structure(tf.convert_to_tensor, pins[name])
            if observe is not None:
                observe(name, conditional, value)
        else:
            value, output = visit(conditional, *map(next, shares))
            values.append(value)
            outputs.append(output)


def walk(
    distribution: Any, visit: Visit, *given: Any, observe: Observe | None = None
) -> tuple[State, Any]:
    """`step_through`, into nested joints too. Any other distribution is its own only part."""
    if not is_joint(distribution):
        return visit(distribution, *given)

    def enter(conditional: Any, *shares: Any) -> tuple[State, Any]:
        return walk(conditional, visit, *shares, observe=observe)

    return step_through(distribution, enter, *given, observe=observe)
