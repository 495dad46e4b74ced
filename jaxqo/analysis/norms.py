"""H2 norms and errors, over all time or on an interval."""

from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jax import Array

from jaxqo._support.tracing import is_traced, precise
from jaxqo.analysis.kernels import resolving_rule, sample_kernels
from jaxqo.errors import ModelError, OptionError, warn
from jaxqo.intervals import Unlimited
from jaxqo.linalg.dense.lyapunov import Lyapunov
from jaxqo.linalg.dense.sign import is_stable
from jaxqo.linalg.pencil.layouts import release_factorisations
from jaxqo.linalg.pencil.spectrum import require_stable
from jaxqo.linalg.small import epsilon, frobenius, nonzero, safe_sqrt
from jaxqo.linalg.sparse.matrix import dense
from jaxqo.models.system import LQOSystem, Outputs, require_system
from jaxqo.reduction.automatic import SMALL, traced_choice
from jaxqo.reduction.gramians import gramians
from jaxqo.reduction.results import Gramians
from jaxqo.solvers.base import Solver
from jaxqo.solvers.dense import require_dense_memory, standard_form
from jaxqo.solvers.problem import Problem
from jaxqo.solvers.quadrature.solver import Quadrature


def h2_norm(system: LQOSystem, interval: Any = None, *, solver: Solver | None = None) -> Array:
    """`‖G‖ = √(tr(C P Cᵀ) + Σ tr(P M_k P M_k))`, with the interval's `P`. `D` does not count.

    `solver` is as for `gramians`.

    Example:
        >>> system = jq.LQOSystem([[-2, 1], [-1, -1]], [6, 0], [6, 0], np.eye(2) / 2)
        >>> round(float(h2_norm(system) ** 2), 9)
        307.0
    """
    return _norm(gramians(system, interval, solver=solver), Outputs.of(system))


@jax.jit
@precise
def _norm(gramians: Gramians, outputs: Outputs) -> Array:
    Z = gramians._units.states[:, None] * gramians._factors.controllability()
    quadratic = outputs.projected(Z)
    return safe_sqrt(
        ((outputs.C @ Z) ** 2).sum() + (0 if quadratic is None else (quadratic**2).sum())
    )


@precise
def h2_error(
    system: LQOSystem, rom: LQOSystem, interval: Any = None, *, solver: Quadrature | None = None
) -> Array:
    """The absolute error `‖G − G_r‖` in the norm of `h2_norm`.

    The reduced model may be unstable on a finite time interval or a band. Without a limit, its
    error is then infinite.

    An ordinary call is accurate down to about 1e-12 of the norm. Under a trace, the default is the
    Gramian of both models together, which is dense and cancels below about 1e-6 of the norm. Pass a
    planned `Quadrature` as `solver` to compare samples there instead.
    """
    require_comparable(system, rom)
    traced = is_traced(system, rom, interval, solver)
    if solver is not None and not (isinstance(solver, Quadrature) and solver.planned):
        raise OptionError("solver must be gramians(system, interval, solver=Quadrature()).solver.")
    if not traced and not np.allclose(system.D, rom.D, rtol=1e-12, atol=0):
        warn("The two models differ in D, which the H2 error leaves out; compare their responses.")
    full, reduced = Problem.of(system, interval), Problem.of(rom, interval)
    diverges: Any = full.interval.error_needs_stability and ~_is_stable(reduced)
    if not traced:
        if full.interval.needs_stability:
            require_stable(full.operator)
        if diverges:
            warn("The reduced model is unstable, so its error is infinite; use a finite interval.")
            return jnp.asarray(jnp.inf, system.dtype)

    if solver is not None:
        error = sample_kernels(system, full, solver.rule_for(full), not traced).distance(rom)
    elif traced:
        traced_choice(full)
        require_dense_memory(full.size + reduced.size, system.dtype)
        error = _by_gramian(full, reduced, Outputs.of(system), Outputs.of(rom))[0]
    else:
        error = _known_error(system, rom, full, reduced)
    return jnp.where(diverges, jnp.inf, error)


def require_comparable(system: LQOSystem, rom: LQOSystem) -> None:
    """Raise unless two models have the same inputs, outputs and type."""
    require_system("system", system)
    require_system("rom", rom)
    if system.D.shape != rom.D.shape or system.dtype != rom.dtype:
        raise ModelError(f"{system} and {rom} must have the same inputs, outputs and dtype.")


def _known_error(system: LQOSystem, rom: LQOSystem, full: Problem, reduced: Problem) -> Array:
    # Over all time a lightly damped model needs thousands of samples, so try one dense solve.
    if isinstance(full.interval, Unlimited) and full.size + reduced.size <= 2 * SMALL:
        error, noise = _by_gramian(full, reduced, Outputs.of(system), Outputs.of(rom))
        if error > 100 * noise:
            return error
    try:
        if system.order < rom.order:
            system, rom, full, reduced = rom, system, reduced, full
        return sample_kernels(system, full, resolving_rule([full, reduced]), True).distance(rom)
    finally:
        release_factorisations()


@jax.jit
@precise
def _is_stable(problem: Problem) -> Array:
    return is_stable(standard_form(problem.operator)[0])


@jax.jit
@precise
def _by_gramian(full: Problem, reduced: Problem, *outputs: Outputs) -> tuple[Array, Array]:
    """The norm of the difference system, and the size below which it is rounding noise."""
    forms = [standard_form(problem.operator) for problem in (full, reduced)]
    A = jsl.block_diag(*(A for A, _ in forms))
    B = jnp.vstack(
        [
            p.B if unmass is None else unmass @ p.B
            for p, (_, unmass) in zip((full, reduced), forms, strict=True)
        ]
    )
    interval = full.interval
    equation = (
        Lyapunov.prepare(A, "platform") if interval.needs_stability else Lyapunov(A, None, "sign")
    )
    U = jnp.eye(len(A), dtype=A.dtype) if equation.basis is None else equation.basis
    P = U @ interval.dense_gramian(equation, False)(U.T @ B @ (B.T @ U), False) @ U.T
    scale = jnp.concatenate([full.units.states, reduced.units.states])

    C = jnp.hstack([outputs[0].C, -outputs[1].C]) * scale
    square, gross = ((C @ P) * C).sum(), frobenius(C) ** 2 * frobenius(P)
    for pair in zip(outputs[0].M, outputs[1].M, strict=True):
        if any(M is not None for M in pair):
            blocks = [
                jnp.zeros((problem.size,) * 2, A.dtype) if M is None else dense(M)
                for M, problem in zip(pair, (full, reduced), strict=True)
            ]
            MP = (jsl.block_diag(blocks[0], -blocks[1]) * scale * scale[:, None]) @ P
            square, gross = square + (MP * MP.T).sum(), gross + frobenius(MP) ** 2
    return safe_sqrt(square), jnp.sqrt(100 * epsilon(A.dtype) * nonzero(gross))
