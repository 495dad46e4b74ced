"""A concrete model, made ready to measure many reduced models against."""

import copy
import functools
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from jaxqo._support.arrays import as_type, on_host, to_host
from jaxqo._support.checks import memory_limit
from jaxqo._support.limits import MAX_DENSE_STATES, MAX_EIGENVECTOR_STATES, MAX_LAST_RESORT_STATES
from jaxqo._support.tracing import replace
from jaxqo._support.types import Array
from jaxqo.analysis.joint import joint_errors
from jaxqo.analysis.kernels import Grid, Kernels, has_norm
from jaxqo.analysis.modal import ModalForm
from jaxqo.intervals import working_interval
from jaxqo.intervals.band import Unlimited
from jaxqo.intervals.base import Interval
from jaxqo.linalg.pencil.layouts import DenseLayout
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.pencil.spectrum import has_cheap_poles, poles, typical_rate
from jaxqo.linalg.small import epsilon, frobenius
from jaxqo.models.quadratic import Outputs
from jaxqo.models.realization import Realization, idle_states
from jaxqo.preparation.coordinates import equilibrated_units, in_coordinates
from jaxqo.preparation.discrete import continuous_problem, is_finite_sum
from jaxqo.preparation.prepared import Prepared
from jaxqo.solvers.krylov.basis import grown_basis
from jaxqo.solvers.quadrature.panels import Rule
from jaxqo.solvers.quadrature.poles import rule_around
from jaxqo.solvers.quadrature.solver import Quadrature

_SURROGATE = 1e-11  # The accuracy that a large model's projection is grown to.
_MAX_ENTRIES = 4e7  # Of the samples, which then take 320 MB.
_UNITS_MARGIN = 10  # One solve is a rough guide, so only so clear a loss undoes equilibration.
_MAX_PANELS = 512  # Of a rule whose samples each need a solve.
_MAX_STEPS = 2**17  # Of a discrete model, each of which is a turn of a Python loop.
_MANY_INPUTS = 16  # Each adds a column for every sample, and from here on a Gramian costs less.
_CLEAR = 300  # An error this many times the samples' rounding is trusted.


def krylov_surrogate(
    model: Realization, interval: Interval, tol: float
) -> tuple[Realization, float]:
    """A small model with the same state response on the interval, and its relative error."""
    if is_finite_sum(model, interval):
        interval = Unlimited()
    problem = continuous_problem(model, interval)
    unobserved = replace(problem, C=0 * problem.C[:1], M=(), supports=())
    found = grown_basis(unobserved, tol, min(1536, memory_limit() // (64 * model.size)))
    V = np.ascontiguousarray(found.rows[: max(found.rank, 1)].T)
    # A column of zeros becomes a state that is stable in either time base.
    A = V.T @ model.pencil.apply(V) - idle_states(V) / 2
    E = V.T @ model.pencil.mass(V) + idle_states(V)
    if found.rank and not model.is_discrete:
        A = A + found.correction
    return model.changed(Operator(A, E, DenseLayout()), V.T @ model.B, V), found.error


def equilibrated(model: Realization) -> Realization:
    """The model with its states and equations scaled by powers of two."""
    if model.pencil.is_in_schur_form:  # Its basis is orthonormal already.
        return model
    return in_coordinates(Prepared(model), equilibrated_units(model)).model


class _Samples(NamedTuple):
    """Samples and outputs of all states, and how far rounding may move the kernels."""

    Z: Array
    outputs: Outputs
    noise: float


def _in_better_units(model: Realization, interval: Interval) -> Realization:
    """The equilibrated model, unless its outputs see far less of its states than the given one's.

    Errors are controlled in the norm of the state. Equilibration sees only the matrices, and can
    make some states of a triangular model so small that this norm overlooks them.
    """
    scaled = equilibrated(model)
    if scaled is model or model.size > MAX_DENSE_STATES:
        return scaled

    def gross_norm(candidate: Realization, point: complex) -> float:
        problem = continuous_problem(candidate, Unlimited())
        X = problem.operator.factor(point).solve(problem.B)
        return _gross_norm(np.hstack([X.real, X.imag]), candidate.outputs)

    if model.is_discrete:
        point = 0.6 + 0.8j
    else:
        point = (0.6 + 0.8j) * max(
            interval.rates() or [float(typical_rate(scaled.pencil, scaled.B))]
        )
    return model if _UNITS_MARGIN * gross_norm(model, point) < gross_norm(scaled, point) else scaled


class Reference:
    """Samples come from eigenvectors where those serve, and from direct solves otherwise.

    Args:
        model: The full model.
        interval: Where errors count.
        direct: Whether to take every sample from a solve with the model as it is given.
        tol: The relative accuracy of the projection that stands for a large model.
        feedthrough: Whether a difference in `D` counts. It has a norm in a bounded band alone.
        rough: Whether two digits will do, as for ranking models.
        whole: Whether `D` is part of the norm. It always is under a spectrum, and for the
            acceleration of a modal model in a band.
        in_modes: Whether all models are in modal states, whose units need no equilibration.

    Attributes:
        model: The model that is sampled: the given one, or the projection of a large one.
        form: Its eigenvectors, if they are affordable.
        resolved: Whether all grids so far had room to resolve the responses.
        has_sampled: Whether any error so far came from samples, and not from a Gramian.
    """

    def __init__(
        self,
        model: Realization,
        interval: Interval,
        direct: bool = False,
        tol: float = _SURROGATE,
        feedthrough: bool = False,
        rough: bool = False,
        whole: bool = False,
        in_modes: bool = False,
    ):
        self.in_modes = in_modes
        self.direct = direct
        self.rough = rough
        self.whole = whole or interval.is_spectrum or model.outputs.derivative is not None
        self.feedthrough = feedthrough or self.whole
        self.resolved = True
        self.has_sampled = False
        self._tol = tol
        self._kernels: Kernels | None = None
        self._joint_norms: np.ndarray | None = None
        self._noise = 0.0
        self._gross = 0.0
        self._projection_error = 0.0
        with on_host():
            self.given, self.interval = as_type(to_host((model, interval)), np.float64)
            if interval.is_endless_time and not np.any(interval.ends[0]):
                self.interval = working_interval(None, float)
            self.model = self.given if in_modes else _in_better_units(self.given, self.interval)
            if self._needs_projection():
                small, error = krylov_surrogate(self.model, self.interval, max(tol, _SURROGATE))
                if error < max(30 * tol, _SURROGATE**0.5):
                    self.model = small
                    self._projection_error = error
            self.form = self._modal(self.model)

    def for_inputs(self, columns: slice, scale: float = 1.0) -> "Reference":
        """The same for some columns of `B`, with no new projection or eigenvectors."""
        other = copy.copy(self)
        for cached in ("_exact", "is_costly"):
            vars(other).pop(cached, None)
        other._kernels = None
        other._joint_norms = None
        other.given = self.given.with_inputs(columns, scale)
        other.model = self.model.with_inputs(columns, scale)
        if self.form is not None:
            other.form = replace(self.form, inflow=self.form.inflow[..., columns] * scale)
        return other

    def kernels(self, *others: Realization) -> Kernels:
        """On a grid that also resolves these other models, and their like."""
        if others or self._kernels is None:
            with on_host():
                grid = self._grid(as_type(to_host(others), np.float64))
                Z, outputs, self._noise = self._samples(grid, self.model, self.form)
                self._gross = _gross_norm(Z, outputs)
                self._kernels = Kernels.of(grid, Z, outputs, self.feedthrough, self.whole)
        return self._kernels

    def grid(self) -> Grid:
        """One that resolves the model."""
        with on_host():
            return self._grid(())

    def norms(self) -> np.ndarray:
        """The H2 norm of each output, accurate relative to their sum."""
        if self._joint_norms is not None:
            return self._joint_norms
        with on_host():
            norms = np.asarray(self.kernels().norms())
            if self.direct or frobenius(norms) * max(1e-8, _CLEAR * self._tol) > self._noise:
                return norms
            return self._exact.norms()

    def gross_norm(self) -> float:
        """About the norm that the outputs would have if all states were equally excited."""
        self.kernels()
        return self._gross

    def errors(self, other: Realization, exact: bool = False) -> np.ndarray:
        """The H2 error of each output. Unless `exact`, a sharp spurious resonance can be missed."""
        with on_host():
            other = as_type(to_host(other), np.float64)
            other = other if self.in_modes else equilibrated(other)
            if (
                self.is_costly
                and not self.direct
                and (errors := self.joint_errors(other)) is not None
            ):
                return errors
            self.has_sampled = True
            kernels = self.kernels(other) if exact else self.kernels()
            Z, outputs, noise = self._samples(kernels.grid, other, self._modal(other))
            errors = np.asarray(kernels.distances(Z, outputs))
            if exact and not self.direct and frobenius(errors) < _CLEAR * (noise + self._noise):
                closer = self._exact.errors(other, exact)
                return closer if self._exact.resolved else errors
            return errors

    def joint_errors(self, other: Realization) -> np.ndarray | None:
        """The errors from the Gramian of both models, unless that is too large or cancels."""
        model = self.model
        if model.kept is not None or other.kept is not None or model.size > MAX_LAST_RESORT_STATES:
            return None
        if self.feedthrough and not np.array_equal(model.outputs.D, other.outputs.D):
            return None
        if self.whole and np.any(model.outputs.D):
            return None
        errors, norms, gramian_error = joint_errors(model, other, self.interval)
        if is_finite_sum(model, self.interval) and not np.isfinite(errors).all():
            return np.full(len(errors), np.inf)  # An unstable model overflows.
        if not frobenius(errors) > 100 * np.sqrt(gramian_error) * frobenius(norms):
            return None
        # The errors of a model that grows are large enough to swamp the other's norm.
        if frobenius(errors) < 10 * frobenius(norms):
            self._joint_norms = np.asarray(norms)
        return np.asarray(errors)

    @functools.cached_property
    def is_costly(self) -> bool:
        """Whether a model's samples would cost more than a dense Gramian."""
        if is_finite_sum(self.model, self.interval):
            # A step of the reduced model costs about as much as 10⁵ multiplications in a product.
            return self._step_count() > min(_MAX_STEPS, 1000 + self.model.size**3 / 1e3)
        if self.model.size > MAX_EIGENVECTOR_STATES or self.model.pencil.is_in_schur_form:
            return False
        return self.model.B.shape[1] > _MANY_INPUTS or not self.has_room()

    def responses(self, frequencies: np.ndarray) -> np.ndarray:
        """The states of `model` for these frequencies, `(len(frequencies), n, m)`."""
        model = self.model
        with on_host():
            if self.form is not None and self.form.is_reliable and not model.is_discrete:
                return self.form.responses(1j * frequencies)
            points = 1j * frequencies if model.dt is None else np.exp(1j * frequencies * model.dt)
            return np.stack([model.pencil.factor(s).solve(model.B) for s in points])

    def has_room(self) -> bool:
        """Whether the samples that resolve the model are known beforehand, and few enough."""
        with on_host():
            if is_finite_sum(self.model, self.interval):
                return self._step_count() <= self._max_steps()
            return self._laid_out([self.form]) is not None

    def _needs_projection(self) -> bool:
        if self.model.size <= MAX_EIGENVECTOR_STATES or self.direct:
            return False
        if is_finite_sum(self.model, self.interval):
            return False
        return self.interval.needs_stability or not self.model.pencil.is_block_diagonal

    @functools.cached_property
    def _exact(self) -> "Reference":
        """A slower reference, for errors that are too small for this one."""
        direct = self._projection_error < 30 * _SURROGATE or self._tol <= _SURROGATE
        return Reference(
            self.given, self.interval, direct, feedthrough=self.feedthrough, whole=self.whole
        )

    @functools.cached_property
    def _warped(self) -> Interval:
        return continuous_problem(self.model, self.interval).interval

    def _modal(self, model: Realization) -> ModalForm | None:
        # A projection may be somewhat larger than the models that are not projected.
        affordable = model.size <= MAX_EIGENVECTOR_STATES + 400 or has_cheap_poles(model.pencil)
        if is_finite_sum(model, self.interval) or not affordable:
            return None
        return ModalForm(as_type(continuous_problem(model, self.interval), np.float64))

    def _laid_out(self, forms: Sequence[ModalForm | None]) -> Rule | None:
        if any(form is None or not np.isfinite(form.poles).all() for form in forms):
            return None
        found = [form.own_poles for form in forms if form]
        kept = self.model.kept
        discrete = self.model.is_discrete
        if kept is not None and kept.poles and has_norm(kept, self.interval, discrete):
            own = np.linalg.eigvals(kept.A[kept.algebraic :, kept.algebraic :])
            found.append((own - 1) / (own + 1) if discrete else own)
        if discrete and self.feedthrough:  # The bilinear map gives a constant this pole.
            found.append(np.array([-1.0]))
        budget = _MAX_PANELS if self.direct else int(_MAX_ENTRIES / 32 / max(self.model.B.size, 64))
        return rule_around(np.concatenate(found), self._warped, budget)

    def _grid(self, others: Sequence[Realization]) -> Grid:
        models = [self.model, *others]
        if is_finite_sum(self.model, self.interval):
            return Grid(self.interval, None, self._steps(models), self.model.dt)
        forms = [self.form, *map(self._modal, others)]
        rule = self._laid_out(forms)
        untested = [
            continuous_problem(model, self.interval)
            for model, form in zip(models, forms, strict=True)
            if rule is None or form is None or not self._trusts_poles_of(form)
        ]
        if untested:
            budget = _MAX_PANELS + (0 if rule is None else len(rule.panels))
            quadrature = Quadrature(tol=epsilon(float) ** 0.6, nodes=16, max_panels=budget)
            rule = rule or quadrature.first_rule(untested[0])
            for problem in untested:
                rule = quadrature.refine(rule, problem, problem.operator, problem.B)[0]
            self.resolved &= len(rule.panels) < budget + self.interval.extra_panels - 1
        return Grid(self.interval, rule, dt=self.model.dt)

    def _trusts_poles_of(self, form: ModalForm) -> bool:
        """A rule around the poles resolves each mode, and not what remains where modes cancel."""
        return not form.is_misplaced and (self.rough or not form.may_cancel)

    def _sample_ranges(self) -> tuple[np.ndarray, np.ndarray]:
        first, last = self.interval.samples(cast(float, self.model.dt))
        return np.asarray(first), np.asarray(last)

    def _max_steps(self) -> float:
        return float(
            self._sample_ranges()[0].min() + min(_MAX_STEPS, _MAX_ENTRIES // self.model.B.size)
        )

    def _step_count(self, *others: Realization) -> float:
        """Samples up to the interval's end, or to where all responses have died out."""
        first, last = self._sample_ranges()
        lifetime = max([self._own_lifetime, *map(_lifetime, others)])
        return float(min(first.min() + lifetime, last.max()))

    @functools.cached_property
    def _own_lifetime(self) -> float:
        return _lifetime(self.model)

    def _steps(self, models: Sequence[Realization]) -> tuple[tuple[int, int], ...]:
        first, last = self._sample_ranges()
        needed = self._step_count(*models[1:])
        self.resolved &= needed <= self._max_steps()
        last = np.minimum(last, min(needed, self._max_steps()))
        return tuple((int(a), int(b)) for a, b in zip(first, last, strict=True) if a < b)

    def _samples(self, grid: Grid, model: Realization, form: ModalForm | None) -> _Samples:
        if self.direct or form is None or grid.rule is None or not form.is_reliable:
            Z = grid.states(model)[0]
            noise = np.zeros((model.size, 1))
        else:
            Z, noise = form.samples(grid.rule, self._warped)
        sizes = np.linalg.norm(Z, axis=1, keepdims=True)
        if model is self.model:
            noise = noise + self._projection_error * np.linalg.norm(sizes) / len(Z) ** 0.5
        moved = frobenius(model.outputs.C * noise.T)
        for M in model.outputs.M:
            if M is not None:
                moved = moved + 2 * frobenius(sizes * (M @ noise))
        return _Samples(*grid.with_kept(model, Z), float(moved))


def _gross_norm(Z: Array, outputs: Outputs) -> float:
    even = np.full((len(Z), 1), frobenius(Z) / len(Z) ** 0.5)
    quadratic = (frobenius(even * (M @ even)) for M in outputs.M if M is not None)
    return float(sum(quadratic, frobenius(outputs.C * even.T)))


def _lifetime(model: Realization) -> float:
    """The samples in which a discrete model's response falls by e⁻⁶⁰, after any pure delay."""
    radius = abs(poles(model.pencil)).max() if has_cheap_poles(model.pencil) else 1
    return float(2 * model.size - 60 / np.log(np.clip(radius, 1e-9, 1 - 1e-12)))
