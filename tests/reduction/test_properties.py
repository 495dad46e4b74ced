"""Laws that hold for every model."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxqo as jq
from tests import oracles
from tests.models import matrices, small

pytestmark = pytest.mark.filterwarnings("ignore::jaxqo.errors.StabilityWarning")
seeds = st.integers(0, 10_000)
kinds = st.sampled_from([jq.TimeInterval, jq.FrequencyBand])
lengths = st.floats(0.1, 3)


def values(system, interval):
    return np.asarray(jq.reduce(system, 3, interval).singular_values)


def both_gramians(system, interval):
    result = jq.gramians(system, interval)
    return [np.asarray(X) @ np.asarray(X).T for X in (result.Z, result.Y)]


@given(seeds, kinds, lengths, st.floats(0, 6))
def test_state_coordinates_do_not_matter(seed, kind, length, decades):
    random, (A, B, C, M) = np.random.default_rng(seed), matrices(seed).values()
    rotation, scale = (
        np.linalg.qr(random.normal(size=(6, 6)))[0],
        10 ** random.uniform(0, decades, 6),
    )
    T, inverse = rotation * scale, (rotation / scale).T
    moved, interval = (
        jq.LQOSystem(inverse @ A @ T, inverse @ B, C @ T, T.T @ M @ T),
        kind(0, length),
    )
    oracles.assert_leading(values(moved, interval), values(small(seed), interval), 1e-7)


@given(seeds, kinds, lengths, st.floats(-9, 9))
def test_the_unit_of_time_does_not_matter(seed, kind, length, decades):
    # B takes the root of the factor, which keeps the energy of the input.
    speed, (A, B, C, M) = 10**decades, matrices(seed).values()
    faster = jq.LQOSystem(speed * A, speed**0.5 * B, speed**0.5 * C, speed**0.5 * M)
    unit = 1 / speed if kind is jq.TimeInterval else speed
    expected = values(small(seed), kind(0.5, 0.5 + length))
    oracles.assert_leading(values(faster, kind(0.5 * unit, (0.5 + length) * unit)), expected, 1e-7)


@given(seeds, kinds, lengths, lengths)
def test_gramians_grow_with_the_interval_and_p_is_additive(seed, kind, first, second):
    ends = [(0, first), (first, first + second), (0, first + second)]
    early, late, whole = (both_gramians(small(seed), kind(*pair)) for pair in ends)
    assert oracles.relative(early[0] + late[0], whole[0]) < 1e-10
    for part, total in zip(early, whole, strict=True):
        assert np.linalg.eigvalsh(total - part).min() > -1e-10 * np.linalg.norm(total)


@given(seeds, kinds, lengths)
def test_zero_m_is_the_linear_case(seed, kind, length):
    zero, linear = (values(small(seed, M=M), kind(0, length)) for M in (np.zeros((2, 6, 6)), None))
    oracles.assert_leading(zero, linear, 1e-10)


@given(seeds, lengths, st.floats(0.01, 10), st.floats(0, 6))
def test_the_bound_lies_above_the_simulated_error(seed, length, size, frequency):
    system, interval, times = small(seed), jq.TimeInterval(0, length), np.linspace(0, length, 201)
    rom = jq.reduce(system, 3, interval).rom
    u = size * np.stack([np.cos(frequency * times), np.ones_like(times)], 1)
    gap = jq.simulate(system, u, times) - jq.simulate(rom, u, times)
    input_norm = np.sqrt(np.trapezoid((u**2).sum(1), times))
    assert jnp.linalg.norm(gap, axis=1).max() <= jq.error_bound(system, rom, input_norm, interval)
