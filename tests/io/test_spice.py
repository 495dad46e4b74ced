"""Subcircuits, run by ngspice."""

import subprocess

import numpy as np
import pytest

import jaxqo as jq
from jaxqo.errors import ModelError, OptionError, StabilityWarning
from tests.io.simulated import MODELS, free_structure, general, improper, peak_error, program

CIRCUITS = MODELS | {"improper": (improper, 4.0)}
TIGHT = ".options reltol=1e-7 abstol=1e-14 vntol=1e-12"


@pytest.fixture
def ngspice(tmp_path):
    """Run an analysis of a circuit around `chip.cir`; give its scale and these nodes' voltages."""
    command = program("ngspice", "JAXQO_NGSPICE")

    def run(elements, analysis, nodes):
        saved = " ".join(f"v({node})" for node in nodes)
        control = [".control", "set numdgt=15", "set wr_singlescale", analysis]
        control += [f"wrdata out.txt {saved}", "quit", ".endc", ".end", ""]
        (tmp_path / "test.cir").write_text(
            "\n".join(["test", ".include chip.cir", *elements, *control])
        )
        done = subprocess.run(
            [command, "-n", "-b", "test.cir"],
            cwd=tmp_path,
            capture_output=True,
            text=True,
            timeout=60,
        )
        said = (done.stdout + done.stderr).lower()
        assert not done.returncode and "error" not in said and "warning" not in said, said
        table = np.loadtxt(tmp_path / "out.txt")
        if analysis.startswith("ac"):
            return 2 * np.pi * table[:, 0], table[:, 1::2] + 1j * table[:, 2::2]
        return table[:, 0], table[:, 1:]

    return run


def pins(system):
    return [f"a{k}" for k in range(system.inputs)], [f"b{k}" for k in range(system.outputs)]


def check_ac(ngspice, system, duration):
    inputs, outputs = pins(system)
    sources = [f"V{k} {pin} 0 DC 0 AC {k + 1}" for k, pin in enumerate(inputs)]
    call = f"X1 {' '.join(inputs + outputs)} chip"
    w, found = ngspice([*sources, call], f"ac dec 7 {0.05 / duration} {50 / duration}", outputs)
    double = system.replace(B=np.asarray(system.B, float))
    expected = jq.frequency_response(double, w) @ (1.0 + np.arange(system.inputs))
    assert peak_error(found, expected) < 1e-6


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[] if x == "general" else pytest.mark.slow) for x in CIRCUITS]
)
def test_ac_analysis_is_the_frequency_response(tmp_path, ngspice, name):
    make, duration = CIRCUITS[name]
    jq.save(tmp_path / "chip.cir", system := make())
    check_ac(ngspice, system, duration)
    lines = (tmp_path / "chip.cir").read_text().splitlines()
    assert {line[0] for line in lines} <= set("*.+RCLGE" + "B" * system.is_quadratic)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_transient_analysis_is_simulate(tmp_path, ngspice, name):
    make, duration = MODELS[name]
    jq.save(tmp_path / "chip.cir", system := make())
    inputs, outputs = pins(system)
    hertz = (1 + np.arange(system.inputs)) / duration
    sources = [f"V{k} {pin} 0 SIN(0 1 {hertz[k]:.17g})" for k, pin in enumerate(inputs)]
    call = f"X1 {' '.join(inputs + outputs)} chip"
    step = duration / 4000
    t, found = ngspice([*sources, call, TIGHT], f"tran {step} {duration} 0 {step}", outputs)
    times = np.linspace(0, duration, 4001)
    double = system.replace(B=np.asarray(system.B, float))
    expected = jq.simulate(double, np.sin(2 * np.pi * hertz * times[:, None]), times)
    assert t[-1] == pytest.approx(duration)
    ours = np.column_stack([np.interp(times, t, y) for y in found.T])
    assert peak_error(ours, expected) < 1e-4


def thermal():
    """A rod that is cooled at one end, with two ports, and the mean square temperature."""
    K = 40 * (2 * np.eye(30) - np.eye(30, k=1) - np.eye(30, k=-1))
    K[-1, -1] = 40
    B = np.eye(30)[:, [29, 12]]
    C = np.vstack([B.T, np.zeros(30)])
    return jq.LQOSystem(
        -K, B, C, [None, None, np.eye(30) / 30], E=np.diag(np.linspace(1, 3, 30)) / 9
    )


def ladder():
    """A lossy LC line, with its voltages and then its currents as states."""
    incidence = np.eye(12) - np.eye(12, k=-1)
    A = np.block([[-0.01 * np.eye(12), -incidence], [incidence.T, -0.02 * np.eye(12)]])
    B = np.eye(24)[:, [0, 8]]
    return jq.LQOSystem(A, B, B.T, E=np.diag(np.linspace(0.05, 0.2, 24)))


@pytest.mark.slow
@pytest.mark.parametrize("make", [thermal, ladder])
def test_physical_ports_under_a_load(tmp_path, ngspice, make):
    full = make()
    rom = jq.galerkin(full, jq.reduce(full, 8).V)
    jq.save(tmp_path / "chip.cir", rom, ports="physical")
    nodes = ["p", "q", "square"][: rom.outputs]
    circuit = ["I1 0 p DC 0 AC 1 SIN(0 1 0.25)", "R1 q 0 0.5", "C1 q 0 0.3", "R2 p q 2"]
    circuit += [f"X1 {' '.join(nodes)} chip", TIGHT]

    # The same loads, stamped into the model's matrices.
    B = np.asarray(rom.B)
    conductance = np.array([[0.5, -0.5], [-0.5, 2.5]])
    A = rom.A - B @ conductance @ B.T
    loaded = rom.replace(A=A, E=rom.E + 0.3 * np.outer(B[:, 1], B[:, 1]), B=B[:, :1], D=None)
    w, found = ngspice(circuit, "ac dec 7 0.01 10", nodes[:2])
    assert peak_error(found, jq.frequency_response(loaded, w)[:, :2, 0]) < 1e-6
    t, found = ngspice(circuit, "tran 0.001 4 0 0.001", nodes)
    times = np.linspace(0, 4, 4001)
    expected = jq.simulate(loaded, np.sin(np.pi / 2 * times[:, None]), times)
    assert peak_error(np.column_stack([np.interp(times, t, y) for y in found.T]), expected) < 1e-4


def test_passive_models_pass_and_others_warn(tmp_path):
    path = tmp_path / "chip.cir"
    lossless = jq.SecondOrderSystem(np.eye(2), None, [[1, -1], [-1, 1]], [1, 0], velocity=[1, 0])
    for passive in (improper(), lossless, jq.reduce(thermal().replace(M=None), 4)):
        jq.save(path, passive, ports="physical")
    # 1 / (s + 1), with a narrow dip below zero at 30 rad/s.
    A = [[-1, 0, 0], [0, 0, 30], [0, -30, -0.001]]
    for active in (jq.LQOSystem(A, [1, 0, 1], [1, 0, -1e-5]), improper().replace(C=[1, -0.5, 0])):
        with pytest.warns(StabilityWarning, match="not passive"):
            jq.save(path, active, ports="physical")


def test_names_stay_text(tmp_path, ngspice):
    evil = "x\n.end\r*# quit {a} $ ; ' \\\\"
    names = {"input_names": ["Gnd", "gnd"], "output_names": [evil, "温度"], "input_units": evil}
    jq.save(tmp_path / "chip.cir", system := general(**names))
    text = (tmp_path / "chip.cir").read_text("ascii")
    assert ".subckt chip in_gnd in_gnd_2 out_x_end_quit_a out_2\n" in text
    check_ac(ngspice, system, 6.0)
    jq.save(tmp_path / "2 stage-amp.sp", system)
    assert ".subckt model_2_stage_amp " in (tmp_path / "2 stage-amp.sp").read_text()


def test_bad_input(tmp_path):
    path = tmp_path / "chip.cir"
    family = jq.ParametricSystem(jq.LQOSystem, -jq.Parameter("k", 1, 2) * np.eye(1), [1], [1])
    for model, options, kind, message in (
        (jq.LQOSystem([[0.5]], [1], [1], dt=0.1), {}, ModelError, "sampled"),
        (family, {}, ModelError, "one member"),
        (general(), {"ports": "physical"}, ModelError, "linear output"),
        (general(), {"ports": True}, OptionError, "signal"),
        (general(), {"ports": "physical", "format": "npz"}, OptionError, "Only a SPICE"),
        (free_structure(), {"first_scalar_point": 5}, OptionError, "Only DMIG"),
    ):
        with pytest.raises(kind, match=message):
            jq.save(path, model, **options)
    assert not list(tmp_path.iterdir())
    with pytest.warns(StabilityWarning, match="unstable"):
        jq.save(path, jq.LQOSystem([[0.5]], [1], [1]))
