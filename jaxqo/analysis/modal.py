"""Samples of a concrete model from its eigenvectors, on a rule around its poles."""

import numpy as np

from jaxqo.intervals.base import Interval
from jaxqo.linalg.maps import Permutation
from jaxqo.linalg.pencil.blocks import from_blocks, standard_blocks, to_blocks
from jaxqo.linalg.pencil.spectrum import eigenvectors
from jaxqo.linalg.pencil.triangular import block_triangular
from jaxqo.linalg.small import epsilon, safe_divisor
from jaxqo.solvers.problem import Problem
from jaxqo.solvers.quadrature.panels import Rule

_WORST_CONDITION = 1e6  # Of an eigenvalue. Samples then still have ten digits.
_CANCELLING = 30  # A condition number from which modes may be much larger than their sum.
_CHEAPLY_TESTED = 200  # States up to which testing a rule by direct solves takes under a second.


class ModalForm:
    """`E⁻¹A = X diag(poles) X⁻¹`, block by block.

    Attributes:
        own_poles: The poles, without those of the blocks' padding.
        is_reliable: Whether samples may come from the eigenvectors.
        is_misplaced: Whether rounding may have moved a pole by much of its width.
        may_cancel: Whether large modes may cancel, in a model small enough to test a rule on.
    """

    def __init__(self, problem: Problem):
        pencil = problem.operator
        if pencil.is_block_diagonal:
            self.pencil, self.order = pencil, Permutation(np.arange(pencil.size))
        else:
            self.pencil, self.order = block_triangular(pencil)
        self.poles, self.X, inverse = eigenvectors(np.asarray(standard_blocks(self.pencil)))
        self.inflow = inverse @ to_blocks(
            self.pencil, self.pencil.solve_mass(self.order.T @ problem.B)
        )
        padding = to_blocks(self.pencil, np.ones((pencil.size, 1)))[..., 0] == 0
        self.own_poles = self.poles[~padding]

        # Rounding moves a pole by about its condition number times ε ‖A‖.
        self.condition = np.linalg.norm(inverse, axis=2)
        self.drift = epsilon(problem.dtype) * abs(self.poles).max(1, keepdims=True) * self.condition
        # In Schur form the poles are exact, and solves cost no more than eigenvectors.
        exact = pencil.is_in_schur_form
        self.is_reliable = not exact and bool(self.condition.max() < _WORST_CONDITION)
        widths = abs(self.poles.real) + min(problem.interval.rates(), default=0)
        self.is_misplaced = not (exact or self.is_reliable or (self.drift < widths / 10).all())
        cheap = not exact and pencil.size <= _CHEAPLY_TESTED
        self.may_cancel = cheap and bool(self.condition.max() > _CANCELLING)

    def responses(self, points: np.ndarray) -> np.ndarray:
        """`(s E − A)⁻¹ B` at each point."""
        modal = self.inflow[:, :, None] / (points - self.poles[..., None])[..., None]
        X = self._states(self.X @ modal.reshape(*self.poles.shape, -1))
        return X.reshape(len(X), len(points), -1).swapaxes(0, 1)

    def samples(self, rule: Rule, interval: Interval) -> tuple[np.ndarray, np.ndarray]:
        """What `rule.samples` gives, and about how much rounding changed each row."""
        points, roots = map(np.asarray, rule.points(interval))
        poles = self.poles[..., None, None]
        shapes = roots * (np.exp(poles * points) if interval.is_time else 1 / (1j * points - poles))
        modal = shapes[..., None] * self.inflow[:, :, None, None]
        modal = rule.mixing_inputs(interval, modal).reshape(*self.poles.shape, -1)
        X = self.X @ modal if self.X.shape[-1] > 1 else self.X * modal
        X = self._states(X).reshape(self.pencil.size, len(points), -1)
        Z = X.real if interval.is_time else np.concatenate([X.real, X.imag], 2)

        # Each mode is off by its eigenvector's error, and by its pole's drift over its width.
        reach = abs(self.poles.real) + 1e-3 * abs(self.poles) + min(interval.rates(), default=0)
        share = epsilon(Z.dtype) * self.condition + self.drift / safe_divisor(reach)
        noise = abs(self.X) @ (share * np.linalg.norm(modal, axis=2))[..., None]
        return Z.reshape(len(Z), -1), self._states(noise)

    def real_states(self, modal: np.ndarray) -> np.ndarray:
        """The model's states, for columns of modal ones whose conjugate pairs match."""
        blocks = modal.reshape(*self.poles.shape, -1)
        return self._states(self.X.real @ blocks.real - self.X.imag @ blocks.imag)

    def _states(self, blocks: np.ndarray) -> np.ndarray:
        """Rows that are grouped by blocks, in the order of the given model's states."""
        return np.asarray(self.order @ from_blocks(self.pencil, blocks))
