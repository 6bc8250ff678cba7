"""Effective samples per evaluation, with errors, for samplers that are held against each other."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from tfp_qpmcmc.reports.diagnostics import ess_and_r_hat

_MAX_R_HAT = 1.1
# The relative error of ESS, times √ESS, where autocorrelations fall geometrically.
_ERROR_FACTOR = 3.0
_NUM_PIECES = 8


class Mixing(NamedTuple):
    """How well one sampler's chains mixed, and how far they went in each of the K numbers."""

    r_hat: float
    ess: float
    ess_error: float
    reach: np.ndarray  # [K]: the range that it covered.
    claim: np.ndarray  # [K]: the range that it shows the target to have.
    is_continuous: bool


def mixing_of(draws: np.ndarray) -> Mixing:
    """From draws [chain, draw, K]. Constants, as in a Cholesky factor, are passed over."""
    ess, r_hat = ess_and_r_hat(draws)
    q1, q5, q10, q90, q95, q99 = np.quantile(draws, [0.01, 0.05, 0.1, 0.9, 0.95, 0.99], axis=(0, 1))
    varies = ~np.isnan(ess)
    # A quantile of whole numbers jumps by chance, so they get some slack.
    whole = (draws == np.floor(draws)).all(axis=(0, 1))
    reach, claim = np.where(whole, [q99 - q1, q90 - q10], q95 - q5)
    is_continuous = bool(varies.any() and not (whole & varies).any())
    if not varies.any():
        return Mixing(math.nan, math.nan, math.nan, reach, claim, is_continuous)
    slowest = np.nanargmin(ess)
    # The jackknife sees a chain that sticks now and then, but alone it is too often small by luck.
    relative = np.fmax(_ERROR_FACTOR / math.sqrt(ess[slowest]), _jackknife(draws[..., slowest]))
    least = float(ess[slowest])
    return Mixing(np.fmax.reduce(r_hat), least, least * relative, reach, claim, is_continuous)


def _jackknife(draws: np.ndarray) -> float:
    """The standard error of log ESS, from leaving out pieces of the chains, [chain, draw]."""
    each = math.ceil(_NUM_PIECES / len(draws))
    pieces = draws[:, : draws.shape[1] // each * each].reshape(len(draws) * each, -1)
    groups = np.arange(len(pieces)) % _NUM_PIECES
    logs = np.log([ess_and_r_hat(pieces[groups != group])[0] for group in range(_NUM_PIECES)])
    return math.sqrt((_NUM_PIECES - 1) * logs.var())


class Trial(NamedTuple):
    """One sampler's run. The counts are over all chains, after the warm-up."""

    sampler: str
    quantum: bool
    num_proposals: int
    target_rate: float
    evaluations: int
    proposal: str
    steps: int
    oracle_calls: int
    mixing: Mixing


def tabulate(trials: Sequence[Trial]) -> pd.DataFrame:
    """The table of a `Comparison`."""
    table = pd.DataFrame(trials).drop(columns="mixing")
    r_hat, ess, error, reach, claim, _ = map(
        np.array, zip(*(x.mixing for x in trials), strict=True)
    )
    agrees = r_hat < _MAX_R_HAT
    # Chains that all sit in one mode agree perfectly, so they are held against the others too.
    widest = np.where(agrees[:, np.newaxis], claim, 0).max(axis=0)
    mixed = np.where(agrees & (reach >= widest / 2).all(axis=1), 1, np.nan)
    measured = {
        "r_hat": r_hat,
        "ess": mixed * ess,
        "ess_per_evaluation": mixed * ess / table["evaluations"],
        "error": mixed * error / table["evaluations"],
    }
    place = table.columns.get_loc("proposal")
    return pd.concat([table.iloc[:, :place], pd.DataFrame(measured), table.iloc[:, place:]], axis=1)
