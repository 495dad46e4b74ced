"""`reduce` for a family: one pair of bases for the whole box, and every term projected on it."""

import warnings
from typing import Any, cast

import numpy as np
import scipy.linalg

from jaxqo._support.arrays import as_type, on_host, to_device, to_host
from jaxqo._support.progress import progress_bar
from jaxqo._support.tracing import is_traced, replace
from jaxqo.balancing.gramians import gramians
from jaxqo.balancing.options import Options
from jaxqo.errors import (
    AccuracyWarning,
    ConvergenceWarning,
    IntervalError,
    JaxqoWarning,
    OptionError,
    OrderWarning,
    StabilityWarning,
    warn,
)
from jaxqo.intervals import Interval, working_interval
from jaxqo.linalg.small import symmetric_part
from jaxqo.linalg.sparse.cache import backends_used, cached_factors
from jaxqo.models.base import System, mass_times
from jaxqo.models.system import LQOSystem
from jaxqo.parametric.box import Box, point_in_words
from jaxqo.parametric.compression import Choice
from jaxqo.parametric.family import ParametricSystem
from jaxqo.parametric.measure import MASSLESS
from jaxqo.parametric.projection import Projector, weighted
from jaxqo.parametric.results import FamilyInfo
from jaxqo.parametric.search import Outcome, Search
from jaxqo.parametric.snapshots import Member
from jaxqo.parametric.space import Space
from jaxqo.preparation.discrete import checked_for_step
from jaxqo.reduction.results import Reduction
from jaxqo.solvers.plan import Weights

_TRUSTED = 0.3  # The share of the error up to which the reference's own may go.
_NEGLIGIBLE = 1e-9  # A reference that is this accurate is not doubted, however small the error.
_NAMED_POINTS = 3  # In a warning.


def reduce_family(
    family: ParametricSystem,
    interval: Interval | None,
    balancing: dict[str, Any],
    truncating: dict[str, Any],
) -> Reduction:
    """Reduce with the arguments of `Options.checked` and of `Options.truncating`."""
    if is_traced(family, interval):
        raise OptionError(
            "A family is reduced on concrete values. Call reduce outside jit, vmap and grad, and "
            "use result.rom inside them."
        )
    with on_host(), cached_factors():
        family = to_host(family)
        centre = family.member(family.centre)
        options = to_host(Options.checked(centre, interval, **balancing).truncating(**truncating))
        _require_supported(family, options)
        limit = to_host(working_interval(interval, np.float64))
        if family.dt is not None:
            checked_for_step(limit, family.dt)
        if limit.inputs not in (None, family.inputs):
            raise IntervalError(
                f"The spectrum has densities for {limit.inputs} inputs, and the family has "
                f"{family.inputs}. Give one for each input, or one for all."
            )

        projector = Projector(family)
        with progress_bar("Reducing the family") as bar, warnings.catch_warnings():
            # Trial members may be poor; what the result lacks is said below.
            warnings.simplefilter("ignore", JaxqoWarning)
            warnings.simplefilter("ignore", scipy.linalg.LinAlgWarning)
            counted = weighted(projector.family, _weights(centre, options))
            space = Space(projector, counted, limit, options.match_steady_state)

            def tick() -> None:
                bar.set_postfix_str(f"{space.basis.shape[1]} directions", refresh=False)
                bar.update()

            outcome = Search(space, options, bool(balancing["preserve_stability"]), tick).run()
            result = _finished(family, centre, space, outcome, options)
    _warn_about(result.info, options, family)
    return result


def _require_supported(family: ParametricSystem, options: Options) -> None:
    refused = {
        "solver": (options.solver is not None, "it finds its basis by direct solves"),
        "initial": (options.initial is not None, "add E x0 as a column of B"),
        'unstable="keep"': (options.keep_unstable, "use a finite TimeInterval or a FrequencyBand"),
    }
    for name, (is_given, remedy) in refused.items():
        if is_given:
            raise OptionError(f"A family is reduced without {name}; {remedy}.")
    if family.kind is LQOSystem and options.second_order:
        raise OptionError("second_order=True needs a family of SecondOrderSystems.")
    if family.kind is not LQOSystem and (options.order or 0) % 2:
        raise OptionError(
            "A family of structures stays of second order, with two states for each coordinate, "
            f"so the order must be even, not {options.order}."
        )


def _weights(centre: System, options: Options) -> Weights | None:
    """Those that were given. Equal ones are found at the centre, and serve the whole box."""
    given: dict[str, Any] = {
        "input_weights": "equal" if options.equal_inputs else options.input_weights,
        "output_weights": "equal" if options.equal_outputs else options.output_weights,
    }
    if options.equal_inputs or options.equal_outputs:
        found = gramians(centre, options.given_interval, **given)._balanced.prepared.weights
        return as_type(to_host(found), np.float64)
    sizes = (centre.inputs, centre.outputs)
    pairs = zip(given.values(), sizes, strict=True)
    return Weights(*(np.ones(size) if w is None else np.asarray(w, float) for w, size in pairs))


def _finished(
    given: ParametricSystem, centre: System, space: Space, outcome: Outcome, options: Options
) -> Reduction:
    """The small family in the user's units and type, with its bases and its `info`."""
    V, W, masses = _normalised(space, outcome.choice)
    basis = space.basis[:, : len(V)]  # It has grown since.
    V = basis @ V
    W = None if W is None else basis @ W
    rom = space.projector.projected(space.projector.family, V, W)
    rom = rom.with_terms(as_type(_with_exact_mass(rom, masses), given.dtype))

    W = V if W is None else W
    if given.kind is not LQOSystem:  # As for one structure: the state is [q, q'].
        inertia = mass_times(centre, np.vstack([0 * V, V]), transpose=True)[len(V) :]
        W = scipy.linalg.block_diag(inertia, V)
        V = scipy.linalg.block_diag(V, V)
    arrays = (outcome.choice.bases.values, V, W, mass_times(centre, W, transpose=True))
    values, V, W, dual = to_device(as_type(arrays, given.dtype))
    info = _info(Box(given.parameters), outcome, options, rom.order)
    small: Any = to_device(rom)  # A family stands where a system would, and it has no solver.
    return Reduction(small, values, V, W, cast(Any, None), options.given_interval, info, dual)


def _normalised(
    space: Space, choice: Choice
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """The same subspaces with `Wᵀ E V = diag(masses)` at the centre, where each mass is 1 or 0.

    A symmetric family gets the centre's modes as its coordinates, which keeps members well scaled.
    The masses are `None` if `E` is so far from definite that there are no such bases.
    """
    V = choice.bases.V[:, : choice.columns]
    if choice.bases.W is not None:
        return V, choice.bases.W[:, : choice.columns], np.ones(choice.columns)
    centre = Member(choice.family, space.family.centre, space.is_definite)
    mass = centre.matrices["E" if space.family.kind is LQOSystem else "mass"]
    energy: Any = np.eye(choice.columns)
    if space.is_dissipative:
        energy = symmetric_part(centre.dynamic_matrix(space.rate))
    masses, shapes = scipy.linalg.eigh(symmetric_part(mass), energy)
    masses = masses[::-1]
    shapes = shapes[:, ::-1]
    rounding = MASSLESS * abs(masses).max()
    if masses[-1] < -rounding or abs(shapes.T @ (mass - mass.T) @ shapes).max() > rounding:
        return V @ shapes, None, None
    heavy = masses > rounding
    # The small masses have lost digits, which Cholesky's method gives back.
    root = scipy.linalg.cholesky(symmetric_part(shapes[:, heavy].T @ mass @ shapes[:, heavy]))
    shapes[:, heavy] = scipy.linalg.solve_triangular(root, shapes[:, heavy].T, trans="T").T
    return V @ shapes, None, heavy.astype(float)


def _with_exact_mass(rom: ParametricSystem, masses: np.ndarray | None) -> dict[str, Any]:
    """The terms, without rounding where there is no mass, and without an `E` that is constant 1."""
    terms = dict(rom.terms)
    name = "E" if rom.kind is LQOSystem else "mass"
    if masses is None:
        return terms
    if name == "E" and masses.all() and [term.powers for term in terms[name]] == [()]:
        del terms[name]
    else:
        mask = np.outer(masses, masses)
        terms[name] = tuple(replace(term, matrix=term.matrix * mask) for term in terms[name])
    return terms


def _info(box: Box, outcome: Outcome, options: Options, order: int) -> FamilyInfo:
    points = [box.point(point.fractions) for point in outcome.checked]
    found = [point.errors for point in outcome.checked]
    errors = np.array([own.h2 for own in found])
    unstable = tuple(point for point, own in zip(points, found, strict=True) if own.lost_stability)
    allowed = max(_TRUSTED * max(errors.max(), options.error or 0), _NEGLIGIBLE)
    return FamilyInfo(
        converged=bool(outcome.doubt <= allowed),
        error_estimate=float(outcome.doubt),
        stable=not unstable,
        order=order,
        error=float(errors.max()),
        output_errors=np.max([own.outputs for own in found], 0),
        backend=backends_used(),
        worst_point=points[int(errors.argmax())],
        steady_state_error=max(own.steady for own in found) if options.match_steady_state else None,
        points={name: np.array([point[name] for point in points]) for name in points[0]},
        errors=errors,
        unstable_points=unstable,
    )


def _warn_about(info: Any, options: Options, family: ParametricSystem) -> None:
    if info.unstable_points:
        named = "; ".join(map(point_in_words, info.unstable_points[:_NAMED_POINTS]))
        remedy = "Raise the order, or narrow the ranges."
        if not (options.stabilise or options.definite or options.interval.error_needs_stability):
            remedy = "It can still be accurate on the interval; try preserve_stability=True."
        warn(
            f"The small family is unstable at {len(info.unstable_points)} of {len(info.errors)} "
            f"sampled points (info.unstable_points), such as {named}. {remedy}",
            StabilityWarning,
        )
    worst = max(info.error, info.steady_state_error or 0)
    if options.error is not None and worst > options.error:
        where = (
            f"at {point_in_words(info.worst_point)}"
            if worst == info.error
            else "in the steady state"
        )
        warn(
            f"The error is {worst:.1e} {where}, above the goal of {options.error:.1e}. Allow a "
            "higher order, or narrow the ranges or the interval.",
            AccuracyWarning,
        )
    if not info.converged:
        warn(
            f"The full family's responses were resolved only to {info.error_estimate:.0e}, so "
            "info.error may be too low. Narrow the ranges or the interval.",
            ConvergenceWarning,
        )
    if (
        options.error is None
        and options.tol is None
        and info.order < min(options.order or 0, family.order)
    ):
        warn(
            f"The small family has {info.order} states and not {options.order}: more would add "
            "nothing, or would be unstable.",
            OrderWarning,
        )
