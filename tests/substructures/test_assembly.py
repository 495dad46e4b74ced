"""`assemble`, against Boolean matrices written out, and against finite differences."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import jaxqo as jq
from jaxqo.errors import JaxqoWarning, ModelError
from tests.substructures.plates import matrices

LABELS = (["a", ("b", 1)], [None, ("b", 1), 7], [7, "a"])
# The labelled coordinates in the order in which they appear, and then each part's others.
PLACES = ([0, 1, 3, 4], [5, 1, 2, 6], [2, 0, 7, 8])


def part(seed, damping, sparse=False, **names):
    random = np.random.default_rng(seed)
    M, K, Q = (X @ X.T + np.eye(4) for X in random.normal(size=(3, 4, 4)))
    B, C, velocity = random.normal(size=(3, 2, 4))
    stored = sp.csr_array if sparse else np.asarray
    return jq.SecondOrderSystem(
        stored(M),
        Q / 10 if damping == "matrix" else damping,
        stored(K),
        B.T,
        C,
        [stored(Q), jq.SumOfSquares(C, [1, -2])] if seed % 2 else None,
        velocity=velocity,
        acceleration=B if seed % 2 else None,
        M_velocity=[None, M] if seed % 3 else None,
        D=random.normal(size=(2, 2)),
        **names,
    )


def own_damping(system):
    M, K = np.asarray(system.mass), np.asarray(system.stiffness)
    if not isinstance(system.damping, jq.ModalDamping):
        return matrices(system)[1]
    return 2 * system.damping.ratio * M @ scipy.linalg.sqrtm(np.linalg.solve(M, K))


def outputs(system, q, v, u):
    y = np.asarray(system.C) @ q + np.asarray(system.velocity) @ v + np.asarray(system.D) @ u
    if system.acceleration is not None:
        y += np.asarray(system.acceleration) @ (q - v)  # Any acceleration serves.
    for terms, x in ((system.M, q), (system.M_velocity, v)):
        if terms is not None:
            y += [0 if M is None else x @ np.asarray(M) @ x for M in terms]
    return y


def check_against_boolean_matrices(parts):
    joined = jq.assemble(zip(parts, LABELS, strict=True))
    pairs = [(system, np.eye(9)[places]) for system, places in zip(parts, PLACES, strict=True)]
    for of in (lambda s: np.asarray(s.mass), lambda s: np.asarray(s.stiffness), own_damping):
        np.testing.assert_allclose(of(joined), sum(L.T @ of(s) @ L for s, L in pairs), atol=1e-9)
    np.testing.assert_allclose(joined.B, np.hstack([L.T @ np.asarray(s.B) for s, L in pairs]))
    q, v, u = np.random.default_rng(0).normal(size=(3, 9))
    expected = [outputs(s, L @ q, L @ v, u[2 * k : 2 * k + 2]) for k, (s, L) in enumerate(pairs)]
    np.testing.assert_allclose(outputs(joined, q, v, u[:6]), np.concatenate(expected))
    assert joined.labels == ("a", ("b", 1), 7)
    return joined


def test_each_part_keeps_its_damping_and_ports():
    rule = jq.Rayleigh(0.1, 0.2)
    check_against_boolean_matrices([part(1, rule, True), part(2, "matrix"), part(3, None)])
    assert check_against_boolean_matrices([part(k, rule) for k in range(3)]).damping.mass == 0.1


@pytest.mark.slow
@given(
    seed=st.integers(0, 100),
    sparse=st.tuples(*[st.booleans()] * 3),
    dampings=st.tuples(
        *[
            st.sampled_from(
                [None, "matrix", jq.Rayleigh(1), jq.Rayleigh(0, 1), jq.ModalDamping(0.1)]
            )
        ]
        * 3
    ),
)
def test_any_mixture_of_parts(seed, sparse, dampings):
    check_against_boolean_matrices([part(seed + k, dampings[k], sparse[k]) for k in range(3)])


@pytest.mark.slow
@pytest.mark.parametrize("sparse", [False, True])
def test_derivatives_and_batches(sparse):
    def gain(x):
        first = part(1, jq.Rayleigh(0.1, 0.02), sparse)
        stiffness = jax.tree.map(lambda X: x[0] * X, first.stiffness)
        first = first.replace(
            stiffness=stiffness, damping=jq.Rayleigh(x[1], 0.02), B=x[2] * first.B
        )
        parts = [first, part(2, jq.ModalDamping(x[3])), part(3, "matrix")]
        joined = jq.assemble(zip(parts, LABELS, strict=True))
        responses = [jq.frequency_response(joined, [0.7], quadratic=q) for q in (False, True)]
        return sum((abs(G) ** 2).sum() for G in responses)

    x = np.array([1.1, 0.1, 0.9, 0.05])
    steps = [(gain(x + h) - gain(x - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(jax.jit(jax.grad(gain))(x), steps, rtol=1e-5)
    np.testing.assert_allclose(jax.vmap(gain)(np.array([x, 2 * x])), [gain(x), gain(2 * x)])


def test_names_are_appended_and_told_apart():
    first = part(0, None, input_names=["F", "left"], output_units="m", labels=[1])
    second = part(0, None, input_names=["F", None], labels=[1])
    joined = jq.assemble([first, second])
    assert joined.input_names == ("part1_F", "left", "part2_F", "")
    assert joined.output_units == ("m", "m", "", "") and joined.output_names is None


def test_bad_input():
    one = part(0, None)
    small = jq.superelement(one, [0], jq.FrequencyBand(0, 1), vectors=2)
    for parts, message in (
        ([], "nothing to assemble"),
        (one, "list of pairs"),
        ([one], "no labels"),
        ([(one, range(5))], "5 labels for 4"),
        ([(small, [1, 2])], "only its first 1"),
        ([(jq.LQOSystem([[-1.0]], [1.0], [1.0]), [1])], "first-order"),
    ):
        with pytest.raises(ModelError, match=message):
            jq.assemble(parts)
    with pytest.warns(JaxqoWarning, match="joined to nothing"):
        jq.assemble([(one, [1]), (one, ["1"])])
