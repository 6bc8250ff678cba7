"""The package's own warning and error."""

import inspect
import warnings


class SamplingWarning(UserWarning):
    """The draws may not be trustworthy, or the run did not go as asked."""


class CheckpointError(ValueError):
    """A checkpoint cannot be used or written. What it already holds is left as it was."""


def warn(message: str) -> None:
    """Issues a `SamplingWarning` from the user's line, however deep in the package it arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("tfp_qpmcmc.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SamplingWarning, stacklevel=level)
