"""The last look at a run: every reason for a warning, gathered from where it can be seen."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import tensorflow as tf

from tfp_qpmcmc.core import states
from tfp_qpmcmc.kernel.transformed import TransformedKernel
from tfp_qpmcmc.models.evaluator import Evaluator
from tfp_qpmcmc.proposals.mixture.permanents import MAX_SIZE
from tfp_qpmcmc.reports import convergence
from tfp_qpmcmc.reports.diagnostics import summarize
from tfp_qpmcmc.reports.run import Run
from tfp_qpmcmc.sampling.drawing import Drawn
from tfp_qpmcmc.sampling.reading import Job
from tfp_qpmcmc.sampling.rounding import rounding_noise
from tfp_qpmcmc.search.findings import Findings
from tfp_qpmcmc.search.learned import Learned
from tfp_qpmcmc.tuning.plan import Plan, real_numbers

_MAX_NOISE = 0.1
_NUM_POINTS = 400


def review(
    job: Job, plan: Plan, drawn: Drawn, evaluator: Evaluator, findings: Findings
) -> tuple[Run, list[str]]:
    """The result, and the warnings that go with it."""
    problem, kernel, thin = job.problem, drawn.kernel, job.request.thin
    if problem.coordinates is not None:
        kernel = TransformedKernel(kernel, problem.constrain, problem.unconstrain)
    sizes = [move.num_proposals for move in plan.moves for _ in range(move.repeats)]
    records = drawn.records
    if plan.approximation is not None and "position" in (records.dtype.names or ()):
        points = records["position"].astype(np.float64)
        log_q = plan.approximation.log_density(np.concatenate(points), np.random.default_rng(0))
        fields = {name: records[name] for name in (records.dtype.names or ())}
        fields["proposal_log_prob"] = log_q.reshape(points.shape[:2])
        records = np.empty(len(points), [(k, x.dtype, x.shape[1:]) for k, x in fields.items()])
        for name, x in fields.items():
            records[name] = x
    run = Run.from_records(records, problem, sizes, thin, findings.log_weights, kernel)

    before = evaluator.num_evaluations
    troubles = list(_troubles(run, plan, drawn.last, evaluator, findings))
    tuning = drawn.num_tuning_steps * job.request.num_chains * sum(sizes)
    spent = findings.num_evaluations + tuning + evaluator.num_evaluations - before
    return dataclasses.replace(run, num_evaluations=run.num_evaluations + spent), troubles


def _troubles(
    run: Run, plan: Plan, last: np.ndarray, evaluator: Evaluator, findings: Findings
) -> Iterator[str]:
    """The causes come before their symptoms."""
    if run.stats["lp"].shape[1] < 2:
        return
    problem = evaluator.problem
    parts = [convergence.thinned(part) for part in tf.nest.flatten(run.draws)]
    draws = dict(zip(run.names, parts, strict=True))
    with np.errstate(all="ignore"):
        summary = summarize(draws, problem.periods)
        distances = np.abs(last - evaluator.start) / findings.units
    real = real_numbers(problem, plan.moves)
    yield from convergence.improper_target(
        distances[:, real] if real.any() else np.zeros(1), summary
    )
    yield from problem.strains(last)
    if findings.learned is not None:
        yield from _missing_modes(findings.learned)
    if real.all():
        yield from _rounded_target(run, evaluator)

    ends = np.cumsum([x.shape.num_elements() for x in tf.nest.flatten(problem.start)])
    sizes = [part[0, 0].size for part in parts]
    is_real = np.repeat([x.any() for x in np.split(real, ends[:-1])], sizes)
    free = ~np.concatenate([np.ravel(x) for x in problem.fixed])
    yield from convergence.stuck_numbers(draws, summary.index, free, is_real & ~problem.stepped)
    yield from convergence.impossible_points(run.stats)
    yield from convergence.poor_mixing(draws, summary[free])


def _missing_modes(learned: Learned) -> Iterator[str]:
    advice = f"Raise `num_scouts` from {learned.num_scouts}, and compare the results."
    if learned.is_crowded:
        yield (
            "The scouts found more modes than the learned mixture can hold, so some may be "
            "missing from the draws. Compare runs with other seeds, or more `num_scouts`."
        )
    elif learned.may_miss_modes:
        yield (
            f"Modes may be missing: {learned.rare_share:.0%} of the posterior lies in modes that "
            f"only one or two scouts reached. {advice}"
        )
    if learned.is_unsettled:
        yield (
            "Modes may be missing: each pass of annealing ended at another height than those "
            "before it. Compare runs with other seeds."
        )
    if learned.num_unmatched:
        yield (
            f"The target has {learned.num_unmatched} exchangeable components that were searched as "
            f"ordinary modes, since roles serve one set of at most {MAX_SIZE}. Some of their "
            "orders may be missing from the draws, and the evidence then too low. Put them in "
            "order through the prior."
        )
    if learned.num_runaways:
        yield (
            f"{learned.num_runaways} scouts ran away without end, and were left out. The target "
            "may be improper, or overflow, far from the draws."
        )


def _rounded_target(run: Run, evaluator: Evaluator) -> Iterator[str]:
    levels = convergence.thinned(run.stats["lp"])
    if not np.isfinite(levels).all():
        return
    noise = float(np.spacing(np.median(np.abs(levels)))) / 2
    dtypes = [evaluator.dtype, *(part.dtype for part in tf.nest.flatten(evaluator.problem.start))]
    is_wide = all(dtype == tf.float64 for dtype in dtypes)
    if not is_wide and levels.size >= _NUM_POINTS:
        # Large terms can cancel, and leave their rounding in a small sum.
        rows = np.linspace(0, run.stats["lp"].size - 1, _NUM_POINTS).astype(int)
        index = np.unravel_index(rows, run.stats["lp"].shape)
        state = tf.nest.map_structure(lambda part: tf.constant(part[index]), run.draws)
        points = states.to_points(evaluator.problem.unconstrain(state))
        points = points[np.isfinite(points).all(axis=1)]
        if len(points) > _NUM_POINTS / 2:
            with np.errstate(all="ignore"):
                noise = max(noise, rounding_noise(evaluator.attempt, points, levels))
    if noise > _MAX_NOISE:
        remedy = "Even float64 is too coarse" if is_wide else "Write the model and start in float64"
        yield (
            f"The log-target is rounded by about {noise:.2g}, which is enough to distort the "
            f"draws. {remedy}{':' if is_wide else ', or'} leave its large constant terms out."
        )
