"""H2 errors from samples of both models' kernels, where nothing cancels."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqo._support.tracing import evolve, frozen, precise, pytree
from jaxqo.errors import ConvergenceWarning, warn
from jaxqo.intervals import Interval
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.small import epsilon, nonzero, safe_sqrt
from jaxqo.models.system import LQOSystem, Outputs
from jaxqo.solvers.problem import Problem
from jaxqo.solvers.quadrature.panels import Rule
from jaxqo.solvers.quadrature.solver import Quadrature


@pytree
class Kernels:
    """A model's kernels on a quadrature rule: `C Z` and `Zᵀ M_k Z`, for samples `Z` of the state.

    They are held in `basis`, which spans the rows of `Z`; `None` stands for the identity.
    """

    rule: Rule
    interval: Interval
    basis: Array | None
    linear: Array
    quadratic: Array | None

    def norm(self) -> Array:
        """The H2 norm."""
        return jnp.sqrt(_squares(self.linear) + _squares(self.quadratic))

    def relative_error(self, rom: LQOSystem, stable: Any) -> Array:
        """`distance` over `norm`; infinite if `rom` is unstable where it must be stable."""
        error = self.distance(rom) / nonzero(self.norm())
        return jnp.where(stable, error, jnp.inf) if self.interval.error_needs_stability else error

    @jax.jit
    @precise
    def distance(self, rom: LQOSystem) -> Array:
        """The H2 distance to another model. Only that model is solved with."""
        return self._distance(self._states(rom), Outputs.of(rom))

    def fitted(self, rom: LQOSystem) -> tuple[LQOSystem, Array]:
        """`rom` with the `C` and `M` that bring it nearest, and its distance."""
        Z = self._states(rom)
        inverse = jnp.linalg.pinv(jnp.nan_to_num(frozen(Z)))  # At the optimum, it may stay fixed.
        inverse = inverse if self.basis is None else self.basis.T @ inverse
        M = None if self.quadratic is None else inverse.T @ self.quadratic @ inverse
        rom = evolve(rom, C=self.linear @ inverse, M=None if M is None else (M + M.mT) / 2)
        return rom, self._distance(Z, Outputs.of(rom))

    def _states(self, rom: LQOSystem) -> Array:
        return self.rule.samples(Operator.of(rom.A, rom.E), rom.B, self.interval)[0]

    def _distance(self, Z: Array, outputs: Outputs) -> Array:
        inside = Z if self.basis is None else Z @ self.basis
        total = _squares(self.linear - outputs.C @ inside)
        quadratic = outputs.projected(inside)
        if quadratic is None or self.quadratic is None:
            total += _squares(quadratic) + _squares(self.quadratic)
        else:
            total += _squares(self.quadratic - quadratic)
        if self.basis is not None:  # Outside the basis the full model's kernels are zero.
            outside = Z - inside @ self.basis.T
            total += _squares(outputs.C @ outside)
            near, far = inside @ inside.T, outside @ outside.T
            for M in outputs.M:
                total += 0 if M is None else ((M @ far) * (M @ (2 * near + far)).T).sum()
        return safe_sqrt(total)


def _squares(X: Array | None) -> Any:
    return 0.0 if X is None else (X * X).sum()


def resolving_rule(problems: list[Problem]) -> Rule:
    """A rule that resolves the responses of all these known problems."""
    tol = epsilon(problems[0].dtype) ** 0.6
    quadrature = Quadrature(tol=tol, nodes=16, max_panels=512)
    rule = quadrature.first_rule(problems[0])
    for problem in problems:
        rule = quadrature.refine(rule, problem, problem.operator, problem.B)[0]
    if len(rule.panels) >= 511:
        warn(
            "The H2 error may be inaccurate: the response has too many sharp resonances to sample. "
            "Narrow the interval.",
            ConvergenceWarning,
        )
    return rule.padded()


def reference_kernels(system: LQOSystem, interval: Any, *models: LQOSystem) -> Kernels:
    """A known system's kernels, on a rule that also suits these reduced models and their like."""
    problems = [Problem.of(model, interval) for model in (system, *models)]
    return sample_kernels(system, problems[0], resolving_rule(problems), True)


def sample_kernels(system: LQOSystem, problem: Problem, rule: Rule, compact: bool) -> Kernels:
    """Sample a system's kernels. `compact` saves memory, but holds only for a constant system."""
    Z = _samples(problem, rule)
    compact = compact and system.M is not None
    basis = _row_basis(np.asarray(Z), np.asarray(problem.units.states)) if compact else None
    return Kernels(rule, problem.interval, basis, *_outputs(Outputs.of(system), Z, basis))


def _row_basis(Z: np.ndarray, units: np.ndarray) -> Array:
    """Orthonormal columns that span the rows of `Z`, from ever more random mixtures of them."""
    random, count = np.random.default_rng(0), 256
    while True:
        whole = count >= min(Z.shape)
        mixed = Z / units[:, None] if whole else (random.normal(size=(count, len(Z))) / units) @ Z
        columns, sizes, _ = np.linalg.svd(np.nan_to_num(mixed.T), full_matrices=False)
        rank = max((sizes > 8 * epsilon(Z.dtype) * sizes[0]).sum(), 1)
        if whole or rank < count - 32:
            return jnp.asarray(columns[:, :rank], Z.dtype)
        count *= 2


@jax.jit
@precise
def _samples(problem: Problem, rule: Rule) -> Array:
    return (
        problem.units.states[:, None]
        * rule.samples(problem.operator, problem.B, problem.interval)[0]
    )


@jax.jit
@precise
def _outputs(outputs: Outputs, Z: Array, basis: Array | None) -> tuple[Array, Array | None]:
    Z = Z if basis is None else Z @ basis
    return outputs.C @ Z, outputs.projected(Z)
