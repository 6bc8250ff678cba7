"""How long refining goes on, and how it judges its last proposal."""

from unittest import mock

import numpy as np
import pytest

from tfp_qpmcmc.proposals.mixture.pool_size import SIZES
from tfp_qpmcmc.search import refining
from tfp_qpmcmc.search.defaults import FRUGAL
from tfp_qpmcmc.search.population import Population, Round
from tfp_qpmcmc.search.scouts import Walkers

GOOD, FAIR, POOR = (1 + size / SIZES for size in (4, 100, 1000))


def judged(times, has_fixed_size=False):
    defaults = FRUGAL._replace(has_fixed_size=has_fixed_size)
    population = mock.Mock(**{"round.side_effect": [Round(None, None, None, x) for x in times]})
    return refining._tested(population, None, None, defaults).times, population.round.call_count


@pytest.mark.parametrize(
    ("times", "verdict", "count"),
    [([FAIR, POOR, POOR], FAIR, 1), ([POOR, GOOD, FAIR], FAIR, 3), ([POOR, FAIR, POOR], POOR, 3)],
)
def test_in_format_7_one_round_alone_does_not_make_the_chains_dear(times, verdict, count):
    np.testing.assert_equal(judged(times), (verdict, count))


def test_other_searches_go_by_one_round():
    np.testing.assert_equal(judged([POOR, GOOD], has_fixed_size=True), (POOR, 1))


@pytest.mark.parametrize(
    ("times", "is_sparing", "count"),
    [(GOOD, True, 5), (FAIR, True, 12), (POOR, True, 16), (FAIR, False, 16)],
)
def test_late_rounds_are_for_the_poorest_fits(times, is_sparing, count, monkeypatch):
    def evaluate(points):
        return -(points**2).sum(axis=1) / 2

    rounds, real = [], Population.round
    monkeypatch.setattr(refining, "_NUM_WALKERS", 100)
    monkeypatch.setattr(
        Population, "round", lambda *x: rounds.append(1) or real(*x)._replace(times=times)
    )
    random, defaults = np.random.default_rng(0), FRUGAL._replace(is_sparing=is_sparing)
    points = random.standard_normal((100, 2))
    refining.refine(evaluate, Walkers(points, evaluate(points)), None, 5 * points, defaults, random)
    assert len(rounds) == count


@pytest.mark.parametrize(
    ("times", "has_roles", "has_fixed_size", "first"),
    [
        (FAIR, True, True, 8),
        (FAIR, False, True, 12),
        (FAIR, True, False, 12),
        (POOR, True, True, None),
    ],
)
def test_with_roles_a_fair_fit_will_do_sooner(times, has_roles, has_fixed_size, first):
    roles, defaults = (
        mock.Mock() if has_roles else None,
        FRUGAL._replace(has_fixed_size=has_fixed_size),
    )
    rounds = (x for x in range(5, 17) if refining._will_do(times, x, roles, defaults))
    assert next(rounds, None) == first
