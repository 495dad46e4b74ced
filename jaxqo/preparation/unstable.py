"""Unstable poles: keep their invariant subspace whole, and leave a stable model to reduce."""

from typing import cast

import numpy as np

from jaxqo._support.arrays import as_type, checkpoint, compiled, lax, on_host, to_host, xp
from jaxqo._support.limits import MAX_DENSE_STATES, MAX_SCHUR_STATES
from jaxqo._support.tracing import has_tracer, pytree, replace, static
from jaxqo._support.types import Array, Real
from jaxqo.errors import OptionError
from jaxqo.intervals import working_interval
from jaxqo.intervals.base import Interval
from jaxqo.linalg.pencil.implicit import Deflated, cayley_pencil
from jaxqo.linalg.pencil.layouts import DenseLayout
from jaxqo.linalg.pencil.operator import Operator, standard_form
from jaxqo.linalg.pencil.protocol import Pencil
from jaxqo.linalg.pencil.search import invariant_subspaces, search_unstable
from jaxqo.linalg.pencil.spectrum import poles_with_errors, typical_rate
from jaxqo.linalg.pencil.stability import growth
from jaxqo.linalg.pencil.triangular import block_triangular
from jaxqo.linalg.small import epsilon, identity_like
from jaxqo.linalg.sparse.matrix import dense
from jaxqo.models.quadratic import Outputs
from jaxqo.models.realization import Realization
from jaxqo.preparation.discrete import continuous_problem, is_finite_sum
from jaxqo.preparation.prepared import Prepared, kept_part
from jaxqo.solvers.dense.solver import dense_factors
from jaxqo.solvers.plan import Plan, UnstableSubspace
from jaxqo.solvers.sums import summed

_SIGN_STEPS = 48  # Of Newton's iteration, enough for a gap of 1e-10 of the spectrum.
_MARGIN = 1e-3  # Of the slowest rate that matters: the decay given to a pole on the axis.


@pytree
class _Outside:
    """The projector on the states that are not kept."""

    pencil: Deflated
    transposed: bool = static(default=False)

    @property
    def T(self) -> "_Outside":
        return _Outside(self.pencil, not self.transposed)

    def __matmul__(self, X: Array) -> Array:
        return self.pencil.T.outside_equations(X) if self.transposed else self.pencil.outside(X)


def keeping_unstable(
    prepared: Prepared, interval: Interval, plan: Plan | None, count: int = 0
) -> Prepared:
    """The stable part of the model, with the rest kept, and at least `count` of its poles."""
    model = prepared.model
    pencil = model.pencil
    subspace = _unstable_subspace(model, plan, count)
    if subspace is None:
        return prepared
    right = subspace.right
    left = subspace.left

    A = left.T @ pencil.apply(right)
    B = left.T @ model.B
    Z = _mirrored_factor(A, B, model.dt, interval, subspace.margin)
    prepared = prepared.keeping(kept_part(model, A, identity_like(A), B, Z, right), right, left)

    # The rest keeps its size. In it, the kept poles move to a stable place that nothing reaches.
    pole: Array = xp.zeros((), model.dtype)
    if not model.is_discrete:
        pole = -lax.stop_gradient(typical_rate(pencil, model.B))
    rest = Deflated(pencil, right, left, pole)
    stable_pencil = rest.densified() if pencil.size <= MAX_DENSE_STATES or pencil.is_dense else rest
    stable_B = rest.outside_equations(model.B)
    if len(A) == pencil.size:  # With every pole kept, the projector leaves only rounding.
        stable_B = xp.zeros_like(stable_B)
    prepared = prepared.through(stable_pencil, stable_B, _Outside(rest), _Outside(rest.T))
    return prepared.choosing(unstable_subspace=subspace)


def _unstable_subspace(
    model: Realization, plan: Plan | None, count: int
) -> UnstableSubspace | None:
    pencil = model.pencil
    if has_tracer(pencil):
        if plan is None or pencil.size > MAX_SCHUR_STATES:
            raise OptionError(
                'Under jit, vmap or grad, unstable="keep" needs a plan and at most '
                f"{MAX_SCHUR_STATES} states. "
                "Call the function once outside the transformation, and pass solver=result.solver."
            )
        if plan.unstable_subspace is None:
            return None
        return _followed(pencil, plan.unstable_subspace, model.is_discrete)
    with on_host():
        if pencil.size > MAX_SCHUR_STATES:
            subspace = _by_search(to_host(pencil), model.is_discrete)
        else:
            subspace = _by_schur_form(to_host(pencil), model.is_discrete, count)
        return as_type(subspace, model.dtype)


def _by_search(pencil: Pencil, discrete: bool) -> UnstableSubspace | None:
    """For a large model, from an iterative search of the right half plane."""
    values, right, left = search_unstable(cayley_pencil(pencil) if discrete else pencil, True)
    if not values.size:
        return None
    left = left @ np.linalg.inv(right.T @ pencil.T.mass(left))
    values = np.linalg.eigvals(left.T @ pencil.apply(right))
    rate = 1.0 if discrete else float(abs(values).max() or typical_rate(pencil, pencil.mass(right)))
    margin = max(_MARGIN * rate - growth(values, discrete).min(), 0.0)
    return UnstableSubspace(right, left, pencil.dtype.type(0), pencil.dtype.type(margin))


def _by_schur_form(pencil: Pencil, discrete: bool, count: int) -> UnstableSubspace | None:
    """That of all poles which rounding does not show to be stable, and of at least `count`."""
    values, errors = poles_with_errors(pencil)
    if discrete:
        errors = errors + 4 * epsilon(pencil.dtype)  # That of a modulus near 1.
    rates = growth(values, discrete)
    kept = rates >= -errors
    kept[np.argsort(-rates)[:count]] = True
    if not kept.any():
        return None

    # Rounding splits a repeated pole on the axis, such as a rigid body's, to both sides.
    spread = 8 * epsilon(pencil.dtype) ** 0.5 * abs(values).max()
    near_axis = kept & (rates < spread)
    reach = np.minimum(spread, 4 * abs(rates[near_axis]))
    kept |= (abs(values[:, None] - values[near_axis]) < reach).any(1)

    slowest_decay = max(abs(values).max(), 1.0) if kept.all() else -rates[~kept].max()
    threshold = (rates[kept].min() - slowest_decay) / 2
    margin = max(_MARGIN * slowest_decay - rates[kept].min(), 0.0)
    ordered, permutation = block_triangular(pencil)
    A = np.asarray(standard_form(ordered)[0])
    right, left = invariant_subspaces(A, lambda poles: growth(poles, discrete) > threshold)
    right = np.asarray(permutation @ right)
    left = np.asarray(pencil.T.solve_mass(np.asarray(permutation @ left)))
    return UnstableSubspace(right, left, pencil.dtype.type(threshold), pencil.dtype.type(margin))


@compiled(2)
def _followed(pencil: Pencil, planned: UnstableSubspace, discrete: bool) -> UnstableSubspace:
    """The subspace of a pencil near the planned one, or NaN if its dimension has changed.

    The spectral projector is `(I + sign(A − threshold I)) / 2`, by Newton's iteration with
    determinantal scaling (Higham, Functions of Matrices, chapter 5).
    """
    A = standard_form(pencil)[0]
    identity = identity_like(A)
    if discrete:  # A Cayley transform maps the outside of the circle to the right half plane.
        radius = 1 + planned.threshold
        shifted = xp.linalg.solve(A + radius * identity, A - radius * identity)
    else:
        shifted = A - planned.threshold * identity

    def newton(S: Array, _: None) -> tuple[Array, None]:
        scale = lax.stop_gradient(xp.exp(-xp.linalg.slogdet(S)[1] / len(S)))
        return (scale * S + xp.linalg.inv(S) / scale) / 2, None

    sign = lax.scan(checkpoint(newton), shifted, length=_SIGN_STEPS)[0]
    projector = (identity + sign) / 2
    right = projector @ planned.right
    left = projector.T @ pencil.T.mass(planned.left)
    left = pencil.T.solve_mass(left @ xp.linalg.inv(right.T @ left))
    same_count = abs(lax.stop_gradient(projector).trace() - right.shape[1]) < 0.5
    return planned._replace(right=xp.where(same_count, right, xp.nan), left=left)


def _mirrored_factor(
    A: Array, B: Array, dt: float | None, interval: Interval, margin: Real
) -> Array:
    """A factor of the kept part's `P`. Over frequency, that of its mirror image is the same."""

    def with_matrix(A: Array) -> Realization:
        outputs = Outputs(B.T, (None,) * B.shape[1], B.T @ B)  # Any will do for `P`.
        return Realization(Operator(A, None, DenseLayout()), B, outputs, None, dt)

    if interval.is_finite_time:  # Any poles then have a Gramian.
        model = with_matrix(A)
        if is_finite_sum(model, interval):
            return summed(model, interval)[0].controllability()
        return dense_factors(continuous_problem(model, interval), "sign", False)[
            0
        ].controllability()

    if interval.is_time:
        interval = working_interval(None, B.dtype)
    clearly_unstable = A + margin * (identity_like(A) if dt is None else A)
    problem = continuous_problem(with_matrix(clearly_unstable), interval)
    pencil = cast(Operator, problem.operator)
    mirrored = replace(problem, operator=replace(pencil, A=-dense(pencil.A)))
    return dense_factors(mirrored, "sign", False)[0].controllability()
