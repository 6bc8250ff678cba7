"""Quantum minimisation with every round run as a circuit on a Qiskit sampler."""

import collections
import functools
import math
from collections.abc import Generator, Sequence
from typing import Any

import numpy as np

from tfp_qpmcmc.quantum import circuits
from tfp_qpmcmc.quantum.exponential import schedule
from tfp_qpmcmc.quantum.minimization import Rule

Round = tuple[tuple[bool, ...], int]  # The marked basis states, and the number of iterations.
Outcome = tuple[int, int, int]  # The final index, oracle calls and measurements.

# Even a fully depolarised register finds one of 64 items in about a hundred rounds.
_MAX_ROUNDS = 10_000


def minimize_on_circuits(
    values: np.ndarray, rule: Rule, sampler: Any, pass_manager: Any, random: np.random.Generator
) -> np.ndarray:
    """Minimises each row of `values`, [batch, N], from index 0. Returns outcomes, [batch, 3]."""
    if sampler is None:
        sampler = circuits.import_qiskit(".primitives").StatevectorSampler(seed=random)
    searches = [_minimization(row, rule, random) for row in values]
    outcomes = np.zeros((len(values), 3), np.int64)
    waiting = {row: next(search) for row, search in enumerate(searches)}
    while waiting:  # The rows advance together, so that each pass is one job for the sampler.
        measured = _run(list(waiting.values()), sampler, pass_manager)
        for row, state in zip(list(waiting), measured, strict=True):
            try:
                waiting[row] = searches[row].send(state)
            except StopIteration as end:
                outcomes[row] = end.value
                del waiting[row]
    return outcomes


def _minimization(
    values: np.ndarray, rule: Rule, random: np.random.Generator
) -> Generator[Round, int, Outcome]:
    """Yields each round to be run, and is sent the basis state that was measured."""
    size = len(values)
    sizes = schedule(size)
    ranks = np.argsort(np.argsort(values, kind="stable"))
    best = calls = measurements = 0
    while True:
        marked = ranks < ranks[best] + rule.reversible
        spent, found = 0, best
        for number in range(_MAX_ROUNDS):
            if spent >= rule.budget * math.sqrt(size):
                break
            # Fresh labels make the found item uniform among the marked, whatever the noise.
            items = random.permutation(size)
            iterations = int(random.integers(sizes[min(number, len(sizes) - 1)]))
            state = yield tuple(marked[items].tolist()), iterations
            spent += iterations
            measurements += 1
            if state < size and marked[items[state]]:  # Noise can reach the unused states.
                found = items[state]
                break
        else:
            raise RuntimeError(
                f"The sampler measured no marked item in {_MAX_ROUNDS:,} rounds. "
                "Check that it runs the circuits it is given."
            )
        calls += spent
        if found == best:
            return best, calls, measurements
        best = found


@functools.lru_cache(maxsize=1024)
def _circuit(round_: Round, pass_manager: Any) -> Any:
    circuit = circuits.grover_circuit(*round_)
    circuit.measure_all()
    return circuits.to_basis_gates(circuit) if pass_manager is None else pass_manager.run(circuit)


def _run(rounds: Sequence[Round], sampler: Any, pass_manager: Any) -> list[int]:
    """One measured basis state for each round. Equal rounds share a circuit, a shot each."""
    shots = collections.Counter(rounds)
    job = sampler.run([(_circuit(round_, pass_manager), None, n) for round_, n in shots.items()])
    # A bit string has qubit 0 last, so it reads as the item's number in binary.
    outcomes = {
        round_: iter(result.data.meas.get_bitstrings())
        for round_, result in zip(shots, job.result(), strict=True)
    }
    return [int(next(outcomes[round_]), 2) for round_ in rounds]
