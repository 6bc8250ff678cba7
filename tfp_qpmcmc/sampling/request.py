"""The arguments that decide which draws a run makes, checked."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tfp_qpmcmc.core import checks
from tfp_qpmcmc.core.states import State
from tfp_qpmcmc.kernel.sweep import check_proposal
from tfp_qpmcmc.proposals import Proposal
from tfp_qpmcmc.selectors import Selector
from tfp_qpmcmc.selectors.gumbel import or_default


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """Those of `sample`, with None for whatever the user has left open or "auto".

    Attributes:
      thin: the steps between two records of the chains.
      may_thin: whether the draws may be only some of those records, if they mix poorly.
    """

    target: Any
    initial_state: State
    bijector: Any
    proposal: Proposal | Mapping[str, Proposal] | None
    num_chains: int
    num_warmup: int
    thin: int = 1
    num_proposals: int | None = None
    num_scouts: int | None = None
    initial_states: Sequence[State] | None = None
    named_selector: Selector | None = None
    prior: Any = None
    may_thin: bool = False

    @property
    def selector(self) -> Selector:
        return or_default(self.named_selector)

    @classmethod
    def checked(cls, **arguments: Any) -> "Request":
        """From the arguments as the user gave them."""
        for name, minimum in [("num_chains", 1), ("num_warmup", 0)]:
            arguments[name] = checks.integer(name, arguments[name], minimum=minimum)
        for name in ["num_proposals", "num_scouts", "thin"]:
            arguments[name] = checks.integer_or_auto(name, arguments[name])
        thin = arguments.pop("thin")
        request = cls(**arguments, thin=thin or 1, may_thin=thin is None)
        check_proposal(request.proposal)
        or_default(request.named_selector)
        return request if request.initial_states is None else request._from_each_start()

    def _from_each_start(self) -> "Request":
        """The first of the states shows the structure of all, and their number is the chains'."""
        given: Any = self.initial_states
        if self.initial_state is not None:
            raise ValueError("Give `initial_state` or `initial_states`, but not both.")
        is_sequence = isinstance(given, list | tuple) or np.ndim(given) > 0
        if not (is_sequence and len(given)) or self.num_chains not in (4, len(given)):
            raise ValueError(
                "`initial_states` must be a list or array with one state for each of the "
                f"{self.num_chains} chains, but got {given!r}. Leave `num_chains` out to take "
                "their number."
            )
        return dataclasses.replace(self, initial_state=given[0], num_chains=len(given))
