"""The public function `gramians`."""

from jaxqo._support.arrays import to_device
from jaxqo._support.entry_points import entry_point
from jaxqo._support.tracing import is_traced, replace
from jaxqo._support.types import MatrixLike
from jaxqo.balancing.compute import compute, given_plan, on_own_interval
from jaxqo.balancing.options import Options, Stability, Unstable, Weighting
from jaxqo.balancing.results import Gramians, Info
from jaxqo.balancing.search import report_accuracy, search
from jaxqo.intervals.base import Interval
from jaxqo.linalg.sparse.cache import backends_used, cached_factors
from jaxqo.models.base import System
from jaxqo.solvers.base import Solver


@entry_point
def gramians(
    system: System,
    interval: Interval | None = None,
    *,
    solver: Solver | None = None,
    preserve_stability: Stability = False,
    unstable: Unstable = "refuse",
    initial: MatrixLike | None = None,
    input_weights: Weighting = None,
    output_weights: Weighting = None,
) -> Gramians:
    """`P = ∫ e^{At} B Bᵀ e^{Aᵀt} dt` and `Q = ∫ e^{Aᵀt} (Cᵀ C + Σ M_k P M_k) e^{At} dt`, factored.

    Both integrals run over the interval; for a band they are taken in frequency. With no limit or
    no end, the model must be stable. A band needs only that no pole lies on the axis inside it.
    In discrete time, the integrals are sums over the samples.

    Args:
        system: The model.
        interval: A `TimeInterval`, a `FrequencyBand`, or `None` for no limit.
        solver: The method. `None` chooses one, and falls back to another if it stalls.
        preserve_stability: As for `reduce`. Only `"definite"` changes the factors.
        unstable: As for `reduce`. With `"keep"`, the factors are those of the stable part.
        initial: As for `reduce`.
        input_weights: As for `reduce`.
        output_weights: As for `reduce`.

    Raises:
        UnstableSystemError: If the Gramians do not exist.

    Example:
        >>> system = jq.LQOSystem([[0.0]], [[1.0]], [[1.0]])
        >>> Z = gramians(system, jq.TimeInterval(0, 2)).Z
        >>> round(float((Z @ Z.T)[0, 0]), 12)
        2.0
    """
    options = Options.checked(
        system,
        interval,
        solver,
        preserve_stability,
        unstable,
        initial,
        input_weights,
        output_weights,
    )
    with cached_factors():
        if is_traced(system, options):
            balanced = compute(system, options, on_own_interval(given_plan(system, solver)))
            info = Info.of(balanced)
        else:
            balanced = search(system, options)
            report_accuracy(balanced)
            info = replace(Info.of(balanced), backend=backends_used())
    planned = balanced.solver.with_plan(balanced.prepared.plan)
    return Gramians(balanced, system, options, planned, interval, info, to_device(system.D))
