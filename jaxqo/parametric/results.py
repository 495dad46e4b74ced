"""What the reduction of a family says about itself."""

import numpy as np

from jaxqo._support.tracing import pytree
from jaxqo._support.types import Array, Real
from jaxqo.balancing.results import Info
from jaxqo.parametric.box import Point, point_in_words


@pytree
class FamilyInfo(Info):
    """The `info` of a reduced family. It was measured at the chosen points and at fresh ones.

    Attributes:
        error: The worst relative H2 error at those points.
        worst_point: The values of the parameters there.
        output_errors: Each output's worst error.
        steady_state_error: The worst relative error of the steady state, if that was to match.
        points: All those points, as an array of values for each parameter.
        errors: The relative H2 error at each.
        stable: Whether no point lost its stability.
        unstable_points: Those that did.
        error_estimate: The estimated error of the reference against which errors were measured.
        converged: Whether that is well below `error` or the goal.
    """

    worst_point: Point | None = None
    steady_state_error: Real | None = None
    points: dict[str, Array] | None = None
    errors: Array | None = None
    unstable_points: tuple[Point, ...] = ()

    def __repr__(self) -> str:
        if not isinstance(self.error, float) or self.worst_point is None:  # Under a trace.
            return super().__repr__()
        facts = [f"converged={self.converged}", f"stable={self.stable}", f"order={self.order}"]
        facts.append(f"error={self.error:.1e} at ({point_in_words(self.worst_point)})")
        if self.steady_state_error is not None:
            facts.append(f"steady_state_error={self.steady_state_error:.1e}")
        return f"FamilyInfo({', '.join(facts)}, points={np.asarray(self.errors).size})"
