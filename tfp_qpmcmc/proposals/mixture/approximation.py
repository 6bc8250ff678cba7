"""All that the search learns of a target's shape, as one density to propose from, in NumPy."""

import dataclasses
from typing import Any

import numpy as np

from tfp_qpmcmc.proposals.mixture.density import Mixture
from tfp_qpmcmc.proposals.mixture.product import Factor, Products
from tfp_qpmcmc.proposals.mixture.roles import Roles, shuffled
from tfp_qpmcmc.proposals.mixture.seams import Seams, Ties


@dataclasses.dataclass(frozen=True, eq=False)
class Approximation:
    """Points, [N, D], are in the sampler's coordinates.

    With roles, a point comes with a matching of its components to them, which given the point is
    drawn by its share. `log_q` is then that of the pair, less the log of that share. It serves as
    a log-density does, but it is random, and must be kept with its point.

    Attributes:
      products: fitted to points with their seams turned and their components in their roles.
      roles: None unless the target has exchangeable components.
    """

    products: Products
    roles: Roles | None
    seams: Seams

    @property
    def mixture(self) -> Mixture | None:
        """The one mixture of all the numbers, if `products` is no more than that."""
        terms = self.products.terms
        return self.products.factors[terms.argmax()].mixture if terms.sum() == 1 else None

    def propose(self, size: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Independent draws, and their `log_q`, [N]."""
        points = self.products.sample(size, random)
        log_q = self._log_q(points)
        if self.roles is not None:
            points = shuffled(points, self.roles.components, random)
        points, gains = self.seams.unturned(points)
        return points, log_q + gains

    def log_density(self, points: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """The `log_q`, [N], of points that follow the target."""
        points, gains = self.framed(points, random)
        return self._log_q(points) - gains

    def framed(
        self, points: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Such points as `products` takes them, and what turning the seams adds to their levels."""
        points, gains = self.seams.turned(points)
        return points if self.roles is None else self.roles.matched(points, random), gains

    def _log_q(self, points: np.ndarray) -> np.ndarray:
        log_q = self.products.log_prob(points)
        return log_q if self.roles is None else log_q - self.roles.log_share(points)

    def to_arrays(self) -> dict[str, Any]:
        products, roles = self.products, self.roles
        arrays = {"terms": products.terms, "term_weights": products.weights}
        arrays["cuts"] = self.seams.cuts
        if self.seams.ties is not None:
            arrays |= {f"ties.{name}": x for name, x in self.seams.ties._asdict().items()}
        for number, (axes, mixture) in enumerate(products.factors):
            arrays |= {f"factor{number}.axes": axes, **_arrays_of(mixture, f"factor{number}")}
        if roles is not None:
            arrays["components"] = roles.components
            for number, density in enumerate(roles.densities):
                arrays |= _arrays_of(density, f"role{number}")
        return arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> "Approximation":
        if "terms" not in arrays:  # Format 2 knew only one mixture.
            mixture = _mixture_from(arrays, "mixture")
            return cls(Products.of(mixture), None, Seams(np.zeros(mixture.means.shape[1])))
        factors = tuple(
            Factor(arrays[f"factor{number}.axes"], _mixture_from(arrays, f"factor{number}"))
            for number in range(arrays["terms"].shape[1])
        )
        roles = None
        if "components" in arrays:
            numbers = range(len(arrays["components"]))
            densities = tuple(_mixture_from(arrays, f"role{number}") for number in numbers)
            roles = Roles(arrays["components"], densities)
        products = Products(factors, arrays["terms"], arrays["term_weights"])
        ties = Ties(*(arrays[f"ties.{x}"] for x in Ties._fields)) if "ties.axes" in arrays else None
        return cls(products, roles, Seams(arrays["cuts"], ties))


def _arrays_of(mixture: Mixture, prefix: str) -> dict[str, Any]:
    return {f"{prefix}.{name}": x for name, x in dataclasses.asdict(mixture).items()}


def _mixture_from(arrays: dict[str, Any], prefix: str) -> Mixture:
    return Mixture(*(arrays[f"{prefix}.{field.name}"] for field in dataclasses.fields(Mixture)))
