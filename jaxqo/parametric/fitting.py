"""The terms of a matrix, from its values at a few points."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from jaxqo._support.arrays import on_host, to_host
from jaxqo._support.checks import checked_tolerance, real_array, working_dtype
from jaxqo._support.tracing import has_tracer
from jaxqo.errors import AccuracyWarning, ModelError, OptionError, warn
from jaxqo.linalg.small import safe_divisor
from jaxqo.linalg.sparse.matrix import Pattern, SparseMatrix
from jaxqo.models.matrices import any_matrix
from jaxqo.parametric.box import Point, point_in_words
from jaxqo.parametric.expressions import Expression, as_expression, joined_parameters
from jaxqo.parametric.terms import Term, stored_alike

_WORST_CONDITION = 1e10  # Of the fit. Beyond it, the samples cannot tell the powers apart.
_NEEDED = 1e-8  # A sample whose leverage is this near to 1 is not spare.
_ROUNDING = 16  # In machine epsilons of the samples: an entry of a term below this is zero.


def fit_terms(
    powers: Sequence[Any], points: Any, matrices: Sequence[Any], *, tol: float = 1e-5
) -> Expression:
    """`Σ powers[k] × Xₖ`, with the matrices `Xₖ` that fit the samples by least squares.

    Each spare sample is then predicted from the others, entry by entry. If one does not agree, the
    powers do not describe these matrices, and the fit is refused.

    Args:
        powers: Products of powers of `Parameter`s, such as `[1, t, t**3]`.
        points: The values of each parameter by name, such as `{"t": [3e-3, 4e-3, 5e-3, 6e-3]}`, or
            a list with a dictionary for each sample. With one parameter, a list of numbers will do.
        matrices: The samples, at least one more than the powers. They must number their equations
            alike; their sparsity patterns may differ.
        tol: The relative rounding of the samples' entries. The default suits six digits.

    Returns:
        An expression, for use in a `ParametricSystem`.

    Example:
        >>> t = jq.Parameter("t", 1, 3)
        >>> fit_terms([1, t**3], [1, 2, 3], [np.eye(2) * (1 + x**3) for x in (1, 2, 3)])
        Expression([2 × 2] + t**3 [2 × 2])
    """
    allowed = checked_tolerance(tol) or 0.0
    factors = _checked_powers(powers)
    values = _checked_points(factors, points, len(matrices))
    design = np.array([[_value(factor, point) for factor in factors] for point in values])
    inverse = _least_squares(design)
    with on_host():
        samples, pattern = _aligned(matrices)
    entries = samples.reshape(len(samples), -1).astype(float)
    _require_agreement(design @ inverse, entries, _sizes(samples, pattern) * allowed, values)

    fitted = inverse @ entries
    noise = (
        _ROUNDING * np.finfo(samples.dtype).eps * np.outer(abs(inverse).max(1), abs(entries).max(0))
    )
    fitted[abs(fitted) <= noise] = 0  # So a term that acts on a part of the mesh stays there.
    parts = fitted.astype(samples.dtype).reshape(-1, *samples.shape[1:])
    terms = (factor * _matrix(X, pattern) for factor, X in zip(factors, parts, strict=True))
    return sum(terms, as_expression(0))


def _checked_powers(powers: Any) -> list[Expression]:
    factors = [as_expression(power) for power in powers] if isinstance(powers, list | tuple) else []
    if any(factor.shape for factor in factors) or not any(factor.parameters for factor in factors):
        raise OptionError("powers must be a list of products of Parameters, such as [1, t, t**3].")
    return factors


def _checked_points(factors: list[Expression], points: Any, samples: int) -> list[Point]:
    """Names that the powers do not use are passed over, so one table serves all matrices."""
    names = [p.name for p in joined_parameters(p for factor in factors for p in factor.parameters)]
    try:
        if isinstance(points, Mapping):
            columns = [points[name] for name in names]
        elif len(points) and isinstance(points[0], Mapping):
            columns = [[point[name] for point in points] for name in names]
        else:
            columns = [points]
    except (KeyError, TypeError):
        columns = []
    if len(columns) != len(names):
        raise OptionError(f"points must give the values of {', '.join(names)}, each by its name.")
    checked = [real_array(name, x, np.float64) for name, x in zip(names, columns, strict=True)]
    for name, column in zip(names, checked, strict=True):
        if column.shape != (samples,):
            raise OptionError(
                f"There are {samples} matrices, but {name} has shape {column.shape}; give one "
                "value for each matrix."
            )
    return [dict(zip(names, row, strict=True)) for row in np.transpose(checked)]


def _value(factor: Expression, point: Point) -> float:
    with np.errstate(all="ignore"):
        value = sum(p.factor * Term(None, p.powers).coefficient(point) for p in factor.products)
    if not math.isfinite(value):
        raise OptionError(f"{factor} is not finite at {point_in_words(point)}; check the points.")
    return float(value)


def _least_squares(design: np.ndarray) -> np.ndarray:
    """The left inverse of the powers' values, with every sample counting the same."""
    samples, terms = design.shape
    if samples < terms:
        raise ModelError(
            f"{terms} powers need {terms} samples, and one more to check them; there are {samples}."
        )
    columns = safe_divisor(abs(design).max(0))
    rows = safe_divisor(np.linalg.norm(design / columns, axis=1))
    scaled = design / columns / rows[:, None]
    if not np.linalg.cond(scaled) < _WORST_CONDITION:
        raise ModelError(
            "These samples cannot tell the powers apart. Vary each parameter on its own, give it "
            "as many distinct values as it has powers, and list each power once."
        )
    return np.asarray(np.linalg.pinv(scaled) / columns[:, None] / rows)


def _aligned(matrices: Sequence[Any]) -> tuple[np.ndarray, Pattern | None]:
    """The samples stacked: dense ones as they are, and sparse ones on the union of patterns."""
    if has_tracer(list(matrices)):
        raise OptionError("Terms are fitted to concrete matrices; call fit_terms outside jit.")
    dtype = working_dtype(*matrices)
    checked = [any_matrix(f"Sample {k}", to_host(X), dtype) for k, X in enumerate(matrices, 1)]
    for k, X in enumerate(checked, 1):
        if X.shape != checked[0].shape:
            raise ModelError(
                f"Sample {k} has shape {X.shape}, and the first {checked[0].shape}. Export all "
                "samples from one mesh, with the same supports."
            )
    checked = stored_alike(checked)
    if not isinstance(checked[0], SparseMatrix):
        return np.array(checked), None
    sparse: list[Any] = checked
    rows = np.concatenate([X.pattern.rows for X in sparse])
    columns = np.concatenate([X.pattern.columns for X in sparse])
    pattern, slots = Pattern.of(rows, columns, *sparse[0].shape)
    stacked = np.zeros((len(sparse), len(pattern.rows)), dtype)
    owners = np.repeat(np.arange(len(sparse)), [len(X.values) for X in sparse])
    stacked[owners, slots] = np.concatenate([X.values for X in sparse])
    return stacked, pattern


def _sizes(samples: np.ndarray, pattern: Pattern | None) -> np.ndarray:
    """Against what each entry's misfit counts.

    An entry that cancels in assembly keeps the rounding of its neighbours, so those of a square
    matrix count against its diagonal, and those of any other against its largest entry.
    """
    sizes = []
    for sample in abs(samples):
        X = sample if pattern is None else pattern.to_scipy(sample)
        if X.ndim != 2 or X.shape[0] != X.shape[1]:
            sizes.append(np.full(sample.size, sample.max(initial=0)))
            continue
        roots = np.sqrt(X.diagonal())
        if pattern is None:
            sizes.append(np.maximum(sample, np.outer(roots, roots)).ravel())
        else:
            sizes.append(np.maximum(sample, roots[pattern.rows] * roots[pattern.columns]))
    return np.array(sizes, float)


def _require_agreement(
    hat: np.ndarray, entries: np.ndarray, rounding: np.ndarray, points: list[Point]
) -> None:
    """Compare each spare sample with the fit to the others, allowing for the rounding of all."""
    spare = np.flatnonzero(1 - hat.diagonal() > _NEEDED)
    if not spare.size:
        warn(
            "No sample is spare, so nothing checks that the powers describe these matrices. Add "
            "one at another point.",
            AccuracyWarning,
        )
        return
    residual = (np.eye(len(hat)) - hat)[spare]
    excess = abs(residual @ entries) / safe_divisor(abs(residual) @ rounding)
    row, entry = np.unravel_index(excess.argmax(), excess.shape)
    if excess[row, entry] > 1:
        sample = spare[row]
        found = entries[sample, entry]
        predicted = found - residual[row] @ entries[:, entry] / residual[row, sample]
        raise ModelError(
            f"The samples do not follow these powers: the one at {point_in_words(points[sample])} "
            f"has an entry of {found:.8g} where the others give {predicted:.8g}. Add the missing "
            "power, check that the exports number their equations alike, or raise tol if they "
            "have few digits."
        )


def _matrix(values: np.ndarray, pattern: Pattern | None) -> Any:
    if pattern is None:
        return values
    matrix = scipy.sparse.csr_array(pattern.to_scipy(values), copy=True)
    matrix.eliminate_zeros()
    return matrix
