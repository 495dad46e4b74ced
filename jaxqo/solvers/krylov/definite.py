"""A rational Krylov basis for a symmetric, definite model, in loops of fixed shapes.

The model is `(K + s M) x = f`, as in heat conduction, or `(K + s D + s² M) x = f`, as in a
structure. Real shifts `σ` serve both, so `K + σ M` has a Cholesky factor and nothing needs the
host. The shifts climb through the interval's frequencies, a decade at a time. At each, the
projected response's residual is solved with `K + σ M`. That both measures the error and gives the
next vectors. The outputs' own responses join the basis too, so that it can be held constant under
differentiation.
"""

from typing import NamedTuple, cast

import numpy as np

from jaxqo._support.arrays import lax, put_slice, xp
from jaxqo._support.tracing import pytree, static
from jaxqo._support.types import Array, Flag, LinearMap, PyTree, Real
from jaxqo.intervals import Interval
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.pencil.protocol import Inverse
from jaxqo.linalg.small import column_norms, frobenius, safe_divisor, symmetric_part
from jaxqo.linalg.sparse.matrix import Matrix
from jaxqo.models.damping import ModalDamping, Rayleigh

CAPACITIES = (64, 128, 256, 512)
"""What an eager call tries in turn. Each is one program, and a step's work grows with it."""

MASSLESS = 1e-14
"""Of the largest modal mass: smaller ones are rounding, and are raised to this."""

_MIXTURES = 6  # Random combinations of the residuals that a step solves with, for each side.
_DECADE = 10.0  # Of frequencies, which one shift serves in a dozen steps or so.
_GRID = 12  # Frequencies across a decade at which the response is judged, besides its poles.
_MOST_STEPS = 80  # At one shift. Only rounding keeps the error up for longer.
_WORTH_ADDING = 0.1  # In tolerances: the error from which a direction joins the basis,
_RESOLVED = 1e-3  # unless it is below this share of the step's largest, whose rounding it holds.
_ABOVE_ROUNDING = 1e-11  # The least shift, as a share of the typical `K_ii / M_ii`.


@pytree
class DefiniteModel:
    """`pencil` holds `K` and `M` of a structure, or `−K` and `M` of a first-order model.

    The rows of `C` and the quadratic `terms` say what the outputs observe.
    """

    pencil: Operator
    B: Array
    C: Array
    terms: tuple[LinearMap, ...]
    damping: Rayleigh | ModalDamping | Matrix | None = None
    second_order: bool = static(default=False)

    def stiffness(self, X: Array) -> Array:
        image = self.pencil.apply(X)
        return image if self.second_order else -image

    def factor(self, shift: Real) -> Inverse:
        """Of `K + shift M`."""
        return self.pencil.factor(shift, -1.0 if self.second_order else 1.0)

    def diagonals(self) -> tuple[Array, Array]:
        """The sizes of those of `M` and `K`."""
        return xp.abs(self.pencil.mass_matrix().diagonal()), xp.abs(self.pencil.A.diagonal())

    def frequency(self, ratio: Array) -> Array:
        """That of a mode with this stiffness over mass."""
        return xp.sqrt(xp.abs(ratio)) if self.second_order else xp.abs(ratio)

    @property
    def damping_matrix(self) -> Matrix | None:
        return None if isinstance(self.damping, Rayleigh | ModalDamping) else self.damping


class Basis(NamedTuple):
    """`V`, `M V` and `K V`, with `Vᵀ (K + shift M) V = I`. Columns from `rank` on are zero."""

    V: Array
    MV: Array
    KV: Array
    rank: Array
    shift: Array


class RitzModes(NamedTuple):
    """The masses and stiffnesses of the shapes `V rotation`, the slowest first.

    Those beyond the rank have no shape, and count as `massless`.
    """

    mass: Array
    stiffness: Array
    rotation: Array
    massless: Array


def ritz_modes(basis: Basis) -> RitzModes:
    """By the Rayleigh–Ritz method. The masses are NaN if `M` is clearly indefinite."""
    idle = np.arange(basis.V.shape[1]) >= basis.rank
    M = symmetric_part(basis.V.T @ basis.MV)
    largest = safe_divisor(M.diagonal().max())
    mass, rotation = xp.linalg.eigh(M - xp.diag(idle * largest))  # Idle columns sort last.
    mass = xp.where(idle, largest, mass[::-1])
    rotation = rotation[:, ::-1]
    stiffness = xp.where(idle, 1, (rotation * (basis.V.T @ basis.KV @ rotation)).sum(0))
    # Rounded entries leave a massless direction with a little mass of either sign.
    floor = xp.maximum(MASSLESS * mass[0], -4 * mass.min())
    raised = xp.where(floor > 1e-3 * mass[0], xp.nan, xp.maximum(mass, floor))
    return RitzModes(raised, stiffness, rotation, idle | (mass < floor))


def frequency_range(interval: Interval) -> tuple[Array, Array, Array]:
    """The lowest and the highest frequency that matter, and the real part of `s` at them."""
    first, last = interval.outer_ends()
    if interval.is_time:  # Accuracy on the line Re s = 1/T is accuracy for a few times T.
        return 0 * first, xp.inf + first, 1 / last
    return first, last, 0 * first


class _Growth(NamedTuple):
    basis: Basis
    sizes: Array  # The largest response so far, of the model and of its dual.
    errors: Array  # Of the last step, in tolerances.
    steps: Array  # In all, which seeds the mixtures.
    has_grown: Flag


class _Decade(NamedTuple):
    """The frequencies that one shift serves, within the interval's `bottom` and `top`."""

    lower: Array
    upper: Array
    bottom: Array
    top: Array
    decay: Array


def definite_basis(
    model: DefiniteModel, interval: Interval, tolerances: tuple[float, float], capacity: int
) -> tuple[Basis, Array]:
    """The basis, and the relative error of the response in it.

    `tolerances` are those of the response and of the outputs' own, whose error counts in that
    proportion. The error is NaN if the model is not definite.
    """
    mass, stiffness = model.diagonals()
    ratios = xp.where(mass > 0, stiffness / safe_divisor(mass), xp.nan)
    bottom, top, decay = frequency_range(interval)
    top = xp.maximum(xp.minimum(top, model.frequency(10 * xp.nanmax(ratios))), 2 * bottom)
    start = xp.maximum(bottom + decay, model.frequency(_ABOVE_ROUNDING * xp.nanmedian(ratios)))
    if model.second_order and interval.is_band:  # A free structure needs a shift well above zero.
        start = xp.where(bottom > 0, start, xp.maximum(start, top / _DECADE**2))
    # A coordinate with no mass must still count in the size of an error.
    weights = xp.sqrt(xp.maximum(mass, stiffness / xp.nanmax(ratios)))[:, None]

    def decade_from(lower: Array) -> _Decade:
        return _Decade(lower, xp.clip(top, lower, _DECADE * lower), bottom, top, decay)

    def shift_for(decade: _Decade) -> Array:
        square = decade.lower * decade.upper
        return square if model.second_order else xp.sqrt(square)

    def climb(state: PyTree) -> PyTree:
        growth, lower, worst = state
        decade = decade_from(lower)
        inverse = model.factor(shift_for(decade))
        last_step = growth.steps + _MOST_STEPS

        def unfinished(growth: _Growth) -> Array:
            return cast(
                Array, (growth.errors.max() > 1) & growth.has_grown & (growth.steps < last_step)
            )

        def step(growth: _Growth) -> _Growth:
            return _step(model, inverse, growth, decade, lower == start, weights, tolerances)

        fresh = growth._replace(errors=xp.full(2, xp.inf, mass.dtype), has_grown=xp.array(True))
        growth = lax.while_loop(unfinished, step, fresh)
        modes = ritz_modes(growth.basis)
        slowest = model.frequency(modes.stiffness[0] / modes.mass[0])
        # The response is static in the decades below the slowest pole.
        following = xp.maximum(decade.upper, slowest / 3)
        following = xp.where(decade.upper < top, following, xp.inf)
        return growth, following, xp.maximum(worst, growth.errors.max())

    def sweep(_: int, state: PyTree) -> PyTree:
        first = (state[0], start, xp.zeros((), mass.dtype))
        # The first decade always runs, unless a traced interval or matrix is not finite.
        end = lax.while_loop(
            lambda s: xp.isfinite(s[1]) & ((s[1] < top) | (s[1] == start)), climb, first
        )
        return end[0], end[2]

    V, MV, KV = (xp.zeros((len(mass), capacity + 2 * _MIXTURES), mass.dtype) for _ in range(3))
    zero: Array = xp.zeros((), np.int32)
    basis = Basis(V, MV, KV, zero, shift_for(decade_from(start)))
    empty = _Growth(basis, xp.zeros(2, mass.dtype), xp.zeros(2, mass.dtype), zero, xp.array(True))
    # A quadratic output sees the fast response too, which the slow decades first lacked.
    sweeps = 2 if model.terms and not model.second_order else 1
    growth, worst = lax.fori_loop(0, sweeps, sweep, (empty, xp.zeros((), mass.dtype)))
    V, MV, KV = (X[:, :capacity] for X in growth.basis[:3])
    return growth.basis._replace(V=V, MV=MV, KV=KV), tolerances[0] * worst + 0 * start


def _step(
    model: DefiniteModel,
    inverse: Inverse,
    growth: _Growth,
    decade: _Decade,
    is_first: Flag,
    weights: Array,
    tolerances: tuple[float, float],
) -> _Growth:
    """Solve with mixtures of the residuals, and add what is above the tolerance."""
    basis = growth.basis
    modes = ritz_modes(basis)
    poles = model.frequency(modes.stiffness / modes.mass)
    grid = decade.lower * (decade.upper / decade.lower) ** np.linspace(0, 1, _GRID)
    anywhere = xp.clip(xp.concatenate([poles, grid]), decade.bottom, decade.top)
    here = xp.clip(anywhere, xp.where(is_first, decade.bottom, decade.lower), decade.upper)

    loads = _unit_columns(model.B) @ _phases(model.B.shape[1], growth.steps).real
    observed = _unit_columns(model.C.T) @ _phases(len(model.C), growth.steps + 1).real
    if model.terms:
        states = _responses(model, basis, modes, loads, anywhere, decade, growth.steps)[0]
        for term in model.terms:
            image = term @ states
            observed = observed + image / safe_divisor(frobenius(image))
    primal = _responses(model, basis, modes, loads, here, decade, growth.steps)
    dual = _responses(model, basis, modes, observed, here, decade, growth.steps, transpose=True)
    responses, residuals = (xp.hstack(pair) for pair in zip(primal, dual, strict=True))
    corrections = _outside(basis, inverse.solve(residuals))

    def side_norms(X: Array) -> Array:
        return xp.stack([frobenius(weights * half) for half in xp.split(X, 2, 1)])

    sizes = xp.maximum(growth.sizes, side_norms(responses + corrections))
    allowed = safe_divisor(sizes) * np.array(tolerances)
    errors = side_norms(corrections) / allowed
    larger = _extended(model, basis, corrections / xp.repeat(allowed, _MIXTURES), weights)
    return _Growth(larger, sizes, errors, growth.steps + 1, larger.rank > basis.rank)


def _responses(
    model: DefiniteModel,
    basis: Basis,
    modes: RitzModes,
    sources: Array,
    frequencies: Array,
    decade: _Decade,
    seed: Array,
    transpose: bool = False,
) -> tuple[Array, Array]:
    """For each source, a random sum over the frequencies of its projected response; its residual.

    A frequency counts with the root of its size, as in an integral over a logarithmic grid.
    """
    reach = frequencies + decade.lower
    s = (1j * frequencies + decade.decay + 1e-6 * reach)[:, None]  # Off any undamped pole.
    inertia = s * xp.ones_like(modes.mass)
    elastic = xp.ones_like(inertia)
    if isinstance(model.damping, Rayleigh):
        inertia = inertia * (s + model.damping.mass)
        elastic = elastic + s * model.damping.stiffness
    elif isinstance(model.damping, ModalDamping):
        natural = model.frequency(modes.stiffness / modes.mass)
        inertia = inertia * (s + 2 * model.damping.ratio_at(natural) * natural)
    elif model.second_order:
        inertia = inertia * s
    dynamic_stiffness = inertia * modes.mass + elastic * modes.stiffness

    D = model.damping_matrix
    if D is not None:  # Its coupling of the modes shows in the residual alone.
        DV = (D.T if transpose else D) @ basis.V
        viscous = (modes.rotation * (basis.V.T @ DV @ modes.rotation)).sum(0)
        dynamic_stiffness = dynamic_stiffness + s * viscous
    mixture = xp.sqrt(reach)[:, None] * _phases(len(s), seed)
    modal_loads = modes.rotation.T @ (basis.V.T @ sources)

    def summed(factors: Array | float) -> Array:
        return modes.rotation @ (modal_loads * ((factors / dynamic_stiffness).T @ mixture).real)

    forces = basis.MV @ summed(inertia) + basis.KV @ summed(elastic)
    if D is not None:
        forces = forces + DV @ summed(s)
    return basis.V @ summed(1.0), sources * mixture.real.sum(0) - forces


def _outside(basis: Basis, X: Array) -> Array:
    """The part of `X` that is orthogonal to the basis."""
    return X - basis.V @ (basis.KV.T @ X + basis.shift * (basis.MV.T @ X))


def _extended(model: DefiniteModel, basis: Basis, errors: Array, weights: Array) -> Basis:
    """With the main directions of these errors, which are given in tolerances."""
    weighted = weights * xp.nan_to_num(errors)
    squares, directions = (X[..., ::-1] for X in xp.linalg.eigh(weighted.T @ weighted))
    room = basis.V.shape[1] - len(squares) - basis.rank
    wanted = squares > xp.maximum(_WORTH_ADDING**2, _RESOLVED**2 * squares[0])
    wanted = wanted & (np.arange(len(squares)) < room)
    X = errors @ xp.where(wanted, directions / xp.sqrt(xp.where(wanted, squares, 1)), 0)
    for _ in range(2):  # Gram–Schmidt twice, with a Cholesky QR among the new vectors.
        X = _outside(basis, X)
        MX = model.pencil.mass(X)
        KX = model.stiffness(X)
        gram = symmetric_part(X.T @ (KX + basis.shift * MX)) + xp.diag(xp.where(wanted, 0, 1.0))
        change = xp.linalg.inv(xp.linalg.cholesky(gram)).T
        X = X @ change
    images = zip(basis[:3], (X, MX @ change, KX @ change), strict=True)
    V, MV, KV = (put_slice(old, new, basis.rank, 1) for old, new in images)
    return Basis(V, MV, KV, basis.rank + wanted.sum().astype(np.int32), basis.shift)


def _unit_columns(X: Array) -> Array:
    return X / safe_divisor(column_norms(X))


def _phases(rows: int, seed: Array) -> Array:
    """Numbers of modulus 1 that pass for random, `(rows, _MIXTURES)`: a chirp for each seed."""
    index = xp.arange(1.0, rows * _MIXTURES + 1).reshape(rows, _MIXTURES) + 37.0 * seed
    return xp.exp(1j * (2**0.5 * index**2 + 3**0.5 * index * seed))
