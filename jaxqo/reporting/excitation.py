"""A table of densities as the spectrum of a model's inputs, in the model's units."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from jaxqo.errors import OptionError
from jaxqo.intervals import Spectrum
from jaxqo.io.spectra import units
from jaxqo.io.spectra.table import Curve, joined, read_curves, scaled
from jaxqo.io.spectra.units import Unit

# How often each is differentiated to give an acceleration.
_DERIVATIVES = {"acceleration": 0, "velocity": 1, "displacement": 2}


class Input(NamedTuple):
    """What is known of one input of a model.

    Attributes:
        name: For messages.
        unit: As the model states it, or empty.
        axis: The direction, if the input is the acceleration of the base.
        is_force: Whether it is a force or moment at one place.
    """

    name: str
    unit: str = ""
    axis: str | None = None
    is_force: bool = False


class Excitation(NamedTuple):
    """A spectrum in a model's units, and how its inputs are shown.

    Attributes:
        spectrum: In the model's units.
        model_units: The name of the model's unit for each input.
        curves: For each input, its column of the table.
        shown: By the name of one of the model's units, the table's unit for the same quantity,
            and the factor that converts to it. So accelerations are shown in g if given in g.
    """

    spectrum: Spectrum
    model_units: list[str]
    curves: list[Curve]
    shown: dict[str, tuple[str, float]]


@dataclasses.dataclass(frozen=True)
class SpectrumTable:
    """The densities of a file, and the model's units as the user stated them."""

    name: str
    curves: list[Curve]
    length: str | None
    force: str | None

    @classmethod
    def read(
        cls,
        path: Path,
        unit: str | None,
        columns: Sequence[str] | None,
        decimal: str | None,
        length: str | None,
        force: str | None,
    ) -> "SpectrumTable":
        """The arguments are those of `read_spectrum`."""
        length, force = model_units(length, force)
        return cls(path.name, read_curves(path, unit, columns, decimal), length, force)

    @property
    def highest(self) -> float:
        """The highest frequency, in rad/s."""
        return max(float(curve.spectrum.ends[1]) for curve in self.curves)

    @property
    def acceleration_unit(self) -> str:
        """The table's own unit of acceleration. It is empty if the table is of no motion."""
        unit = self.curves[0].unit
        if unit.quantity not in _DERIVATIVES:
            return ""
        if unit.quantity == "acceleration":
            return unit.name
        return f"{unit.name.removesuffix('/s')}/s²"

    def excitation(self, inputs: Sequence[Input]) -> Excitation:
        """The spectrum of these inputs, which are uncorrelated."""
        curves = self._curve_of_each(inputs)
        spectra = []
        names = []
        shown = {}
        for port, curve in zip(inputs, curves, strict=True):
            size, name, derivatives = self._conversion(port, curve.unit)
            spectra.append(scaled(curve.spectrum, size, derivatives))
            names.append(name)
            if curve.unit.quantity == "acceleration":
                shown[name] = (curve.unit.name, 1 / size)
        return Excitation(joined(spectra), names, curves, shown)

    def _curve_of_each(self, inputs: Sequence[Input]) -> list[Curve]:
        """One density serves all inputs. Several go by their axes, or else in order."""
        if len(self.curves) == 1:
            return self.curves * len(inputs)
        by_axis = [
            [curve for curve in self.curves if port.axis and _names_axis(curve.heading, port.axis)]
            for port in inputs
        ]
        if all(len(curves) == 1 for curves in by_axis):
            return [curves[0] for curves in by_axis]
        if len(self.curves) != len(inputs):
            headings = ", ".join(repr(curve.heading) for curve in self.curves)
            raise OptionError(
                f"{self.name} has {len(self.curves)} densities ({headings}) for {len(inputs)} "
                "input(s). Choose one, or one for each input, with --psd-column."
            )
        return self.curves

    def _conversion(self, port: Input, given: Unit) -> tuple[float, str, int]:
        """The size of the table's unit in the model's, the model's name for it, and how often the
        table's signal is differentiated."""
        if given.name == "1":
            return 1.0, port.unit, 0
        is_motion = given.quantity in _DERIVATIVES
        if port.axis and not is_motion:
            raise OptionError(
                f"{self.name} is in {given.name}, but {port.name} is an acceleration. Give a "
                "spectrum in g²/Hz, or apply this one with --force or --load."
            )
        if port.is_force and given.quantity not in ("force", "moment"):
            raise OptionError(
                f"{self.name} is in {given.name}, but {port.name} is a force or moment. Give a "
                "spectrum in N²/Hz, or shake the supports with --base."
            )
        own = units.signal_unit(port.unit)
        derivatives = 0
        if is_motion and (port.axis or (own and own.quantity == "acceleration")):
            derivatives = _DERIVATIVES[given.quantity]
            given = given._replace(quantity="acceleration")
        if own is None:
            return *units.in_model_units(given, self.length, self.force), derivatives
        if own.quantity != given.quantity or (own.quantity == "other" and own != given):
            raise OptionError(
                f"{self.name} is in {given.name}, but the model's {port.name} is in {port.unit}. "
                "Give a spectrum of that quantity."
            )
        return given.size / own.size, port.unit, derivatives


def model_units(length: str | None, force: str | None) -> tuple[str | None, str | None]:
    """A model's units of length and force, in their usual spelling."""
    return (
        units.checked_unit("length", length, units.LENGTHS),
        units.checked_unit("force", force, units.FORCES),
    )


def _names_axis(heading: str, axis: str) -> bool:
    return bool(re.search(rf"(?<![^\W_]){re.escape(axis)}(?![^\W_])", heading, re.I))
