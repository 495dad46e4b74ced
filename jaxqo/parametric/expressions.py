"""Parameters, and sums of terms `factor × Π pᵢ^aᵢ × matrix` that are written as on paper."""

import dataclasses
import math
import numbers
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, NoReturn, TypeAlias

import numpy as np

from jaxqo._support.checks import refuse_masked, require_flag, working_dtype
from jaxqo._support.symbolic import Symbolic, is_symbolic
from jaxqo._support.tracing import has_tracer
from jaxqo.errors import ModelError, OptionError
from jaxqo.linalg.sparse.matrix import SparseMatrix, to_scipy
from jaxqo.models.quadratic import SumOfSquares

Powers: TypeAlias = tuple[tuple[str, float], ...]
"""Each parameter's name with its exponent, sorted by name. The empty product is 1."""

_EXPONENT_DIGITS = 12  # So that three factors t**(1/3) are the same term as t.
_MAX_EXPANDED_POWER = 16  # A higher power of a sum has more terms than any model needs.


class Product(NamedTuple):
    """`factor × Π pᵢ^aᵢ × matrix`, where `matrix` is as the user gave it, or `None` for 1."""

    powers: Powers
    factor: Any
    matrix: Any


class Algebra(Symbolic):
    """The arithmetic of parameters and expressions. Each operation gives an `Expression`."""

    def __add__(self, other: Any) -> "Expression":
        return _add(as_expression(self), as_expression(other))

    def __radd__(self, other: Any) -> "Expression":
        return _add(as_expression(other), as_expression(self))

    def __sub__(self, other: Any) -> "Expression":
        return self + -as_expression(other)

    def __rsub__(self, other: Any) -> "Expression":
        return as_expression(other) + -self

    def __neg__(self) -> "Expression":
        return self * -1

    def __pos__(self) -> "Expression":
        return as_expression(self)

    def __mul__(self, other: Any) -> "Expression":
        return _multiply(as_expression(self), as_expression(other), _scaled)

    __rmul__ = __mul__

    def __matmul__(self, other: Any) -> "Expression":
        return _multiply(as_expression(self), as_expression(other), _matrix_product)

    def __rmatmul__(self, other: Any) -> "Expression":
        return as_expression(other) @ self

    def __truediv__(self, other: Any) -> "Expression":
        return self * as_expression(other) ** -1

    def __rtruediv__(self, other: Any) -> "Expression":
        return self**-1 * as_expression(other)

    def __pow__(self, exponent: Any) -> "Expression":
        return _power(as_expression(self), exponent)

    def __rpow__(self, base: Any) -> NoReturn:
        _refuse_function("A parameter in an exponent")

    def __abs__(self) -> NoReturn:
        _refuse_function("abs")

    def __float__(self) -> NoReturn:
        _refuse_function("A function that needs the value, as those of `math` do,")

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Any, **_: Any) -> Any:
        """NumPy hands `array * parameter` and `np.sqrt(parameter)` over to this."""
        name = function.__name__
        if method == "__call__" and name in _OPERATORS:
            first, *others = inputs
            return _OPERATORS[name](as_expression(first), *others)
        if method == "__call__" and name in _EXPONENTS:
            return as_expression(inputs[0]) ** _EXPONENTS[name]
        _refuse_function(name)

    @property
    def T(self) -> "Expression":
        """The transpose."""
        own = as_expression(self)
        products = (p._replace(matrix=_transposed(p.matrix)) for p in own.products)
        return Expression(tuple(products), own.parameters)


_OPERATORS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "matmul": operator.matmul,
    "power": operator.pow,
    "negative": operator.neg,
    "positive": operator.pos,
}
_EXPONENTS = {"sqrt": 1 / 2, "cbrt": 1 / 3, "square": 2, "reciprocal": -1}


@dataclasses.dataclass(frozen=True, repr=False)
class Parameter(Algebra):
    """A design variable with its range. Products of its powers scale matrices, and such terms add.

    Args:
        name: The keyword that gives its value when a family is called.
        low: The lower end of the range.
        high: The upper end.
        log: Whether the range is sampled evenly in the logarithm, as suits several decades.

    Example:
        >>> t = Parameter("t", 3e-3, 5e-3)
        >>> np.eye(2) + t**3 * np.ones((2, 2)) / 12
        Expression([2 × 2] + 0.0833333 t**3 [2 × 2])
    """

    name: str
    low: float
    high: float
    log: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.isidentifier():
            raise OptionError(
                f'A parameter\'s name is used as a keyword, like "t" or "h_top"; {self.name!r} '
                "cannot be."
            )
        require_flag("log", self.log)
        ends = (self.low, self.high)
        if has_tracer(ends) or not all(map(_is_real_number, ends)):
            raise OptionError(f"The range of {self.name} must be two fixed numbers, not {ends}.")
        low, high = map(float, ends)
        if not -math.inf < low < high < math.inf:
            raise OptionError(
                f"The range of {self.name} is {low} to {high}; it must be finite and not empty, "
                "with the lower end first."
            )
        if self.log and low <= 0:
            raise OptionError(f"With log=True, the range of {self.name} must lie above zero.")
        vars(self).update(low=low, high=high, log=bool(self.log))

    def at(self, fraction: Any) -> Any:
        """The value at a fraction of the range, from 0 to 1, on its own scale. It may be traced."""
        if self.log:
            return self.low ** (1 - fraction) * self.high**fraction
        return self.low * (1 - fraction) + self.high * fraction

    def __repr__(self) -> str:
        return f"Parameter({self.name!r}, {self.low}, {self.high}{', log=True' * self.log})"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Expression(Algebra):
    """A sum of products, all numbers or all matrices of one shape. It copies no matrix."""

    products: tuple[Product, ...]
    parameters: tuple[Parameter, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """That of its value; `()` for a number."""
        return tuple(getattr(self.products[0].matrix, "shape", ()))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __repr__(self) -> str:
        terms = []
        for product in self.products:
            words = [f"{product.factor}" if has_tracer(product.factor) else f"{product.factor:g}"]
            if product.powers:
                words.append(in_words(product.powers))
            if self.shape:
                words.append(f"[{' × '.join(map(str, self.shape))}]")
            terms.append(" ".join(words).removeprefix("1 "))
        return f"Expression({' + '.join(terms)})"


def in_words(powers: Powers) -> str:
    """A product of powers as Python would write it, such as `E*t**3`."""
    factors = [name if power == 1 else f"{name}**{power:g}" for name, power in powers]
    return "*".join(factors) or "1"


def joined_parameters(parameters: Iterable[Parameter]) -> tuple[Parameter, ...]:
    """Each parameter once, sorted by name."""
    by_name: dict[str, Parameter] = {}
    for parameter in parameters:
        known = by_name.setdefault(parameter.name, parameter)
        if known != parameter:
            raise ModelError(
                f"The name {known.name!r} has two ranges, {known} and {parameter}. Use one "
                "Parameter in all terms, or rename the other."
            )
    return tuple(by_name[name] for name in sorted(by_name))


def as_expression(value: Any) -> Expression:
    """A parameter, a number, a matrix, or nested lists of numbers and parameters."""
    if isinstance(value, Expression):
        return value
    if isinstance(value, Parameter):
        return Expression((Product(((value.name, 1.0),), 1.0, None),), (value,))
    refuse_masked("A term", value)
    if isinstance(value, list | tuple):
        value = _as_array(value)
    if isinstance(value, np.ndarray) and value.dtype == object:
        return _from_entries(value)
    if _is_real_number(value):
        return Expression((Product((), value if has_tracer(value) else float(value), None),), ())
    if not getattr(value, "shape", ()):
        raise ModelError(f"A term must be a real number or a matrix, not {value!r}.")
    return Expression((Product((), 1.0, value),), ())


def _is_real_number(value: Any) -> bool:
    if isinstance(value, numbers.Real):
        return True
    return getattr(value, "shape", None) == () and np.dtype(value.dtype).kind in "iuf"


def _as_array(rows: Any) -> Any:
    if is_symbolic(rows):
        return np.array(rows, object)
    if has_tracer(rows):
        raise ModelError("A term is a list with traced entries; join them with jnp.array first.")
    try:
        return _in_default_type(np.asarray(rows))
    except ValueError:
        raise ModelError("A term is not a rectangular array of numbers; check its rows.") from None


def _in_default_type(array: np.ndarray) -> np.ndarray:
    """Python's numbers are float64 only if JAX is in 64-bit mode."""
    return array.astype(working_dtype()) if array.dtype.kind == "f" else array


def _from_entries(entries: np.ndarray) -> Expression:
    """A matrix such as `[[-k, 1], [0, -c]]`, with one term for each product of powers."""
    matrices: dict[Powers, np.ndarray] = {}
    parameters: list[Parameter] = []
    for place, entry in np.ndenumerate(entries):
        number = as_expression(entry)
        if number.shape:
            raise ModelError(
                "The entries of a matrix must be numbers or parameters, in rows of one length."
            )
        parameters += number.parameters
        for powers, factor, _ in number.products:
            matrices.setdefault(powers, np.zeros(entries.shape))[place] += factor
    products = (Product(powers, 1.0, _in_default_type(X)) for powers, X in matrices.items())
    return Expression(tuple(products), joined_parameters(parameters))


def _add(first: Expression, second: Expression) -> Expression:
    if _is_zero(first):  # As `sum` begins.
        return second
    if _is_zero(second):
        return first
    if first.shape != second.shape:
        shapes = [str(part.shape or "a number") for part in (first, second)]
        raise ModelError(
            f"Terms of different shapes cannot be added: {shapes[0]} and {shapes[1]}. Give every "
            "term the full shape, with zeros where it does not act."
        )
    parameters = joined_parameters(first.parameters + second.parameters)
    return Expression(_collected(first.products + second.products), parameters)


def _is_zero(expression: Expression) -> bool:
    if expression.shape or expression.parameters:
        return False
    factor = expression.products[0].factor
    return not has_tracer(factor) and factor == 0


def _collected(products: Iterable[Product]) -> tuple[Product, ...]:
    """The same sum, with the factors of equal powers of one and the same matrix added."""
    like: dict[tuple[Powers, int], Product] = {}
    for product in products:
        key = (product.powers, id(product.matrix))
        if key in like:
            product = product._replace(factor=like[key].factor + product.factor)
        like[key] = product
    return tuple(like.values())


def _multiply(
    first: Expression, second: Expression, times: Callable[[Any, Any], Any]
) -> Expression:
    products = [
        Product(joined_powers(a.powers, b.powers), a.factor * b.factor, times(a.matrix, b.matrix))
        for a in first.products
        for b in second.products
    ]
    return Expression(_collected(products), joined_parameters(first.parameters + second.parameters))


def joined_powers(*factors: Powers) -> Powers:
    """Those of a product."""
    total: dict[str, float] = {}
    for powers in factors:
        for name, exponent in powers:
            total[name] = total.get(name, 0.0) + exponent
    return _sorted_powers(total.items())


def _sorted_powers(powers: Iterable[tuple[str, float]]) -> Powers:
    """Sorted, without zeros, and with exponents that are whole but for rounding made so."""
    kept = []
    for name, exponent in sorted(powers):
        if round(exponent, _EXPONENT_DIGITS).is_integer():
            exponent = float(round(exponent))
        if exponent:
            kept.append((name, exponent))
    return tuple(kept)


def _scaled(first: Any, second: Any) -> Any:
    if first is not None and second is not None:
        raise ModelError("* scales a matrix by a number; for a product of two matrices, use @.")
    return second if first is None else first


def _matrix_product(first: Any, second: Any) -> Any:
    if any(X is None or isinstance(X, SumOfSquares) for X in (first, second)):
        raise ModelError("@ needs a matrix on each side; to scale a matrix, use *.")
    if first.shape[-1] != second.shape[0]:
        raise ModelError(f"Shapes {first.shape} and {second.shape} do not fit a product.")
    product = _in_scipy(first) @ _in_scipy(second)
    return product if product.shape else product.reshape(1, 1)


def _transposed(matrix: Any) -> Any:
    if matrix is None or isinstance(matrix, SumOfSquares):
        return matrix
    return _in_scipy(matrix).T


def _in_scipy(matrix: Any) -> Any:
    return to_scipy(matrix) if isinstance(matrix, SparseMatrix) else matrix


def _power(base: Expression, exponent: Any) -> Expression:
    if isinstance(exponent, Symbolic):
        _refuse_function("A parameter in an exponent")
    if has_tracer(exponent) or not _is_real_number(exponent) or not math.isfinite(exponent):
        raise ModelError(f"An exponent must be a fixed real number, not {exponent!r}.")
    if base.shape:
        raise ModelError("A matrix cannot be raised to a power or divided by; scale it with *.")
    exponent = float(exponent)
    if len(base.products) == 1:
        return _power_of_product(base, exponent)
    if not (exponent.is_integer() and 0 <= exponent <= _MAX_EXPANDED_POWER):
        _refuse_function(f"The power {exponent:g} of a sum")
    return math.prod([base] * int(exponent), start=as_expression(1))


def _power_of_product(base: Expression, exponent: float) -> Expression:
    powers, factor, _ = base.products[0]
    ranges = {parameter.name: parameter for parameter in base.parameters}
    for name, own in powers:
        low, high = ranges[name].low, ranges[name].high
        has_pole = own * exponent < 0 and low <= 0 <= high
        if has_pole or (low < 0 and not exponent.is_integer()):
            raise ModelError(
                f"The power {exponent:g} of {name} is not a finite real number everywhere from "
                f"{low} to {high}; keep the range above zero."
            )
    if not has_tracer(factor) and (
        (factor == 0 and exponent < 0) or (factor < 0 and not exponent.is_integer())
    ):
        raise ModelError(f"The power {exponent:g} of {factor:g} is not a finite real number.")
    raised = _sorted_powers((name, own * exponent) for name, own in powers)
    return Expression((Product(raised, factor**exponent, None),), base.parameters)


def _refuse_function(name: str) -> NoReturn:
    raise ModelError(
        f"{name} is no product of powers, and a family's terms must be. Make the function's value "
        "a Parameter of its own, and compute it where you call the family."
    )
