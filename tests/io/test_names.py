"""Names, units and labels: through reductions, transformations, files, plots and reports."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxqo as jq
from jaxqo.cli.main import main
from jaxqo.errors import FileFormatError, ModelError
from jaxqo.models.names import names_of
from jaxqo.preparation.first_order import first_order

SAMPLES = Path(__file__).parents[1] / "samples"
FILES = {"mat": "m.mat", "mat73": "m.mat", "npz": "m.npz", "mtx": "m", "csv": "m"}
PORTS = {
    "input_names": ("tip <force>",),
    "input_units": ("N",),
    "output_names": ("δ $x^$", ""),
    "output_units": ("µm", "J"),
}
LABELS = ((12, 3), None, "hub")
STIFFNESS = np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 1]])


def structure(**names):
    """The model in the samples of format version 3."""
    return jq.SecondOrderSystem(
        np.diag([1.0, 2, 3]),
        jq.Rayleigh(0.5, 0.25),
        STIFFNESS,
        [0, 0, 1],
        [[0, 0, 1], [0, 0, 0]],
        [None, STIFFNESS / 2],
        **PORTS | {"labels": LABELS} | names,
    )


@pytest.mark.parametrize("name", ["v3.mat", "v3-hdf5.mat", "v3.npz", "v3-mtx", "v3-csv"])
def test_files_of_format_version_3_open(name):
    file = jq.io.read(SAMPLES / name)
    assert file.record["format_version"] == 3
    assert names_of(file.system) == PORTS | {"labels": LABELS}
    np.testing.assert_array_equal(file.system.stiffness, STIFFNESS)


@pytest.mark.parametrize("format", FILES)
@pytest.mark.slow
@settings(max_examples=4, deadline=None, derandomize=True)
@given(text=st.text(min_size=1), label=st.tuples(st.integers(), st.text()))
def test_any_text_survives_every_format(tmp_path_factory, format, text, label):
    path = tmp_path_factory.mktemp("names") / FILES[format]
    system = first_order(structure(input_names=text, output_units=text, labels=[label]))
    jq.save(path, system, format=format)
    assert names_of(jq.load(path)) == names_of(system)
    assert system.labels == (label,) and system.output_units == (text, text)


@pytest.mark.parametrize("options", [{}, {"second_order": True}, {"match_steady_state": True}])
def test_reduced_models_keep_the_ports_and_lose_the_labels(options):
    rom = jq.reduce(structure(), 4, **options).rom
    assert names_of(rom) == PORTS | {"labels": None}


def test_gramians_serve_the_same_model_under_other_names():
    renamed = structure(input_names="other")
    rom = jq.truncate(renamed, jq.gramians(structure()), 4).rom
    assert rom.input_names == ("other",)


@pytest.mark.slow
def test_names_pass_through_transformations_tuning_and_refinement():
    system = first_order(structure())
    assert jax.jit(lambda s: jq.reduce(s, 4).rom)(system).output_names == PORTS["output_names"]
    assert names_of(jax.grad(jq.h2_norm)(system)) == names_of(system)
    rom = jq.tune(system, 4, jq.TimeInterval(0, 5), steps=1).reduction.rom
    assert names_of(rom) == PORTS | {"labels": None}
    assert names_of(jq.refine(system, rom, steps=2).rom) == names_of(rom)


def test_a_copy_keeps_the_names_that_still_fit():
    changed = structure().replace(B=np.eye(3), D=None, output_units="m")
    assert changed.input_names is None and changed.output_units == ("m", "m")
    assert changed.output_names == PORTS["output_names"] and changed.labels == LABELS
    assert structure(labels=np.array([[7, 1], [7, 2]])).labels == ((7, 1), (7, 2))


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ({"output_names": "one"}, "1 entries, but the system has 2"),
        ({"output_names": ["a", "a"]}, "Two outputs"),
        ({"input_units": [3]}, "list of texts"),
        ({"output_names": {"a", "b"}}, "list of texts"),
        ({"labels": range(4)}, "4 labels for 3"),
        ({"labels": [{}]}, "not hashable"),
        ({"labels": "abc"}, "must be a list"),
    ],
)
def test_bad_names_are_refused(names, message):
    with pytest.raises(ModelError, match=message):
        structure(**names)


def test_labels_and_records_that_a_file_cannot_hold(tmp_path):
    with pytest.raises(FileFormatError, match="cannot hold the label"):
        jq.save(tmp_path / "m.npz", structure(labels=[frozenset()]))
    assert not list(tmp_path.iterdir())
    jq.save(tmp_path / "m", structure())
    record = json.loads((tmp_path / "m/jaxqo.json").read_text())
    record["names"]["input_names"] = ["a", "b"]
    (tmp_path / "m/jaxqo.json").write_text(json.dumps(record))
    with pytest.raises(FileFormatError, match="do not fit"):
        jq.load(tmp_path / "m")


@pytest.mark.slow
def test_python_control_gets_and_gives_names():
    model = jq.io.to_control(structure(input_names="a.b"), drop_quadratic=True)
    assert model.input_labels == ["a_b"] and model.output_labels == ["δ $x^$", "y[1]"]
    assert jq.io.from_control(model).output_names == PORTS["output_names"]


@pytest.mark.slow
def test_plots_and_the_report_show_names_as_text(tmp_path, capsys):
    ax = jq.plot.output(structure(), None, np.ones((5, 1)), np.arange(5.0))
    ax.figure.canvas.draw()  # A formula "x^" would fail here.
    assert ax.get_ylabel() == r"δ \$x^\$ (µm)"
    jq.save(tmp_path / "m.npz", structure())
    files = ["-o", str(tmp_path / "r.mat"), "--report", str(tmp_path / "r.html")]
    flags = ["--order", "4", "--output-names", "<b>tip", "energy", "--input-units", "kN"]
    assert main(["reduce", str(tmp_path / "m.npz"), *flags, *files]) == 0
    assert "<b>tip" in capsys.readouterr().out
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "&lt;b&gt;tip (µm)" in page and "tip &lt;force&gt; (kN)" in page and "<b>" not in page
    assert jq.load(tmp_path / "r.mat").output_names == ("<b>tip", "energy")
