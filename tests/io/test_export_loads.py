"""An export's base load, load vectors and structural damping."""

import io

import numpy as np
import pytest
import scipy.io
import scipy.linalg
from scipy.sparse.linalg import spsolve

import jaxqo as jq
from jaxqo.errors import JaxqoWarning, OptionError
from tests.io.calculix import STORE, TILTED, Cantilever, needs_calculix, printed, run, static_step
from tests.io.test_calculix import folded, value
from tests.io.writers import EXPORTS, boeing, by_node, dmig, place, triplets, write_all

K = 1e4 * (2 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1))
M = np.diag([1.0, 2, 3, 4, 5, 6]) + 0.1 * (np.eye(6, k=3) + np.eye(6, k=-3))
F = np.array([0, 2.5, 0, 0, 0, -4])
G = np.array([1.0, 0, 0, 0, 0, 0])


def read(folder, form, others, **options):
    write_all(folder, EXPORTS[form](M, K) | others)
    return jq.io.read_export(folder, **options)


@pytest.mark.parametrize("form", [form for form in EXPORTS if form != "nastran small"])
def test_the_base_load_is_the_inertia_of_a_translation(tmp_path, form):
    export = read(tmp_path, form, {})
    np.testing.assert_allclose(export.base_load("y"), -M @ [0, 1, 0, 0, 1, 0])
    np.testing.assert_allclose(export.base_load([3, 0, 4]), -M @ np.tile([0.6, 0, 0.8], 2))
    assert export.loads == {}


@pytest.mark.parametrize("direction", ["rx", "up", 7, [0, 0, 0], [1, 2], [np.nan, 0, 1], None])
def test_what_is_no_direction_of_a_base(tmp_path, direction):
    with pytest.raises(OptionError, match="x, y or z"):
        read(tmp_path, "calculix", {}).base_load(direction)


@needs_calculix
@pytest.mark.parametrize("with_deck", [True, False])
@pytest.mark.parametrize("kind", ["C3D8I", "S4", "S8R", "B31", "B32R"])
def test_a_free_body_weighs_what_it_should(tmp_path, kind, with_deck):
    run(tmp_path, Cantilever(kind, TILTED).mesh + STORE)
    if not with_deck:
        (tmp_path / "job.inp").unlink()
    export = jq.io.read_export(tmp_path)
    section = {"C": 0.4 * 0.05, "S": 0.4 * 0.05, "B": 0.08 * 0.05}[kind[0]]
    for axis in "xyz":
        assert -export.base_load(axis) @ export.translations(axis) == pytest.approx(7800 * section)


@needs_calculix
@pytest.mark.parametrize("kind", ["S4", "S8R", "B32R"])
def test_knots_do_not_turn_with_the_base(tmp_path, kind):
    run(tmp_path, Cantilever(kind, TILTED, folded).mesh + STORE)
    export = jq.io.read_export(tmp_path)
    forces = export.stiffness @ export.translations("z")
    assert abs(forces).max() < 1e-9 * export.stiffness.max()
    (tmp_path / "job.inp").unlink()
    np.testing.assert_array_equal(jq.io.read_export(tmp_path).base_load("z"), export.base_load("z"))


def sag_under_gravity(folder, beam):
    step = "*STEP\n*STATIC\n*DLOAD\nBODY,GRAV,1.,0,0,-1\n*NODE PRINT,NSET=ALL\nU\n*END STEP\n"
    return printed(run(folder / "static", beam.model + step))[beam.at(8)][2]


@needs_calculix
@pytest.mark.parametrize(
    ("kind", "missing"),
    [("C3D8I", 0.03), ("S4", 0.03), ("B31", 0.03), ("C3D20R", 2e-3), ("S8R", 2e-3), ("B32R", 2e-3)],
)
@pytest.mark.slow
def test_a_steady_base_acceleration_is_gravity(tmp_path, kind, missing):
    """But for the two causes in the next test, which on four cells are noticeable."""
    beam = Cantilever(kind)
    run(tmp_path / "export", beam.model + STORE)
    export = jq.io.read_export(tmp_path / "export")
    sag = export.output_row(beam.at(8), "z") @ spsolve(export.stiffness, export.base_load("z"))
    assert sag == pytest.approx(sag_under_gravity(tmp_path, beam), rel=missing)


@needs_calculix
@pytest.mark.parametrize("kind", ["C3D8I", "C3D20R"])
def test_with_the_mass_at_the_supports_it_is_exactly_gravity(tmp_path, kind):
    beam = Cantilever(kind)
    run(tmp_path / "held", beam.model + STORE)
    run(tmp_path / "free", beam.mesh + STORE)
    held, free = (jq.io.read_export(tmp_path / name) for name in ("held", "free"))
    load = free.base_load("z")[np.isin(free.coordinates[:, 0], held.coordinates[:, 0])]
    load[held.internal] = 0  # CalculiX gives incompatible modes an inertia, but no weight.
    sag = held.output_row(beam.at(8), "z") @ spsolve(held.stiffness, load)
    assert sag == pytest.approx(sag_under_gravity(tmp_path, beam), rel=1e-5)


@needs_calculix
@pytest.mark.parametrize("case", ["clamped", "pinned", "knot", "loaded"])
@pytest.mark.parametrize("kind", ["C3D8I", "S4", "S8R", "B31", "B32R"])
@pytest.mark.slow
def test_the_rows_of_all_nodes_are_those_of_each(tmp_path, kind, case):
    beam = Cantilever(kind, TILTED, folded if case == "knot" else lambda point: point)
    if case == "knot" and kind == "C3D8I":
        beam = Cantilever(kind)
    others = {"pinned": f"{beam.at(6)},1,3\n{beam.at(8)},2\n", "loaded": static_step(beam.at(4), 3)}
    run(tmp_path, beam.model + others.get(case, "") + STORE)
    export = jq.io.read_export(tmp_path)
    nodes, rows = export.node_rows()
    motion = np.random.default_rng(0).normal(size=rows.shape[1])
    expected = [[value(export.output_row, node, axis, motion) for axis in "xyz"] for node in nodes]
    np.testing.assert_allclose((rows @ motion).reshape(-1, 3), expected, atol=1e-12)


def cload(vector, label):
    lines = (f"{label(k)} {value:.15e}\n" for k, value in enumerate(vector) if value)
    return "** Assembled nodal loads\n*CLOAD, REAL\n" + "".join(lines)


def at_node(equation):
    return "{},{},".format(*place(equation))


def with_load(text, vector):
    lines = text.splitlines()[: -len(vector)]
    return "\n".join(lines + [f"{x:25.15E}".replace("E", "D") for x in vector]) + "\n"


def dense_market(vector):
    scipy.io.mmwrite(text := io.BytesIO(), vector[:, None])
    return text.getvalue().decode()


def columns(name, vectors):
    cards = [
        "DMIG,{},{},0,,{},{},{}\n".format(name, column, *place(k), value)
        for column, vector in vectors.items()
        for k, value in enumerate(vector)
        if value
    ]
    return f"DMIG,{name},0,9,2,0,,,{max(vectors)}\n" + "".join(cards)


CARDS = dmig("KAAX", K, "large") + dmig("MAAX", M, "large")
LOADS = [
    ("abaqus by node", {"job_LOAD2.mtx": cload(F, at_node)}, {"LOAD2": F}),
    ("abaqus by node", {"other_LOAD2.mtx": cload(F, at_node)}, {}),
    (
        "abaqus coordinate",
        {"job_LOAD1.mtx": cload(F, lambda k: k + 1) + cload(G, lambda k: k + 1)},
        {"LOAD1.1": F, "LOAD1.2": G},
    ),
    ("ansys boeing", {"KMatrix.matrix": with_load(boeing(K), F)}, {"RHS": F}),
    ("ansys market", {"rhs.mmf": dense_market(F)}, {"rhs": F}),
    ("nastran free", {"run.pch": CARDS + columns("PAX", {1: F, 3: G})}, {"PAX.1": F, "PAX.3": G}),
    ("nastran free", {"run.pch": CARDS + columns("VAX", {1: F}) + columns("PHIX", {1: F})}, {}),
    (
        "nastran free",
        {"run.pch": "P2G = 2.0*WIND\n" + CARDS + columns("WIND", {1: F})},
        {"WIND": 2 * F},
    ),
]


@pytest.mark.parametrize(("form", "files", "expected"), LOADS)
def test_load_vectors(tmp_path, form, files, expected):
    loads = read(tmp_path, form, files).loads
    assert list(loads) == list(expected)
    for name, vector in expected.items():
        np.testing.assert_allclose(loads[name], vector)


@pytest.mark.parametrize(
    ("form", "files", "words"),
    [
        ("abaqus by node", {"job_LOAD2.mtx": "*CLOAD, REAL\n99,1, 1.\n"}, "node 99"),
        ("abaqus by node", {"job_LOAD2.mtx": "*CLOAD, IMAGINARY\n10,1, 1.\n"}, "complex"),
        ("abaqus coordinate", {"job_LOAD1.mtx": "*CLOAD, REAL\n7 1.\n"}, "outside the 6"),
        ("ansys boeing", {"KMatrix.matrix": boeing(K)[:-26]}, "truncated within its loads"),
        ("ansys market", {"rhs.mmf": dense_market(F[:5])}, "each of the 6"),
    ],
)
def test_a_bad_load_is_named_and_the_matrices_are_read(tmp_path, form, files, words):
    with pytest.warns(JaxqoWarning, match=words):
        export = read(tmp_path, form, files)
    assert export.loads == {}
    np.testing.assert_allclose(export.stiffness.toarray(), K)


LOSSY_SPRING = np.zeros((6, 6))
LOSSY_SPRING[:2, :2] = 400 * np.array([[1, -1], [-1, 1]])
STRUCTURAL = {
    "abaqus by node": lambda S: {"job_DMPS2.mtx": by_node(S)},
    "abaqus coordinate": lambda S: {"job_DMPS1.mtx": triplets(S)},
    "nastran large": lambda S: {"run.pch": CARDS + dmig("K4AAX", S, "large")},
}


@pytest.mark.parametrize("form", STRUCTURAL)
def test_a_uniform_loss_factor_is_one_ratio(tmp_path, form):
    export = read(tmp_path, form, STRUCTURAL[form](0.04 * K), structural_damping=True)
    assert export.damping is None
    assert export.modal_damping().ratio == pytest.approx(0.02)
    with pytest.warns(JaxqoWarning, match="structural_damping=True"):
        export = jq.io.read_export(tmp_path)
    with pytest.raises(OptionError, match="structural_damping=True"):
        export.modal_damping()


@pytest.mark.parametrize("form", STRUCTURAL)
def test_a_local_loss_gives_the_ratios_of_the_complex_modes(tmp_path, form):
    export = read(tmp_path, form, STRUCTURAL[form](LOSSY_SPRING), structural_damping=True)
    squares = np.sort_complex(scipy.linalg.eigvals(K + 1j * LOSSY_SPRING, M))
    damping = export.modal_damping(1e3)
    np.testing.assert_allclose(damping.frequencies, np.sqrt(squares.real), rtol=1e-3)
    np.testing.assert_allclose(damping.ratio, squares.imag / squares.real / 2, rtol=1e-2)
