"""The `jaxqo` command, its report, and the figures."""

import json
import os
import subprocess
import sys

import matplotlib.figure
import numpy as np
import pytest
import scipy.io

import jaxqo as jq
from jaxqo.cli.main import main
from tests import oracles
from tests.models import matrices, small


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    jq.save("model.mat", small())

    def command(line, *more):
        try:
            status = main([*line.split(), *map(str, more)])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return command


def test_reduce_info_and_compare(run):
    status, out, _ = run("reduce model.mat --order 3 --time 0 1 -o rom.mat --json")
    interval = jq.TimeInterval(0, 1)
    assert status == 0
    oracles.assert_leading(
        json.loads(out)["singular_values"], oracles.singular_values(small(), interval)
    )
    assert "time 0 1" in run("info rom.mat")[1]
    expected = oracles.relative_h2_error(small(), jq.load("rom.mat"), interval)
    facts = json.loads(run("compare model.mat rom.mat --json")[1])
    assert facts["relative_h2_error"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ("--hz 0.1 0.3", "band 0.1 0.3 Hz"),
        ("--band 1 inf", "band 1 inf rad/s"),
        ("--time 0 1 --time 2 3", "time [0, 2] [1, 3] s"),
    ],
)
def test_an_interval_is_shown_in_its_unit(run, given, shown):
    assert shown in run(f"reduce model.mat --order 3 {given} -o rom.mat")[1]
    assert shown in run("info rom.mat")[1]


def test_the_report_is_self_contained_and_keeps_names_as_text(run, tmp_path):
    name, given = "<img src=x onerror=alert(1)>", matrices()
    np.savez("<b>.npz", A=given["A"], B=given["B"], M=given["M"], **{name: given["C"]})
    assert run("reduce <b>.npz --order 3 --band 1 2 --report r.html --name", f"C={name}")[0] == 0
    page = (tmp_path / "r.html").read_text("utf-8")
    assert name not in page and "<b>" not in page and "&lt;img src=x" in page
    assert page.count("<img") == page.count('src="data:image/svg') == 9
    assert "relative h2 error" in page and "BartelsStewart" in page


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("reduce model.mat --order 0", "at least 1"),
        ("reduce model.mat --order x", "invalid int"),
        ("reduce model.mat --order 2 --time 2 1", "reversed"),
        ("reduce model.mat --order 2 --time 0 1 --band 0 1", "not allowed"),
        ("reduce model.mat --order 2 --alpha -1", "above zero"),
        ("reduce model.mat --order 2 --solver adi --alpha 1", "belongs to"),
        ("reduce model.mat --order 2 -o ./model.mat", "never overwritten"),
        ("reduce model.mat --order 2 --report model.mat", "never overwritten"),
        ("reduce model.mat --order 2 -o absent/rom.mat", "does not exist"),
        ("reduce model.mat --order 2 -o rom.xls", "Cannot tell"),
        ("info absent.mat", "does not exist"),
        ("info model.mat --name C", "MATRIX=VARIABLE"),
    ],
)
def test_a_mistake_is_one_line_and_a_status(run, line, message):
    status, out, err = run(line)
    assert status and not out
    assert err.count("\n") == 1 and message in err


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("slicot/MNA_1.mat", "C or a quadratic term M is missing"),
        ("other/bips98_606.mat", 'unstable="keep"'),
        ("slicot/Orr-Som.mat", "A is complex"),
        ("other/LF10.mat", "second-order form"),
        ("format_v73/array.mat", "A is missing"),
    ],
)
def test_public_models_that_are_refused(run, data, name, cause):
    status, _, err = run("reduce --order 4", data / name)
    assert status == 1 and err.count("\n") == 1 and cause in err


@pytest.mark.parametrize(
    "line",
    [
        "slicot/beam.mat --time 0 1",
        "other/LF10.mat --name mass=M --name damping=D --name stiffness=K",
        *(
            pytest.param(line, marks=pytest.mark.slow)
            for line in (
                *(f"slicot/{name}.mat" for name in ("CDplayer", "build", "pde")),
                *(f"rail/rail_{size}.mat" for size in (1357, 5177, 20209, 79841)),
                "rail_mtx",
                "rail_mtx/rail_371_c60",
                "other/AdvecDiff_n300.mat --name C=Clin --name M=Mquad",
            )
        ),
    ],
)
def test_public_models_that_reduce(run, data, line):
    name, *options = line.split()
    status, out, _ = run("reduce --order 6 -o rom.mat --json", data / name, *options)
    assert status == 0 and json.loads(out)["converged"]
    assert scipy.io.loadmat("rom.mat")["A"].shape == (6, 6)


@pytest.mark.slow
def test_tune_demo_and_doctor(run):
    facts = json.loads(
        run("tune model.mat --order 3 --band 0.5 2 --alpha 30 --terms 8 --steps 3 --json")[1]
    )
    assert facts["relative_h2_error"] < facts["initial_relative_h2_error"]
    facts = json.loads(run("demo --json")[1])
    assert facts["TLBT"]["relative_h2_error"] < facts["BT"]["relative_h2_error"] / 10
    assert facts["TLBT"]["stable"] and "is stable" in facts["summary"]
    status, out, _ = run("doctor")
    assert "computed on the" in out and "placement" in out
    assert status == 0 and out.count("ok, error") >= 2


@pytest.mark.slow
def test_the_command_turns_on_x64_and_keeps_a_cache(run, tmp_path):
    program = [sys.executable, "-m", "jaxqo"]
    env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    reduction = ["reduce", "model.mat", "--order", "2", "-o", "rom.npz"]
    subprocess.run([*program, *reduction], check=True, env=env, timeout=300)
    assert jq.load("rom.npz").dtype == np.float64

    # That reduction compiled nothing. The check of a GPU does.
    emulating = env | {"JAXQO_EMULATE_GPU": "1"}
    subprocess.run([*program, "doctor"], check=True, env=emulating, timeout=300)
    assert list((tmp_path / "cache/jaxqo/compiled").iterdir())


def test_plots_draw_the_right_numbers_on_the_given_axes():
    def axes():
        return matplotlib.figure.Figure().subplots()

    system, ax = small(), axes()
    result, expected = jq.reduce(system, 3), oracles.singular_values(system, None)
    assert jq.plot.singular_values(result, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expected[:3] / expected[0])
    decay = np.linalg.eigvalsh(oracles.gramians(system, None)[0])[::-1]
    ax = jq.plot.gramian_decay(jq.gramians(system), "P", ax=axes())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), decay / decay[0])
    doubled = {"doubled": system.replace(C=2 * system.C)}
    ax = jq.plot.frequency_error(system, doubled, [0.5, 1, 4], jq.FrequencyBand(1, 2), ax=axes())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 1)
    assert (ax.patches[0].get_x(), ax.patches[0].get_width()) == (1, 1)
    assert "BartelsStewart" in result._repr_html_() and "6 × 6" in system._repr_html_()
