"""The pure parts of the low-rank ADI iteration, which the adaptive and the planned run share.

In its residual-based form, a step with the real shift `−p` takes the residual factor `W` to

    V = (p E − A)⁻¹ W,    W ← W − 2 p E V,

and adds the columns `√(2p) V` to the Gramian's factor. `W Wᵀ` is then the Lyapunov residual.
"""

from typing import Any

from jaxqo._support.arrays import compiled, xp
from jaxqo._support.types import Array, Real
from jaxqo.intervals import Interval
from jaxqo.linalg.dense.factors import compress
from jaxqo.linalg.pencil.protocol import Inverse, Pencil
from jaxqo.linalg.small import by_column_blocks, epsilon, frobenius, safe_divisor
from jaxqo.solvers.base import Stored
from jaxqo.solvers.problem import Problem, sketched
from jaxqo.solvers.quadrature.panels import Rule
from jaxqo.solvers.quadrature.sampling import signed_factors


@compiled()
def first_residual(
    operator: Pencil, B: Array, interval: Interval, rule: Rule | None
) -> tuple[Array, Array]:
    """`[K₊, K₋]`, or `B` if there is no limit, and its relative error."""
    if rule is None or interval.is_unlimited:
        return B, xp.zeros((), B.dtype)
    _, sweep, error = rule.sweep(operator, B, interval, lambda _: None)
    return xp.hstack(signed_factors(interval, operator, sweep)), error


@compiled()
def inverse_at(operator: Pencil, shift: Any) -> Inverse:
    """`(p E − A)⁻¹`, where `p` is the shift mirrored into the right half-plane."""
    if xp.iscomplexobj(shift):
        return operator.factor(abs(shift.real) + 1j * shift.imag)
    return operator.factor(abs(shift))


@compiled()
def adi_step(inverse: Inverse, residual: Array, shift: Any) -> tuple[Array, Array]:
    """The next residual factor, and one block of new columns, or two for a conjugate pair.

    A pair takes one complex solve, and its two steps are merged so that both results are real.
    """
    operator = inverse.operator
    V = inverse.solve(residual)
    rate = xp.asarray(abs(shift.real), residual.dtype)
    if not xp.iscomplexobj(shift):
        return residual - 2 * rate * operator.mass(V), xp.sqrt(2 * rate) * V[None]
    ratio = rate / xp.asarray(shift.imag, residual.dtype)
    combined = V.real + ratio * V.imag
    columns = 2 * xp.sqrt(rate) * xp.stack([combined, xp.hypot(ratio, 1) * V.imag])
    return residual - 4 * rate * operator.mass(combined), columns


@compiled()
def missing_trace(slowest: Inverse, residual: Array, least_damping: Real) -> Array:
    """About the trace of the Gramian of the residual, which is what the iteration still lacks.

    It is `‖E⁻¹ W‖ ‖(p E − A)⁻¹ W‖ / ζ`, for the slowest shift `p` and the least damping ratio `ζ`.
    """
    sketch = sketched(residual)
    initial_size = frobenius(slowest.operator.solve_mass(sketch))
    return initial_size * frobenius(slowest.solve(sketch)) / least_damping


@compiled()
def relative_error(missing: Real, traces: Array, source_error: Array) -> Array:
    """The error of `P₊ − P₋` relative to its trace, from the `traces` of both parts."""
    positive, negative = traces
    noise: Array = (source_error + 16 * epsilon(traces.dtype)) * positive
    return (missing + noise) / safe_divisor(xp.maximum(positive - negative, noise))


@compiled()
def dual_source(problem: Problem, Z: Array) -> Array:
    """The factor `K` of the dual equation's right-hand side, with at most `n` quadratic columns."""
    K = problem.drive(Z).full()
    return compress(K) if problem.M else K


@compiled()
def stored_factors(operator: Pencil, Z: Array, Y: Array) -> Stored:
    EZ = by_column_blocks(operator.mass, Z) if operator.has_mass else None
    return Stored(Z, Y, EZ)
