"""Which of TFP's distributions an object is, and of which others it is built."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any, Literal

import tensorflow as tf
import tensorflow_probability as tfp

from tfp_qpmcmc.core.states import State
from tfp_qpmcmc.distributions import joints

tfb, tfd = tfp.bijectors, tfp.distributions

Measure = Literal["continuous", "point", "discrete", "mixed"]

POINTS = {"Deterministic", "VectorDeterministic"}
SPHERES = {"PowerSpherical", "SphericalUniform", "VonMisesFisher"}
SIMPLEXES = {"Dirichlet", "FlatDirichlet", "RelaxedOneHotCategorical"}
LOG_SIMPLEX = "ExpRelaxedOneHotCategorical"
WISHART = "WishartLinearOperator"

# These copy, rearrange or map the draws of their `distribution`.
COPIES = {"BatchBroadcast", "BatchReshape", "Independent", "Masked", "Sample"}
TRANSFORMED = {"SinhArcsinh", "TransformedDistribution"}
# These draw from one of their components, chosen at random.
MIXTURES = {"HiddenMarkovModel", "Inflated", "Mixture", "MixtureSameFamily"}
# These build a component from their own draws.
RECURSIVE = {"Autoregressive", "MarkovChain"}

_COMPONENTS = {
    **dict.fromkeys(COPIES, "distribution"),
    "BatchConcat": "distributions",
    "Blockwise": "distributions",
    "HiddenMarkovModel": "observation_distribution",
    "Mixture": "components",
    "MixtureSameFamily": "components_distribution",
}
_DEFINING = {"_log_prob", "_prob", "_default_event_space_bijector"}


def family(distribution: Any) -> str:
    """The name of the TFP class that defines its density and support, or "" if a user's does."""
    # By name, since TFP swaps a public class for a private one when a component is a user's.
    for cls in type(distribution).__mro__:
        if _DEFINING & set(vars(cls)):
            is_tfps = cls.__module__.startswith("tensorflow_probability")
            return cls.__name__.lstrip("_") if is_tfps else ""
    return ""


def components(distribution: Any) -> list[Any]:
    """The distributions that its draws come from. Those that depend on a draw get a dummy."""
    name = family(distribution)
    if joints.is_joint(distribution):
        return tf.nest.flatten(joints.step_through(distribution, lambda d: (_dummy(d), d))[1])
    if name == "MarkovChain":
        prior = distribution.initial_state_prior
        return [prior, distribution.transition_fn(0, _dummy(prior))]
    if name == "Autoregressive":
        start = distribution.sample0
        return [distribution.distribution_fn(*([] if start is None else [start]))]
    if name == "Inflated":
        return list(distribution.components)
    if name in TRANSFORMED:
        return [distribution.distribution]
    if name in _COMPONENTS:
        return tf.nest.flatten(_arguments(distribution)[_COMPONENTS[name]])
    return []


def leaves(distribution: Any) -> list[Any]:
    """The components at every depth that have none of their own."""
    return [leaf for part in components(distribution) for leaf in leaves(part)] or [distribution]


def with_components(distribution: Any, change: Callable[[Any], Any]) -> Any:
    """The same construction from changed components; the same object if none has changed."""
    name, arguments = family(distribution), _arguments(distribution)
    if name in RECURSIVE:
        key = "transition_fn" if name == "MarkovChain" else "distribution_fn"
        changed: dict[str, Any] = {key: lambda *state: change(arguments[key](*state))}
        if name == "MarkovChain":
            changed["initial_state_prior"] = change(distribution.initial_state_prior)
    else:
        old = arguments[_COMPONENTS[name]]
        new = tf.nest.map_structure(change, old)
        if all(a is b for a, b in zip(tf.nest.flatten(old), tf.nest.flatten(new), strict=True)):
            return distribution
        changed = {_COMPONENTS[name]: new}
        if name == "Masked":  # The user's function may ask anything of the component.
            changed["safe_sample_fn"] = lambda _: distribution.safe_sample_fn(old)
    return getattr(tfd, name)(**{**arguments, **changed})


def is_composite(distribution: Any) -> bool:
    """Whether `with_components` can rebuild it."""
    return family(distribution) in {*_COMPONENTS, *RECURSIVE}


def is_normalized(distribution: Any) -> bool:
    """False if some component defines `_unnormalized_log_prob` in place of a density."""
    return all(map(_has_log_prob, leaves(distribution)))


def _has_log_prob(leaf: Any) -> bool:
    is_tfps = type(leaf).__module__.startswith("tensorflow_probability")
    if is_tfps or not hasattr(leaf, "_unnormalized_log_prob"):
        return True
    try:
        with contextlib.suppress(tf.errors.InvalidArgumentError):  # It checks its argument.
            leaf.log_prob(_dummy(leaf))
    except NotImplementedError:
        return False
    return True


def measure(distribution: Any) -> Measure:
    """Whether it has a density, one possible value, many, or both atoms and a density."""
    name, found = family(distribution), {measure(part) for part in components(distribution)}
    if not found:
        if name in POINTS:
            return "point"
        is_discrete = (
            any(cls.__name__ == "DiscreteDistributionMixin" for cls in type(distribution).__mro__)
            or name in ("PixelCNN", "PoissonLogNormalQuadratureCompound")
            or not all(dtype.is_floating for dtype in tf.nest.flatten(distribution.dtype))
        )
        return "discrete" if is_discrete else "continuous"
    if "point" in found and name in MIXTURES:
        found = found - {"point"} | {"discrete"}
    found = found - {"point"} or found
    return found.pop() if len(found) == 1 else "mixed"


def default_bijector(distribution: Any) -> Any:
    """TFP's bijector onto the support, which may be wrong, or None if it has none."""
    if family(distribution) == "InverseGaussian":  # TFP's is the same, but only for float32.
        negate = tfb.Scale(tf.constant(-1, distribution.dtype))
        return tfb.Chain([tfb.Softplus(), negate, tfb.Log(), tfb.Softplus()])
    try:
        return distribution.experimental_default_event_space_bijector()
    except NotImplementedError:
        return None
    except AttributeError:
        if any(default_bijector(part) is None for part in components(distribution)):
            return None  # TFP has tried to use that None.
        raise


def shapes(distribution: Any) -> tuple[tf.TensorShape, Any]:
    """The batch and event shapes, which an `Autoregressive` does not know of itself."""
    if family(distribution) == "Autoregressive":
        return shapes(components(distribution)[0])
    return tf.nest.flatten(distribution.batch_shape)[0], distribution.event_shape


def _arguments(distribution: Any) -> dict[str, Any]:
    """For the constructor of its family. A subclass records those of its own."""
    name = family(distribution)
    if type(distribution).__name__.lstrip("_") == name:
        return distribution.parameters
    keys = inspect.signature(getattr(tfd, name).__init__).parameters.keys() - {"parameters"}
    return {key: getattr(distribution, key) for key in keys if hasattr(distribution, key)}


def _dummy(distribution: Any) -> State:
    """A value with the shape of a draw. A real draw would put a sampler's loops in the graph."""
    if joints.is_joint(distribution):
        return joints.step_through(distribution, lambda part: (_dummy(part), None))[0]
    batch, events = shapes(distribution)
    return tf.nest.map_structure(
        lambda event, dtype: tf.cast(tf.fill(batch + event, dtype.is_floating), dtype),
        events,
        distribution.dtype,
    )
