"""Turn parsed options into the arguments of jaxqo's functions."""

from argparse import Namespace
from typing import Any

import jaxqo as jq
from jaxqo.cli.arguments import SOLVERS
from jaxqo.errors import OptionError


def interval_of(options: Namespace) -> jq.TimeInterval | jq.FrequencyBand | None:
    """The interval of `--time`, `--band` or `--hz`. A repeated flag gives a union."""
    pieces = options.time or options.band or options.hz
    if not pieces:
        return None
    if len(pieces) == 1:
        lower, upper = pieces[0]
    else:
        lower, upper = zip(*pieces, strict=True)
    if options.time:
        return jq.TimeInterval(lower, upper)
    if options.band:
        return jq.FrequencyBand(lower, upper)
    return jq.FrequencyBand.hz(lower, upper)


def solver_of(options: Namespace) -> Any:
    """The solver, or `None` for the default. Any of Laguerre's parameters selects Laguerre."""
    laguerre = _given(options, "alpha", "terms", "damping")
    default = "laguerre" if laguerre else "auto"
    solver = SOLVERS[options.solver or default]
    if laguerre and solver is not jq.Laguerre:
        raise OptionError(f"--{next(iter(laguerre))} belongs to --solver laguerre; leave one out.")
    if solver is not None:
        return solver(**laguerre, tol=options.solver_tol)
    if options.solver_tol is not None:
        raise OptionError("--solver-tol needs a solver; name one with --solver.")
    return None


def load_options(options: Namespace) -> dict[str, Any]:
    """The keywords of `load`: those of `--name`, and the flags on how to read files."""
    names: dict[str, Any] = {}
    for item in options.name:
        role, equals, given = item.partition("=")
        if not equals or role in names:
            raise OptionError(f"--name {item}: write MATRIX=VARIABLE, once for each matrix.")
        variables = [_variable(name) for name in given.split(",")]
        names[role] = variables if len(variables) > 1 else variables[0]
    return names | _given(options, "dt", "decimal", "header", "index", "triplets", "mirror")


def port_options(options: Namespace) -> dict[str, Any]:
    """The names and units that the user gave. A single unit serves all inputs, or all outputs."""
    given = _given(options, "input_names", "input_units", "output_names", "output_units")
    return {field: texts[0] if len(texts) == 1 else texts for field, texts in given.items()}


def gramian_options(options: Namespace) -> dict[str, Any]:
    """The keywords that `gramians` and `tune` share."""
    return {
        "preserve_stability": options.preserve_stability,
        "unstable": options.unstable,
        "input_weights": options.input_weights,
        "output_weights": options.output_weights,
    }


def truncation_options(options: Namespace) -> dict[str, Any]:
    """The keywords that `truncate` and `tune` share."""
    return {
        "error": options.error,
        "match_steady_state": options.match_steady_state,
        "second_order": options.second_order,
    }


def _variable(text: str) -> str | None:
    name = text.strip()
    return None if name in ("", "None", "none") else name


def _given(options: Namespace, *names: str) -> dict[str, Any]:
    """Those of these options that the user gave."""
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}
