"""Composite Gauss rules for the response: choose their panels, and sweep through them."""

from collections.abc import Callable, Sequence

import numpy as np
from jax.sharding import Mesh

from jaxqo._support.arrays import checkpoint, lax, xp
from jaxqo._support.progress import progress_bar
from jaxqo._support.tracing import evolve, pytree, static
from jaxqo._support.types import Array, PyTree, Real
from jaxqo.errors import OptionError
from jaxqo.intervals import Interval, TimeInterval
from jaxqo.linalg.pencil.protocol import Pencil
from jaxqo.linalg.rules import gauss_legendre
from jaxqo.linalg.small import nonzero, safe_sqrt, side_by_side
from jaxqo.solvers.quadrature.sampling import Sweep, band_nodes, begin_sweep, sample_panel

_RINGING = 1e-4  # While the last panel has this share of the energy, the rest may hold any.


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
        panels, rate = (lax.stop_gradient(xp.asarray(x, B.dtype)) for x in (self.panels, self.rate))

        @checkpoint  # A derivative would otherwise store a factorisation for every node.
        def step(sweep: Sweep, row: Array) -> tuple[Sweep, PyTree]:
            sweep, panel = sample_panel(interval, operator, sweep, row, rate, self.nodes, self.mesh)
            return sweep, (keep(panel.samples), panel.energy, panel.error)

        sweep, (kept, energies, errors) = lax.scan(step, begin_sweep(interval, operator, B), panels)
        total = nonzero(xp.maximum(energies, 0).sum())
        error = (errors / xp.where(energies < 0, -energies, total)).sum()
        tail = energies[-1] / total
        error = error + _never_ends(interval) * xp.where(tail > _RINGING, 1, tail)
        if isinstance(interval, TimeInterval) and not interval.endless:
            error = xp.where(xp.isinf(xp.max(interval.stop)), xp.nan, error)  # A traced end.
        return kept, sweep, error

    def samples(self, operator: Pencil, B: Array, interval: Interval) -> tuple[Array, Array]:
        """A factor of the Gramian with a column for each node and input, and its error."""
        blocks, _, error = self.sweep(operator, B, interval, lambda samples: samples)
        return side_by_side(blocks), error

    def points(self, interval: Interval) -> tuple[Array, Array]:
        """The times or frequencies of `samples`, `(panels, nodes)`, and their weights' roots."""
        lower, upper = interval.pieces()
        rows, rate = (
            lax.stop_gradient(xp.asarray(x, lower.dtype)) for x in (self.panels, self.rate)
        )
        segment, first, last = rows[:, 0].astype(xp.int32), rows[:, 1:2], rows[:, 2:]
        if not isinstance(interval, TimeInterval):
            return band_nodes(
                lower[segment, None], upper[segment, None], first, last, rate, self.nodes
            )
        fractions, weights = gauss_legendre(self.nodes, lower.dtype)
        edges = xp.concatenate([0 * lower[:1], xp.stack([lower, upper], 1).ravel()])
        lengths = xp.where(xp.isinf(edges[1:]), 1 / rate, xp.diff(edges))[segment, None]
        roots = safe_sqrt((segment % 2)[:, None] * lengths * (last - first) * weights)
        return edges[segment, None] + lengths * (first + (last - first) * fractions), roots

    def refined(
        self, operator: Pencil, B: Array, interval: Interval, tol: float, budget: int
    ) -> tuple["Rule", Array]:
        """Halve panels until each resolves the response to `B`. Also gives a sketch of `Z`.

        Panels are taken in order, since in time each starts from the state that the last one left.
        """
        waiting = [tuple(row) for row in np.asarray(self.panels).tolist()[::-1]]
        accepted: list[tuple[float, ...]] = []
        sweep, rate = begin_sweep(interval, operator, B), B.dtype.type(self.rate)
        total, sketch, random = 0.0, np.zeros((len(B), 4), B.dtype), np.random.default_rng(0)
        with progress_bar("Quadrature panels") as bar:
            while waiting:
                segment, lower, upper = row = waiting.pop()
                following, panel = sample_panel(
                    interval, operator, sweep, np.array(row, B.dtype), rate, self.nodes, self.mesh
                )
                energy, error = float(panel.energy), float(panel.error)
                middle = float(B.dtype.type((lower + upper) / 2))
                reference = -energy if energy < 0 else total + energy
                hopeless = not np.isfinite(np.asarray(sweep.state)).all()
                room = len(accepted) + len(waiting) + 2 <= budget
                if (
                    not error <= reference * tol / 16
                    and room
                    and not hopeless
                    and lower + 1e-30 < middle < upper
                ):
                    waiting += [(segment, middle, upper), (segment, lower, middle)]
                    continue
                accepted.append(row)
                sweep, total = following, total + max(energy, 0)
                mixture = random.normal(size=(len(panel.samples), B.shape[1], 4)) / 2
                sketch += np.tensordot(np.asarray(panel.samples), mixture, ([0, 2], [0, 1]))
                if not waiting and room and _never_ends(interval) and energy > total * tol / 16:
                    waiting.append((segment, upper, 2 * upper))
                bar.update()
        return evolve(self, panels=np.array(accepted)), xp.asarray(sketch)

    def halved(self, chosen: slice | Sequence[int] = slice(None)) -> "Rule":
        """The rule with the chosen panels, by default all, split in two."""
        rows = np.asarray(self.panels)
        parts = np.ones(len(rows), int)
        parts[chosen] = 2
        rows, first = np.repeat(rows, parts, 0), (np.cumsum(parts) - 2)[parts == 2]
        rows[first, 2] = rows[first + 1, 1] = rows[first, 1:].mean(1)
        return evolve(self, panels=rows)

    def padded(self) -> "Rule":
        """The rule with one of a few numbers of panels, so that compiled sweeps are reused."""
        rule = self
        while len(rule.panels) % (2 if len(self.panels) < 16 else 8):
            rule = rule.halved([int(np.argmax(rule.panels[:, 2] - rule.panels[:, 1]))])
        return rule


def _never_ends(interval: Interval) -> bool:
    """Endless time is cut off where the response has died; an endless band is mapped to [0, 1)."""
    return isinstance(interval, TimeInterval) and interval.endless
