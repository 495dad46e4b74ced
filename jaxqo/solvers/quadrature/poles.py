"""Gauss rules that are laid out around known poles, and so need no trial solves.

A Gauss rule converges at a rate set by the largest ellipse around its panel that holds no pole
(Bernstein's ellipse). Halving each panel until that ellipse is wide enough resolves the response of
every state alike, so the rule's error does not depend on the coordinates.
"""

import numpy as np

from jaxqo._support.arrays import xp
from jaxqo._support.progress import progress_bar
from jaxqo._support.types import Array
from jaxqo.intervals.base import Interval
from jaxqo.linalg.dense.factors import compress, without_rounding
from jaxqo.linalg.pencil.protocol import Pencil
from jaxqo.linalg.pencil.spectrum import poles
from jaxqo.linalg.small import epsilon, side_by_side
from jaxqo.solvers.base import Solution, Stored
from jaxqo.solvers.problem import Problem
from jaxqo.solvers.quadrature.panels import Rule
from jaxqo.solvers.quadrature.sampling import begin_sweep, first_panels, sample_panel
from jaxqo.solvers.quadrature.solver import Quadrature

_NODES = 16
_ELLIPSE = 1.2  # Poles outside this multiple of a panel's length leave its rule an error of 1e-9.
_WIDE_ELLIPSE = 1.4  # The same for the rule's own estimate of its error, which is more cautious.
_TURNS = 10.0  # The most of |pole| × length in a panel of time, for the same error.
_DECAYED = 36.0  # In e-foldings, which reach the machine epsilon.
_MAX_WORK = 3e10  # Multiplications for all samples, which then take some seconds.
_PANEL_BUDGET = (128, 1024)  # The least and the most, whatever a panel costs.


def solve_around_poles(problem: Problem) -> Solution:
    """The Gramians in a band of a concrete model whose poles and solves are cheap.

    If the resonances are too many and too sharp for the budget, the rule treats the sharpest as if
    they were more damped, and its error says so.
    """
    found = poles(problem.operator)
    found = found[np.isfinite(found)]
    ports = problem.B.shape[1] + len(problem.C)
    budget = int(np.clip(_MAX_WORK / (2 * _NODES * ports * problem.size**2), *_PANEL_BUDGET))
    for least_damping in (0, *np.geomspace(1e-7, 1, 15)):
        decay = np.maximum(abs(found.real), least_damping * abs(found))
        rule = rule_around(1j * found.imag - decay, problem.interval, budget, _WIDE_ELLIPSE)
        if rule is not None:
            break
    assert rule is not None

    Z, error = _folded_samples(rule, problem.operator, problem.B, problem.interval.on_inputs())
    drive = problem.drive(Z).full()
    if problem.M:
        drive = without_rounding(compress(drive))
    Y, dual_error = _folded_samples(rule, problem.operator.T, drive, problem.interval)
    factors = Stored(Z, Y, problem.operator.mass(Z))
    return Solution(factors, max(error, dual_error), Quadrature(rule))


def _folded_samples(
    rule: Rule, pencil: Pencil, B: Array, interval: Interval
) -> tuple[Array, float]:
    """A triangular factor of the samples' Gramian, built panel by panel, and the rule's error."""
    sweep = begin_sweep(interval, pencil, B)
    rate = B.dtype.type(rule.rate)
    columns: list[Array] = []
    energy = 0.0
    error = 0.0
    with progress_bar("Quadrature panels", len(rule.panels)) as bar:
        for row in np.asarray(rule.panels, B.dtype):
            panel = sample_panel(interval, pencil, sweep, row, rate, rule.nodes, None)[1]
            energy += float(panel.energy)
            error += float(panel.error)
            columns.append(side_by_side(panel.samples))
            if sum(X.shape[1] for X in columns) > 8 * pencil.size:
                columns = [xp.linalg.qr(np.hstack(columns).T, mode="r").T]
            bar.update()
    Z = xp.linalg.qr(np.hstack(columns).T, mode="r").T
    return Z, error / (energy or 1) + 16 * epsilon(B.dtype)


def rule_around(
    poles: np.ndarray, interval: Interval, max_panels: int, ellipse: float = _ELLIPSE
) -> Rule | None:
    """A rule that resolves all responses with these poles, unless it takes too many panels."""
    max_panels += interval.extra_panels
    poles = np.append(poles, interval.singularities())
    poles = np.unique(poles.real + 1j * abs(poles.imag))
    sizes = abs(poles[poles != 0])

    rate = float(np.sqrt(sizes.min() * sizes.max())) if sizes.size else 1.0
    if interval.is_endless_time:
        rate = -poles.real.max() / _DECAYED

    lower, upper = map(np.asarray, interval.pieces())
    waiting = np.array(first_panels(interval))
    accepted = []
    for _ in range(60):  # More halvings than float64 has bits.
        if interval.is_time:
            unresolved = _unresolved_in_time(poles, waiting, lower, upper, rate)
        else:
            unresolved = _unresolved_in_band(poles, waiting, lower, upper, rate, ellipse)
        unresolved &= waiting[:, 2] - waiting[:, 1] > 1e-14 * waiting[:, 2]
        accepted.append(waiting[~unresolved])
        waiting = np.asarray(Rule(waiting[unresolved], rate, _NODES, interval.kind).halved().panels)
        if not len(waiting) or sum(map(len, accepted)) + len(waiting) > max_panels:
            break

    panels = np.vstack([*accepted, waiting])
    if len(panels) > max_panels:
        return None
    return Rule(panels[np.lexsort(panels.T[1::-1])], rate, _NODES, interval.kind)


def _unresolved_in_band(
    poles: np.ndarray,
    panels: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    rate: float,
    ellipse: float,
) -> np.ndarray:
    """Which panels have a pole inside their ellipse, in the fractions of `band_nodes`."""
    low, high = (ends[panels[:, 0].astype(int), None] for ends in (lower, upper))
    first = panels[:, 1:2]
    last = panels[:, 2:]
    offset = -1j * poles - low
    place = offset / np.where(np.isinf(high), offset + low + rate, high - low)
    return np.asarray((abs(place - first) + abs(place - last) < ellipse * (last - first)).any(1))


def _unresolved_in_time(
    poles: np.ndarray, panels: np.ndarray, lower: np.ndarray, upper: np.ndarray, rate: float
) -> np.ndarray:
    """Which panels are too long for a mode that is still alive at their start."""
    edges = np.r_[0, np.c_[lower, upper].ravel()]
    segment = panels[:, 0].astype(int)
    lengths = np.where(np.isinf(edges[1:]), 1 / rate, np.diff(edges))[segment, None]
    starts = edges[segment, None] + lengths * panels[:, 1:2]
    alive = (poles.real - poles.real.max()) * starts > -_DECAYED
    alive &= poles.real * (starts - edges[1]) > -_DECAYED
    turns = abs(poles) * lengths * (panels[:, 2:] - panels[:, 1:2])
    return np.asarray((alive & (turns > _TURNS)).any(1))
