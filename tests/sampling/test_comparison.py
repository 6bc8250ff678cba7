import numpy as np
import pandas as pd
import tensorflow as tf

import tfp_qpmcmc as qp
from tests.harness import normal_log_prob
from tfp_qpmcmc.sampling import comparison


def test_on_a_normal_the_answer_is_no():
    result = qp.compare(
        normal_log_prob,
        tf.zeros(4),
        num_proposals=[256],
        selectors=[qp.selectors.QuantumMinimum()],
        seed=0,
        progress=False,
    )
    rates = result.table.groupby("sampler")["ess_per_evaluation"].max()
    assert rates["Metropolis"] > rates["QuantumMinimum"] > rates["ClassicalMinimum"]
    # Well-tuned Metropolis gives about 0.3/D (Gelman, Roberts and Gilks, 1996).
    assert 0.06 < rates["Metropolis"] < 0.09
    assert not result.helps
    assert result.verdict.startswith("No")
    assert len(result.plot().axes[0].lines) == 3


def test_a_sampler_that_misses_modes_gets_no_ess():
    table = pd.DataFrame(
        {
            "sampler": ["QuantumMinimum", "ClassicalMinimum", "Metropolis", "Metropolis"],
            "quantum": [True, False, False, False],
            "evaluations": [100, 1000, 10, 10],
            "r_hat": [1.0, 1.0, 1.0, 2.0],
            "ess": 50.0,
        }
    )
    result = comparison.Comparison(comparison._table(table, np.array([[90], [95], [3], [500]])))
    assert result.table["ess"].isna().tolist() == [False, False, True, True]
    assert result.advantage == 10
    assert result.verdict.startswith("Yes")
