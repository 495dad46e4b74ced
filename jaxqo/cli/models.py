"""The commands that work on a user's model. Each returns the facts to print."""

import dataclasses
import time
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jaxqo as jq
from jaxqo.cli import exports, interfaces, shaking
from jaxqo.cli.keywords import (
    gramian_options,
    interval_of,
    load_options,
    port_options,
    solver_of,
    truncation_options,
)
from jaxqo.errors import OptionError
from jaxqo.reporting.comparison import Comparison, OtherOrders, other_orders, reference_tolerance
from jaxqo.reporting.descriptions import (
    describe_comparison,
    describe_export,
    describe_file,
    describe_reduction,
    describe_sizes,
)
from jaxqo.reporting.excitation import Excitation
from jaxqo.reporting.facts import Facts
from jaxqo.reporting.families import describe_family
from jaxqo.reporting.paths import require_writable, saved_interval
from jaxqo.reporting.report import write_report
from jaxqo.reporting.words import size_in_words


@dataclasses.dataclass(frozen=True)
class Model:
    """The full model, the files that it came from, and what was taken for each matrix.

    `coordinates` are the node and direction of each equation, as far as the files tell.
    `excitation` is the table of `--psd` in the model's units. `file` is `None` for an export.
    """

    system: jq.LQOSystem | jq.SecondOrderSystem
    sources: list[Path]
    roles: dict[str, str]
    coordinates: Sequence[Any] | None
    export: jq.io.Export | None = None
    excitation: Excitation | None = None
    file: jq.io.ModelFile | None = None


def info(options: Namespace) -> Facts:
    """`jaxqo info`: what a file holds, and how it is read."""
    if exports.names_an_export(options):
        return describe_export(options.model, exports.read_checked(options.model))
    file = _read_file(options)
    if isinstance(file.system, jq.ParametricSystem):
        return describe_family(options.model, file, file.system)
    return describe_file(options.model, file)


def reduce(options: Namespace) -> Facts:
    """`jaxqo reduce`. It keeps the Gramians, from which the report makes models of other orders."""
    if options.interface or options.vectors is not None:
        return _superelement(options)
    model = read_model(options, takes_family=True)
    require_writable(model.sources, options.report, options.output, options.format)
    if options.order is None and options.tol is None and options.error is None:
        raise OptionError("Say how far to reduce: pass --order, --error or --tol.")
    if isinstance(model.system, jq.ParametricSystem):
        return _reduce_family(options, model.system, _interval(options, model))
    started = time.perf_counter()
    gramians = jq.gramians(
        model.system,
        _interval(options, model),
        solver=solver_of(options),
        **gramian_options(options),
    )
    reduction = jq.truncate(
        model.system, gramians, options.order, tol=options.tol, **truncation_options(options)
    )
    seconds = time.perf_counter() - started
    others = {}
    if options.report:
        others = other_orders(model.system, gramians, reduction, options.match_steady_state)

    facts = _save_and_describe(options, model, reduction, seconds)
    if options.report:
        comparison = _comparison(options, model, reduction)
        facts |= comparison.figures
        facts |= _report(options, model, comparison, reduction, others)
    return facts


def _reduce_family(options: Namespace, family: jq.ParametricSystem, interval: Any) -> Facts:
    """`jaxqo reduce` for a saved family."""
    if options.report:
        raise OptionError("A family has no --report; draw its error with plot.error_over_box.")
    started = time.perf_counter()
    keywords = gramian_options(options) | truncation_options(options)
    reduction = jq.reduce(
        family,
        options.order,
        interval,
        tol=options.tol,
        solver=solver_of(options),
        **keywords,
    )
    centre: Any = family(**family.centre)
    facts = _save_and_describe(
        options, Model(centre, [], {}, None), reduction, time.perf_counter() - started
    )
    return {name: fact for name, fact in facts.items() if name not in ("points", "errors")}


def _superelement(options: Namespace) -> Facts:
    """`jaxqo reduce --interface`."""
    interfaces.require_superelement_options(options)
    model = read_model(options)
    require_writable(model.sources, options.report, options.output, options.format)
    if not isinstance(model.system, jq.SecondOrderSystem):
        raise OptionError("--interface needs a structure, and this model is of first order.")
    interface = interfaces.equations(options.interface, model.coordinates, len(model.system.B))
    started = time.perf_counter()
    band: Any = _interval(options, model)
    part = jq.superelement(
        model.system, interface, band, vectors=options.vectors, error=options.error
    )
    facts = _save_and_describe(options, model, part, time.perf_counter() - started)
    sizes: Facts = {"interface_coordinates": len(interface), "inner_vectors": part.vectors}
    if options.report:
        comparison = Comparison(model.system, part.rom, band)
        facts |= comparison.figures
        named = {name.replace("_", " "): size for name, size in sizes.items()}
        facts |= _report(options, model, comparison, **named)
    return facts | sizes


def tune(options: Namespace) -> Facts:
    """`jaxqo tune`: reduce, with the solver's parameters and the interval's ends tuned."""
    model = read_model(options)
    require_writable(model.sources, options.report, options.output, options.format)
    started = time.perf_counter()
    solver = solver_of(options)
    tuning = jq.tune(
        model.system,
        options.order,
        _interval(options, model),
        solver=solver,
        over=options.over,
        steps=options.steps,
        **gramian_options(options),
        **truncation_options(options),
    )
    seconds = time.perf_counter() - started

    facts = _save_and_describe(options, model, tuning.reduction, seconds)
    if options.report:
        comparison = _comparison(options, model, tuning.reduction)
        facts |= comparison.figures
        facts |= _report(options, model, comparison, tuning)
    facts["initial_relative_h2_error"] = tuning.initial_loss
    facts["relative_h2_error"] = tuning.loss
    return facts


def compare(options: Namespace) -> Facts:
    """`jaxqo compare`: the error of a saved reduced model."""
    model = read_model(options)
    reduced = jq.io.read(options.rom)
    if isinstance(reduced.system, jq.ParametricSystem):
        raise OptionError(f"{options.rom} holds a family; save one member, and compare that.")
    require_writable(model.sources + reduced.sources, options.report)
    interval = _interval(options, model) or saved_interval(reduced)
    comparison = Comparison(model.system, reduced.system, interval)
    facts = describe_sizes(options.model, model.system) | describe_comparison(comparison)
    if options.report:
        record = reduced.record or {}
        facts |= _report(options, model, comparison, solver=record.get("solver", "not recorded"))
    return facts


def read_model(options: Namespace, takes_family: bool = False) -> Model:
    """The model that the options name, with its spectrum if they name one."""
    table = shaking.table_of(options)
    if exports.names_an_export(options):
        export = exports.read_checked(options.model)
        names = ", ".join(file.name for file in export.sources)
        system = exports.system_of(options, export, table)
        coordinates = None if export.coordinates is None else export.coordinates.tolist()
        model = Model(system, export.sources, {"export": names}, coordinates, export)
    else:
        file = _read_file(options)
        if isinstance(file.system, jq.ParametricSystem) and (
            port_options(options) or not takes_family
        ):
            raise OptionError(
                f"{options.model} holds a family, which can only be described and reduced as it "
                "is. For anything else, save one member, such as family(t=4e-3)."
            )
        model = Model(file.system, file.sources, file.roles, file.system.labels, file=file)
    if ports := port_options(options):
        model = dataclasses.replace(model, system=model.system.replace(**ports))
    if table is None:
        return model
    if isinstance(model.system, jq.ParametricSystem):
        centre: Any = model.system(**model.system.centre)
        return dataclasses.replace(model, excitation=shaking.excitation_of(options, table, centre))
    excitation = shaking.excitation_of(options, table, model.system)
    return dataclasses.replace(
        model,
        system=model.system.replace(input_units=excitation.model_units),
        sources=[*model.sources, options.psd],
        excitation=excitation,
    )


def _interval(options: Namespace, model: Model) -> Any:
    return model.excitation.spectrum if model.excitation else interval_of(options)


def _read_file(options: Namespace) -> jq.io.ModelFile:
    if options.rayleigh or options.modal_damping is not None or options.structural_hz is not None:
        raise OptionError(
            "--rayleigh and --modal-damping belong to a finite-element export, as does "
            "--structural-hz; leave them out."
        )
    return jq.io.read(options.model, **load_options(options))


def _save_and_describe(
    options: Namespace, model: Model, reduction: jq.Reduction, seconds: float
) -> Facts:
    facts = describe_sizes(options.model, model.system) | describe_reduction(reduction)
    facts["seconds"] = seconds
    facts["output"] = None
    if options.output:
        jq.save(
            options.output,
            reduction,
            format=options.format,
            ports=options.ports,
            first_scalar_point=options.first_scalar_point,
        )
        facts["output"] = str(options.output)
    return facts


def _comparison(options: Namespace, model: Model, reduction: jq.Reduction) -> Comparison:
    """A comparison on the interval that the user gave, which tuning may have moved."""
    tolerance = reference_tolerance(reduction)
    return Comparison(model.system, reduction.rom, _interval(options, model), tolerance)


def _report(
    options: Namespace,
    model: Model,
    comparison: Comparison,
    result: "jq.Reduction | jq.Tuning | None" = None,
    others: OtherOrders | None = None,
    **settings: Any,
) -> Facts:
    """Write the HTML page, and say where it is."""
    settings["read"] = ", ".join(f"{role} = {name}" for role, name in model.roles.items())
    sizes = f"{size_in_words(model.system)} to {size_in_words(comparison.rom)}"
    write_report(
        options.report,
        comparison,
        result,
        title=f"{options.model.name}: {sizes}",
        settings=settings,
        notes=options.notes,
        others=others,
    )
    return {"report": str(options.report)}
