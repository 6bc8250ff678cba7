import sys

import numpy as np
import pytest
from qiskit.quantum_info import Statevector

from tfp_qpmcmc import quantum
from tfp_qpmcmc.quantum import circuits

SIZES = [4, 8, 16, 32, 64, 128, 256, 3, 6, 11, 100]


def assert_amplifies(circuit, marked, success):
    """The whole law, item by item, which also pins the bit order."""
    expected = np.where(marked, success / marked.sum(), (1 - success) / (~marked).sum())
    expected = np.pad(expected, (0, 2**circuit.num_qubits - len(marked)))
    gates = circuits.to_basis_gates(circuit)
    np.testing.assert_allclose(Statevector(gates).probabilities(), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("size", SIZES)
def test_grover_agrees_with_the_closed_form(size):
    for items, iterations in [([1], 0), ([1], 3), ([1, 2, size // 2], 2)]:
        marked = np.isin(np.arange(size), items)
        success = quantum.grover_success_probability(size, marked.sum(), iterations).numpy()
        assert_amplifies(circuits.grover_circuit(marked, iterations), marked, success)


@pytest.mark.parametrize("size", SIZES)
def test_fixed_point_agrees_with_the_closed_form(size):
    for count in [1, size // 2]:
        marked = np.roll(np.arange(size) < count, 1)
        success = quantum.fixed_point_success_probability(size, count, 0.15, 0.2).numpy()
        assert_amplifies(circuits.fixed_point_circuit(marked, 0.15, 0.2), marked, success)


def test_resources_grow_with_the_iterations():
    none, one, two = (
        circuits.resources(circuits.grover_circuit(np.arange(16) == 5, j)) for j in range(3)
    )
    assert none.num_qubits == one.num_qubits == 4
    assert none.num_two_qubit_gates == 0 < one.num_two_qubit_gates == two.num_two_qubit_gates / 2
    assert none.depth < one.depth < two.depth


def test_without_qiskit_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "qiskit", None)
    with pytest.raises(ImportError, match="circuits"):
        circuits.grover_circuit([True, False], 1)
