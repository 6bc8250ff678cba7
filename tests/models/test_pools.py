"""Which process's global variables a function sees in a pool, from a real script."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.harness import WrongDistribution, assert_moments

SCRIPT = Path(__file__).with_name("pool_script.py")
ENVIRONMENT = os.environ | {"PYTHONPATH": str(SCRIPT.parents[2])}

# The value, and what the one warning says if there is any.
EXPECTED = {
    "set by the initializer": (5, None),
    "made by the initializer": (5, None),
    "filled by the initializer": (5, None),
    "overwritten by the initializer": (5, "`DEFAULTS` differs"),
    "attribute": (5, None),
    "set in a module": (5, None),
    "closure": (15, None),
    "newer than the workers": (8, None),
    "redefined": (-15, None),
    "changed here": (10, None),
    "changed here in place": (7, None),
    "changed in a module": (0, "`tests.models.black_boxes.SHIFT` differs"),
    "changed beside a lock": (5, "`SCALE` differs"),
    "set by a task": (0, "`BY_HAND` differs"),
    "set by each run of the script": (1, "`PROCESS` differs"),
}
EXCEPTIONS = {
    "fork": {"set by each run of the script": (1, None)},
    # It does not show which function was its initializer.
    "mpi": {
        "set by a task": (5, None),
        "overwritten by the initializer": (5, None),
    },
}


def run_script(*command):
    done = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def assert_expected(results, kind):
    for name, (value, warning) in (EXPECTED | EXCEPTIONS.get(kind, {})).items():
        assert results[name][0] == value, name
        assert [warning in x for x in results[name][1]] == ([True] if warning else []), name


@pytest.mark.parametrize("kind", ["fork", "spawn", "futures"])
def test_each_global_has_the_right_value_or_a_warning(kind):
    assert_expected(run_script(sys.executable, SCRIPT, kind), kind)


@pytest.mark.parametrize("kind", ["fork", "spawn"])
def test_the_draws_have_the_mean_that_the_initializer_loaded(kind):
    draws = np.array(run_script(sys.executable, SCRIPT, kind, "sample")["draws"])[..., None]
    assert_moments(draws, 5, 1)
    with pytest.raises(WrongDistribution):
        assert_moments(draws, 0, 1)
