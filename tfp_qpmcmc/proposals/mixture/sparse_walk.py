"""A random walk in a few numbers at a time, for states that are vectors, [chains, D]."""

import math
from typing import ClassVar

import numpy as np
import tensorflow as tf

from tfp_qpmcmc.core import rng, states
from tfp_qpmcmc.core.states import State
from tfp_qpmcmc.proposals.base import Proposal, Request

_NUM_MOVED = 4  # On average.
_LOW, _HIGH = math.log(0.03), math.log(3)


class SparseWalk(Proposal):
    """Each number that moves has a random scale, so nothing need be known of the local shape.

    Args:
      spreads: of the target's numbers, [D].
    """

    uses_step_size: ClassVar[bool] = False

    def __init__(self, spreads: np.ndarray) -> None:
        self._spreads = spreads

    def propose(self, request: Request, seed: tf.Tensor) -> tuple[State, tf.Tensor]:
        position, (lots_seed, noise_seed) = request.state, rng.split(seed)
        shape = [request.num_proposals + 1, *states.shape_of(position)]
        lots = rng.uniform([2, *shape[1:]], lots_seed, position.dtype)
        scales = self._spreads * tf.exp(_LOW + (_HIGH - _LOW) * lots[0])
        steps = tf.where(lots[1] < _NUM_MOVED / shape[2], scales, 0)
        # As in the paper, a first step to a centre makes all the candidates alike.
        steps *= rng.normal(shape, noise_seed, position.dtype)
        return position + steps[0] + steps[1:], tf.zeros(shape[:2], position.dtype)
