"""Log-densities for worker processes, which import this module and must not get TensorFlow."""

import collections
import os
import signal
import sys
import time
import uuid
from typing import ClassVar

import numpy as np

LOADED, SHIFT = None, 0.0


class SolverError(Exception):
    def __init__(self, step, reason):
        super().__init__(f"step {step}: {reason}")


class Data:
    """Counts the times that it is unpickled in a process."""

    arrivals: ClassVar = collections.Counter()

    def __init__(self, center):
        self.center, self.key = center, uuid.uuid4()

    def __setstate__(self, state):
        Data.arrivals[state["key"]] += 1
        vars(self).update(state)


def normal(theta, data, scale=1.0):
    return -0.5 * np.sum((theta - data.center) ** 2, axis=-1) / scale**2


def arrivals(theta, data):
    return Data.arrivals[data.key]


def has_tensorflow(theta):
    return "tensorflow" in sys.modules


def fragile(theta):
    if np.any(theta[..., 0] == 4):
        raise SolverError(7, "stiff")
    return theta[..., 1]


def fatal(theta):
    os._exit(0)


def ending(theta, how, calls):
    calls[0] += 1
    if calls[0] == 400 and how == "death":
        os._exit(1)
    if calls[0] == 400 and how == "ctrl-c":
        os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.1)
    return -theta @ theta


def shifted(theta):
    return SHIFT
