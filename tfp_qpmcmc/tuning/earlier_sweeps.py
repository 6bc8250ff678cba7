"""The moves for components with roles, as the stored runs of earlier formats go on making them."""

from collections.abc import Callable

import numpy as np

from tfp_qpmcmc.kernel.sweep import Move
from tfp_qpmcmc.proposals import Proposal
from tfp_qpmcmc.proposals.mixture import pool_size
from tfp_qpmcmc.proposals.mixture.approximation import Approximation
from tfp_qpmcmc.proposals.mixture.pool_size import POOR_FIT
from tfp_qpmcmc.search.learned import Learned
from tfp_qpmcmc.tuning import learned_moves
from tfp_qpmcmc.tuning.role_sweeps import RoleSweep

BRISK = 2.5  # The autocorrelation time to aim for among needles. Formats 3 to 6 always do.
_WALK_SIZE, _NUM_WALKS = 16, 4


def sized_sweep(learned: Learned, is_poor: bool, slow: float) -> list[Move]:
    """That of formats 6 and 7, whose P aims for the autocorrelation time `slow`."""
    q, walks = learned.approximation, _NUM_WALKS
    if is_poor:
        # The walk frees the stickiest states, which no number of proposals would.
        times, least = _without_stuck(learned.times), POOR_FIT
        if learned.has_needles:  # No walk leads off one.
            least = max(pool_size.smallest_size(times, BRISK, 2 * POOR_FIT), least)
        moves = _jumps(q, times, slow, least)
        walks *= 2 * moves[0].repeats
    elif learned.has_niches:
        moves = [Move(learned_moves.jump(q), POOR_FIT)]
    else:
        return []
    moves.append(Move(learned_moves.walk(q), _WALK_SIZE, repeats=walks))
    if learned_moves.has_heavy_shared_tail(q):
        moves.append(Move(learned_moves.trade(q), 2 * moves[0].num_proposals))
    return moves


def sparse_sweep(trade: Callable[[Approximation], Proposal]) -> RoleSweep:
    """That of formats 3 to 5, which differ in their `trade`."""

    def earlier(learned: Learned, is_poor: bool) -> list[Move]:
        q = learned.approximation
        if not is_poor or q.roles is None:
            return []
        jump, redraw = _jumps(q, learned.times, BRISK)
        moves = [jump, redraw, Move(learned_moves.sparse_walk(q), 24, repeats=5 * jump.repeats)]
        has_shared = q.roles.components.size < q.products.dimension
        return [*moves, Move(trade(q), 2 * jump.num_proposals)] if has_shared else moves

    return earlier


def _jumps(q: Approximation, times: np.ndarray, slow: float, least: int = POOR_FIT) -> list[Move]:
    """Of the whole state and of each role, for a poor fit with these autocorrelation `times`."""
    assert q.roles is not None
    size = max(pool_size.smallest_size(times, slow, pool_size.SIZES[-1]), least)
    rounds = 1 if times[-1] <= slow else 2
    return [
        Move(learned_moves.jump(q), size, repeats=rounds),
        Move(learned_moves.redraw(q), size // 8, repeats=rounds * len(q.roles.components)),
    ]


def _without_stuck(times: np.ndarray) -> np.ndarray:
    """The `times` less their part that does not fall as 1/P, which a few heavy states cause."""
    half = times[np.searchsorted(pool_size.SIZES, pool_size.SIZES[-1] // 2)]
    return times - max(2 * times[-1] - half - 1, 0)
