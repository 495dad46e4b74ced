"""The way in to all solvers: plan or run, then report."""

from typing import Any

import jax
import numpy as np

from jaxqo._support.tracing import is_traced, precise
from jaxqo.errors import ConvergenceWarning, OptionError, PrecisionError, warn
from jaxqo.linalg.pencil.layouts import release_factorisations
from jaxqo.linalg.pencil.spectrum import require_stable
from jaxqo.models.system import LQOSystem, require_system
from jaxqo.reduction.automatic import SMALL, solve_automatically, traced_choice
from jaxqo.reduction.definite import definite_problem
from jaxqo.reduction.results import Gramians, Info
from jaxqo.solvers.adi.solver import ADI
from jaxqo.solvers.base import Solution, Solver
from jaxqo.solvers.dense import DenseSolver
from jaxqo.solvers.problem import Problem


def gramians(
    system: LQOSystem,
    interval: Any = None,
    *,
    solver: Solver | None = None,
    preserve_stability: bool = False,
) -> Gramians:
    """`P = ∫ e^{At} B Bᵀ e^{Aᵀt} dt` and `Q = ∫ e^{Aᵀt} (Cᵀ C + Σ M_k P M_k) e^{At} dt`, factored.

    Both integrals run over the interval; for a band they are taken in frequency. The model must be
    stable unless the interval is a finite time.

    Args:
        system: The model.
        interval: A `TimeInterval`, a `FrequencyBand`, or `None` for no limit.
        solver: The method. `None` chooses one, and falls back to another if it stalls.
        preserve_stability: Make the right-hand sides definite, so that truncation keeps stability.

    Raises:
        UnstableSystemError: If the Gramians do not exist.

    Example:
        >>> system = jq.LQOSystem([[0.0]], [[1.0]], [[1.0]])
        >>> Z = gramians(system, jq.TimeInterval(0, 2)).Z
        >>> round(float((Z @ Z.T)[0, 0]), 12)
        2.0
    """
    try:
        return compute_gramians(system, interval, solver, preserve_stability)
    finally:
        release_factorisations()


@precise
def compute_gramians(
    system: LQOSystem, interval: Any, solver: Solver | None, preserve_stability: bool = False
) -> Gramians:
    """`gramians`, leaving sparse factorisations cached for what follows."""
    require_system("system", system)
    require_solver(solver)
    traced = is_traced(system, interval, solver)
    problem = Problem.of(system, interval)
    if preserve_stability:
        if not traced:
            require_stable(problem.operator)
        problem = definite_problem(problem, traced)
    factors, error, solver = _run(problem, solver) if traced else solve_checked(problem, solver)
    error = jax.lax.stop_gradient(error) if traced else float(error)
    info = Info(error <= solver.tolerance(problem.dtype), error)
    return Gramians(factors, problem.units, solver, interval, info)


def require_solver(solver: Any) -> None:
    """Raise unless the argument is a solver or `None`."""
    if solver is not None and not isinstance(solver, Solver):
        raise OptionError(
            f"solver must be None or an object such as BartelsStewart() or ADI(), not {solver!r}."
        )


def _run(problem: Problem, solver: Solver | None) -> Solution:
    solver = traced_choice(problem) if solver is None else solver
    if not solver.planned:
        raise OptionError(
            f"{solver} leaves sizes open, which cannot be chosen under jit, vmap or grad. Call the "
            "function once outside the transformation, and pass solver=result.solver."
        )
    return solver.run(problem)


def solve_checked(problem: Problem, solver: Solver | None) -> Solution:
    """Solve with known data. Raise if there is no answer, and warn if it is not accurate."""
    needs_stability = problem.interval.needs_stability or isinstance(solver, ADI)
    # A dense solver finds unstable poles by itself.
    direct = isinstance(solver, DenseSolver) or (solver is None and problem.size <= SMALL)
    if needs_stability and not direct:
        require_stable(problem.operator)
    solution = solve_automatically(problem) if solver is None else solver.solve(problem)
    error, tol = float(solution.error), solution.solver.tolerance(problem.dtype)
    if error <= tol:
        return solution
    if needs_stability and not np.isfinite(error):
        require_stable(problem.operator, at_any_cost=isinstance(solution.solver, DenseSolver))
    name = type(solution.solver).__name__
    if not np.isfinite(error):
        raise PrecisionError(
            f"{name} found no finite Gramians in {problem.dtype}: the response grows too large, or "
            "a pole is too near the imaginary axis. Shorten the time interval, or rescale B, C, M."
        )
    warn(
        f"{name} did not converge: the Gramians' estimated error is {error:.1e}, above tol = "
        f"{tol:.1e}. {solution.solver.advice}",
        ConvergenceWarning,
    )
    return solution
