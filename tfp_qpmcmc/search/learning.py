"""Learning a proposal from nothing but the target.

Scouts climb to the modes, which are told apart and weighed. Where they cannot be trusted to have
found all that matter, annealing searches again, and a proposal is refined on what both have found.
"""

import numpy as np

from tfp_qpmcmc.models.priors.prior import Prior
from tfp_qpmcmc.proposals.mixture import permanents, quick
from tfp_qpmcmc.proposals.mixture.approximation import Approximation
from tfp_qpmcmc.proposals.mixture.product import Products
from tfp_qpmcmc.search import basins, probes, symmetry
from tfp_qpmcmc.search import scouts as scouting
from tfp_qpmcmc.search.annealing import anneal
from tfp_qpmcmc.search.defaults import Defaults
from tfp_qpmcmc.search.frames import Frame
from tfp_qpmcmc.search.learned import MATTERS, Learned
from tfp_qpmcmc.search.modes import label_modes, valley_depth
from tfp_qpmcmc.search.probes import Evaluate
from tfp_qpmcmc.search.rebirths import reborn
from tfp_qpmcmc.search.reference import reference_for
from tfp_qpmcmc.search.refining import Refined, refine
from tfp_qpmcmc.search.scouts import SearchSpace, Walkers
from tfp_qpmcmc.search.tracking import Tracks
from tfp_qpmcmc.search.waves import send, with_walls
from tfp_qpmcmc.search.weighing import Weighed, weigh

_MUCH = 0.1  # The share in rare modes, or of lost scouts, that calls for another method.
_UNCOVERED = 2.0  # How far a log-weight may exceed all that were seen, within a known mode.
_MANY_MODES = 8
_MAX_RESTARTS = 2  # Of the refining.
_NUM_WIDE = 2000  # Draws that stand for the prior.
_NO_COMPONENTS = np.empty((0, 0), int)


def learn(
    evaluate: Evaluate,
    space: SearchSpace,
    waves: list[int],
    defaults: Defaults,
    random: np.random.Generator,
) -> Learned | None:
    """Returns None if the scouts found nothing to fit a mixture to.

    Args:
      waves: numbers of scouts. The next sets out while each finds new modes, or rare ones.
    """
    # A user who names a number of scouts, in one wave, wants them to go everywhere.
    starts_near = defaults.starts_near and len(waves) > 1
    arrived: list[Walkers] = []
    tracks = Tracks(len(space.scales))
    stage, learned, num_runaways, num_modes = None, None, 0, 1
    for number, size in enumerate(waves):
        if number == 0 or (starts_near and number == 1):
            space, attempt = with_walls(evaluate, space, starts_near and number == 0)
            attempt = tracks.noting(attempt) if defaults.uses_tracks else attempt
        found, lost = send(attempt, space, size, defaults.scouts_rest, random)
        if lost > size / 2 or not len(found.points):
            return learned
        arrived, num_runaways = [*arrived, found], num_runaways + lost
        if stage is None or not stage.takes_in(found):
            stage = _Stage(evaluate, space, scouting.joined(arrived), defaults, random)
            if not stage.may_hide_needles:
                if stage.is_scattered and number < len(waves) - 1:
                    stage = None
                    continue
                stage.weigh(waves[0], tracks.near(scouting.joined(arrived)))
        is_last = space.is_enclosed and number == len(waves) - 1
        if stage.may_hide_needles or (is_last and stage.learned.rare_share > _MUCH):
            stage.anneal()
        learned = stage.learned._replace(
            is_enclosed=space.is_enclosed,
            num_scouts=sum(waves[: number + 1]),
            num_runaways=num_runaways,
            num_unmatched=stage.num_unmatched,
        )
        known, num_modes = num_modes, max(int(np.sum(learned.shares > MATTERS)), num_modes)
        if learned.is_crowded or not (learned.may_miss_modes or num_modes > known):
            break
    return learned


class _Stage:
    """What the scouts so far say of the target's structure, and the two ways on from there."""

    learned: Learned

    def __init__(
        self,
        evaluate: Evaluate,
        space: SearchSpace,
        scouts: Walkers,
        defaults: Defaults,
        random: np.random.Generator,
    ) -> None:
        self._evaluate, self._space, self._scouts = evaluate, space, scouts
        self._defaults, self._random = defaults, random
        self._components: np.ndarray | None = None
        self._weighed: Weighed | None = None
        self._is_too_fine = False
        is_rugged = space.is_enclosed and self._is_rugged()
        self._label()
        layouts = symmetry.tied_layouts(evaluate, len(space.scales))
        if is_rugged or self._is_crowded or self._labels.max() > 0 or len(scouts.points) < 8:
            layouts += symmetry.regular_layouts(space.shapes)
        found = symmetry.symmetries(evaluate, scouts, layouts)
        if found and len(found[0]) <= permanents.MAX_SIZE:
            self._components = found.pop(0)
        self.num_unmatched = len(found[0]) if found else 0
        has_parts = self._components is not None and self._components.shape[1] > 1
        if self._components is not None and not has_parts:
            self._label()
        self.may_hide_needles = has_parts or is_rugged or (self._is_crowded and space.is_enclosed)

    @property
    def is_scattered(self) -> bool:
        """Whether so many scouts are alone in their modes that more must surely follow."""
        visits = np.bincount(self._labels[self._labels >= 0])
        return len(visits) > _MANY_MODES and np.count_nonzero(visits == 1) > visits.sum() / 8

    def weigh(self, num_walkers: int, tracks: Walkers) -> None:
        """Learns a mixture with components for each of the scouts' modes, or else products."""
        frame, labels, random = self._frame, self._labels, self._random
        space, defaults = self._space, self._defaults
        evaluate, scouts = frame.target(self._evaluate, random), frame.entered(self._scouts)
        walkers, mixture = basins.settle(
            evaluate, scouts, labels, num_walkers, space, defaults.scouts_rest, random
        )
        tracks = frame.entered(tracks)
        weighed = weigh(
            evaluate, walkers, scouts, tracks, mixture, frame.roles, space, defaults, random
        )
        if weighed.lost_share > _MUCH:
            points = frame.left(weighed.walkers.points, random)[0]
            self._refine(Walkers(points, self._evaluate(points)))
            self.learned = self.learned._replace(
                is_crowded=self.learned.is_crowded or not self._space.is_enclosed
            )
            return
        self._weighed, shares, visits = basins.joined(weighed, np.bincount(labels[labels >= 0]))
        self.learned = Learned(
            Approximation(Products.of(weighed.mixture), frame.roles, frame.seams),
            frame.left(weighed.walkers.points, random)[0],
            basins.modes_of(self._weighed, weighed.walkers.points),
            shares,
            visits,
            weighed.last.times,
            weighed.last.proposed,
            self._is_crowded,
        )

    def takes_in(self, scouts: Walkers) -> bool:
        """Counts later scouts as visits, unless one has found what the mixture does not cover."""
        weighed, random = self._weighed, self._random
        if weighed is None or self.learned.may_miss_modes:
            return False
        q, most = self.learned.approximation, weighed.last.log_weights.max() + _UNCOVERED
        excess = scouts.levels - q.log_density(scouts.points, random)
        if (is_out := excess > most).any():  # They may only be stragglers.
            inside, outside = scouts.take(~is_out), scouts.take(is_out)
            outside = scouting.climb(self._evaluate, outside, inside.points, self._space, random)
            scouts = scouting.joined([inside, outside])
            excess = np.r_[excess[~is_out], outside.levels - q.log_density(outside.points, random)]
        if excess.max() > most:
            return False
        points = self._frame.entered(scouts).points
        is_known = excess > weighed.last.score - valley_depth(points.shape[1])
        modes, visits = basins.modes_of(weighed, points[is_known]), self.learned.visits
        self.learned = self.learned._replace(
            visits=visits + np.bincount(modes, minlength=len(visits))
        )
        self._scouts = scouting.joined([self._scouts, scouts])
        return True

    def anneal(self) -> None:
        """Learns a proposal for what annealing and the scouts find."""
        prior, random, rescans = self._reference(), self._random, self._defaults.rescans

        def rescanned(walkers: Walkers) -> Walkers:
            return self._with_rebirths(walkers, prior.draw(_NUM_WIDE, random))

        with quick.allowed(self._defaults.precision):
            walkers, agree = anneal(
                self._evaluate, prior, self._blocks(), random, rescanned if rescans else None
            )
        self._refine(walkers, rescans)
        self.learned = self.learned._replace(is_unsettled=not agree)

    def _refine(self, walkers: Walkers, rescans: bool = False) -> None:
        """Learns products for `walkers` and the scouts, as if they were all one mode."""
        walkers, random = scouting.joined([walkers, *self._rivals(walkers)]), self._random
        wide, defaults = self._reference().draw(_NUM_WIDE, random), self._defaults
        for num_left in reversed(range(_MAX_RESTARTS + 1)):
            if rescans:
                walkers = self._with_rebirths(walkers, wide)
            ties = wide if defaults.ties_angles else None
            frame = Frame.of(walkers, self._components, self._space.angles, ties)
            evaluate, walkers = frame.target(self._evaluate, random), frame.entered(walkers)
            margin = valley_depth(wide.shape[1]) if rescans and num_left else np.inf
            turned, ceiling = frame.seams.turned(wide)[0], walkers.levels.max() + margin
            with quick.allowed(defaults.precision):
                refined = refine(evaluate, walkers, frame.roles, turned, defaults, random, ceiling)
            if isinstance(refined, Refined):
                break
            points = frame.left(refined.points, random)[0]
            walkers = Walkers(points, self._evaluate(points))
        assert isinstance(refined, Refined)
        self._weighed = None
        self.learned = Learned(
            Approximation(refined.products, refined.roles, frame.seams),
            frame.left(refined.walkers.points, random)[0],
            np.zeros(len(refined.walkers.points), int),
            np.ones(1),
            np.array([len(walkers.points)]),
            refined.last.times,
            refined.last.proposed,
            self._is_crowded and self._components is None and refined.last.is_poor,
            has_niches=refined.has_niches,
            has_needles=refined.has_needles,
            is_too_fine=self._is_too_fine,
        )

    def _with_rebirths(self, walkers: Walkers, wide: np.ndarray) -> Walkers:
        new, self._is_too_fine = reborn(self._evaluate, walkers, self._blocks(), wide, self._random)
        if len(new.points):
            new = scouting.climb(self._evaluate, new, new.points[:0], self._space, self._random)
        return scouting.joined([walkers, new])

    def _blocks(self) -> np.ndarray:
        whole = np.arange(len(self._space.scales))[np.newaxis]
        return whole if self._components is None else self._components

    def _reference(self) -> Prior:
        like = _NO_COMPONENTS if self._components is None else self._components
        return reference_for(self._space, self._scouts.points, like)

    def _rivals(self, annealed: Walkers) -> list[Walkers]:
        """The scouts that may matter. Annealing loses a narrow mode that has a wide basin."""
        scouts, depth = self._scouts, valley_depth(len(self._space.scales))
        rivals = [scouts.take(scouts.levels > np.median(annealed.levels) - depth)]
        above = np.flatnonzero(scouts.levels > annealed.levels.max())
        if len(above):
            copies = scouts.take(np.resize(above, len(annealed.points) // 8))
            climbed = scouting.climb(
                self._evaluate, copies, copies.points[:0], self._space, self._random
            )
            rivals.append(climbed)
        return rivals

    def _label(self) -> None:
        self._frame = Frame.of(self._scouts, self._components, self._space.angles)
        evaluate = self._frame.target(self._evaluate, self._random)
        scouts = self._frame.entered(self._scouts)
        labels = label_modes(evaluate, scouts, self._space.scales)
        self._labels, self._is_crowded = basins.affordable(scouts, labels)

    def _is_rugged(self) -> bool:
        points, levels = self._scouts
        lines = self._reference().draw(48, self._random)
        # Where many scouts agree closely on a number, they have searched its range.
        spread, width = (np.subtract(*np.quantile(x, [0.9, 0.1], axis=0)) for x in (points, lines))
        axes = np.flatnonzero((spread > width / 10) | (len(points) < 16))
        best = points[levels.argmax()]
        return len(axes) > 0 and probes.is_rugged(self._evaluate, best, lines, axes)
