"""Functions written for dynesty run unchanged, and give its answers."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import tfp_qpmcmc as qp
from tests import harness
from tests.models.priors.test_posteriors import sample

TIMES = np.linspace(0, 12, 30)
VALUES = 0.4 + np.sin(1.3 * TIMES + 0.1) + 0.5 * harness.normals(30, dtype=np.float64)


def loglike(theta, times, values):
    offset, amplitude, frequency, phase = theta
    residuals = (values - offset - amplitude * np.sin(frequency * times + phase)) / 0.5
    return -0.5 * np.sum(residuals**2 + np.log(2 * np.pi * 0.25))


def prior_transform(u):
    u[0] = 2 * u[0] - 1 if u[0] < 0.5 else 4 * u[0] - 2
    u[1] = -np.log1p(-u[1])
    u[2] = 1 + u[2]
    u[3] *= 2 * np.pi
    return u


def test_the_evidence_and_the_draws_agree_with_dynesty():
    dynesty, corner = pytest.importorskip("dynesty"), pytest.importorskip("corner")
    data, random = (TIMES, VALUES), np.random.default_rng(0)
    nested = dynesty.NestedSampler(
        loglike, prior_transform, 4, 400, periodic=[3], logl_args=data, rstate=random
    )
    nested.run_nested(print_progress=False)
    theirs = nested.results

    prior = qp.PriorTransform(prior_transform, 4, periodic=[3])
    run = sample(qp.from_numpy(loglike, args=data), prior=prior)
    # Skilling's error. That of dynesty 3.1 is wider here, and hardly falls with more live points.
    error = np.hypot(run.log_evidence_error, np.sqrt(theirs.information[-1] / theirs.nlive))
    assert error < 0.2
    harness.assert_close(run.log_evidence, theirs.logz[-1], error)
    ours, draws = run.draws.reshape(-1, 4), theirs.samples_equal(random)[:400]
    draws[:, 3] %= 2 * np.pi  # dynesty 3.1 leaves some phases just outside their range.
    for x, y in zip(ours[::10].T, draws.T, strict=True):
        assert stats.ks_2samp(x, y).pvalue > harness.FALSE_ALARM

    figure = corner.corner(ours)
    assert len(figure.axes) == 16
    plt.close(figure)
