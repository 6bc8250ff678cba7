"""From the user's choices and the findings to the moves that the chains will make."""

import dataclasses
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_qpmcmc.kernel.sweep import Move
from tfp_qpmcmc.models.evaluator import start_point
from tfp_qpmcmc.models.problem import Problem
from tfp_qpmcmc.proposals import Proposal, StudentTMixture
from tfp_qpmcmc.proposals.mixture import pool_size
from tfp_qpmcmc.proposals.mixture.approximation import Approximation
from tfp_qpmcmc.proposals.mixture.factor_moves import FactorRedraw, ProductJump
from tfp_qpmcmc.proposals.mixture.framed import Framed
from tfp_qpmcmc.proposals.mixture.pool_size import POOR_FIT
from tfp_qpmcmc.proposals.mixture.product import Factor
from tfp_qpmcmc.proposals.mixture.sparse_walk import SparseWalk
from tfp_qpmcmc.search.defaults import defaults_for
from tfp_qpmcmc.search.findings import Findings, SearchOptions
from tfp_qpmcmc.selectors import Selector
from tfp_qpmcmc.tuning.moves import moves_for
from tfp_qpmcmc.tuning.windows import MAX_DENSE_DIMENSION

INDEPENDENT = 1000.0  # The step size at which a mixture's proposals forget the state.
_SLOW = 2.5  # The autocorrelation time to settle for, where nearly independent draws are dear.
_WALK_SIZE, _NUM_WALKS = 24, 5
_MANY_MODES = 5


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """What the chains do.

    Attributes:
      moves: made in turn in each step.
      num_warmup: steps in which the step sizes and the walk's covariance are tuned.
      step_size: where that tuning starts.
      scales: where the walk's deviations start, [D].
      approximation: the learned one, from which the first move then proposes.
    """

    moves: tuple[Move, ...]
    num_warmup: int
    step_size: float
    scales: np.ndarray
    approximation: Approximation | None = None


def own_moves(
    problem: Problem, proposal: Any, selector: Selector, num_proposals: int | None
) -> tuple[Move, ...]:
    """The moves that need no mixture: the user's, or each part's own. P is None for automatic."""
    defaults = defaults_for(problem.density)
    return moves_for(problem, proposal, num_proposals, defaults, lambda x: _suited(x, selector))


def real_numbers(problem: Problem, moves: tuple[Move, ...]) -> np.ndarray:
    """Which of the state's numbers, [D], have a continuous proposal."""
    return np.any([numbers_of(problem, x) & x.proposal.needs_floats for x in moves], axis=0)


def numbers_of(problem: Problem, move: Move) -> np.ndarray:
    """Which of the state's numbers, [D], `move` changes."""
    sizes = [part.shape.num_elements() for part in tf.nest.flatten(problem.start)]
    return np.repeat([move.parts is None or i in move.parts for i in range(len(sizes))], sizes)


def search_options(
    problem: Problem,
    moves: tuple[Move, ...],
    starts: np.ndarray | None,
    num_chains: int,
    learns: bool,
    num_scouts: int | None,
) -> SearchOptions:
    """Asks for scouts if `learns` and a mixture can serve: all real, with a dense covariance."""
    real, defaults = real_numbers(problem, moves), defaults_for(problem.density)
    waves = defaults.waves(len(real)) if num_scouts is None else [num_scouts]
    if not (learns and real.all() and len(real) <= MAX_DENSE_DIMENSION):
        waves = []
    points = start_point(problem) if starts is None else starts
    return SearchOptions(points, starts is not None, num_chains, real, waves, defaults)


def make_plan(
    problem: Problem,
    findings: Findings,
    moves: tuple[Move, ...],
    selector: Selector,
    num_proposals: int | None,
    num_warmup: int,
) -> Plan:
    """The learned mixture where there is one, with `moves` as well unless it can do without."""
    learned, defaults = findings.learned, defaults_for(problem.density)
    if learned is None:
        return Plan(moves, num_warmup, 1.0, findings.scales)
    q = learned.approximation

    def move(proposal: Proposal, size: int, repeats: int = 1) -> Move:
        return Move(proposal, num_proposals or _suited(size, selector), repeats=repeats)

    enough = pool_size.smallest_size(learned.times, defaults.goal, 2 * POOR_FIT)
    size = pool_size.smallest_size(learned.times, defaults.goal, defaults.max_proposals)
    if q.roles is not None and q.roles.components.shape[1] > 1:
        # Their weights have heavy tails, and a margin for those costs little beside the search.
        size = min(max(2 * size, POOR_FIT), 2 * POOR_FIT)
    jump = move(jump_proposal(q), size)
    if q.roles is not None and enough > POOR_FIT:
        # A state that the products underrate holds a chain up, until smaller moves take it away.
        size = max(pool_size.smallest_size(learned.times, _SLOW, pool_size.SIZES[-1]), POOR_FIT)
        rounds = 1 if learned.times[-1] <= _SLOW else 2
        redraw = move(redraw_proposal(q), size // 8, rounds * len(q.roles.components))
        walk = move(walk_proposal(q), _WALK_SIZE, rounds * _NUM_WALKS)
        sweep = move(jump.proposal, size, rounds), redraw, walk
        return Plan(sweep, 0, INDEPENDENT, findings.scales, q)
    # The walk reaches what the mixture has missed: its tails, or more modes like those it has.
    has_many = not learned.is_enclosed and np.count_nonzero(learned.shares > 0.01) >= _MANY_MODES
    if enough > POOR_FIT or learned.may_miss_modes or has_many:
        scales = learned.points.std(axis=0)
        return Plan((jump, *moves), num_warmup, 1.0, np.where(scales > 0, scales, 1), q)
    is_tunable = q.mixture is not None
    if is_tunable and (4 * jump.num_proposals < enough or selector.min_proposals > 1):
        return Plan((jump,), num_warmup, 1.0, findings.scales, q)
    return Plan((jump,), 0, INDEPENDENT, findings.scales, q)


def jump_proposal(q: Approximation) -> Proposal:
    """Draws whole states from `q`, independently at the step size `INDEPENDENT`."""
    if q.mixture is None:
        return Framed(ProductJump(q.products), q.roles, q.seams.cuts)
    mixture = StudentTMixture(q.mixture.weights, q.mixture.means, q.mixture.trils, q.mixture.df)
    is_framed = q.roles is not None or q.seams.cuts.any()
    return Framed(mixture, q.roles, q.seams.cuts) if is_framed else mixture


def redraw_proposal(q: Approximation) -> Proposal:
    """Draws one role anew, and keeps the rest. `q` must have roles."""
    assert q.roles is not None
    own = {tuple(axes): mixture for axes, mixture in q.products.factors}
    pairs = zip(q.roles.components, q.roles.densities, strict=True)
    factors = [Factor(axes, own.get(tuple(axes), rough)) for axes, rough in pairs]
    return Framed(FactorRedraw(factors), q.roles, q.seams.cuts)


def walk_proposal(q: Approximation) -> Proposal:
    """Steps in a few numbers, scaled to their roles."""
    points = q.products.sample(2000, np.random.default_rng(0))
    spreads = np.subtract(*np.quantile(points, [0.84, 0.16], axis=0)) / 2
    return Framed(SparseWalk(spreads), q.roles, q.seams.cuts)


def _suited(num_proposals: int, selector: Selector) -> int:
    return int(min(max(num_proposals, selector.min_proposals), selector.max_proposals))
