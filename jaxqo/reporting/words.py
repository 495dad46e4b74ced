"""Models, intervals and results in the words of a report, for readers who know no Python."""

import numpy as np

from jaxqo.intervals import Interval, Spectrum
from jaxqo.models.base import System
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.reduction.results import Reduction
from jaxqo.reporting.comparison import Comparison
from jaxqo.solvers.laguerre.solver import Laguerre

_METHODS = {
    "ADI": "low-rank alternating directions",
    "BartelsStewart": "a direct method on the Schur form",
    "DenseSolver": "a direct method for dense matrices",
    "Quadrature": "integration of the sampled response",
    "RationalKrylov": "projection on a rational Krylov space",
    "SignIteration": "the matrix sign iteration",
}
# These have no solver of their own, and a result carries the one that repeats them under a trace.
_EAGER_METHODS = {
    "Chebyshev series": "a Chebyshev series",
    "eigenvectors": "closed forms in the eigenvectors",
}


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def size_in_words(system: System) -> str:
    """A structure is counted in coordinates, as its finite-element program does."""
    if isinstance(system, SecondOrderSystem):
        return counted(system.order // 2, "coordinate")
    return counted(system.order, "state")


def model_in_words(system: System) -> str:
    kind = "a structure" if isinstance(system, SecondOrderSystem) else "a first-order model"
    ports = f"{counted(system.inputs, 'input')} and {counted(system.outputs, 'output')}"
    words = f"{kind} of {size_in_words(system)}, with {ports}"
    if system.is_quadratic:
        words += ", not all linear" if system.outputs > 1 else ", which is quadratic"
    return words if system.dt is None else f"{words}; sampled every {system.dt:g} s"


def interval_in_words(interval: Interval | None) -> str:
    """A phrase such as "from 50 to 250 Hz"."""
    if interval is None:
        return "over all time"
    unit, scale = "s", 1.0
    if not interval.is_time:
        unit, scale = ("Hz", 2 * np.pi) if getattr(interval, "in_hertz", False) else ("rad/s", 1)
    lower, upper = (np.atleast_1d(ends) / scale for ends in interval.ends)
    if isinstance(interval, Spectrum):
        return f"under the spectrum from {lower.min():.6g} to {upper.max():.6g} {unit}"
    return " and ".join(
        f"from {low:.6g} {unit} on" if np.isinf(high) else f"from {low:.6g} to {high:.6g} {unit}"
        for low, high in zip(lower, upper, strict=True)
    )


def solver_in_words(reduction: Reduction) -> str:
    """The method, and the name under which the manual has it."""
    attempts = reduction.info.attempts
    if attempts and attempts[-1].solver in _EAGER_METHODS:
        return _EAGER_METHODS[attempts[-1].solver]
    solver = reduction.solver
    name = type(solver).__name__
    if isinstance(solver, Laguerre) and solver.alpha is not None:
        return f"a Laguerre series of {solver.terms} terms, with α = {float(solver.alpha):.4g}"
    return f"{_METHODS[name]} ({name})" if name in _METHODS else name


def reduction_in_words(reduction: Reduction) -> dict[str, str]:
    info = reduction.info
    outcome = "converged" if info.converged else "did not converge"
    leading = np.asarray(reduction.singular_values)[:5]
    return {
        "fitted": interval_in_words(reduction.interval),
        "solver": solver_in_words(reduction),
        "Gramians": f"{outcome}, with an estimated error of {info.error_estimate:.0e}",
        "leading singular values": ", ".join(f"{value:.5g}" for value in leading),
    }


def verdict(comparison: Comparison, warnings: int) -> str:
    """One sentence on how good the reduced model is."""
    figures = comparison.figures
    error = np.asarray(figures["relative_h2_error"])
    sentence = (
        f"With {size_in_words(comparison.rom)} in place of {size_in_words(comparison.system)}, "
        f"the reduced model is off by {100 * error:.2g} % {interval_in_words(comparison.interval)}"
    )
    worst = np.max(figures["output_errors"])
    if worst > 2 * error:  # The total would hide a small output that is lost.
        sentence += f" ({100 * worst:.2g} % in its worst output)"
    sentence += ", and it is stable" if figures["stable"] else ", but it is not stable"
    if warnings:
        sentence += f"; read the {counted(warnings, 'warning')} below"
    return f"{sentence}."
