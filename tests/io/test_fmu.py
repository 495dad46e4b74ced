"""FMUs, validated and run by FMPy."""

import subprocess
import zipfile

import fmpy
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu

import jaxqo as jq
from jaxqo.errors import JaxqoWarning, ModelError, StabilityWarning, TooLargeError
from jaxqo.preparation.first_order import first_order
from tests.io.simulated import MODELS, free_structure, general, improper, peak_error, program


@pytest.fixture
def saved(tmp_path):
    program("cc", "CC")

    def save(model, name="part.fmu"):
        jq.save(tmp_path / name, model)
        assert validate_fmu(str(tmp_path / name)) == []
        return str(tmp_path / name)

    return save


def variables(path, causality):
    listed = fmpy.read_model_description(path).modelVariables
    return [variable for variable in listed if variable.causality == causality]


def started(path, **parameters):
    """An instance for co-simulation, and the references of its inputs and its outputs."""
    folder = fmpy.extract(path, f"{path}.unpacked")
    fmu = fmpy.instantiate_fmu(folder, fmpy.read_model_description(path), "CoSimulation")
    fmu.setupExperiment(startTime=0)
    fmu.enterInitializationMode()
    for variable in variables(path, "parameter"):
        if variable.name in parameters:
            fmu.setReal([variable.valueReference], [parameters[variable.name]])
    fmu.exitInitializationMode()
    return fmu, *([v.valueReference for v in variables(path, side)] for side in ("input", "output"))


def stepped(path, times, held, **parameters):
    """The outputs at each time, once that time's inputs are set."""
    fmu, inputs, outputs = started(path, **parameters)
    found = []
    for time, step, u in zip(times, np.append(np.diff(times), 0), held, strict=True):
        fmu.setReal(inputs, list(u))
        found.append(fmu.getReal(outputs))
        fmu.doStep(time, step)
    fmu.freeInstance()
    return np.array(found)


def by_fmpy(path, kind, times, samples, **options):
    """FMPy's own simulation. Its integrator follows an input only from one step to the next, so
    each sample is held, with an event where it jumps."""
    names = [variable.name for variable in variables(path, "input")]
    signals = np.rec.fromarrays(
        [np.repeat(times, 2)[1:], *np.repeat(samples, 2, 0)[:-1].T], names=["time", *names]
    )
    step = times[1]
    result = fmpy.simulate_fmu(
        path, fmi_type=kind, stop_time=times[-1], output_interval=step, input=signals, **options
    )
    rows = [np.flatnonzero(abs(result["time"] - t) < 1e-6 * step)[-1] for t in times]
    return np.column_stack([result[v.name][rows] for v in variables(path, "output")])


def held_response(system, times, held):
    """`simulate`, for inputs that jump at the times."""

    def u(t):
        return jnp.asarray(held)[jnp.searchsorted(times, t * (1 + 1e-12), side="right") - 1]

    return jq.simulate(system, u, times, jumps=times)


def in_double(system):
    return system if system.dtype == float else system.replace(B=np.asarray(system.B, float))


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_both_kinds_match_simulate(saved, name):
    make, duration = MODELS[name]
    system = make()
    path = saved(system)
    system = in_double(system)
    random = np.random.default_rng(0)
    times = duration * np.array([0, 1e-6, 0.01, 0.3, 0.31, 0.32, 1])  # Steps of any length.
    held = random.normal(size=(len(times), system.inputs))
    assert peak_error(stepped(path, times, held), held_response(system, times, held)) < 1e-6

    times = np.linspace(0, duration, 201)
    ones = np.ones((len(times), system.inputs))
    expected = jq.simulate(system, ones, times)
    assert peak_error(by_fmpy(path, "CoSimulation", times, ones), expected) < 1e-6
    samples = np.repeat(held[:5], 41, 0)[:201]
    ours = by_fmpy(path, "ModelExchange", times, samples, relative_tolerance=1e-8)
    assert peak_error(ours[:-1], held_response(system, times, samples)[:-1]) < 1e-5


def test_co_simulation_is_scipys_zero_order_hold(saved):
    system = general(M=None)
    A, B = (np.linalg.solve(system.E, X) for X in (system.A, system.B))
    times, held = 0.7 * np.arange(9), np.random.default_rng(1).normal(size=(9, 2))
    expected = scipy.signal.lsim((A, B, system.C, system.D), held, times, interp=False)[1]
    assert peak_error(stepped(saved(system), times, held), expected) < 1e-9


@pytest.mark.slow
def test_a_sampled_model_runs_at_its_own_times(saved):
    system = jq.LQOSystem([[0.5, 0.3], [-0.4, 0.8]], [1, 0.5], [1, -1], np.eye(2), D=2, dt=0.1)
    path = saved(system)
    times, held = 0.1 * np.arange(13), np.repeat([[1.0], [-2], [0.5], [3], [1]], 3, 0)[:13]
    expected = np.asarray(jq.simulate(system, held, times))
    assert peak_error(stepped(path, times, held), expected) < 1e-12
    assert peak_error(stepped(path, times[::3], held[::3]), expected[::3]) < 1e-12
    between = np.repeat(held, 2, 0) + np.tile([[0], [9]], (13, 1))  # No sample sees the 9.
    assert peak_error(stepped(path, 0.05 * np.arange(26), between)[::2], expected) < 1e-12
    ramp = times[:, None] + 1
    ours = by_fmpy(path, "ModelExchange", times, ramp)
    assert peak_error(ours[:-1], jq.simulate(system, ramp, times)[:-1]) < 1e-9


def _families():
    t, h = jq.Parameter("t", 0.5, 2), jq.Parameter("u1", 0.1, 10, log=True)
    first = general(1)
    A, B, C, E = (np.asarray(getattr(first, name)) for name in "ABCE")
    Q = np.asarray(first.M[1])
    yield jq.ParametricSystem(
        jq.LQOSystem, A - h * E, t**0.5 * B, C / t, [None, t * Q], E=t * E, D=h * np.eye(2)
    )
    K = np.array([[3.0, -1, 0], [-1, 3, -2], [0, -2, 2]])
    M = np.array([[2.0, 0.5, 0], [0.5, 3, 0.2], [0, 0.2, 1]])
    for damping in (jq.Rayleigh(0.01 * h, 0.02), jq.ModalDamping(0.01 * h), 0.05 * h * K):
        yield jq.ParametricSystem(
            jq.SecondOrderSystem,
            t * M,
            damping,
            np.diag([1e3, 0, 0]) + t**3 * K,
            [0, 0, 1],
            [[0, 1, 0], [0, 0, 0]],
            [None, t**3 * K],
            velocity=[[1, 0, 0], [0, 0, 0]],
            acceleration=t * np.array([[0, 0, 1], [0, 0, 0]]),
            M_velocity=[None, jq.SumOfSquares(M)],
        )


@pytest.mark.slow
@pytest.mark.parametrize("kind", range(4), ids=["first order", "Rayleigh", "modal", "matrix"])
def test_a_family_keeps_its_parameters(saved, kind):
    family = list(_families())[kind]
    path = saved(family)
    ranges = {v.name: (float(v.min), float(v.max)) for v in variables(path, "parameter")}
    assert ranges == {"t": (0.5, 2), "u1": (0.1, 10)}
    times = np.linspace(0, 6, 13)
    ones = np.ones((len(times), family.inputs))
    for values in (family.centre, {"t": 0.6, "u1": 7.0}):
        expected = jq.simulate(family(**values), ones, times)
        given = {} if values == family.centre else values
        assert peak_error(stepped(path, times, ones, **given), expected) < 1e-6
    ours = by_fmpy(path, "ModelExchange", times, ones, start_values=values, relative_tolerance=1e-9)
    assert peak_error(ours, expected) < 1e-5


@pytest.mark.slow
def test_states_derivatives_and_errors_of_the_interface(saved):
    fmu, inputs, outputs = started(saved(general()))
    fmu.setReal(inputs, [1, -2])
    fmu.doStep(0, 0.5)
    state = fmu.deserializeFMUState(fmu.serializeFMUState(fmu.getFMUState()))
    before = fmu.getReal(outputs)
    fmu.doStep(0.5, 3)
    assert fmu.getReal(outputs) != before
    fmu.setFMUState(state)
    assert fmu.getReal(outputs) == before

    known, unknown = [0, 1, *range(4, 9)], [*outputs, *range(9, 14)]
    w, seed = np.array(fmu.getReal(known)), np.linspace(-1, 1, 7)
    slopes = fmu.getDirectionalDerivative(unknown, known, list(seed))
    sides = []
    for sign in (1, -1):  # A central difference is exact for a quadratic.
        fmu.setReal(known, list(w + sign * seed))
        sides.append(np.array(fmu.getReal(unknown)))
    np.testing.assert_allclose(slopes, (sides[0] - sides[1]) / 2, rtol=1e-9)
    for call in (
        lambda: fmu.getReal([14]),
        lambda: fmu.setReal([2], [0]),
        lambda: fmu.doStep(1, -1),
    ):
        with pytest.raises(FMICallException):
            call()


@pytest.mark.slow
def test_names_stay_text_and_the_source_is_plain_c(saved, tmp_path):
    evil = '"/><x a="*/ #error \\\n\x00 & ü'
    names = {"input_names": [evil, "x1"], "output_names": ["x1", None]}
    path = saved(general(**names, input_units=["N", evil], output_units="µm"), "9 é&.fmu")
    plain = evil.replace("\n", " ").replace("\x00", " ")
    assert [(v.name, v.unit) for v in variables(path, "input")] == [(plain, "N"), ("x1", plain)]
    assert [v.name for v in variables(path, "output")] == ["x1_2", "y2"]
    description = fmpy.read_model_description(path)
    assert description.modelName == "9 é&"
    direct = [
        [v.name for v in y.dependencies if v.causality == "input"] for y in description.outputs
    ]
    assert direct == [[], [plain]]
    fmpy.extract(path, tmp_path / "files")
    strict = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-c", "model.c"]
    subprocess.run([program("cc", "CC"), *strict], cwd=tmp_path / "files/sources", check=True)


@pytest.mark.parametrize(
    ("compiler", "message"), [("absent", "No C compiler"), ("false", "failed")]
)
def test_without_a_compiler_the_source_is_written(tmp_path, monkeypatch, compiler, message):
    monkeypatch.setenv("CC", compiler)
    with pytest.warns(JaxqoWarning, match=f"{message}.*source and no binary"):
        jq.save(tmp_path / "part.fmu", first_order(free_structure()))
    with zipfile.ZipFile(tmp_path / "part.fmu") as archive:
        assert {name.partition("/")[0] for name in archive.namelist()} == {
            "modelDescription.xml",
            "sources",
        }
    assert validate_fmu(str(tmp_path / "part.fmu")) == []


def test_what_an_fmu_cannot_hold_leaves_the_old_file(tmp_path):
    (path := tmp_path / "part.fmu").write_text("old")
    k = jq.Parameter("k", 1, 2)
    singular = jq.ParametricSystem(jq.LQOSystem, -k * np.eye(2), [1, 1], [1, 1], E=np.diag([1, 0]))
    law = jq.ModalDamping.hz([1, 2], [0.01, 0.02])
    by_frequency = jq.ParametricSystem(
        jq.SecondOrderSystem, np.eye(1), law, k * np.eye(1), [1], [1]
    )
    large = jq.LQOSystem(-scipy.sparse.eye_array(2000), np.ones(2000), np.ones(2000))
    for model, kind, message in (
        (improper(), ModelError, "improper"),
        (singular, ModelError, "invertible"),
        (by_frequency, ModelError, "depends on the frequency"),
        (large, TooLargeError, "Reduce it first"),
    ):
        with pytest.raises(kind, match=message):
            jq.save(path, model)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
def test_an_unstable_model_or_corner_warns(saved):
    with pytest.warns(StabilityWarning, match="pole at 0.5"):
        saved(jq.LQOSystem([[0.5]], [1], [1]))
    k = jq.Parameter("k", -3, 1)
    with pytest.warns(StabilityWarning, match="at k = 1"):
        saved(jq.ParametricSystem(jq.LQOSystem, k * np.eye(1), [1], [1]))
