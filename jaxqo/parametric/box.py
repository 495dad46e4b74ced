"""Points in the box of a family's parameters, as rows of fractions from 0 to 1."""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxqo.parametric.expressions import Parameter

Point = dict[str, float]
"""A value for each parameter."""

_MAX_CORNERS = 16  # With more than four parameters, a sample of the corners stands for all.
_CORNERS_PER_PARAMETER = 8  # With fewer, a basis fits the sampled corners and misses others.


class Box:
    """Draws points with a fixed seed, so that a reduction can be repeated."""

    def __init__(self, parameters: Sequence[Parameter]):
        self.parameters = parameters
        self.dimension = len(parameters)
        self._random = np.random.default_rng(0)

    def point(self, fractions: np.ndarray) -> Point:
        """The values at these fractions of the ranges."""
        return {p.name: float(p.at(x)) for p, x in zip(self.parameters, fractions, strict=True)}

    def first_points(self) -> np.ndarray:
        """The centre, corners, and a few points between."""
        if 2**self.dimension <= _MAX_CORNERS:
            corners = np.array(list(itertools.product((0.0, 1.0), repeat=self.dimension)))
        else:
            half = self._random.integers(2, size=(_MAX_CORNERS // 2, self.dimension))
            half[0] = 0
            corners = np.vstack([half, 1 - half])
        return np.vstack([np.full(self.dimension, 0.5), corners, self._spread(7)])

    def more_corners(self) -> np.ndarray:
        """Random ones, if the first points hold only a sample. A few for each parameter."""
        count = 0 if 2**self.dimension <= _MAX_CORNERS else _CORNERS_PER_PARAMETER * self.dimension
        return self._random.integers(2, size=(count, self.dimension)).astype(float)

    def fresh_points(self, count: int) -> np.ndarray:
        """New points. Errors peak on the boundary, so half of them lie on faces and edges."""
        points = self._spread(count)
        on_boundary = self._random.random(points.shape) < 1 - 1 / min(self.dimension, 4)
        on_boundary[::2] = False
        on_boundary[np.arange(count), self._random.integers(self.dimension, size=count)] = False
        return np.where(on_boundary, points.round(), points)

    def neighbours(self, fractions: np.ndarray) -> np.ndarray:
        """The points that have one parameter moved to an end of its range."""
        moved = [
            np.where(np.arange(self.dimension) == k, end, fractions)
            for k, end in itertools.product(range(self.dimension), (0.0, 1.0))
            if fractions[k] != end
        ]
        return np.array(moved)

    def _spread(self, count: int) -> np.ndarray:
        """A Latin hypercube: each parameter has one value in each of `count` equal parts."""
        parts = np.array([self._random.permutation(count) for _ in self.parameters]).T
        return np.asarray((parts + self._random.random(parts.shape)) / count)


def point_in_words(point: Point) -> str:
    """Such as `t=0.004, h=100`."""
    return ", ".join(f"{name}={value:.4g}" for name, value in point.items())
