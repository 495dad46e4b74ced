"""Outputs over frequency."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqo._support.checks import real_array
from jaxqo._support.tracing import is_traced, precise
from jaxqo.errors import OptionError, warn
from jaxqo.linalg.flow import has_exponential
from jaxqo.linalg.pencil.layouts import release_factorisations
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.models.system import LQOSystem, Outputs, require_system


@precise
def frequency_response(system: LQOSystem, frequencies: Any, *, quadratic: bool = False) -> Array:
    """`G(jω) = C (jωE − A)⁻¹ B + D` at each frequency in rad/s; shape `(len(frequencies), p, m)`.

    With `quadratic`, the response of the quadratic terms instead: `Xᴴ M_k X` for
    `X = (jωE − A)⁻¹ B`, of shape `(len(frequencies), p, m, m)`. For the input `Re(v e^{jωt})`, the
    mean of `xᵀ M_k x` is `vᴴ Xᴴ M_k X v / 2`.

    Example:
        >>> complex(frequency_response(jq.LQOSystem([[-1.0]], [[1.0]], [[1.0]]), [1.0])[0, 0, 0])
        (0.5-0.5j)
    """
    require_system("system", system)
    frequencies = real_array("frequencies", frequencies, system.dtype)
    if frequencies.ndim > 1:
        raise OptionError(f"frequencies has shape {frequencies.shape}; pass a flat array.")
    traced = is_traced(system, frequencies)
    operator = Operator.of(system.A, system.E, inspect=not traced)
    response = _respond(operator, system.B, Outputs.of(system), frequencies.reshape(-1), quadratic)
    if not traced and not np.isfinite(response).all():
        warn("A frequency lies on a pole, where the response is not finite; move it.")
    release_factorisations()
    return response


@functools.partial(jax.jit, static_argnums=4)
@precise
def _respond(
    operator: Operator, B: Array, outputs: Outputs, frequencies: Array, quadratic: bool
) -> Array:
    def at(frequency: Array) -> Array:
        X = operator.factor(1j * frequency).solve(B)
        if not quadratic:
            return outputs.C @ X + outputs.D
        return jnp.stack([X.conj().T @ (0 * X if M is None else M @ X) for M in outputs.M])

    return lax.map(at, frequencies, batch_size=64 if has_exponential(operator) else None)
