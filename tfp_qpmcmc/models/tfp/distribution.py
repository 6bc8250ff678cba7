"""Reading a TFP distribution as a target, pinned joint ones included."""

import contextlib
import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from tfp_qpmcmc.core import batching, rng, states
from tfp_qpmcmc.core.errors import SamplingWarning
from tfp_qpmcmc.core.states import State
from tfp_qpmcmc.distributions import families, joints, simplexes, supports
from tfp_qpmcmc.models import unconstrained
from tfp_qpmcmc.models.domains import INTEGER, OTHER, REAL, Domain, of_distribution
from tfp_qpmcmc.models.problem import Problem
from tfp_qpmcmc.models.tfp import default_bijectors, default_start
from tfp_qpmcmc.models.tfp.conditionals import DistributionDensity, ModelCoordinates, Part
from tfp_qpmcmc.models.tfp.model_prior import ModelPrior
from tfp_qpmcmc.models.unconstrained import BijectorCoordinates, Coordinates
from tfp_qpmcmc.proposals.base import proposals_by_part

tfb = tfp.bijectors


class _Survey(NamedTuple):
    """What is known of one conditional, given a draw of the parts before it."""

    conditional: Any
    example: State
    domain: Domain
    onto: Any  # The bijector onto its support, or None.


def from_distribution(
    target: Any, initial_state: State, bijector: Any, proposal: Any, is_released: bool = False
) -> Problem:
    """Args: is_released: keeps the K − 1 numbers that a simplex had in formats 1 and 2."""
    is_even = not is_released and bijector is None and proposal is None
    example = default_start.example(target)
    names, surveys = _names(target, example), _survey(target, example)
    domains = _domains(target, example, surveys)
    if type(bijector).__name__.startswith("_DefaultJointBijector"):
        bijector = None  # Ours is the same wherever TFP's is right.
    is_whole = unconstrained.takes_whole_state(bijector)
    is_real = [domain == REAL for domain in domains]
    bijectors = unconstrained.by_part(None if is_whole else bijector, names, is_real)
    choices = names, bijectors, proposals_by_part(proposal, names)

    # Where TFP has no bijector for some part, stored runs with the user's began at the draw.
    at_draw = bijector is not None and any(
        survey.domain == REAL and families.default_bijector(survey.conditional) is None
        for survey in surveys
    )
    centered, circular, auxiliary, corrections, pending = set(), set(), set(), [], iter(surveys)

    def visit(_: Any, name: Any, own: Any, proposals: Any) -> tuple[State, Part]:
        survey = next(pending)
        walks = all(x is None or x.needs_floats for x in tf.nest.flatten(proposals))
        _check_proposals(survey, name, tf.nest.flatten(proposals))
        part = _choose(survey, ", ".join(tf.nest.flatten(name)), own, bijector is not None, walks)
        part = dataclasses.replace(part, is_even=is_even)
        if walks and survey.onto is not None and not at_draw:
            centered.add(part)
        if part.is_automatic and default_bijectors.is_angle(survey.conditional, survey.onto):
            circular.add(name)
        if (chosen := part.bijector_for(survey.conditional)) is not None:
            if hasattr(chosen, "redrawn"):
                auxiliary.add(name)
            constant = simplexes.log_constant(chosen, chosen.inverse(survey.example))
            corrections.append(constant - simplexes.log_constant_in(*survey[:2]))
        return survey.example, part

    shares = [tf.nest.pack_sequence_as(example, each) for each in choices]
    model = DistributionDensity(target, joints.walk(target, visit, *shares)[1])
    coordinates: Coordinates | None = None
    if is_whole:
        coordinates = BijectorCoordinates(bijector, example)
        coordinates.log_constant -= simplexes.log_constant_in(target, example)
    elif corrections:
        coordinates = ModelCoordinates(model, sum(corrections))
    if initial_state is None:
        template = default_start.find_start(
            model, coordinates, default_start.origin(model, centered), domains
        )
    else:
        template = _like(initial_state, example, names)
    problem = Problem(model, template, coordinates, names, domains)
    problem.prior = ModelPrior(model, problem, bool(auxiliary) and not is_whole)
    problem.needs_positions = bool(auxiliary) and not is_released
    if circular and not is_whole:
        problem.angles = problem.by_axis([name in circular for name in names])
        for name, part in zip(names, tf.nest.flatten(template), strict=True):
            if name in circular:
                problem.periods[name] = np.multiply.outer([-np.pi, np.pi], np.ones(part.shape))
    return problem


def _survey(target: Any, example: State) -> list[_Survey]:
    """In the model's order."""
    surveys = []

    def visit(conditional: Any, value: State) -> tuple[State, None]:
        domain = of_distribution(conditional)
        onto = default_bijectors.onto(conditional) if domain == REAL else None
        if domain == REAL and not supports.is_known(conditional) and _draws_whole(conditional):
            domain = OTHER
        surveys.append(_Survey(conditional, value, domain, onto))
        return value, None

    joints.walk(target, visit, example)
    return surveys


def _draws_whole(distribution: Any) -> bool:
    """For a user's class, which may not say. A vague prior's huge floats are whole by accident."""
    draws = states.to_vector(distribution.sample(4, seed=rng.as_seed(0)), 1).numpy()
    return bool(np.all(np.abs(draws) < 1e6) and np.all(draws % 1 == 0))


def _domains(target: Any, example: State, surveys: list[_Survey]) -> list[Domain]:
    """For each part of the flat state."""
    domains = [INTEGER if s.domain.kind == "integer" else s.domain for s in surveys]
    parts = tf.nest.flatten(example)

    def find_bounds(parts: Any) -> Any:
        """A bound that is a constant of the graph does not depend on the other parts."""
        numbers = iter(range(len(domains)))

        def visit(conditional: Any, value: State) -> tuple[State, None]:
            number = next(numbers)
            if domains[number] == INTEGER and (found := of_distribution(conditional)) != OTHER:
                domains[number] = found
            return value, None

        joints.walk(target, visit, tf.nest.pack_sequence_as(example, list(parts)))
        return ()

    if INTEGER in domains:
        with contextlib.suppress(Exception):  # Tracing the density will explain the same error.
            batching.trace(find_bounds, [part.shape for part in parts], parts)
    numbers = iter(range(len(domains)))

    def label(_: Any, value: State) -> tuple[State, Any]:
        number = next(numbers)
        return value, tf.nest.map_structure(lambda _: number, value)

    return [domains[number] for number in tf.nest.flatten(joints.walk(target, label, example)[1])]


def _check_proposals(survey: _Survey, name: Any, proposals: list[Any]) -> None:
    if survey.domain == REAL or not any(x is not None and x.needs_floats for x in proposals):
        return
    if families.measure(survey.conditional) == "mixed":
        raise ValueError(
            f"The distribution of {name} is partly discrete and partly continuous, which this "
            "proposal cannot serve. Write it as two parts: an indicator and a continuous value."
        )
    raise ValueError(
        f"The distribution is discrete in {name}, which this proposal cannot serve. Leave out "
        "`proposal`, or give that part one for discrete values, such as BitFlip or IntegerWalk."
    )


def _choose(survey: _Survey, name: str, own: Any, any_given: bool, walks: bool) -> Part:
    """Settles one part's bijector.

    Args:
      survey, name: of the part.
      own: the user's bijector for it or None, in the structure of its value.
      any_given: whether the user passed `bijector`, which leaves the other parts as they are.
      walks: whether its proposal needs unconstrained coordinates.
    """
    conditional, example, domain, onto = survey
    if any(bijector is not None for bijector in tf.nest.flatten(own)):
        if not all(part.dtype.is_floating for part in tf.nest.flatten(example)) or (
            domain != REAL and supports.is_known(conditional)
        ):
            raise ValueError(f"{name} is discrete, and cannot have a bijector. Leave it out.")
        if tf.nest.is_nested(own):
            own = tfb.JointMap(
                tf.nest.map_structure(lambda x: tfb.Identity() if x is None else x, own)
            )
        if onto is not None and default_bijectors.known_fault(own):
            return Part(name, example, is_automatic=True)
        return Part(name, example, bijector=own)

    if walks and onto is not None:
        return Part(name, example, not any_given or default_bijectors.is_thin(conditional, onto))
    if walks and domain == REAL and not any_given:
        raise ValueError(
            f"There is no bijector known onto the support of {name}, {conditional}. Pass "
            "`bijector`: a dict of the constrained parts, or tfp.bijectors.Identity() if there "
            "are none."
        )
    if not (supports.is_known(conditional) or (any_given and domain == REAL)):
        warnings.warn(
            f"The support of {name} is unknown, and a density can be finite outside its support. "
            "The draws are right only if its `log_prob` is −inf there, or no proposal goes there.",
            SamplingWarning,
            stacklevel=2,
        )
    return Part(name, example)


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


def _names(target: Any, example: State) -> list[str]:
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
    return states.flat_names(example)
