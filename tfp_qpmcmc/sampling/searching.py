"""Making the search of a run once: on the first worker, with progress, and resumably."""

import contextlib
import io
from typing import Any

import numpy as np

from tfp_qpmcmc.models.evaluator import Evaluator, OutOfBudget
from tfp_qpmcmc.runner.chunks import progress_bar
from tfp_qpmcmc.runner.journal import Entry, Journal
from tfp_qpmcmc.runner.store import Store
from tfp_qpmcmc.sampling.formats import FINDINGS
from tfp_qpmcmc.sampling.reading import Job
from tfp_qpmcmc.sampling.recognition import described_blobs, require_same_target
from tfp_qpmcmc.search.findings import Findings, SearchOptions, search
from tfp_qpmcmc.search.scouts import Walkers

_ROWS, _FINDINGS, _SPENT = b"r", b"s", b"x"
_NUM_WITNESSES = 4  # Points of the journal by which its target is known.
_PRIOR_DRAWS = (32, 512, 8192)


def searched(
    job: Job, progress: bool, evaluator: Evaluator | None = None
) -> tuple[Evaluator, Findings]:
    """The findings that the store holds, or new ones, which it then holds.

    Raises `OutOfBudget` if the search needs more than the `evaluator` may spend.
    """
    evaluator = evaluator or Evaluator(job.problem, job.devices)
    store = job.store if job.format.keeps_findings else Store()
    stored = store.recall(FINDINGS)
    if job.devices.agree(int(stored is not None)) and stored is not None:
        findings = Findings.from_arrays(stored)
        require_same_target(evaluator, *findings.starts)
        evaluator.num_evaluations = findings.num_evaluations
        return evaluator, findings
    given = _evaluated_starts(evaluator, job.options)
    described_blobs(job)  # Blobs that cannot be stored are refused before anything is spent.
    arrays = _made(job, evaluator, given, store, progress)
    store.keep(FINDINGS, arrays)
    findings = Findings.from_arrays(arrays)
    evaluator.num_evaluations = findings.num_evaluations
    return evaluator, findings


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
    job: Job, evaluator: Evaluator, given: Walkers, store: Store, progress: bool
) -> dict[str, np.ndarray]:
    """The other workers only evaluate, since machines that round differently would part ways."""
    if job.devices.is_first:
        try:
            message = _FINDINGS + _led(job, evaluator, given, store, progress)
        except OutOfBudget:
            message = _SPENT
        message = job.devices.announce(message)
    else:
        budget = evaluator.budget
        while (message := job.devices.announce(None)).startswith(_ROWS):
            room, rows = np.split(np.frombuffer(message[1:]), [1])
            evaluator.budget = evaluator.num_evaluations + room[0]
            with contextlib.suppress(OutOfBudget):  # The first worker meets it too.
                evaluator.attempt(rows.reshape(-1, given.points.shape[1]))
        evaluator.budget = budget
    if message == _SPENT:
        raise OutOfBudget
    return dict(np.load(io.BytesIO(message[1:])))


def _led(job: Job, evaluator: Evaluator, given: Walkers, store: Store, progress: bool) -> bytes:
    with (
        progress_bar(None, 0, " evaluations", progress and bool(job.options.waves)) as bar,
        contextlib.closing(store.journal()) as journal,
    ):
        attempt = _Attempts(job, evaluator, journal, bar)
        arrays = search(evaluator, attempt, job.options, given, job.search_seed).to_arrays()
        attempt.confirm_journal()
    buffer = io.BytesIO()
    np.savez(buffer, **arrays, blobs=described_blobs(job))
    return buffer.getvalue()


class _Attempts:
    """`Evaluator.attempt`, from the journal as far as that goes, and by all workers after it."""

    def __init__(self, job: Job, evaluator: Evaluator, journal: Journal, bar: Any) -> None:
        self._job, self._evaluator, self._journal, self._bar = job, evaluator, journal, bar
        self._witnesses: Walkers | None = None
        self._for_starts = evaluator.num_evaluations  # No journal holds these.

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if not len(points):
            return np.empty(0)
        evaluator, entry = self._evaluator, self._journal.replay(points)
        if entry is None:
            self.confirm_journal()
            before = evaluator.num_evaluations
            entry = Entry(self._shared(points), evaluator.num_evaluations - before)
            with self._job.store.writing():
                self._journal.append(points, entry)
        else:
            evaluator.spend(entry.num_evaluations)
            self._witness(Walkers(points, entry.values))
        self._bar.update(entry.num_evaluations)
        return entry.values

    def confirm_journal(self) -> None:
        """Raises unless what has been replayed came from this target."""
        if self._witnesses is not None:
            witnesses, self._witnesses = self._witnesses, None
            self._evaluator.budget -= self._for_starts
            require_same_target(self._evaluator, *witnesses, self._shared)

    def _witness(self, replayed: Walkers) -> None:
        """Impossible points say least, since any two targets may share them."""
        rows = np.flatnonzero(np.isfinite(replayed.levels))[:_NUM_WITNESSES]
        if len(rows) == _NUM_WITNESSES or self._witnesses is None:
            self._witnesses = replayed.take(rows if len(rows) else np.arange(1))

    def _shared(self, points: np.ndarray) -> np.ndarray:
        evaluator, devices = self._evaluator, self._job.devices
        if devices.num_replicas > 1:
            room = evaluator.budget - evaluator.num_evaluations
            devices.announce(_ROWS + np.append(room, points).tobytes())
        return evaluator.attempt(points)
