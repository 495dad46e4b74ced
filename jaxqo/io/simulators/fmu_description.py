"""An FMU's `modelDescription.xml`, by version 2.0 of the Functional Mock-up Interface.

A variable's value reference is its place among the inputs, outputs, parameters, states and
derivatives, counted from 0. Its index in the description is one more.
"""

from collections.abc import Iterable
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from jaxqo.io.simulators.fmu_terms import Terms
from jaxqo.io.simulators.identifiers import printable
from jaxqo.models.names import Side, distinct, port_names, port_units
from jaxqo.version import __version__

SOURCE = "model.c"
_NOMINAL = "0.1"  # Of each state, as in `fmu_runtime.c`.
_BASE = ("kg", "m", "s", "A", "K", "rad")
# The exponents of those base units, and a factor. Other units are declared by their names alone.
_UNITS = {
    "kg": (1, 0, 0, 0, 0, 0, 1),
    "m": (0, 1, 0, 0, 0, 0, 1),
    "mm": (0, 1, 0, 0, 0, 0, 1e-3),
    "m/s": (0, 1, -1, 0, 0, 0, 1),
    "m/s2": (0, 1, -2, 0, 0, 0, 1),
    "m2": (0, 2, 0, 0, 0, 0, 1),
    "s": (0, 0, 1, 0, 0, 0, 1),
    "A": (0, 0, 0, 1, 0, 0, 1),
    "K": (0, 0, 0, 0, 1, 0, 1),
    "rad": (0, 0, 0, 0, 0, 1, 1),
    "rad/s": (0, 0, -1, 0, 0, 1, 1),
    "N": (1, 1, -2, 0, 0, 0, 1),
    "N.m": (1, 2, -2, 0, 0, 0, 1),
    "Pa": (1, -1, -2, 0, 0, 0, 1),
    "J": (1, 2, -2, 0, 0, 0, 1),
    "W": (1, 2, -3, 0, 0, 0, 1),
    "V": (1, 2, -3, -1, 0, 0, 1),
}


def model_description(terms: Terms, name: str, model_identifier: str, guid: str) -> bytes:
    """The description, for both model exchange and co-simulation."""
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=printable(name),
        guid=guid,
        generationTool=f"jaxqo {__version__}",
        variableNamingConvention="flat",
        numberOfEventIndicators="0",
    )
    for kind in ("ModelExchange", "CoSimulation"):
        interface = SubElement(
            root,
            kind,
            modelIdentifier=model_identifier,
            canNotUseMemoryManagementFunctions="true",
            canGetAndSetFMUstate="true",
            canSerializeFMUstate="true",
            providesDirectionalDerivative="true",
        )
        if kind == "CoSimulation":
            interface.set("canHandleVariableCommunicationStepSize", "true")
        SubElement(SubElement(interface, "SourceFiles"), "File", name=SOURCE)
    _add_units(root, [*_units(terms, "input"), *_units(terms, "output")])
    SubElement(SubElement(root, "LogCategories"), "Category", name="logStatusError")
    if terms.member.dt is not None:
        SubElement(root, "DefaultExperiment", startTime="0", stepSize=repr(terms.member.dt))
    _add_variables(SubElement(root, "ModelVariables"), terms)
    _add_structure(SubElement(root, "ModelStructure"), terms)
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, "UTF-8", xml_declaration=True))


def _units(terms: Terms, side: Side) -> list[str]:
    return [printable(unit).strip() for unit in port_units(terms.member, side)]


def _add_units(root: Element, units: list[str]) -> None:
    if not any(units):
        return
    definitions = SubElement(root, "UnitDefinitions")
    for name in dict.fromkeys(filter(None, units)):
        unit = SubElement(definitions, "Unit", name=name)
        if name in _UNITS:
            *exponents, factor = _UNITS[name]
            powers = {base: str(k) for base, k in zip(_BASE, exponents, strict=True) if k}
            SubElement(unit, "BaseUnit", powers, factor=repr(factor))


def _names(terms: Terms, side: Side, letter: str) -> list[str]:
    given = getattr(terms.member, f"{side}_names") or [""] * len(port_names(terms.member, side))
    return [printable(name).strip() or f"{letter}{k}" for k, name in enumerate(given, 1)]


def _add_variables(variables: Element, terms: Terms) -> None:
    is_sampled = terms.member.dt is not None
    listed: list[tuple[dict[str, str], dict[str, str]]] = []  # Of the variable, and of its `Real`.
    for unit in _units(terms, "input"):
        listed.append(({"causality": "input"}, {"start": "0", "unit": unit}))
    for unit in _units(terms, "output"):
        listed.append(({"causality": "output", "initial": "calculated"}, {"unit": unit}))
    for p in terms.parameters:
        values = {"start": repr(float(p.at(0.5))), "min": repr(p.low), "max": repr(p.high)}
        listed.append(({"causality": "parameter", "variability": "tunable"}, values))
    state = {"initial": "exact", "variability": "discrete" if is_sampled else "continuous"}
    first_state = len(listed) + 1
    listed += [(state, {"start": "0", "nominal": _NOMINAL})] * terms.states
    states = [f"x{k + 1}" for k in range(terms.states)]
    if not is_sampled:
        for k in range(terms.states):
            listed.append(({"initial": "calculated"}, {"derivative": str(first_state + k)}))
        states += [f"der({name})" for name in states]

    # A parameter keeps its name whatever the ports are called, and a port whatever the states are.
    parameters = [p.name for p in terms.parameters]
    ports = distinct(_names(terms, "input", "u") + _names(terms, "output", "y"), parameters)
    names = ports + parameters + distinct(states, ports + parameters)
    for reference, (name, (own, real)) in enumerate(zip(names, listed, strict=True)):
        attributes = {"name": name, "valueReference": str(reference)} | own
        variable = SubElement(variables, "ScalarVariable", attributes)
        SubElement(variable, "Real", {key: value for key, value in real.items() if value})


def _add_structure(structure: Element, terms: Terms) -> None:
    """Outputs list the inputs that they depend on, so that a simulator sees no false loops."""
    outputs, inputs = terms.feedthrough.shape
    first_state = inputs + outputs + len(terms.parameters) + 1
    states = range(first_state, first_state + terms.states * (terms.member.dt is None))
    derivatives = [index + terms.states for index in states]

    listed = SubElement(structure, "Outputs")
    for k, direct in enumerate(terms.feedthrough):
        known = " ".join(map(str, [*(np.flatnonzero(direct) + 1), *states]))
        SubElement(listed, "Unknown", index=str(inputs + k + 1), dependencies=known)
    if derivatives:
        _add_unknowns(SubElement(structure, "Derivatives"), derivatives)
    initial = SubElement(structure, "InitialUnknowns")
    for k, direct in enumerate(terms.feedthrough):
        settable = range(inputs + outputs + 1, first_state + terms.states)
        known = " ".join(map(str, [*(np.flatnonzero(direct) + 1), *settable]))
        SubElement(initial, "Unknown", index=str(inputs + k + 1), dependencies=known)
    _add_unknowns(initial, derivatives)


def _add_unknowns(parent: Element, indices: Iterable[int]) -> None:
    for index in indices:
        SubElement(parent, "Unknown", index=str(index))
