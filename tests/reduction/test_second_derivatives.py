"""Hessians against differences of gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxqo as jq
from jaxqo.errors import OptionError
from tests import models
from tests.models import grid, matrices, small

pytestmark = pytest.mark.filterwarnings("ignore::jaxqo.errors.JaxqoWarning")
CHANGE = matrices(seed=7)


def moved(p, **others):
    """Every matrix moves with the first parameter, and `B` with the second too."""
    parts = {name: matrices()[name] + 0.1 * p[0] * CHANGE[name] for name in "ABCM"}
    return small(**parts | {"B": parts["B"] + p[1] * CHANGE["B"][::-1]} | others)


def barely_reached(p):
    """`P` has rank 2 at zero, so its second derivative lies outside its range."""
    B = jnp.array([1.0, 1, 0, 0]) + p[0] * jnp.array([0, 0.5, 1, 2])
    A = -jnp.diag(jnp.arange(1.0, 5)) + p[1] * jnp.eye(4, k=-1)
    return jq.LQOSystem(A, B, jnp.ones(4), jnp.eye(4))


def ring(p, damping):
    """It has a double frequency at zero."""
    stiffness = 4 * np.eye(3) - np.ones((3, 3)) + p[0] * np.array([[1, 2, 0], [2, 0, 0], [0, 0, 0]])
    mass = np.eye(3) + p[1] * np.diag([0, 1.0, 0.3])
    return jq.SecondOrderSystem(mass, damping, stiffness, [1.0, 0.2, 0], [0, 1.0, 0], np.eye(3))


def string(p, n=400):
    stiffness = jq.SparseMatrix.from_scipy(models.chain(n))
    spring = jq.SparseMatrix.from_scipy(scipy.sparse.coo_array(([0.01], ([90], [90])), (n, n)))
    weight = jq.SparseMatrix.from_scipy(scipy.sparse.diags_array(np.linspace(0, 1, n)))
    mass = scipy.sparse.eye_array(n) + p[1] * weight
    load = np.eye(n)[7]
    return jq.SecondOrderSystem(mass, jq.Rayleigh(0.1), stiffness + p[0] * spring, load, load)


def time(p):
    return jq.TimeInterval(0.1 + p[1], 1.5 + p[0])


def band(p):
    return jq.FrequencyBand(0.5 + p[1], 2 + p[0])


def entries(result):
    rom = result.rom
    return rom.A.sum() + (rom.B**3).sum() + rom.M.sum() + result.singular_values[:4].sum()


def series(p):
    return jq.Laguerre(1.5 + p[0], 10)


def error_of_reduced(p):
    return jq.h2_error(moved(p), jq.reduce(moved(p), 2, band(p)).rom, band(p))


def sampled(p):
    return moved(p, A=(matrices()["A"] + p[0] * CHANGE["A"]) / 8, dt=0.1)


FUNCTIONS = {
    "lyapunov": lambda p: (jq.solve_lyapunov(moved(p).A, moved(p).M[0]) ** 2).sum(),
    "norm": lambda p: jq.h2_norm(moved(p)),
    "norm in time": lambda p: jq.h2_norm(moved(p), time(p)),
    "norm in a band": lambda p: jq.h2_norm(moved(p), band(p)),
    "norm of low rank": lambda p: jq.h2_norm(barely_reached(p)),
    "norm by series": lambda p: jq.h2_norm(moved(p), solver=jq.Laguerre(1.5 + p[0], 40)),
    "norm of a structure": lambda p: jq.h2_norm(ring(p, jq.Rayleigh(0.2 + p[0], 0.01)), band(p)),
    "norm with modal damping": lambda p: jq.h2_norm(ring(p, jq.ModalDamping(0.05 + p[1]))),
    "error": error_of_reduced,
    "response": lambda p: abs(jq.frequency_response(moved(p), 1 + p)).sum(),
    "response with modal damping": lambda p: abs(
        jq.frequency_response(ring(p, jq.ModalDamping(0.05)), [1.7])
    ).sum(),
    "double frequency": lambda p: jq.natural_frequencies(ring(p, None), 3).sum(),
    "sparse frequencies": lambda p: jq.natural_frequencies(string(p), 3) @ np.arange(1.0, 4),
    "poles": lambda p: jq.natural_frequencies(moved(p), 2).prod(),
    "reduce": lambda p: entries(jq.reduce(moved(p), 3)),
    "reduce in time": lambda p: entries(jq.reduce(moved(p), 3, time(p))),
    "reduce in a band": lambda p: entries(jq.reduce(moved(p), 3, band(p))),
    "reduce by signs": lambda p: entries(jq.reduce(moved(p), 3, solver=jq.SignIteration())),
    "reduce of low rank": lambda p: jq.reduce(barely_reached(p), 1).rom.A.sum(),
    "series in time": lambda p: entries(jq.reduce(moved(p), 3, time(p), solver=series(p))),
    "series in a band": lambda p: entries(jq.reduce(moved(p), 3, band(p), solver=series(p))),
    "discrete": lambda p: entries(jq.reduce(sampled(p), 3, jq.TimeInterval(0, 1))),
    "steady state": lambda p: entries(jq.reduce(moved(p), 3, match_steady_state=True)),
    "stable": lambda p: entries(jq.reduce(moved(p), 3, time(p), preserve_stability=True)),
}


def differences(gradient, at, step=1e-5):
    return np.array([(gradient(at + h) - gradient(at - h)) / (2 * step) for h in step * np.eye(2)])


@pytest.mark.parametrize(("name",), grid(FUNCTIONS, quick=[("reduce of low rank",)]))
def test_hessian_matches_differences_of_gradients(name):
    function, zero = FUNCTIONS[name], np.zeros(2)
    expected = differences(jax.jit(jax.grad(function)), zero)
    ours = jax.jit(jax.hessian(function))(zero)
    np.testing.assert_allclose(ours, expected, rtol=0, atol=1e-5 * abs(expected).max())


@pytest.mark.slow
def test_every_order_of_forward_and_reverse_mode_agrees():
    function, zero, v = jax.jit(FUNCTIONS["norm of low rank"]), np.zeros(2), np.array([1.0, -2])
    expected = differences(jax.grad(function), zero) @ v

    def in_a_loop(p):
        return jax.lax.map(lambda weight: weight * function(p), np.array([0.25, 0.75])).sum()

    products = [
        jax.jvp(jax.grad(function), [zero], [v])[1],
        jax.grad(lambda p: jax.grad(function)(p) @ v)(zero),
        jax.grad(lambda p: jax.jvp(function, [p], [v])[1])(zero),
        jax.jacfwd(jax.jacfwd(function))(zero) @ v,
        jax.jvp(jax.grad(in_a_loop), [zero], [v])[1],
    ]
    np.testing.assert_allclose(products, [expected] * 5, rtol=1e-5)


def test_a_fixed_basis_is_refused_by_name():
    def leading(p):
        return jq.reduce(moved(p), 3, solver=jq.RationalKrylov(rank=6)).singular_values[0]

    with pytest.raises(OptionError, match=r"RationalKrylov.*held fixed"):
        jax.eval_shape(jax.hessian(leading), np.zeros(2))


@pytest.mark.slow
def test_a_third_derivative_is_refused():
    with pytest.raises(OptionError, match="first and second derivatives only"):
        jax.eval_shape(jax.jacfwd(jax.hessian(FUNCTIONS["norm"])), np.zeros(2))
