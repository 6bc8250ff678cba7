"""Making the search of a run once: on the first worker, with progress, and resumably."""

import io
from typing import Any

import numpy as np

from tfp_qpmcmc.core.errors import CheckpointError
from tfp_qpmcmc.models.evaluator import Evaluator
from tfp_qpmcmc.models.replicas import Devices
from tfp_qpmcmc.runner.chunks import progress_bar
from tfp_qpmcmc.runner.store import Store
from tfp_qpmcmc.sampling.formats import FINDINGS
from tfp_qpmcmc.sampling.reading import Job
from tfp_qpmcmc.search.findings import Findings, SearchOptions, search
from tfp_qpmcmc.search.scouts import Walkers

_ROWS, _FINDINGS = b"r", b"s"
_PRIOR_DRAWS = (32, 512, 8192)


def searched(job: Job, progress: bool) -> tuple[Evaluator, Findings]:
    """The findings that the store holds, or new ones, which it then holds."""
    evaluator, devices = Evaluator(job.problem, job.devices), job.devices
    store = job.store if job.format.keeps_findings else Store()
    stored = store.recall(FINDINGS)
    if devices.agree(int(stored is not None)) and stored is not None:
        findings = Findings.from_arrays(stored)
        require_same_target(evaluator.confirms(*findings.starts, tolerance=1e-5))
        return evaluator, findings
    given = _evaluated_starts(evaluator, job.options)
    arrays = _made(evaluator, job.options, given, job.search_seed, devices, store, progress)
    store.keep(FINDINGS, arrays)
    return evaluator, Findings.from_arrays(arrays)


def require_same_target(is_same: bool) -> None:
    if not is_same:
        raise CheckpointError(
            "The checkpoint holds a run of another target: the log_target at its stored points has "
            "changed. Restore the target, or use another directory."
        )


def _evaluated_starts(evaluator: Evaluator, options: SearchOptions) -> Walkers:
    if evaluator.problem.has_open_start:
        return _from_prior(evaluator, options.starts)
    levels = evaluator(options.starts)
    valid = np.isfinite(levels) if options.each_chain else levels < np.inf
    if not valid.all():
        where = f"`initial_states[{valid.argmin()}]`" if options.each_chain else "the start"
        raise ValueError(
            f"The log-target is {levels[valid.argmin()]} at {where}. Give a start inside the "
            "support as `initial_state`, or map to the support with `bijector`."
        )
    return Walkers(options.starts, levels)


def _from_prior(evaluator: Evaluator, middle: np.ndarray) -> Walkers:
    """The prior's middle, unless the likelihood fails there, as where components coincide."""
    prior, points, random = evaluator.problem.prior, middle, np.random.default_rng(0)
    assert prior is not None
    for size in (*_PRIOR_DRAWS, 0):
        levels = evaluator.attempt(points)
        if np.isfinite(levels).any():
            best = np.where(np.isfinite(levels), levels, -np.inf).argmax(axis=0, keepdims=True)
            return Walkers(points, levels).take(best)
        if size == _PRIOR_DRAWS[1] and np.isnan(levels).all():
            evaluator(middle)  # If it only ever raises, this is its exception.
        points = prior.draw(size, random) if size else middle
    raise ValueError(
        f"The log-likelihood is {evaluator(middle)[0]} in the middle of the prior, and is not "
        f"finite at any of {sum(_PRIOR_DRAWS):,} draws from it. Check that the prior covers the "
        "values that the data allow, or give an `initial_state` among them."
    )


def _made(
    evaluator: Evaluator,
    options: SearchOptions,
    given: Walkers,
    seed: Any,
    devices: Devices,
    store: Store,
    progress: bool,
) -> dict[str, np.ndarray]:
    """The other workers only evaluate, since machines that round differently would part ways."""
    if devices.is_first:
        with progress_bar(None, 0, " evaluations", progress and bool(options.waves)) as bar:
            attempt = _Attempts(evaluator, devices, store, bar)
            arrays = search(evaluator, attempt, options, given, seed).to_arrays()
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        message = devices.announce(_FINDINGS + buffer.getvalue())
    else:
        while (message := devices.announce(None)).startswith(_ROWS):
            evaluator.attempt(np.frombuffer(message[1:]).reshape(-1, options.starts.shape[1]))
    return dict(np.load(io.BytesIO(message[1:])))


class _Attempts:
    """`Evaluator.attempt`, from the journal as far as that goes, and by all workers after it."""

    def __init__(self, evaluator: Evaluator, devices: Devices, store: Store, bar: Any) -> None:
        self._evaluator, self._devices, self._store, self._bar = evaluator, devices, store, bar
        self._journal = store.journal()
        self._replayed: tuple[np.ndarray, np.ndarray] | None = None

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if not len(points):
            return np.empty(0)
        levels = self._journal.replay(points)
        if levels is not None:
            self._evaluator.count(points)
            self._replayed = points[:4].copy(), levels[:4].copy()
        else:
            self._confirm_journal()
            levels = self._shared(points)
            with self._store.writing():
                self._journal.append(points, levels)
        self._bar.update(len(points))
        return levels

    def _confirm_journal(self) -> None:
        if self._replayed is not None:
            (points, levels), self._replayed = self._replayed, None
            require_same_target(self._evaluator.confirms(points, levels, 1e-5, self._shared))

    def _shared(self, points: np.ndarray) -> np.ndarray:
        self._devices.announce(_ROWS + points.tobytes())
        return self._evaluator.attempt(points)
