"""The sampler that bilby finds under the name "qpmcmc". It loads TensorFlow only when it runs."""

import contextlib
import math
import multiprocessing
import os
import re
import shutil
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np
from bilby.core.prior import ConditionalDeltaFunction
from bilby.core.sampler.base_sampler import Sampler, SamplerError
from bilby.core.utils import random

import tfp_qpmcmc as qp

_GOALS = ("min_ess", "num_results", "max_evaluations")
_FOR_SAMPLE = (*_GOALS, "num_warmup", "num_chains", "num_proposals", "num_scouts", "thin")
_SIGNALS = [x for x in signal.Signals if x.name in ("SIGALRM", "SIGINT", "SIGTERM")]
_MIN_ESS = 1000
_IMPOSSIBLE = -1e300  # bilby's likelihoods return the lowest float in place of −inf.
_CONSTRAINT_ERROR = 0.01  # Of the log of bilby's estimate of the share that constraints allow.


class QPMCMC(Sampler):
    """Samples with `tfp_qpmcmc.sample`, and gives the evidence too.

    Args:
      min_ess, num_results, max_evaluations, num_warmup, num_chains, num_proposals, num_scouts,
        thin, progress: as for `sample`. Without `num_results`, `min_ess` is 1,000.
      seed: by default it comes from bilby's generator.
      npool, pool: a number of worker processes, or a pool of your own.
      check_point: whether to keep the run in `outdir` as it goes.
      resume: whether to go on with a run that is kept there, or to delete it.
    """

    sampler_name = "qpmcmc"
    external_sampler_name = "tfp_qpmcmc"
    sampling_seed_key = "seed"
    default_kwargs: ClassVar[dict[str, Any]] = {
        **dict.fromkeys([*_FOR_SAMPLE, "seed", "pool"]),
        **dict.fromkeys(["progress", "check_point", "resume"], True),
    }

    def run_sampler(self) -> Any:
        for key in self.fixed_parameter_keys:
            if isinstance(self.priors[key], ConditionalDeltaFunction):
                raise SamplerError(
                    f"bilby would hold {key} at one value, whatever its condition says. Leave it "
                    "out of the priors, and compute it in the likelihood."
                )
        began = time.monotonic()
        with self._workers() as (function, pool), self._exiting_when_stopped(), self._naming():
            run = self._sample(qp.from_numpy(function, pool=pool))
        self._fill_result(run, time.monotonic() - began)
        return self.result

    def prior_transform(self, theta: np.ndarray) -> np.ndarray:
        """From the unit cube, [parameter] or [parameter, point]."""
        keys, named = self.search_parameter_keys, {}
        for key, value in zip(keys, self.priors.rescale(keys, theta), strict=True):
            if np.size(value) == np.size(theta[0]):
                named[key] = value
            elif np.size(value):  # The last parameter of a joint prior brings them all.
                named.update(zip(self.priors[key].dist.names, np.transpose(value), strict=True))
        return np.array([np.reshape(named[key], np.shape(theta[0])) for key in keys])

    def write_current_state_and_exit(self, signum: Any = None, frame: Any = None) -> None:
        """The run on disk is whole at every moment, so there is nothing to write."""
        self._log_interruption(signum)
        sys.exit(self.exit_code)

    def _evaluate(self, theta: np.ndarray) -> tuple[float, float]:
        """The log-likelihood, and again as the blob that is kept with each draw."""
        named = self.parameters | dict(zip(self.search_parameter_keys, theta, strict=True))
        if self.constraint_parameter_keys and not self.priors.evaluate_constraints(named):
            return -math.inf, -math.inf
        value = np.asarray(self.log_likelihood(theta), float).item()
        return (-math.inf if value < _IMPOSSIBLE else value), value

    @contextlib.contextmanager
    def _workers(self) -> Iterator[tuple[Callable[..., Any], Any]]:
        # The result keeps `kwargs`, and a pool can be neither saved nor sent.
        own, self.kwargs["pool"] = self.kwargs["pool"], None
        if own is not None or (self.npool or 1) == 1:
            yield self._evaluate, own
            return
        # As with bilby's other samplers, a forked worker needs no likelihood pickled.
        with multiprocessing.Pool(self.npool, _start_worker, (self,)) as pool:
            yield _evaluate_on_worker, pool

    @contextlib.contextmanager
    def _exiting_when_stopped(self) -> Iterator[None]:
        """Or bilby would save the draws so far as the result, and never run again."""
        # Its own `signal_wrapper` leaves the handlers in place after an exception.
        with warnings.catch_warnings(), contextlib.ExitStack() as undo:
            if threading.current_thread() is threading.main_thread():
                for number in _SIGNALS:
                    earlier = signal.signal(number, self.write_current_state_and_exit)
                    undo.callback(signal.signal, number, earlier)
            warnings.filterwarnings("error", "Interrupted", qp.SamplingWarning)
            try:
                yield
            except qp.SamplingWarning as warning:
                if str(warning).startswith("Interrupted"):
                    self.write_current_state_and_exit(signal.SIGINT)
                raise

    @contextlib.contextmanager
    def _naming(self) -> Iterator[None]:
        """Shows our warnings with bilby's names for the parameters, in place of x[0] and so on."""
        keys, show = self.search_parameter_keys, warnings.showwarning

        def show_named(message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
            if category is qp.SamplingWarning:
                message = category(re.sub(r"\bx\[(\d+)]", lambda x: keys[int(x[1])], str(message)))
            show(message, category, *rest, **named)

        with warnings.catch_warnings():
            warnings.showwarning = show_named
            yield

    def _sample(self, target: Any) -> Any:
        boundaries = [self.priors[key].boundary for key in self.search_parameter_keys]
        periodic = [index for index, x in enumerate(boundaries) if x == "periodic"]
        prior = qp.PriorTransform(self.prior_transform, self.ndim, periodic)
        try:
            return qp.sample(target, prior=prior, **self._options())
        except qp.CheckpointError as error:
            advice = "To start afresh, use another `label`, or pass `resume=False`."
            raise qp.CheckpointError(f"{error} {advice}") from error

    def _options(self) -> dict[str, Any]:
        given = {key: self.kwargs[key] for key in (*_FOR_SAMPLE, "seed", "progress")}
        options = {key: value for key, value in given.items() if value is not None}
        if "num_results" not in options:
            options.setdefault("min_ess", _MIN_ESS)
        is_stored = False
        if self.kwargs["check_point"]:
            _, (directory,) = self.get_expected_outputs(self.outdir, self.label)
            if os.path.exists(directory) and not self.kwargs["resume"]:
                shutil.rmtree(directory)
            options["checkpoint_dir"], is_stored = directory, os.path.exists(directory)
        if "seed" in options:
            random.seed(options["seed"])  # bilby draws from it to normalise a constrained prior.
        elif not is_stored:  # A stored run keeps its own.
            options["seed"] = int(random.rng.integers(2**63))
        return options

    def _fill_result(self, run: Any, seconds: float) -> None:
        if not run.draws.size:
            raise SamplerError("There are no draws yet. Raise `max_evaluations`, and run again.")
        result = self.result
        result.walkers, result.nburn = np.array(run.draws), 0
        result.samples = result.walkers.reshape(-1, self.ndim)
        result.log_likelihood_evaluations = np.array(run.blobs).ravel()
        result.log_evidence, result.log_evidence_err = run.log_evidence, run.log_evidence_error
        if self.constraint_parameter_keys:  # bilby's prior is normalised within its constraints.
            keys = (*self.search_parameter_keys, *self.fixed_parameter_keys)
            result.log_evidence += math.log(self.priors.normalize_constraint_factor(keys))
            result.log_evidence_err = math.hypot(result.log_evidence_err, _CONSTRAINT_ERROR)
        result.information_gain = result.log_likelihood_evaluations.mean() - result.log_evidence
        result.num_likelihood_evaluations = run.num_evaluations
        result.meta_data["run_statistics"] = {
            "nlikelihood": run.num_evaluations,
            "neffsamples": int(np.nan_to_num(run.summary()["ess"].min())),
            "sampling_time_s": round(seconds),
            "ncores": self.npool or 1,
        }

    def _check_cached_result(self, *args: Any, **kwargs: Any) -> None:
        """A saved result does not answer a call that asks for more, or for a fresh start."""
        super()._check_cached_result(*args, **kwargs)
        saved = getattr(self.cached_result, "sampler_kwargs", None) or {}
        if not self.kwargs["resume"] or any(saved.get(x) != self.kwargs[x] for x in _GOALS):
            self.cached_result: Any = None

    def _run_test(self) -> Any:
        """For `--bilby-test-mode`: a few draws, which show only that the pieces fit."""
        self.kwargs.update(min_ess=None, num_results=10, num_warmup=0, check_point=False)
        return self.run_sampler()


_ON_WORKER: list[QPMCMC] = []


def _start_worker(sampler: QPMCMC) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent ends its workers.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    _ON_WORKER[:] = [sampler]


def _evaluate_on_worker(theta: np.ndarray) -> tuple[float, float]:
    return _ON_WORKER[0]._evaluate(theta)
