"""What the search has learned of the target, and what it has reason to doubt."""

from typing import NamedTuple

import numpy as np

from tfp_qpmcmc.proposals.mixture.approximation import Approximation

MATTERS = 0.02  # The share of the posterior that is worth a warning.
_FEW_SCOUTS = 2


class Learned(NamedTuple):
    """Points are in the sampler's coordinates.

    Attributes:
      points: [N, D], which follow the target, and `walker_modes`, the mode of each.
      shares, visits: each mode's share of the posterior, and the scouts that reached it.
      times: the autocorrelation times that `approximation` gives at `pool_size.SIZES`.
      log_weights: log π − log q at independent draws from it.
      is_crowded: whether there were more modes than it can hold.
      is_enclosed: whether the scouts had a prior or a box to fill, and so could go everywhere.
      is_unsettled: whether each pass of annealing ended at another height than those before.
      is_too_fine: whether the target has more ripples than a scan could try.
      num_unmatched: of exchangeable components that have no roles, so that some of their
        labellings may be missing.
      has_niches: whether a faint component has needles or ridges, of which some may be unknown.
      has_needles: whether needles are among those that are known.
    """

    approximation: Approximation
    points: np.ndarray
    walker_modes: np.ndarray
    shares: np.ndarray
    visits: np.ndarray
    times: np.ndarray
    log_weights: np.ndarray
    is_crowded: bool = False
    is_enclosed: bool = False
    is_unsettled: bool = False
    num_scouts: int = 0
    num_runaways: int = 0
    num_unmatched: int = 0
    has_niches: bool = False
    has_needles: bool = False
    is_too_fine: bool = False

    @property
    def rare_share(self) -> float:
        """The share of the modes that few scouts reached. About as much may lie undiscovered."""
        return float(self.shares[self.visits <= _FEW_SCOUTS].sum())

    @property
    def may_miss_modes(self) -> bool:
        return self.is_crowded or self.rare_share >= MATTERS
