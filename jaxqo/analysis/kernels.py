"""H2 norms and errors from samples of both models' kernels, where nothing cancels."""

import numpy as np
import scipy.linalg

from jaxqo._support.arrays import decompositions, lax, xp
from jaxqo._support.tracing import has_tracer, held_fixed, pytree, replace, static
from jaxqo._support.types import Array, LinearMap
from jaxqo.intervals.base import Interval
from jaxqo.linalg.pencil.layouts import DenseLayout
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.small import (
    epsilon,
    frobenius,
    safe_divisor,
    safe_sqrt,
    side_by_side,
    symmetric_part,
)
from jaxqo.linalg.sparse.matrix import dense
from jaxqo.models.quadratic import Outputs
from jaxqo.models.realization import KeptPart, Realization
from jaxqo.preparation.discrete import continuous_problem
from jaxqo.solvers.quadrature.panels import Rule

_FEW_OUTPUTS = 8  # Each quadratic one holds a square matrix of the size of the basis.
_SKETCHED = 512  # From this many states on, the rank of the samples is found from mixtures of them.


@pytree
class Grid:
    """Where kernels are sampled: on a quadrature rule, or at the steps of a discrete model."""

    interval: Interval
    rule: Rule | None
    steps: tuple[tuple[int, int], ...] = static(default=())  # The first and the one after the last.
    dt: float | None = static(default=None)

    def unit_feedthrough(self, inputs: int) -> Array:
        """The samples in a band of the response `I`, whatever the frequency."""
        assert self.rule is not None
        band = self.interval if self.dt is None else self.interval.warped(self.dt)
        frequencies, roots = self.rule.points(band)
        samples = roots + 0j if self.dt is None else 2**0.5 * roots / (1 - 1j * frequencies)
        identity = xp.eye(inputs, dtype=roots.dtype)[:, None, None]
        samples = self.rule.mixing_inputs(band, samples[..., None] * identity)
        # The inputs vary fastest along the columns of samples.
        return xp.concatenate([samples.real, samples.imag], 2).reshape(inputs, -1)

    def frequencies(self) -> Array:
        """Those of the samples in a band, in rad/s: `(panels, nodes)`."""
        assert self.rule is not None
        if self.dt is None:
            return self.rule.points(self.interval)[0]
        return 2 * xp.arctan(self.rule.points(self.interval.warped(self.dt))[0]) / self.dt

    def states(self, model: Realization) -> tuple[Array, Array]:
        """A factor of `P` with a column for each sample and input, and the rule's error."""
        if self.rule is not None:
            problem = continuous_problem(model, self.interval)
            return self.rule.samples(problem.operator, problem.B, problem.interval.on_inputs())
        pencil = model.pencil
        mass = pencil.factor(1.0, 0.0) if pencil.has_mass else None

        def advance(X: Array, _: None) -> tuple[Array, Array]:
            X = X if mass is None else mass.solve(X)
            return pencil.apply(X), X

        states = lax.scan(advance, model.B, length=self.steps[-1][1])[1]
        counted = np.concatenate([np.arange(*ends) for ends in self.steps])
        return side_by_side(states[counted]), xp.zeros((), model.dtype)

    def with_kept(self, model: Realization, Z: Array) -> tuple[Array, Outputs]:
        """The samples and outputs of all states. Kept ones with no norm count by their coupling."""
        kept = model.kept
        outputs = model.outputs
        if kept is None:
            return Z, outputs
        if has_norm(kept, self.interval, model.is_discrete):
            Z = xp.vstack([Z, self._kept_states(kept, model.dt)])
            weight = 1
        else:
            Z = decompositions.block_diag(Z, kept.Z)
            weight = 0
        M = outputs.M
        if kept.M is not None and kept.coupling is not None:
            parts = zip(M, kept.coupling, kept.M, strict=True)
            M = tuple(
                None if X is None else _Bordered(X, edge, weight * corner)
                for X, edge, corner in parts
            )
        return Z, Outputs(xp.hstack([outputs.C, weight * kept.C]), M, outputs.D)

    def _kept_states(self, kept: KeptPart, dt: float | None) -> Array:
        pencil = Operator(kept.A, kept.E, DenseLayout())
        part = Realization(
            pencil, kept.B, Outputs(kept.C, (None,) * len(kept.C), kept.C @ kept.B), None, dt
        )
        if self.rule is None or self.interval.is_time:
            return self.states(part)[0]
        problem = continuous_problem(part, self.interval)
        frequencies, roots = self.rule.points(problem.interval)
        whole = problem.operator.densified()
        shifted = 1j * frequencies[..., None, None] * dense(whole.mass_matrix()) - dense(whole.A)
        X = xp.linalg.solve(shifted, problem.B + 0j) * roots[..., None, None]
        X = self.rule.mixing_inputs(problem.interval, xp.moveaxis(X, 2, 0))
        return xp.concatenate([X.real, X.imag], 2).reshape(len(X), -1)


def has_norm(kept: KeptPart, interval: Interval, discrete: bool) -> bool:
    """Whether the kernels of kept states are square integrable on this interval."""
    if interval.is_time:
        return not (kept.algebraic or interval.is_endless_time)
    if interval.is_unlimited:
        return discrete and not kept.poles
    return discrete or not kept.algebraic or interval.is_bounded_band


@pytree
class _Bordered:
    """`[[M, edgeᵀ], [edge, corner]]`."""

    M: LinearMap
    edge: Array
    corner: Array

    def __matmul__(self, X: Array) -> Array:
        own, kept = xp.split(X, [self.edge.shape[1]])
        return xp.vstack([self.M @ own + self.edge.T @ kept, self.edge @ own + self.corner @ kept])


@pytree
class Kernels:
    """A model's kernels on a grid: `C Z` and `Zᵀ M_k Z`, for samples `Z` of the state.

    They are held in `basis`, which spans the rows of `Z`; `None` stands for the identity. With `D`,
    distances include the difference from that feedthrough.
    """

    grid: Grid
    basis: Array | None
    linear: Array
    quadratic: Array | None
    D: Array | None = None

    @classmethod
    def of(
        cls, grid: Grid, Z: Array, outputs: Outputs, feedthrough: bool = False, whole: bool = False
    ) -> "Kernels":
        """From samples of all states. Concrete ones are compacted, if there are quadratic terms.

        With `feedthrough` a difference in `D` counts, and with `whole` `D` is in the norm too.
        """
        D = outputs.D if feedthrough else None
        linear = outputs.C @ Z
        spanning = Z
        if whole:
            inputs = grid.unit_feedthrough(outputs.D.shape[1])
            linear = linear + outputs.D @ inputs
            spanning = xp.vstack([Z, inputs])
            D = xp.zeros_like(outputs.D)
        basis = None
        if not (has_tracer(Z) or outputs.is_linear):
            basis = _row_basis(np.asarray(spanning), len(outputs.M) > _FEW_OUTPUTS)
        if basis is not None:
            Z = Z @ basis
            linear = linear @ basis
        return cls(grid, basis, linear, outputs.projected(Z), D)

    def norms(self) -> Array:
        """The H2 norm of each output."""
        unit = self._unit
        return xp.sqrt(_squares(self.linear, unit) + _squares(self.quadratic, unit)) * unit

    def distances(self, Z: Array, outputs: Outputs) -> Array:
        """For each output, the H2 distance to the model with these samples."""
        unit = self._unit
        inside = Z if self.basis is None else Z @ self.basis
        linear = outputs.C @ Z
        if self.D is not None:
            linear = linear + (outputs.D - self.D) @ self.grid.unit_feedthrough(self.D.shape[1])
        own_linear = self.linear if self.basis is None else self.linear @ self.basis.T
        total = _squares(linear - own_linear, unit)

        quadratic = outputs.projected(inside)
        if quadratic is None or self.quadratic is None:
            total += _squares(quadratic, unit) + _squares(self.quadratic, unit)
        else:
            total += _squares(self.quadratic - quadratic, unit)
        if self.basis is not None and not outputs.is_linear:
            # Outside the basis the full model's kernels are zero, so all of ours is error.
            outside = Z - inside @ self.basis.T
            near = inside @ inside.T / unit
            far = outside @ outside.T / unit
            zero = xp.zeros((), Z.dtype)
            total += xp.stack(
                [
                    zero if M is None else ((M @ far) * (M @ (2 * near + far)).T).sum()
                    for M in outputs.M
                ]
            )
        return safe_sqrt(total) * unit

    def relative_error(self, model: Realization) -> Array:
        """That of all outputs together. Only `model` is solved with."""
        Z = self.grid.states(model)[0]
        return self._relative(self.distances(*self.grid.with_kept(model, Z)))

    def fitted(self, model: Realization) -> tuple[Realization, Array]:
        """`model` with the `C` and `M` that bring it nearest, and its relative error."""
        Z = self.grid.states(model)[0]
        # At the optimum, it may stay fixed.
        inverse: Array = xp.linalg.pinv(xp.nan_to_num(held_fixed(Z)))
        offset: Array | float = 0.0
        if self.D is not None:
            inputs = self.grid.unit_feedthrough(self.D.shape[1])
            offset = (self.D - model.outputs.D) @ inputs @ inverse
        inverse = inverse if self.basis is None else self.basis.T @ inverse
        M = None if self.quadratic is None else symmetric_part(inverse.T @ self.quadratic @ inverse)
        outputs = Outputs(
            self.linear @ inverse + offset,
            (None,) * len(self.linear) if M is None else tuple(M),
            model.outputs.D,
        )
        return replace(model, outputs=outputs), self._relative(self.distances(Z, outputs))

    def _relative(self, distances: Array) -> Array:
        return safe_sqrt(((distances / safe_divisor(frobenius(self.norms()))) ** 2).sum())

    @property
    def _unit(self) -> Array:
        """Keeps the squares within range."""
        parts = [
            xp.abs(X).max()
            for X in lax.stop_gradient((self.linear, self.quadratic))
            if X is not None
        ]
        return safe_divisor(xp.stack(parts).max())


def _squares(X: Array | None, unit: Array) -> Array:
    return 0 * unit if X is None else ((X / unit) ** 2).reshape(len(X), -1).sum(1)


def _row_basis(Z: np.ndarray, lean: bool) -> np.ndarray | None:
    """Orthonormal columns that span the rows of `Z`, each in its own unit, or `None` for all.

    Finding the rank pays for many states, or if the result is to be `lean`.
    """
    if Z.shape[1] <= len(Z) < _SKETCHED and not lean:
        return None
    Z = np.nan_to_num(Z / safe_divisor(abs(Z).max(1, keepdims=True)))
    random = np.random.default_rng(0)
    count = _SKETCHED // (4 if lean else 2)
    while (lean or len(Z) >= _SKETCHED) and 2 * count < min(Z.shape):
        mixtures = random.normal(size=(count, len(Z))).astype(Z.dtype) @ Z
        columns, sizes, _ = np.linalg.svd(mixtures.T, full_matrices=False)
        rank = max((sizes > 8 * epsilon(Z.dtype) * sizes[0]).sum(), 1)
        if rank < count - 32:  # So many spare mixtures leave no direction out.
            return np.asarray(columns[:, :rank])
        count *= 2
    return np.asarray(
        scipy.linalg.qr(Z.T, mode="economic", overwrite_a=True, check_finite=False)[0]
    )
