"""What one step does for a target whose components have roles.

A state that the learned proposal underrates holds a chain up, until smaller moves take it away.
No search can tell whether the chains will meet such a state. So a step is kept cheap, and chains
that do stick take more steps for each draw.
"""

from collections.abc import Callable

from tfp_qpmcmc.kernel.sweep import Move
from tfp_qpmcmc.proposals.mixture.pool_size import POOR_FIT
from tfp_qpmcmc.search.learned import Learned
from tfp_qpmcmc.tuning import learned_moves

# Gives the moves, from whether the fit is poor. None of them, if the jump will do alone.
RoleSweep = Callable[[Learned, bool], list[Move]]

_REDRAW_SIZE, _WALK_SIZE, _NUM_WALKS = 8, 16, 4


def sweep(learned: Learned, is_poor: bool) -> list[Move]:
    q = learned.approximation
    assert q.roles is not None
    if not (is_poor or learned.has_niches):
        return []
    moves = [Move(learned_moves.jump(q), POOR_FIT)]
    if is_poor:
        moves.append(Move(learned_moves.redraw(q), _REDRAW_SIZE, repeats=len(q.roles.components)))
    moves.append(Move(learned_moves.walk(q), _WALK_SIZE, repeats=_NUM_WALKS))
    if learned_moves.has_heavy_shared_tail(q):
        moves.append(Move(learned_moves.trade(q), POOR_FIT))
    return moves
