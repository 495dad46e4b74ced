"""Project onto a rational Krylov space, and solve the small problem densely."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import numpy as np

from jaxqo._support.arrays import (
    as_type,
    compiled,
    host_call,
    lax,
    on_host,
    to_host,
    xp,
)
from jaxqo._support.checks import checked_tolerance, memory_limit, optional_count, refuse_masked
from jaxqo._support.modes import padded_width
from jaxqo._support.placement import staged
from jaxqo._support.tracing import (
    bucket,
    has_tracer,
    held_fixed,
    pytree,
    replace,
    set_fields,
    static,
    warn_if_differentiated,
)
from jaxqo._support.types import Array, DType, PyTree, Real
from jaxqo.errors import OptionError, UnstableSystemError
from jaxqo.intervals import Interval
from jaxqo.linalg.pencil.layouts import DenseLayout
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.small import epsilon, norm_bound, safe_divisor
from jaxqo.solvers.base import BuiltIn, InBasis, Solution
from jaxqo.solvers.dense.solver import dense_factors, without_zero_columns
from jaxqo.solvers.krylov.basis import KrylovBasis, Projection, grown_basis
from jaxqo.solvers.krylov.definite import (
    CAPACITIES,
    DefiniteModel,
    definite_basis,
    frequency_range,
    ritz_modes,
)
from jaxqo.solvers.krylov.space import SmallModel
from jaxqo.solvers.problem import Problem

_SAFETY = 4.0  # Between the worst error sampled in the response and that of a Gramian.
_SPARE = 1.6  # A plan's capacity over the rank that was needed: nearby data grows another basis.
_DEFINITE_SPARE = 1.25  # The same where the shifts hardly depend on the data.
_USUAL_BUDGET = 1536  # The most vectors in a basis, unless the user says.
_MARGIN = 32.0  # Between the tolerance and the error at which the basis stops growing.
_BATCH_ENTRIES = 2**23  # Of the columns that are projected at a time: 64 MB.
# Memory for each entry of the basis. A rank that the user asked for may take half of what is free,
# and the default a sixth.
_BYTES_IF_ASKED = 16
_BYTES_BY_DEFAULT = 48


@pytree
class RationalKrylov(BuiltIn):
    """`P ≈ V P̂ Vᵀ`, where `V` spans solves with `s E − A` and `P̂` is the Gramian of `Vᵀ A V`.

    Poles `s` go where the projected response is worst on the interval, so only what matters there
    is resolved. A pole costs one factorisation, which serves `P` and `Q`. For lightly damped waves
    on a finite time interval, `V` spans snapshots of the response instead, which give about nine
    digits. The basis is built on the host, also under a trace, unless a device can
    [factor the model](devices.md#meshes) itself. `A + Aᵀ` may be indefinite.

    Derivatives are those of the projected model. They are right for singular values, norms and the
    reduced model's behaviour, but not for `V`, `W`, `Z` or `Y` with respect to system matrices.

    Args:
        poles: Points `s` to start from, a complex one standing for its conjugate too. More are
            added until `tol` is met.
        tol: The relative error allowed in the Gramians.
        rank: The most vectors in the basis; by default 1536, or what fits in memory. It is
            all that a trace needs.
    """

    poles: Array | None = None
    tol: float | None = static(default=None, kw_only=True)
    rank: int | None = static(default=None, kw_only=True)

    precision = 0.4
    advice = (
        "The Gramians may have no low rank here. Narrow the interval, raise rank, or use "
        "BartelsStewart() if the model fits in memory. In a very stiff model, rounding keeps the "
        "estimate up: raise tol to accept that."
    )

    def __post_init__(self) -> None:
        set_fields(self, tol=checked_tolerance(self.tol), rank=optional_count("rank", self.rank))
        if self.poles is not None and not has_tracer(self.poles):
            refuse_masked("poles", self.poles, OptionError)
            poles = np.atleast_1d(self.poles)
            is_list = poles.dtype.kind in "iufc" and poles.ndim == 1 and poles.size > 0
            if not (is_list and np.isfinite(poles).all()):
                raise OptionError(f"poles must be a list of finite numbers, not {self.poles!r}.")
            set_fields(self, poles=poles.astype(complex))

    @property
    def planned(self) -> bool:
        return self.rank is not None

    def tightened(self, tol: float) -> "RationalKrylov":
        return RationalKrylov(tol=tol)

    def run(self, problem: Problem) -> Solution:
        dtype = problem.dtype
        rank = min(self.rank or problem.size, problem.size)
        tol = self.tolerance(dtype) / _MARGIN
        shapes = _PaddedBasis.shapes(rank, problem.size, dtype)

        def grow(problem: Problem, poles: Array | None) -> PyTree:
            try:
                found = grown_basis(problem, tol, rank, poles)
            except (UnstableSystemError, np.linalg.LinAlgError):
                return jax.tree.map(lambda part: np.full(part.shape, np.nan, dtype), shapes)
            return _PaddedBasis.of(found, rank, dtype)

        if self._needs_no_host(problem):
            padded = _definite_basis(held_fixed(problem), tol, rank)
        else:
            padded = host_call(grow, shapes, held_fixed(problem), lax.stop_gradient(self.poles))
        small = _projected(problem, padded.rows)
        inner, error = _solve_small(problem.interval, small, padded.without_rows())
        basis = _Basis(padded.rows)
        return Solution(InBasis(inner, basis, basis), error, self)

    def solve(self, problem: Problem, most: int = _USUAL_BUDGET) -> Solution:
        dtype = problem.dtype
        bytes_per_entry = _BYTES_IF_ASKED if self.rank else _BYTES_BY_DEFAULT
        capacity = min(self.rank or most, memory_limit() // (bytes_per_entry * problem.size))
        if self._needs_no_host(problem) and (solution := self._solve_definite(problem, capacity)):
            return solution
        given = None if self.poles is None else np.asarray(self.poles)
        with on_host():
            krylov = KrylovBasis(to_host(problem), self.tolerance(dtype) / _MARGIN, capacity)
            found = krylov.grow(given)
            small = as_type(krylov.small_model(), dtype)
        del krylov  # Its work space is large.

        width = min(padded_width(max(found.rank, 1)), len(found.rows))
        padded = _PaddedBasis.of(found, width, dtype)
        small = _padded_model(small, width)
        with staged(False):
            inner, error = _solve_small(problem.interval, small, padded.without_rows())
        basis = _Basis(xp.asarray(padded.rows))
        plan = replace(self, poles=found.poles, rank=self.rank or bucket(int(_SPARE * found.rank)))
        return Solution(InBasis(without_zero_columns(inner), basis, basis), error, plan)

    def _needs_no_host(self, problem: Problem) -> bool:
        return problem.operator.is_definite and self.poles is None

    def _solve_definite(self, problem: Problem, most: int) -> Solution | None:
        """By the device's method, unless that misses the tolerance with this many vectors."""
        tol = self.tolerance(problem.dtype) / _MARGIN
        for capacity in sorted({min(capacity, most) for capacity in CAPACITIES}):
            padded = _definite_basis(problem, tol, capacity)
            rank = int((padded.is_padding == 0).sum())
            if padded.error <= tol or rank < capacity:
                break
        if not (padded.error <= tol and rank):
            return None
        rows = padded.rows[:rank]
        none = np.zeros((rank, rank), rows.dtype)
        padded = padded._replace(rows=None, is_padding=none[0], correction=none)
        with staged(False):
            inner, error = _solve_small(problem.interval, _projected_at_once(problem, rows), padded)
        plan = replace(self, rank=self.rank or bucket(int(_DEFINITE_SPARE * rank)))
        return Solution(
            InBasis(without_zero_columns(inner), _Basis(rows), _Basis(rows)), error, plan
        )

    def exposed(self, factor: Array) -> Array:
        return warn_if_differentiated(
            factor,
            "RationalKrylov's Z and Y lack the part of their derivative that leaves the Krylov "
            "space. To differentiate the factors themselves, use ADI, Quadrature or a dense "
            "solver.",
        )


@pytree
class _Basis:
    """`V`, held by rows as it was grown, since transposing would double the memory."""

    rows: Array

    def __matmul__(self, X: Array) -> Array:
        return (X.T @ self.rows).T


class _PaddedBasis(NamedTuple):
    """A `Projection` with zero vectors added up to a fixed width, as arrays of one type."""

    rows: PyTree
    is_padding: PyTree  # 1 for each vector that was added, and 0 for the others.
    correction: PyTree
    error: PyTree
    energies: PyTree

    @classmethod
    def of(cls, found: Projection, width: int, dtype: DType) -> "_PaddedBasis":
        is_padding = np.arange(width) >= found.rank
        correction = np.pad(found.correction, (0, width - found.rank))
        parts = (found.rows[:width], is_padding, correction, found.error, found.energies)
        return cls(*(np.asarray(part, dtype) for part in parts))

    @classmethod
    def shapes(cls, width: int, size: int, dtype: DType) -> "_PaddedBasis":
        shapes = ((width, size), (width,), (width, width), (), (2,))
        return cls(*(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes))

    def without_rows(self) -> "_PaddedBasis":
        """The small parts, so that a program that takes them serves models of any size."""
        return self._replace(rows=None)


def _padded_model(small: SmallModel, width: int) -> SmallModel:
    """The model with zero rows and columns added up to this many states."""
    more = (0, width - len(small.A))
    A, E, M = jax.tree.map(lambda X: np.pad(X, more), (small.A, small.E, small.M))
    B = np.pad(small.B, (more, (0, 0)))
    C = np.pad(small.C, ((0, 0), more))
    return SmallModel(A, E, B, C, M)


@compiled(1, 2, stage=True)
def _definite_basis(problem: Problem, tol: float, capacity: int) -> _PaddedBasis:
    """The Ritz vectors of a symmetric, definite model, which are orthonormal in `E`."""
    pencil = problem.operator
    assert isinstance(pencil, Operator)
    model = DefiniteModel(pencil, problem.B, problem.C, problem.M)
    basis, error = definite_basis(model, problem.interval, (tol, tol), capacity)
    modes = ritz_modes(basis)
    rows = (basis.V @ (modes.rotation / xp.sqrt(modes.mass))).T
    is_padding = (np.arange(capacity) >= basis.rank).astype(problem.dtype)
    energies = xp.zeros(2, problem.dtype)
    if problem.interval.is_time:  # The basis covers all times from zero.
        decays = 2 * (modes.stiffness / modes.mass + frequency_range(problem.interval)[2])
        sources = (rows @ problem.B, rows @ problem.C.T)
        energies = xp.stack([(X**2 / decays[:, None]).sum() for X in sources])
    return _PaddedBasis(rows, is_padding, xp.zeros_like(modes.rotation), error, energies)


def _projected_at_once(problem: Problem, rows: Array) -> SmallModel:
    """`_projected`, for a concrete basis."""
    V = rows.T
    pencil = problem.operator
    M = tuple(rows @ (M @ V) for M in problem.M)
    return SmallModel(
        rows @ pencil.apply(V), rows @ pencil.mass(V), rows @ problem.B, problem.C @ V, M
    )


@compiled()
def _projected(problem: Problem, rows: Array) -> SmallModel:
    """`KrylovBasis.small_model`, with derivatives."""
    operator = problem.operator

    def projected(times: Callable[[Array], Array]) -> Array:
        # A few columns at a time, so that no second array of V's size is needed.
        def column(v: Array) -> Array:
            return rows @ times(v[:, None])[:, 0]

        return cast(
            Array, lax.map(column, rows, batch_size=max(4, _BATCH_ENTRIES // problem.size)).T
        )

    E = projected(operator.mass) if operator.has_mass else None
    M = tuple(projected(M.__matmul__) for M in problem.M)
    return SmallModel(projected(operator.apply), E, rows @ problem.B, problem.C @ rows.T, M)


@compiled()
def _solve_small(
    interval: Interval, small: SmallModel, basis: _PaddedBasis
) -> tuple[InBasis, Array]:
    """Dense factors of the projected model, and the estimated error of the whole method."""
    A, E, B, C, M = small
    padding = xp.diag(basis.is_padding)  # It becomes stable states that nothing reaches.
    A = A + basis.correction
    A = A - padding * safe_divisor(norm_bound(lax.stop_gradient(A)))
    rounding: Real = 0.0
    if E is not None:
        E = E + padding * safe_divisor(norm_bound(lax.stop_gradient(E)))
        rounding = epsilon(E.dtype) * xp.linalg.cond(lax.stop_gradient(E), 1)
    problem = Problem(Operator(A, E, DenseLayout()), B, C, M, (None,) * len(M), interval)
    inner, error = dense_factors(problem, "platform", False)

    # The basis is accurate relative to the whole response, of which a late interval sees little.
    fixed = lax.stop_gradient(inner)
    traces = xp.stack([(X * X).sum() for X in (fixed.controllability(), fixed.observability())])
    magnification = xp.sqrt(xp.where(traces > 0, basis.energies / (8 * traces), 0)).max()
    return inner, error + rounding + _SAFETY * basis.error * xp.maximum(magnification, 1)
