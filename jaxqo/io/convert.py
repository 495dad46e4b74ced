"""Systems to and from python-control, `scipy.signal` and pyMOR."""

from typing import Any

import numpy as np

from jaxqo._support.extras import optional_import
from jaxqo.errors import ModelError
from jaxqo.linalg.sparse.matrix import on_host
from jaxqo.models.system import LQOSystem, explicit, require_system


def to_control(system: LQOSystem, *, drop_quadratic: bool = False) -> Any:
    """A dense `control.StateSpace`. A quadratic term is an error, unless it is dropped."""
    return optional_import("control", "peers").ss(*_dense_matrices(system, drop_quadratic))


def from_control(model: Any, M: Any = None) -> LQOSystem:
    """A continuous-time python-control system, with the quadratic terms `M` added."""
    _require_continuous(model.dt)
    model = optional_import("control", "peers").ss(model)
    return LQOSystem(model.A, model.B, model.C, M, D=model.D)


def to_scipy(system: LQOSystem, *, drop_quadratic: bool = False) -> Any:
    """A dense `scipy.signal.StateSpace`; see `to_control`."""
    import scipy.signal

    return scipy.signal.StateSpace(*_dense_matrices(system, drop_quadratic))


def from_scipy(model: Any, M: Any = None) -> LQOSystem:
    """A `scipy.signal.lti`, with the quadratic terms `M` added."""
    _require_continuous(model.dt)
    model = model.to_ss()
    return LQOSystem(model.A, model.B, model.C, M, D=model.D)


def to_pymor(system: LQOSystem, *, drop_quadratic: bool = False) -> Any:
    """A pyMOR `LTIModel`, sparse where the system is; see `to_control`."""
    system = _linear_part(system, drop_quadratic)
    A, B, C, D, E = (on_host(getattr(system, name)) for name in "ABCDE")
    A, E = (X.tocsc() if hasattr(X, "tocsc") else X if X is None else X.copy() for X in (A, E))
    models = optional_import("pymor.models.iosys", "peers")
    return models.LTIModel.from_matrices(A, B.copy(), C.copy(), D.copy() if D.any() else None, E)


def from_pymor(model: Any, M: Any = None) -> LQOSystem:
    """A continuous-time pyMOR `LTIModel` or `SecondOrderModel`, with `M` added."""
    _require_continuous(model.sampling_time)
    if model.parametric:
        raise ModelError("The model has parameters; assemble its matrices at one value first.")
    model = model.to_lti() if hasattr(model, "Cv") else model
    A, B, C, D, E = (
        model.to_abcde_matrices() if hasattr(model, "to_abcde_matrices") else model.to_matrices()
    )
    return LQOSystem(A, B, C, M, D=D, E=E)


def _linear_part(system: LQOSystem, drop_quadratic: bool) -> LQOSystem:
    require_system("system", system)
    if system.M is not None and not drop_quadratic:
        raise ModelError(
            "The other library has no quadratic outputs, so the quadratic term M would be lost. "
            "Pass drop_quadratic=True to convert the linear part alone."
        )
    return system if system.M is None else system.replace(M=None)


def _dense_matrices(system: LQOSystem, drop_quadratic: bool) -> list[np.ndarray]:
    system = explicit(_linear_part(system, drop_quadratic))
    return [np.array(getattr(system, name)) for name in "ABCD"]


def _require_continuous(step: Any) -> None:
    if step:
        raise ModelError(
            f"The model is discrete-time (step {step}), and jaxqo reduces continuous ones. Convert "
            "it to continuous time first."
        )
