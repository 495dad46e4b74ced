"""The first-order model: linear dynamics with linear and quadratic outputs."""

from typing import Any, NamedTuple

import numpy as np

from jaxqo._support.checks import working_dtype
from jaxqo._support.tracing import has_tracer, pytree, set_fields, static
from jaxqo._support.types import Array, MatrixLike
from jaxqo.errors import ModelError
from jaxqo.linalg.pencil.refined import is_singular
from jaxqo.linalg.sparse.matrix import (
    Pattern,
    SparseMatrix,
    StoredMatrix,
    computable,
    sparse_if_thin,
    to_scipy,
)
from jaxqo.models.base import System
from jaxqo.models.matrices import (
    describe_matrix,
    feedthrough,
    rectangular,
    square_matrix,
    zero_matrix,
)
from jaxqo.models.names import (
    NAME_FIELDS,
    Labels,
    LabelsLike,
    Texts,
    TextsLike,
    checked_names,
    describe_ports,
    inherited_names,
)
from jaxqo.models.quadratic import Terms, TermsLike, checked_terms, each_term, listed_terms


class Singularity(NamedTuple):
    """The mark of a singular `E`: where `A` and `E` had entries, if that was known."""

    A: Pattern | None = None
    E: Pattern | None = None


@pytree
class LQOSystem(System):
    """`E x' = A x + B u`, `y_k = (C x + D u)_k + xᵀ M_k x`; with `dt`, `x'` is `x[k+1]`.

    Matrices may be NumPy, JAX, SciPy sparse or BCOO, of any real type.

    Args:
        A: `(n, n)`.
        B: `(n, m)`, or `(n,)` for one input.
        C: `(p, n)`, or `(n,)` for one output. `None` is stored as zeros.
        M: One matrix or `SumOfSquares`, a sequence with an entry for each output (`None` allowed),
            or a `(p, n, n)` array. It is symmetrised. `None` gives a linear system.
        D: `(p, m)`. `None` is stored as zeros.
        E: `(n, n)`, which may be singular. `None` is the identity.
        dt: The sample time in seconds, or `None` for continuous time. It is static.
        input_names: A name for each input. Like the next four, it is stored as a static tuple.
        input_units: A unit for each input, or one for all. Units are text, and convert nothing.
        output_names: A name for each output.
        output_units: A unit for each output, or one for all.
        labels: What the leading states stand for: anything hashable, such as `(node, direction)`.

    Sparse `A` and `E` are stored as `SparseMatrix`. `M` is stored as a `(p, n, n)` array, or as
    a tuple unless all its matrices are dense.

    Example:
        >>> LQOSystem([[-2, 1], [-1, -1]], [6, 0], [6, 0], [[0.5, 0], [0, 0.5]])
        LQOSystem(states=2, inputs=1, outputs=1, quadratic, dense, float64)
    """

    A: StoredMatrix
    B: Array
    C: Array
    M: Terms
    D: Array
    E: StoredMatrix | None
    dt: float | None = static(default=None)
    _singularity: Singularity | None = static(default=None)
    input_names: Texts = static(default=None)
    input_units: Texts = static(default=None)
    output_names: Texts = static(default=None)
    output_units: Texts = static(default=None)
    labels: Labels = static(default=None)

    def __init__(
        self,
        A: MatrixLike,
        B: MatrixLike,
        C: MatrixLike | None = None,
        M: TermsLike = None,
        *,
        D: MatrixLike | None = None,
        E: MatrixLike | None = None,
        dt: float | None = None,
        input_names: TextsLike = None,
        input_units: TextsLike = None,
        output_names: TextsLike = None,
        output_units: TextsLike = None,
        labels: LabelsLike = None,
    ):
        if A is None or B is None:
            raise ModelError("A system needs both A and B; pass them as the first two arguments.")
        terms = listed_terms(M)
        dtype = working_dtype(A, B, C, D, E, *terms)
        state = square_matrix("A", A, dtype)
        n = state.shape[0]
        inflow = rectangular("B", B, dtype, (n, None))
        if C is None and all(term is None for term in terms):
            raise ModelError("The system has no output; pass C, M or both.")
        if C is None:
            outflow = zero_matrix("C", (len(terms), n), dtype)
        else:
            outflow = rectangular("C", C, dtype, (None, n))
        shape = (outflow.shape[0], inflow.shape[1])
        through = feedthrough(D, shape, dtype)
        if terms and len(terms) != shape[0]:
            raise ModelError(
                f"M has {len(terms)} matrices but C has {shape[0]} rows. Pass one entry of M for "
                "each output, with None where an output is linear."
            )
        mass = None if E is None else square_matrix("E", E, dtype, n)
        set_fields(
            self, A=state, B=inflow, C=outflow, M=checked_terms("M", terms, dtype, n), D=through
        )
        set_fields(self, E=mass, dt=checked_step(dt), _singularity=singularity(state, mass))
        names = checked_names(
            self,
            input_names=input_names,
            input_units=input_units,
            output_names=output_names,
            output_units=output_units,
            labels=labels,
        )
        set_fields(self, **names)

    @classmethod
    def assembled(
        cls, A: Array, B: Array, C: Array, M: Array | None, D: Array, dt: float | None
    ) -> "LQOSystem":
        """A dense model with no `E`, from matrices that need no check."""
        return set_fields(
            object.__new__(cls), A=A, B=B, C=C, M=M, D=D, E=None, dt=dt, _singularity=None
        )

    @property
    def order(self) -> int:
        """The number of states, `n`."""
        return self.B.shape[-2]

    def replace(self, **matrices: Any) -> "LQOSystem":
        """A checked copy with other matrices or names, such as `system.replace(M=None)`.

        Names, units and labels are kept, unless the number of things that they name changes.
        """
        names = {field: matrices.pop(field) for field in NAME_FIELDS if field in matrices}
        own = {k: X for k, X in vars(self).items() if k not in ("_singularity", *NAME_FIELDS)}
        changed = LQOSystem(**own | matrices)
        set_fields(changed, **inherited_names(self, changed, names))
        if self._singularity and has_tracer(changed.A, changed.E) and changed.order == self.order:
            # Traced values cannot show that E is singular, so the copy inherits that.
            inherited = None if changed.E is None else self._singularity
            return set_fields(changed, _singularity=inherited)
        return changed

    def describe(self) -> dict[str, str]:
        """Each matrix's shape and storage, in words."""
        matrices = {name: getattr(self, name) for name in "EABCD"}
        matrices |= {f"M{k + 1}": M for k, M in enumerate(each_term(self.M, self.outputs))}
        shapes = {name: describe_matrix(X) for name, X in matrices.items() if X is not None}
        return shapes | describe_ports(self)

    def _mass_times(self, X: Array, transpose: bool) -> Array:
        if self.E is None:
            return X
        E = computable(self.E)
        return (E.T if transpose else E) @ X

    def _traits(self) -> list[str]:
        traits = ["sparse" if isinstance(self.A, SparseMatrix) else "dense"]
        if self.E is not None:
            traits.append("with singular E" if self._singularity else "with E")
        if self.dt is not None:
            traits.append(f"dt={self.dt}")
        return traits


def checked_step(dt: Any) -> float | None:
    """A sample time, where 0 means continuous time, as in other libraries."""
    if has_tracer(dt):
        raise ModelError("dt sets the time base, so it cannot be traced; make it static.")
    if dt is None or (np.ndim(dt) == 0 and dt == 0):
        return None
    if np.ndim(dt) or np.asarray(dt).dtype.kind not in "biuf" or not 0 < dt < np.inf:
        raise ModelError(f"dt must be a sample time above zero, or None, not {dt!r}.")
    return float(dt)


def singularity(A: StoredMatrix, E: StoredMatrix | None) -> Singularity | None:
    """Whether `E` is singular, as far as its values or else its pattern tell."""
    if E is None:
        return None
    if not has_tracer(E):
        singular = is_singular(to_scipy(sparse_if_thin(E)))
    elif isinstance(E, SparseMatrix):
        used_rows = len(np.unique(E.pattern.rows))
        used_columns = len(np.unique(E.pattern.columns))
        singular = min(used_rows, used_columns) < E.shape[0]
    else:
        singular = False
    return Singularity(_entries(A), _entries(E)) if singular else None


def _entries(matrix: StoredMatrix) -> Pattern | None:
    if has_tracer(matrix):
        return matrix.pattern if isinstance(matrix, SparseMatrix) else None
    rows, columns = to_scipy(matrix).nonzero()
    return Pattern.of(rows, columns, matrix.shape[0])[0]
