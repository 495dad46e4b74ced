"""Random responses against a published benchmark, and against CalculiX itself."""

import json
import re

import jax
import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from scipy.interpolate import CubicSpline
from skfem.helpers import dd, ddot, trace

import jaxqo as jq
from jaxqo.cli.main import main
from tests.io.calculix import STORE, Cantilever, needs_calculix, run

G = 9.80665
HERTZ = [20, 80, 350, 2000]
LEVELS = [0.01, 0.04, 0.04, 0.007]
RATIO = 0.01


def simply_supported_plate(cells, side=10.0, thickness=0.05, modulus=200e9, nu=0.3, density=8000.0):
    """Kirchhoff's plate in bicubic elements under a unit pressure. The outputs are the centre's
    deflection and surface stress."""
    edge = np.linspace(0, side, cells + 1)
    mesh = skfem.MeshQuad.init_tensor(edge, edge)
    basis = skfem.Basis(mesh, skfem.ElementQuadBFS())
    rigidity = modulus * thickness**3 / (12 * (1 - nu**2))
    bending = skfem.BilinearForm(
        lambda u, v, _: (1 - nu) * ddot(dd(u), dd(v)) + nu * trace(dd(u)) * trace(dd(v))
    )
    stiffness = rigidity * sp.csr_array(bending.assemble(basis))
    mass = (
        density
        * thickness
        * sp.csr_array(skfem.BilinearForm(lambda u, v, _: u * v).assemble(basis))
    )
    load = skfem.LinearForm(lambda v, _: v).assemble(basis)

    deflection, by_x, by_y, _ = basis.nodal_dofs
    x, y = mesh.p
    on_x, on_y = np.isin(x, (0, side)), np.isin(y, (0, side))
    free = np.setdiff1d(np.arange(basis.N), [*deflection[on_x | on_y], *by_y[on_x], *by_x[on_y]])
    # Along a line of nodes the deflection is a cubic in each cell, with this curvature at its end.
    h = side / cells
    centre, beside = (np.argmin(np.hypot(x - side / 2 - dx, y - side / 2)) for dx in (0, h))
    rows = np.zeros((2, basis.N))
    rows[0, deflection[centre]] = 1
    equations = [deflection[centre], by_x[centre], deflection[beside], by_x[beside]]
    curvature = np.array([-6 / h**2, -4 / h, 6 / h**2, -2 / h])
    rows[1, equations] = modulus * thickness / (2 * (1 - nu)) * curvature  # It is equal along y.
    return jq.SecondOrderSystem(
        mass[free][:, free],
        jq.ModalDamping(0.02),
        stiffness[free][:, free],
        load[free],
        rows[:, free],
    )


@pytest.mark.slow
def test_nafems_13r():
    spectrum = jq.Spectrum.hz([0.1, 20], [100.0**2, 100.0**2])
    response = jq.random_response(simply_supported_plate(20), spectrum)
    hertz = np.linspace(2.3, 2.45, 301)
    density = 2 * np.pi * np.asarray(response.density(2 * np.pi * hertz)) * [1e6, 1e-12]
    assert hertz[density[:, 0].argmax()] == pytest.approx(2.377, rel=1e-3)
    np.testing.assert_allclose(density.max(axis=0), [2063.20, 1025.44], rtol=1e-2)


def steady_state(folder, beam, excitation):
    """CalculiX's frequencies in Hz, and the tip's complex displacement along z at each.

    At a shell or beam node, it takes a load only if the frequency step has one there already.
    """
    steps = f"""*NSET,NSET=TIP
{beam.at(8)}
*AMPLITUDE,NAME=ONE
0.,1.,1.e6,1.
*STEP
*FREQUENCY,STORAGE=YES
24
*CLOAD
{beam.at(6)},3,0.
*END STEP
*STEP
*MODAL DAMPING
1,24,{RATIO}
*STEADY STATE DYNAMICS
{HERTZ[0]}.,{HERTZ[-1]}.,400,2.
{excitation}
*NODE PRINT,NSET=TIP
U
*END STEP
"""
    text = run(folder, beam.model + steps)
    table = np.array(
        re.findall(r"displacements.*time\s+(\S+)\s+\d+\s+\S+\s+\S+\s+(\S+)", text), float
    )
    hertz, firsts = np.unique(table[::2, 0], return_index=True)  # Close modes print alike.
    return hertz, (table[::2, 1] + 1j * table[1::2, 1])[firsts]


def integrated(hertz, response):
    """The RMS. CalculiX's points are uneven, so the trapezoidal rule runs on a spline of them."""
    fine = np.geomspace(HERTZ[0], HERTZ[-1], 20001)
    density = np.exp(np.interp(np.log(fine), np.log(HERTZ), np.log(LEVELS)))
    return np.sqrt(np.trapezoid(abs(CubicSpline(hertz, response)(fine)) ** 2 * density, fine))


def from_the_command_line(folder, capsys, beam, unit, *flags):
    run(folder / "export", beam.model + STORE)
    rows = "".join(f"{f},{level}\n" for f, level in zip(HERTZ, LEVELS, strict=True))
    (folder / "psd.csv").write_text(f"Frequency (Hz),PSD ({unit}^2/Hz)\n{rows}")
    arguments = [folder / "export", "--psd", folder / "psd.csv", "--modal-damping", RATIO, *flags]
    assert main(["random", *map(str, arguments), "--json"]) == 0
    return [output["rms"] for output in json.loads(capsys.readouterr().out)["outputs"].values()]


@needs_calculix
@pytest.mark.slow
@pytest.mark.parametrize("kind", ["C3D8I", "C3D20R"])
def test_a_shaken_base_against_calculix(tmp_path, capsys, kind):
    beam = Cantilever(kind)
    motion = "*BASE MOTION,DOF=3,AMPLITUDE=ONE,TYPE=ACCELERATION"
    hertz, absolute = steady_state(tmp_path / "steady", beam, motion)
    squares = (2 * np.pi * hertz) ** 2
    theirs = [G * integrated(hertz, absolute + 1 / squares), integrated(hertz, squares * absolute)]
    tip = f"{beam.at(8)}:z"
    flags = ["--base", "z", "--length-unit", "m", "--displacement", tip, "--acceleration", tip]
    ours = from_the_command_line(tmp_path, capsys, beam, "g", *flags)
    np.testing.assert_allclose(ours, theirs, rtol=1e-3)


@needs_calculix
@pytest.mark.slow
@pytest.mark.parametrize("kind", ["C3D8I", "S4", "S8R", "B32R"])
def test_a_random_force_against_calculix(tmp_path, capsys, kind):
    beam = Cantilever(kind)
    hertz, tip = steady_state(tmp_path / "steady", beam, f"*CLOAD\n{beam.at(6)},3,1.")
    theirs = [integrated(hertz, tip), integrated(hertz, 2 * np.pi * hertz * tip)]
    place = f"{beam.at(8)}:z"
    flags = ["--force", f"{beam.at(6)}:z", "--displacement", place, "--velocity", place]
    ours = from_the_command_line(tmp_path, capsys, beam, "N", *flags)
    np.testing.assert_allclose(ours, theirs, rtol=1e-3)


@pytest.mark.slow
def test_a_gradient_outside_jit_sees_the_coupling_of_modes():
    def deflection(spring):
        stiffness = spring * np.diag([1.0, 0]) + 32416 * np.array([[1.0, -1], [-1, 1]])
        mass = np.diag([0.5, 1])
        system = jq.SecondOrderSystem(mass, jq.ModalDamping(0.02), stiffness, [0.5, 1], [1.0, 0])
        return jq.random_response(system, jq.Spectrum.hz([10, 100], [1.0, 1.0])).std[0]

    difference = (deflection(42833.0) - deflection(42831.0)) / 2
    np.testing.assert_allclose(jax.grad(deflection)(42832.0), difference, rtol=1e-6)
