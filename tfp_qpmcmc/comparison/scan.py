"""Which runs `compare` makes with each proposal, and which it leaves out since they cannot lead."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tfp_qpmcmc.comparison.contest import Contest, label
from tfp_qpmcmc.comparison.efficiency import Trial, tabulate
from tfp_qpmcmc.comparison.result import METROPOLIS
from tfp_qpmcmc.quantum import expected_cost
from tfp_qpmcmc.selectors import ClassicalMinimum, QuantumMinimum, SliceSearch
from tfp_qpmcmc.selectors.switch import Rule, Slice

# The textbook rates for many dimensions and for one, and low ones, whose jumps cross between modes.
_METROPOLIS_RATES = (0.234, 0.44, 0.05, 0.015, 0.005, 0.0015)
_MIXTURE_RATES = (0.0015, 0.234)  # The first makes its proposals independent.
_MAX_MIXTURE_PROPOSALS = 256  # Simulating more would take most of the time.
_DEPTHS = (1, 2, 3, 5, 8, 12, 20)
SLICE_RATE = 0.45


class Scan:
    """Enters one proposal after another, and keeps the trials.

    Args:
      is_default: whether `rules` are the default ones, which the slice searches then join.
    """

    def __init__(self, rules: list[Rule], sizes: list[int], is_default: bool, bar: Any) -> None:
        self.trials: list[Trial] = []
        self._sizes, self._is_default, self._bar = sizes, is_default, bar
        # The paper's rule finds the classical minimum 99 times in 100, so one run serves both.
        self._rules = rules if QuantumMinimum() in rules else [*rules, ClassicalMinimum()]
        self._names: list[str] = []

    @property
    def is_continuous(self) -> bool:
        return any(trial.mixing.is_continuous for trial in self.trials)

    def enter(self, contests: list[Contest]) -> None:
        self._names += [contest.name for contest in contests]
        # The learned moves usually lead, and so rule out most runs of the others.
        for contest in reversed(contests) if self._is_default else contests:
            sizes = self._sizes
            if contest.is_learned:
                sizes = [size for size in sizes if size <= _MAX_MIXTURE_PROPOSALS] or sizes[:1]
            self._run_metropolis(contest)
            if self._is_default:
                self._deepen(contest, sizes)
            for size in sizes:
                for rule in (rules := self._rules_at(contest, size)):
                    self._run(contest, rule, size, rules)
        self.trials.sort(key=lambda trial: self._names.index(trial.proposal))

    def _run_metropolis(self, contest: Contest) -> None:
        rates = _MIXTURE_RATES if contest.is_learned else _METROPOLIS_RATES
        for rate in rates if contest.uses_step_size else rates[:1]:
            # If independent proposals are accepted more often than that, tuning ends at them again.
            if not (contest.is_learned and self._best(False, contest) > rate > rates[0]):
                self._run(contest, Slice(0, rate), 1)

    def _deepen(self, contest: Contest, sizes: list[int]) -> None:
        """Raises the depth of the slice search until it has clearly passed its best."""
        first = len(self.trials)
        for rule, size in _searches(sizes):
            if slice_ceiling(self._own(contest), rule.depth) < self._best(True):
                if rule.depth > 1:
                    continue
                size = sizes[0]  # One cheap run gives the proposal its row of the gains.
            self._run(contest, rule, size, self._rules_at(contest, size))
            tried = tabulate(self.trials)[first:]
            if has_peaked(tried["ess_per_evaluation"], tried["error"]):
                return

    def _rules_at(self, contest: Contest, size: int) -> list[Rule]:
        if contest.name != self._names[0]:
            # The slice search leads the minimum rules so widely that later proposals need only it.
            given = [] if self._is_default else self._rules
            return [rule for rule in given if self._might_lead_as_seen(contest, rule, size)]
        if size == self._sizes[0] or not self._is_default:
            return self._rules
        return [rule for rule in self._rules if self._minimum_might_lead(contest, rule, size)]

    def _minimum_might_lead(self, contest: Contest, rule: Rule, size: int) -> bool:
        """Whether independent draws would lead their side, at the least that a step can cost."""
        is_paper = rule == QuantumMinimum()
        least = expected_cost(size + 1, 1, reversible=not is_paper)
        costs = [(True, least.num_oracle_calls + least.num_measurements)]
        costs += [(False, size)] * is_paper
        return any(contest.num_selections * cost * self._best(side) < 1 for side, cost in costs)

    def _might_lead_as_seen(self, contest: Contest, rule: Rule, size: int) -> bool:
        """Whether independent draws would lead this proposal, at the cost seen with the first."""
        names = [label(rule), *[label(ClassicalMinimum())] * (rule == QuantumMinimum())]
        seen = [x for x in self.trials if x.sampler in names and x.num_proposals == size]
        return any(x.steps / x.evaluations > self._best(x.quantum, contest) for x in seen)

    def _own(self, contest: Contest) -> list[Trial]:
        return [trial for trial in self.trials if trial.proposal == contest.name]

    def _best(self, quantum: bool, contest: Contest | None = None) -> float:
        """The best ESS per evaluation on one side so far, with one proposal or with any."""
        if not self.trials:
            return 0.0
        table = tabulate(self.trials)
        rows = table["quantum"] == quantum
        if contest is not None:
            rows &= table["proposal"] == contest.name
        return float(np.fmax.reduce(table["ess_per_evaluation"][rows].to_numpy(), initial=0.0))

    def _run(self, contest: Contest, rule: Rule, size: int, upcoming: Sequence[Rule] = ()) -> None:
        self.trials.append(contest.run(rule, size, upcoming, self._best(False)))
        if rule == QuantumMinimum():
            self.trials.append(contest.as_classical(self.trials[-1]))
        warnings.filterwarnings("ignore", "Running without XLA")  # Once is enough.
        self._bar.update()


def slice_ceiling(trials: Sequence[Trial], depth: int) -> float:
    """The most ESS per evaluation that a slice search could give, from its proposal's `trials`.

    Depth j makes each move at most (2j + 1)² times as often as Metropolis does at the same step
    size, and is tuned to steps of which Metropolis would accept under 3/(2j + 1)². Nor can it give
    more than one independent draw a step. Chains that did not mix overstate their ESS, which errs
    on the side of making the run.
    """
    runs, boost = [x for x in trials if x.sampler == METROPOLIS], (2 * depth + 1) ** 2
    highest = max(3 / boost, min(x.target_rate for x in runs))
    ceilings = [
        np.fmin(boost * (x.mixing.ess + 2 * x.mixing.ess_error), x.steps) / x.evaluations
        for x in runs
        if not x.target_rate > highest  # It is NaN where there is no step size.
    ]
    return float(max(ceilings)) / (depth + 1)


def _searches(sizes: list[int]) -> list[tuple[Slice, int]]:
    """Each depth that `sizes` allow, with the smallest P that nearly suits it."""
    searches = []
    for depth in _DEPTHS:
        suited = SliceSearch(depth).min_proposals
        if depth == 1 or sizes[-1] >= suited / 4:
            size = next((size for size in sizes if size >= suited / 2), sizes[-1])
            searches.append((Slice(depth, SLICE_RATE), size))
    return searches


def has_peaked(rates: ArrayLike, errors: ArrayLike) -> bool:
    """Whether the last of these efficiencies is clearly not the best. NaN stands for no mixing.

    A depth that mixed by luck has a large error, and must not end the scan before those that work.
    """
    rate, error = np.nan_to_num(np.array([rates, errors], float))
    return bool(rate[-1] + error[-1] < np.max(rate - 2 * error))
