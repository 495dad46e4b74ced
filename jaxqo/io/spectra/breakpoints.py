"""The breakpoints of one density, from rows that give levels, ranges and slopes.

Test specifications mix three kinds of row: `20, 0.026` is a level at a frequency, `50-800, 0.16`
a level over a range, and `20-50, +6 dB/oct` a slope. With `N` dB per octave, the density is
proportional to `f ^ (N / (10 log₁₀ 2))`.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxqo.errors import FileFormatError, warn

# Specifications round a slope of 3.01 dB to 3, and a level to two digits.
_ROUNDED_DECIBELS = 0.3
_ROUNDED_SLOPE = 0.03
_STEP_WIDTH = (
    1e-6  # Of its frequency: a vertical step becomes a ramp that adds nothing to speak of.
)
_LARGEST_DECIBELS = 3000  # Beyond this, a ratio overflows.


class Entry(NamedTuple):
    """One row, with its line in the file.

    Attributes:
        line: For messages.
        frequencies: One, the two ends of a range, or none for a slope between two rows.
        level: The density there.
        exponent: The slope on log-log axes, over the range or beside the frequency.
    """

    line: int
    frequencies: list[float]
    level: float | None
    exponent: float | None


class _Point(NamedTuple):
    line: int
    frequency: float
    level: float | None


class _Slope(NamedTuple):
    line: int
    exponent: float


def breakpoints(name: str, entries: list[Entry]) -> tuple[np.ndarray, np.ndarray]:
    """Strictly rising frequencies, and the density at each."""
    points, slopes = _points_and_slopes(name, _without_zero_frequency(name, entries))
    levels = [point.level for point in points]
    segments = [*slopes, *reversed(slopes)]  # Forwards from each known level, then backwards.
    for k in segments:
        ratio = 10 ** (_decibels(points[k], points[k + 1], slopes[k].exponent) / 10)
        left, right = levels[k : k + 2]
        if right is None and left is not None:
            levels[k + 1] = left * ratio
        elif left is None and right is not None:
            levels[k] = right / ratio
    for point, level in zip(points, levels, strict=True):
        if level is None:
            raise FileFormatError(
                f"{name}, line {point.line}, has no density at {point.frequency:g}, and no slope "
                "leads there from one. Give the density, or a slope such as +3 dB/oct."
            )
    density = np.array(levels, float)
    if len(points) < 2 or not np.isfinite(density).all():
        raise FileFormatError(f"{name} needs finite densities at two frequencies or more.")
    _warn_of_wrong_slopes(name, points, density, slopes)
    frequencies = np.array([point.frequency for point in points])
    frequencies[1:][np.diff(frequencies) == 0] *= 1 + _STEP_WIDTH
    return frequencies, density


def _without_zero_frequency(name: str, entries: list[Entry]) -> list[Entry]:
    """A measured spectrum begins at 0 Hz, which log-log axes do not have."""
    if len(entries) < 3 or entries[0].frequencies != [0]:
        return entries
    if entries[0].level:
        warn(
            f"{name}, line {entries[0].line}, is left out, since logarithmic axes do not reach the "
            "frequency 0. If the part below the next row matters, give a small frequency instead."
        )
    return entries[1:]


def _points_and_slopes(name: str, entries: list[Entry]) -> tuple[list[_Point], dict[int, _Slope]]:
    """The frequencies with the levels that are given, and slopes by the point at their left."""
    points: list[_Point] = []
    slopes = {}
    # A column of slopes beside single frequencies describes the segment before each row if its
    # first cell is empty and its last is not. Otherwise it describes the one after.
    looks_back = entries[0].exponent is None and entries[-1].exponent is not None
    for line, frequencies, level, exponent in entries:
        if level is not None and level < 0:
            raise FileFormatError(
                f"{name}, line {line}: the density {level:g} is negative. If it is a slope, write "
                f"{level:g} dB/oct."
            )
        if len(frequencies) == 2 and level is not None and exponent:
            raise FileFormatError(
                f"{name}, line {line}, has both a level and a slope for its range. Give the level "
                "in a row of its own, at one frequency."
            )
        for frequency in frequencies:
            _append(name, points, _Point(line, frequency, level))
        if exponent is not None:
            ends_here = len(frequencies) == 2 or (looks_back and len(frequencies) == 1)
            slopes[len(points) - 1 - ends_here] = _Slope(line, exponent)
    _require_joined_ranges(name, entries)
    return points, {k: slope for k, slope in sorted(slopes.items()) if 0 <= k < len(points) - 1}


def _append(name: str, points: list[_Point], point: _Point) -> None:
    """Add a point, or merge it with the last. Two levels at one frequency are a step."""
    line, frequency, level = point
    if not 0 < frequency < math.inf:
        raise FileFormatError(
            f"{name}, line {line}: the frequency {frequency:g} is not positive and finite, as "
            "logarithmic axes need. Begin at a small frequency instead of 0."
        )
    if not points or frequency > points[-1].frequency:
        points.append(point)
        return
    last = points[-1]
    if frequency == last.frequency and (None in (level, last.level) or level == last.level):
        points[-1] = last if level is None else point
    elif frequency == last.frequency and len(points) > 1 and points[-2].frequency < frequency:
        points.append(point)
    else:
        raise FileFormatError(
            f"{name}, line {line}: the frequency {frequency:g} follows {last.frequency:g}, but "
            "frequencies must increase. Correct or sort the rows, and keep one spectrum in a file."
        )


def _require_joined_ranges(name: str, entries: list[Entry]) -> None:
    for first, second in itertools.pairwise(entries):
        are_ranges = len(first.frequencies) == len(second.frequencies) == 2
        if are_ranges and first.frequencies[1] < second.frequencies[0]:
            raise FileFormatError(
                f"{name}, line {second.line}: nothing is given from {first.frequencies[1]:g} to "
                f"{second.frequencies[0]:g}. Add a row for that range, with a level, a slope or 0."
            )


def _decibels(left: _Point, right: _Point, exponent: float) -> float:
    decibels = 10 * exponent * (math.log10(right.frequency) - math.log10(left.frequency))
    return min(max(decibels, -_LARGEST_DECIBELS), _LARGEST_DECIBELS)


def _warn_of_wrong_slopes(
    name: str, points: list[_Point], density: np.ndarray, slopes: dict[int, _Slope]
) -> None:
    for k, (line, exponent) in slopes.items():
        if not density[k : k + 2].all():
            continue
        stated = _decibels(points[k], points[k + 1], exponent)
        actual = 10 * (math.log10(density[k + 1]) - math.log10(density[k]))
        if abs(actual - stated) > _ROUNDED_DECIBELS + _ROUNDED_SLOPE * abs(stated):
            warn(
                f"{name}, line {line}: the slope gives {stated:+.3g} dB from "
                f"{points[k].frequency:g} to {points[k + 1].frequency:g}, but the densities differ "
                f"by {actual:+.3g} dB. The densities are used; check the table."
            )
