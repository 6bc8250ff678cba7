"""Would a quantum computer help on this model? The samplers that `compare` tries."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from tfp_qpmcmc.comparison.contest import Contest, Ground, Lengths, is_quantum, label
from tfp_qpmcmc.comparison.efficiency import Trial, tabulate
from tfp_qpmcmc.comparison.result import Comparison
from tfp_qpmcmc.core import checks
from tfp_qpmcmc.core.states import State
from tfp_qpmcmc.kernel.sweep import check_proposal
from tfp_qpmcmc.proposals import Proposal
from tfp_qpmcmc.runner.chunks import choose_seed, progress_bar
from tfp_qpmcmc.runner.store import Store
from tfp_qpmcmc.selectors import (
    ClassicalMinimum,
    QuantumMinimum,
    ReversibleQuantumMinimum,
    Selector,
    SliceSearch,
)
from tfp_qpmcmc.selectors.gumbel import or_default
from tfp_qpmcmc.selectors.switch import Rule, Slice

# The textbook rates for many dimensions and for one, and low ones, whose jumps cross between modes.
_METROPOLIS_RATES = (0.234, 0.44, 0.05, 0.015, 0.005, 0.0015)
_MIXTURE_RATES = (0.234, 0.0015)  # The second makes its proposals independent.
_MAX_MIXTURE_PROPOSALS = 256  # Simulating more would take most of the time.
_DEPTHS = (1, 2, 3, 5, 8, 12, 20)
_SLICE_RATE = 0.45


def compare(
    target: Any,
    initial_state: State = None,
    *,
    prior: Any = None,
    num_proposals: Sequence[int] = (16, 256, 4096),
    selectors: Sequence[Selector] | None = None,
    num_results: int = 1000,
    num_warmup: int = 1000,
    num_chains: int = 4,
    bijector: Any = None,
    proposal: Proposal | Mapping[str, Proposal] | None = None,
    seed: Any = None,
    progress: bool = True,
) -> Comparison:
    """Measures quantum, classical multiproposal and Metropolis samplers on a target.

    All get the proposals and the warm-up of `sample`, whose arguments these are.

    Args:
      num_proposals: the values of P to try.
      selectors: the quantum selectors to try. By default they are both minimum rules, and the
        slice search at growing depths. The classical baselines are always run.
      proposal: one to try for both sides. On a continuous target the usual ones are tried too.
    """
    sizes = sorted({checks.integer("num_proposals", x) for x in np.atleast_1d(num_proposals)})
    rules = _quantum_rules(selectors, sizes)
    lengths = Lengths(
        checks.integer("num_results", num_results, minimum=8),
        checks.integer("num_warmup", num_warmup, minimum=0),
        checks.integer("num_chains", num_chains),
    )
    check_proposal(proposal)
    seed = tf.constant(choose_seed(seed, Store()))

    with progress_bar(None, 0, " samplers", progress) as bar, warnings.catch_warnings():
        scan = _Scan(rules, sizes, _DEPTHS if selectors is None else (), bar)
        ground = Ground(target, initial_state, bijector, proposal, lengths, seed, prior)
        first, *rivals = ground.contests()
        scan.enter(first)
        # A poor proposal flatters the search. But on a discrete target, only the user's may know
        # which states are allowed.
        if proposal is not None and scan.is_continuous:
            rivals = Ground(target, initial_state, bijector, None, lengths, seed, prior).contests()
            for rival in rivals:
                rival.name += " (default)" * (rival.name == first.name)
        for rival in rivals:
            scan.enter(rival)
    return Comparison(tabulate(scan.trials), ground.evaluation_seconds())


def _quantum_rules(selectors: Sequence[Selector] | None, sizes: list[int]) -> list[Rule]:
    given = (QuantumMinimum(), ReversibleQuantumMinimum()) if selectors is None else selectors
    if isinstance(given, Selector):
        raise TypeError(f"`selectors` must be a list, such as [{given!r}].")
    rules: list[Rule] = []
    for selector in map(or_default, given):
        if sizes and sizes[-1] > selector.max_proposals:
            raise ValueError(
                f"{label(selector)} takes at most {selector.max_proposals} proposals, but "
                f"`num_proposals` holds {sizes[-1]}. Give smaller values."
            )
        # Without noise, or at depth 0, which is Metropolis, all depths share one compilation.
        if type(selector) is SliceSearch and 1 in (selector.fidelity, selector.num_iterations + 1):
            rules.append(Slice(selector.num_iterations, _SLICE_RATE))
        else:
            rules.append(selector)
    rules = [rule for rule in rules if is_quantum(rule)]
    if not (sizes and rules):
        raise ValueError("`compare` needs at least one value of P and one quantum selector.")
    return rules


class _Scan:
    """Enters one proposal after another, and keeps the trials."""

    def __init__(
        self, rules: list[Rule], sizes: list[int], depths: Sequence[int], bar: Any
    ) -> None:
        self.trials: list[Trial] = []
        self._sizes, self._depths, self._bar = sizes, depths, bar
        # The paper's rule finds the classical minimum 99 times in 100, so one run serves both.
        self._rules = rules if QuantumMinimum() in rules else [*rules, ClassicalMinimum()]

    @property
    def is_continuous(self) -> bool:
        return any(trial.mixing.is_continuous for trial in self.trials)

    def enter(self, contest: Contest) -> None:
        """The first proposal gets every rule at every P, and later ones those that might lead."""
        is_first, sizes = not self.trials, self._sizes
        if contest.is_learned:
            sizes = [size for size in sizes if size <= _MAX_MIXTURE_PROPOSALS] or sizes[:1]
        rates = _MIXTURE_RATES if contest.is_learned else _METROPOLIS_RATES
        for rate in rates if contest.uses_step_size else rates[:1]:
            self._run(contest, Slice(0, rate), 1)

        searches = _searches(self._depths, sizes)
        # The slice search leads the minimum rules so widely that later proposals need only it.
        for size in sizes if is_first or not searches else []:
            rules = [x for x in self._rules if is_first or self._might_lead(contest, x, size)]
            for rule in rules:
                self._run(contest, rule, size, [*rules, *(x for x, at in searches if at == size)])
        self._deepen(contest, searches)

    def _deepen(self, contest: Contest, searches: list[tuple[Slice, int]]) -> None:
        """Raises the depth of the slice search until it has clearly passed its best."""
        first = len(self.trials)
        for rule, size in searches:
            self._run(contest, rule, size)
            tried = tabulate(self.trials)[first:]
            if _has_peaked(tried["ess_per_evaluation"], tried["error"]):
                return

    def _might_lead(self, contest: Contest, rule: Rule, size: int) -> bool:
        """Whether independent draws would lead, at the cost seen with the first proposal."""
        table = tabulate(self.trials)
        names = [label(rule), *[label(ClassicalMinimum())] * (rule == QuantumMinimum())]
        seen = table[table["sampler"].isin(names) & (table["num_proposals"] == size)]
        own = table[table["proposal"] == contest.name].fillna(0)
        best = own.groupby("quantum")["ess_per_evaluation"].max()
        return any(x.steps / x.evaluations > best.get(x.quantum, 0) for x in seen.itertuples())

    def _run(self, contest: Contest, rule: Rule, size: int, upcoming: Sequence[Rule] = ()) -> None:
        self.trials.append(contest.run(rule, size, upcoming))
        if rule == QuantumMinimum():
            self.trials.append(contest.as_classical(self.trials[-1]))
        warnings.filterwarnings("ignore", "Running without XLA")  # Once is enough.
        self._bar.update()


def _searches(depths: Sequence[int], sizes: list[int]) -> list[tuple[Slice, int]]:
    """Each depth that `sizes` allow, with the smallest P that nearly suits it."""
    searches = []
    for depth in depths:
        suited = SliceSearch(depth).min_proposals
        if depth == 1 or sizes[-1] >= suited / 4:
            size = next((size for size in sizes if size >= suited / 2), sizes[-1])
            searches.append((Slice(depth, _SLICE_RATE), size))
    return searches


def _has_peaked(rates: ArrayLike, errors: ArrayLike) -> bool:
    """Whether the last of these efficiencies is clearly not the best. NaN stands for no mixing.

    A depth that mixed by luck has a large error, and must not end the scan before those that work.
    """
    rate, error = np.nan_to_num(np.array([rates, errors], float))
    return bool(rate[-1] + error[-1] < np.max(rate - 2 * error))
