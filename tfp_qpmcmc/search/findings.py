"""The first half of the warm-up: all that is learned from the target before the chains run."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tfp_qpmcmc.models.evaluator import Evaluator
from tfp_qpmcmc.proposals.mixture.approximation import Approximation
from tfp_qpmcmc.search import placement, probes
from tfp_qpmcmc.search.defaults import Defaults
from tfp_qpmcmc.search.learned import Learned
from tfp_qpmcmc.search.learning import learn
from tfp_qpmcmc.search.probes import Evaluate
from tfp_qpmcmc.search.scouts import SearchSpace, Walkers

# A random walk finds scales within this factor of 1 by itself, and better than a probe from afar.
_ORDINARY = 30


class SearchOptions(NamedTuple):
    """What a search is asked for."""

    starts: np.ndarray  # The user's: [1, D], or [chains, D] if `each_chain`.
    each_chain: bool
    num_chains: int
    movable: np.ndarray  # [D], bool: the real numbers.
    waves: list[int]  # Of scouts; none if no mixture is wanted.
    defaults: Defaults


@dataclasses.dataclass(frozen=True, eq=False)
class Findings:
    """Arrays only, so that a checkpoint can hold it.

    Attributes:
      starts: one for each chain.
      scales: a first guess of the target's deviations, [D].
      units: the distances that are ordinary for each number, [D].
      learned: None if no mixture was asked for, or none could be fitted.
      log_weights: log π − log q at independent draws from the mixture, for the evidence.
    """

    starts: Walkers
    scales: np.ndarray
    units: np.ndarray
    learned: Learned | None
    log_weights: np.ndarray
    num_evaluations: int

    def to_arrays(self) -> dict[str, Any]:
        arrays = {**vars(self), **_prefixed("starts", self.starts._asdict())}
        if self.learned is not None:
            arrays = self.learned._asdict() | self.learned.approximation.to_arrays() | arrays
        return {k: v for k, v in arrays.items() if k not in ("starts", "learned", "approximation")}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Findings":
        known: dict[str, Any] = {k: v.item() if v.ndim == 0 else v for k, v in arrays.items()}
        known["starts"], known["learned"] = Walkers(**_under("starts", known)), None
        if "shares" in known:
            known["approximation"] = Approximation.from_arrays(known)
            known.setdefault("points", known.get("walkers.points"))  # Its name in format 2.
            known["learned"] = Learned(**{k: known[k] for k in Learned._fields if k in known})
        return cls(*(known[field.name] for field in dataclasses.fields(cls)))


def _prefixed(prefix: str, arrays: dict[str, Any]) -> dict[str, Any]:
    return {f"{prefix}.{name}": x for name, x in arrays.items()}


def _under(prefix: str, arrays: dict[str, Any]) -> dict[str, Any]:
    return {k.partition(".")[2]: x for k, x in arrays.items() if k.startswith(f"{prefix}.")}


def search(
    evaluator: Evaluator, attempt: Evaluate, options: SearchOptions, given: Walkers, seed: Any
) -> Findings:
    """Probes the target, sends the scouts, and places the chains.

    Args:
      attempt: evaluates as `evaluator.attempt` does.
      given: the user's starts, with their log-targets.
    """

    def evaluate(points: np.ndarray) -> np.ndarray:
        levels = attempt(points)
        return np.where(levels < np.inf, levels, -np.inf)

    random = np.random.default_rng(np.asarray(seed).view(np.uint32))
    if not options.each_chain:
        given = placement.inside_support(evaluate, given, options.movable, random)
    point, level = given.points[given.levels.argmax()], given.levels.max()
    learned = None
    # Scouts go where sums overflow, and whatever is not finite there counts as impossible.
    with np.errstate(all="ignore"):
        scales = probes.local_scales(evaluate, point, level, options.movable)
        units = probes.units(point, scales)
        if options.waves:
            problem = evaluator.problem
            space = SearchSpace(
                given.take(np.argsort(-given.levels, kind="stable")),
                scales,
                units,
                problem.bounded,
                problem.prior,
                problem.angles,
                [tuple(part.shape) for part in tf.nest.flatten(problem.start)],
            )
            learned = learn(evaluate, space, options.waves, options.defaults, random)

    scales = scales / np.clip(scales, 1 / _ORDINARY, _ORDINARY)
    if learned is not None:
        starts = placement.in_different_modes(evaluate, learned, options.num_chains, random)
    elif options.each_chain:
        starts = given
    else:
        starts = placement.dispersed(
            evaluate, given, scales * options.movable, options.num_chains, seed
        )
    log_weights = np.empty(0) if learned is None else learned.log_weights
    return Findings(starts, scales, units, learned, log_weights, evaluator.num_evaluations)
