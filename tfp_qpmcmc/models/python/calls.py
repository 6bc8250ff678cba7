"""What the calls of a Python function show besides its values, which alone pass through a graph."""

import numpy as np


class Calls:
    """All copies of a density share one.

    Attributes:
      vectorized: whether one call takes many points, so that one bad point fails them all.
      num_points: at which it has been called.
      num_failures: points at which the function raised, and was forgiven.
      num_workers: that have answered from its pool.
      example: the extras at the latest point with a finite value, or None before there is one.
      extras: while this is a list, it gains the extras of each point with a finite value.
    """

    def __init__(self, vectorized: bool) -> None:
        self.vectorized = vectorized
        self.num_points = self.num_failures = self.num_workers = 0
        self.example: tuple | None = None
        self.extras: list[tuple] | None = None

    def note(self, outcomes: np.ndarray) -> np.ndarray:
        """From the result of `BlackBox.evaluate` to the values, [N]."""
        values = np.ascontiguousarray(outcomes["value"])
        self.num_points += len(values)
        self.num_failures += int(np.count_nonzero(outcomes["raised"]))
        finite = np.flatnonzero(np.isfinite(values))
        if len(finite):
            self.example = outcomes["extras"][finite[-1]] or ()
        if self.extras is not None:
            self.extras += outcomes["extras"][finite].tolist()
        return values
