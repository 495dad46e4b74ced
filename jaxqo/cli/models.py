"""The commands that work on a user's model. Each returns the facts to print."""

import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import jaxqo as jq
from jaxqo._support.extras import optional_import
from jaxqo.cli.arguments import interval_of, names_of, solver_of
from jaxqo.errors import FileFormatError
from jaxqo.io.files import ModelFile, output_format, read, save
from jaxqo.io.record import interval_from, interval_record, provenance
from jaxqo.io.variables import describe
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.reporting.comparison import Comparison
from jaxqo.reporting.report import write_report

Facts = dict[str, Any]


def info(options: Namespace) -> Facts:
    file = read(options.model, **names_of(options))
    system = file.system
    return _sizes(options.model, system) | {
        "format": file.format,
        "dtype": str(system.dtype),
        "structure": Operator.of(system.A, system.E, inspect=True).layout.name,
        "read": {
            role: f"{name} ({describe(file.variables[name])})" for role, name in file.roles.items()
        },
        "unused": {
            k: describe(v) for k, v in file.variables.items() if k not in file.roles.values()
        },
        "record": file.record,
    }


def reduce(options: Namespace) -> Facts:
    file, started = _prepared(options), time.perf_counter()
    result = jq.reduce(
        file.system,
        options.order,
        interval_of(options),
        tol=options.tol,
        solver=solver_of(options),
        preserve_stability=options.preserve_stability,
        match_steady_state=options.match_steady_state,
    )
    return _delivered(options, file, result, time.perf_counter() - started)


def tune(options: Namespace) -> Facts:
    file, started = _prepared(options), time.perf_counter()
    target, solver = interval_of(options), solver_of(options)
    result = jq.tune(
        file.system, options.order, target, solver=solver, over=options.over, steps=options.steps
    )
    facts = _delivered(options, file, result, time.perf_counter() - started)
    return facts | {
        "initial_relative_h2_error": result.initial_loss,
        "relative_h2_error": result.loss,
    }


def compare(options: Namespace) -> Facts:
    file, reduced = read(options.model, **names_of(options)), read(options.rom)
    _check_outputs(options, file.sources + reduced.sources)
    record = reduced.record or {}
    interval = interval_of(options) or interval_from(record.get("interval"))
    comparison = Comparison(file.system, reduced.system, interval)
    facts = _sizes(options.model, file.system) | {"order": reduced.system.order}
    facts |= {"interval": interval_record(interval)} | comparison.figures
    return facts | _reported(
        options, file, comparison, None, solver=record.get("solver", "not recorded")
    )


def _prepared(options: Namespace) -> ModelFile:
    """Read the model, and find out now if the result could not be written."""
    file = read(options.model, **names_of(options))
    _check_outputs(options, file.sources)
    if options.output:
        output_format(options.output, options.format)
    return file


def _check_outputs(options: Namespace, inputs: list[Path]) -> None:
    outputs = [path for path in (getattr(options, "output", None), options.report) if path]
    for output in outputs:
        if output.exists() and any(
            output.samefile(x) for file in inputs for x in (file, file.parent)
        ):
            raise FileFormatError(
                f"{output} is an input, which is never overwritten; choose another name."
            )
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise FileFormatError("The report would overwrite the reduced model; choose two names.")
    if options.report:
        optional_import("matplotlib", "plot")
        if options.report.is_dir() or not options.report.resolve().parent.is_dir():
            raise FileFormatError(
                f"Cannot write {options.report}; name a file in an existing folder."
            )


def _sizes(path: Path, system: jq.LQOSystem) -> Facts:
    sizes = {"states": system.order, "inputs": system.inputs, "outputs": system.outputs}
    return {"model": str(path)} | sizes | {"quadratic": system.M is not None}


def _delivered(options: Namespace, file: ModelFile, result: Any, seconds: float) -> Facts:
    reduction = getattr(result, "reduction", result)
    if options.output:
        save(options.output, reduction, format=options.format)
    made = provenance(reduction)
    made["singular_values"] = np.asarray(reduction.singular_values)
    facts = _sizes(options.model, file.system) | made.pop("info") | made | {"seconds": seconds}
    facts["output"] = options.output and str(options.output)
    if options.report:
        comparison = Comparison(file.system, reduction.rom, interval_of(options))
        facts |= comparison.figures | _reported(options, file, comparison, result)
    return facts


def _reported(
    options: Namespace, file: ModelFile, comparison: Comparison, result: Any, **settings: Any
) -> Facts:
    if not options.report:
        return {}
    settings["read"] = ", ".join(f"{role} = {name}" for role, name in file.roles.items())
    title = f"{options.model.name}: {file.system.order} states to {comparison.rom.order}"
    write_report(
        options.report, comparison, result, title=title, settings=settings, notes=options.notes
    )
    return {"report": str(options.report)}
