"""`superelement`: component mode synthesis with inner vectors from the limited Gramian."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxqo._support.arrays import as_type, on_host, shareable_zeros, to_device, to_host
from jaxqo._support.checks import checked_tolerance, count, real_array
from jaxqo._support.limits import MAX_SCHUR_STATES, singular_value_tolerance
from jaxqo._support.threads import one_pool
from jaxqo._support.tracing import has_tracer, pytree, replace, static
from jaxqo._support.types import Array, MatrixLike
from jaxqo.balancing.results import Info
from jaxqo.errors import (
    AccuracyWarning,
    ConvergenceWarning,
    IntervalError,
    ModelError,
    OptionError,
    OrderWarning,
    warn,
)
from jaxqo.intervals import Interval, working_interval
from jaxqo.linalg.small import epsilon, symmetric_part
from jaxqo.models.base import require_system
from jaxqo.models.damping import ModalDamping
from jaxqo.models.names import checked_labels, with_ports_of
from jaxqo.models.second_order import SecondOrderSystem, require_no_empty_rows
from jaxqo.preparation.first_order import damping_matrix
from jaxqo.reduction.results import Reduction
from jaxqo.substructures.accuracy import Errors
from jaxqo.substructures.condensation import Part
from jaxqo.substructures.congruence import (
    LINEAR_OUTPUTS,
    given,
    on_basis,
    outputs_of,
    projected_outputs,
)
from jaxqo.substructures.enrichment import Basis, Gramian
from jaxqo.substructures.response import Band

# The rich basis must hold the response this much better than the vectors that are kept, for it to
# tell which they are and what they miss.
_RICHER = 10
_RESOLVED = 1e-9  # Of the response. The Gramian holds squares, so it cannot tell smaller parts.
_STALLED_STEPS = 12  # Steps in which a small residual does not halve: it is then rounding.
_SMALL_RESIDUAL = 1e-6
_MAX_SENSORS = 8  # Linear outputs that also act as loads. More would crowd out the interface.
_MASSLESS = 1e-10  # Of the largest flexibility. A mode below it is not scaled up to unit mass.


@pytree
class Superelement(Reduction):
    """The `Reduction` that `superelement` returns.

    `V` and `W` are both `diag(basis, basis)`, and `solver` is `None`. `singular_values` are the
    roots of the Gramian's eigenvalues, for the vectors that follow the static deflections.
    `info.error` is measured whether or not `error` was given.

    Attributes:
        interface: The equations that the first coordinates of `rom` are.
    """

    interface: tuple[int, ...] = static(default=())
    _supports: tuple[int, ...] = static(default=())  # Further equations that are kept as they are.

    @property
    def basis(self) -> Array:
        """The part's displacements are about `basis @ q_r`, and `rom` is the projection on it."""
        rows, columns = self.V.shape
        return self.V[: rows // 2, : columns // 2]

    @property
    def vectors(self) -> int:
        """The number of inner coordinates."""
        return self.rom.order // 2 - len(self.interface)

    def project(self, x0: MatrixLike) -> Array:
        """The reduced state with the same interface motion that is nearest in strain energy."""
        states = real_array("x0", x0, self.V.dtype)
        if states.ndim not in (1, 2) or len(states) != len(self.V):
            raise ModelError(
                f"x0 has shape {states.shape}; it must have the model's {len(self.V)} states as "
                "rows."
            )
        kept = np.array(self.interface + self._supports)
        dual = cast(Array, self._dual).T
        halves = [
            (half[kept], jnp.matmul(dual, half, precision="highest"))
            for half in jnp.split(states, 2)
        ]
        return jnp.concatenate([*halves[0], *halves[1]])


def superelement(
    structure: SecondOrderSystem,
    interface: Sequence[int] | Array,
    interval: Interval,
    *,
    vectors: int | None = None,
    error: float | None = None,
) -> Superelement:
    """Reduce a part so that it can be joined to others: `q = T q_b + Φ η`.

    The interface coordinates `q_b` stay physical. `T` holds the constraint modes, as in the method
    of Craig and Bampton, so statics and rigid-body motion are exact. `Φ` holds the static
    deflections under the part's own loads, and then the leading directions of the band's Gramian
    of the part with its interface fixed, driven by the interface's inertia and by those loads.

    The choice of vectors needs concrete values. To differentiate, use `galerkin` on `basis`.

    Args:
        structure: The part, which may be free. If the interface leaves it a mechanism, one inner
            coordinate is spent on each.
        interface: The equations to keep, counted from 0, or a mask of them.
        interval: A `FrequencyBand` with a finite top.
        vectors: The number of inner coordinates, and the most if `error` is given too. With 0,
            this is Guyan's static condensation.
        error: Take the fewest inner vectors found that keep the relative error below this at every
            frequency of the band. It covers the dynamic stiffness for all motions of the
            interface, each taken at unit energy, and the part's own loads and outputs.

    Example:
        >>> K = 2 * np.eye(30) - np.eye(30, k=1) - np.eye(30, k=-1)
        >>> chain = jq.SecondOrderSystem(np.eye(30), jq.Rayleigh(0.01), K, K[9], K[9])
        >>> superelement(chain, [0, 29], jq.FrequencyBand(0, 0.3), vectors=5).rom.mass.shape
        (7, 7)
    """
    _require_concrete_structure(structure, interval)
    equations = _checked_interface(interface, structure.order // 2)
    band = _checked_band(interval)
    error = checked_tolerance(error, "error")
    if vectors is None and error is None:
        raise OptionError("Say how far to reduce: pass vectors= or error=.")
    if not (isinstance(vectors, int | np.integer) and vectors == 0) and vectors is not None:
        vectors = count("vectors", vectors)

    with on_host(), one_pool():
        whole = as_type(to_host(structure), np.float64)
        require_no_empty_rows(whole)
        whole = _with_own_damping(whole, error)
        part = Part.of(whole, equations)
        modal = _left_for_modes(vectors, len(part.boundary) - len(equations))
        basis = Basis(part, band, np.asarray(whole.B), _sensors(whole, part))
        found = _search(whole, basis, modal, error)
        _warn_about(found, whole, modal, error)
        result = _finished(whole, found, equations, interval)
        result = as_type(result, structure.dtype)
    return replace(to_device(result), interval=interval, info=result.info)


def _require_concrete_structure(structure: Any, interval: Any) -> None:
    require_system("structure", structure)
    if not isinstance(structure, SecondOrderSystem):
        raise ModelError(
            "A superelement is made from a SecondOrderSystem, not from a first-order model. Give "
            "the mass, damping and stiffness, or use reduce."
        )
    if has_tracer(structure, interval):
        raise OptionError(
            "superelement chooses its vectors from concrete values, so it cannot run under jit, "
            "vmap or grad. Call it once outside, and use galerkin(structure, part.basis) inside."
        )


def _checked_interface(interface: Any, size: int) -> np.ndarray:
    if has_tracer(interface):
        raise OptionError("interface sets array shapes, so it cannot be traced; make it static.")
    try:
        equations = np.atleast_1d(interface)
    except ValueError:  # A ragged list.
        equations = np.zeros(0)
    if equations.dtype == bool and equations.shape == (size,):
        equations = np.flatnonzero(equations)
    if equations.ndim != 1 or not equations.size or equations.dtype.kind not in "iu":
        raise OptionError(
            "interface must list at least one equation by its index, or be a mask with an entry "
            "for each. For a node's direction, use export.index(node, direction)."
        )
    outside = equations[(equations < 0) | (equations >= size)]
    if outside.size:
        raise OptionError(f"interface has the equation {outside[0]}; choose from 0 to {size - 1}.")
    values, counts = np.unique(equations, return_counts=True)
    if counts.max() > 1:
        raise OptionError(f"interface has the equation {values[counts.argmax()]} twice; drop one.")
    return equations.astype(int)


def _checked_band(interval: Interval | None) -> Band:
    limit = working_interval(interval, np.float64)
    lower, upper = (np.atleast_1d(np.asarray(end, float)) for end in limit.ends)
    if limit.is_time or not np.isfinite(upper).all():
        raise IntervalError(
            f"A superelement needs a FrequencyBand with a finite top, not {interval}, since its "
            "dynamic stiffness grows without limit. Give the frequencies that the loads hold."
        )
    return Band(lower, upper)


def _with_own_damping(structure: SecondOrderSystem, error: float | None) -> SecondOrderSystem:
    """Modal damping belongs to all modes of the free part, so it is formed where that is cheap."""
    if not isinstance(structure.damping, ModalDamping):
        return structure
    if structure.order // 2 <= MAX_SCHUR_STATES:
        with on_host(False):
            matrix = damping_matrix(structure)
        return replace(structure, damping=np.asarray(matrix, float))
    if error is not None:
        warn(
            "The superelement applies ModalDamping to its own modes, since the part is too large "
            "to find all of its modes. error= does not cover that; Rayleigh damping is exact.",
            AccuracyWarning,
        )
    return structure


def _left_for_modes(vectors: int | None, supports: int) -> int | None:
    if vectors is None:
        return None
    if vectors < supports:
        raise OptionError(
            f"With its interface held, the part can still move freely in {supports} way(s), and "
            f"each takes an inner vector. Pass vectors={supports} or more, or extend the interface."
        )
    return vectors - supports


def _sensors(structure: SecondOrderSystem, part: Part) -> np.ndarray:
    """A few linear outputs as loads. By reciprocity, their errors then become of second order."""
    outputs = outputs_of(structure)
    rows = np.vstack([outputs[name] for name in LINEAR_OUTPUTS if outputs[name] is not None])
    rows = rows[rows[:, part.inner].any(1)]
    return np.asarray(rows[: 0 if len(rows) > _MAX_SENSORS else None].T)


class _Found(NamedTuple):
    """The outcome of the search. `statics` of the `vectors` are static deflections."""

    errors: Errors
    vectors: int
    statics: int
    converged: bool
    error: float
    output_errors: np.ndarray


def _search(
    structure: SecondOrderSystem, basis: Basis, most: int | None, goal: float | None
) -> _Found:
    """Enrich the basis and choose a count in turn, until the basis is rich enough for the count."""
    statics = basis.statics if most is None or basis.statics <= most else 0
    # The error of the dynamic stiffness is about the square of the response's.
    vectors = most if goal is None else None
    target = np.sqrt(goal or 1) / _RICHER**2
    while True:
        gramian, is_exhausted = _enrich(basis, statics, vectors, target)
        rich = np.hstack([basis.constraint_modes, basis.vectors.T])
        errors = Errors(basis, gramian, projected_outputs(structure, rich))
        chosen = basis.rank if most is None else min(most, basis.rank)
        if goal is not None:
            chosen = _fewest(errors.worst, goal, statics, chosen)
        is_resolved = _RICHER * basis.residual <= gramian.discarded(chosen)
        if is_resolved or is_exhausted or goal is None:
            break
        target = max(gramian.discarded(chosen) / _RICHER, basis.residual / _RICHER**2) / 2

    of_stiffness, of_outputs = errors.of(chosen)
    error = max(of_stiffness, float(of_outputs.max()))
    unresolved = basis.residual / (gramian.discarded(0) or 1)
    if not is_resolved:
        error = max(error, unresolved)
    converged = bool(is_resolved or unresolved <= singular_value_tolerance(float))
    return _Found(errors, chosen, statics, converged, error, of_outputs)


def _enrich(basis: Basis, statics: int, vectors: int | None, target: float) -> tuple[Gramian, bool]:
    """Grow the basis until it serves so many `vectors`, or else until its residual is `target`.

    Also tell whether it can grow no further.
    """
    residuals = []
    while True:
        added = basis.grow()
        if basis.rank == len(basis.part.inner):
            basis.residual = 0.0
        residuals.append(basis.residual)
        gramian = basis.gramian(statics)
        size = gramian.discarded(0)
        has_stalled = len(residuals) > _STALLED_STEPS and (
            residuals[-_STALLED_STEPS] / 2 < basis.residual < _SMALL_RESIDUAL * size
        )
        if not added or has_stalled or basis.residual <= _RESOLVED * size:
            basis.fill(vectors or 0)
            return basis.gramian(statics), True
        if vectors is not None:
            target = gramian.discarded(vectors) / _RICHER
        if basis.residual <= target:
            return gramian, False


def _fewest(error_of: Callable[[int], float], goal: float, low: int, high: int) -> int:
    """The lowest count that bisection finds to meet the goal, or else `high`."""
    while low < high:
        middle = (low + high) // 2
        if error_of(middle) <= goal:
            high = middle
        else:
            low = middle + 1
    return high


def _warn_about(
    found: _Found, structure: SecondOrderSystem, most: int | None, goal: float | None
) -> None:
    basis = found.errors.basis
    if not found.converged:
        warn(
            "The part's inner response did not converge, so the superelement may be inaccurate. "
            "Check the stiffness for rounded entries or very stiff links.",
            ConvergenceWarning,
        )
    if goal is not None and found.error > goal:
        remedy = "allow more vectors" if found.vectors == most else "ask for less"
        warn(
            f"The superelement's error is {found.error:.1e}, above error={goal:g}; {remedy}.",
            AccuracyWarning,
        )
    if goal is None and found.vectors != most:
        warn(
            f"The part has only {found.vectors} inner modes, so the superelement keeps them all.",
            OrderWarning,
        )
    looks_inside = structure.M is not None or np.asarray(structure.C)[:, basis.part.inner].any()
    if most and found.statics < basis.statics and looks_inside:
        warn(
            f"The part's own loads have {basis.statics} static deflections, and there are too few "
            "inner vectors to hold them. Statics are exact at the interface alone; ask for more.",
            AccuracyWarning,
        )


def _finished(
    structure: SecondOrderSystem, found: _Found, interface: np.ndarray, interval: Interval
) -> Superelement:
    """The superelement, whose inner coordinates are fixed-interface modes of unit mass."""
    basis = found.errors.basis
    gramian = found.errors.gramian
    part = basis.part
    small = gramian.model.on(gramian.directions[:, : found.vectors])
    floor = _MASSLESS * small.flexibilities.max(initial=0) or 1.0
    scale = np.maximum(small.flexibilities, floor) ** -0.5
    modes = gramian.model.shapes @ small.shapes * scale
    change = scipy.linalg.block_diag(np.eye(len(part.boundary)), modes)
    shapes = basis.vectors.T @ modes

    mass, stiffness, *damping = (
        symmetric_part(change.T @ X @ change) if whole.is_symmetric else change.T @ X @ change
        for X, whole in zip(basis.matrices, part.coefficients, strict=True)
    )
    rom = SecondOrderSystem(
        mass,
        damping[0] if damping else structure.damping,
        stiffness,
        np.vstack([basis.constraint_modes.T @ structure.B, shapes.T @ structure.B]),
        D=structure.D,
        **given(on_basis(found.errors.outputs, change)),
    )
    labels = _interface_labels(structure, interface)
    rom = replace(with_ports_of(rom, structure), labels=labels)

    V = shareable_zeros((structure.order, rom.order))
    for half in (V[: part.size, : len(mass)], V[part.size :, len(mass) :]):
        np.concatenate([basis.constraint_modes, shapes], 1, out=half)
    inner = stiffness[len(part.boundary) :, len(part.boundary) :]
    dual = (part.stiffness.T @ shapes) @ np.linalg.inv(inner).T
    info = Info(
        converged=found.converged,
        error_estimate=basis.residual / (gramian.discarded(0) or 1),
        stable=_is_dissipative(part, damping) or None,
        order=rom.order,
        error=found.error,
        output_errors=found.output_errors,
        backend=part.factors.backend if part.factors else None,
    )
    equations = tuple(interface.tolist())
    supports = tuple(part.boundary[len(interface) :].tolist())
    no_solver = cast(Any, None)
    return Superelement(
        rom, gramian.values, V, V, no_solver, interval, info, dual, equations, supports
    )


def _interface_labels(structure: SecondOrderSystem, interface: np.ndarray) -> Any:
    if structure.labels is None:
        return None
    labels = [structure.labels[k] if k < len(structure.labels) else None for k in interface]
    return checked_labels(labels, len(interface))


def _is_dissipative(part: Part, damping: list[Array]) -> bool:
    """Whether the form of the matrices shows that no motion grows. A congruence keeps that form."""
    if not all(X.is_symmetric for X in part.coefficients[:2]):
        return False
    if not damping:
        return True
    values = np.linalg.eigvalsh(symmetric_part(damping[0]))
    return bool(values[0] >= -np.sqrt(epsilon(float)) * abs(values).max())
