"""The sizes at which jaxqo changes its method, and the accuracies that all layers share.

Dense work grows with the cube of the size, but the constant depends on the work. So there is one
limit for each kind of dense work, and every layer takes it from here. A threshold that belongs to
one algorithm alone stands, with its reason, at the top of that algorithm's module.
"""

import numpy as np

from jaxqo._support.types import DType

MAX_TINY_STATES = 48
"""An inverse or an exponential at every node of a rule costs less than calling a solver."""

MAX_TRACED_POLE_TEST = 200
"""A trace can test stability by repeated squaring without showing in the run time."""

MAX_FULL_MODAL_DOFS = 300
"""All modes of a structure cost less than choosing some. It has twice as many states."""

MAX_DENSE_STATES = 2 * MAX_FULL_MODAL_DOFS
"""Dense Gramians and all poles take under a second, which no low-rank method beats."""

MIN_DEVICE_SPARSE_STATES = 2000
"""A sparse model is worth compiling for a device. A dense one is from `MAX_DENSE_STATES` on."""

MAX_FORMED_STATES = 700
"""A sparse or implicit model is formed as dense matrices, where that spares many sparse solves."""

MAX_EXPONENTIAL_STATES = 800
"""A dense exponential for each length of step costs less than projecting the model first."""

MAX_EIGENVECTOR_STATES = 1200
"""All eigenvectors cost less than a Krylov projection of the same accuracy."""

MAX_SCHUR_STATES = 1500
"""A Schur form takes seconds: worth it for certainty about the poles, or for a second attempt."""

MAX_SVD_STATES = 2048
"""A few dense singular value decompositions take under a minute."""

MAX_LAST_EXPONENTIAL_STATES = 3000
"""A few dense exponentials take a minute, which is better than an inaccurate simulation."""

MAX_LAST_RESORT_STATES = 4000
"""A dense solve takes minutes, which is still better than no answer."""

MAX_NEAR_MISS_RETRY_STATES = 100_000
"""Beyond it, Quadrature and ADI on a wide output take minutes: too long for the last digits."""

MAX_RESOLVING_PANELS = 1024
"""Quadrature as a last resort may resolve a hundred sharp resonances, with ten panels each."""


def singular_value_tolerance(dtype: DType) -> float:
    """The error, relative to the first, up to which singular values count as converged.

    It is 6e-6 in float64. Gramians hold squares, so half of the digits are the most to hope for,
    and the estimate of the error is cautious by some more.
    """
    return float(np.finfo(dtype).eps ** (1 / 3))


def vouched_error(dtype: DType) -> float:
    """The estimated relative error above which a traced function with no `info` answers NaN.

    It lies well above the solvers' tolerances, so that a plan serves nearby data, and leaves four
    digits in float64 and two in float32.
    """
    return max(1e-4, 2 * singular_value_tolerance(dtype))
