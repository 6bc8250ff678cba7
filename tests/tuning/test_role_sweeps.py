"""The moves for components that have roles, today and for the runs of earlier formats."""

import dataclasses

import numpy as np
import pytest

from tests.proposals.test_framed import approximation
from tfp_qpmcmc.proposals.mixture.density import blend
from tfp_qpmcmc.proposals.mixture.pool_size import SIZES
from tfp_qpmcmc.runner.store import Store
from tfp_qpmcmc.sampling import formats
from tfp_qpmcmc.search.learned import Learned

ROUGH = 1 + 150 / SIZES


def moves(times=ROUGH, is_poor=True, has_niches=False, has_ridge=False, version=8, **more):
    q, store = approximation(), Store()
    if has_ridge:
        factors = [
            x._replace(mixture=blend(x[1], x[1].widened(50), 0.1)) for x in q.products.factors
        ]
        q = dataclasses.replace(q, products=dataclasses.replace(q.products, factors=factors))
    store.format_version = version
    learned = Learned(q, *[np.empty(0)] * 4, times, np.empty(0), has_niches=has_niches, **more)
    sweep = formats.format_of(store).role_sweep(learned, is_poor)
    return [(type(x.proposal._inner).__name__, x.num_proposals, x.repeats) for x in sweep]


@pytest.mark.parametrize("version", [7, 8])
def test_a_good_fit_gets_a_walk_only_where_there_are_niches(version):
    assert moves(is_poor=False, version=version) == []
    found = moves(is_poor=False, has_niches=True, version=version)
    assert found == [("ProductJump", 64, 1), ("ShapedWalk", 16, 4)]


def test_a_poor_fit_gets_redraws_however_poor_it_is():
    expected = [("ProductJump", 64, 1), ("FactorRedraw", 8, 3), ("ShapedWalk", 16, 4)]
    assert moves() == moves(1 + 2400 / SIZES, has_needles=True) == expected


@pytest.mark.parametrize(("version", "size"), [(7, 128), (8, 64)])
def test_a_trade_needs_a_shared_number_with_a_heavy_tail(version, size):
    trade = "FactorRedraw", size, 1
    assert moves(has_ridge=True, version=version) == [*moves(version=version), trade]


def test_in_format_7_a_stuck_walker_buys_no_more_proposals_but_a_poorer_fit_does():
    assert moves(ROUGH + 12, version=7) == moves(version=7)
    assert moves(version=7)[::2] == [("ProductJump", 64, 1), ("ShapedWalk", 16, 8)]
    assert moves(1 + 800 / SIZES, version=7)[0] == ("ProductJump", 128, 1)
    assert moves(1 + 2400 / SIZES, version=7)[0] == ("ProductJump", 256, 2)


def test_in_format_7_needles_buy_up_to_twice_the_proposals():
    found = [moves(1 + x / SIZES, version=7, has_needles=True) for x in (50, 120, 600, 1200)]
    assert [x[0][1:] for x in found] == [(64, 1), (96, 1), (128, 1), (192, 1)]


def test_format_6_keeps_its_larger_jumps():
    assert moves(version=6) == [
        ("ProductJump", 128, 1),
        ("FactorRedraw", 16, 3),
        ("ShapedWalk", 16, 8),
    ]
    assert moves(1 + 600 / SIZES, version=6)[0] == ("ProductJump", 256, 2)


@pytest.mark.parametrize("version", [3, 4, 5])
def test_earlier_formats_keep_their_moves(version):
    assert moves(is_poor=False, has_niches=True, version=version) == []
    assert moves(ROUGH + 12, version=version) == [
        ("ProductJump", 256, 2),
        ("FactorRedraw", 32, 6),
        ("SparseWalk", 24, 10),
        ("FactorRedraw", 512, 1),
    ]
