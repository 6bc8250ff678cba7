"""The Gumbel-max trick, and the rules that pick a candidate."""

from tfp_qpmcmc.selectors.base import Selection, Selector
from tfp_qpmcmc.selectors.circuit import CircuitMinimum
from tfp_qpmcmc.selectors.classical import ClassicalMinimum
from tfp_qpmcmc.selectors.gumbel import gumbel_max
from tfp_qpmcmc.selectors.quantum import QuantumMinimum, ReversibleQuantumMinimum

__all__ = [
    "CircuitMinimum",
    "ClassicalMinimum",
    "QuantumMinimum",
    "ReversibleQuantumMinimum",
    "Selection",
    "Selector",
    "gumbel_max",
]
