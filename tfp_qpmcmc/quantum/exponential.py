"""Exponential search (Boyer, Brassard, Høyer and Tapp, 1998): Grover without knowing M."""

import math
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tfp_qpmcmc import checks, rng
from tfp_qpmcmc.quantum import grover, ranks
from tfp_qpmcmc.quantum.measurement import SearchResult, as_marked, measure
from tfp_qpmcmc.states import shape_of
from tfp_qpmcmc.xla import compiled

GROWTH = 1.2
BUDGET = 2.25
# Rounds drawn beyond the growth of the schedule, so that one block nearly always ends a search.
_SPARE_ROUNDS = 6


class Rounds(NamedTuple):
    """Where each search of a batch stands. Counts are float64, which is exact to 2^53."""

    found: tf.Tensor
    calls: tf.Tensor
    measurements: tf.Tensor


def schedule(num_items: int) -> np.ndarray:
    """⌊m⌋ for each round; the last holds for ever. A round makes 0 … ⌊m⌋ − 1 iterations."""
    # Without the 2, no round would ever spend a call for N < 4, and no budget would run out.
    cap = max(math.sqrt(num_items), 2)
    growing = math.ceil(math.log(cap, GROWTH))
    return np.floor(np.minimum(GROWTH ** np.arange(growing + 1), cap))


def run_rounds(
    num_marked: tf.Tensor, allowance: tf.Tensor, seed: tf.Tensor, num_items: int, fidelity: float
) -> Rounds:
    """Runs rounds until one finds a marked item, or the calls have reached `allowance`.

    The schedule does not depend on the outcomes, so a whole block of rounds is drawn at once
    and cut at the first success. `num_marked` and `allowance` are float64, [batch...].
    """
    sizes = schedule(num_items)
    first_block = np.pad(sizes, (0, _SPARE_ROUNDS), mode="edge")
    block = len(first_block)
    shape = [*shape_of(num_marked), block]
    fraction = num_marked[..., tf.newaxis] / num_items
    position = tf.range(block, dtype=tf.float64)
    # A product with this sums the earlier rounds, faster than XLA's cumsum.
    earlier = tf.constant(np.triu(np.ones((block, block)), 1))

    def is_open(so_far: Rounds) -> tf.Tensor:
        return ~so_far.found & (so_far.calls < allowance)

    def draw_block(number: tf.Tensor, so_far: Rounds) -> tuple[tf.Tensor, Rounds]:
        lots = rng.uniform([2, *shape], rng.fold_in(seed, number), tf.float64)
        iterations = tf.floor(lots[0] * tf.where(number > 0, sizes[-1], first_block))
        hit = lots[1] < grover.success(fraction, iterations, fidelity)
        first_hit = tf.reduce_min(tf.where(hit, position, block), axis=-1)
        spent = so_far.calls[..., tf.newaxis] + tf.tensordot(iterations, earlier, 1)
        ran = (spent < allowance[..., tf.newaxis]) & (position <= first_hit[..., tf.newaxis])
        ran = tf.cast(ran & ~so_far.found[..., tf.newaxis], tf.float64)
        num_rounds = tf.reduce_sum(ran, axis=-1)
        return number + 1, Rounds(
            found=so_far.found | (first_hit < num_rounds),
            calls=so_far.calls + tf.reduce_sum(ran * iterations, axis=-1),
            measurements=so_far.measurements + num_rounds,
        )

    zeros = tf.zeros_like(num_marked)
    start = (tf.constant(0), Rounds(zeros > 0, zeros, zeros))
    return tf.while_loop(lambda _, so_far: tf.reduce_any(is_open(so_far)), draw_block, start)[1]


def exponential_search(
    marked: Any, budget: float | None = BUDGET, seed: Any = None
) -> SearchResult:
    """Finds a marked item in O(√(N/M)) oracle calls on average.

    Args:
      marked: bool, [batch..., N].
      budget: a round starts only while fewer than budget·√N calls are spent. With None the
        search goes on until it succeeds, so something must be marked.
      seed: an integer or a pair of integers.
    """
    marked = as_marked(marked)
    if budget is None:
        checks.require(
            tf.reduce_any(marked, axis=-1),
            "Nothing is marked in search {where}, so it would never end. Give it a `budget`.",
        )
    limit = math.inf if budget is None else checks.positive("budget", budget)
    return _search(marked, rng.as_seed(seed), budget=limit)


@compiled
def _search(marked: tf.Tensor, seed: tf.Tensor, *, budget: float) -> SearchResult:
    rounds_seed, item_seed = rng.split(seed)
    num_items, num_marked = marked.shape[-1], ranks.count(marked)
    allowance = tf.zeros_like(num_marked) + budget * math.sqrt(num_items)
    if budget == math.inf:  # XLA cannot raise, and must not hang.
        allowance = tf.where(num_marked > 0, allowance, 0)
    return measure(marked, *run_rounds(num_marked, allowance, rounds_seed, num_items, 1), item_seed)
