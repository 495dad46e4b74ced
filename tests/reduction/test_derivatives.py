"""Forward and reverse mode against central differences, one parameter at a time."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxqo as jq
from jaxqo.errors import OrderWarning
from tests import oracles
from tests.models import INTERVALS, grid, matrices, small, structured

pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxqo.errors.StabilityWarning", "ignore::jaxqo.errors.ConvergenceWarning"
)
SOLVERS = ["BartelsStewart", "SignIteration", "Laguerre", "ADI", "RationalKrylov", "Quadrature"]


def assert_derivatives(function, point, step=1e-4, directions=None):
    """Move each leaf in turn, every entry by a random share of its own size.

    `directions` gives those shares for leaves of a certain size.
    """
    leaves, tree = jax.tree.flatten(point)
    leaves, random = [np.asarray(leaf, float) for leaf in leaves], np.random.default_rng(0)

    def flat(leaves):
        return function(tree.unflatten(leaves))

    plain, forward = jax.jit(flat), jax.jit(lambda x, dx: jax.jvp(flat, (x,), (dx,))[1])
    value, gradient = jax.jit(jax.value_and_grad(flat))(leaves)
    for index, (path, _) in enumerate(jax.tree.leaves_with_path(point)):
        leaf, tangents = leaves[index], [np.zeros_like(leaf) for leaf in leaves]
        if not leaf.any():
            continue
        share = random.uniform(-1, 1, leaf.shape)
        tangents[index] = np.asarray(leaf * (directions or {}).get(leaf.size, share))
        ours = forward(leaves, tangents), np.vdot(gradient[index], tangents[index])
        # Differences trade rounding for truncation, and the best step is not known beforehand.
        for h in (step, 10 * step, 40 * step, step / 5):
            f = {
                k: plain([np.asarray(x + k * h * t) for x, t in zip(leaves, tangents, strict=True)])
                for k in (-2, -1, 1, 2)
            }
            slope = (8 * (f[1] - f[-1]) - (f[2] - f[-2])) / (12 * h)
            expected = pytest.approx(float(slope), rel=1e-5, abs=1e-8 * abs(float(value)))
            if ours[0] == expected:
                break
        assert ours[0] == expected, f"forward mode, {path}"
        assert ours[1] == expected, f"reverse mode, {path}"


def behaviour(result):
    """A number that depends on all of a reduced model, but not on its coordinates."""
    rom = result.rom
    X = jnp.linalg.solve((1 + 1j) * jnp.eye(rom.order) - rom.A, rom.B)
    quadratic = 0 if rom.M is None else (X.T @ rom.M @ X).real.sum()
    kept = result.singular_values[: rom.order]
    return (rom.C @ X + rom.D).real.sum() + quadratic + (kept**2).sum() ** 0.5


def assert_reduction_derivatives(
    system, order, interval, solver, step=1e-4, directions=None, **options
):
    solver = jq.reduce(system, order, interval, solver=solver, **options).solver
    names = [name for name in ("alpha", "damping") if getattr(solver, name, None) is not None]

    def function(point):
        system, interval, fields = point
        planned = dataclasses.replace(solver, **fields) if fields else solver
        return behaviour(jq.reduce(system, order, interval, solver=planned, **options))

    assert_derivatives(
        function, (system, interval, {n: getattr(solver, n) for n in names}), step, directions
    )


def make(solver, kind, alpha=1.5, terms=12):
    if solver == "Laguerre":  # Far from converged, so that α matters.
        return jq.Laguerre(alpha, terms, 0.5 if kind == "time" else None)
    return getattr(jq, solver)()


@pytest.mark.parametrize(
    ("solver", "kind"),
    grid(
        SOLVERS,
        INTERVALS,
        quick=[("BartelsStewart", "band"), ("Laguerre", "time")],
    ),
)
def test_reduce_on_a_random_system(solver, kind):
    E = np.eye(6) + 0.05 * matrices(1)["A"]
    system = small(E=E, D=np.ones((2, 2)))
    assert_reduction_derivatives(system, 3, INTERVALS[kind], make(solver, kind))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "kind"), [("BartelsStewart", "band"), ("Laguerre", "time"), ("ADI", "all")]
)
def test_reduce_on_the_beam(beam, solver, kind):
    """The whole grid runs on the random system."""
    interval = {"time": jq.TimeInterval(0.1, 1), "band": jq.FrequencyBand(1, 2)}.get(kind)
    # A short plan has a derivative too, and the beam's full one takes minutes for each value.
    solver = jq.ADI(max_steps=8) if solver == "ADI" else make(solver, kind, 40, 20)
    # A's entries cancel to many digits within a row, so whole rows move together.
    rows = np.random.default_rng(0).uniform(0.9, 1, beam.order)[beam.A.pattern.rows]
    assert_reduction_derivatives(beam, 4, interval, solver, 1e-3, {len(rows): rows})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "kind"),
    [*(("RationalKrylov", kind) for kind in INTERVALS), ("Quadrature", "band")],
)
def test_adaptive_solvers_on_the_beam(beam, solver, kind):
    """Their own differences are noisy. Those of closed forms in one set of modes are not."""
    interval = {"time": jq.TimeInterval(0.1, 1), "band": jq.FrequencyBand(1, 2)}.get(kind)
    plan = jq.reduce(beam, 4, interval, solver=getattr(jq, solver)(tol=1e-9)).solver
    random = np.random.default_rng(0)
    rows, inflow, outflow = (
        random.uniform(*ends, beam.order) for ends in ((0.9, 1), (-1, 1), (-1, 1))
    )
    A, B, C, (M,), _ = oracles.standard(beam)
    poles, X = np.linalg.eig(A)
    modal_change = np.linalg.solve(X, rows[:, None] * X * poles)

    def limit(p):
        return interval and type(interval)(
            interval.ends[0] * (1 - p[3]), interval.ends[1] * (1 + p[3])
        )

    def ours(p):
        system = beam.replace(
            A=beam.A.with_values(beam.A.values * (1 + p[0] * rows[beam.A.pattern.rows])),
            B=B * (1 + p[1] * inflow[:, None]),
            C=C * (1 + p[2] * outflow),
            M=jax.tree.map(lambda values: values * (1 + p[2]), beam.M),
        )
        return behaviour(jq.reduce(system, 4, limit(p), solver=plan))

    def exact(p):
        moved, turn = np.linalg.eig(np.diag(poles) + p[0] * modal_change)
        modes = X @ turn
        b = np.linalg.solve(turn, np.linalg.solve(X, B * (1 + p[1] * inflow[:, None])))
        return oracles.modal_behaviour(
            moved,
            b,
            C * (1 + p[2] * outflow) @ modes,
            modes.T @ M @ modes * (1 + p[2]),
            limit(p),
            4,
        )

    value, gradient = jax.jit(jax.value_and_grad(ours))(np.zeros(4))
    forward = jax.jit(lambda dp: jax.jvp(ours, (np.zeros(4),), (dp,))[1])(np.ones(4))
    h = 2e-4
    slopes = [
        (8 * (exact(step) - exact(-step)) - (exact(2 * step) - exact(-2 * step))) / (12 * h)
        for step in h * np.eye(4)
    ]
    assert gradient == pytest.approx(slopes, rel=1e-5, abs=1e-8 * abs(float(value)))
    assert forward == pytest.approx(sum(slopes), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["time", "all"])
def test_a_short_quadrature_on_the_beam(beam, kind):
    """A converged rule has hundreds of panels here. A short one has a derivative too."""
    interval = jq.TimeInterval(0.1, 1) if kind == "time" else None
    rows = np.random.default_rng(0).uniform(0.9, 1, beam.order)[beam.A.pattern.rows]
    solver = jq.Quadrature(nodes=6, max_panels=4)
    assert_reduction_derivatives(beam, 4, interval, solver, 1e-3, {len(rows): rows})


@pytest.mark.slow
@pytest.mark.parametrize("structure", ["block-diagonal", "banded", "sparse"])
@pytest.mark.parametrize("solver", SOLVERS[2:])
def test_reduce_on_sparse_structures(solver, structure):
    assert_reduction_derivatives(structured(structure), 2, INTERVALS["time"], make(solver, "time"))


def twins():
    """Two equal, uncoupled halves, so that every singular value comes twice."""
    half = matrices(size=3)
    A, B, C = (scipy.linalg.block_diag(X, X) for X in (half["A"], half["B"][:, :1], half["C"][:1]))
    return jq.LQOSystem(A, B, C)


def rank_deficient():
    """Half of the states cannot be reached."""
    full = matrices()
    A = np.triu(full["A"], 1) - np.diag(np.arange(1.0, 7))
    return small(A=A, B=full["B"] * (np.arange(6) < 3)[:, None])


@pytest.mark.parametrize(
    ("solver", "model"),
    grid(
        SOLVERS,
        [twins, rank_deficient],
        quick=[("BartelsStewart", twins), ("BartelsStewart", rank_deficient)],
    ),
)
def test_repeated_and_vanishing_singular_values(solver, model):
    system = model()
    solver = jq.reduce(system, 2, solver=make(solver, "all")).solver

    def function(offset):  # The offset also moves the zeros, which breaks the symmetry.
        moved = jax.tree.map(lambda X, shift: X + (shift - 1), system, offset)
        return behaviour(jq.reduce(moved, 2, solver=solver))

    assert_derivatives(function, jax.tree.map(np.ones_like, system))


def test_a_tie_at_the_cut_is_reported():
    with pytest.warns(OrderWarning, match="equal singular values"):
        assert jq.reduce(twins(), 3).info.tie
    assert not jq.reduce(twins(), 2).info.tie


@pytest.mark.slow
@pytest.mark.parametrize("option", ["preserve_stability", "match_steady_state"])
def test_reduce_with_options(option):
    assert_reduction_derivatives(small(), 3, INTERVALS["band"], None, **{option: True})


def of_gramians(system, rom, interval):
    result = jq.gramians(system, interval)
    return jnp.sin(result.Z @ result.Z.T).sum() + jnp.log((result.Y**2).sum())


FUNCTIONS = {
    "solve_lyapunov": lambda s, rom, _: (jq.solve_lyapunov(s.A, s.B @ s.C) ** 2).sum(),
    "gramians": of_gramians,
    "truncate": lambda s, rom, interval: behaviour(jq.truncate(s, jq.gramians(s, interval), 2)),
    "simulate": lambda s, rom, _: jq.simulate(s, lambda t: jnp.stack([t, t**0]), [0, 0.5, 1]).sum(),
    "h2_norm": lambda system, rom, interval: jq.h2_norm(system, interval),
    "h2_error": jq.h2_error,
}


@pytest.mark.parametrize(
    ("name", "kind"),
    grid(
        FUNCTIONS, INTERVALS, quick=[(n, "all") for n in ("solve_lyapunov", "simulate", "h2_error")]
    ),
)
def test_public_functions(name, kind):
    point = (small(), jq.LQOSystem(**matrices(size=3)), INTERVALS[kind])
    assert_derivatives(lambda point: FUNCTIONS[name](*point), point)


def test_new_values_do_not_compile_again():
    system, compiled = small(), []

    def count(event, duration, **_):
        compiled.extend([event] * ("trace_duration" in event or "backend_compile" in event))

    def run(alpha, stop):
        solver = jq.Laguerre(alpha, 12)
        return jq.reduce(system, 3, jq.TimeInterval(0, stop), solver=solver).singular_values[0]

    jitted = jax.jit(run)
    first = run(1.5, 1.0), jitted(1.5, 1.0)
    jax.monitoring.register_event_duration_secs_listener(count)
    second = run(2, 1.25), jitted(2.0, 1.25)
    assert not compiled
    assert first[0] != second[0] and second[0] == pytest.approx(float(second[1]))
    jax.jit(lambda x: x + 1)(1.0)
    jax.monitoring.unregister_event_duration_listener(count)
    assert compiled
