"""A target of one chain's state, turned into one of all chains in unconstrained space."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
import tree

from tfp_qpmcmc import batching, rng, states, targets
from tfp_qpmcmc.proposals.base import Proposal, check_dtypes
from tfp_qpmcmc.sampling.numpy_target import NumpyTarget
from tfp_qpmcmc.states import State
from tfp_qpmcmc.supports import mask_outside, support_bijector
from tfp_qpmcmc.xla import under_xla

tfb = tfp.bijectors


class Problem:
    """What is sampled, and in which coordinates.

    Attributes:
      start: one chain's state, unconstrained.
      template: the same point in the user's coordinates and structure.
      names: of the parts of `template`.
      batching: the `target_batching` that `log_prob` needs.
    """

    def __init__(
        self, fn: Callable[..., Any], template: State, bijector: Any, names: list[str] | None = None
    ) -> None:
        self._fn = fn
        self.template = states.as_tensors(template)
        self.names = names or _names(self.template)
        self.batching = "broadcast" if isinstance(fn, NumpyTarget) else "auto"
        self._bijector = None if bijector is None else _joint_bijector(bijector, self.template)
        self._graphs: dict[tuple[Any, ...], batching.PartsFn] = {}
        self.start = self.template
        if self._bijector is not None:
            self.start = tf.nest.map_structure(tf.identity, self._bijector.inverse(self.template))
        self._check()

    def log_prob(self, *parts: Any, **named_parts: Any) -> tf.Tensor:
        """The unconstrained log-target, [chains], called as the kernel calls a target."""
        flat = tf.nest.flatten(named_parts or parts)
        if not isinstance(self._fn, NumpyTarget):
            return self._mapped(self._one_log_prob, flat)
        # The callback takes all proposals of all chains at once.
        first = tf.nest.flatten(self.start)[0]
        leading = states.shape_of(flat[0])[: flat[0].shape.rank - first.shape.rank]
        rows = [tf.reshape(x, [math.prod(leading), *x.shape[len(leading) :]]) for x in flat]
        value = self._fn.at_rows(tf.nest.pack_sequence_as(self.template, self.constrain(rows)))
        if self._bijector is not None:
            value += tf.cast(self._mapped(self._one_log_jacobian, rows), value.dtype)
        return tf.reshape(value, leading)

    def constrain(self, state: State) -> list[tf.Tensor]:
        """The parts in the user's coordinates, for unconstrained parts with a chain axis."""
        parts = tf.nest.flatten(state)
        if self._bijector is None:
            return parts
        return tf.nest.flatten(
            states.from_vector(self._mapped(self._one_constrained, parts), self.template, 0)
        )

    def _forward(self, parts: Sequence[tf.Tensor]) -> State:
        state = tf.nest.pack_sequence_as(self.start, list(parts))
        if self._bijector is None:
            return state
        return tf.nest.pack_sequence_as(
            self.template, tf.nest.flatten(self._bijector.forward(state))
        )

    def _one_constrained(self, parts: Sequence[tf.Tensor]) -> tf.Tensor:
        return states.to_vector(self._forward(parts), 0)

    def _one_log_jacobian(self, parts: Sequence[tf.Tensor]) -> tf.Tensor:
        assert self._bijector is not None
        state = tf.nest.pack_sequence_as(self.start, list(parts))
        ranks = tf.nest.map_structure(lambda part: part.shape.rank, state)
        return self._bijector.forward_log_det_jacobian(state, ranks)

    def _one_log_prob(self, parts: Sequence[tf.Tensor]) -> tf.Tensor:
        value = targets.log_prob(self._fn, self._forward(parts))
        if value.shape.num_elements() not in (1, None):
            raise ValueError(
                "The target must return one number for one chain's state, but returned shape "
                f"{value.shape}. Sum it, and leave the chain axis out of `initial_state`."
            )
        value = tf.reshape(value, [])
        if self._bijector is not None:
            value += tf.cast(self._one_log_jacobian(parts), value.dtype)
        return value

    def _mapped(self, one: batching.PartsFn, rows: list[tf.Tensor]) -> tf.Tensor:
        key = (one.__name__, rows[0].shape[0], under_xla())
        if key not in self._graphs:
            self._graphs[key] = batching.fastest(one, rows)
        return self._graphs[key](rows)

    def _check(self) -> None:
        parts = tf.nest.flatten(self.start)
        if not all(np.isfinite(part).all() for part in parts):
            raise ValueError(
                "`initial_state` must be finite, and strictly inside the range of the bijector, "
                f"but is {tf.nest.map_structure(np.asarray, self.template)}."
            )
        self._one_log_prob(parts)  # The target's own errors come out here, undisguised.
        try:
            batching.trace(self._one_log_prob, [part.shape for part in parts], parts)
        except (TypeError, AttributeError, NotImplementedError, ValueError) as error:
            raise TypeError(
                "The target runs on real values but cannot be traced by TensorFlow. "
                "If it uses NumPy or SciPy, pass `qp.from_numpy(target)`."
            ) from error


def make_problem(target: Any, initial_state: State, bijector: Any, proposal: Proposal) -> Problem:
    """Reads the arguments of `sample`."""
    if isinstance(
        target,
        tfp.distributions.Distribution | tfp.experimental.distributions.JointDistributionPinned,
    ):
        return _from_distribution(target, initial_state, bijector, proposal.needs_floats)
    if not callable(target):
        raise TypeError(f"`target` must be a function or a TFP distribution, but got {target!r}.")
    if initial_state is None:
        raise ValueError("A function as `target` needs an `initial_state`: one chain's state.")
    check_dtypes(proposal, states.as_tensors(initial_state))
    return Problem(target, initial_state, bijector)


def _from_distribution(
    target: Any, initial_state: State, bijector: Any, continuous: bool
) -> Problem:
    draw = target.sample_unpinned if hasattr(target, "sample_unpinned") else target.sample
    examples = [draw(seed=rng.as_seed(number)) for number in range(4)]
    template, names = examples[0], _distribution_names(target, examples[0])
    whole = [
        name
        for name, *draws in zip(names, *map(tf.nest.flatten, examples), strict=True)
        if _are_whole(np.array(draws, np.float64))
    ]
    if whole and continuous:
        raise ValueError(
            f"The distribution is discrete in {', '.join(whole)}, which this proposal cannot "
            "serve. Pass BitFlip, Independence or Conditional as `proposal`."
        )

    support = None if whole else support_bijector(target)
    if initial_state is not None:
        template = _like(initial_state, template, names)
    elif continuous and support is not None:  # A draw from a vague prior is a poor start.
        template = support.forward(tf.nest.map_structure(tf.zeros_like, support.inverse(template)))
    if bijector is None and continuous:
        bijector, support = support, None

    def log_prob(*parts: Any, **named_parts: Any) -> tf.Tensor:
        state = tf.nest.pack_sequence_as(template, tf.nest.flatten(named_parts or parts))
        value = target.unnormalized_log_prob(state)
        if not tf.nest.is_nested(state):
            value = tf.reduce_sum(value)  # A batch is sampled as independent parts of one state.
        return mask_outside(value, state, support)

    return Problem(log_prob, template, bijector, names)


def _are_whole(draws: np.ndarray) -> bool:
    """TFP has no test for discreteness. Huge floats, as vague priors draw, are whole by accident."""
    return bool(np.all(np.abs(draws) < 1e6) and np.all(draws % 1 == 0))


def _like(initial_state: State, template: State, names: list[str]) -> State:
    """`initial_state` in the distribution's structure and dtypes. A dict goes by the names."""
    expected = tf.nest.flatten(template)
    given = [initial_state]
    if isinstance(initial_state, dict) or hasattr(initial_state, "_asdict"):
        named = initial_state if isinstance(initial_state, dict) else initial_state._asdict()
        given = [named[name] for name in names] if set(named) == set(names) else []
    elif tf.nest.is_nested(template) and not isinstance(template, dict):
        given = list(initial_state) if tf.nest.is_nested(initial_state) else given
    if [np.shape(x) for x in given] != [tuple(x.shape) for x in expected]:
        shapes = {name: tuple(x.shape) for name, x in zip(names, expected, strict=True)}
        raise ValueError(
            f"`initial_state` must be one chain's state, with these parts and shapes: {shapes}, "
            f"but got {initial_state!r}."
        )
    parts = [tf.cast(np.asarray(x), like.dtype) for x, like in zip(given, expected, strict=True)]
    return tf.nest.pack_sequence_as(template, parts)


def _names(state: State) -> list[str]:
    """Keys and field names where there are any, and x or x0, x1, … elsewhere."""
    names = [".".join(map(str, path)) for path, _ in tree.flatten_with_path(state)]
    return [name if name and not name[0].isdigit() else f"x{name}" for name in names]


def _distribution_names(target: Any, example: State) -> list[str]:
    joint = getattr(target, "distribution", target) if hasattr(target, "pins") else target
    if (
        isinstance(example, list | tuple)
        and not hasattr(example, "_fields")
        and hasattr(joint, "resolve_graph")
    ):
        names = [
            name for name, _ in joint.resolve_graph() if name not in getattr(target, "pins", {})
        ]
        if len(set(names)) == len(tf.nest.flatten(example)):
            return names
    return _names(example)


def _joint_bijector(bijector: Any, state: State) -> Any:
    """One bijector for the whole state, from one for all parts or a nest with None for identity."""
    if isinstance(bijector, tfb.Bijector):
        if tf.nest.is_nested(bijector.inverse_min_event_ndims) or not tf.nest.is_nested(state):
            return bijector
        bijector = [bijector] * len(tf.nest.flatten(state))
    names = _names(state)
    if isinstance(bijector, dict) and set(bijector) <= set(names):
        parts = [bijector.get(name) for name in names]
    else:
        parts = list(bijector) if isinstance(bijector, list | tuple) else []
    if len(parts) != len(names) or not all(x is None or isinstance(x, tfb.Bijector) for x in parts):
        raise ValueError(
            f"`bijector` must be a TFP bijector, or a list or dict with one (or None) for each "
            f"of {names}, but got {bijector!r}."
        )
    parts = [tfb.Identity() if x is None else x for x in parts]
    return (
        tfb.JointMap(tf.nest.pack_sequence_as(state, parts))
        if tf.nest.is_nested(state)
        else parts[0]
    )
