"""The error of a small family's members, against those of a much richer projection."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxqo.analysis.kernels import has_norm
from jaxqo.errors import JaxqoError, ModelError, UnstableSystemError
from jaxqo.linalg.pencil.stability import unstable_poles
from jaxqo.linalg.small import frobenius, safe_divisor
from jaxqo.linalg.sparse.matrix import is_symmetric
from jaxqo.models.quadratic import Outputs
from jaxqo.models.realization import Realization
from jaxqo.models.system import LQOSystem
from jaxqo.parametric.box import Point, point_in_words
from jaxqo.parametric.family import ParametricSystem, role_of
from jaxqo.parametric.snapshots import Member
from jaxqo.parametric.space import Space
from jaxqo.preparation.pipeline import prepare
from jaxqo.preparation.prepared import Prepared
from jaxqo.reduction.measure import ErrorMeasure

MASSLESS = 1e-11
"""Of the largest mass of a direction with unit energy: less than this is only rounding."""

_SINGULAR = 1e14  # A condition number at which the steady state has hardly a correct digit.
_UNOBSERVED = 1e-10  # Outputs below this share of what the states could give are only rounding.


class Errors(NamedTuple):
    """Those of one member. An error that cannot be measured is infinite.

    Attributes:
        h2: The relative H2 error on the interval.
        outputs: That of each output.
        steady: The relative error of the steady state, or 0 if it does not count.
        worst: What the goal is held against.
        lost_stability: Whether the member is unstable, although the full one may be stable.
    """

    h2: float
    outputs: np.ndarray
    steady: float
    worst: float
    lost_stability: bool


class Yardstick:
    """Measures small families at one point, against the space's projection as it is now."""

    def __init__(self, space: Space, point: Point, needs_stability: bool):
        self.point = point
        self._interval = space.interval
        self._is_definite = space.is_definite
        self._space = space
        self._needs_stability = needs_stability or self._interval.error_needs_stability
        try:
            prepared = self._prepared(space.small)
        except JaxqoError as error:
            raise type(error)(f"At {point_in_words(point)}: {error}") from None
        self._full = prepared.model
        # Only these projections show the full model's stability; others may have spurious poles.
        self._shows_stability = space.is_whole or space.projector.is_symmetric
        self._require_norm()
        in_modes = prepared.structure is not None
        self._measure = ErrorMeasure(
            self._full, None, self._interval, rough=True, in_modes=in_modes
        )
        self._steady = _steady_reference(space.small, point) if space.steady else None

    def _prepared(self, family: ParametricSystem) -> Prepared:
        system = family.member(self.point)
        if isinstance(system, LQOSystem) and self._space.has_constraints:
            system = _with_exact_constraints(system, self._space.rate)
        return prepare(system, self._interval)

    def _require_norm(self) -> None:
        where = f"At {point_in_words(self.point)}"
        kept = self._full.kept
        if kept is not None and not has_norm(kept, self._interval, self._full.is_discrete):
            raise ModelError(
                f"{where}, an input reaches an output through a constraint, so the error has no "
                "norm. Reduce the family in a bounded FrequencyBand."
            )
        if self._interval.error_needs_stability and self._is_known_unstable():
            raise UnstableSystemError(
                f"{where}, the family is not stable, so its H2 norm is infinite. Narrow the "
                "ranges, or reduce it on a finite TimeInterval or in a FrequencyBand."
            )

    def _is_known_unstable(self) -> bool:
        return self._shows_stability and not _is_stable(self._full)

    def __call__(self, family: ParametricSystem, exact: bool = False) -> Errors:
        """Unless `exact`, a definite family is sampled around the reference's poles alone."""
        try:
            model = self._prepared(family).model
            lost = not _is_stable(model) and not self._is_known_unstable()
            h2, outputs = self._measure(model, exact or not self._is_definite)
            steady = self._steady_error(family)
        except (JaxqoError, np.linalg.LinAlgError):  # Such as a singular pencil at a low order.
            return Errors(np.inf, np.full(family.outputs, np.inf), np.inf, np.inf, False)
        if lost and self._interval.error_needs_stability:
            h2 = np.inf
        worst = np.inf if lost and self._needs_stability else max(h2, steady)
        return Errors(h2, outputs, steady, worst, lost)

    def distance(self, family: ParametricSystem) -> float:
        """The larger of both errors for another rich projection, whatever its stability."""
        model = self._prepared(family).model
        return max(self._measure(model).error, self._steady_error(family))

    def _steady_error(self, family: ParametricSystem) -> float:
        if self._steady is None:
            return 0.0
        outputs, size = self._steady
        error = frobenius(_steady_state(Member(family, self.point, False))[0] - outputs) / size
        return float(np.nan_to_num(error, nan=np.inf, posinf=np.inf))


def _with_exact_constraints(system: LQOSystem, rate: float) -> LQOSystem:
    """The same response, with exact zeros in `E` where a projection has left only rounding.

    They would otherwise be poles of any sign, so fast that they swamp all others.
    """
    A, E = np.asarray(system.A), np.asarray(system.E)
    shift = rate if system.dt is None else np.e
    D = shift * E - A
    if is_symmetric(A) and is_symmetric(E) and not scipy.linalg.lapack.dpotrf(D)[1]:
        masses, V = scipy.linalg.eigh(E, D)
        W = V
        A = np.diag(shift * masses - 1)
    else:
        U, masses, Vt = np.linalg.svd(np.linalg.solve(D, E))
        V = Vt.T
        W = np.linalg.solve(D.T, U)
        A = shift * np.diag(masses) - U.T @ V
    masses[abs(masses) < MASSLESS * abs(masses).max()] = 0
    M = Outputs.of(system.C, system.M, system.D).projected(V)
    return system.replace(A=A, E=np.diag(masses), B=W.T @ system.B, C=system.C @ V, M=M)


def _is_stable(model: Realization) -> bool:
    return not unstable_poles(model.pencil, model.is_discrete).size


def _steady_reference(family: ParametricSystem, point: Point) -> tuple[np.ndarray, float]:
    """The outputs for constant inputs, and the size against which their error counts."""
    member = Member(family, point, False)
    D = member.dynamic_matrix(0)
    units = np.sqrt(safe_divisor(abs(D).max(1)))
    if not np.linalg.cond(D / units / units[:, None]) < _SINGULAR:
        raise ModelError(
            f"At {point_in_words(point)}, the family has a pole at zero and so no steady state. "
            "Leave match_steady_state out, or narrow the ranges."
        )
    outputs, gross = _steady_state(member)
    size = float(frobenius(outputs))
    return outputs, size if size > _UNOBSERVED * gross else gross or 1.0


def _steady_state(member: Member) -> tuple[np.ndarray, float]:
    """The entries of `C X + D` and `Xᵀ M X` for `D(0) X = B`, and a bound on their norm."""
    matrices = member.matrices
    X = np.linalg.solve(member.dynamic_matrix(0), matrices["B"])
    C = matrices.get("C", np.zeros((member.family.outputs, len(X))))
    parts = [C @ X + matrices.get("D", 0)]
    gross = frobenius(C) * frobenius(X)
    for name, M in matrices.items():
        if role_of(name) == "M":
            parts.append(X.T @ M @ X)
            gross += frobenius(M) * frobenius(X) ** 2
    return np.concatenate([part.ravel() for part in parts]), float(gross)
