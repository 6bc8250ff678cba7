import numpy as np
import pandas as pd
import pytest
import scipy.special

from tests.harness import normals
from tfp_qpmcmc.paper import EXPERIMENTS, chain_cost, ising, mixing, modes, qq, report, targets


def test_the_nearest_modes_equal_the_full_mixture():
    along = np.random.default_rng(0).uniform(-100, 10_100, (3000, 1))
    points = along + 20 * normals(3000, 2, dtype=np.float64)
    means = 10.0 * np.arange(1000)[:, np.newaxis, np.newaxis]
    full = scipy.special.logsumexp(-0.5 * ((points - means) ** 2).sum(axis=-1), axis=0)
    np.testing.assert_allclose(targets.thousand_modes(points), full, rtol=1e-10)


# For each experiment, a row and the range in which the paper and the exact results put it.
EXPECTED = {
    "grover": (4, 0.9965, 0.9975),
    "search": (0, 1, 2.25),
    "minimization": (1, 0.9, 1.1),
    "chain-cost": (0, 6.5, 8),
    "qq": (0, 6.5, 8),
    "modes": (1, 28, 32),
    "ising": (0, 5, 10),
    "black-hole": (0, 8, 13),
    "mixing": (0, 0, 0.1),
}


@pytest.mark.filterwarnings("ignore::tfp_qpmcmc.SamplingWarning")
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_experiments(name, tmp_path, monkeypatch):
    monkeypatch.setattr(chain_cost, "QUICK_DIMENSIONS", [150])
    monkeypatch.setattr(qq, "QUICK_STEPS", 4000)
    monkeypatch.setattr(modes, "PAPER", {10_000: modes.PAPER[10_000]})
    monkeypatch.setattr(ising, "QUICK", (30, 10_000, [2048]))
    monkeypatch.setattr(mixing, "QUICK_SIZES", [4])
    image = 100 + 50 * normals(20, 20).cumsum(axis=0)
    assert "counted, not timed" in report.reproduce(name, False, image, tmp_path)
    row, low, high = EXPECTED[name]
    assert low < float(str(pd.read_csv(tmp_path / f"{name}.csv")["ours"][row]).rstrip("%")) < high
    assert (tmp_path / f"{name}.png").stat().st_size > 5000
