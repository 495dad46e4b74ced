"""One small family for a whole box, against direct solves of the full one."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxqo as jq
from jaxqo.errors import (
    AccuracyWarning,
    ModelError,
    OptionError,
    StabilityWarning,
    UnstableSystemError,
)
from tests.parametric.cases import (
    BAND,
    direct_error,
    logarithmic_rule,
    points,
    random_family,
    states,
    transport,
)

GOAL = 1e-3
ALL_FREQUENCIES = logarithmic_rule(1e-6, 1e7, 40)
IN_BAND = logarithmic_rule(*BAND.ends, 120)
slow = pytest.mark.slow


def relative_error(family, rom, point, interval=None):
    member = family(**point)
    return float(jq.h2_error(member, rom(**point), interval) / jq.h2_norm(member, interval))


@pytest.fixture(scope="module")
def chip():
    family = jq.benchmarks.chip_package(7, 5)
    return family, jq.reduce(family, error=GOAL)


@pytest.fixture(scope="module")
def plate():
    family = jq.benchmarks.stepped_plate(7)
    return family, jq.reduce(family, interval=BAND, error=GOAL)


def test_a_package_holds_over_its_box(chip):
    family, result = chip
    assert result.rom.order == result.info.order <= 32
    assert result.info.converged and result.info.stable and result.info.error <= GOAL
    for point in points(family, 4):
        assert direct_error(family(**point), result.rom(**point), *ALL_FREQUENCIES) < 1.2 * GOAL
    worst = result.info.worst_point
    found = direct_error(family(**worst), result.rom(**worst), *ALL_FREQUENCIES)
    assert found == pytest.approx(result.info.error, rel=0.1)


def test_a_definite_family_stays_so(chip):
    family, result = chip
    for term in result.rom.terms["A"]:
        A = np.asarray(term.matrix)
        assert (A == A.T).all() and np.linalg.eigvalsh(A).max() <= 1e-12 * abs(A).max()
    assert result.rom.output_names == family.output_names
    state = np.arange(result.rom.order, dtype=float)
    np.testing.assert_allclose(result.project(np.asarray(result.V) @ state), state, atol=1e-8)


@slow
def test_a_plate_holds_over_its_box(plate):
    family, result = plate
    assert result.rom.kind is jq.SecondOrderSystem and result.rom.order <= 2 * 60
    for point in points(family, 4):
        assert direct_error(family(**point), result.rom(**point), *IN_BAND) < 1.5 * GOAL
    for term in (*result.rom.terms["mass"], *result.rom.terms["stiffness"]):
        X = np.asarray(term.matrix)
        assert (X == X.T).all() and np.linalg.eigvalsh(X).min() >= -1e-12 * abs(X).max()


@slow
@pytest.mark.parametrize(("case", "interval"), [("chip", None), ("plate", BAND)])
def test_gradients_are_the_full_models(case, interval, request):
    family, result = request.getfixturevalue(case)
    study = jax.vmap(jax.value_and_grad(lambda p: jq.h2_norm(result.rom(**p), interval)))
    values = family.sample(2, seed=7)
    traced = jax.jit(study).trace(values)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    _, gradients = traced.lower().compile()(values)
    for k, point in enumerate(points(family, 2, corners=False)):
        ours = np.array([gradients[name][k] * x for name, x in point.items()])
        ends = [
            [jq.h2_norm(family(**point | {name: x * step}), interval) for step in (1.0001, 0.9999)]
            for name, x in point.items()
        ]
        differences = np.array(ends) @ [5000, -5000]
        assert np.linalg.norm(ours - differences) < 0.01 * np.linalg.norm(differences)


@slow
def test_a_random_response_runs_on_the_device():
    family = jq.benchmarks.stepped_plate(6, 2)
    spectrum = jq.Spectrum.hz([20, 40, 100], [0.01, 0.04, 0.007])
    rom = jq.reduce(family, interval=spectrum, error=GOAL).rom

    def mean_square(model, point):
        return jq.random_response(model(**point), spectrum).mean[0]

    values = family.sample(2, seed=7)
    traced = jax.jit(jax.vmap(jax.value_and_grad(lambda p: mean_square(rom, p)))).trace(values)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    means, gradients = traced.lower().compile()(values)
    for k, point in enumerate(points(family, 2, corners=False)):
        assert means[k] == pytest.approx(float(mean_square(family, point)), rel=2 * GOAL)
        for name, x in point.items():
            up, down = (mean_square(family, point | {name: x * step}) for step in (1.0001, 0.9999))
            assert gradients[name][k] == pytest.approx(float(up - down) / (2e-4 * x), rel=0.01)


@slow
def test_the_steady_state_is_held():
    family = jq.benchmarks.chip_package(7, 5)
    window = jq.TimeInterval(0, 0.01)  # Far too short to show the steady state by itself.
    result = jq.reduce(family, interval=window, error=GOAL, match_steady_state=True)
    assert 0 < result.info.steady_state_error <= GOAL
    for point in points(family, 10):
        full, small = (m.C @ states(m, 0) for m in (family(**point), result.rom(**point)))
        assert np.linalg.norm(full - small) < 1.2 * GOAL * np.linalg.norm(full)


@slow
@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    st.integers(0, 99),
    st.sampled_from([{}, {"dt": 0.1}, {"symmetric": True}]),
    st.sampled_from([None, jq.TimeInterval(0.2, 1), jq.FrequencyBand([0, 3], [1, 5])]),
)
@pytest.mark.filterwarnings("ignore::jaxqo.errors.StabilityWarning")
def test_random_families(seed, kind, interval):
    family = random_family(seed, **kind)
    result = jq.reduce(family, interval=interval, error=GOAL)
    assert result.info.error <= GOAL
    for point in points(family, 2):
        assert relative_error(family, result.rom, point, interval) < 2 * GOAL


def layered(side=16):
    """Three strips whose conductivities differ by up to four decades."""
    step = sp.diags_array([1.0, -1], offsets=[0, -1], shape=(side + 1, side))
    G = sp.vstack([sp.kron(step, sp.eye_array(side)), sp.kron(sp.eye_array(side), step)]).tocsr()
    strip = 3 * G.indices[G.indptr[:-1]] // side**2
    conductivities = [jq.Parameter(f"k{k}", 0.01, 100, log=True) for k in range(3)]
    A = -sum(p * (G[strip == k].T @ G[strip == k]) for k, p in enumerate(conductivities))
    return jq.ParametricSystem(jq.LQOSystem, A, np.ones(side**2), np.arange(side**2) % 7 == 0)


def chain(damping, size=120, **outputs):
    """Masses on springs with no support, so that it moves as a rigid body too."""
    step = sp.diags_array([1.0, -1], offsets=[0, 1], shape=(size - 1, size)).tocsr()
    K = jq.Parameter("k", 1, 3) * (step[:50].T @ step[:50]) + step[50:].T @ step[50:]
    mass = jq.Parameter("m", 1, 2) * sp.eye_array(size)
    outputs = outputs or {"C": np.eye(size)[-1]}
    return jq.ParametricSystem(jq.SecondOrderSystem, mass, damping, K, np.eye(size)[0], **outputs)


def damper():
    dashpot = jq.Parameter("c", 0.01, 1, log=True) * sp.diags_array(np.eye(120)[30])
    return chain(0.005 * sp.eye_array(120) + dashpot, M_velocity=jq.SumOfSquares(np.eye(120)[::40]))


LOW = jq.FrequencyBand(0.02, 0.1)
DAMPING = jq.Parameter("z", 0.005, 0.05)
CROSS = jq.Spectrum([0.01, 1e3], [[[1, 1e-3j], [-1e-3j, 1e-6]], [[1e-8, 0], [0, 1e4]]])
RELATIVES = {
    "transport": (transport, None),
    "contrast": (layered, None),
    "late window": (lambda: jq.benchmarks.chip_package(6, 5), jq.TimeInterval(1, 3)),
    "modal damping": (lambda: chain(jq.ModalDamping(DAMPING)), LOW),
    "damper": (damper, LOW),
    "damping by frequency": (lambda: chain(jq.ModalDamping.hz([0, 0.1], [DAMPING, 0.05])), LOW),
    "acceleration": (lambda: chain(jq.Rayleigh(0.002), acceleration=np.eye(120)[60]), LOW),
    "cross spectra": (lambda: jq.benchmarks.chip_package(6, 5), CROSS),
    "ten parameters": (lambda: jq.benchmarks.stepped_plate(10, 10), jq.FrequencyBand.hz(5, 40)),
}


@slow
@pytest.mark.parametrize("name", RELATIVES)
def test_other_kinds(name):
    build, interval = RELATIVES[name]
    family = build()
    result = jq.reduce(family, interval=interval, error=GOAL)
    assert result.info.error <= GOAL and len(result.info.errors) < 300
    chosen = points(family, 2)
    for point in (*chosen[:3], chosen[-1], chosen[len(chosen) // 3], result.info.worst_point):
        assert relative_error(family, result.rom, point, interval) < 2 * GOAL


def test_an_order_is_kept_and_a_missed_goal_is_named():
    family = random_family(1, 16, symmetric=True)
    with pytest.warns(AccuracyWarning, match=r"at a=.*, b=.*above the goal"):
        result = jq.reduce(family, 4, error=1e-6)
    assert result.rom.order == 4
    measured = relative_error(family, result.rom, result.info.worst_point)
    assert measured == pytest.approx(result.info.error, rel=0.02)


def test_weights_say_which_input_counts():
    family = random_family(1, 16, symmetric=True)
    rom = jq.reduce(family, error=1e-2, input_weights=[0, 1]).rom
    full, small = (f(a=0.1, b=0.5) for f in (family, rom))
    full, small = (m.replace(B=np.asarray(m.B)[:, 1], D=None) for m in (full, small))
    assert direct_error(full, small, *ALL_FREQUENCIES) < 1e-2


@slow
def test_lost_stability_is_reported_where_it_is():
    A = np.diag([-1.0, -2, -3]) + jq.Parameter("s", 0.5, 3) * np.eye(3, k=1)
    family = jq.ParametricSystem(jq.LQOSystem, A, [0, 0, 1], [1, 0, 0])
    band = jq.FrequencyBand(2, 3)
    with pytest.warns(StabilityWarning, match="unstable at .* such as s="):
        result = jq.reduce(family, 2, band)
    assert not result.info.stable
    for value in result.info.points["s"]:
        member = result.rom(s=value)
        assert member.E is None
        is_unstable = np.linalg.eigvals(member.A).real.max() > 0
        assert is_unstable == ({"s": value} in result.info.unstable_points)
    assert jq.reduce(family, interval=band, error=1e-2, preserve_stability=True).info.stable


@slow
def test_a_study_is_spread_over_devices(chip):
    family, result = chip
    values = family.sample(3, seed=7)
    mesh = jq.sharding.device_mesh()
    norms = jq.sharding.map_over(lambda p: jq.h2_norm(result.rom(**p)), values, mesh, batch_size=2)
    expected = [jq.h2_norm(family(**point)) for point in points(family, 3, corners=False)]
    np.testing.assert_allclose(norms, expected, rtol=GOAL)


def test_what_cannot_be_done_is_refused():
    family = jq.ParametricSystem(jq.LQOSystem, [[-jq.Parameter("k", 0, 1)]], [1], [1])
    with pytest.raises(UnstableSystemError, match="At k=0, the family is not stable"):
        jq.reduce(family, 1)
    with pytest.raises(ModelError, match="At k=0, the family has a pole at zero"):
        jq.reduce(family, 1, jq.TimeInterval(0, 1), match_steady_state=True)
    for keywords in ({"solver": jq.ADI()}, {"initial": [1.0]}, {"second_order": True}):
        with pytest.raises(OptionError, match=next(iter(keywords))):
            jq.reduce(family, 1, **keywords)
    with pytest.raises(OptionError, match="must be even"):
        jq.reduce(chain(None), 3)
    with pytest.raises(OptionError, match="outside jit"):
        jax.jit(lambda family: jq.reduce(family, 1).rom)(family)
