"""Acceleration outputs, damping by frequency and spectra in files and in other libraries."""

import jax
import numpy as np
import pytest
import scipy.io
import scipy.linalg

import jaxqo as jq
from jaxqo.errors import FileFormatError, JaxqoWarning
from jaxqo.reporting.paths import saved_interval

MASS = np.diag([1.0, 2, 3])
STIFFNESS = 1e3 * np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 1]])
B = -MASS @ np.ones((3, 1))
ROWS = np.array([[0, 0, 1.0], [0.5, 0.5, 0]])
D = np.array([[1.0], [0]])
HERTZ, RATIOS = [2.0, 7.0], [0.01, 0.06]
SYSTEM = jq.SecondOrderSystem(
    MASS, jq.ModalDamping.hz(HERTZ, RATIOS), STIFFNESS, B, acceleration=ROWS, D=D
)
NAMES = {"mat": "a.mat", "mat73": "a.mat", "npz": "a.npz", "mtx": "a", "csv": "a"}


def damping_matrix():
    squares, shapes = scipy.linalg.eigh(STIFFNESS, MASS)
    rates = np.sqrt(squares)
    images = MASS @ shapes
    return images * 2 * np.interp(rates / (2 * np.pi), HERTZ, RATIOS) * rates @ images.T


def expected(s):
    return s**2 * ROWS @ np.linalg.solve(MASS * s**2 + damping_matrix() * s + STIFFNESS, B) + D


@pytest.mark.parametrize("format", NAMES)
def test_a_round_trip_is_exact(tmp_path, format):
    for _ in range(2):  # The second replaces the first.
        jq.save(tmp_path / NAMES[format], SYSTEM, format=format)
    file = jq.io.read(tmp_path / NAMES[format])
    assert file.record["format_version"] == 3
    jax.tree.map(np.testing.assert_array_equal, file.system, SYSTEM)


@pytest.mark.parametrize(
    ("changes", "version"),
    [
        ({"acceleration": None, "damping": jq.ModalDamping(0.02)}, 2),
        ({"acceleration": None}, 3),
        ({"damping": jq.ModalDamping(0.02)}, 3),
    ],
)
def test_older_releases_refuse_just_what_they_cannot_hold(tmp_path, changes, version):
    jq.save(tmp_path / "a.npz", SYSTEM.replace(**changes))
    record = jq.io.read(tmp_path / "a.npz").record
    assert record["format_version"] == version
    if version == 2:
        assert record["damping"] == {"rule": "modal", "ratio": 0.02}


def test_a_lost_file_is_noticed(tmp_path):
    jq.save(tmp_path / "a", SYSTEM)
    (tmp_path / "a/acceleration.mtx").unlink()
    with pytest.raises(FileFormatError, match="acceleration is missing"):
        jq.load(tmp_path / "a")


def test_a_result_keeps_its_cross_spectrum(tmp_path):
    density = np.array([1, 3])[:, None, None] * np.array([[2, 0.5j], [-0.5j, 1]])
    spectrum = jq.Spectrum.hz([1, 20], density)
    system = jq.SecondOrderSystem(MASS, jq.Rayleigh(1), STIFFNESS, np.eye(3, 2), ROWS)
    jq.save(tmp_path / "a.npz", jq.reduce(system, 4, spectrum, second_order=True))
    saved = saved_interval(jq.io.read(tmp_path / "a.npz"))
    jax.tree.map(np.testing.assert_array_equal, saved, spectrum)


@pytest.mark.slow
def test_named_matrices(tmp_path):
    variables = {"M": MASS, "K": STIFFNESS, "E": damping_matrix(), "B": B, "Ca": ROWS, "D": D}
    scipy.io.savemat(tmp_path / "a.mat", variables | {"C": 0 * ROWS})
    names = {"mass": "M", "damping": "E", "stiffness": "K"}
    system = jq.load(tmp_path / "a.mat", acceleration="Ca", **names)
    np.testing.assert_allclose(jq.frequency_response(system, [20.0])[0], expected(20j))
    with pytest.warns(JaxqoWarning, match="acceleration=Ca"):
        jq.load(tmp_path / "a.mat", **names)


@pytest.mark.slow
def test_the_block_form():
    system = jq.io.second_order(MASS, SYSTEM.damping, STIFFNESS, B, acceleration=ROWS, energy=True)
    np.testing.assert_allclose(jq.frequency_response(system, [20.0])[0, :2], expected(20j) - D)


def test_scipy():
    model = jq.io.to_scipy(SYSTEM)
    gain = model.C @ np.linalg.solve(20j * np.eye(6) - model.A, model.B) + model.D
    np.testing.assert_allclose(gain, expected(20j))


@pytest.mark.slow
def test_python_control_and_pymor():
    np.testing.assert_allclose(jq.io.to_control(SYSTEM)(20j), expected(20j))
    model = jq.io.to_pymor(SYSTEM)
    np.testing.assert_allclose(model.transfer_function.eval_tf(20j), expected(20j))
