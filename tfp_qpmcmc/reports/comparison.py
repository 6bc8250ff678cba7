"""Where a result of `compare` that version 0.1 pickled looks for its class."""

from tfp_qpmcmc.comparison.result import Comparison

__all__ = ["Comparison"]
