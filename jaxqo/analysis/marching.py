"""Step an ordinary model through time. An initial state is the last column of its `B`."""

import functools
from typing import cast

import jax.numpy as jnp
import numpy as np

from jaxqo._support.arrays import (
    checkpoint,
    compiled,
    lax,
    put,
    xp,
)
from jaxqo._support.checks import require_memory
from jaxqo._support.limits import MAX_EXPONENTIAL_STATES
from jaxqo._support.tracing import has_tracer, replace
from jaxqo._support.types import Array, PyTree
from jaxqo.analysis.reference import equilibrated
from jaxqo.analysis.signals import Signal
from jaxqo.analysis.steppers import INPUT_NODES, Step, is_exact, monomials, stepper
from jaxqo.analysis.uneven import modal_states
from jaxqo.errors import OptionError, TooLargeError
from jaxqo.linalg.small import epsilon, safe_divisor
from jaxqo.models.realization import Realization

DEFAULT_SUBSTEPS = 4  # Between two times, for an input that is a function.
_STORED_STEPPERS = 64  # One for each halving, and some for uneven times.
_FEW_LENGTHS = 6  # So many exponentials cost about as much as one set of eigenvectors.
# Steps beyond those that end at the given times. They run one after another, for 10 µs or more
# each on the host, so that more would look like a hang.
_MOST_INNER_STEPS = 50_000_000
_STEP_BOOKKEEPING = 30  # In entries: the indices of a step, and the array object of its result.


def on_adaptive_steps(model: Realization, signal: Signal, breaks: np.ndarray) -> Array:
    """Exact steps, each as long as a polynomial follows the input. For concrete values."""
    times = np.asarray(signal.times, float)
    edges = np.union1d(times, breaks[(times[0] < breaks) & (breaks < times[-1])])
    starts, lengths, gaps = signal.pieces(edges, epsilon(signal.times.dtype) ** 0.45)
    values = np.asarray(signal.within(starts, lengths), float)
    if _is_even(signal.times):  # Lengths that differ by rounding alone share their stepper.
        usual = (times[-1] - times[0]) / (len(times) - 1)
        whole = np.isin(edges[gaps], times) & np.isin(edges[gaps + 1], times)
        lengths = np.where(whole, usual * 2.0 ** np.round(np.log2(lengths / usual)), lengths)

    ends_a_gap = np.append(gaps[1:] != gaps[:-1], True)
    ends_at_a_time = ends_a_gap & np.isin(edges[gaps + 1], times)
    states = None
    if len(np.unique(lengths)) > _FEW_LENGTHS:
        states = modal_states(model, lengths, values, ends_at_a_time)
    if states is None:
        states = _stepped_states(model, lengths, values, ends_at_a_time)
    chain = _input_derivatives(model, signal, values, lengths, np.flatnonzero(ends_at_a_time))
    return _observed(model, np.hstack([_first_state(model), states]), signal.at_times.T, chain).T


def _stepped_states(
    model: Realization, lengths: np.ndarray, values: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """The states after the `wanted` steps, with one exponential for each length."""

    @functools.lru_cache(_STORED_STEPPERS)
    def step_of(length: float) -> Step:
        return stepper(model.pencil, model.B[:, : model.inputs], np.asarray(length))

    x = _first_state(model)
    states = []
    for length, within, is_wanted in zip(lengths.tolist(), values, wanted, strict=True):
        x = step_of(length)(x, within)
        if is_wanted:
            states.append(x)
    return np.hstack(states)


def on_fixed_steps(
    model: Realization, signal: Signal, breaks: Array, substeps: int | None
) -> Array:
    """`substeps` equal steps in each gap between the times and the breaks."""
    model = equilibrated(model)
    if model.size <= MAX_EXPONENTIAL_STATES and model.pencil.layout is None:
        model = replace(model, pencil=model.pencil.densified())
    if substeps is None:
        if not is_exact(model.pencil):
            raise OptionError("Under jit, vmap or grad, a sparse model needs substeps; pass it.")
        substeps = 1 if signal.function is None else DEFAULT_SUBSTEPS
    gaps = len(signal.times) - 1 + breaks.size
    _require_steps(model, gaps * substeps, gaps, INPUT_NODES, "Pass fewer substeps.")

    edges, wanted_gaps = _edges(signal.times, breaks)
    arrays = jnp if has_tracer(edges) else np
    lengths = arrays.repeat(arrays.diff(edges) / substeps, substeps)
    counts = np.tile(np.arange(substeps, dtype=edges.dtype), gaps)
    values = signal.within(arrays.repeat(edges[:-1], substeps) + lengths * counts, lengths)

    last_steps = substeps * wanted_gaps + substeps - 1
    chain = _input_derivatives(model, signal, values, lengths, last_steps)
    inputs = signal.at_times if chain is None else xp.hstack([signal.at_times, chain.T])
    at_edges = put(xp.zeros((gaps, inputs.shape[1]), model.dtype), wanted_gaps, inputs[1:])
    within = values.reshape(gaps, substeps, *values.shape[1:])
    even = _is_even(signal.times) and not breaks.size
    y = _march(model, lengths[::substeps], within, at_edges, even)
    return xp.vstack([_observed_at(model, _first_state(model), inputs[0]), y[wanted_gaps]])


def _edges(times: Array, breaks: Array) -> tuple[Array, Array]:
    """The times and the breaks in order, and the gaps between them that end at one of the times."""
    if not breaks.size:
        return times, np.arange(len(times) - 1)
    edges = xp.concatenate([times, xp.clip(breaks, times[0], times[-1])])
    order = xp.argsort(edges, stable=True)
    return edges[order], xp.argsort(order)[1 : len(times)] - 1


@compiled(4)
def _march(model: Realization, lengths: Array, within: Array, at_edges: Array, even: bool) -> Array:
    """The output at the end of each gap. Even gaps share one stepper."""
    B = model.B[:, : model.inputs]
    shared = stepper(model.pencil, B, lengths.mean()) if even else None

    def advance(x: Array, gap: PyTree) -> tuple[Array, Array]:
        length, inputs_within, inputs_at_end = gap
        step = shared or stepper(model.pencil, B, length)
        x = lax.scan(lambda x, u: (step(x, u), None), x, inputs_within)[0]
        return x, _observed_at(model, x, inputs_at_end)

    body = advance if even else checkpoint(advance)  # A gradient must not store every exponential.
    return lax.scan(body, _first_state(model), (lengths, within, at_edges))[1]


def by_recursion(model: Realization, signal: Signal) -> Array:
    """A discrete model, at every sample up to the last time."""
    times = signal.times
    dt = cast(float, model.dt)
    if has_tracer(times):
        raise OptionError(
            "In discrete time, times set the number of steps, so they cannot be traced."
        )
    places = (np.asarray(times, float) - float(times[0])) / dt
    remedy = f"There is one for each dt = {dt} from the first time to the last; shorten that span."
    _require_steps(model, places[-1], len(times), 1, remedy)
    steps = np.round(places).astype(int)
    rounding = 1e-6 + 8 * epsilon(times.dtype) * abs(np.asarray(times)).max() / dt
    if abs(places - steps).max() > rounding:
        raise OptionError(
            f"The times must be whole multiples of dt = {dt} apart; use dt * np.arange(count)."
        )

    # Each step takes its own input, and then those that the algebraic states look ahead to.
    lookahead = 0 if model.kept is None else model.kept.algebraic // model.inputs
    samples = np.arange(steps[-1] + 1)[:, None] + np.append(0, np.arange(lookahead))
    if signal.function is None:
        u = signal.at_times[np.searchsorted(steps, samples, "right") - 1]
    else:
        u = signal((times[0] + dt * samples).astype(times.dtype))
    return _recursion(model, u.reshape(len(u), -1))[steps]


def _require_steps(model: Realization, steps: float, shown: int, nodes: int, remedy: str) -> None:
    """Refuse too many steps. `shown` of them give a result, and each samples `u` `nodes` times."""
    if steps - shown > _MOST_INNER_STEPS:
        raise TooLargeError(
            f"simulate would take {steps:.3g} steps, and takes at most {_MOST_INNER_STEPS:.0e} "
            f"besides those to the given times. {remedy}"
        )
    per_step = 3 * nodes * (model.inputs + 1) + _STEP_BOOKKEEPING
    if model.dt is not None:
        per_step += 2 * len(model.outputs.D)  # Every sample's output is kept until the end.
    require_memory(f"simulate with {steps:.3g} steps", steps * per_step, model.dtype, remedy)


@compiled()
def _recursion(model: Realization, inputs: Array) -> Array:
    pencil = model.pencil
    B = model.B[:, : model.inputs]
    mass = pencil.factor(1.0, 0.0) if pencil.has_mass else None

    def advance(x: Array, u: Array) -> tuple[Array, Array]:
        following = pencil.apply(x) + B @ u[: model.inputs, None]
        return following if mass is None else mass.solve(following), _observed_at(model, x, u)

    return lax.scan(advance, _first_state(model), inputs)[1]


def _is_even(times: Array) -> bool:
    """Whether the times are concrete, and evenly spaced up to rounding."""
    if has_tracer(times):
        return False
    return bool(np.ptp(np.diff(times)) <= 4 * epsilon(times.dtype) * abs(np.asarray(times)).max())


def _first_state(model: Realization) -> Array:
    given = model.B.shape[1] > model.inputs
    return (
        model.pencil.solve_mass(model.B[:, -1:])
        if given
        else xp.zeros((model.size, 1), model.dtype)
    )


def _input_derivatives(
    model: Realization, signal: Signal, values: Array, lengths: Array, last: Array
) -> Array | None:
    """The algebraic states `u, u', …` at the times, from the pieces `last` that end there."""
    if model.kept is None:
        return None
    chosen = xp.concatenate([0 * last[:1], last])  # The first time begins the first piece.
    coefficients = monomials().astype(values.dtype) @ xp.asarray(values)[chosen]
    spans = safe_divisor(xp.asarray(lengths)[chosen])[:, None, None]
    rows = [signal.at_times]
    for _ in range(1, model.kept.algebraic // model.inputs):
        powers = np.arange(1, coefficients.shape[1], dtype=values.dtype)[:, None]
        coefficients = coefficients[:, 1:] * powers / spans
        at_start = coefficients[:1, :1].sum(1)
        at_ends = coefficients[1:].sum(1)
        rows.append(xp.vstack([at_start, at_ends]))
    return xp.hstack(rows).T


def _observed_at(model: Realization, x: Array, inputs: Array) -> Array:
    """`inputs` holds `u`, and then any algebraic states."""
    return _observed(model, x, inputs[: model.inputs, None], inputs[model.inputs :, None])[:, 0]


def _observed(model: Realization, X: Array, U: Array, chain: Array | None) -> Array:
    y = model.outputs(X, U)
    kept = model.kept
    if kept is None or chain is None:
        return y
    if kept.M is not None and kept.coupling is not None:
        y = y + (chain * (kept.M @ chain + 2 * kept.coupling @ X)).sum(1)
    return y + kept.C @ chain
