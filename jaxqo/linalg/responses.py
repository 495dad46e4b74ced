"""The frequency response of the states, `(jνE − A)⁻¹ B`, at many frequencies."""

from typing import cast

import numpy as np
from jax.sharding import Mesh

from jaxqo._support.arrays import is_on_host
from jaxqo._support.placement import has_accelerator
from jaxqo._support.types import Array
from jaxqo.linalg.flow import has_exponential
from jaxqo.linalg.pencil.blocks import from_blocks, standard_blocks, to_blocks
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.pencil.protocol import Pencil
from jaxqo.linalg.pencil.triangular import triangular_responses
from jaxqo.linalg.small import identity_like, inverse, matmul
from jaxqo.sharding import map_over


def state_responses(pencil: Pencil, B: Array, frequencies: Array, mesh: Mesh | None) -> Array:
    """The responses, of shape `(frequencies, n, m)`. The devices of `mesh` share the work."""
    if is_on_host():
        if isinstance(pencil, Operator) and pencil.is_in_schur_form:
            return triangular_responses(pencil, 1j * np.asarray(frequencies), np.asarray(B))
        if has_exponential(pencil):
            return _in_one_stack(pencil, B, frequencies)

    def respond(frequency: Array) -> Array:
        return pencil.factor(1j * frequency).solve(B)

    batch = None
    if has_exponential(pencil) and (pencil.is_block_diagonal or has_accelerator()):
        batch = len(frequencies)
    return cast(Array, map_over(respond, frequencies, mesh, batch))


def _in_one_stack(pencil: Pencil, B: Array, frequencies: Array) -> Array:
    """Invert the small blocks at all frequencies in one call, as `vmap` would."""
    blocks = standard_blocks(pencil)
    shifted = 1j * frequencies[:, None, None, None] * identity_like(blocks) - blocks
    return from_blocks(pencil, matmul(inverse(shifted), to_blocks(pencil, pencil.solve_mass(B))))
