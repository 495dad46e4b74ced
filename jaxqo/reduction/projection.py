"""The square-root method: project a system onto its dominant balanced states."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqo._support.tracing import assign, precise
from jaxqo.linalg.dense.sign import is_stable
from jaxqo.linalg.dense.subspace import balancing_pair, resolved, tied
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.pencil.scaling import Units
from jaxqo.linalg.small import epsilon, frobenius, nonzero
from jaxqo.models.system import LQOSystem, Outputs
from jaxqo.reduction.results import Factors


@functools.partial(jax.jit, static_argnums=(2, 3))
@precise
def balancing_bases(
    factors: Factors, units: Units, order: int, cutoff: float
) -> tuple[Array, Array, Array, Array, Array]:
    """`W`, `V`, the singular values, the order in use, and whether the cut is a tie."""
    H = factors.cross()
    rows, columns = H.shape
    H = jnp.pad(H, ((0, max(order - rows, 0)), (0, max(order - columns, 0))))
    left, values, right = balancing_pair(H, order, cutoff)
    W, V = factors.lift(left[:rows], right[:columns])
    # An SVD leaves signs open. Fixing them makes the reduced matrices continuous in the data.
    largest = jnp.take_along_axis(V, abs(V).argmax(0)[None], 0)
    signs = jnp.where(largest < 0, -1, 1).astype(V.dtype)

    fixed = lax.stop_gradient(jnp.append(values, jnp.zeros(1, values.dtype)))
    used = resolved(fixed, cutoff)[:order].sum()
    tie = (used > 0) & tied(fixed[used - 1], fixed[used])
    W, V = W * signs * units.equations[:, None], V * signs * units.states[:, None]
    return W, V, values, used, tie


@jax.jit
@precise
def project(A: Any, B: Array, outputs: Outputs, W: Array, V: Array) -> tuple[LQOSystem, Array]:
    """The reduced model, and whether it is stable. Zero columns give idle, stable states."""
    reduced = W.T @ (A @ V)
    rate = nonzero(abs(lax.stop_gradient(reduced)).max())
    return _assemble(reduced - rate * _idle(V), W.T @ B, outputs, V, outputs.D)


@jax.jit
@precise
def project_matching_gain(
    operator: Operator, B: Array, outputs: Outputs, W: Array, V: Array
) -> tuple[LQOSystem, Array, Array, Array]:
    """Singular perturbation: the model, its stability, its `V`, and the steady state's misfit.

    The discarded states are taken as settled, `x = Ṽ x_r + N u`. `N u` becomes a feedthrough of
    the linear output. The quadratic one has no term in `u`, so there `Ṽ` is corrected instead,
    along the steady states only.
    """
    rank = V.shape[1]
    solved = -operator.factor(0.0).solve(jnp.hstack([operator.mass(V), -B]))
    reciprocal, settled = jnp.split(W.T @ operator.mass(solved), [rank], 1)
    time = nonzero(abs(lax.stop_gradient(reciprocal)).max())
    A = jnp.linalg.inv(reciprocal - time * _idle(V))
    V, steady = solved[:, :rank] @ A, solved[:, rank:]
    N = steady - V @ settled
    rom, stable = _assemble(A, -A @ settled, outputs, V, outputs.D + outputs.C @ N)
    if rom.M is None:
        return rom, stable, V, jnp.zeros((), V.dtype) * frobenius(N)
    corrected = V + N @ jnp.linalg.pinv(settled, rtol=epsilon(V.dtype) ** 0.75)
    misfit = frobenius(steady - corrected @ settled) / nonzero(frobenius(steady))
    return assign(rom, M=outputs.projected(corrected)), stable, V, misfit


def _idle(V: Array) -> Array:
    return jnp.diag(~V.any(0)).astype(V.dtype)


def _assemble(A: Array, B: Array, outputs: Outputs, V: Array, D: Array) -> tuple[LQOSystem, Array]:
    rom = object.__new__(LQOSystem)
    return assign(rom, A=A, B=B, C=outputs.C @ V, M=outputs.projected(V), D=D, E=None), is_stable(A)
