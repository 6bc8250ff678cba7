"""Pools of real MPI ranks on this machine, and the manual's batch job."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import tfp_qpmcmc as qp
from tests.harness import assert_moments
from tests.models.test_pools import ENVIRONMENT, SCRIPT, assert_expected, run_script
from tests.test_docs import ROOT, blocks

MPIEXEC = Path(sys.executable).with_name("mpiexec")
FUTURES = [sys.executable, "-m", "mpi4py.futures"]
pytestmark = pytest.mark.skipif(not MPIEXEC.exists(), reason="There is no MPICH wheel here.")

# The first job hangs once it has stored some draws, and so is sure to meet its time limit.
HANG = """
import os, sys, time

def hang_once():
    if os.path.exists("fit/draws.bin") and os.path.getsize("fit/draws.bin") > 5000:
        if not os.path.exists("killed"):
            open("hanging", "w").close()
            time.sleep(600)
    with open("calls", "a") as file:
        file.write("T" if "tensorflow" in sys.modules else ".")
"""


def test_the_globals_of_ranks_have_the_right_value_or_a_warning():
    assert_expected(run_script(MPIEXEC, "-n", "2", *FUTURES, SCRIPT, "mpi"), "mpi")


@pytest.mark.parametrize("pool", ["MPIPoolExecutor", "MPIPool"])
def test_a_job_that_meets_its_time_limit_resumes_to_the_same_draws(pool, tmp_path):
    (recipe,) = [x for x in blocks(ROOT / "docs/long-runs.md", "python") if "mpi4py" in x]
    launcher = FUTURES
    if pool == "MPIPool":
        recipe = recipe.replace("mpi4py.futures", "schwimmbad").replace("MPIPoolExecutor", pool)
        launcher = [sys.executable]
    script = HANG + recipe.replace("    return ", "    hang_once()\n    return ")
    (tmp_path / "fit.py").write_text(script)
    place = {"cwd": tmp_path, "env": ENVIRONMENT}

    with subprocess.Popen([MPIEXEC, "-n", "3", *launcher, "fit.py"], **place) as job:
        deadline = time.monotonic() + 300
        while job.poll() is None and time.monotonic() < deadline:
            if (tmp_path / "hanging").exists():
                break
            time.sleep(0.1)
        job.terminate()  # As a scheduler does.
    assert (tmp_path / "hanging").exists() and not (tmp_path / "draws.npy").exists()
    (tmp_path / "killed").touch()
    (tmp_path / "calls").unlink()
    subprocess.run([MPIEXEC, "-n", "2", *launcher, "fit.py"], **place, check=True, timeout=300)

    calls = []
    target = qp.from_numpy(lambda x: calls.append(x) or -0.5 * x @ x)
    unbroken = qp.sample(target, np.zeros(2), seed=0, progress=False).draws
    np.testing.assert_array_equal(np.load(tmp_path / "draws.npy"), unbroken)
    assert_moments(unbroken, 0, 1)
    on_ranks = (tmp_path / "calls").read_text()
    assert 0 < len(on_ranks) < len(calls)
    assert "T" not in on_ranks  # No worker has loaded TensorFlow.
