"""The interface of a selector."""

import abc
from typing import Any, ClassVar

from tfp_qpmcmc.quantum.minimization import Selection

__all__ = ["Selection", "Selector"]


class Selector(abc.ABC):
    """A rule that looks for the minimum of the candidates' values.

    Attributes:
      supports_xla: False for a selector that calls back into Python.
    """

    supports_xla: ClassVar[bool] = True

    @abc.abstractmethod
    def select(self, values: Any, seed: Any = None) -> Selection:
        """Minimises `values`, [batch..., N], over the last axis, starting from index 0."""
