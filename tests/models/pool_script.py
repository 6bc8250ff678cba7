"""A user's script. It prints what each of its functions returns in a pool, and the warnings."""

import concurrent.futures
import functools
import json
import multiprocessing
import os
import sys
import threading
import warnings

import numpy as np

import tfp_qpmcmc as qp
from tests.models import black_boxes

MEAN, SCALE, BY_HAND = 0.0, 1.0, 0.0
LOADED, DEFAULTS, DATA = {}, {"mean": 0.0}, np.zeros(3)
LOCK, PROCESS = threading.Lock(), os.getpid()


def load(mean):
    global MEAN, ONLY_THERE
    MEAN = ONLY_THERE = LOADED["mean"] = DEFAULTS["mean"] = attribute.mean = mean
    black_boxes.LOADED = mean


def load_by_hand():
    global BY_HAND
    BY_HAND = 5.0


def log_density(x):
    return -((x - MEAN) ** 2) / 2


def mean(x):
    return MEAN


def attribute(x):
    return attribute.mean


def locked(x):
    with LOCK:
        return MEAN * SCALE


class Model:
    def __call__(self, x):
        return mean(x) * SCALE


def times(factor):
    return lambda x: factor * mean(x)


def outcome(function, pool):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", qp.SamplingWarning)
        value = float(qp.from_numpy(function, pool=pool)(1.0))
    return value, [str(x.message) for x in caught if x.category is qp.SamplingWarning]


def make_pool(kind, initializer, *args):
    if kind == "mpi":
        from mpi4py.futures import MPIPoolExecutor

        return MPIPoolExecutor(1, initializer=initializer, initargs=args)
    if kind == "futures":
        context = multiprocessing.get_context("spawn")
        return concurrent.futures.ProcessPoolExecutor(1, context, initializer, args)
    return multiprocessing.get_context(kind).Pool(1, initializer, args)


if __name__ == "__main__":
    with make_pool(sys.argv[1], load, 5.0) as pool:
        (pool.apply if hasattr(pool, "apply") else lambda f: pool.submit(f).result())(load_by_hand)
        SCALE, DATA[0], ONLY_HERE, black_boxes.SHIFT = 2.0, 7.0, 3.0, 1.0

        def newer(x):
            return MEAN + ONLY_HERE

        functions = {
            "set by the initializer": mean,
            "made by the initializer": lambda x: ONLY_THERE,
            "filled by the initializer": lambda x: LOADED["mean"],
            "overwritten by the initializer": lambda x: DEFAULTS["mean"],
            "attribute": attribute,
            "set in a module": lambda x: black_boxes.LOADED,
            "closure": functools.partial(times(3.0)),
            "newer than the workers": newer,
            "changed here": Model(),
            "changed here in place": lambda x: DATA[0],
            "changed in a module": black_boxes.shifted,
            "changed beside a lock": locked,
            "set by a task": lambda x: BY_HAND,
            "set by each run of the script": lambda x: float(os.getpid() != PROCESS),
        }
        results = {name: outcome(function, pool) for name, function in functions.items()}

        def mean(x):
            return -MEAN

        results["redefined"] = outcome(times(3.0), pool)
        if "sample" in sys.argv:
            target = qp.from_numpy(log_density, vectorized=True, pool=pool)
            results["draws"] = qp.sample(target, 0.0, seed=0, progress=False).draws.tolist()
    print(json.dumps(results))
