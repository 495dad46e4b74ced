"""Expressions in parameters, and the members of a family."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxqo as jq
from jaxqo.errors import AccuracyWarning, ModelError, OptionError

t = jq.Parameter("t", 1, 3)
h = jq.Parameter("h", 0.1, 10, log=True)
K0 = np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 2]])
K1 = np.diag([1.0, 0, 2])
b = np.array([1.0, 0, 2])
FORMS = [np.asarray, jnp.asarray, sp.csr_array, sp.csc_matrix, sp.coo_array, sp.dia_array,
         sp.lil_matrix, sp.dok_array, sp.bsr_array]  # fmt: skip


def first_order(A, B=b, C=b, M=None, **keywords):
    return jq.ParametricSystem(jq.LQOSystem, A, B, C, M, **keywords)


@pytest.mark.parametrize("form", FORMS)
def test_matrices_stand_on_either_side(form):
    def formula(X, Y, t, h):
        return (
            X - (Y * t + t**3 * X / 12) + X / h + sum(h**k * Y for k in range(2)) - X * np.sqrt(t)
        )

    member = first_order(formula(form(K0), form(K1), t, h))(t=2, h=0.5)
    np.testing.assert_allclose(np.asarray(member.A), formula(K0, K1, 2, 0.5), atol=1e-14)
    is_sparse = sp.issparse(form(K0))
    assert hasattr(member.A, "pattern") == is_sparse


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.integers(-3, 3), min_size=5, max_size=5), st.floats(1, 3), st.floats(0.1, 10))
def test_arithmetic_is_that_of_numbers(c, at_t, at_h):
    def formula(t, h):
        return (c[0] + c[1] * t - h) ** abs(c[2]) * (2 * t * h) ** (c[3] / 2) / h - (c[4] - t)

    member = first_order(formula(t, h) * K0 + sp.csr_array(K1))(t=at_t, h=at_h)
    np.testing.assert_allclose(np.asarray(member.A), formula(at_t, at_h) * K0 + K1, atol=1e-8)


def test_every_part_of_a_structure_may_vary():
    def parts(t, h):
        stress = jq.SumOfSquares(K1 + t * sp.csr_array(K0), h * np.array([1.0, -2, 3]))
        M = [stress, None, t * sp.csr_array(K1) + K0]
        matrices = (t * np.eye(3), jq.Rayleigh(h, 1e-3 * t), K0 + t**3 * K1, h * b, K0 / t, M)
        return matrices, {
            "velocity": (t * K1).T @ K0,
            "M_velocity": [None, h * K1, None],
            "D": t * b,
        }

    matrices, keywords = parts(t, h)
    family = jq.ParametricSystem(jq.SecondOrderSystem, *matrices, **keywords)
    matrices, keywords = parts(2.0, 0.5)
    plain = jq.SecondOrderSystem(*matrices, **keywords)
    traced = jax.jit(lambda family, t: family(t=t, h=0.5))(family, 2.0)
    for member in (family(t=2, h=0.5), traced):
        for name in ("mass", "stiffness", "B", "C", "velocity", "D"):
            np.testing.assert_allclose(getattr(member, name), getattr(plain, name))
        for k in (0, 2):
            np.testing.assert_allclose(np.asarray(member.M[k]), np.asarray(plain.M[k]), atol=1e-13)
        np.testing.assert_allclose(member.M_velocity, plain.M_velocity)
        assert (member.damping.mass, member.damping.stiffness) == (0.5, 2e-3)
    assert [term.powers for term in family.terms["stiffness"]] == [(), (("t", 3),)]


def test_parameters_may_be_entries():
    member = first_order([[-t, 1], [0, -t * h]], [1, h], [1, 0], [[t, 0], [0, 1]], dt=0.1)(t=2, h=3)
    np.testing.assert_allclose(member.A, [[-2, 1], [0, -6]])
    np.testing.assert_allclose(member.M[0], np.diag([2, 1]))
    assert member.dt == 0.1


def test_members_have_the_names_of_the_ports():
    family = first_order(-t * K0, input_names="heat", output_units=["K"], labels=["a", "b", "c"])
    member = jax.jit(lambda family: family(t=2))(family)
    assert member.input_names == family.input_names == ("heat",)
    assert (member.output_units, member.labels) == (("K",), ("a", "b", "c"))


def test_a_trace_knows_that_the_mass_is_singular():
    family = first_order(-K0, E=t * K1)
    assert "singular" in repr(jax.jit(lambda t: family(t=t))(2.0))


def test_single_precision_stays():
    single = [X.astype(np.float32) for X in (K0, b, b)]
    family = first_order(-t * single[0], *single[1:])
    assert family(t=2.0).dtype == jax.jit(lambda t: family(t=t))(2.0).dtype == np.float32


def test_outside_the_box_warns():
    family = first_order(-h * K0)
    family(h=h.at(1.0))
    family(h=np.float32(0.1))
    with pytest.warns(AccuracyWarning, match="h = 11 lies outside"):
        family(h=11)


@pytest.mark.parametrize(
    ("action", "words"),
    [
        (lambda: first_order(-t * K0)(t=2, s=1), "no parameter 's'"),
        (lambda: first_order(-t * h * K0)(t=2), "needs 'h'"),
        (lambda: first_order(-t * K0)(t=[1, 2]), "vmap"),
        (lambda: first_order(-t * K0)(t=np.nan), "finite"),
        (lambda: t * K0 + jq.Parameter("t", 1, 4) * K1, "two ranges"),
        (lambda: first_order(t * K0, jq.Parameter("t", 1, 4) * b), "two ranges"),
        (lambda: t * K0 + np.eye(2), "different shapes"),
        (lambda: t + K0, "different shapes"),
        (lambda: first_order(t * K0, t * np.ones(2)), "B has shape"),
        (lambda: np.exp(t), "no product of powers"),
        (lambda: math.sin(t), "no product of powers"),
        (lambda: 2**t, "no product of powers"),
        (lambda: K0 / (1 + t), "no product of powers"),
        (lambda: (t + h) ** 0.5, "no product of powers"),
        (lambda: 1 / jq.Parameter("s", 0, 1), "above zero"),
        (lambda: t * K0 * K1, "use @"),
        (lambda: jq.Parameter("t", 2, 1), "lower end first"),
        (lambda: jq.Parameter("t", 0, 1, log=True), "above zero"),
        (lambda: jq.Parameter("a b", 0, 1), "keyword"),
        (lambda: first_order(K0), "No matrix depends"),
        (lambda: jq.ParametricSystem(t * K0, b, b), "first argument"),
        (lambda: jq.LQOSystem(t * K0, b, b), "ParametricSystem"),
        (lambda: jq.SecondOrderSystem(K0, jq.ModalDamping(h), K0, b, b), "ParametricSystem"),
        (lambda: jq.h2_norm(first_order(-t * K0)), "call it with a value"),
    ],
)
def test_bad_input(action, words):
    with pytest.raises((ModelError, OptionError), match=words):
        action()
