"""A family in a file: a variable for each term, and their powers and the box in the record."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxqo._support.checks import count, require_memory
from jaxqo._support.tracing import set_fields
from jaxqo.errors import FileFormatError, JaxqoError, PrecisionError, TooLargeError
from jaxqo.io.record import DAMPING_RULES, Record, names_record, provenance, to_json
from jaxqo.io.variables import Found
from jaxqo.linalg.sparse.matrix import to_scipy
from jaxqo.models.quadratic import SumOfSquares
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.models.system import LQOSystem
from jaxqo.parametric.expressions import Expression, Parameter, as_expression
from jaxqo.parametric.family import QUADRATIC, ParametricSystem, role_of
from jaxqo.reduction.results import Reduction
from jaxqo.version import __version__

_FORMAT_VERSION = 3  # The first that holds a family.
_MEMBERS: dict[str, Any] = {"first_order": LQOSystem, "second_order": SecondOrderSystem}


def family_variables(family: ParametricSystem, reduction: Reduction | None) -> Found:
    """The matrices as `term1`, `term2`, …, and the record as JSON under the name `jaxqo`."""
    parts: Found = {}
    listed: list[Record] = []
    for name, terms in family.terms.items():
        for term in terms:
            entry: Record = {"of": name, "powers": dict(term.powers)}
            label = f"term{len(listed) + 1}"
            if name.startswith("damping."):
                entry["value"] = term.matrix
            elif isinstance(term.matrix, SumOfSquares):
                entry |= {"rows": f"{label}_F", "weights": f"{label}_weights"}
                parts |= {f"{label}_F": term.matrix.F, f"{label}_weights": term.matrix.weights}
            else:
                entry["matrix"] = label
                parts[label] = term.matrix
            listed.append(entry)

    record = {
        "format_version": _FORMAT_VERSION,
        "jaxqo_version": __version__,
        "dtype": str(family.dtype),
        "kind": "family",
        "members": "first_order" if family.kind is LQOSystem else "second_order",
        "outputs": family.outputs,
        "dt": family.dt,
        "parameters": [dataclasses.asdict(parameter) for parameter in family.parameters],
        "terms": listed,
        "names": names_record(family),  # type: ignore[arg-type]
    }
    if family._law is not None:
        rule = next(rule for rule, kind in DAMPING_RULES.items() if kind is family._law.kind)
        record["damping"] = {"rule": rule} | dict(family._law.fixed)
    if reduction is not None:
        parts["singular_values"] = reduction.singular_values
        record |= provenance(reduction)
    return {name: to_scipy(X) for name, X in parts.items()} | {"jaxqo": to_json(record)}


def saved_family(take: Callable[[str], Any], record: Record) -> ParametricSystem:
    """The inverse of `family_variables`. `take` gives a variable by its name, or `None`."""
    try:
        return _family(take, record)
    except (FileFormatError, PrecisionError, TooLargeError):
        raise
    except (TypeError, KeyError, IndexError, ValueError, AttributeError, OverflowError) as error:
        cause = f" ({error})" if isinstance(error, JaxqoError) else ""
        raise FileFormatError(
            f"The family in the jaxqo record is damaged{cause}; get a fresh copy."
        ) from None


def _family(take: Callable[[str], Any], record: Record) -> ParametricSystem:
    """It is built as a user would build it, and so gets the same checks."""
    parameters = {entry["name"]: Parameter(**entry) for entry in record["parameters"]}
    sums: dict[str, Any] = {}
    for entry in record["terms"]:
        term = as_expression(_saved_matrix(take, entry, record["dtype"]))
        for name, exponent in entry["powers"].items():
            term = term * parameters[name] ** exponent
        # A parameter whose powers have cancelled is still one of the family's.
        term = Expression(term.products, tuple(parameters.values()))
        sums[entry["of"]] = sums.get(entry["of"], 0) + term

    kind = _MEMBERS[record["members"]]
    arguments = dict(record["names"])
    arguments |= {"dt": record["dt"]} if kind is LQOSystem else {"damping": None}
    if "damping" in record:
        fixed = dict(record["damping"])
        law: object = object.__new__(DAMPING_RULES[fixed.pop("rule")])
        arguments["damping"] = set_fields(law, **fixed)
    for name, expression in sums.items():
        role = role_of(name)
        if role in QUADRATIC:
            each = arguments.setdefault(role, [None] * _outputs(record))
            each[int(name.removeprefix(role)) - 1] = expression
        elif name.startswith("damping."):
            set_fields(arguments["damping"], **{name.removeprefix("damping."): expression})
        else:
            arguments[name] = expression
    return ParametricSystem(kind, **arguments)


def _outputs(record: Record) -> int:
    """Their number, which a damaged record must not turn into a huge list."""
    require_memory("The outputs of the family", record["outputs"], float, "Get a fresh copy.")
    return count("outputs", record["outputs"])


def _saved_matrix(take: Callable[[str], Any], entry: Record, dtype: str) -> Any:
    def required(variable: str) -> Any:
        matrix = take(variable)
        if matrix is None:
            raise FileFormatError(
                f"{variable} is missing from the saved family, so the file is truncated; get a "
                "fresh copy."
            )
        return matrix

    if "value" in entry:
        return np.array(entry["value"], dtype)
    if "rows" in entry:
        return SumOfSquares(required(entry["rows"]), required(entry["weights"]))
    return required(entry["matrix"])
