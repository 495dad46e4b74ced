"""Systems to and from python-control."""

from typing import Any

from jaxqo._support.extras import optional_import
from jaxqo._support.tracing import replace
from jaxqo.errors import ModelError
from jaxqo.io.interop.sections import from_polynomials
from jaxqo.io.interop.state_space import dense_matrices, system_of
from jaxqo.models.base import System
from jaxqo.models.names import Texts, checked_names, distinct
from jaxqo.models.quadratic import TermsLike
from jaxqo.models.system import LQOSystem


def to_control(system: System, *, drop_quadratic: bool = False) -> Any:
    """A dense `control.StateSpace`. A quadratic term is an error, unless it is dropped.

    Names become those of its signals, with `_` for each dot, which python-control reserves.
    """
    control = optional_import("control", "peers")
    matrices = dense_matrices(system, drop_quadratic)
    inputs = _signal_names(system.input_names, "u")
    outputs = _signal_names(system.output_names, "y")
    named = {side: names for side, names in (("inputs", inputs), ("outputs", outputs)) if names}
    return control.ss(*matrices, dt=system.dt or 0, **named)


def from_control(model: Any, M: TermsLike = None) -> LQOSystem:
    """A python-control system, with the quadratic terms `M` added. `dt=True` is taken as 1."""
    if not hasattr(model, "A") and not hasattr(model, "den"):
        raise ModelError(
            f"A {type(model).__name__} has no state-space form; pass a StateSpace or a "
            "TransferFunction."
        )
    if hasattr(model, "A"):
        system = system_of((model.A, model.B, model.C, model.D), M, model.dt)
    else:
        system = system_of(from_polynomials(model.num, model.den, bool(model.dt)), M, model.dt)
    names = checked_names(
        system,
        input_names=_chosen_names(getattr(model, "input_labels", []), "u", system.inputs),
        output_names=_chosen_names(getattr(model, "output_labels", []), "y", system.outputs),
    )
    return replace(system, **names)


def _signal_names(names: Texts, letter: str) -> list[str]:
    wanted = [name.replace(".", "_") or f"{letter}[{k}]" for k, name in enumerate(names or ())]
    return distinct(wanted)


def _chosen_names(labels: list[str], letter: str, count: int) -> list[str] | None:
    """The names of signals, without those that python-control makes up, such as `u[0]`."""
    if len(labels) != count:
        return None
    return ["" if label == f"{letter}[{k}]" else label for k, label in enumerate(labels)]
