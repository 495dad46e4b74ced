"""`jaxqo random`: the response of a model to a spectrum."""

import time
from argparse import Namespace
from typing import Any

import numpy as np

import jaxqo as jq
from jaxqo.cli import exports, shaking
from jaxqo.cli.keywords import solver_of
from jaxqo.cli.models import Model, read_model
from jaxqo.errors import AccuracyWarning, OptionError, warn
from jaxqo.io import Export
from jaxqo.reporting.descriptions import describe_sizes
from jaxqo.reporting.excitation import model_units
from jaxqo.reporting.facts import Facts
from jaxqo.reporting.paths import require_writable, require_writable_table, saved_interval
from jaxqo.reporting.vibration import Field, Vibration, write_node_table, write_vibration_report
from jaxqo.reporting.words import interval_in_words

_SAME_FREQUENCY = 1e-9  # The way through Hz and a file rounds an end by far less.


def random(options: Namespace) -> Facts:
    """The RMS of each output, and of every node's motion if the model is an export."""
    model = read_model(options)
    assert model.excitation is not None
    export = model.export
    has_nodes = export is not None and export.coordinates is not None and not export.is_thermal
    require_writable(model.sources, options.report)
    if options.nodes:
        require_writable_table(model.sources, options.nodes, options.report)
        if not has_nodes:
            raise OptionError("--nodes needs the export of a structure, with its mapping file.")

    if model.file is not None:
        _warn_if_beyond(saved_interval(model.file), model.excitation.spectrum)

    started = time.perf_counter()
    response = jq.random_response(
        model.system, model.excitation.spectrum, solver=solver_of(options)
    )
    fields = _fields(options, model, export, response) if export and has_nodes else []
    vibration = Vibration(model.system, model.excitation, response, fields)

    facts = describe_sizes(options.model, model.system)
    facts = {name: facts[name] for name in ("model", "states")}
    facts["inputs"] = vibration.inputs()
    facts["outputs"] = vibration.outputs()
    facts["largest"] = vibration.largest()
    settings = _settings(options, model, response)
    facts |= settings
    facts["seconds"] = time.perf_counter() - started
    if options.nodes and fields:
        write_node_table(options.nodes, vibration.fields)
        facts["nodes"] = str(options.nodes)
    if options.report:
        shown = {"model": model.system, "read": ", ".join(file.name for file in model.sources)}
        for name, value in settings.items():
            if value is not None:
                shown[name.replace("_", " ")] = (
                    f"{value:.4g}" if isinstance(value, float) else value
                )
        write_vibration_report(
            options.report,
            vibration,
            title=f"{options.model.resolve().name}: random vibration under {options.psd.name}",
            settings=shown,
            notes=options.notes,
            watched=exports.watched_nodes(options),
        )
        facts["report"] = str(options.report)
    return facts


def _warn_if_beyond(fitted: Any, spectrum: jq.Spectrum) -> None:
    """A reduced model lacks the resonances outside the frequencies that it was made for."""
    if fitted is None:
        return
    if fitted.is_band:
        low, high = (np.atleast_1d(ends)[:, None] for ends in fitted.ends)
        ends = np.union1d(np.append(low, high), spectrum.frequencies)
        ends = ends[np.isfinite(ends)]
        middles = (ends[:-1] + ends[1:])[np.diff(ends) > _SAME_FREQUENCY * ends[1:]] / 2
        is_loaded = np.reshape(spectrum.density_at(middles), (len(middles), -1)).any(1)
        if ((low <= middles) & (middles <= high)).any(0)[is_loaded].all():
            return
    warn(
        f"The model was reduced {interval_in_words(fitted)}, which does not cover this table, so "
        "it may lack resonances that the table excites. Reduce the full model with this --psd.",
        AccuracyWarning,
    )


def _fields(options: Namespace, model: Model, export: Export, response: Any) -> list[Field]:
    """The absolute acceleration of each node, and its displacement where that has a unit."""
    nodes, rows = export.node_rows()
    if not nodes.size:
        return []
    axes = np.tile(list("xyz"), len(nodes))
    feedthrough = np.zeros((len(axes), model.system.inputs))
    for k, axis in enumerate(shaking.base_axes(options), len(options.force)):
        feedthrough[:, k] = axes == axis
    length, _ = model_units(options.length_unit, None)
    acceleration = f"{length}/s²" if length else ""
    if options.base and model.system.input_units:
        acceleration = model.system.input_units[len(options.force)]
    fields = []
    try:
        rms = np.asarray(response.acceleration_rms(rows, feedthrough)).reshape(-1, 3)
        fields.append(Field("acceleration", acceleration, nodes, rms))
    except OptionError as error:  # The outputs are of use without it.
        warn(f"The accelerations by node are left out. {error}")
    if length or not acceleration:
        quantity = "relative displacement" if options.base else "displacement"
        fields.append(
            Field(quantity, length or "", nodes, np.asarray(response.rms(rows)).reshape(-1, 3))
        )
    return fields


def _settings(options: Namespace, model: Model, response: Any) -> Facts:
    facts: Facts = {"length_unit": model_units(options.length_unit, None)[0]}
    if isinstance(model.system, jq.SecondOrderSystem):
        facts["damping"] = model.system.describe().get("damping", "none")
    if model.export is not None:
        for axis in shaking.base_axes(options):
            motion = model.export.translations(axis)
            facts[f"moving_mass_{axis}"] = float(-model.export.base_load(axis) @ motion)
    facts["error_estimate"] = float(response.info.error_estimate)
    return facts
