import ctypes
import gc
import os
import platform
import re
import time
from pathlib import Path

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")
os.environ.setdefault("MPLBACKEND", "agg")

import hypothesis
import pytest
import tensorflow as tf

# Two logical CPUs for MirroredStrategy. They can only be set up before TensorFlow starts.
tf.config.set_logical_device_configuration(
    tf.config.list_physical_devices("CPU")[0], [tf.config.LogicalDeviceConfiguration()] * 2
)
hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40
)
hypothesis.settings.load_profile("seeded")
# Graphs pile up over a session, and Python would go through them all again and again.
gc.set_threshold(200_000, 100, 100)
next_collection = 0.0


def pytest_collection_finish():
    gc.collect()
    gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol():
    """Dead graphs and their compiled code sit in cycles. Collecting them gets 3% of the time."""
    global next_collection
    try:
        return (yield)
    finally:
        if (began := time.monotonic()) > next_collection:
            gc.collect()
            if platform.libc_ver()[0] == "glibc":  # It would keep the freed pages.
                ctypes.CDLL(None).malloc_trim(0)
            next_collection = began + 33 * (time.monotonic() - began)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    lines = (Path(__file__).parent / "slow.txt").read_text().splitlines()
    slow = "|".join(re.escape(x).replace(r"\*", ".*") for x in lines if not x.startswith("#"))
    for item in items:
        if re.fullmatch(slow, item.nodeid):
            item.add_marker(pytest.mark.slow)
