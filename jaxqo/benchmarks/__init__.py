"""Test models: generated from formulas, or public files that are fetched on first use."""

from jaxqo.benchmarks.families import chip_package, stepped_plate
from jaxqo.benchmarks.formulas import (
    advection_diffusion,
    heat_plate,
    mass_spring_damper,
    penzl,
    space_structure,
    squared_states,
)
from jaxqo.benchmarks.public import clamped_beam, fetch

__all__ = [
    "advection_diffusion",
    "chip_package",
    "clamped_beam",
    "fetch",
    "heat_plate",
    "mass_spring_damper",
    "penzl",
    "space_structure",
    "squared_states",
    "stepped_plate",
]
