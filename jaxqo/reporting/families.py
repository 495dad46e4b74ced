"""The facts about a saved family, and the figure of its error over the box."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxqo._support.extras import optional_import
from jaxqo.errors import OptionError
from jaxqo.io import ModelFile
from jaxqo.parametric import FamilyInfo, ParametricSystem
from jaxqo.reporting.descriptions import describe_sizes
from jaxqo.reporting.dynamics import describe_dynamics
from jaxqo.reporting.facts import Facts
from jaxqo.reporting.plot import Axes, new_axes

_SMALLEST_SHOWN_ERROR = 1e-16  # Rounding. It keeps a zero on a logarithmic scale.
_LONG_FIELDS = ("points", "errors")  # Of `info`: one entry for each sampled point.


def describe_family(path: Path, file: ModelFile, family: ParametricSystem) -> Facts:
    """Its box and terms, the dynamics at the centre, and how it was made if it was reduced."""
    centre = family(**family.centre)
    record = file.record or {}
    info = record.get("info")
    if isinstance(info, dict):
        info = {name: x for name, x in info.items() if name not in _LONG_FIELDS}
    words = family.describe()
    return {
        **describe_sizes(path, centre),
        "format": file.format,
        "dtype": str(family.dtype),
        "kind": f"family of {family.kind.__name__}s",
        "parameters": {p.name: words[f"parameter {p.name}"] for p in family.parameters},
        "terms": {name: words[name] for name in family.terms},
        "at_the_centre": describe_dynamics(centre),
        "interval": record.get("interval"),
        "info": info,
    }


def error_over_box(
    result: Any, x: str | None = None, y: str | None = None, *, ax: Axes = None
) -> Axes:
    """The relative H2 error of a reduced family at all points where `reduce` measured it.

    With one parameter `x`, the error is drawn over it. With `x` and `y`, it colours the points in
    their plane. By default these are the first two parameters. Unstable points are crossed out.
    """
    info = getattr(result, "info", None)
    if not isinstance(info, FamilyInfo) or info.points is None:
        raise OptionError("error_over_box needs the result of reduce for a ParametricSystem.")
    known = {parameter.name: parameter for parameter in result.rom.parameters}
    names = [name for name in (x, y) if name is not None] or list(known)[:2]
    if unknown := [name for name in names if name not in known]:
        raise OptionError(f"There is no parameter {unknown[0]!r}; choose from {', '.join(known)}.")

    errors = np.maximum(np.asarray(info.errors), _SMALLEST_SHOWN_ERROR)
    # An infinite error is drawn like the largest finite one.
    errors = np.minimum(errors, errors[np.isfinite(errors)].max(initial=_SMALLEST_SHOWN_ERROR))
    places = [np.asarray(info.points[name]) for name in names]
    ax = new_axes(ax, *[*names, "relative H2 error"][:2])
    ax.set_xscale("log" if known[names[0]].log else "linear")
    if len(names) == 1:
        places.append(errors)
        ax.semilogy(*places, "o", markersize=4, label="measured")
    else:
        ax.set_yscale("log" if known[names[1]].log else "linear")
        order = np.argsort(errors)  # Where points coincide in this plane, the worst is on top.
        scale = optional_import("matplotlib.colors", "plot").LogNorm()
        dots = ax.scatter(places[0][order], places[1][order], c=errors[order], norm=scale)
        ax.figure.colorbar(dots, ax=ax, label="relative H2 error")

    worst = int(np.argmax(np.asarray(info.errors)))
    ring = {"markersize": 12, "mfc": "none", "color": "C3", "label": f"worst, {info.error:.1e}"}
    ax.plot(places[0][worst], places[1][worst], "o", **ring)
    points = [{name: own[k] for name, own in info.points.items()} for k in range(len(errors))]
    unstable = np.array([point in info.unstable_points for point in points])
    if unstable.any():
        ax.plot(places[0][unstable], places[1][unstable], "x", color="C3", label="unstable")
    ax.legend(fontsize="small")
    return ax
