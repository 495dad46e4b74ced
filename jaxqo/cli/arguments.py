"""The command line's grammar."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import jaxqo as jq

SOLVERS: dict[str, Any] = {
    "auto": None,
    "bartels-stewart": jq.BartelsStewart,
    "sign-iteration": jq.SignIteration,
    "laguerre": jq.Laguerre,
    "adi": jq.ADI,
    "rational-krylov": jq.RationalKrylov,
    "quadrature": jq.Quadrature,
}


class _Parser(argparse.ArgumentParser):
    """Reports wrong usage in one line, like every other error."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxqo: error: {message}; see {self.prog} --help\n")


def parser() -> argparse.ArgumentParser:
    """The parser of all commands."""
    top = _Parser(prog="jaxqo", description=jq.__doc__, allow_abbrev=False)
    top.add_argument("--version", action="version", version=f"jaxqo {jq.__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, purpose: str, *groups: Callable[[argparse.ArgumentParser], None]
    ) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        for add in groups:
            add(sub)
        sub.add_argument("--json", action="store_true", help="print the result as JSON")
        return sub

    comparing = (_add_model, _add_interval_and_report)
    reducing = (*comparing, _add_output, _add_solver, _add_truncation)

    reduce = command("reduce", "Reduce a model by balanced truncation.", *reducing)
    reduce.add_argument(
        "--tol", type=float, help="keep singular values above this fraction of the first"
    )
    _add_superelement(reduce)
    tune = command("tune", "Reduce, with alpha and the interval's ends tuned.", *reducing)
    tune.add_argument(
        "--over",
        nargs="+",
        choices=["alpha", "damping", "interval"],
        default=["alpha", "interval"],
        help="what to tune",
    )
    tune.add_argument("--steps", type=int, default=40, help="steps of descent (default 40)")
    compare = command(
        "compare", "Measure a reduced model, by default on the interval saved with it.", *comparing
    )
    compare.add_argument("rom", type=Path, metavar="ROM", help="the reduced model")
    random = command(
        "random", "Give the RMS response to a power spectral density.", _add_model, _add_solver
    )
    _add_spectrum(random, random, required=True)
    random.add_argument(
        "--report", type=Path, metavar="OUT.html", help="write a page with figures and tables"
    )
    random.add_argument(
        "--nodes", type=Path, metavar="OUT.csv", help="write the RMS and 3 sigma of every node"
    )
    command("info", "Show what a file holds, and how it is read.", _add_model)
    command("demo", "Reduce a generated model by BT and by TLBT.")
    command("doctor", "Show versions and devices, and check a reduction on each device.")
    return top


def _add_model(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "model",
        type=Path,
        metavar="MODEL",
        help="a file, a folder or stem of files for its matrices, or a finite-element export",
    )
    sub.add_argument(
        "--name",
        action="append",
        default=[],
        metavar="C=Clin",
        help="take a variable for a matrix; also M=Q1,Q2 or M=None; repeatable",
    )
    _add_file_options(sub)
    _add_export_options(sub)
    _add_port_names(sub)


def _add_port_names(sub: argparse.ArgumentParser) -> None:
    ports = sub.add_argument_group("names and units, which the saved model and the report keep")
    for side in ("input", "output"):
        ports.add_argument(f"--{side}-names", nargs="+", metavar="NAME", help=f"of each {side}")
        ports.add_argument(
            f"--{side}-units", nargs="+", metavar="UNIT", help=f"of each {side}, or one for all"
        )


def _add_file_options(sub: argparse.ArgumentParser) -> None:
    files = sub.add_argument_group("reading files")
    files.add_argument(
        "--dt", type=float, help="the sample time of a discrete model; 0 for continuous"
    )
    files.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark")
    for flag, what in (
        ("--header", "tables have a header row"),
        ("--index", "tables have an index column"),
        ("--triplets", "lines are row, column and value"),
        ("--mirror", "one stored triangle stands for a symmetric matrix"),
    ):
        files.add_argument(flag, action=argparse.BooleanOptionalAction, help=what)


def _add_export_options(sub: argparse.ArgumentParser) -> None:
    export = sub.add_argument_group(
        "finite-element exports",
        "A place is NODE:DIRECTION, such as 12:z, 12:3 or 12:rx, or an equation counted from 1. "
        "An export whose unknowns are temperatures is a first-order thermal model.",
    )
    for flag, place, what in (
        ("--force", "PLACE", "an input: a force or moment"),
        ("--displacement", "PLACE", "an output: the displacement or rotation"),
        ("--velocity", "PLACE", "an output: the velocity"),
        ("--acceleration", "PLACE", "an output: the absolute acceleration"),
        ("--relative-acceleration", "PLACE", "an output: the acceleration relative to the base"),
        ("--heat-flow", "NODE", "a thermal model's input: the heat flow"),
        ("--temperature", "NODE", "a thermal model's output: the temperature"),
    ):
        export.add_argument(
            flag,
            nargs="+",
            action="extend",
            default=[],
            metavar=place,
            help=f"{what} at each {place.lower()}",
        )
    export.add_argument(
        "--base",
        nargs="+",
        action="extend",
        default=[],
        metavar="AXIS",
        help="an input: the acceleration of the supports along x, y or z; displacements and "
        "velocities are then relative to them",
    )
    export.add_argument(
        "--load",
        nargs="*",
        metavar="NAME",
        help="an input: each of these load vectors of the export, or of all; info lists them",
    )
    export.add_argument("--length-unit", metavar="UNIT", help="the model's, such as m, mm or in")
    export.add_argument("--force-unit", metavar="UNIT", help="the model's, such as N, mN or lbf")
    export.add_argument(
        "--mean-square",
        nargs="*",
        metavar="PLACE",
        help="an output: of these displacements, or of all in the mesh by their mass; for a "
        "thermal model, of the temperatures at these nodes, or of all by their heat capacity",
    )
    export.add_argument(
        "--energy", action="store_true", help="an output: strain and kinetic energy"
    )
    damping = export.add_mutually_exclusive_group()
    damping.add_argument(
        "--rayleigh", nargs=2, type=float, metavar=("A", "B"), help="damping A M + B K"
    )
    damping.add_argument(
        "--modal-damping",
        type=ratios,
        metavar="RATIO",
        help="of every mode, or by frequency in Hz: 50:0.02,500:0.04",
    )
    export.add_argument(
        "--structural-hz",
        type=float,
        metavar="HZ",
        help="take the export's structural damping as the viscous one that equals it here",
    )


def ratios(text: str) -> float | dict[float, float]:
    """One damping ratio, or ratios by their frequency. argparse quotes this function's name."""
    if ":" not in text:
        return float(text)
    pairs = [item.split(":") for item in text.split(",")]
    table = {float(frequency): float(ratio) for frequency, ratio in pairs}
    if len(table) < len(pairs):
        raise ValueError(text)
    return table


def _add_spectrum(sub: argparse.ArgumentParser, limits: Any, required: bool = False) -> None:
    """`--psd` goes into `limits`, which may be a group of flags that exclude each other."""
    limits.add_argument(
        "--psd",
        type=Path,
        required=required,
        metavar="TABLE",
        help="the inputs' power spectral density: a text or .xlsx table with units in its headings",
    )
    sub.add_argument(
        "--psd-units", metavar="UNIT", help="of the density, if the table has none: g^2/Hz"
    )
    sub.add_argument(
        "--psd-column",
        nargs="+",
        metavar="NAME",
        help="the density to take, or one for each input: by heading, or counted from 1",
    )


def _add_superelement(sub: argparse.ArgumentParser) -> None:
    part = sub.add_argument_group(
        "superelements",
        "These take a band, and --vectors or --error. With no --force, the ports are the forces "
        "and displacements at the interface.",
    )
    part.add_argument(
        "--interface",
        nargs="+",
        action="extend",
        metavar="NODE",
        help="keep these as physical coordinates: 12, a range 12-20, or one direction 12:z; "
        "equations if the model has no nodes",
    )
    part.add_argument("--vectors", type=int, metavar="N", help="inner coordinates to keep")


def _add_truncation(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--order", type=int, metavar="R", help="states to keep")
    sub.add_argument(
        "--error", type=float, help="take the smallest order with this relative H2 error"
    )
    stability = sub.add_mutually_exclusive_group()
    stability.add_argument(
        "--preserve-stability", action="store_true", help="give a stable model on an interval too"
    )
    stability.add_argument(
        "--definite",
        dest="preserve_stability",
        action="store_const",
        const="definite",
        help="the same by Gugercin and Antoulas' rule",
    )
    sub.add_argument(
        "--match-steady-state", action="store_true", help="match the gain for constant inputs"
    )
    sub.add_argument("--second-order", action="store_true", help="give mass, damping and stiffness")
    sub.add_argument(
        "--unstable",
        choices=["refuse", "keep"],
        default="refuse",
        help="what to do with unstable poles",
    )
    for side in ("input", "output"):
        sub.add_argument(
            f"--{side}-weights",
            type=_weights,
            metavar="W",
            help=f"equal, or one for each {side}: 1,0.5",
        )


def _weights(text: str) -> str | list[float]:
    if text == "equal":
        return text
    return [float(weight) for weight in text.split(",")]


def _add_interval_and_report(sub: argparse.ArgumentParser) -> None:
    limits = sub.add_mutually_exclusive_group()
    kinds = {
        "--time": "a time interval in s",
        "--band": "a frequency band in rad/s",
        "--hz": "a frequency band in Hz",
    }
    for flag, what in kinds.items():
        text = f"{what}; B may be inf; repeat for a union"
        limits.add_argument(
            flag, nargs=2, type=float, action="append", metavar=("A", "B"), help=text
        )
    _add_spectrum(sub, limits)
    sub.add_argument(
        "--report", type=Path, metavar="OUT.html", help="write a page with figures and errors"
    )


def _add_output(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="ROM",
        help="a .mat or .npz file, or a folder; or .fmu, .cir (SPICE) or .pch (Nastran's DMIG)",
    )
    sub.add_argument(
        "--format",
        choices=["mat", "mat73", "npz", "mtx", "csv", "fmu", "spice", "dmig"],
        help="of the output, if not by its name",
    )
    sub.add_argument(
        "--ports",
        choices=["signal", "physical"],
        default="signal",
        help="of a SPICE subcircuit: voltages in and out, or a current in and its voltage out",
    )
    sub.add_argument(
        "--first-scalar-point", type=int, metavar="ID", help="of DMIG's inner coordinates"
    )


def _add_solver(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "--solver", type=_solver_name, choices=SOLVERS, metavar="NAME", help=", ".join(SOLVERS)
    )
    sub.add_argument("--solver-tol", type=float, metavar="TOL", help="the Gramians' relative error")
    sub.add_argument("--alpha", type=float, help="Laguerre's scale")
    sub.add_argument("--terms", type=int, help="Laguerre's number of terms")
    sub.add_argument("--damping", type=float, help="Laguerre's damping")


def _solver_name(text: str) -> str:
    """A solver's name in `SOLVERS`, whatever its case, hyphens and underscores."""
    spellings = {name.replace("-", ""): name for name in SOLVERS} | {"sign": "sign-iteration"}
    return spellings.get(text.lower().replace("-", "").replace("_", ""), text)
