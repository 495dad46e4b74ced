"""Gramian factors, the SVD that balances them, and how far its singular values can be trusted."""

from typing import NamedTuple

import numpy as np

from jaxqo._support.arrays import compiled, lax, xp
from jaxqo._support.limits import singular_value_tolerance
from jaxqo._support.placement import Placement
from jaxqo._support.tracing import pytree, static
from jaxqo._support.types import Array, Flag, Real
from jaxqo.linalg.dense.subspace import Decomposition
from jaxqo.linalg.small import column_norms, epsilon, frobenius, safe_divisor
from jaxqo.models.quadratic import Outputs
from jaxqo.preparation.prepared import Prepared
from jaxqo.solvers.base import Factors, Solution, Solver


class Attempt(NamedTuple):
    """One solve for the Gramians.

    Attributes:
        remedy: What was changed for it, or "first".
        solver: The method.
        error: The estimated error of its singular values, or infinity if it gave none.
        seconds: The time that it took.
    """

    remedy: str
    solver: str
    error: float
    seconds: float

    def made_for(self, purpose: str) -> "Attempt":
        """As a part of a further search, for example one that finds weights."""
        return self._replace(remedy=f"{self.remedy}, for {purpose}")

    def __str__(self) -> str:
        return f"{self.remedy}: {self.solver}, error {self.error:.1e}, {self.seconds:.3g} s"


class Record:
    """The attempts of a search, as a static part of a pytree.

    All records count as equal. Their times differ from call to call, and must not make two results
    differ in structure, or compile a function anew.
    """

    def __init__(self, *attempts: Attempt):
        self.attempts = attempts

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Record)

    def __hash__(self) -> int:
        return 0


@pytree
class Balanced:
    """The Gramians of a prepared model, ready to be truncated.

    Attributes:
        prepared: The model, in whose states the factors are.
        factors: `Z` and `Y`, with `P = Z Zᵀ` and `Q = Y Yᵀ`.
        hankel: The product `Yᵀ E Z`.
        svd: Its decomposition, whose values are the Hankel singular values.
        solver: The one that ran, with all that it chose.
        error: The estimated relative error of the Gramians.
        estimate: That of the singular values, relative to the first.
        record: What was tried on the way.
        placement: Where the large steps ran.
    """

    prepared: Prepared
    factors: Factors
    hankel: Array
    svd: Decomposition
    solver: Solver
    error: Real
    estimate: Real
    record: Record = static(default=Record())
    placement: Placement = static(default="host")

    @classmethod
    def of(cls, prepared: Prepared, solution: Solution) -> "Balanced":
        error = lax.stop_gradient(solution.error)
        hankel, svd, estimate = _decomposed(solution.factors, error)
        if prepared.source is not None:  # A rule around the poles resolves all states alike.
            estimate = xp.minimum(estimate, error)
        estimate = estimate + prepared.error
        return cls(prepared, solution.factors, hankel, svd, solution.solver, error, estimate)

    @property
    def tolerance(self) -> float:
        """The solver's, for the Gramians."""
        return self.solver.tolerance(self.hankel.dtype)

    @property
    def converged(self) -> Flag:
        """Whether both the Gramians and the singular values are accurate."""
        allowed = max(self.tolerance, singular_value_tolerance(self.hankel.dtype))
        return (self.error <= self.tolerance) & (self.estimate <= allowed)

    @property
    def comparable_estimate(self) -> float:
        """A concrete `estimate`, with infinity for NaN."""
        return float(np.nan_to_num(self.estimate, nan=np.inf, posinf=np.inf))


@compiled()
def _decomposed(factors: Factors, gramian_error: Real) -> tuple[Array, Decomposition, Array]:
    hankel = factors.cross()
    svd = Decomposition.of(hankel)
    fixed = lax.stop_gradient(factors)
    if hasattr(fixed, "extent"):
        factor_norms = fixed.extent()
    else:  # The factors of a user's solver need not offer it.
        factor_norms = frobenius(fixed.controllability()) * frobenius(fixed.observability())
    return hankel, svd, singular_value_error(svd.values, factor_norms, gramian_error)


def singular_value_error(values: Array, factor_norms: Array, gramian_error: Real) -> Array:
    """Estimate the error of the Hankel singular values, relative to the largest.

    A relative error `ε` in `P` and `Q` gives about `ε κ²`, where `κ = ‖Y‖ ‖E Z‖ / Σσ`. `κ` is 1 in
    balanced coordinates, and grows as the product `Yᵀ E Z` cancels. This is not a bound.
    """
    total = values.sum()
    # That all σ are zero is exact if a factor is zero, and complete cancellation otherwise.
    kappa_if_zero = xp.where(factor_norms > 0, 1 / epsilon(values.dtype), 1)
    kappa = xp.where(total > 0, factor_norms / safe_divisor(total), kappa_if_zero)
    estimate = gramian_error * xp.maximum(kappa, 1) ** 2
    return xp.where(xp.isfinite(total), estimate, xp.nan)  # A failed SVD must not pass.


def term_norms(outputs: Outputs, Z: Array) -> tuple[Array, Array]:
    """The H2 norms `‖C_k Z‖` and `‖Zᵀ M_k Z‖` of each output's two terms, for `P = Z Zᵀ`."""
    linear = column_norms((outputs.C @ Z).T)
    forms = outputs.projected(Z)
    if forms is None:
        return linear, xp.zeros_like(linear)
    return linear, column_norms(forms.reshape(len(linear), -1).T)
