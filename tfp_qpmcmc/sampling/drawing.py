"""Running the chains: the windows of their warm-up, and then the draws."""

import contextlib
import functools
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tfp_qpmcmc.core import states
from tfp_qpmcmc.core.errors import warn
from tfp_qpmcmc.models.evaluator import Evaluator
from tfp_qpmcmc.models.replicas import Devices
from tfp_qpmcmc.runner.chunks import Runner
from tfp_qpmcmc.sampling.chains import Chains
from tfp_qpmcmc.sampling.reading import Job
from tfp_qpmcmc.sampling.searching import require_same_target
from tfp_qpmcmc.search.findings import Findings
from tfp_qpmcmc.search.scouts import Walkers
from tfp_qpmcmc.tuning import windows
from tfp_qpmcmc.tuning.plan import Plan, make_plan


class Drawn(NamedTuple):
    records: np.ndarray
    last: np.ndarray  # The chains' positions, [chains, D].
    num_tuning_steps: int
    kernel: Any  # In the sampler's coordinates.


def planned(job: Job, findings: Findings) -> Plan:
    asked = job.request
    return make_plan(
        job.problem, findings, job.moves, asked.selector, asked.num_proposals, asked.num_warmup
    )


def draw_chains(
    job: Job, plan: Plan, evaluator: Evaluator, findings: Findings, num_results: int, progress: bool
) -> Drawn:
    chains = Chains(evaluator.problem, plan, job.request.selector, job.request.thin, job.devices)
    runner = compile_chains(chains, evaluator, findings.starts, job.chain_seed)
    runner.start(job.store, job.settings)
    if runner.position or not job.format.keeps_findings:
        levels = runner.carry["adaptation"].inner_results.target_log_prob.numpy()
        # The chains computed them in another graph, which rounds differently.
        points = states.to_points(runner.carry["state"])
        require_same_target(evaluator.confirms(points, levels, tolerance=1e-3))
    return Drawn(
        draw(chains, runner, num_results, progress),
        states.to_points(runner.carry["state"]),
        min(runner.position, plan.num_warmup),
        chains.tuned_kernel(runner.carry, job.problem),
    )


def compile_chains(
    chains: Chains, evaluator: Evaluator, starts: Walkers, seed: tf.Tensor
) -> Runner:
    """A runner at the start of the chains, with XLA wherever it will go."""
    make = functools.partial(
        Runner,
        lambda carry, number: chains.step(carry, number, seed),
        chains.start(evaluator.to_state(starts.points), tf.cast(starts.levels, evaluator.dtype)),
        agree=chains.devices.agree,
    )
    refusal = evaluator.refusal
    if refusal is None and not chains.selector.supports_xla:
        refusal = f"{type(chains.selector).__name__} calls Python"
    if refusal is None and chains.devices.supports_xla:
        runner = make(jit_compile=True)
        try:
            runner.compile()
            return runner
        except tf.errors.OpError as error:
            refusal = error.message
    # A Python target never could be compiled, and its user has nothing to put right.
    if refusal is not None and not chains.problem.density.calls_python:
        reason = " ".join(refusal.split())[:200]
        warn(f"Running without XLA, which is slower: {reason}.")
    return make(jit_compile=False)


def draw(chains: Chains, runner: Runner, num_results: int, progress: bool) -> np.ndarray:
    """The records of the draws, from wherever `runner` has got to. Ctrl-C ends them early."""
    num_warmup = chains.plan.num_warmup
    with (
        runner.session(num_warmup + num_results, progress, "step"),
        chains.problem.density.session(),
    ):
        for start, stop in windows.windows(num_warmup):
            if runner.position == start:
                # The earlier half is forgotten, and with it the way in from a poor start.
                recent = runner.records("warmup", start // 2, start)
                runner.carry = chains.begin_window(runner.carry, stop - start, recent["position"])
            runner.advance_to(stop, "warmup")
        runner.advance_to(num_warmup + num_results, "draws")
    return runner.records("draws", 0, num_results)


def wait_for_workers(devices: Devices) -> None:
    """A worker that left now could cut off another's last step. One lost here costs nothing."""
    with contextlib.suppress(tf.errors.OpError):
        devices.agree(0)
