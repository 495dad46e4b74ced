"""Families of models with parameters, given by formula at any size."""

from typing import Any

import numpy as np
import scipy.sparse

from jaxqo._support.checks import count
from jaxqo.models.damping import Rayleigh
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.models.system import LQOSystem
from jaxqo.parametric import Parameter, ParametricSystem

# Conductivity in W/(m K), and heat capacity in J/(m³ K).
_MOULD = (0.8, 1.6e6)
_SUBSTRATE = (15.0, 2.0e6)
_SILICON = (130.0, 1.63e6)
_COPPER = (390.0, 3.45e6)


def chip_package(side: int = 20, layers: int = 10) -> ParametricSystem:
    """Heat flow in a package of 10 × 10 × 2 mm, by finite volumes on `side² × layers` cells.

    A die lies on a copper pad on a substrate, under a moulding compound. The inputs are the powers
    in the die's two halves, in W. The outputs are their mean temperatures and that of the top, in K
    above the ambient. The film coefficients `top`, `bottom` and `sides` run from 1 to 1e4 W/(m² K).
    """
    shape = (max(count("side", side), 5),) * 2 + (max(count("layers", layers), 5),)
    steps = np.array([10e-3, 10e-3, 2e-3]) / shape
    volume = steps.prod()
    x, y, z = np.meshgrid(*((np.arange(k) + 0.5) / k for k in shape), indexing="ij")
    off_centre = np.maximum(abs(x - 0.5), abs(y - 0.5))
    die = (off_centre < 0.25) & (z >= 0.4) & (z < 0.6)
    material = np.full((*shape, 2), _MOULD)
    material[z < 0.2] = _SUBSTRATE
    material[(off_centre < 0.35) & (z >= 0.2) & (z < 0.4)] = _COPPER
    material[die] = _SILICON

    cells = np.arange(x.size).reshape(shape)
    identity = scipy.sparse.eye_array(x.size, format="csr")
    resistivity = 1 / material[..., 0].ravel()
    conduction = 0 * identity
    for axis, step in enumerate(steps):
        lower, upper = (np.delete(cells, end, axis).ravel() for end in (-1, 0))
        conductance = volume / step**2 * 2 / (resistivity[lower] + resistivity[upper])
        difference = identity[lower] - identity[upper]
        conduction += difference.T @ scipy.sparse.diags_array(conductance) @ difference

    def area(axis: int, end: int) -> Any:
        face = identity[cells.take(end, axis).ravel()]
        return volume / steps[axis] * face.T @ face

    top, bottom, sides = (Parameter(name, 1, 1e4, log=True) for name in ("top", "bottom", "sides"))
    around = sum(area(axis, end) for axis in (0, 1) for end in (0, -1))
    films = top * area(2, -1) + bottom * area(2, 0) + sides * around
    regions = [die & (x < 0.45), die & (x >= 0.45), z == z.max()]
    means = np.array([region.ravel() / region.sum() for region in regions])
    return ParametricSystem(
        LQOSystem,
        -(conduction + films),
        means[:2].T,
        means,
        E=scipy.sparse.diags_array(volume * material[..., 1].ravel()),
        input_names=["left power", "right power"],
        input_units="W",
        output_names=["left half", "right half", "top"],
        output_units="K",
    )


def stepped_plate(side: int = 12, zones: int = 4) -> ParametricSystem:
    """An aluminium Mindlin plate of 0.6 × 0.4 m, clamped at `x = 0`, on `side²` MITC4 elements.

    It has `3 side (side + 1)` coordinates. Its strips from the clamp to the tip have the
    thicknesses `t1`, `t2`, …, each from 3 to 5 mm. The input is a force at a free corner, and the
    output is the mean square of the deflection. Five to seven modes lie between 50 and 300 Hz.
    """
    side = max(count("side", side), count("zones", zones))
    bending, shear, translation, rotation = _mindlin_element(0.6 / side, 0.4 / side)
    nodes = np.arange((side + 1) ** 2).reshape(side + 1, -1)
    corners = np.stack([nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, :-1], nodes[1:, 1:]], -1)
    places = np.concatenate([3 * corners + k for k in range(3)], -1)
    clamped = 3 * (side + 1)

    def assembled(element: np.ndarray, strip: np.ndarray) -> Any:
        own = strip.reshape(-1, 12)
        rows, columns = element.nonzero()
        entries = np.tile(element[rows, columns], len(own))
        at = (own[:, rows].ravel(), own[:, columns].ravel())
        whole = scipy.sparse.csr_array((entries, at), shape=(3 * nodes.size,) * 2)
        return whole[clamped:, clamped:]

    mass: Any = 0
    stiffness: Any = 0
    for zone, strip in enumerate(np.array_split(places, zones), 1):
        t = Parameter(f"t{zone}", 3e-3, 5e-3)
        mass += t * assembled(translation, strip) + t**3 * assembled(rotation, strip)
        stiffness += t * assembled(shear, strip) + t**3 * assembled(bending, strip)
    deflections = np.arange(mass.shape[0]) % 3 == 0
    force = np.zeros(mass.shape[0])
    force[-3] = 1
    return ParametricSystem(
        SecondOrderSystem,
        mass,
        Rayleigh(10.0, 2e-5),
        stiffness,
        force,
        M=scipy.sparse.diags_array(deflections / deflections.sum()),
        input_names="corner force",
        input_units="N",
        output_names="mean square deflection",
        output_units="m²",
    )


def _mindlin_element(length: float, width: float) -> tuple[np.ndarray, ...]:
    """The factors of `t³` and `t` in the stiffness, and of `t` and `t³` in the mass.

    The coordinates are `w`, `θx` and `θy` at four corners. Each shear strain is constant along its
    own direction, which keeps a thin plate from locking.
    """
    modulus, poisson, density = 69e9, 0.33, 2700.0
    gauss = 0.5 + np.array([-0.5, 0.5]) / 3**0.5
    value = np.c_[1 - gauss, gauss]
    slope = np.array([[-1.0, 1.0]] * 2)
    mean = np.full((2, 2), 0.5)
    N = np.kron(value, value)
    Nx = np.kron(slope / length, value)
    Ny = np.kron(value, slope / width)
    zero = 0 * N

    def integral(*blocks: np.ndarray) -> np.ndarray:
        rows = np.hstack(blocks)
        return np.asarray(rows.T @ rows * length * width / 4)

    stretching = integral(zero, Nx, zero) + integral(zero, zero, Ny) + integral(zero, Ny, Nx) / 2
    curvature = poisson * integral(zero, Nx, Ny) + (1 - poisson) * stretching
    sliding = integral(Nx, np.kron(mean, value), zero) + integral(Ny, zero, np.kron(value, mean))
    return (
        modulus / (12 * (1 - poisson**2)) * curvature,
        5 / 6 * modulus / (2 + 2 * poisson) * sliding,
        density * integral(N, zero, zero),
        density / 12 * (integral(zero, N, zero) + integral(zero, zero, N)),
    )
