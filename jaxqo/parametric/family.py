"""A system whose matrices are sums of terms in parameters."""

import dataclasses
import functools
import inspect
import re
from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from jaxqo._support.checks import count, real_array, working_dtype
from jaxqo._support.symbolic import Family
from jaxqo._support.tracing import has_tracer, pytree, set_fields, static
from jaxqo._support.types import DType
from jaxqo.errors import AccuracyWarning, ModelError, OptionError, warn
from jaxqo.models.base import System, html_table
from jaxqo.models.damping import ModalDamping, Rayleigh
from jaxqo.models.matrices import describe_matrix, rectangular, square_matrix
from jaxqo.models.names import NAME_FIELDS, Labels, Texts, describe_ports
from jaxqo.models.quadratic import checked_terms, each_term, listed_terms
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.models.system import LQOSystem
from jaxqo.parametric.expressions import (
    Expression,
    Parameter,
    as_expression,
    in_words,
    joined_parameters,
)
from jaxqo.parametric.terms import Term, collected_terms, expanded_squares, value_of

SQUARE = ("A", "E", "mass", "damping", "stiffness")
ROWS = ("C", "velocity", "acceleration")
QUADRATIC = ("M", "M_velocity")
SETTINGS = ("dt", *NAME_FIELDS)  # The arguments that are no matrices.
_MATRICES = (*SQUARE, "B", *ROWS, "D")
_NUMBERED = re.compile(r"(M|M_velocity)([1-9]\d*)")
_INHERITED = ("_singularity", "_has_massless")  # What a system can see in concrete values only.
_ROUNDING = 4  # In machine epsilons: a value this near to an end of its range is meant to be on it.

Fields = tuple[tuple[str, Any], ...]


class Law(NamedTuple):
    """A damping law without its coefficients, which are among the family's terms."""

    kind: type
    fixed: Fields


@pytree
class ParametricSystem(Family):
    """A family of systems, whose matrices are sums `Σ θₖ(p) Xₖ` with products of powers `θₖ`.

    Args:
        kind: `LQOSystem` or `SecondOrderSystem`. The other arguments are those of that class. Any
            matrix may be an expression in `Parameter`s, and so may a damping law's coefficients.

    Attributes:
        kind: The class of its members.
        parameters: Sorted by name. Their ranges make up the box.
        terms: The `Term`s of each matrix that was given, by its argument's name. Quadratic terms
            are `M1`, `M2`, … by output, and a law's coefficients `damping.ratio` and the like.

    `order`, `inputs`, `outputs`, `dt` and the names of the ports are those of every member.

    Example:
        >>> k = jq.Parameter("k", 1, 4)
        >>> family = ParametricSystem(jq.LQOSystem, -k * np.eye(2), [1, 1], [1, 0])
        >>> round(float(jq.h2_norm(family(k=2))), 9)
        0.5
    """

    terms: dict[str, tuple[Term, ...]]
    kind: type[System] = static()
    parameters: tuple[Parameter, ...] = static()
    order: int = static()
    inputs: int = static()
    outputs: int = static()
    dt: float | None = static()
    input_names: Texts = static()
    input_units: Texts = static()
    output_names: Texts = static()
    output_units: Texts = static()
    labels: Labels = static()
    _law: Law | None = static()
    _inherited: Fields = static()

    def __init__(self, kind: type[System], /, *matrices: Any, **keywords: Any):
        given = _by_name(kind, matrices, keywords)
        expressions, law, quadratic_outputs = _expressions(given)
        parameters = joined_parameters(p for X in expressions.values() for p in X.parameters)
        if not parameters:
            raise ModelError(
                "No matrix depends on a Parameter. Scale a term by one, as in K0 + t * K1, or "
                f"build a plain {kind.__name__}."
            )
        terms = _checked_terms(expressions)
        self._assemble(kind, parameters, terms, law, given, quadratic_outputs)

    @classmethod
    def assembled(
        cls,
        kind: type[System],
        parameters: tuple[Parameter, ...],
        terms: dict[str, tuple[Term, ...]],
        law: Law | None,
        settings: Mapping[str, Any],
        outputs: int,
    ) -> "ParametricSystem":
        """A family from terms that are in their stored form."""
        family = object.__new__(cls)
        family._assemble(kind, parameters, terms, law, settings, outputs)
        return family

    def _assemble(
        self,
        kind: type[System],
        parameters: tuple[Parameter, ...],
        terms: dict[str, tuple[Term, ...]],
        law: Law | None,
        settings: Mapping[str, Any],
        outputs: int,
    ) -> None:
        """Set the fields. Building the member at the centre checks that the parts fit together."""
        set_fields(self, kind=kind, parameters=parameters, terms=terms, outputs=outputs)
        set_fields(self, _law=law, _inherited=(), **{k: settings.get(k) for k in SETTINGS})
        member = self.member(self.centre)
        inherited = tuple((k, getattr(member, k)) for k in _INHERITED if getattr(member, k, None))
        set_fields(self, order=member.order, inputs=member.inputs, outputs=member.outputs)
        set_fields(self, _inherited=inherited, **{k: getattr(member, k) for k in SETTINGS})

    def with_terms(self, terms: dict[str, tuple[Term, ...]]) -> "ParametricSystem":
        """The family with the same box, ports and damping law, and terms in new coordinates."""
        settings = {name: getattr(self, name) for name in SETTINGS if name != "labels"}
        return self.assembled(self.kind, self.parameters, terms, self._law, settings, self.outputs)

    def __call__(self, /, **values: Any) -> System:
        """The plain system for one value of each parameter. The values may be traced."""
        names = [parameter.name for parameter in self.parameters]
        unknown = [name for name in values if name not in names]
        missing = [name for name in names if name not in values]
        if unknown or missing:
            fault = f"has no parameter {unknown[0]!r}" if unknown else f"needs {missing[0]!r} too"
            raise OptionError(f"The family {fault}; pass a value for each of {', '.join(names)}.")
        return self.member({p.name: _checked_value(p, values[p.name]) for p in self.parameters})

    def member(self, values: Mapping[str, Any]) -> System:
        """As a call, for values that need no check."""
        arguments = {k: getattr(self, k) for k in SETTINGS if getattr(self, k) is not None}
        coefficients = {}
        for name, terms in self.terms.items():
            value = value_of(terms, values)
            if numbered := _NUMBERED.fullmatch(name):
                each = arguments.setdefault(numbered[1], [None] * self.outputs)
                each[int(numbered[2]) - 1] = value
            elif name.startswith("damping."):
                coefficients[name.removeprefix("damping.")] = _checked_coefficient(name, value)
            else:
                arguments[name] = value
        if self._law is not None:
            law: object = object.__new__(self._law.kind)
            arguments["damping"] = set_fields(law, **dict(self._law.fixed), **coefficients)
        elif self.kind is SecondOrderSystem:
            arguments.setdefault("damping", None)
        system = self.kind(**arguments)
        return set_fields(system, **dict(self._inherited)) if has_tracer(system) else system

    @property
    def centre(self) -> dict[str, float]:
        """The middle of each range, on its own scale."""
        return {parameter.name: parameter.at(0.5) for parameter in self.parameters}

    def sample(self, points: int, seed: int = 0) -> dict[str, np.ndarray]:
        """So many random values of each parameter, even on its own scale, ready for `vmap`."""
        shape = (len(self.parameters), count("points", points))
        fractions = np.random.default_rng(seed).random(shape)
        pairs = zip(self.parameters, fractions, strict=True)
        return {p.name: p.at(row).astype(self.dtype) for p, row in pairs}

    @property
    def dtype(self) -> np.dtype:
        """The type in which the terms are stored."""
        return cast(np.dtype, self.terms["B"][0].matrix.dtype)

    def describe(self) -> dict[str, str]:
        """Each parameter's range, and each matrix's shape and terms, in words."""
        facts = {
            f"parameter {p.name}": f"{p.low:g} to {p.high:g}" + ", logarithmic" * p.log
            for p in self.parameters
        }
        for name, terms in self.terms.items():
            powers = ", ".join(in_words(term.powers) for term in terms)
            if name.startswith("damping."):
                facts[name] = f"terms in {powers}"
            else:
                facts[name] = f"{describe_matrix(value_of(terms, self.centre))}; terms in {powers}"
        return facts | describe_ports(cast(System, self))

    def _reduced(self, interval: Any, balancing: dict[str, Any], truncating: dict[str, Any]) -> Any:
        from jaxqo.parametric.reduce import reduce_family  # That module imports this one.

        return reduce_family(self, interval, balancing, truncating)

    def __repr__(self) -> str:
        names = ", ".join(parameter.name for parameter in self.parameters)
        sizes = f"states={self.order}, inputs={self.inputs}, outputs={self.outputs}"
        return f"ParametricSystem({self.kind.__name__}, {sizes}, parameters=({names}))"

    def _repr_html_(self) -> str:
        return html_table(repr(self), self.describe())


def role_of(name: str) -> str:
    """The argument that a key of `terms` belongs to: `M` for `M2`, and otherwise the key."""
    numbered = _NUMBERED.fullmatch(name)
    return numbered[1] if numbered else name


def _by_name(kind: Any, matrices: tuple[Any, ...], keywords: dict[str, Any]) -> dict[str, Any]:
    """The arguments that were given, by their names in the system's class."""
    if kind is not LQOSystem and kind is not SecondOrderSystem:
        raise ModelError(
            "The first argument of ParametricSystem must be the class LQOSystem or "
            f"SecondOrderSystem, with the matrices after it; it is a {type(kind).__name__}."
        )
    try:
        bound = inspect.signature(kind).bind(*matrices, **keywords)
    except TypeError as error:
        raise ModelError(f"These are not the arguments of {kind.__name__}: {error}.") from None
    required = ("A", "B", "mass", "stiffness")
    if absent := [name for name in required if bound.arguments.get(name, 0) is None]:
        raise ModelError(f"A {kind.__name__} needs {absent[0]}; it cannot be None.")
    return {name: value for name, value in bound.arguments.items() if value is not None}


def _expressions(given: dict[str, Any]) -> tuple[dict[str, Expression], Law | None, int]:
    """An expression for each key of `terms`, the damping law, and the count of quadratic terms."""
    expressions: dict[str, Expression] = {}
    law = None
    counts = set()
    for name, value in given.items():
        if name == "damping" and isinstance(value, Rayleigh | ModalDamping):
            fields = dataclasses.fields(value)
            own = {field.name: getattr(value, field.name) for field in fields}
            fixed = [f.name for f in fields if f.metadata.get("static") or own[f.name] is None]
            law = Law(type(value), tuple((k, own.pop(k)) for k in fixed))
            expressions |= {f"damping.{k}": as_expression(x) for k, x in own.items()}
        elif name in QUADRATIC:
            each = _each_output(value)
            counts.add(len(each))
            for k, term in enumerate(each, 1):
                if term is not None:
                    expressions[f"{name}{k}"] = expanded_squares(as_expression(term))
        elif name in _MATRICES:
            expressions[name] = as_expression(value)
    if len(counts - {0}) > 1:
        raise ModelError("M and M_velocity need one entry for each output; fill in with None.")
    return expressions, law, max(counts, default=0)


def _each_output(M: Any) -> list[Any]:
    """`listed_terms`, also for an expression in `(p, n, n)` arrays."""
    if not (isinstance(M, Expression) and M.ndim == 3):
        return listed_terms(M)
    return [
        Expression(tuple(p._replace(matrix=p.matrix[k]) for p in M.products), M.parameters)
        for k in range(M.shape[0])
    ]


def _checked_terms(expressions: dict[str, Expression]) -> dict[str, tuple[Term, ...]]:
    matrices = [X for name, X in expressions.items() if not name.startswith("damping.")]
    dtype = working_dtype(*(product.matrix for X in matrices for product in X.products))
    leading = expressions["A"] if "A" in expressions else expressions["mass"]
    size = (*leading.shape, 1)[0]
    terms = {}
    # The state matrices come first, since a wrong shape there would be blamed on the others.
    for name in sorted(expressions, key=lambda name: name not in SQUARE):
        check = functools.partial(_checked_matrix, name, dtype, size)
        terms[name] = collected_terms(expressions[name].products, check)
    if "D" in terms:
        inputs = terms["B"][0].matrix.shape[1]
        terms["D"] = tuple(_as_feedthrough(term, inputs) for term in terms["D"])
    return dict(sorted(terms.items()))


def _as_feedthrough(term: Term, inputs: int) -> Term:
    """A flat `D` as a row or a column, whichever fits the inputs."""
    if term.matrix.ndim == 2 or term.matrix.size % inputs:
        return term
    return Term(term.matrix.reshape(-1, inputs), term.powers)


def _checked_matrix(name: str, dtype: DType, size: int, matrix: Any) -> Any:
    if name in SQUARE:
        return square_matrix(name, matrix, dtype, size)
    if name == "B":
        return rectangular(name, matrix, dtype, (size, None))
    if name in ROWS:
        return rectangular(name, matrix, dtype, (None, size))
    if role_of(name) in QUADRATIC:
        return each_term(checked_terms(name, [matrix], dtype, size), 1)[0]
    return real_array(name, matrix, dtype)


def _checked_coefficient(name: str, value: Any) -> Any:
    if has_tracer(value):
        return value
    if np.any(value < 0):
        raise OptionError(f"{name} is {value} here; keep it at zero or more over the whole box.")
    return value if value.ndim else float(value)


def _checked_value(parameter: Parameter, value: Any) -> Any:
    """One real number, with a warning if it is known to lie outside the range."""
    name = parameter.name
    array = jnp.asarray(value) if has_tracer(value) else np.asarray(value)
    if array.ndim:
        raise OptionError(
            f"{name} has shape {array.shape}; pass one number, and map over many with jax.vmap."
        )
    if array.dtype.kind not in "iuf" or not (has_tracer(array) or np.isfinite(array)):
        raise OptionError(f"{name} must be a finite real number, not {value!r}.")
    if has_tracer(array):
        return array * 1.0
    number = np.float64(array)
    slack = _ROUNDING * np.finfo(np.result_type(array, 1.0)).eps * abs(number)
    if not parameter.low - slack <= number <= parameter.high + slack:
        warn(
            f"{name} = {number:g} lies outside its range, {parameter.low:g} to {parameter.high:g}. "
            "A reduced family was made and checked only inside; widen the range and reduce again.",
            AccuracyWarning,
        )
    return number
