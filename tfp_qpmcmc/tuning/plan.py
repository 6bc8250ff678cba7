"""From the user's choices and the findings to the moves that the chains will make."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_qpmcmc.kernel.sweep import Move
from tfp_qpmcmc.models.evaluator import start_point
from tfp_qpmcmc.models.problem import Problem
from tfp_qpmcmc.proposals import Proposal
from tfp_qpmcmc.proposals.mixture import pool_size
from tfp_qpmcmc.proposals.mixture.approximation import Approximation
from tfp_qpmcmc.proposals.mixture.pool_size import POOR_FIT
from tfp_qpmcmc.search.defaults import Defaults, defaults_for
from tfp_qpmcmc.search.findings import Findings, SearchOptions
from tfp_qpmcmc.selectors import Selector
from tfp_qpmcmc.tuning import learned_moves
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
    defaults: Defaults,
) -> SearchOptions:
    """Asks for scouts if `learns` and a mixture can serve: all real, with a dense covariance."""
    real = real_numbers(problem, moves)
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
    trade: Callable[[Approximation], Proposal] = learned_moves.trade,
) -> Plan:
    """The learned mixture where there is one, with `moves` as well unless it can do without.

    Args:
      trade: makes the move between a faint role and a shared number.
    """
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
    jump = move(learned_moves.jump(q), size)
    if q.roles is not None and enough > POOR_FIT:
        # A state that the products underrate holds a chain up, until smaller moves take it away.
        size = max(pool_size.smallest_size(learned.times, _SLOW, pool_size.SIZES[-1]), POOR_FIT)
        rounds = 1 if learned.times[-1] <= _SLOW else 2
        redraw = move(learned_moves.redraw(q), size // 8, rounds * len(q.roles.components))
        walk = move(learned_moves.walk(q), _WALK_SIZE, rounds * _NUM_WALKS)
        sweep = [move(jump.proposal, size, rounds), redraw, walk]
        if q.roles.components.size < q.products.dimension:
            sweep.append(move(trade(q), 2 * size))
        return Plan(tuple(sweep), 0, INDEPENDENT, findings.scales, q)
    # The walk reaches what the mixture has missed: its tails, or more modes like those it has.
    has_many = not learned.is_enclosed and np.count_nonzero(learned.shares > 0.01) >= _MANY_MODES
    if enough > POOR_FIT or learned.may_miss_modes or has_many:
        scales = learned.points.std(axis=0)
        return Plan((jump, *moves), num_warmup, 1.0, np.where(scales > 0, scales, 1), q)
    is_tunable = q.mixture is not None
    if is_tunable and (4 * jump.num_proposals < enough or selector.min_proposals > 1):
        return Plan((jump,), num_warmup, 1.0, findings.scales, q)
    return Plan((jump,), 0, INDEPENDENT, findings.scales, q)


def _suited(num_proposals: int, selector: Selector) -> int:
    return int(min(max(num_proposals, selector.min_proposals), selector.max_proposals))
