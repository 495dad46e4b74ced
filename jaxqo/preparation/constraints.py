"""A singular `E`: split `(sE − A)⁻¹ B` into finite poles and a polynomial, which is kept.

The polynomial's constant term goes into `D`. What else the outputs see of it stays as a chain of
algebraic states `u, u', …`.
"""

from collections.abc import Sequence

import numpy as np

from jaxqo._support.arrays import lax, on_host, to_host, xp
from jaxqo._support.limits import (
    MAX_DENSE_STATES,
    MAX_FORMED_STATES,
    MAX_TINY_STATES,
)
from jaxqo._support.tracing import has_tracer, replace
from jaxqo._support.types import Array
from jaxqo.errors import ModelError
from jaxqo.intervals.base import Interval
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.pencil.protocol import Pencil
from jaxqo.linalg.pencil.spectrum import poles_with_errors, typical_rate
from jaxqo.linalg.small import epsilon, frobenius, safe_divisor
from jaxqo.linalg.sparse.matrix import (
    to_scipy,
)
from jaxqo.models.quadratic import Outputs
from jaxqo.models.realization import Realization
from jaxqo.models.system import LQOSystem
from jaxqo.preparation.prepared import Prepared, kept_part
from jaxqo.preparation.splitting import CANCELLED, Split, required_split, split_pencil
from jaxqo.solvers.plan import Plan

_FAITHFUL = 0.55  # The power of the machine epsilon that forming may lose where samples would do.
_CANCELLATION = 10  # A polynomial part this many times the response offsets fast poles.


def without_constraints(
    system: LQOSystem,
    prepared: Prepared,
    interval: Interval,
    plan: Plan | None,
    interpolates: bool,
) -> Prepared:
    """The finite part of the system, with the polynomial part kept."""
    model = prepared.model
    # A band needs only the resolvent, so there the constraints may stay if they are hard to remove.
    may_stay = interval.is_band and model.size > MAX_TINY_STATES
    unsplit = prepared.choosing(assumes_stable=False, keeps_constraints=True)
    if may_stay and plan is not None and plan.keeps_constraints:
        return unsplit
    if may_stay:
        split = split_pencil(system, model, densely=model.size <= MAX_DENSE_STATES)
        if split is None or not _suits_band(model, split, interval):
            return unsplit
    else:
        split = required_split(system, model)

    B = split.left.T @ model.B
    if interpolates and model.size > MAX_DENSE_STATES:
        pencil, lost = split.pencil, 0.0
    else:
        pencil, lost = formed_part(split.pencil, B, interval, model.is_discrete)
    if may_stay and lost > epsilon(model.dtype) ** _FAITHFUL:
        return unsplit

    terms = [X[:, : model.inputs] for X in split.polynomial]
    count = _terms_to_keep(model, terms, plan)
    if terms:
        outputs = replace(model.outputs, D=model.outputs.D + model.outputs.C @ terms[0])
        prepared = replace(prepared, model=replace(model, outputs=outputs))
    if count:
        prepared = _with_chain(prepared, terms[:count], split.pencil, B, interval)
    prepared = prepared.through(pencil, B, split.right, split.left)
    return replace(prepared.choosing(polynomial_terms=count), error=lost)


def _terms_to_keep(model: Realization, terms: Sequence[Array], plan: Plan | None) -> int:
    """How many of `u, u', …` become algebraic states."""
    if not has_tracer(model, terms):  # Inside jit, the terms of a concrete model are traced too.
        with on_host():
            return _terms_observed(*to_host((model.outputs, terms)))
    if plan is not None and plan.polynomial_terms is not None:
        return plan.polynomial_terms
    fits_in_D = len(terms) == 1 and model.outputs.is_linear
    return 0 if fits_in_D else len(terms)


def _suits_band(model: Realization, parts: Split, band: Interval) -> bool:
    """Whether the two parts add up to a direct solve at the top of the band, without cancelling.

    Poles far above the band act there as a part of the feedthrough. In a circuit they can offset a
    polynomial part that is a thousand times the response, and a truncation would drop them.
    """
    if model.is_discrete or not band.is_bounded_band or has_tracer(model, parts[:4], band):
        return True
    with on_host():
        model, finite, right, left, polynomial = to_host((model, *parts[:4]))
        s = (0.3 + 1j) * float(np.max(band.ends[1]))
        direct = model.pencil.factor(s).solve(model.B)
        X = finite.factor(s).solve(left.T @ model.B)
        terms = [s**power * term for power, term in enumerate(polynomial)]
        total = sum(terms, right @ X.real + 1j * (right @ X.imag))
        gain = frobenius(model.outputs.C @ direct)
        cancels = any(frobenius(model.outputs.C @ term) > _CANCELLATION * gain for term in terms)
        faithful = frobenius(total - direct) <= epsilon(model.dtype) ** 0.4 * frobenius(direct)
    return bool(faithful) and not cancels


def formed_part(
    finite: Pencil, B: Array, interval: Interval, discrete: bool
) -> tuple[Pencil, float]:
    """A small finite part as matrices, and how much of a concrete slow response that loses."""
    if finite.size > MAX_FORMED_STATES or isinstance(finite, Operator):
        return finite, 0.0
    formed = finite.densified()
    if discrete or has_tracer(finite, B, interval):
        return formed, 0.0
    with on_host():
        implicit, explicit, B = to_host((finite, formed, B))
        rates = interval.rates()
        if not rates:
            values, errors = poles_with_errors(explicit)
            rates = abs(values[abs(values) > CANCELLED * errors]).tolist()
        point = (0.6 + 0.8j) * min(rates, default=1.0)  # At the slowest rate, clear of the poles.
        exact = implicit.factor(point).solve(B)
        rounded = explicit.factor(point).solve(B)
        return formed, float(
            np.nan_to_num(frobenius(rounded - exact) / safe_divisor(frobenius(exact)))
        )


def require_consistent(system: LQOSystem, X: np.ndarray, u: np.ndarray | None = None) -> None:
    """Raise unless concrete states meet the constraints, at rest or for `u` (`None`: any)."""
    model = Realization.of(system)
    A = to_scipy(system.A)
    E = to_scipy(system.E)
    inputs = np.eye(model.inputs) if u is None else u[:, None]
    tol = epsilon(X.dtype) ** 0.4  # States from a solver or a file have lost digits.

    def violates(gap: np.ndarray, allowed: np.ndarray, sizes: np.ndarray) -> bool:
        """Whether a column of `gap` is neither zero nor what an input can cause."""
        if u is None or allowed.shape[1] > 1:
            allowed = allowed @ np.linalg.lstsq(allowed, gap)[0]
        at_rest = abs(gap).max(0, initial=0)
        driven = abs(gap - allowed).max(0, initial=0)
        return not np.all(np.minimum(at_rest, driven) <= tol * sizes)

    # The equations without a derivative.
    algebraic = np.flatnonzero(abs(E).sum(axis=1) == 0)
    units = 1 / safe_divisor(abs(A[algebraic]).sum(axis=1))[:, None]
    forcing = np.asarray(model.B)[algebraic] @ inputs
    wrong = violates(units * (A[algebraic] @ X), -units * forcing, abs(X).max(0))

    # The hidden constraints, which their derivatives give.
    split = split_pencil(system, model)
    if split is not None and split.polynomial:
        finite = split.right @ split.pencil.solve_mass(split.left.T @ (E @ X))
        sizes = (abs(E) @ abs(X)).max(0)
        wrong |= violates(E @ (X - finite), E @ np.hstack(split.polynomial), sizes)
    if wrong:
        raise ModelError(
            "The initial state is inconsistent: it violates the model's algebraic constraints or "
            "their derivatives. Solve those for the dependent states first."
        )


def _terms_observed(outputs: Outputs, terms: Sequence[Array]) -> int:
    """How many of `u, u', …` reach an output other than through `D`."""
    tol = CANCELLED * epsilon(outputs.C.dtype)
    count = 0
    for power, X in enumerate(terms):
        # What the products would be if nothing in them cancelled.
        sizes = xp.abs(X) + np.where(X != 0, xp.abs(X).max(0), 0)
        mixed = sizes * np.random.default_rng(0).normal(size=X.shape).astype(X.dtype)
        linear = bool((xp.abs(outputs.C @ X) > tol * (xp.abs(outputs.C) @ sizes)).any())
        quadratic = any(
            frobenius(M @ X) > tol * frobenius(M @ mixed) for M in outputs.M if M is not None
        )
        if (linear and power > 0) or quadratic:
            count = power + 1
    return count


def _with_chain(
    prepared: Prepared, terms: Sequence[Array], finite: Pencil, B: Array, interval: Interval
) -> Prepared:
    """With the algebraic states `z = [u, u', …]`, from `z₀ = u` and `z_k = z_{k−1}'`."""
    model = prepared.model
    dtype = model.dtype
    basis = xp.hstack(list(terms))
    size = basis.shape[1]
    powers = np.arange(size) // model.inputs

    # White input has no finite variance, so the chain is weighed at the rate of the dynamics.
    rate = xp.ones((), dtype) if model.is_discrete else lax.stop_gradient(typical_rate(finite, B))
    if not (interval.is_time or model.is_discrete):
        rate = xp.minimum(rate, lax.stop_gradient(xp.max(interval.ends[1])))
    Z = xp.diag(xp.sqrt(rate / np.pi) * rate ** powers.astype(dtype))

    A = np.eye(size, dtype=dtype)
    E = np.eye(size, k=-model.inputs, dtype=dtype)
    inflow = -np.eye(size, model.B.shape[1], dtype=dtype) * (powers == 0)[:, None]
    part = kept_part(model, A, E, inflow, Z, basis, algebraic=size)
    part = replace(part, C=part.C * (powers > 0))  # The constant term is in D.
    return prepared.keeping(part, basis, 0 * basis)
