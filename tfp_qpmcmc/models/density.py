"""The one interface through which `sample` evaluates a target."""

import abc
import contextlib
import copy
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_qpmcmc.core.states import State
from tfp_qpmcmc.models.python.calls import Calls


class Density(abc.ABC):
    """A log-density that is evaluated at many rows at once. A row is one chain's state."""

    @abc.abstractmethod
    def at_rows(self, rows: State) -> tf.Tensor:
        """The log-density, [N], of a state whose parts are [N, event...]."""

    @property
    def calls_python(self) -> bool:
        """Whether evaluations leave TensorFlow: XLA cannot compile them, and each is dear."""
        return False

    @property
    def calls(self) -> Calls | None:
        """Those of the user's NumPy function, if it holds one."""
        return None

    @property
    def in_numpy(self) -> bool:
        """Whether it has `at_points`."""
        return False

    def at_points(self, points: np.ndarray) -> np.ndarray:
        """`at_rows` without TensorFlow, for all the numbers of each row in float64, [N, D]."""
        raise NotImplementedError

    @property
    def unnormalized_parts(self) -> list[str]:
        """The names of a model's parts whose densities lack a constant. It has no evidence then."""
        return []

    def check(self, state: State) -> None:
        """Raises a helpful error if a state like this, with no axis of rows, cannot be read."""
        return

    def observations(self, example: State) -> Any:
        """The `Observations` of a model that names its data, or None. `example` is one state."""
        return None

    def lenient(self) -> "Density":
        """The same density, but NaN at the rows of each call of the user's that raises."""
        return self

    def session(self) -> contextlib.AbstractContextManager[Any]:
        """Surrounds a whole run, to hold resources and to bring the user's exceptions out.

        An exception, Ctrl-C included, leaves a graph as TensorFlow's error and becomes itself
        again here. Sessions may nest, so open another inside any code that is to catch one.
        """
        return contextlib.nullcontext()


class DensityWrapper(Density):
    """A density that evaluates another, and shares its traits."""

    def __init__(self, inner: Density) -> None:
        self._inner = inner

    @property
    def calls_python(self) -> bool:
        return self._inner.calls_python

    @property
    def calls(self) -> Calls | None:
        return self._inner.calls

    @property
    def unnormalized_parts(self) -> list[str]:
        return self._inner.unnormalized_parts

    def check(self, state: State) -> None:
        self._inner.check(state)

    def lenient(self) -> Density:
        lenient = copy.copy(self)
        lenient._inner = self._inner.lenient()
        return lenient

    def session(self) -> contextlib.AbstractContextManager[Any]:
        return self._inner.session()
