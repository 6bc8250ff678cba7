"""`min_ess` and `max_evaluations`."""

import numpy as np
import pytest
import tensorflow as tf

import tfp_qpmcmc as qp
from tests.harness import normal_log_prob
from tfp_qpmcmc.reports.convergence import Mixing
from tfp_qpmcmc.sampling.stopping import Goal, draw_until_mixed

pytestmark = pytest.mark.filterwarnings("ignore::tfp_qpmcmc.SamplingWarning")


class Counted:
    """A normal that raises far away, so that the search has points to try again."""

    def __init__(self):
        self.count = 0

    def __call__(self, x):
        self.count += len(x)
        if (x[:, 0] > 25).any():
            raise OverflowError
        return -(x**2).sum(axis=1) / 2

    def sample(self, **options):
        self.count, options = 0, {"seed": 0, "progress": False, "num_scouts": 24, **options}
        return qp.sample(qp.from_numpy(self, vectorized=True), np.zeros(2), **options)


def worst(run):
    summary = run.summary()
    return summary[["ess", "ess_tail"]].min().min(), summary["r_hat"].max()


@pytest.mark.parametrize("min_ess", [600, 20_000])
def test_min_ess_stops_promptly_short_of_num_results_or_beyond(min_ess):
    ess, r_hat = worst(Counted().sample(min_ess=min_ess))
    assert min_ess <= ess < 1.15 * min_ess + 300
    assert r_hat <= 1.01


def test_a_resumed_run_stops_where_an_unbroken_one_does(tmp_path):
    target = Counted()
    unbroken = target.sample(min_ess=2000)
    target.sample(num_results=3000, checkpoint_dir=tmp_path)
    resumed = target.sample(min_ess=2000, checkpoint_dir=tmp_path)
    assert target.count == 8  # The chains' first and last states, to know the target.
    np.testing.assert_array_equal(resumed.draws, unbroken.draws)
    assert resumed.num_evaluations == unbroken.num_evaluations


@pytest.mark.parametrize(
    ("mixing", "gives_up"),
    [
        (lambda n: (6 + n / 500, 1 + 100 / n), False),
        (lambda n: (6.0, 1.5), True),
        (lambda n: (n, 1.05), True),
        (lambda n: (np.nan, np.nan), True),
    ],
)
def test_it_gives_up_only_on_chains_that_stop_improving(mixing, gives_up):
    lengths = []

    def draw(length):
        lengths.append(length)
        return length, Mixing(mixing(length)[0], "a", mixing(length)[1], "b")

    assert len(draw_until_mixed(Goal(1000, 400, np.inf), 4, draw)) == gives_up
    assert lengths[-1] < (8000 if gives_up else 220_000)


def test_compiled_chains_stop_at_the_budget():
    def sample(**options):
        options |= {"proposal": qp.proposals.CenteredGaussian(), "num_proposals": 4}
        return qp.sample(normal_log_prob, tf.zeros(2), seed=0, progress=False, **options)

    with pytest.warns(qp.SamplingWarning, match="draws of each chain.*max_evaluations"):
        run = sample(min_ess=10**6, max_evaluations=30_000)
    assert 30_000 - 16 < run.num_evaluations <= 30_000


@pytest.mark.parametrize("options", [{}, {"num_proposals": 1, "num_warmup": 100}])
def test_no_stage_exceeds_the_budget_and_more_carries_on(options, tmp_path):
    target = Counted()
    unbroken = target.sample(num_results=300, **options)
    total, paid = unbroken.num_evaluations, 0
    assert total == target.count
    for budget in [1, 400, total // 2, total - 1300, total - 100][3 * bool(options) :]:
        with pytest.warns(qp.SamplingWarning, match="exceed `max_evaluations`"):
            run = target.sample(
                num_results=300, max_evaluations=budget, checkpoint_dir=tmp_path, **options
            )
        assert paid + target.count <= budget
        assert 0 <= paid + target.count - run.num_evaluations <= 8
        paid = run.num_evaluations
    assert 0 < run.draws.shape[1] < 300
    run = target.sample(num_results=300, max_evaluations=1e6, checkpoint_dir=tmp_path, **options)
    np.testing.assert_array_equal(run.draws, unbroken.draws)
    assert run.num_evaluations == total == paid + target.count - 8


@pytest.mark.parametrize("option", [{"min_ess": 0}, {"max_evaluations": "many"}])
def test_bad_limits(option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        Counted().sample(**option)
