"""Telling which kind of prior an entry is."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.stats
import tensorflow_probability as tfp

from tfp_qpmcmc.distributions import joints
from tfp_qpmcmc.models.priors.angles import Angles, VonMises
from tfp_qpmcmc.models.priors.factor import Factor
from tfp_qpmcmc.models.priors.kinds import Periodic, PriorTransform
from tfp_qpmcmc.models.priors.marginals import Marginal, family_of, is_frozen, parameters_of
from tfp_qpmcmc.models.priors.multivariate import Dirichlet, Gaussian
from tfp_qpmcmc.models.priors.tables import Table, tabulated
from tfp_qpmcmc.models.priors.tfp_factors import Model, from_tfp
from tfp_qpmcmc.models.priors.transform import Transform
from tfp_qpmcmc.proposals.base import Proposal

_UNFROZEN = scipy.stats.rv_continuous | scipy.stats.rv_discrete
# A factor's own errors begin with one of these, and go on from "The prior of x".
_VERBS = ("has ", "is ", "needs ", "must be a TFP")


def factor_of(
    name: str, entry: Any, proposal: Proposal | Mapping[str, Proposal] | None, in_numpy: bool
) -> Factor:
    """Args: proposal: the user's for this entry. in_numpy: whether the likelihood is."""
    try:
        with np.errstate(all="ignore"):
            return _factor(entry, proposal, in_numpy)
    except (TypeError, ValueError) as error:
        if type(error) not in (TypeError, ValueError) or hasattr(error, "__notes__"):
            raise  # It is from the user's own function.
        separator = " " if str(error).startswith(_VERBS) else " cannot be used. "
        raise type(error)(f"The prior of {name}{separator}{error}") from error


def _factor(entry: Any, proposal: Any, in_numpy: bool) -> Factor:
    # Such a proposal is written in the user's coordinates.
    is_direct = isinstance(proposal, Proposal) and not proposal.needs_floats
    if isinstance(entry, joints.Pinned):
        raise TypeError(
            "is a pinned model, which has data in it. Pass that as the target, without `prior`."
        )
    if isinstance(entry, tfp.distributions.Distribution):
        return (None if is_direct else from_tfp(entry, in_numpy)) or Model(entry, proposal)
    factor = _outside_tfp(entry)
    if is_direct:
        raise ValueError(
            f"is sampled along continuous axes of its own, which {type(proposal).__name__} cannot "
            "serve. Leave out `proposal`, or write that prior as a TFP distribution."
        )
    return factor


def _outside_tfp(entry: Any) -> Factor:
    kind = type(entry).__name__
    if isinstance(entry, Periodic):
        return Angles(np.asarray(entry.low, np.float64), np.asarray(entry.high, np.float64))
    if isinstance(entry, PriorTransform):
        return Transform(entry)
    if isinstance(entry, _UNFROZEN):
        # A histogram, a list of values or a user's own class may have no parameters to give.
        if entry.numargs or type(entry) is type(getattr(scipy.stats, entry.name, None)):
            arguments = [entry.shapes] * bool(entry.shapes)
            arguments += ["loc", "scale"] * isinstance(entry, scipy.stats.rv_continuous)
            raise TypeError(
                "is a SciPy family, and not a frozen distribution. Call it with its parameters: "
                f"`{entry.name}({', '.join(arguments)})`."
            )
        entry = entry()
    if is_frozen(entry):
        return _frozen(entry)
    if kind == "multivariate_normal_frozen":
        return Gaussian(entry.mean, entry.cov)
    if kind == "dirichlet_frozen":
        return Dirichlet(np.asarray(entry.alpha, np.float64))
    if isinstance(entry, type) or kind.endswith("_gen"):
        raise TypeError("is a family, and not a frozen distribution. Call it with its parameters.")
    if hasattr(entry, "iccdf"):
        return Marginal(entry)
    advice = " Wrap a function of the unit cube in `qp.PriorTransform(function, dimension)`."
    raise TypeError(
        "must be a TFP distribution, a frozen SciPy distribution (univariate, multivariate normal "
        "or Dirichlet), `qp.Periodic`, `qp.PriorTransform` or a number, but got "
        f"{entry!r}.{advice * callable(entry)}"
    )


def _frozen(entry: Any) -> Factor:
    if family_of(entry) == "vonmises":
        concentration, loc, scale = parameters_of(entry).values()
        return VonMises(loc, concentration, loc, scale)
    if hasattr(entry.dist, "xk"):
        return Table(entry.dist.xk + parameters_of(entry)["loc"], np.log(entry.dist.pk))
    low, high = entry.support()
    is_listed = isinstance(entry.dist, scipy.stats.rv_discrete) and not np.ndim(entry.ppf(0.5))
    return (tabulated(low, high, entry.logpmf) if is_listed else None) or Marginal(entry)
