"""A SPICE subcircuit: each state is the voltage of a capacitor, fed by controlled sources."""

from collections.abc import Iterator, Sequence
from typing import Literal, TypeAlias

import numpy as np

from jaxqo.errors import ModelError, StabilityWarning, warn
from jaxqo.io.simulators.explicit import Explicit, pole_rates, warn_if_unstable
from jaxqo.io.simulators.identifiers import identifier, quoted
from jaxqo.io.simulators.passivity import active_frequency
from jaxqo.linalg.small import epsilon, symmetric_part
from jaxqo.models.base import System
from jaxqo.models.names import Side, distinct, port_names, port_titles
from jaxqo.version import __version__

Ports: TypeAlias = Literal["signal", "physical"]

# Of the slowest pole. SPICE needs a path to ground from every node for its operating point, so a
# state that has none leaks at this rate. That is far below what a simulation can show.
_LEAK = 1e-10
_INPUT_RESISTANCE = 1e12  # In ohms: an input that is left open then reads zero.
_PINS_PER_LINE = 4


def subcircuit(system: System, stem: str, ports: Ports) -> str:
    """The text of a subcircuit that is named after `stem`."""
    if system.dt is not None:
        raise ModelError(
            f"The model is sampled (dt={system.dt}), and a SPICE subcircuit runs in continuous "
            "time. Reduce the continuous model, or write an FMU."
        )
    model = Explicit.of(system, "A SPICE subcircuit")
    is_unstable = warn_if_unstable(model, system)
    if ports == "physical":
        _check_physical_ports(model, is_unstable)

    name = identifier(stem, "model")
    states = [f"x{k + 1}" for k in range(len(model.A))]
    outputs = _pins(system, "output", "out")
    lines = [f"* {name}: {len(states)} states, written by jaxqo {__version__}"]
    if ports == "physical":
        pins = _pins(system, "input", "port")
        inputs = [f"u{k + 1}" for k in range(system.inputs)]
        driven = [f"v{k + 1}" for k in range(system.inputs)] + outputs[system.inputs :]
        lines += _pin_table(system, pins, "input", "the current into it")
        lines += _pin_table(system, pins + driven[len(pins) :], "output", "its voltage to ground")
        terminals = list(_current_sensors(pins, driven, inputs))
        pins = pins + driven[len(pins) :]
    else:
        inputs = _pins(system, "input", "in")
        driven = outputs
        lines += _pin_table(system, inputs, "input", "its voltage to ground")
        lines += _pin_table(system, outputs, "output", "its voltage to ground")
        terminals = [f"R{pin} {pin} 0 {_INPUT_RESISTANCE:g}" for pin in inputs]
        pins = inputs + outputs

    groups = [" ".join(pins[k : k + _PINS_PER_LINE]) for k in range(0, len(pins), _PINS_PER_LINE)]
    lines += [f".subckt {name} {groups[0]}", *(f"+ {group}" for group in groups[1:]), *terminals]
    lines += _dynamics(model, states, inputs)
    derivatives, elements, sizes = _derivatives(model, inputs)
    lines += elements
    nodes = states + inputs + derivatives
    for k, (node, row, form) in enumerate(zip(driven, model.rows, model.forms, strict=True), 1):
        scaled = None if form is None else form * np.outer(sizes, sizes)
        lines += _output(k, node, row * sizes, scaled, nodes)
    return "\n".join([*lines, f".ends {name}", ""])


def _check_physical_ports(model: Explicit, is_unstable: bool) -> None:
    ports = model.B.shape[1]
    if len(model.rows) < ports or any(form is not None for form in model.forms[:ports]):
        raise ModelError(
            f"Physical ports pair each of the {ports} input(s), a current or heat flow, with a "
            "linear output, the voltage or temperature at the same place. Put those outputs first."
        )
    frequency = None if is_unstable else active_frequency(model)
    if frequency is not None:
        warn(
            f"The model is not passive near {frequency:.3g} rad/s, so a circuit with it can be "
            "unstable. It is written all the same. If the full model has C = Bᵀ and a dissipative "
            "A, save galerkin(system, result.V), which stays passive.",
            StabilityWarning,
        )


def _pins(system: System, side: Side, prefix: str) -> list[str]:
    """SPICE ignores case, and the prefix keeps a pin from being taken for another node."""
    given = getattr(system, f"{side}_names") or [""] * len(port_names(system, side))
    words = [identifier(f"{prefix}_{name}", prefix).lower() for name in given]
    return distinct(f"{prefix}_{k}" if word == prefix else word for k, word in enumerate(words, 1))


def _pin_table(system: System, pins: Sequence[str], side: Side, meaning: str) -> Iterator[str]:
    for pin, title in zip(pins, port_titles(system, side), strict=True):
        yield f"* {pin}: {meaning} is the {side} {quoted(title)}"


def _current_sensors(
    pins: Sequence[str], driven: Sequence[str], inputs: Sequence[str]
) -> Iterator[str]:
    """A source of zero volts measures each pin's current, which becomes the voltage of an input."""
    for pin, behind, node in zip(pins, driven, inputs, strict=False):
        yield f"V{node} {pin} {behind} 0"
        yield f"H{node} {node} 0 V{node} 1"
        yield f"R{node} {node} 0 1"


def _currents(node: str, gains: np.ndarray, controls: Sequence[str]) -> Iterator[str]:
    """Sources that feed `Σ gain × V(control)` into a node."""
    for k in np.flatnonzero(gains).tolist():
        yield f"G{node}_{k + 1} 0 {node} {controls[k]} 0 {_number(gains[k])}"


def _dynamics(model: Explicit, states: list[str], inputs: list[str]) -> Iterator[str]:
    """Each equation is divided by its largest coefficient, so that no gain is above 1 S."""
    leak = _LEAK * pole_rates(model.A)[0]
    is_singular = bool(states) and np.linalg.matrix_rank(model.A) < len(states)
    for k, (node, row) in enumerate(zip(states, np.hstack([model.A, model.B]), strict=True)):
        rate = abs(row).max() or 1.0
        decay = max(-row[k], 0)
        row[k] += decay
        if is_singular or not decay:
            decay += leak
        yield f"C{node} {node} 0 {_number(1 / rate)}"
        yield f"R{node} {node} 0 {_number(rate / decay)}"
        yield from _currents(node, row / rate, states + inputs)


def _derivatives(model: Explicit, inputs: list[str]) -> tuple[list[str], list[str], np.ndarray]:
    """Nodes for `τ u'`, `τ² u''`, …, their inductors, and `w` over the nodes' voltages."""
    tau = 1 / np.median(pole_rates(model.A))
    nodes = list(inputs)
    elements = []
    for k in range(model.derivatives * len(inputs)):
        node = f"d{k + 1}"
        elements += [f"G{node} 0 {node} {nodes[k]} 0 1", f"L{node} {node} 0 {_number(tau)}"]
        nodes.append(node)
    orders = np.r_[np.zeros(len(model.A)), np.arange(len(nodes)) // len(inputs)]
    return nodes[len(inputs) :], elements, tau**-orders


def _output(
    number: int, pin: str, row: np.ndarray, form: np.ndarray | None, nodes: list[str]
) -> Iterator[str]:
    """Currents of about 1 A add up in 1 Ω, and an ideal source scales that sum onto the pin.

    A quadratic term is the sum of the squares of its principal coordinates.
    """
    total = f"y{number}"
    values, vectors = np.zeros(0), np.zeros((len(nodes), 0))
    if form is not None:
        values, vectors = np.linalg.eigh(symmetric_part(form))
    size = max(abs(row).max(), abs(values).max(initial=0)) or 1.0
    yield f"R{total} {total} 0 1"
    yield from _currents(total, row / size, nodes)
    for k in np.flatnonzero(abs(values) > epsilon(float) * abs(values).max(initial=0)):
        node = f"z{number}_{k + 1}"
        yield f"R{node} {node} 0 1"
        yield from _currents(node, np.sqrt(abs(values[k]) / size) * vectors[:, k], nodes)
        direction = f"0 {total}" if values[k] > 0 else f"{total} 0"
        yield f"B{node} {direction} I=V({node})*V({node})"
    yield f"E{total} {pin} 0 {total} 0 {_number(size)}"


def _number(value: float) -> str:
    return f"{value:.16e}"
