"""What the host can tell of an operator's poles, for plans and for error messages."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from jaxqo.errors import UnstableSystemError
from jaxqo.linalg.flow import standard_blocks
from jaxqo.linalg.pencil.layouts import BlockLayout
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.small import frobenius, nonzero
from jaxqo.linalg.sparse.matrix import on_host

AFFORDABLE = 600  # Up to this size, all poles cost less than a reduction.


def poles(operator: Operator) -> np.ndarray:
    """All poles. Cubic in `n`, unless the operator is block-diagonal."""
    if isinstance(operator.layout, BlockLayout):
        blocks = np.asarray(jax.jit(standard_blocks)(operator))
        sizes = (~np.asarray(operator.layout.tiling.padding)).sum(1)
        groups = (blocks[sizes == size, :size, :size] for size in np.unique(sizes))
        return np.concatenate([np.linalg.eigvals(group).ravel() for group in groups])
    A, E = (
        X.toarray() if hasattr(X, "toarray") else X for X in map(on_host, (operator.A, operator.E))
    )
    return scipy.linalg.eigvals(A if E is None else np.linalg.solve(E, A))


def not_stable(pole: complex) -> UnstableSystemError:
    """The error for a model whose Gramians do not exist."""
    place = f"{pole.real + 0.0:.4g}" + (f" ± {abs(pole.imag):.4g}j" if pole.imag else "")
    note = ", within rounding of the imaginary axis" if pole.real < 0 else ""
    return UnstableSystemError(
        f"The model is not stable: it has a pole at {place}{note}, so its Gramians exist only on "
        "a finite time interval. Use one, such as TimeInterval(0, T)."
    )


def require_stable(operator: Operator, at_any_cost: bool = False) -> None:
    """Raise if a pole is not in the left half-plane. Large models are left to their solver."""
    if at_any_cost or operator.size <= AFFORDABLE or isinstance(operator.layout, BlockLayout):
        values = poles(operator)
        worst = values[np.argmax(values.real)]
        if worst.real >= -4 * np.finfo(values.dtype).eps * abs(values).max():
            raise not_stable(complex(worst))


@jax.jit
def typical_rate(operator: Operator, B: Array) -> Array:
    """The size of the poles that `B` excites most: `‖E⁻¹A x‖ / ‖x‖` for `x = E⁻¹B`."""
    x = operator.unmass(B)
    rate = frobenius(operator.unmass(operator.apply(x))) / nonzero(frobenius(x))
    return jnp.where(rate > 0, rate, 1)
