"""`sample` at its defaults against known answers, over five seeds.

Arguments: the names of the problems and posteriors to run; all of them by default. `--fits` runs
the fits of like components instead, and `--held-out` those that were kept from the method's making.
In the environment, SEEDS is the number of seeds, and EVIDENCES may name a JSON file to which the
fits' evidences are written, for `benchmarks.challenge`.
"""

import json
import os
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import tensorflow_probability as tfp

import tfp_qpmcmc as qp
from benchmarks import (
    components,
    fits,
    held_out,
    more_components,
    needles,
    overlaps,
    planets,
    posteriors,
    problems,
    timing,
)

SEEDS = range(int(os.environ.get("SEEDS", 5)))
OWN_FITS = components.FITS | more_components.FITS | overlaps.FITS | needles.FITS
FITS = planets.FITS | OWN_FITS | held_out.FITS


def load(name):
    made = FITS | problems.PROBLEMS | problems.EASY
    return made[name]() if name in made else posteriors.load(name)


def names():
    """Those on the command line, or all whose data is at hand."""
    if "--held-out" in sys.argv:
        return list(held_out.FITS)
    if "--fits" in sys.argv:
        if not planets.DIRECTORY.exists():
            print("PLANETS_DIR holds no velocities, so the challenge's stars are left out.")
        stars = planets.FITS if planets.DIRECTORY.exists() else ()
        return [*stars, *OWN_FITS]
    if not posteriors.DIRECTORY.exists():
        print("POSTERIORS_DIR holds no posteriordb files, so the real posteriors are left out.")
    real = posteriors.NAMES if posteriors.DIRECTORY.exists() else ()
    return [x for x in sys.argv[1:] if not x.startswith("-")] or [*real, *problems.PROBLEMS]


def sample(model, seed, in_numpy=False, **arguments):
    """A run from a prior, from the middle of the box or from zeros, and its warnings."""
    if isinstance(model, fits.Fit):
        arguments["prior"] = qp.PriorTransform(model.from_cube, model.dimension, model.periodic)
        return with_warnings(
            qp.from_numpy(model.log_likelihood, vectorized=True), None, seed, arguments
        )
    if isinstance(model, problems.Problem):
        start = (model.low + model.high) / 2
        arguments["bijector"] = tfp.bijectors.Sigmoid(model.low, model.high)
    else:
        start = np.zeros(model.dimension)
    target = qp.from_numpy(model.log_prob, vectorized=True) if in_numpy else model.log_prob
    return with_warnings(target, start, seed, arguments)


def with_warnings(target, start, seed, arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", qp.SamplingWarning)
        run = qp.sample(target, start, seed=seed, progress=False, **arguments)
    return run, [str(w.message) for w in caught if w.category is qp.SamplingWarning]


def measure(model, seed):
    began = time.process_time()
    run, warned = sample(model, seed)
    seconds = time.process_time() - began
    draws, ess = run.draws.reshape(-1, run.draws.shape[-1]), run.summary()["ess"].min()
    row = {
        "CPU seconds": seconds,
        "evaluations": run.num_evaluations,
        "P": run.cost.classical_evaluations // (len(draws) * run.thin),
        "thin": run.thin,
        "ESS": ess,
        "warned": bool(warned),
    }
    for message in warned:
        print(f"Seed {seed}: {message}", file=sys.stderr)
    if isinstance(model, posteriors.Posterior):
        return row | {"error/SE": model.errors(draws, ess).max()}
    error, stated = abs(run.log_evidence - model.log_evidence), run.log_evidence_error
    if isinstance(model, fits.Fit):
        stated = np.hypot(stated, model.log_evidence_error)
        row |= {"log Z": run.log_evidence, "most evaluations": run.num_evaluations}
    else:
        row["share error"] = model.share_error(draws)
    return row | {"log Z error": error, "error/SE": error / stated}


def main():
    rows, errors, evidences = [], [], {}
    for name in names():
        model = load(name)
        runs = [measure(model, seed) for seed in SEEDS]
        column = {key: np.array([run[key] for run in runs]) for key in runs[0]}
        row = {"problem": name, "least ESS": round(column.pop("ESS").min())}
        row |= {key: np.median(column.pop(key)) for key in ("CPU seconds", "evaluations", "P")}
        if "log Z" in column:
            evidences[name] = column.pop("log Z").tolist()
            row["log Z"] = np.median(evidences[name])
        errors += list(column["error/SE"]) if "log Z error" in column else []
        row |= {"warned": column.pop("warned").sum()}
        rows.append(row | {f"worst {key}": values.max() for key, values in column.items()})
        print(rows[-1], file=sys.stderr, flush=True)
    if "EVIDENCES" in os.environ:
        Path(os.environ["EVIDENCES"]).write_text(json.dumps(evidences))
    timing.show(f"{len(SEEDS)} seeds: medians, and the worst errors", rows)
    within = [np.count_nonzero(np.less(errors, size)) for size in (1, 2, 3)]
    print(f"Of {len(errors)} evidences, {within} lie within 1, 2 and 3 stated errors of the truth.")
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB.")


if __name__ == "__main__":
    main()
