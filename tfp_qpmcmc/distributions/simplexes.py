"""How a simplex is measured.

The density of K shares, such as a Dirichlet's, is that of all but the last. The Jacobian of TFP's
`SoftmaxCentered` measures the simplex's own surface, which is √K times as large.
"""

import math
from typing import Any

import tensorflow as tf
import tensorflow_probability as tfp
import tree

from tfp_qpmcmc.core.states import State
from tfp_qpmcmc.distributions import families, joints

tfb = tfp.bijectors


def log_constant(bijector: Any, free: State) -> float:
    """What the log-Jacobian of `bijector` at the whole of `free` lacks: −½ log K a simplex."""
    name, parameters = type(bijector).__name__.lstrip("_"), bijector.parameters or {}
    if isinstance(bijector, tfb.SoftmaxCentered):
        return -0.5 * math.log(free.shape[-1] + 1) * free.shape[:-1].num_elements()
    if name == "Chain":
        total = 0.0
        for step in reversed(bijector.bijectors):
            total, free = total + log_constant(step, free), step.forward(free)
        return total
    if name == "JointMap":
        parts = tree.flatten_up_to(bijector.bijectors, free, False)
        return sum(map(log_constant, tree.flatten(bijector.bijectors), parts))
    if name == "Blockwise":
        return sum(map(log_constant, bijector.bijectors, tf.split(free, bijector.block_sizes, -1)))
    if name == "Invert":
        return -log_constant(bijector.bijector, bijector.forward(free))
    if "jd" in parameters:  # TFP's default for a joint distribution.
        return _of_joint(parameters["jd"], bijector.forward(free))
    if name in ("BatchReshapeBijector", "BroadcastingBijector", "DefaultSampleBijector"):
        return log_constant(parameters.get("bijector") or parameters["base_bijector"], free)
    return 0.0


def log_constant_in(distribution: Any, value: State) -> float:
    """The share that the density of `value` holds already, if `SoftmaxCentered` transforms it."""
    if not _is_reshaped(distribution):
        return 0.0
    name, parts = families.family(distribution), families.components(distribution)
    if joints.is_joint(distribution):
        terms = joints.walk(distribution, lambda d, x: (x, log_constant_in(d, x)), value)[1]
        return sum(tf.nest.flatten(terms))
    if name == "Blockwise":
        sizes = [part.event_shape.num_elements() for part in parts]
        return sum(map(log_constant_in, parts, tf.split(value, sizes, -1)))
    if name in families.TRANSFORMED:
        base = distribution.bijector.inverse(value)
        return log_constant(distribution.bijector, base) + log_constant_in(parts[0], base)
    return log_constant_in(parts[0], value)


def _is_reshaped(distribution: Any) -> bool:
    """Whether a bijector changes the shape of some component. `Masked` looks after its own."""
    name, parts = families.family(distribution), families.components(distribution)
    if name in families.TRANSFORMED and distribution.event_shape != parts[0].event_shape:
        return True
    return name != "Masked" and any(map(_is_reshaped, parts))


def _of_joint(joint: Any, value: State) -> float:
    def visit(conditional: Any, part: State) -> tuple[State, float]:
        bijector = families.default_bijector(conditional)
        return part, log_constant(bijector, bijector.inverse(part))

    return sum(tf.nest.flatten(joints.walk(joint, visit, value)[1]))
