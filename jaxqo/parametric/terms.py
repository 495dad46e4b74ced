"""A family's terms `Π pᵢ^aᵢ × matrix`: from the user's expressions, and back to one matrix."""

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxqo._support.arrays import stored, to_host
from jaxqo._support.symbolic import is_symbolic
from jaxqo._support.tracing import has_tracer, pytree, set_fields, static
from jaxqo._support.types import Array, Real
from jaxqo.errors import ModelError
from jaxqo.linalg.sparse.matrix import Pattern, SparseMatrix, accumulate, dense, to_scipy
from jaxqo.models.quadratic import SumOfSquares
from jaxqo.parametric.expressions import Expression, Powers, Product, as_expression, joined_powers


@pytree
class Term:
    """`Π pᵢ^aᵢ × matrix`.

    Attributes:
        matrix: An array, a `SparseMatrix` or a `SumOfSquares`; one number for a damping law.
        powers: Pairs of a parameter's name and its exponent `aᵢ`. A constant term has none.
    """

    matrix: Any
    powers: Powers = static()

    def coefficient(self, values: Mapping[str, Any]) -> Any:
        """`Π pᵢ^aᵢ` for these values of the parameters."""
        product: Any = 1.0
        for name, exponent in self.powers:
            # A whole exponent keeps the derivative finite at zero, and allows negative values.
            product = product * values[name] ** (int(exponent) if exponent % 1 == 0 else exponent)
        return product


def collected_terms(products: Iterable[Product], check: Callable[[Any], Any]) -> tuple[Term, ...]:
    """One term for each product of powers, all stored alike. `check` gives a model's matrix."""
    listed = list(products)
    matrices = stored_alike([check(1.0 if p.matrix is None else p.matrix) for p in listed])
    terms = []
    for powers in sorted({product.powers for product in listed}):
        like = [k for k, product in enumerate(listed) if product.powers == powers]
        matrix = combination([listed[k].factor for k in like], [matrices[k] for k in like])
        terms.append(Term(jax.tree.map(stored, matrix), powers))
    return tuple(terms)


def value_of(terms: Sequence[Term], values: Mapping[str, Any]) -> Any:
    """The sum of the terms at these values of the parameters."""
    return combination([term.coefficient(values) for term in terms], [t.matrix for t in terms])


def combination(factors: Sequence[Real], matrices: Sequence[Any]) -> Any:
    """`Σ factor × matrix`, for matrices that are stored alike. Concrete ones stay in NumPy."""
    arrays: Any = jnp
    if not has_tracer(factors, matrices):
        arrays = np
        matrices = to_host(matrices)
    first = matrices[0]
    pairs = [(arrays.asarray(a, first.dtype), X) for a, X in zip(factors, matrices, strict=True)]
    if isinstance(first, SumOfSquares):
        weights = arrays.concatenate([a * X.weights for a, X in pairs])
        return _squares(_stacked([X.F for X in matrices]), weights)
    if not isinstance(first, SparseMatrix):
        return arrays.asarray(sum(a * X for a, X in pairs))
    if all(X.pattern == first.pattern for X in matrices):
        return first.with_values(arrays.asarray(sum(a * X.values for a, X in pairs)))
    pattern, slots = _union(tuple(X.pattern for X in matrices))
    values = arrays.concatenate([a * X.values for a, X in pairs])
    return SparseMatrix(accumulate(values, slots, len(pattern.rows)), pattern)


@functools.lru_cache(maxsize=8)
def _union(patterns: tuple[Pattern, ...]) -> tuple[Pattern, np.ndarray]:
    """The pattern of the sum, which all members of a family share, and each entry's place in it."""
    rows = np.concatenate([pattern.rows for pattern in patterns])
    columns = np.concatenate([pattern.columns for pattern in patterns])
    return Pattern.of(rows, columns, *patterns[0].shape)


def _squares(F: Any, weights: Array) -> SumOfSquares:
    return set_fields(object.__new__(SumOfSquares), F=F, weights=weights)


def _stacked(factors: Sequence[Any]) -> Any:
    """The rows of all, one below the other."""
    if len(factors) == 1:
        return factors[0]
    arrays = jnp if has_tracer(factors) else np
    factors = stored_alike(factors)
    if not isinstance(factors[0], SparseMatrix):
        return arrays.vstack(factors)
    starts = np.cumsum([0, *(F.shape[0] for F in factors)])
    rows = np.concatenate([F.pattern.rows + k for F, k in zip(factors, starts, strict=False)])
    columns = np.concatenate([F.pattern.columns for F in factors])
    pattern = Pattern(rows, columns, int(starts[-1]), factors[0].shape[1])
    return SparseMatrix(arrays.concatenate([F.values for F in factors]), pattern)


def stored_alike(matrices: Sequence[Any]) -> list[Any]:
    """All sums of squares, all sparse or all dense."""
    if all(isinstance(X, SumOfSquares) for X in matrices):
        return list(matrices)
    formed = [_formed(X) if isinstance(X, SumOfSquares) else X for X in matrices]
    full = [X for X in formed if not isinstance(X, SparseMatrix)]
    if len(full) == len(formed) or has_tracer(full):
        return [dense(X) for X in formed]
    return [X if isinstance(X, SparseMatrix) else SparseMatrix.from_scipy(X) for X in formed]


def _formed(term: SumOfSquares) -> Any:
    if has_tracer(term):
        return term.toarray()
    F = scipy.sparse.csr_array(to_scipy(term.F))
    return SparseMatrix.from_scipy(F.T @ F.multiply(np.asarray(term.weights)[:, None]))


def expanded_squares(expression: Expression) -> Expression:
    """With each `SumOfSquares` whose rows or weights hold parameters multiplied out."""
    parts = []
    for powers, factor, matrix in expression.products:
        scale = Expression((Product(powers, factor, None),), expression.parameters)
        if isinstance(matrix, SumOfSquares) and is_symbolic(matrix):
            matrix = _expanded(as_expression(matrix.F), as_expression(matrix.weights))
        parts.append(scale if matrix is None else scale * matrix)
    return sum(parts, as_expression(0))


def _expanded(F: Expression, weights: Expression) -> Expression:
    """`(Σ Fᵢ)ᵀ W (Σ Fⱼ)`, with each pair of mixed terms as a difference of two squares.

    `Fᵢᵀ W Fⱼ + Fⱼᵀ W Fᵢ = (S(c Fᵢ + Fⱼ / c) − S(c Fᵢ − Fⱼ / c)) / 2` for `S(X) = Xᵀ W X`, where `c`
    makes both parts equally large, so that nothing cancels.
    """
    if not F.shape:
        raise ModelError("F of a SumOfSquares must be a matrix; multiply the parameter by one.")
    rows = collected_terms(F.products, lambda X: SumOfSquares(X).F)
    squares = [(joined_powers(row.powers, row.powers), 1.0, row.matrix) for row in rows]
    for first, second in itertools.combinations(rows, 2):
        sizes = [np.linalg.norm(jax.tree.leaves(row.matrix)[0]) or 1.0 for row in (first, second)]
        c = float(np.sqrt(sizes[1] / sizes[0]))
        for sign in (1, -1):
            mixed = combination([c, sign / c], [first.matrix, second.matrix])
            squares.append((joined_powers(first.powers, second.powers), sign / 2, mixed))
    products = (
        Product(joined_powers(powers, w.powers), factor * w.factor, SumOfSquares(X, w.matrix))
        for powers, factor, X in squares
        for w in weights.products
    )
    return Expression(tuple(products), F.parameters + weights.parameters)
