"""Second-order models, against direct sparse solves and their block form."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import jaxqo as jq
from jaxqo.analysis import frequency
from jaxqo.cli.main import main
from jaxqo.errors import OptionError, UnstableSystemError
from jaxqo.preparation.structures import growth, routes, surrogate
from tests import models, oracles

pytestmark = pytest.mark.filterwarnings("ignore::jaxqo.errors.StabilityWarning")
# Rigid-body modes, elastic frequencies in Hz, the loaded equation, Rayleigh's a and b, the band.
EXPORTS = {
    "abaqus_block": (
        6,
        [449.76447, 449.76447, 595.75694, 1011.61601],
        257,
        (20, 1e-6),
        (300, 1200),
    ),
    "abaqus_boom": (0, [1.41385, 1.87251, 28.62965, 37.64549], 602, (0.1, 1e-5), (1, 50)),
    "calculix": (6, [79.18383, 112.30098, 171.6622], 392, (5, 1e-5), (50, 250)),
    "ansys_bridge": (0, [0.83385, 0.90246, 1.06025, 1.2801], 3629, (0.02, 1e-3), (0.5, 2)),
    "nastran_wing": (6, [7.9227, 12.5475, 15.9180, 18.6709], 3, (1, 1e-4), (5, 35)),
}
SOLIDS = {
    (20, 6, 2): [8.641247, 8.558395, 1.877385, 1.858038],
    (48, 16, 4): [7.964531, 7.889337, 2.748700, 2.722380],
    (80, 28, 6): [7.708017, 7.635577, 2.909904, 2.882491],
}


class Exported:
    def __init__(self, data, name):
        _, own, equation, (a, b), band = EXPORTS[name]
        export = jq.io.read_export(data / "fe" / name)
        self.M, self.K, self.damping, self.band = (
            export.mass,
            export.stiffness,
            jq.Rayleigh(a, b),
            jq.FrequencyBand.hz(*band),
        )
        self.force, weights = (
            np.eye(1, self.M.shape[0], equation - 1)[0],
            self.M.diagonal() / self.M.diagonal().sum(),
        )
        self.w = 2 * np.pi * np.r_[np.linspace(*band, 30), own]
        X = np.array(
            [
                splu(sp.csc_array((1 + 1j * w * b) * self.K + (1j * w * a - w * w) * self.M)).solve(
                    self.force + 0j
                )
                for w in self.w
            ]
        )
        self.direct = {False: X @ self.force, True: abs(X) ** 2 @ weights}
        self.outputs = {False: {"C": self.force}, True: {"M": sp.diags_array(weights)}}

    def system(self, quadratic):
        return jq.SecondOrderSystem(
            self.M, self.damping, self.K, self.force, **self.outputs[quadratic]
        )

    def error(self, rom, quadratic, output=0):
        ours = np.asarray(jq.frequency_response(rom, self.w, quadratic=quadratic))[
            :, output
        ].ravel()
        return abs(ours - self.direct[quadratic]).max() / abs(self.direct[quadratic]).max()


@pytest.mark.filterwarnings("ignore::jaxqo.errors.OrderWarning")  # Some need fewer states.
@pytest.mark.parametrize("name", EXPORTS)
def test_real_exports(data, name, capsys, tmp_path):
    (rigid, expected, equation, damping, band), case = EXPORTS[name], Exported(data, name)
    found = jq.natural_frequencies(case.system(False), rigid + len(expected))[rigid:] / (2 * np.pi)
    np.testing.assert_allclose(found, expected, rtol=1e-3 if "wing" in name else 1e-5)
    for quadratic, output in ((False, f"--displacement {equation}"), (True, "--mean-square")):
        assert case.error(jq.reduce(case.system(quadratic), 16, case.band).rom, quadratic) < 1e-3
        line = (
            "--force {} --rayleigh {} {} --hz {} {} --order 16 ".format(equation, *damping, *band)
            + output
        )
        assert (
            main(
                ["reduce", str(data / "fe" / name), *line.split(), "-o", str(tmp_path / "rom.mat")]
            )
            == 0
        )
        assert case.error(jq.load(tmp_path / "rom.mat"), quadratic) < 1e-3
    capsys.readouterr()
    assert main(["info", str(data / "fe" / name), "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["rigid_body_modes"] == rigid and facts["lowest_frequencies_in_hz"][
        0
    ] == pytest.approx(expected[0], rel=1e-3)


@pytest.mark.parametrize("name", ["abaqus_block", "ansys_bridge", "nastran_wing"])
def test_a_second_order_model_beats_the_lowest_modes(data, name):
    case = Exported(data, name)
    rom = jq.reduce(case.system(False), 16, case.band, second_order=True).rom
    for X in (rom.mass, rom.stiffness):
        assert np.array_equal(X, X.T) and np.linalg.eigvalsh(X).min() > 0
    V = sp.linalg.eigsh(case.K, 8, case.M, sigma=-(case.w[0] ** 2), v0=np.ones(len(case.force)))[1]
    M, K = ((X := V.T @ Y @ V) / 2 + X.T / 2 for Y in (case.M, case.K))
    modal = jq.SecondOrderSystem(M, case.damping, K, V.T @ case.force, case.force @ V)
    assert case.error(rom, False) < case.error(modal, False) / 100


@pytest.mark.parametrize(
    "cells",
    [pytest.param(cells, marks=[pytest.mark.slow] * (cells[0] > 50)) for cells in SOLIDS],
    ids=str,
)
def test_the_cantilever_solid(cells):
    M, K, force, top = models.solid(cells)
    result = jq.reduce(
        jq.SecondOrderSystem(M, jq.Rayleigh(10, 2e-6), K, force, M=top),
        16,
        jq.FrequencyBand.hz(400, 2000),
    )
    np.testing.assert_allclose(1e12 * result.singular_values[:4], SOLIDS[cells], rtol=1e-5)


def chain(damping, size=12, **changes):
    random = np.random.default_rng(0)
    M, K = (
        sp.diags_array(random.uniform(1, 2, size), format="csr"),
        3 * models.chain(size) + 0.2 * sp.eye_array(size),
    )
    twist = sp.diags_array([-0.3, 0.3], offsets=[-1, 1], shape=(size, size))
    rules = {
        "rayleigh": jq.Rayleigh(0.2, 0.05),
        "modal": jq.ModalDamping(0.1),
        "local": 0.2 * M + sp.diags_array(1.0 * (np.arange(size) == 3)),
        "gyroscopic": 0.3 * M + twist,
    }
    b, c, v = np.pad(random.normal(size=(3, 10)), ((0, 0), (0, size - 10)))
    parts = {
        "mass": M,
        "damping": rules[damping],
        "stiffness": K,
        "B": b,
        "C": c,
        "M": K / 2,
        "velocity": v,
        "M_velocity": M / 2,
    }
    return jq.SecondOrderSystem(**parts | changes)


def block_form(system):
    M, K, rule = np.asarray(system.mass), np.asarray(system.stiffness), system.damping
    if isinstance(rule, jq.ModalDamping):
        D = 2 * rule.ratio * M @ scipy.linalg.sqrtm(np.linalg.solve(M, K)).real
    else:
        D = (
            rule.mass * M + rule.stiffness * K
            if isinstance(rule, jq.Rayleigh)
            else np.asarray(rule)
        )
    A = np.block([[0 * M, np.eye(len(M))], [-np.linalg.solve(M, K), -np.linalg.solve(M, D)]])
    terms = scipy.linalg.block_diag(np.asarray(system.M[0]), np.asarray(system.M_velocity[0]))
    return jq.LQOSystem(
        A,
        np.vstack([0 * system.B, np.linalg.solve(M, system.B)]),
        np.hstack([system.C, system.velocity]),
        terms,
    )


@pytest.fixture
def size(request, monkeypatch):
    """The oracles are dense, so a structure counts as large much sooner here."""
    if request.param == "all modes":
        return 12
    for module in (growth, routes, surrogate):
        monkeypatch.setattr(module, "MAX_FULL_MODAL_DOFS", 0)
    monkeypatch.setattr(frequency, "MAX_DENSE_STATES", 0)
    monkeypatch.setattr(growth, "MAX_EIGENVECTOR_STATES", 0)
    return 90


@pytest.mark.parametrize(
    ("damping", "size"),
    models.grid(
        ["rayleigh", "modal", "local", "gyroscopic"],
        ["all modes", "a grown basis"],
        quick=[
            ("rayleigh", "all modes"),
            ("modal", "all modes"),
            ("gyroscopic", "all modes"),
            ("local", "a grown basis"),
        ],
    ),
    indirect=["size"],
)
def test_every_verb_agrees_with_the_block_form(damping, size):
    system, times = chain(damping, size), np.linspace(0, 4, 5)
    plain, x0 = block_form(system), np.eye(2 * size)[2]
    for interval in models.INTERVALS.values():
        result = jq.reduce(system, 6, interval)
        oracles.assert_leading(result.singular_values, oracles.singular_values(plain, interval))
        np.testing.assert_allclose(result.project(result.V), np.eye(6), atol=1e-8)
    assert jq.h2_error(system, result.rom, interval) / jq.h2_norm(
        system, interval
    ) == pytest.approx(oracles.relative_h2_error(plain, result.rom, interval, 12), rel=1e-5)
    A, B, C, (M,), _ = oracles.standard(plain)
    X = np.linalg.solve(1.1j * np.eye(2 * size) - A, B)
    assert jq.frequency_response(system, [1.1]).item() == pytest.approx((C @ X).item())
    assert jq.frequency_response(system, [1.1], quadratic=True).item() == pytest.approx(
        (X.conj().T @ M @ X).item()
    )
    rest = -np.linalg.solve(A, B[:, 0])
    x = np.array([rest + scipy.linalg.expm(A * t) @ (x0 - rest) for t in times])
    assert (
        oracles.relative(
            jq.simulate(system, np.ones(5), times, x0)[:, 0], x @ C[0] + (x @ M * x).sum(1)
        )
        < 1e-6
    )


def test_an_unsymmetric_stiffness_and_a_massless_coordinate():
    system = chain("rayleigh")
    skewed = system.replace(stiffness=system.stiffness.to_scipy() + 0.05 * sp.eye_array(12, k=1))
    oracles.assert_leading(
        jq.reduce(skewed, 4).singular_values, oracles.singular_values(block_form(skewed), None)
    )
    light = system.replace(mass=sp.diags_array(np.r_[np.ones(11), 0]), M_velocity=None)
    rom = jq.reduce(light, None, jq.FrequencyBand(0.5, 2), error=1e-7).rom
    assert jq.frequency_response(rom, [1.0]).item() == pytest.approx(
        jq.frequency_response(light, [1.0]).item(), rel=1e-5
    )


@pytest.mark.parametrize(
    ("damping", "size", "options"),
    [
        pytest.param("rayleigh", 320, {}, marks=pytest.mark.slow),
        pytest.param("modal", 320, {}, marks=pytest.mark.slow),
        ("local", 12, {}),
        ("rayleigh", 12, {"second_order": True}),
    ],
    ids=str,
)
def test_gradients(damping, size, options):
    system, band = chain(damping, size), jq.FrequencyBand(0.5, 1.2)
    plan = jq.reduce(system, 6, band, **options).solver

    def value(system, band):
        result = jq.reduce(system, 6, band, solver=plan, **options)
        return (
            result.singular_values[:3].sum()
            + jnp.abs(jq.frequency_response(result.rom, [0.8])).sum()
        )

    gradient, random = jax.jit(jax.grad(value, (0, 1)))(system, band), np.random.default_rng(0)
    leaves, tree = jax.tree.flatten((system, band))
    for index, slope in enumerate(jax.tree.leaves(gradient)):
        direction = np.asarray(leaves[index]) * random.uniform(0.5, 1)
        if np.size(direction) == size:  # Diagonals and loads may also change their shape.
            direction = direction * random.uniform(0.5, 1, np.shape(direction))
        ends = [
            value(
                *tree.unflatten(
                    [*leaves[:index], leaves[index] + h * direction, *leaves[index + 1 :]]
                )
            )
            for h in (1e-4, -1e-4)
        ]
        assert np.vdot(slope, direction) == pytest.approx(
            float(ends[0] - ends[1]) / 2e-4, rel=1e-4, abs=1e-8
        ), index


def test_natural_frequencies_and_their_gradient():
    system = chain("rayleigh", 400)
    M, K = np.asarray(system.mass), np.asarray(system.stiffness)
    np.testing.assert_allclose(
        jq.natural_frequencies(system, 3), np.sqrt(scipy.linalg.eigh(K, M)[0][:3]), rtol=1e-7
    )

    def lowest(factor):
        return jq.natural_frequencies(
            system.replace(
                stiffness=system.stiffness.with_values(factor * system.stiffness.values)
            ),
            1,
        )[0]

    assert jax.grad(lowest)(1.0) == pytest.approx(float(lowest(1.0)) / 2)


@pytest.mark.slow
def test_refining_and_tuning_keep_the_second_order():
    system, band = chain("rayleigh"), jq.FrequencyBand(0.5, 2)
    rom = jq.reduce(system, 4, band, second_order=True).rom
    result = jq.refine(system, rom, band, steps=20)
    assert (
        result.error < result.initial_error and np.linalg.eigvalsh(result.rom.stiffness).min() > 0
    )
    assert result.error == pytest.approx(
        oracles.relative_h2_error(block_form(system), block_form(result.rom), band), rel=1e-5
    )
    tuned = jq.tune(system, 4, band, second_order=True, steps=2)
    assert (
        isinstance(tuned.reduction.rom, jq.SecondOrderSystem) and tuned.loss <= tuned.initial_loss
    )


def test_mistakes_name_their_cause():
    with pytest.raises(UnstableSystemError, match=r"undamped resonance at .* Hz.*ModalDamping"):
        jq.reduce(chain("modal").replace(damping=None), 4, jq.FrequencyBand(0.5, 2))
    with pytest.raises(UnstableSystemError, match=r"rigid-body modes.*band"):
        jq.reduce(
            jq.SecondOrderSystem(
                np.eye(2), jq.Rayleigh(0, 0.1), [[1, -1], [-1, 1]], [1, 0], [1, 0]
            ),
            2,
        )
    with pytest.raises(OptionError, match="even order"):
        jq.reduce(chain("modal"), 3, second_order=True)


@pytest.mark.parametrize("seed", range(8))
def test_a_damping_matrix_with_penalty_supports_and_a_local_damper(seed):
    random, side = np.random.default_rng(seed), 34
    line, identity = models.chain(side), sp.eye_array(side)
    uneven = sp.diags_array(random.uniform(20, 40, side**2))
    K = uneven @ (sp.kron(line, identity) + sp.kron(identity, line)) @ uneven
    K = K + sp.diags_array(1e36 * (np.arange(side**2) < side))
    M, b = sp.diags_array(random.uniform(0.5, 2, side**2)), np.eye(1, side**2, 700)[0]
    D = 0.1 * M + 2e-3 * K + sp.diags_array(30 * np.roll(b, 5))
    rom = jq.reduce(jq.SecondOrderSystem(M, D, K, b, b), None, jq.FrequencyBand(2, 6), tol=1e-7).rom
    direct = sp.linalg.spsolve(sp.csc_array(K + 4j * D - 16 * M), b + 0j) @ b
    assert jq.frequency_response(rom, [4.0]).item() == pytest.approx(direct, rel=1e-4)


def test_matching_the_steady_state_keeps_a_quadratic_output_in_its_band():
    system, band = chain("rayleigh", 40, C=None, velocity=None), jq.FrequencyBand(1.5, 2)
    rom = jq.reduce(system, None, band, tol=1e-5, match_steady_state=True).rom
    assert jq.h2_error(system, rom, band) < 1e-2 * jq.h2_norm(system, band)
    rest = np.linalg.solve(np.asarray(system.stiffness), system.B), np.linalg.solve(rom.A, rom.B)
    energies = [x.T @ np.asarray(M) @ x for x, M in zip(rest, (system.M[0], rom.M[0]), strict=True)]
    np.testing.assert_allclose(*energies, rtol=1e-6)
