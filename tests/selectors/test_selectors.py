import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
import scipy.special

from tests import harness
from tfp_qpmcmc import selectors

RULES = [
    selectors.QuantumMinimum(),
    selectors.QuantumMinimum(budget=0.1),
    selectors.ReversibleQuantumMinimum(),
    selectors.ClassicalMinimum(),
]
NUMBERS = st.sampled_from([0.0, 1.0, -1.0, np.inf, -np.inf, np.nan]) | st.floats(
    width=32, allow_subnormal=False
)


@pytest.mark.parametrize("size", [2, 7])
@pytest.mark.parametrize("selector", RULES)
@hypothesis.given(data=st.data())
def test_selection_ends_and_tells_the_truth_on_any_values(selector, size, data):
    given = np.float32(data.draw(st.lists(NUMBERS, min_size=size, max_size=size)))
    selection = selector.select(np.tile(given, (50, 1)), seed=data.draw(st.integers(0, 99)))
    values = np.where(np.isnan(given), np.inf, given)
    chosen = values[selection.index]
    assert np.all((chosen < values[0]) | (selection.index == 0))
    assert np.all(selection.start_rank == 1 + np.sum(values < values[0]))
    np.testing.assert_array_equal(selection.found_minimum, chosen == values.min())


@pytest.mark.parametrize("shift", [0, 1e7])
def test_gumbel_max_draws_from_the_softmax(shift):
    logits = np.float32([-np.inf, 0, 2, np.nan, -1, 1, np.inf]) + np.float32(shift)
    selection = selectors.gumbel_max(
        np.tile(logits, (50_000, 1)), selectors.ClassicalMinimum(), seed=0
    )
    harness.assert_categorical(
        selection.index, scipy.special.softmax([-np.inf, 0, 2, -np.inf, -1, 1, -np.inf])
    )


def test_a_users_own_selector():
    class Stay(selectors.Selector):
        def select(self, values, seed=None):
            return selectors.Selection(0, 1, False, 0, 0)

    selection = selectors.gumbel_max([[0.0, 5.0], [-np.inf, 5.0]], Stay(), seed=0)
    assert selection.index.numpy().tolist() == [0, 1]


@pytest.mark.parametrize(
    "arguments", [{"budget": 0}, {"budget": np.inf}, {"fidelity": 1.1}, {"fidelity": np.nan}]
)
def test_wrong_settings(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        selectors.QuantumMinimum(**arguments)
