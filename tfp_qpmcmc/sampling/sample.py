"""`sample`: tuned, compiled and resumable chains in one call."""

import dataclasses
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_qpmcmc.core import checks, rng, states
from tfp_qpmcmc.core.errors import SamplingWarning
from tfp_qpmcmc.core.states import State
from tfp_qpmcmc.kernel.sweep import check_proposal
from tfp_qpmcmc.kernel.transformed import TransformedKernel
from tfp_qpmcmc.models.evaluator import Evaluator
from tfp_qpmcmc.models.initial_states import chain_starts
from tfp_qpmcmc.models.inputs import make_problem
from tfp_qpmcmc.models.problem import Problem
from tfp_qpmcmc.models.replicas import devices_of
from tfp_qpmcmc.proposals import CenteredGaussian, Proposal
from tfp_qpmcmc.reports.run import Run
from tfp_qpmcmc.runner.checkpoint import open_store
from tfp_qpmcmc.runner.chunks import Runner, choose_seed
from tfp_qpmcmc.runner.fingerprint import describe
from tfp_qpmcmc.runner.store import Store
from tfp_qpmcmc.sampling import drawing, review
from tfp_qpmcmc.sampling.chains import Chains
from tfp_qpmcmc.sampling.searching import require_same_target, searched
from tfp_qpmcmc.sampling.settings import format_1_problem, match_stored_constant, settings_of
from tfp_qpmcmc.search.findings import Findings
from tfp_qpmcmc.selectors import Selector
from tfp_qpmcmc.selectors.gumbel import or_default
from tfp_qpmcmc.tuning.plan import make_plan, own_moves, search_options


def sample(
    target: Any,
    initial_state: State = None,
    *,
    num_results: int = 1000,
    num_warmup: int = 1000,
    num_chains: int = 4,
    num_proposals: int | str = "auto",
    num_scouts: int | str = "auto",
    initial_states: Sequence[State] | None = None,
    bijector: Any = None,
    proposal: Proposal | Mapping[str, Proposal] | None = None,
    selector: Selector | None = None,
    thin: int = 1,
    seed: Any = None,
    progress: bool = True,
    checkpoint_dir: str | os.PathLike[str] | None = None,
    strategy: tf.distribute.Strategy | None = None,
) -> Run:
    """Finds a target's modes, learns a proposal, and draws. Ctrl-C returns the draws so far.

    Args:
      target: the log-density of one chain's state, or a TFP distribution, pinned joint ones
        included. Wrap a NumPy function in `from_numpy`.
      initial_state: one chain's state, without a chain axis. A distribution needs none.
      num_results: draws per chain.
      num_warmup: steps in which step sizes and a walk's covariance are tuned. A mixture that fits
        well needs none of them. With 0 nothing is learned, not even the mixture.
      num_chains: chains, run as one batch.
      num_proposals: P. "auto" is the smallest that makes the draws nearly independent.
      num_scouts: walkers that look for modes. "auto" sends more while modes seem to be missing.
      initial_states: one state for each chain, in place of `initial_state` and `num_chains`.
        Where a mixture is learned, it is the scouts that set out from them.
      bijector: maps unconstrained values to the support: one for all parts, or a list or dict
        of them. A distribution brings its own.
      proposal: by default a `StudentTMixture` is learned, and discrete parts get a move that
        suits them. A dict gives the proposals of named parts.
      selector: `QuantumMinimum()` by default.
      thin: steps per draw.
      seed: an integer or a pair of integers.
      progress: whether to show progress bars.
      checkpoint_dir: the run goes here as it comes. The same call resumes it, and a larger
        `num_results` extends it.
      strategy: its replicas share the evaluations of the target.
    """
    num_results, thin = checks.integer("num_results", num_results), checks.integer("thin", thin)
    num_warmup = checks.integer("num_warmup", num_warmup, minimum=0)
    num_chains = checks.integer("num_chains", num_chains)
    size = checks.integer_or_auto("num_proposals", num_proposals)
    scouts = checks.integer_or_auto("num_scouts", num_scouts)
    check_proposal(proposal)
    selector, devices = or_default(selector), devices_of(strategy)
    if initial_states is not None:
        initial_state, num_chains = _first_of(initial_states, initial_state, num_chains)

    with open_store(devices.directory(checkpoint_dir)) as store:
        is_old = store.format_version == 1
        if is_old:  # It was written when the defaults were the paper's proposal and a fixed P.
            proposal = CenteredGaussian() if proposal is None else proposal
            size = size or store.stored("num_proposals", None)
        read = format_1_problem if is_old else make_problem
        problem = read(target, initial_state, bijector, proposal)
        starts = None if initial_states is None else chain_starts(problem, initial_states)
        moves = own_moves(problem, proposal, selector, size)
        learns = proposal is None and num_warmup > 0
        options = search_options(problem, moves, starts, num_chains, learns, scouts)
        seed = [devices.agree(half) for half in choose_seed(seed, store)]
        settings = settings_of(
            problem,
            num_chains=num_chains,
            num_warmup=num_warmup,
            num_proposals=size or "auto",
            num_scouts=None if is_old else scouts or "auto",
            initial_states=None if is_old else describe(initial_states),
            thin=thin,
            seed=seed,
            proposal=proposal,
            selector=selector,
            **match_stored_constant(problem, store),
        )
        if is_old and initial_state is None:  # A model's own start may have been corrected since.
            del settings["initial_state"]
        store.claim(settings)
        start_seed, chain_seed = rng.split(tf.constant(seed))

        try:
            with problem.density.session():
                evaluator = Evaluator(problem, devices)
                findings = searched(
                    evaluator, options, start_seed, devices, Store() if is_old else store, progress
                )
                plan = make_plan(problem, findings, moves, selector, size, num_warmup)
                chains = Chains(evaluator.problem, plan, selector, thin, devices)
                runner = drawing.compile_chains(chains, evaluator, findings.starts, chain_seed)
                runner.start(store, settings)
                _require_same_last_state(runner, evaluator, is_old)
                records = drawing.draw(chains, runner, num_results, progress)
                run, troubles = _finished(problem, chains, runner, records, evaluator, findings)
                drawing.wait_for_workers(chains)
        except KeyboardInterrupt:
            run = Run.without_draws(problem, num_chains)
            troubles = ["Interrupted during the warm-up, so the result holds no draws."]
    for message in troubles:
        warnings.warn(message, SamplingWarning, stacklevel=2)
    return run


def _first_of(initial_states: Any, initial_state: State, num_chains: int) -> tuple[State, int]:
    """The state that shows the structure of all, and their number."""
    if initial_state is not None:
        raise ValueError("Give `initial_state` or `initial_states`, but not both.")
    is_sequence = isinstance(initial_states, list | tuple) or np.ndim(initial_states) > 0
    if not (is_sequence and len(initial_states)) or num_chains not in (4, len(initial_states)):
        raise ValueError(
            f"`initial_states` must be a list or array with one state for each of the {num_chains} "
            f"chains, but got {initial_states!r}. Leave `num_chains` out to take their number."
        )
    return initial_states[0], len(initial_states)


def _require_same_last_state(runner: Runner, evaluator: Evaluator, is_old: bool) -> None:
    if runner.position or is_old:
        levels = runner.carry["adaptation"].inner_results.target_log_prob.numpy()
        # The chains computed them in another graph, which rounds differently.
        points = states.to_points(runner.carry["state"])
        require_same_target(evaluator.confirms(points, levels, tolerance=1e-3))


def _finished(
    problem: Problem,
    chains: Chains,
    runner: Runner,
    records: np.ndarray,
    evaluator: Evaluator,
    findings: Findings,
) -> tuple[Run, list[str]]:
    """The result, and the warnings that go with it."""
    kernel = chains.tuned_kernel(runner.carry, problem)
    if problem.coordinates is not None:
        kernel = TransformedKernel(kernel, problem.constrain, problem.unconstrain)
    sizes = [move.num_proposals for move in chains.plan.moves for _ in range(move.repeats)]
    run = Run.from_records(records, problem, sizes, chains.thin, findings.log_weights, kernel)

    before = evaluator.num_evaluations
    troubles = list(review.troubles(run, chains, runner.carry, evaluator, findings))
    tuning = min(runner.position, chains.plan.num_warmup) * len(findings.starts.points) * sum(sizes)
    spent = findings.num_evaluations + tuning + evaluator.num_evaluations - before
    return dataclasses.replace(run, num_evaluations=run.num_evaluations + spent), troubles
