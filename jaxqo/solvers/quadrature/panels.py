"""Composite Gauss rules for the response: choose their panels, and sweep through them."""

from collections.abc import Callable, Sequence

import numpy as np
from jax.sharding import Mesh

from jaxqo._support.arrays import checkpoint, lax, xp
from jaxqo._support.progress import progress_bar
from jaxqo._support.tracing import pytree, replace, static
from jaxqo._support.types import Array, PyTree, Real
from jaxqo.errors import OptionError
from jaxqo.intervals import Interval
from jaxqo.linalg.pencil.protocol import Pencil
from jaxqo.linalg.rules import gauss_legendre
from jaxqo.linalg.small import safe_divisor, safe_sqrt, side_by_side
from jaxqo.solvers.problem import SKETCH_COLUMNS
from jaxqo.solvers.quadrature.sampling import (
    Panel,
    Sweep,
    band_nodes,
    begin_sweep,
    sample_panel,
    weighted_roots,
)

_RINGING = 1e-4  # While the last panel has this fraction of the energy, the rest may hold any.
_PANELS_PER_TOLERANCE = 16  # The errors of panels add up, so each gets this part of the tolerance.
_NARROWEST_PANEL = 1e-30  # In fractions of a segment. Near 0, floats alone would allow far less.


@pytree
class Rule:
    """Panels `(segment, from, to)` in fractions of an interval's pieces, so they move with it."""

    panels: Array
    rate: Real  # The unit of an endless piece, in 1/s.
    nodes: int = static()
    kind: str = static()  # Of the interval that it was made for.
    mesh: Mesh | None = static(default=None)

    def __repr__(self) -> str:
        return f"<{np.shape(self.panels)[0]} panels of {self.nodes} nodes>"

    def require_kind(self, interval: Interval) -> None:
        """Raise if the panels would not cover the interval."""
        if interval.kind != self.kind:
            raise OptionError(
                f"This solver was planned for a {self.kind}, not for a {interval.kind}. Plan anew "
                "with a solver whose fields are left out."
            )

    def sweep(
        self, operator: Pencil, B: Array, interval: Interval, keep: Callable[[Array], PyTree]
    ) -> tuple[PyTree, Sweep, Array]:
        """`keep` of each panel's samples, the final state, and the relative error of the rule."""
        panels, rate = self._constants(B.dtype)

        @checkpoint  # A derivative would otherwise store a factorisation for every node.
        def step(sweep: Sweep, row: Array) -> tuple[Sweep, PyTree]:
            sweep, panel = sample_panel(interval, operator, sweep, row, rate, self.nodes, self.mesh)
            return sweep, (keep(panel.samples), panel.energy, panel.error)

        sweep, (kept, energies, errors) = lax.scan(step, begin_sweep(interval, operator, B), panels)
        total = safe_divisor(xp.maximum(energies, 0).sum())
        is_gap = energies < 0
        error = (errors / xp.where(is_gap, -energies, total)).sum()
        if interval.is_endless_time:  # It is cut off; an endless band is mapped to [0, 1).
            tail = energies[-1] / total
            error = error + xp.where(tail > _RINGING, 1, tail)
        elif interval.is_time:  # A traced end may turn out to be infinite.
            error = xp.where(xp.isinf(xp.max(interval.ends[1])), xp.nan, error)
        return kept, sweep, error

    def _constants(self, dtype: np.dtype) -> tuple[Array, Array]:
        """The panels and the rate in this type, with no derivative."""
        panels = lax.stop_gradient(xp.asarray(self.panels, dtype))
        rate = lax.stop_gradient(xp.asarray(self.rate, dtype))
        return panels, rate

    def samples(self, operator: Pencil, B: Array, interval: Interval) -> tuple[Array, Array]:
        """A factor of the Gramian with a column for each node and input, and its error."""
        blocks, _, error = self.sweep(operator, B, interval, lambda samples: samples)
        return side_by_side(blocks), error

    def points(self, interval: Interval) -> tuple[Array, Array]:
        """The times or frequencies of `samples`, `(panels, nodes)`, and their weights' roots."""
        lower, upper = interval.pieces()
        rows, rate = self._constants(lower.dtype)
        segment = rows[:, 0].astype(xp.int32)
        first = rows[:, 1:2]
        last = rows[:, 2:]
        if not interval.is_time:
            piece = segment[:, None]
            frequencies, roots = band_nodes(
                lower[piece], upper[piece], first, last, rate, self.nodes
            )
            return frequencies, weighted_roots(interval, piece, frequencies, roots)

        fractions, weights = gauss_legendre(self.nodes, lower.dtype)
        edges = xp.concatenate([0 * lower[:1], xp.stack([lower, upper], 1).ravel()])
        lengths = xp.where(xp.isinf(edges[1:]), 1 / rate, xp.diff(edges))[segment, None]
        is_gap = (segment % 2 == 0)[:, None]
        roots = safe_sqrt(xp.where(is_gap, 0, lengths) * (last - first) * weights)
        return edges[segment, None] + lengths * (first + (last - first) * fractions), roots

    def mixing_inputs(self, interval: Interval, X: Array) -> Array:
        """Responses `(..., panels, nodes, m)` to the inputs, with each input's own density."""
        if interval.inputs is None:
            return X
        piece = self._constants(X.real.dtype)[0][:, :1].astype(xp.int32)
        factors = interval.on_inputs().input_factors(piece, self.points(interval)[0], X.shape[-1])
        return X if factors is None else xp.einsum("...pnm,pnmk->...pnk", X, factors)

    def refined(
        self, operator: Pencil, B: Array, interval: Interval, tol: float, budget: int
    ) -> tuple["Rule", Array]:
        """Halve panels until each resolves the response to `B`. Also gives a sketch of `Z`.

        This is adaptive Gauss–Legendre quadrature by bisection. Panels are taken in order, since
        in time each starts from the state that the last one left.
        """
        waiting = [tuple(row) for row in np.asarray(self.panels).tolist()[::-1]]  # A stack.
        accepted: list[tuple[float, ...]] = []
        sweep = begin_sweep(interval, operator, B)
        rate = B.dtype.type(self.rate)
        panel_tol = tol / _PANELS_PER_TOLERANCE
        total = 0.0
        sketch = np.zeros((len(B), SKETCH_COLUMNS), B.dtype)
        random = np.random.default_rng(0)
        with progress_bar("Quadrature panels") as bar:
            while waiting:
                row = waiting.pop()
                segment, lower, upper = row
                following, panel = sample_panel(
                    interval, operator, sweep, np.array(row, B.dtype), rate, self.nodes, self.mesh
                )
                middle = float(B.dtype.type((lower + upper) / 2))
                within_budget = len(accepted) + len(waiting) + 2 <= budget + interval.extra_panels
                can_split = within_budget and lower + _NARROWEST_PANEL < middle < upper
                started_well = np.isfinite(np.asarray(sweep.state)).all()
                if can_split and started_well and not _is_resolved(panel, total, panel_tol):
                    waiting += [(segment, middle, upper), (segment, lower, middle)]
                    continue

                accepted.append(row)
                sweep = following
                energy = float(panel.energy)
                total += max(energy, 0)
                sketch += _mixed_samples(np.asarray(panel.samples), random)
                still_alive = interval.is_endless_time and energy > total * panel_tol
                if still_alive and within_budget and not waiting:
                    waiting.append((segment, upper, 2 * upper))
                bar.update()
        return replace(self, panels=np.array(accepted)), xp.asarray(sketch)

    def halved(self, chosen: slice | Sequence[int] = slice(None)) -> "Rule":
        """The rule with the chosen panels, by default all, split in two."""
        rows = np.asarray(self.panels)
        parts = np.ones(len(rows), int)
        parts[chosen] = 2
        rows = np.repeat(rows, parts, 0)
        first_halves = (np.cumsum(parts) - 2)[parts == 2]
        middles = rows[first_halves, 1:].mean(1)
        rows[first_halves, 2] = middles
        rows[first_halves + 1, 1] = middles
        return replace(self, panels=rows)

    def padded(self) -> "Rule":
        """The rule with one of a few numbers of panels, so that compiled sweeps are reused."""
        rule = self
        multiple = 2 if len(self.panels) < 16 else 8
        while len(rule.panels) % multiple != 0:
            widest = int(np.argmax(rule.panels[:, 2] - rule.panels[:, 1]))
            rule = rule.halved([widest])
        return rule


def _is_resolved(panel: Panel, total: float, tol: float) -> bool:
    """Whether a panel's error is small beside the energy so far, or in a gap beside its own."""
    energy = float(panel.energy)
    reference = -energy if energy < 0 else total + energy
    return float(panel.error) <= reference * tol


def _mixed_samples(samples: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A few random combinations of the samples' columns, with about the same Gramian."""
    count, _, inputs = samples.shape
    mixture = random.normal(size=(count, inputs, SKETCH_COLUMNS)) / SKETCH_COLUMNS**0.5
    return np.tensordot(samples, mixture, ([0, 2], [0, 1]))
