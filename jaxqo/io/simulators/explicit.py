"""A small model as simulators take it: `x' = A x + B u`, in states of about unit size."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxqo._support.arrays import as_type, on_host, to_host
from jaxqo._support.limits import MAX_SCHUR_STATES
from jaxqo._support.tracing import replace
from jaxqo.errors import StabilityWarning, TooLargeError, warn
from jaxqo.intervals.band import Unlimited
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.pencil.spectrum import poles_with_errors
from jaxqo.linalg.pencil.stability import growth
from jaxqo.linalg.small import epsilon, power_of_two, safe_divisor
from jaxqo.linalg.sparse.matrix import is_symmetric
from jaxqo.models.base import System
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.preparation.first_order import first_order
from jaxqo.preparation.pipeline import prepare
from jaxqo.substructures.congruence import galerkin

_SAMPLED_RATES = 16  # Frequencies at which the size of each state is sought.
_OFF_AXIS = 1.0  # Of the frequency, which gives the size of a step response and not of a resonance.
# Of the terms that drive a state. A smaller response is their rounding, and must not be scaled up.
_CANCELLED = 1e-8
_LEAST_EFFECT = 1e-4  # A state that matters less is still followed to this share of its tolerance.
_SHIFT = 1e-4  # Of a typical `K_ii / M_ii`: it makes a free structure's stiffness definite.
_MASSLESS = 1e-13  # Of the largest modal flexibility. A smaller one is the rounding of zero.
_AT_REST = 1e-7  # Of the fastest pole: a double pole at zero is rounded to about this.
# Of a structure's median pole. Rounded entries move the poles of rigid-body modes this far.
_RIGID_BODY = 1e-3


class Explicit(NamedTuple):
    """`x' = A x + B u` and `y_k = rows_k w + wᵀ forms_k w`, for `w = [x, u, u', u'', …]`.

    Attributes:
        A: `(n, n)`.
        B: `(n, m)`.
        rows: `(p, len(w))`.
        forms: For each output a matrix on `w`, or `None`.
        dt: The sample time, or `None`.
    """

    A: np.ndarray
    B: np.ndarray
    rows: np.ndarray
    forms: list[np.ndarray | None]
    dt: float | None

    @classmethod
    def of(cls, system: System, format: str) -> "Explicit":
        """In float64, with `E` and any constraints eliminated. `format` is for messages."""
        require_small(system.order, format)
        system = as_type(to_host(system), np.float64)
        if isinstance(system, SecondOrderSystem):
            system = _in_modes(system)
        system = as_type(to_host(first_order(system)), np.float64)
        with on_host():
            model = prepare(system, Unlimited(), as_structure=False).model
            plain = model.to_system()
        A, B, C, D = (np.asarray(getattr(plain, name)) for name in "ABCD")
        n = model.size
        quadratic = [] if plain.M is None else list(np.asarray(plain.M)[:, :n, :n])
        scale = state_sizes(A[:n, :n], B[:n], C[:, :n], quadratic, system.dt)

        # The algebraic states are a polynomial in the derivatives of `u`, since N is nilpotent.
        terms = [-np.linalg.solve(A[n:, n:], B[n:])]
        if model.kept is not None:
            N = np.linalg.solve(A[n:, n:], np.asarray(plain.E)[n:, n:])
            for _ in range(model.kept.algebraic // model.kept.stride - 1):
                terms.append(N @ terms[-1])
        states = np.zeros((len(A), n + len(terms) * system.inputs))  # From `w`.
        states[:n, :n] = np.diag(scale)
        states[n:, n:] = np.hstack(terms)
        rows = C @ states
        rows[:, n : n + system.inputs] += D
        forms: list[np.ndarray | None] = [None] * system.outputs
        if plain.M is not None:
            forms = [states.T @ M @ states if M.any() else None for M in np.asarray(plain.M)]
        return cls(
            A[:n, :n] * scale / scale[:, None], B[:n] / scale[:, None], rows, forms, system.dt
        )

    @property
    def derivatives(self) -> int:
        """How many derivatives of the inputs reach the outputs. It is 0 for a proper model."""
        states, inputs = self.B.shape
        return int((self.rows.shape[1] - states) // inputs - 1)

    def response(self, s: complex) -> np.ndarray:
        """The transfer function of the linear terms."""
        states, inputs = self.B.shape
        X = np.linalg.solve(s * np.eye(states) - self.A, self.B)
        powers = [s**k * np.eye(inputs) for k in range(self.derivatives + 1)]
        return np.asarray(self.rows @ np.vstack([X, *powers]))


def require_small(states: int, format: str) -> None:
    """Refuse a model that is too large for a format that holds dense matrices."""
    if states > MAX_SCHUR_STATES:
        raise TooLargeError(
            f"{format} holds dense matrices, so it takes up to {MAX_SCHUR_STATES} states, and this "
            f"model has {states}. Reduce it first."
        )


def pole_rates(A: np.ndarray) -> np.ndarray:
    """The sorted moduli of the poles that are not at zero, or 1 if there are none."""
    rates = np.sort(abs(np.linalg.eigvals(A)))
    rates = rates[rates > _AT_REST * rates.max(initial=0)]
    return np.asarray(rates) if rates.size else np.ones(1)


def state_sizes(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, forms: Iterable[np.ndarray], dt: float | None
) -> np.ndarray:
    """Powers of two by which to divide the states, for inputs of size 1.

    Simulators choose their steps by absolute tolerances. So a state's size is its amplitude, or
    more if the outputs hardly see it: the ringing of such a mode need not be followed.
    """
    identity = np.eye(len(A))
    if dt is not None:
        A = A - identity
    rates = np.unique(np.quantile(pole_rates(A), np.linspace(0, 1, _SAMPLED_RATES)))
    resolvents = [np.linalg.inv(rate * (1j + _OFF_AXIS) * identity - A) for rate in rates]
    responses = np.hstack([R @ B for R in resolvents])
    own_rates = np.repeat(rates, B.shape[1]) + abs(A.diagonal())[:, None]
    gross = (abs(A) @ abs(responses) + np.tile(abs(B), len(rates))) / own_rates
    amplitudes = np.maximum(abs(responses), _CANCELLED * gross).max(1)
    amplitudes = np.where(amplitudes > 0, amplitudes, amplitudes.max(initial=0) or 1)

    # How far a change of each state moves an output, as a share of that output's amplitude.
    rows = C / safe_divisor(abs(C @ responses).max(1))[:, None]
    squares = np.zeros(len(A))
    for M in forms:
        largest = abs((responses.conj() * (M @ responses)).sum(0)).max()
        squares += abs(M) @ amplitudes / amplitudes / safe_divisor(largest)
    effects = np.zeros(len(A))
    for rate, R in zip(rates, resolvents, strict=True):
        seen = (abs(rows @ R) ** 2).max(0, initial=0) + squares @ abs(R) ** 2
        effects = np.maximum(effects, rate * np.sqrt(seen))
    return np.asarray(power_of_two(amplitudes / np.clip(effects * amplitudes, _LEAST_EFFECT, 1)))


def _in_modes(structure: SecondOrderSystem) -> SecondOrderSystem:
    """The same structure in its undamped modes, if it has a full set of them.

    In physical coordinates, the accelerations are small differences of large forces, whose
    rounding stalls a simulator. Modes also need fewer elements in a circuit.
    """
    M, K = (np.asarray(X) for X in (structure.mass, structure.stiffness))
    if not (is_symmetric(M) and is_symmetric(K) and (M.diagonal() > 0).all()):
        return structure
    shift = _SHIFT * np.median(abs(K.diagonal()) / M.diagonal()) or 1.0
    try:
        masses, shapes = scipy.linalg.eigh(M, K + shift * M)
    except np.linalg.LinAlgError:
        return structure
    if masses[0] < _MASSLESS * masses[-1]:
        return structure
    modal = to_host(galerkin(structure, (shapes / np.sqrt(masses))[:, ::-1]))
    mass, stiffness = (np.diag(np.diag(X)) for X in (modal.mass, modal.stiffness))
    return replace(modal, mass=mass, stiffness=stiffness)


def warn_if_unstable(model: Explicit, system: System, where: str = "") -> bool:
    """Warn of a pole that grows, and say if there is one. A pole on the axis is in order."""
    if not len(model.A):
        return False
    with on_host():
        poles, errors = poles_with_errors(Operator.of(model.A))
    excess = growth(poles, model.dt is not None) - errors - 4 * epsilon(system.dtype) * abs(poles)
    # Rounding splits the double pole of a free motion into two that mirror each other.
    offsets = poles - (model.dt is not None)
    is_mirrored = abs(offsets[:, None] + offsets).min(1) < abs(offsets) / 2
    excess[is_mirrored & (abs(offsets) < _AT_REST * abs(poles).max())] = 0
    if isinstance(system, SecondOrderSystem):
        excess[(poles.imag == 0) & (abs(poles) < _RIGID_BODY * np.median(abs(poles)))] = 0
    if excess.max() <= 0:
        return False
    warn(
        f"The model is unstable{where}, with a pole at {poles[excess.argmax()]:.4g}, so its "
        "simulation will grow without limit. It is written all the same. If the full model is "
        "stable, reduce it with preserve_stability=True.",
        StabilityWarning,
    )
    return True
