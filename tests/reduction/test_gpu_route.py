"""The decisions and algorithms of a GPU, taken by a CPU: where work runs, and what that costs."""

import contextlib
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxqo as jq
from jaxqo.errors import OptionError
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.preparation.meshes import as_mesh
from tests import models, oracles
from tests.models import INTERVALS, grid
from tests.reduction.test_devices import assert_stays_on_the_device, cuda_program

pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxqo.errors.StabilityWarning", "ignore::jaxqo.errors.OrderWarning"
)
slow = pytest.mark.slow
BAND = jq.FrequencyBand.hz(400, 2000)


@pytest.fixture(autouse=True)
def emulated(monkeypatch):
    monkeypatch.setenv("JAXQO_EMULATE_GPU", "1")


@contextlib.contextmanager
def on_a_cpu():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXQO_EMULATE_GPU", "0")
        yield


@contextlib.contextmanager
def counting():
    """The programs that are lowered, and the arrays that NumPy reads from JAX."""
    counts = types.SimpleNamespace(programs=0, reads=0)

    def listen(event, *_, **__):
        counts.programs += event.endswith("jaxpr_to_mlir_module_duration")

    def counted(convert):
        def call(X, *rest, **options):
            counts.reads += isinstance(X, jax.Array)
            return convert(X, *rest, **options)

        return call

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(np, "asarray", counted(np.asarray))
            patch.setattr(np, "array", counted(np.array))
            yield counts
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def dense(size):
    random = np.random.default_rng(0)
    A = random.normal(size=(size, size)) / size**0.5 - 1.3 * np.eye(size)
    B, C = random.normal(size=(2, size))
    return jq.LQOSystem(A, B, C, jq.benchmarks.squared_states(size, 20)[0])


def solid(cells=(20, 6, 2), damping=None):
    M, K, force, top = models.solid(cells)
    return jq.SecondOrderSystem(M, damping or jq.Rayleigh(10, 2e-6), K, force, M=top)


def test_the_readme_example_stays_on_the_host():
    jax.clear_caches()
    with counting() as counts:
        system, band = jq.benchmarks.mass_spring_damper(100), jq.FrequencyBand(0.5, 1.5)
        result = jq.reduce(system, interval=band, error=1e-3, preserve_stability=True)
    assert counts.programs <= 12 and counts.reads <= 100
    assert result.info.placement == "host" and result.info.error <= 1e-3
    assert isinstance(result.rom.A, jax.Array)


@slow
def test_a_large_dense_model_takes_a_few_programs():
    system, options = dense(1200), {"error": 1e-3, "preserve_stability": True}
    jax.clear_caches()
    with counting() as first:
        result = jq.reduce(system, interval=jq.FrequencyBand(1, 2), **options)
    with counting() as second:
        other = jq.reduce(system, interval=jq.FrequencyBand(0.5, 1), **options)
    assert 0 < first.programs <= 25 and 0 < first.reads <= 100 and second.programs <= 3
    for info in (result.info, other.info):
        assert info.placement == "device" and info.stable and info.error <= 1e-3


def transport(size=2400):
    A = sp.diags_array([1.3, -2.1, 0.7], offsets=[-1, 0, 1], shape=(size, size))
    return jq.LQOSystem(A, np.eye(1, size)[0], np.eye(1, size, 9)[0])


def space():
    return jq.benchmarks.space_structure(1000, squared=20)


def stokes():
    return models.stokes(16, np.random.default_rng(0))[0]


KINDS = {  # The model, its interval and solver; the placement, and the most programs and reads.
    "dense series": (lambda: dense(700), INTERVALS["time"], jq.Laguerre(), "device", 8, 150),
    "block-diagonal": (space, jq.TimeInterval(0, 0.2), None, "device", 12, 250),
    "block-diagonal series": (space, jq.TimeInterval(0, 0.1), jq.Laguerre(), "device", 8, 200),
    "banded": (transport, None, None, "device", 10, 150),
    "banded in a band": (transport, INTERVALS["band"], None, "device", 12, 300),
    "heat": (lambda: jq.benchmarks.heat_plate(48), None, None, "device", 10, 200),
    "heat in time": (
        lambda: jq.benchmarks.heat_plate(48),
        INTERVALS["time"],
        None,
        "device",
        4,
        50,
    ),
    "structure": (solid, BAND, None, "device", 4, 50),
    "small series": (models.small, INTERVALS["time"], jq.Laguerre(), "host", 1, 20),
    "constraints": (stokes, None, None, "host", 1, 20),
}


@pytest.mark.parametrize(("kind",), grid(KINDS, quick=[("small series",), ("constraints",)]))
def test_each_kind_of_model_is_placed_by_its_size(kind):
    build, interval, solver, placement, programs, reads = KINDS[kind]
    system = build()
    jax.clear_caches()
    with counting() as counts:
        result = jq.reduce(system, 4, interval, solver=solver)
    assert result.info.placement == placement
    assert counts.programs <= programs and counts.reads <= reads, counts
    with on_a_cpu():
        expected = jq.reduce(system, 4, interval, solver=solver).singular_values
    np.testing.assert_allclose(result.singular_values[:2], expected[:2], atol=1e-6 * expected[0])


@slow
def test_tune_takes_a_few_programs():
    system = jq.benchmarks.mass_spring_damper(10)
    jax.clear_caches()
    with counting() as counts, pytest.warns(jq.errors.ConvergenceWarning):
        tuned = jq.tune(system, 4, INTERVALS["band"], solver=jq.Laguerre(20.0, 8), over="alpha")
    assert counts.programs <= 25 and tuned.loss < tuned.initial_loss, counts


def test_either_side_can_be_forced(monkeypatch):
    with jq.sharding.placement("device"):
        result = jq.reduce(models.small(), 3)
    assert result.info.placement == "device"
    oracles.assert_leading(result.singular_values, oracles.singular_values(models.small(), None))

    monkeypatch.setenv("JAXQO_PLACEMENT", "host")
    with counting() as counts:
        assert jq.gramians(dense(650)).info.placement == "host"
    assert counts.programs <= 1  # The test of whether a trace is running.
    monkeypatch.setenv("JAXQO_PLACEMENT", "gpu")
    with pytest.raises(OptionError, match="JAXQO_PLACEMENT"):
        jq.gramians(models.small())


def test_the_block_cholesky_solves_and_refuses_what_is_not_definite():
    plate = jq.benchmarks.heat_plate(14)
    B = np.random.default_rng(0).normal(size=(plate.order, 2))
    skew = plate.A.values * (plate.A.pattern.rows > plate.A.pattern.columns)

    @jax.jit
    def solve(shift, asymmetry):
        A = plate.A.with_values(plate.A.values + asymmetry * skew)
        return as_mesh(Operator.of(A, plate.E)).factor(shift).solve(B)

    expected = np.linalg.solve(0.7 * np.asarray(plate.E) - np.asarray(plate.A), B)
    np.testing.assert_allclose(solve(0.7, 0.0), expected, rtol=1e-9)
    assert np.isnan(solve(-1e9, 0.0)).all() and np.isnan(solve(0.7, 0.01)).all()


def structure_loss(system, solver, interval=BAND):
    def loss(p):
        damping = jax.tree.map(lambda X: p[2] * X, system.damping)
        design = system.replace(
            mass=p[0] * system.mass, stiffness=stiffer_at_one_end(system.stiffness, p[1]),
            damping=damping,
        )  # fmt: skip
        result = jq.reduce(design, 12, interval, solver=solver)
        return jnp.log(result.singular_values[:4].sum()), result.info

    return loss


def heat_loss(system, solver, interval=None):
    def loss(p):
        A = stiffer_at_one_end(system.A, p[1])
        design = system.replace(E=p[0] * system.E, A=A, B=p[2] * system.B)
        result = jq.reduce(design, 8, interval, solver=solver)
        return jnp.log(result.singular_values[:4].sum()), result.info

    return loss


def stiffer_at_one_end(matrix, factor):
    """It stays symmetric and definite."""
    size = matrix.shape[0]
    spring = sp.diags_array(1e-3 * matrix.to_scipy().diagonal() * (np.arange(size) < size // 50))
    return factor * matrix + (factor - 1) * jq.SparseMatrix.from_scipy(spring)


def patchy_solid():
    system = solid()
    dampers = sp.diags_array(50.0 * (np.arange(system.order // 2) % 97 == 5))
    return system.replace(damping=2e-6 * system.stiffness + dampers)


def quadratic_heat():
    plate = jq.benchmarks.heat_plate(30)
    return jq.LQOSystem(plate.A, plate.B, M=plate.E, E=plate.E)


MESHES = {
    "solid": (solid, structure_loss, BAND),
    "modal damping": (lambda: solid(damping=jq.ModalDamping(0.02)), structure_loss, BAND),
    "dampers": (patchy_solid, structure_loss, BAND),
    "heat": (lambda: jq.benchmarks.heat_plate(30), heat_loss, None),
    "heat in a band": (lambda: jq.benchmarks.heat_plate(30), heat_loss, INTERVALS["band"]),
    "quadratic heat in time": (quadratic_heat, heat_loss, INTERVALS["time"]),
}


def assert_matches_the_host(system, loss_of, interval):
    at = np.array([1.01, 0.98, 1.02])
    with on_a_cpu():
        plan = jq.reduce(system, 12, interval).solver
        host = jax.jit(jax.value_and_grad(loss_of(system, plan, interval), has_aux=True))
        (expected, _), expected_gradient = host(at)
    loss = loss_of(system, jq.reduce(system, 12, interval).solver, interval)
    run = jax.jit(jax.value_and_grad(loss, has_aux=True))
    (value, info), gradient = run(at)
    assert info.converged and info.placement == "device"
    np.testing.assert_allclose(value, expected, rtol=0, atol=1e-6)
    atol = 1e-6 * abs(expected_gradient).max()
    np.testing.assert_allclose(gradient, expected_gradient, rtol=0, atol=atol)
    assert_stays_on_the_device(cuda_program(jax.vmap(run), np.stack([at, at])))
    return loss


@slow
@pytest.mark.parametrize("name", MESHES)
def test_a_planned_mesh_needs_no_host(name):
    build, loss_of, interval = MESHES[name]
    loss = assert_matches_the_host(build(), loss_of, interval)
    if name == "solid":
        points = np.array([[1.0, 1, 1], [1.1, 0.9, 2]])
        values, info = jax.jit(jax.vmap(loss))(points)
        assert info.converged.all()
        np.testing.assert_allclose(values, [loss(point)[0] for point in points], rtol=1e-7)


@slow
def test_the_large_solid_needs_no_host():
    assert_matches_the_host(solid((48, 16, 4)), structure_loss, BAND)


@slow
def test_the_rail_needs_no_host(data):
    assert_matches_the_host(jq.load(data / "rail/rail_20209.mat"), heat_loss, None)


@slow
def test_a_structure_that_is_too_stiff_for_the_device_goes_to_the_host():
    mass, stiffness = (sp.csr_array(X[2:, 2:]) for X in models.strip(1200))
    tip = np.eye(2400)[-2]
    beam = jq.SecondOrderSystem(mass, jq.ModalDamping(0.02), stiffness, tip, tip)
    result = jq.reduce(beam, 4, jq.FrequencyBand.hz(2, 40))
    assert result.solver.plan.route == "host" and result.info.backend is not None
    with on_a_cpu():
        expected = jq.reduce(beam, 4, jq.FrequencyBand.hz(2, 40)).singular_values
    np.testing.assert_allclose(result.singular_values[:4], expected[:4], rtol=1e-8)


@slow
@pytest.mark.parametrize("skew", [0.0, 0.2])
def test_a_small_structure_needs_no_host(skew):
    def norm(p):
        mass = np.diag([1.0, 2, 3]) + skew * (np.eye(3, k=1) + np.eye(3, k=-2))
        stiffness = p * models.chain(3).toarray() + skew * np.eye(3, k=-1)
        system = jq.SecondOrderSystem(mass, jq.Rayleigh(0.5, 0.1), stiffness, np.ones(3), M=mass)
        return jq.h2_norm(system, INTERVALS["band"])

    run = jax.jit(jax.vmap(jax.value_and_grad(norm)))
    values, slopes = run(np.array([1.0, 2.0]))
    np.testing.assert_allclose(values[1], norm(2.0), rtol=1e-8)
    np.testing.assert_allclose(slopes[1], (norm(2 + 1e-5) - norm(2 - 1e-5)) / 2e-5, rtol=1e-6)
    with on_a_cpu():
        assert_stays_on_the_device(cuda_program(jax.vmap(jax.grad(norm)), np.ones(2)))
