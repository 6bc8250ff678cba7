import numpy as np
import pytest
import qiskit.primitives
import qiskit_aer.noise
import qiskit_aer.primitives
import tensorflow as tf

import tfp_qpmcmc as qp
from tests import harness
from tests.quantum.test_minimization import assert_costs, ranked

CircuitMinimum = qp.selectors.CircuitMinimum


@pytest.mark.parametrize("selector", [CircuitMinimum(), qp.selectors.QuantumMinimum()])
def test_a_chain_on_circuits_passes_the_same_test_as_a_simulated_one(selector):
    kernel = qp.QuantumMultiproposalKernel(harness.normal_log_prob, 1.0, 3, selector=selector)
    harness.assert_exact_draws_stay_exact(kernel, harness.normals(1500, 1), 3, "graph")


@pytest.mark.parametrize("reversible", [False, True])
def test_costs_match_the_simulation_when_n_is_no_power_of_two(reversible):
    selection = CircuitMinimum(reversible=reversible).select(ranked(5, 4, 1000), seed=0)
    assert_costs(selection, qp.quantum.expected_cost(5, 4, reversible=reversible))


def test_63_proposals_and_one_seed():
    values = ranked(64, 3, 1)[0]
    first, second = (CircuitMinimum(reversible=True).select(values, seed=1) for _ in range(2))
    assert values[first.index] <= 3
    assert first.num_oracle_calls > 0
    assert list(map(int, first)) == list(map(int, second))


def test_noise_on_aer_raises_the_reversible_rules_cost_but_not_its_bias():
    noise = qiskit_aer.noise.NoiseModel()
    noise.add_all_qubit_quantum_error(qiskit_aer.noise.depolarizing_error(0.2, 2), ["cx"])
    # Readout errors favour some basis states, which depolarising does not.
    noise.add_all_qubit_readout_error([[1, 0], [0.3, 0.7]])

    class Reseeded(qiskit.primitives.BaseSamplerV2):
        seeds = iter(range(0, 10**9, 10**5))

        def run(self, pubs, *, shots=None):
            options = {"backend_options": {"noise_model": noise, "method": "density_matrix"}}
            return qiskit_aer.primitives.SamplerV2(seed=next(self.seeds), options=options).run(pubs)

    values = ranked(4, 4, 1500)
    selection = CircuitMinimum(Reseeded(), reversible=True).select(values, seed=0)
    harness.assert_categorical(
        np.int32(values[0][selection.index]) - 1, [1 / 2, 1 / 6, 1 / 12, 1 / 4]
    )
    ideal = qp.quantum.expected_cost(4, 4, reversible=True)
    with pytest.raises(harness.WrongDistribution):
        harness.assert_mean(selection.num_oracle_calls, ideal.num_oracle_calls)
    assert np.mean(selection.num_oracle_calls) > ideal.num_oracle_calls


def test_errors():
    with pytest.raises(ValueError, match="XLA cannot compile"):
        harness.in_mode("xla", CircuitMinimum().select)(tf.zeros(4))
    with pytest.raises(ValueError, match="2 to 64"):
        CircuitMinimum().select(tf.zeros(65))
    with pytest.raises(TypeError, match="SamplerV2"):
        CircuitMinimum("aer")
