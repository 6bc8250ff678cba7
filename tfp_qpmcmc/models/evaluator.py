"""Evaluating the target for NumPy code: within a budget, and with outages told from bad points."""

import contextlib
import copy
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_qpmcmc.core import states
from tfp_qpmcmc.core.states import State
from tfp_qpmcmc.models import batches
from tfp_qpmcmc.models.density import Density
from tfp_qpmcmc.models.problem import Problem
from tfp_qpmcmc.models.python.black_box import add_note
from tfp_qpmcmc.models.replicas import Devices

_BLOCK = 16
_SHARED_BLOCK = 128  # Each block is an exchange between replicas.
_NUM_PIECES = 8  # Into which a batch that raised is cut, to find the points at fault.
_OUTAGE = (
    "The target has worked at this point before, so something that it needs has failed. Put that "
    "right; with `checkpoint_dir`, the same call of `sample` then resumes the run."
)


class OutOfBudget(Exception):
    """The evaluations that were asked for would exceed the budget. None of them was made."""


class Evaluator:
    """The log-target of a problem at points [N, D], which hold all its numbers in float64.

    Attributes:
      problem: with its rows shared among the devices.
      whole: the same on one device.
      refusal: why XLA cannot compile the target, or None if it can.
      dtype: of the log-target.
      num_evaluations: made so far, with those that only fill a block.
      budget: what `num_evaluations` may reach.
    """

    def __init__(self, problem: Problem, devices: Devices, budget: float = math.inf) -> None:
        self.problem = self.whole = problem
        self.num_evaluations, self.budget = 0, budget
        self.start, self._devices, self.dtype = start_point(problem), devices, tf.float64
        self._worked: tuple[np.ndarray, float] | None = None  # A point, [1, D], and its level.
        self.refusal = "the target calls Python" if problem.density.calls_python else None
        if self.refusal is None:
            self._block = _BLOCK
            self._strict = self._lenient = self._in_blocks(problem.density, jit_compile=True)
            try:
                self._strict(self.start[:0])
            except tf.errors.OpError as error:
                self.refusal = error.message
        if not devices.supports_xla:
            self.problem = problem = copy.copy(problem)
            problem.density = devices.spread(problem.density, self.refusal is None)
        if self.refusal is not None:
            self._block = devices.num_replicas
            self._strict, self._lenient = batches.in_python(problem) or self._in_graphs(problem)
        elif not devices.supports_xla:
            self._block = _SHARED_BLOCK
            self._strict = self._lenient = self._in_blocks(problem.density, jit_compile=False)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The log-targets, [N]. The user's exceptions come through."""
        self.spend(self.cost(len(points)))
        return self.prepaid(points)

    def prepaid(self, points: np.ndarray) -> np.ndarray:
        """The same, for evaluations that have been passed to `spend` already."""
        return self._remembered(points, self._strict(points) if len(points) else np.empty(0))

    def attempt(self, points: np.ndarray) -> np.ndarray:
        """The same, but NaN where the target raises, as it may where only a scout would go.

        If it now fails where it has worked before, that is an outage, and the error comes through.
        """
        levels, raised = self._tried(points)
        if raised:
            self.require_working()
            failed = np.flatnonzero(np.isnan(levels))
            calls = self.problem.density.calls
            if calls is None or calls.vectorized:
                levels[failed] = self._in_pieces(points[failed])
                self.require_working()
            else:
                levels[failed] = self._retried(points[failed])
        elif self.problem.density.calls_python and np.isnan(levels).any():
            self.require_working()
        return self._remembered(points, levels)

    def require_working(self) -> None:
        """Raises if the target fails at a point where it has worked before."""
        if self._worked is None:
            return
        point, level = self._worked
        self.spend(self.cost(1))
        try:
            with self.problem.density.session():
                is_nan = np.isnan(self._strict(point)[0])
        except Exception as error:
            add_note(error, _OUTAGE)
            raise
        if is_nan and not math.isnan(level):
            raise RuntimeError(f"The log-target is NaN where it was {level:.6g}. {_OUTAGE}")

    def cost(self, num_points: int) -> int:
        """The evaluations that one batch takes."""
        return -(-num_points // self._block) * self._block

    def spend(self, num_evaluations: int) -> None:
        """Counts evaluations that are about to be made, or raises `OutOfBudget`."""
        if num_evaluations and self.num_evaluations + num_evaluations > self.budget:
            raise OutOfBudget
        self.num_evaluations += num_evaluations

    @contextlib.contextmanager
    def uncounted(self) -> Iterator[None]:
        """Surrounds checks that depend on where a run was broken off, or on the clock.

        They leave the count alone, so that it follows from the seed, but they use up the budget.
        They are made even if it is used up, since a stored run is of no use unchecked.
        """
        counted, budget, self.budget = self.num_evaluations, self.budget, math.inf
        try:
            yield
        finally:
            self.num_evaluations, self.budget = counted, budget - (self.num_evaluations - counted)

    def to_state(self, points: Any) -> State:
        """Unconstrained parts, [N, event...]."""
        return states.from_vector(tf.convert_to_tensor(points), self.problem.start, 0)

    def _tried(self, points: np.ndarray) -> tuple[np.ndarray, bool]:
        """The log-targets, with NaN wherever a call raised, and whether any did."""
        if not len(points):
            return np.empty(0), False
        self.spend(self.cost(len(points)))
        calls = self.problem.density.calls
        before = calls.num_failures if calls else 0
        try:
            levels = self._lenient(points)
        except tf.errors.OpError as error:
            if calls or not _is_about_values(error):
                raise
            return np.full(len(points), np.nan), True
        return levels, bool(calls and not self._devices.agree(int(calls.num_failures == before)))

    def _in_pieces(self, points: np.ndarray) -> np.ndarray:
        """A call that raised gave no values, and only smaller ones can tell which are at fault."""
        found = [np.empty(0)]
        for piece in np.array_split(points, _NUM_PIECES):
            levels, raised = self._tried(piece)
            if raised and len(piece) > 1:
                failed = np.isnan(levels)
                levels[failed] = self._in_pieces(piece[failed])
            found.append(levels)
        return np.concatenate(found)

    def _retried(self, points: np.ndarray) -> np.ndarray:
        """If any of a few failed points works now, an outage has come and gone: all are retried."""
        levels = np.full(len(points), np.nan)
        some = np.unique(np.linspace(0, len(points) - 1, min(len(points), 3)).astype(int))
        levels[some] = self._tried(points[some])[0]
        failed = np.isnan(levels)
        if not failed.all():
            levels[failed] = self.attempt(points[failed])
        return levels

    def _remembered(self, points: np.ndarray, levels: np.ndarray) -> np.ndarray:
        if len(points) and (self._worked is None or not math.isfinite(self._worked[1])):
            row = np.isfinite(levels).argmax()
            if not np.isnan(levels[row]):
                self._worked = points[row : row + 1].copy(), float(levels[row])
        return levels

    def _at_points(self, density: Density, points: tf.Tensor) -> tf.Tensor:
        values = density.at_rows(self.to_state(points))
        self.dtype = values.dtype
        return tf.cast(values, tf.float64)

    def _in_graphs(self, problem: Problem) -> tuple[batches.OfPoints, batches.OfPoints]:
        def traced(density: Density) -> batches.OfPoints:
            at_points = functools.partial(self._at_points, density)
            return batches.of_any_size(at_points, self.start.shape[1])

        strict = traced(problem.density)
        return strict, traced(problem.density.lenient()) if problem.density.calls else strict

    def _in_blocks(self, density: Density, jit_compile: bool) -> batches.OfPoints:
        at_points = functools.partial(self._at_points, density)
        return batches.in_blocks(at_points, self.start, self._block, jit_compile)


def start_point(problem: Problem) -> np.ndarray:
    """[1, D]"""
    return states.to_points(tf.nest.map_structure(lambda x: x[tf.newaxis], problem.start))


def _is_about_values(error: tf.errors.OpError) -> bool:
    """A failed assertion or a callback's exception, as against a lost worker or a full memory."""
    return isinstance(error, tf.errors.InvalidArgumentError | tf.errors.UnknownError)
