"""Looking for a better place for each component in turn, as one cleans a periodogram.

Annealing can settle early: a strong sinusoid on its alias, or two lines on one peak while a faint
peak has none. All its passes may do the same, and nothing about their walkers shows it.
"""

import numpy as np

from tfp_qpmcmc.search.axis_steps import walk_along
from tfp_qpmcmc.search.modes import valley_depth
from tfp_qpmcmc.search.probes import Evaluate
from tfp_qpmcmc.search.scan import DEPTH, GAIN, Peaks, Scan
from tfp_qpmcmc.search.scouts import Walkers

_MAX_PEAKS, _NUM_COPIES = 8, 192


def reborn(
    evaluate: Evaluate,
    walkers: Walkers,
    components: np.ndarray,
    wide: np.ndarray,
    random: np.random.Generator,
) -> tuple[Walkers, bool]:
    """Points around the peaks that rival the best of `walkers`. There may be none.

    Also says whether the target ripples more finely than the scan could afford to follow.

    Args:
      components: the axes, [K, d], that move together. One row may hold them all.
      wide: draws from the prior, [N, D].
    """
    best = walkers.take(walkers.levels.argmax(axis=0, keepdims=True))
    scan = Scan(evaluate, best, components, wide, random)
    peaks = _explored(scan, 2 * len(components) + 1)
    rows = np.argsort(-peaks.levels)[:_MAX_PEAKS]
    rows = rows[peaks.levels[rows] > peaks.levels.max() - DEPTH]
    # The first is known already, unless only a few walkers have reached it.
    if best.levels[0] < np.quantile(walkers.levels, 0.9) + valley_depth(wide.shape[1]):
        rows = rows[rows > 0]
    if not len(rows):
        return walkers.take(rows), scan.is_too_coarse
    points, _, step_sizes = peaks.take(np.resize(rows, _NUM_COPIES))
    (copies,) = walk_along(evaluate, points, np.arange(wide.shape[1]), step_sizes, 1, False, random)
    return copies, scan.is_too_coarse


def _explored(scan: Scan, most: int) -> Peaks:
    """Scans around each new highest peak, and once around a lower one that may lead to another."""
    peaks, hosts, has_detoured = scan.first, [0], False
    is_step = np.zeros(1, bool)
    for _ in range(most):
        new, gains = scan.around(peaks.take(np.array(hosts[-1:])))
        peaks, is_step = Peaks.joined([peaks, new]), np.r_[is_step, gains > GAIN]
        is_new = scan.are_distinct(peaks)
        peaks, is_step = peaks.take(is_new), is_step[is_new]
        is_step[hosts] = False
        steps = np.flatnonzero(is_step & (peaks.levels > peaks.levels.max() - DEPTH))
        if peaks.levels.max() > peaks.levels[hosts].max() + GAIN:
            hosts.append(int(peaks.levels.argmax()))
        elif len(steps) and not has_detoured:
            hosts.append(steps[peaks.levels[steps].argmax()])
            has_detoured = True
        else:
            break
    return peaks
