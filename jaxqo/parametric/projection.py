"""Project every term of a family on the same bases."""

from typing import Any

import numpy as np
import scipy.sparse

from jaxqo._support.arrays import as_type, to_host
from jaxqo._support.tracing import replace
from jaxqo.linalg.small import symmetric_part
from jaxqo.linalg.sparse.matrix import SparseMatrix, sparse_if_thin, to_scipy
from jaxqo.models.quadratic import SumOfSquares, quadratic_form
from jaxqo.models.system import LQOSystem
from jaxqo.parametric.family import QUADRATIC, ROWS, SQUARE, ParametricSystem, role_of
from jaxqo.parametric.terms import Term, combination
from jaxqo.solvers.plan import Weights

_EXPORTED = 1e-9  # The asymmetry, relative to the diagonal, that an export's rounded digits leave.


class Projector:
    """A concrete family on the host in float64, with an `E` even if that is the identity.

    Attributes:
        family: That family.
        is_symmetric: Whether all terms of the state matrices are.
    """

    def __init__(self, given: ParametricSystem):
        terms = dict(as_type(to_host(given.terms), np.float64))
        if given.kind is LQOSystem and "E" not in terms:
            identity = SparseMatrix.from_scipy(scipy.sparse.eye_array(given.order))
            terms["E"] = (Term(identity, ()),)
        squares = [name for name in terms if name in SQUARE]
        for name in squares:
            thinned = [sparse_if_thin(term.matrix) for term in terms[name]]
            if all(isinstance(X, SparseMatrix) for X in thinned):
                terms[name] = tuple(map(Term, thinned, (term.powers for term in terms[name])))
        self.family = replace(given, terms=terms)
        self._symmetric = {
            name: [_is_symmetric(term.matrix, given.dtype) for term in terms[name]]
            for name in squares
        }
        self.is_symmetric = all(map(all, self._symmetric.values()))

    def projected(
        self, family: ParametricSystem, V: np.ndarray, W: np.ndarray | None = None
    ) -> ParametricSystem:
        """`Wᵀ X V`, `Wᵀ B`, `C V` and `Vᵀ M V` for each term of this family or of a projection.

        Without `W` it is Galerkin's projection, and symmetric terms stay exactly so.
        """
        left = V if W is None else W

        def project(name: str, index: int, X: Any) -> Any:
            if name in SQUARE:
                small = _bilinear_form(left, X, V)
                return (
                    symmetric_part(small) if W is None and self._symmetric[name][index] else small
                )
            if name == "B":
                return left.T @ X
            if name in ROWS:
                return X @ V
            if isinstance(X, SumOfSquares) and X.F.shape[0] < V.shape[1]:
                return replace(X, F=X.F @ V)
            if isinstance(X, SumOfSquares):
                return symmetric_part(quadratic_form(X, V))
            return symmetric_part(_bilinear_form(V, X, V)) if role_of(name) in QUADRATIC else X

        terms = {}
        for name, own in family.terms.items():
            matrices = [project(name, k, term.matrix) for k, term in enumerate(own)]
            if not all(isinstance(X, SumOfSquares) for X in matrices):
                matrices = [np.asarray(X) for X in matrices]
            terms[name] = tuple(map(Term, matrices, (term.powers for term in own)))
        return family.with_terms(terms)


def leading(family: ParametricSystem, count: int) -> ParametricSystem:
    """A dense family in its first coordinates alone."""

    def cut(name: str, X: Any) -> Any:
        if isinstance(X, SumOfSquares):
            return replace(X, F=np.asarray(X.F)[:, :count])
        if name in SQUARE or role_of(name) in QUADRATIC:
            return X[:count, :count]
        if name == "B":
            return X[:count]
        return X[:, :count] if name in ROWS else X

    terms = {
        name: tuple(Term(cut(name, term.matrix), term.powers) for term in own)
        for name, own in family.terms.items()
    }
    order = family.order * count // coordinates(family)
    return replace(family, terms=terms, order=order, _inherited=())


def weighted(family: ParametricSystem, weights: Weights | None) -> ParametricSystem:
    """The family with each input and each output times its weight."""
    if weights is None:
        return family
    columns, rows = weights

    def weigh(name: str, X: Any) -> Any:
        if role_of(name) in QUADRATIC:
            return combination([rows[int(name.removeprefix(role_of(name))) - 1]], [X])
        if name in ("B", "D"):
            X = X * columns
        return rows[:, None] * X if name in (*ROWS, "D") else X

    terms = {
        name: tuple(Term(weigh(name, term.matrix), term.powers) for term in own)
        for name, own in family.terms.items()
    }
    return replace(family, terms=terms)


def coordinates(family: ParametricSystem) -> int:
    """The side of its state matrices, which is half the order of a structure."""
    return len(family.terms["B"][0].matrix)


def _bilinear_form(W: np.ndarray, X: Any, V: np.ndarray) -> np.ndarray:
    """`Wᵀ X V`. Most terms act on a part of the mesh, and then only those rows are multiplied."""
    X = to_scipy(X)
    if scipy.sparse.issparse(X):
        rows = np.flatnonzero(np.diff(X.indptr))
        if 2 * len(rows) < len(W):
            return np.asarray(W[rows].T @ (X[rows] @ V))
    return np.asarray(W.T @ (X @ V))


def _is_symmetric(matrix: Any, dtype: np.dtype) -> bool:
    X = scipy.sparse.csr_array(to_scipy(matrix))
    gap = (X - X.T).tocoo()
    roots = np.sqrt(abs(X.diagonal()))
    share = max(_EXPORTED, 16 * np.finfo(dtype).eps)
    return bool(np.all(abs(gap.data) <= share * roots[gap.row] * roots[gap.col]))
