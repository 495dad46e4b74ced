"""Which method computes the Gramians. `TABLE` at the end is the whole choice.

The first row that applies gives the methods to try, in order. A solver that the user names comes
after the rows for models that only one method suits, and before the rows of the default.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxqo._support.arrays import lax, on_host, to_host, xp
from jaxqo._support.entry_points import in_jax
from jaxqo._support.limits import (
    MAX_DENSE_STATES,
    MAX_LAST_RESORT_STATES,
    MAX_NEAR_MISS_RETRY_STATES,
    MAX_RESOLVING_PANELS,
    MAX_TRACED_POLE_TEST,
    vouched_error,
)
from jaxqo._support.placement import staged, takes_device_route
from jaxqo._support.tracing import is_traced
from jaxqo.errors import OptionError
from jaxqo.intervals import Interval
from jaxqo.linalg.pencil.operator import standard_form
from jaxqo.linalg.pencil.placing import runs_on_device
from jaxqo.linalg.pencil.protocol import Pencil
from jaxqo.linalg.pencil.spectrum import outer_poles
from jaxqo.linalg.pencil.stability import is_stable
from jaxqo.linalg.small import epsilon
from jaxqo.models.quadratic import SumOfSquares
from jaxqo.preparation.discrete import continuous_problem, is_finite_sum, with_own_mass
from jaxqo.preparation.prepared import Prepared
from jaxqo.solvers.adi.solver import ADI
from jaxqo.solvers.base import BuiltIn, Solution, Solver
from jaxqo.solvers.chebyshev import ChebyshevSeries
from jaxqo.solvers.closed_form.diagonal import closed_form
from jaxqo.solvers.closed_form.eigenvectors import by_eigenvectors
from jaxqo.solvers.dense.any_poles import band_factors
from jaxqo.solvers.dense.solver import (
    BartelsStewart,
    DenseSolver,
    SignIteration,
    require_dense_memory,
    without_zero_columns,
)
from jaxqo.solvers.krylov.snapshots import March
from jaxqo.solvers.krylov.solver import RationalKrylov
from jaxqo.solvers.laguerre.forecast import promising_series
from jaxqo.solvers.problem import Problem
from jaxqo.solvers.quadrature.poles import solve_around_poles
from jaxqo.solvers.quadrature.solver import Quadrature
from jaxqo.solvers.sums import summed

_FEW_SQUARES = 4  # Rows of a sum of squares that cost ADI no more than linear outputs do.
# A Krylov basis beyond this share of the states, and beyond this size, loses to a dense solve.
_WORTHWHILE_SHARE = 0.2
_WORTHWHILE_RANK = 256
_WORTHWHILE_WAVE_SHARE = 0.4  # The same for a basis from snapshots, whose vectors cost far less.
# Of Laguerre series, over the forecast, since Ritz values may miss the worst pole: the first to
# try, one that goes into a plan untried, and the last to try.
_LENGTH_MARGINS = (1.1, 1.6, 2.5)
# A Laguerre term costs 10 n² operations for each input, and a dense solve about 25 n³.
_STATES_PER_TERM = 6
_MOST_TERMS = 256  # The weights of a longer series cost more than its solves.
# The budgets of first attempts. A model that needs more is served sooner by the next method.
_ADI_STEPS = 120
_CHEAP_PANELS = 48
_LIGHT_MODES_RANK = 512
# As a power of the machine epsilon: eigenvectors must do about as well as a Schur form would.
_EIGENVECTOR_ACCURACY = 0.55
# A band's width over its upper end. A dense solve can miss its own error estimate below 1e-5, and
# this leaves a decade to spare.
_NARROW_BAND = 1e-4


class Case:
    """A prepared model on an interval, and the solver that the user named, if any."""

    def __init__(self, prepared: Prepared, interval: Interval, solver: Solver | None):
        self.prepared = prepared
        self.interval = interval
        self.solver = solver
        self.model = prepared.weighted()
        self.size = self.model.size

    @functools.cached_property
    def problem(self) -> Problem:
        """The equations in continuous time."""
        return continuous_problem(self.model, self.interval)

    @property
    def has_closed_form(self) -> bool:
        allowed = self.solver is None or self.solver.is_dense
        return self.prepared.diagonal is not None and allowed and not self.interval.is_band

    @property
    def is_for_device(self) -> bool:
        """Whether an eager call runs the solver's large steps on the device."""
        return runs_on_device(self.model.pencil.layout, self.size, self.model.dtype)

    def in_own_time(self, solution: Solution) -> Solution:
        """A solution of `problem` as one of the model, which may be discrete."""
        return solution._replace(factors=with_own_mass(self.model, solution.factors))


class Method(NamedTuple):
    """One way to solve a concrete case.

    Attributes:
        name: For the record.
        solve: It gives `None` if it turns out not to apply.
        is_final: Whether its answer is the same in any coordinates, so that no remedy can help.
        worth_above: It is tried only if the method before it left a larger error than this.
    """

    name: str
    solve: Callable[[Case], Solution | None]
    is_final: bool = False
    worth_above: float = 0.0


def methods_for(case: Case) -> list[Method]:
    """The methods to try on concrete values, in order."""
    return next(methods(case) for applies, methods in TABLE if applies(case))


def run(case: Case) -> Solution:
    """Solve with no choice left open, so that the work can be traced."""
    if case.has_closed_form:
        return _closed_form(case)
    if is_finite_sum(case.model, case.interval):
        return _summed(case)
    solver = case.solver or DenseSolver()
    if case.solver is None:
        require_traceable(case.problem.operator)
    if not solver.planned:
        raise OptionError(
            f"{solver} leaves sizes open, which cannot be chosen under jit, vmap or grad. Call the "
            "function once outside the transformation, and pass solver=result.solver."
        )
    if (
        isinstance(solver, DenseSolver)
        and case.interval.is_band
        and not case.prepared.plan.assumes_stable
    ):
        require_dense_memory(case.size, case.model.dtype)
        return case.in_own_time(Solution(*band_factors(case.problem, solver.method), solver))

    solution = solver.run(case.problem)
    # A low-rank solver can return finite factors of Gramians that do not exist.
    if (
        case.interval.error_needs_stability
        and not solver.is_dense
        and case.size <= MAX_TRACED_POLE_TEST
    ):
        stable = is_stable(standard_form(lax.stop_gradient(case.problem.operator))[0])
        solution = solution._replace(error=xp.where(stable, solution.error, xp.nan))
    return case.in_own_time(solution)


def require_traceable(pencil: Pencil) -> None:
    """Raise unless a dense solver suits the pencil, since a trace with no plan has no other."""
    if pencil.is_dense or pencil.size <= MAX_DENSE_STATES:
        return
    raise OptionError(
        "Under jit, vmap or grad, a large sparse model needs a fixed plan. Call the function once "
        "outside the transformation, and pass solver=result.solver."
    )


def solve_once(case: Case) -> Solution:
    """The first method's solution that meets its tolerance, or else the best one. No remedies."""
    if is_traced(case.model, case.interval):
        return run(case)
    missed: list[Solution] = []
    for method in methods_for(case):
        if missed and missed[-1].error <= method.worth_above:
            break
        with staged(case.is_for_device and case.size > MAX_DENSE_STATES):
            solution = method.solve(case)
        if solution is None:
            continue
        if solution.error <= solution.solver.tolerance(case.model.dtype):
            return solution
        missed.append(solution)
    return min(missed, key=lambda solution: float(np.nan_to_num(solution.error, nan=np.inf)))


def by(solver: Solver) -> Method:
    """The method that lets this solver choose what it has left open."""

    def solve(case: Case) -> Solution:
        if isinstance(solver, BuiltIn):
            return case.in_own_time(solver.solve(case.problem))
        return case.in_own_time(in_jax(solver.solve, case.problem))  # A user's is written in JAX.

    return Method(type(solver).__name__, solve)


def _closed_form(case: Case) -> Solution:
    assert case.prepared.diagonal is not None
    problem = Problem.of(case.model, case.interval)
    factors, error = closed_form(problem, case.prepared.diagonal, case.model.dt)
    return Solution(factors, error, case.solver or DenseSolver())


def _concrete_closed_form(case: Case) -> Solution:
    solution = _closed_form(case)
    return solution._replace(factors=without_zero_columns(solution.factors))


def _summed(case: Case) -> Solution:
    factors, error = summed(case.model, case.interval)
    if case.solver is not None and case.solver.is_dense:
        return Solution(factors, error, case.solver)
    return Solution(factors, error, DenseSolver())


def _around_poles(case: Case) -> Solution:
    with on_host(), staged(False):
        return solve_around_poles(to_host(case.problem))


def _in_eigenvectors(case: Case) -> Solution | None:
    with on_host():
        solution = by_eigenvectors(to_host(case.problem))
    if solution is None or not solution.error <= epsilon(case.model.dtype) ** _EIGENVECTOR_ACCURACY:
        return None
    return case.in_own_time(solution)


def _dense(case: Case) -> list[Method]:
    if case.is_for_device:
        return [by(SignIteration())]
    # `DenseSolver` is Bartels–Stewart here too, but a trace can then repeat it without the host.
    schur = by(DenseSolver() if takes_device_route() else BartelsStewart())
    # On an interval, one eigendecomposition replaces a Schur form and a matrix function.
    if case.size > MAX_DENSE_STATES and not (
        case.interval.is_unlimited or case.interval.is_spectrum
    ):
        return [Method("eigenvectors", _in_eigenvectors), schur]
    return [schur]


def _dense_or(case: Case, *others: Method) -> list[Method]:
    """The last resort: a dense solve if that can be waited for."""
    if case.size <= MAX_LAST_RESORT_STATES:
        return _dense(case)
    return list(others)


def _if_far_off(case: Case, solver: Solver) -> Method:
    """The method after Krylov. A very large model skips it if Krylov only just missed.

    Such a miss is most likely rounding in stiff matrices, and not worth minutes of another solve.
    """
    if case.size <= MAX_NEAR_MISS_RETRY_STATES:
        return by(solver)
    return by(solver)._replace(worth_above=vouched_error(case.model.dtype))


def _krylov(case: Case, rank: int | None = None) -> Method:
    """`RationalKrylov`, which gives up early if a dense solve is there to take over."""
    solver = RationalKrylov(rank=rank)
    if case.size > MAX_LAST_RESORT_STATES:
        return by(solver)
    share = _WORTHWHILE_SHARE if March.of(case.problem) is None else _WORTHWHILE_WAVE_SHARE
    budget = max(int(share * case.size), _WORTHWHILE_RANK)
    return Method(
        "RationalKrylov", lambda case: case.in_own_time(solver.solve(case.problem, budget))
    )


def _krylov_then(case: Case, solver: Solver) -> list[Method]:
    return [_krylov(case), *_dense_or(case, _if_far_off(case, solver))]


def _short_series(case: Case) -> list[Method]:
    """The series that a few products with `A` show to be cheaper than a dense solve."""
    problem = case.problem
    ritz = outer_poles(problem.operator)
    if not (np.isfinite(ritz).all() and ritz.any()):
        return []
    most_terms = min(case.size // _STATES_PER_TERM, _MOST_TERMS)
    short, ample, long = (promising_series(problem, ritz, x, most_terms) for x in _LENGTH_MARGINS)
    methods = [by(series) for series in (short, long) if series is not None]
    chebyshev = ChebyshevSeries.of(problem, ritz, most_terms)
    if chebyshev is None:
        return methods

    def by_products(case: Case) -> Solution | None:
        """Its length depends on the values, so a trace repeats it with a Laguerre series."""
        found = chebyshev.solve(problem, epsilon(problem.dtype) ** 0.5)
        if found is None:
            return None
        return case.in_own_time(Solution(*found, ample or DenseSolver()))

    return [Method("Chebyshev series", by_products), *methods]


def _has_few_output_columns(case: Case) -> bool:
    return all(isinstance(M, SumOfSquares) and M.F.shape[0] <= _FEW_SQUARES for M in case.problem.M)


def _is_narrow_band(interval: Interval) -> bool:
    if not interval.is_bounded_band or interval.is_spectrum:
        return False
    low, high = (np.asarray(end) for end in interval.ends)
    return bool(np.all(high - low < _NARROW_BAND * high))


def _diagonal(case: Case) -> list[Method]:
    """The formulas, and a dense solve in case they overflow."""
    general = _dense(case) if case.solver is None else [by(case.solver)]
    return [Method("closed form", _concrete_closed_form, True), *general]


def _adi(case: Case) -> list[Method]:
    first = by(ADI(tol=epsilon(case.model.dtype) ** 0.5, max_steps=_ADI_STEPS))
    return [first, *_dense_or(case, by(RationalKrylov()))]


TABLE: list[tuple[Callable[[Case], bool], Callable[[Case], list[Method]]]] = [
    # Diagonal, over all time or in time: each entry of a Gramian is a formula.
    (lambda c: c.has_closed_form, _diagonal),
    # Discrete, on a time interval: a sum, which no other solver takes.
    (lambda c: is_finite_sum(c.model, c.interval), lambda c: [Method("sum", _summed)]),
    # A projection on direct solves: its poles are at hand.
    (
        lambda c: c.prepared.source is not None,
        lambda c: [Method("Quadrature", _around_poles, True)],
    ),
    # The user's choice.
    (lambda c: c.solver is not None, lambda c: [by(c.solver or DenseSolver())]),
    # Not stable, in a band: samples of the resolvent need nothing of the poles.
    (
        lambda c: (
            not c.prepared.plan.assumes_stable
            and (c.size <= MAX_DENSE_STATES or c.model.pencil.is_block_diagonal)
        ),
        lambda c: [by(Quadrature(max_panels=MAX_RESOLVING_PANELS))],
    ),
    (
        lambda c: not c.prepared.plan.assumes_stable,
        lambda c: [by(RationalKrylov()), _if_far_off(c, Quadrature())],
    ),
    # Small, in a narrow band. The Gramians have almost the rank of one sample, so their rounding
    # would move the further singular values by up to its square root.
    (
        lambda c: c.size <= MAX_DENSE_STATES and _is_narrow_band(c.interval),
        lambda c: [by(Quadrature()), *_dense(c)],
    ),
    # Small, or dense on a device.
    (lambda c: c.size <= MAX_DENSE_STATES, _dense),
    (lambda c: c.model.pencil.is_dense and c.is_for_device, _dense),
    # Large and dense: a series on products or on one LU, if a few products forecast a short one.
    (lambda c: c.model.pencil.is_dense, lambda c: [*_short_series(c), *_dense(c)]),
    # Large and sparse, on a finite time interval. Small blocks have cheap exponentials.
    (
        lambda c: c.interval.is_finite_time and c.model.pencil.is_block_diagonal,
        lambda c: [by(Quadrature(max_panels=_CHEAP_PANELS)), _krylov(c), *_dense_or(c)],
    ),
    (lambda c: c.interval.is_finite_time, lambda c: _krylov_then(c, Quadrature())),
    # Over all time. ADI stores no basis, but pays for each column of M Z at every step.
    (lambda c: c.interval.is_unlimited and _has_few_output_columns(c), _adi),
    # Many light modes may have no low rank at all, so the basis is kept from growing for long.
    (
        lambda c: c.interval.is_unlimited and c.model.pencil.is_block_diagonal,
        lambda c: [_krylov(c, rank=_LIGHT_MODES_RANK), *_dense_or(c)],
    ),
    (lambda c: c.interval.is_unlimited, lambda c: _krylov_then(c, ADI(max_steps=_ADI_STEPS))),
    # In a band, or from some time on.
    (lambda c: True, lambda c: _krylov_then(c, Quadrature())),
]
