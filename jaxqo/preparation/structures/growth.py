"""Grow a structure's basis until it holds the response on an interval.

Each step finds where the projected response leaves the largest residual, and adds that residual
solved with `K + τ M`. With one `τ` this is a block Krylov space. Another is factored only when
the steps since the last one have cost about as much.
"""

import itertools
from collections.abc import Callable

import numpy as np

from jaxqo._support.limits import MAX_EIGENVECTOR_STATES, MAX_FULL_MODAL_DOFS
from jaxqo._support.progress import progress_bar
from jaxqo._support.threads import serial_blas
from jaxqo.intervals.base import Interval
from jaxqo.linalg.pencil.protocol import Inverse
from jaxqo.linalg.small import column_norms, safe_divisor
from jaxqo.linalg.sparse.matrix import to_scipy
from jaxqo.preparation.structures.matrices import Structure
from jaxqo.preparation.structures.modes import ModalBasis, Modes, NotDefinite
from jaxqo.solvers.krylov.points import trial_poles

_SKETCH = 12  # Random directions in which residuals are measured.
_WIDEST_STEP = 8  # Residuals that one step adds for each side.
_MINOR = 0.03  # Of the largest residual: a smaller one may be gone after this step anyway.
_MOST_SOURCES = 12  # Judged in one step. It adds fewer vectors, so more would tell nothing new.
# The outputs' own responses only serve derivatives, and may be this much rougher.
_DUAL_SHARE = 1e-3
_DUAL_SETTLED = 1e-4  # Below this error the response, and so the outputs' gradients, barely change.
_MOST_POINTS = 200  # Frequencies at which the residual is judged.
_MOST_COUPLED = 40  # The same where each needs a dense solve, from this rank of the coupling on.
_VECTORS_PER_EXTRA_SOLVE = 40  # Judging a large basis costs more than a further Krylov step.
# Steps between two factorisations. Those of a chain are cheap, and those of a solid are not.
_STEPS_FOR_CHAINS = 4
_STEPS_FOR_SOLIDS = 40
# The growth ends when it has wasted so many steps. One that adds no vector counts five times.
_MOST_WASTED = 40
_EMPTY_STEP = 5

Observed = Callable[[np.ndarray], np.ndarray]
"""From displacements to the forces that the outputs' gradients amount to."""


def first_shift(structure: Structure, interval: Interval) -> float:
    """`σ`, about the square of the frequencies that matter, and well above rounding."""
    mass, stiffness = structure.diagonals
    ratios = abs(stiffness[mass > 0]) / mass[mass > 0]
    typical = float(np.median(ratios[ratios > 0])) if ratios.any() else 1.0
    rates = interval.rates()
    wanted = min(rates) * max(rates) if rates else 0.0
    if interval.is_band and rates and interval.support()[0].min() == 0:
        wanted /= 16  # A quarter of the band's top stands for a band from zero.
    above_rounding = (1e-13 if rates else 1e-11) * typical
    return max(min(wanted, typical), above_rounding)


def enriched_basis(
    structure: Structure,
    B: np.ndarray,
    observed: Observed,
    interval: Interval,
    tol: float,
    capacity: int,
) -> tuple[ModalBasis, float]:
    """The basis, and the relative error of the response in it."""
    basis = ModalBasis(structure, first_shift(structure, interval), capacity)
    if structure.size <= min(MAX_FULL_MODAL_DOFS, capacity):
        basis.fill()
        return basis, 0.0
    # Beyond a third of the space, all modes at once cost less than growing further.
    can_fill = structure.size <= min(MAX_EIGENVECTOR_STATES, capacity)
    if can_fill:
        basis.capacity = structure.size // 3
    with serial_blas(), progress_bar("Modes") as bar:
        error = _Growth(basis, B, observed, interval, tol).run(bar.update)
    if not (can_fill and error > tol):
        return basis, error
    whole = ModalBasis(structure, basis.shift, capacity)
    whole.fill()
    return whole, 0.0


class _Growth:
    """The loop that adds vectors, with its factorisations and random sketches.

    Attributes:
        sketch: Random displacements, in which the size of the response is measured.
        probes: Those, solved with `K + σ M`. They turn a residual into a sketch of its effect.
        couplings: The terms that couple the modes, each with its power of `s`.
        sketched: `sketchᵀ V`, and then `probesᵀ X V` for `X` = mass, stiffness, and each coupling
            followed by its transpose.
        rest_rank: No less than the rank of the couplings.
    """

    def __init__(
        self, basis: ModalBasis, B: np.ndarray, observed: Observed, interval: Interval, tol: float
    ):
        self.basis = basis
        self.structure = basis.structure
        self.observed = observed
        self.B = B / safe_divisor(column_norms(B))
        self.interval = interval
        self.tol = tol
        self.inverses = {basis.shift: self.structure.factor(basis.shift)}
        self.random = np.random.default_rng(0)
        terms = ((self.structure.rest, 1), (self.structure.circulatory, 0))
        self.couplings = [(X, power) for X, power in terms if X is not None]
        touched = [X.nonzero() for X, _ in self.couplings]
        self.rest_rank = len(np.unique(np.hstack(touched))) if touched else 0

        mass = np.maximum(self.structure.diagonals[0], 0)
        self.sketch = self.random.normal(size=(len(B), _SKETCH)) * np.sqrt(mass)[:, None]
        solved = np.asarray(self.inverses[basis.shift].solve(np.hstack([self.B, self.sketch])))
        if not np.isfinite(solved).all():
            raise NotDefinite
        deflections, self.probes = np.split(solved, [B.shape[1]], 1)
        self.sketched = np.zeros((3 + 2 * len(self.couplings), _SKETCH, 0))
        basis.append(deflections if B.any() else self.probes[:, :1])

    def run(self, report: Callable[[int], object]) -> float:
        """Grow the basis, and give the error that remains."""
        pencil = self.structure.pencil
        is_solid = pencil.size > 5000 and to_scipy(pencil.A).size > 20 * pencil.size
        steps_per_factorisation = _STEPS_FOR_SOLIDS if is_solid else _STEPS_FOR_CHAINS
        dual_sources = self.B[:, :0]
        refresh_below = np.inf
        least_error = np.inf
        wasted = 0
        for step in itertools.count(1):
            modes = self.basis.modes()
            self._update_sketches()
            points = self._points(modes)
            primal = _Residuals(self, modes, points, self._mixed(self.B), dual=False)
            if primal.error < refresh_below:  # The states that the outputs meet have changed.
                dual_sources = self._dual_sources(primal)
                refresh_below = primal.error / 30 if primal.error > _DUAL_SETTLED else 0

            unfinished = [primal] if primal.error > self.tol else []
            if dual_sources.size:
                dual = _Residuals(self, modes, points, self._mixed(dual_sources), dual=True)
                if dual.error * _DUAL_SHARE > self.tol:
                    unfinished.append(dual)
            if not unfinished or self.basis.rank == self.basis.capacity or wasted >= _MOST_WASTED:
                break

            added = self._add(unfinished, may_factor=step % steps_per_factorisation == 0)
            report(added)
            error = max(side.error for side in unfinished)
            if error < least_error / 2:
                least_error = error
                wasted = 0
            else:
                wasted += 1 if added else _EMPTY_STEP
        return 0.0 if self.basis.rank == self.structure.freedoms else primal.error

    def _add(self, residuals: list["_Residuals"], may_factor: bool) -> int:
        """Add the solved residuals, and say how many vectors those gave."""
        inverse = self._inverse(residuals[0].worst, may_factor)
        forces = np.hstack([side.directions() for side in residuals])
        added = self.basis.append(np.asarray(inverse.solve(forces)))
        if added:
            for _ in range(self.basis.rank // _VECTORS_PER_EXTRA_SOLVE):
                inertia = self.basis.images[1][:, -added:]
                self.basis.append(np.asarray(inverse.solve(inertia)))
        return added

    def _update_sketches(self) -> None:
        V, MV, KV = (X[:, self.sketched.shape[2] :] for X in self.basis.images)
        new = [self.sketch.T @ V, self.probes.T @ MV, self.probes.T @ KV]
        for X, _ in self.couplings:
            new += [self.probes.T @ (X @ V), self.probes.T @ (X.T @ V)]
        self.sketched = np.concatenate([self.sketched, np.stack(new)], 2)

    def _mixed(self, sources: np.ndarray) -> np.ndarray:
        """Fresh random combinations of many sources. A basis that holds those holds them all."""
        if sources.shape[1] <= _MOST_SOURCES:
            return sources
        return np.asarray(sources @ self.random.normal(size=(sources.shape[1], _MOST_SOURCES)))

    def _points(self, modes: Modes) -> np.ndarray:
        """Values of `s` on the interval, near the poles so far, where the response peaks."""
        rings = ~modes.massless
        rings[0] = True  # The points need one pole at least.
        poles = modes.poles()[rings]
        if not self.interval.is_bounded_band:  # These shape the first instants after an impulse.
            poles = np.append(poles, modes.fast_poles())
        points = np.unique(trial_poles(self.interval, poles)[0])
        if self.interval.is_unlimited:
            points = 1j * np.append(abs(points), 0.3 * abs(points))
        # A point on an undamped pole would hide all others.
        points = points + 1e-6 * abs(points) + 1e-6 * self.basis.shift**0.5
        count = _MOST_COUPLED if self.rest_rank > _MOST_COUPLED else _MOST_POINTS
        return self.random.permutation(points)[:count]

    def _dual_sources(self, primal: "_Residuals") -> np.ndarray:
        """The outputs' gradients at the main directions of the response."""
        states = primal.rotation @ _flat(primal.eta)
        U, values, _ = np.linalg.svd(states, full_matrices=False)
        kept = np.flatnonzero(values > _DUAL_SHARE**2 * values[0])[: 2 * _WIDEST_STEP]
        sources = self.observed(self.basis.images[0] @ (U[:, kept] * values[kept] / values[0]))
        return sources[:, sources.any(0)]

    def _inverse(self, point: complex, may_factor: bool) -> Inverse:
        """The factors whose `τ` suits this point best; new ones if allowed and none does."""
        structure = self.structure
        # With Rayleigh damping, K + s D + s² M is a multiple of K + τ M for this complex τ.
        tau = (point**2 + structure.a * point) / (1 + structure.b * point)
        nearly_real = abs(tau.imag) < 0.3 * abs(tau)
        wanted = 1.003 * tau.real if nearly_real else abs(tau)  # Just beside the resonance.
        nearest = min(
            self.inverses, key=lambda shift: abs(shift - wanted) / (abs(shift) + abs(wanted))
        )
        # A shift among the resonances serves only those near it.
        reach = (0.02 if wanted < 0 else 0.5) * abs(wanted)
        if not may_factor or abs(nearest - wanted) <= reach:
            return self.inverses[nearest]
        first = self.basis.shift
        self.inverses = {first: self.inverses[first], wanted: structure.factor(wanted)}
        return self.inverses[wanted]


class _Residuals:
    """`sources − (K + s D + s² M) V y` at each point, for the projected response `y`."""

    def __init__(
        self, growth: _Growth, modes: Modes, points: np.ndarray, sources: np.ndarray, dual: bool
    ):
        self.growth = growth
        self.sources = sources
        self.dual = dual
        self.rotation = modes.rotation
        structure = growth.structure
        s = points[:, None, None]

        # The modal responses η, scaled so that the largest has size 1.
        loads = modes.rotation.T @ (growth.basis.images[0].T @ sources)
        rule = modes.damping.diagonal() - modes.coupling.diagonal()
        gains = 1 / (s**2 * modes.mass[:, None] + s * rule[:, None] + modes.stiffness[:, None])
        eta = gains * loads
        if growth.rest_rank:
            eta = _with_coupling(modes, s, gains, eta, growth.rest_rank, dual)
        response, inertia, elastic, *couplings = growth.sketched @ modes.rotation
        sizes = np.linalg.norm(_mapped(response, eta), axis=(1, 2))
        size = sizes.max() or 1.0
        self.eta = eta / size

        natural = np.sqrt(abs(modes.stiffness) / modes.mass)[:, None]
        modal = 2 * structure.ratios(natural) * natural
        # The coefficients of the sources, and in the modes those of M V, K V and the couplings.
        self.parts = [
            np.eye(sources.shape[1]) / size + 0 * s,
            -s * (s + structure.a + modal) * self.eta,
            -(1 + structure.b * s) * self.eta,
            *(-(s**power) * self.eta for _, power in growth.couplings),
        ]
        couplings = couplings[1::2] if dual else couplings[::2]
        seen = [growth.probes.T @ sources, inertia, elastic, *couplings]
        self.sketches = sum(
            _mapped(view, part) for view, part in zip(seen, self.parts, strict=True)
        )
        # Above the first shift, inertia holds the response down, which its solve does not know.
        self.weights = 1 / np.sqrt(1 + abs(s) ** 2 * modes.mass[~modes.massless].min(initial=0))
        if not growth.interval.is_bounded_band:
            # Far up, so does the damping b K. But the norm is an integral, and that damping widens
            # the stretch of the axis that one point stands for.
            width = abs(s) * np.minimum(abs(structure.b * s), 1)
            stretch = np.maximum(width / abs(points[sizes.argmax()]), 1)
            self.weights = self.weights * np.sqrt(stretch) / abs(1 + structure.b * s)
        errors = np.linalg.norm(self.sketches * self.weights, axis=(1, 2))
        self.error = float(errors.max())
        self.worst = complex(points[errors.argmax()])

    def directions(self) -> np.ndarray:
        """The few real combinations of the residuals that make up most of them."""
        sketches = _flat(self.sketches * self.weights) / self.error
        squares, vectors = np.linalg.eigh(sketches @ sketches.T)
        main = np.flatnonzero(squares > _MINOR**2 * squares[-1])[::-1][:_WIDEST_STEP]
        mixture = sketches.T @ (vectors[:, main] / np.sqrt(squares[main]))
        sources, *modal = (_flat(part * self.weights) @ mixture for part in self.parts)
        inertia, elastic, *couplings = self.rotation @ np.array(modal)
        V, MV, KV = self.growth.basis.images
        total = self.sources @ sources + MV @ inertia + KV @ elastic
        for (matrix, _), coefficients in zip(self.growth.couplings, couplings, strict=True):
            total += (matrix.T if self.dual else matrix) @ (V @ coefficients)
        return np.asarray(total)


def _with_coupling(
    modes: Modes, s: np.ndarray, gains: np.ndarray, eta: np.ndarray, rank: int, dual: bool
) -> np.ndarray:
    """The modal responses with `s coupling + circulatory` added, by Woodbury's formula."""
    damping, skew = (X.T if dual else X for X in (modes.coupling, modes.circulatory))
    both = np.hstack(
        [X / safe_divisor(np.linalg.norm(X)) for X in (damping, skew) if X.any()] or [skew]
    )
    left = np.linalg.svd(both, full_matrices=False)[0][:, :rank]

    def coupled(X: np.ndarray) -> np.ndarray:
        return np.asarray(s * _mapped(left.T @ damping, X) + _mapped(left.T @ skew, X))

    reached = gains * left
    correction = np.linalg.solve(np.eye(left.shape[1]) + coupled(reached), coupled(eta))
    return np.asarray(eta - reached @ correction)


def _flat(X: np.ndarray) -> np.ndarray:
    """Complex blocks `(points, rows, columns)` as real columns."""
    return np.ascontiguousarray(X.swapaxes(0, 1)).reshape(X.shape[1], -1).view(float)


def _mapped(A: np.ndarray, X: np.ndarray) -> np.ndarray:
    """`A @ X` in one real product."""
    return np.asarray((A @ _flat(X)).view(complex).reshape(len(A), len(X), -1).swapaxes(0, 1))
