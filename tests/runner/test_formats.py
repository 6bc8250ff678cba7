"""What released versions stored still opens."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.special
import scipy.stats
import tensorflow as tf

from tests import stored_calls
from tests.harness import assert_close
from tfp_qpmcmc.sampling.refitting import Refits
from tfp_qpmcmc.search import findings

pytestmark = pytest.mark.filterwarnings("ignore::tfp_qpmcmc.SamplingWarning")
STORED = Path(__file__).parents[1] / "data"


@pytest.mark.parametrize("name", stored_calls.CALLS)
def test_a_stored_run_extends(name, tmp_path):
    run = stored_calls.sample(name, shutil.copytree(STORED / name, tmp_path / name), 70)
    draws = np.dstack(tf.nest.flatten(run.draws))
    np.testing.assert_array_equal(draws[:, :10], np.load(STORED / f"{name}-draws.npy"))
    assert draws.shape[1] == 70
    if name.startswith("pooled"):
        np.testing.assert_allclose(run.blobs, np.sin(run.draws["angle"]), atol=1e-12)


@pytest.mark.parametrize(
    ("name", "refits"), [("pooled-format-3", False), ("pooled-format-4", True)]
)
def test_stored_pools_are_refitted_only_if_they_began_so(name, refits, tmp_path, monkeypatch):
    counts, refit = [], Refits._refit
    monkeypatch.setattr(Refits, "_refit", lambda *x: counts.append(1) or refit(*x))
    stored_calls.sample(name, shutil.copytree(STORED / name, tmp_path / name), 3000)
    assert bool(counts) == refits


def test_a_search_that_was_cut_short_goes_on_as_it_began(tmp_path, monkeypatch):
    """It was stored at 1,500 evaluations. Only the same search can replay those."""
    asked, learn = [], findings.learn
    monkeypatch.setattr(findings, "learn", lambda *x: asked.append(x[3]) or learn(*x))
    directory = shutil.copytree(STORED / "searching-format-4", tmp_path / "run")
    run = stored_calls.sample("pooled-format-4", directory, 1000)
    (used,) = asked
    assert not (used.scouts_rest or used.uses_tracks or used.num_brief_rounds)
    assert not (used.precision or used.ties_angles or used.joins_partners or used.is_sparing)
    truth = scipy.special.i0(4) * np.sqrt(np.pi) * scipy.stats.norm.pdf(1, 0, np.sqrt(9.5))
    assert_close(run.log_evidence, np.log(truth), run.log_evidence_error)


@pytest.mark.parametrize(
    ("version", "precision", "is_sparing"),
    [(6, np.float64, False), (7, np.float32, True), (8, np.float32, True)],
)
def test_a_search_keeps_the_arithmetic_of_its_format(
    version, precision, is_sparing, tmp_path, monkeypatch
):
    asked, learn = [], findings.learn
    monkeypatch.setattr(findings, "learn", lambda *x: asked.append(x[3]) or learn(*x))
    header = shutil.copytree(STORED / "searching-format-4", tmp_path / "run") / "run.json"
    header.write_text(json.dumps(json.loads(header.read_text()) | {"format_version": version}))
    stored_calls.sample("pooled-format-4", header.parent, 10)
    assert (asked[0].precision, asked[0].is_sparing) == (precision, is_sparing)
    assert asked[0].has_fixed_size == asked[0].rescans == (version == 8)


def test_a_pickled_run_opens():
    run = pickle.loads((STORED / "run-0.1.pickle").read_bytes())
    np.testing.assert_array_equal(run.draws, np.load(STORED / "numpy-format-2-draws.npy"))
    assert list(run.summary().index) == ["x[0]", "x[1]"]
    assert "Oracle calls" in str(run.cost)


def test_a_stored_run_with_the_old_constant_of_a_simplex_gets_the_right_evidence(tmp_path):
    name = "simplex-format-2"
    run = stored_calls.sample(name, shutil.copytree(STORED / name, tmp_path / name), 500)
    assert_close(run.log_evidence, 0, run.log_evidence_error)
    assert run.log_evidence_error < 0.05  # The old constant is 0.55.
