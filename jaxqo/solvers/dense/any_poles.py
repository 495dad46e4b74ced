"""Dense Gramians in a band, for a traced model whose poles may lie anywhere off the band.

The Lyapunov equation needs stable poles, or at least no two that add to zero. The integral itself
needs neither. It is the corner block of the band integral of `[[A, W], [0, −Aᵀ]]`, the block
triangular device that Van Loan used for integrals of the exponential. That costs several times as
much, so a stable model keeps its equation.
"""

from jaxqo._support.arrays import anywhere, compiled, lax, xp
from jaxqo._support.tracing import replace
from jaxqo._support.types import Array
from jaxqo.linalg.dense.factors import psd_factors
from jaxqo.linalg.dense.logarithm import band_integral
from jaxqo.linalg.dense.lyapunov import Method
from jaxqo.linalg.maps import Basis, Congruent, Product, congruence
from jaxqo.linalg.pencil.layouts import DenseLayout
from jaxqo.linalg.pencil.operator import Operator, standard_form
from jaxqo.linalg.pencil.stability import is_stable
from jaxqo.linalg.pencil.triangular import block_triangular
from jaxqo.linalg.small import epsilon, frobenius, norm_bound, safe_divisor, symmetric_part
from jaxqo.linalg.sparse.matrix import dense
from jaxqo.solvers.base import InBasis, Stored
from jaxqo.solvers.dense.solver import dense_factors
from jaxqo.solvers.problem import Problem


@compiled(1)
def band_factors(problem: Problem, method: Method) -> tuple[InBasis, Array]:
    """Square factors of both Gramians, and their estimated error."""
    if problem.interval.is_spectrum:  # It has no corner block, so no two poles may add to zero.
        return dense_factors(problem, method, False)
    standard, order, left = _in_standard_form(problem)

    def by_equation(problem: Problem) -> tuple[Array, Array, Array]:
        factors, error = dense_factors(problem, method, True)
        return factors.controllability(), factors.observability(), error

    unstable = anywhere(~is_stable(dense(standard.operator.densified().A)))
    Z, Y, error = lax.cond(unstable, _by_corner_block, by_equation, standard)
    return InBasis(Stored(Z, Y), order, left), error


def band_gramians(problem: Problem) -> tuple[Array, Array]:
    """`P` and `Q` themselves, in the problem's states."""
    standard, order, left = _in_standard_form(problem)
    P, Q, _ = _corner_blocks(standard)
    return congruence(order, P), congruence(left, Q)


def _in_standard_form(problem: Problem) -> tuple[Problem, Basis, Basis]:
    """The problem with no `E`, and its right and left bases."""
    pencil, order = block_triangular(problem.operator)
    A, inverse_mass = standard_form(pencil)
    left = order if inverse_mass is None else Product((order, inverse_mass.T))
    standard = replace(
        problem,
        operator=Operator(A, None, DenseLayout()),
        B=left.T @ problem.B,
        C=(order.T @ problem.C.T).T,
        M=tuple(Congruent(M, order) for M in problem.M),
    )
    return standard, order, left


def _by_corner_block(problem: Problem) -> tuple[Array, Array, Array]:
    P, Q, error = _corner_blocks(problem)
    Z, Y, defect = psd_factors(P, Q)
    error = error + defect + problem.size**0.5 * epsilon(problem.dtype)
    # Over all frequencies the logarithm is replaced by its value for stable poles.
    low, high = lax.stop_gradient(problem.interval.pieces())
    exists = (error < 1) & ~xp.any(xp.isinf(high) & (low == 0))
    poison = xp.where(exists, 0, xp.nan).astype(problem.dtype)
    return Z + poison, Y, error + poison


def _corner_blocks(problem: Problem) -> tuple[Array, Array, Array]:
    """Both Gramians, and the larger of their errors."""
    pieces = problem.interval.pieces()
    low, high = lax.stop_gradient(pieces)
    rate = safe_divisor(xp.where(xp.isinf(high), low, high).max())
    size = problem.size

    def integrate(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], list[Array]]:
        A, W = state
        # The corner is linear in W. A small one leaves the number of square roots to A alone.
        unit = lax.stop_gradient(safe_divisor(frobenius(W))) / (1e-6 * rate)
        H = xp.block([[A, W / unit], [xp.zeros_like(A), -A.T]])
        F = lax.map(lambda ends: band_integral(H, ends[0], ends[1], False, False), pieces).sum(0)
        X = -unit * F[:size, size:]
        A_fixed, W_fixed, X_fixed = lax.stop_gradient((A, W, X))
        asymmetry = frobenius(X_fixed - X_fixed.T) / safe_divisor(frobenius(X_fixed))
        # A pole near the band makes the Gramian large, and magnifies the rounding of A as much.
        sharpness = norm_bound(A_fixed) * frobenius(X_fixed) / safe_divisor(frobenius(W_fixed))
        X = symmetric_part(X)
        return (A.T, problem.observed_weight(X)), [X, asymmetry + epsilon(A.dtype) * sharpness]

    start = (dense(problem.operator.densified().A), problem.B @ problem.B.T)
    (P, Q), errors = lax.scan(integrate, start, length=2)[1]
    return P, Q, errors.max()
