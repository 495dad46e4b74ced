"""The command line's grammar, and the objects that its options stand for."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

import jaxqo as jq
from jaxqo.errors import OptionError
from jaxqo.intervals import Interval
from jaxqo.solvers.base import Solver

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
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxqo: error: {message}; see {self.prog} --help\n")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="jaxqo", description=jq.__doc__, allow_abbrev=False)
    top.add_argument("--version", action="version", version=f"jaxqo {jq.__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, *groups: Any) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        for add in groups:
            add(sub)
        sub.add_argument("--json", action="store_true", help="print the result as JSON")
        return sub

    reduce = command("reduce", "Reduce a model by balanced truncation.", _model, _judging, _solving)
    reduce.add_argument("--order", type=int, metavar="R", help="states to keep")
    reduce.add_argument(
        "--tol", type=float, help="keep singular values above this share of the first"
    )
    reduce.add_argument(
        "--preserve-stability", action="store_true", help="give a stable model on an interval too"
    )
    reduce.add_argument(
        "--match-steady-state", action="store_true", help="match the gain for constant inputs"
    )
    tune = command(
        "tune", "Reduce, with alpha and the interval's ends tuned.", _model, _judging, _solving
    )
    tune.add_argument("--order", type=int, metavar="R", required=True, help="states to keep")
    tune.add_argument(
        "--over",
        nargs="+",
        choices=["alpha", "damping", "interval"],
        default=["alpha", "interval"],
        help="what to tune",
    )
    tune.add_argument("--steps", type=int, default=40, help="steps of descent (default 40)")
    compare = command(
        "compare",
        "Measure a reduced model, by default on the interval saved with it.",
        _model,
        _judging,
    )
    compare.add_argument("rom", type=Path, metavar="ROM", help="the reduced model")
    command("info", "Show what a file holds, and how it is read.", _model)
    command("demo", "Reduce a generated model by BT and by TLBT.")
    command("doctor", "Show versions and devices, and check a reduction on each device.")
    return top


def _model(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "model",
        type=Path,
        metavar="MODEL",
        help="a .mat or .npz file, or a folder or stem of text matrices",
    )
    sub.add_argument(
        "--name",
        action="append",
        default=[],
        metavar="C=Clin",
        help="take a variable for a matrix; also M=Q1,Q2 or M=None; repeatable",
    )


def _judging(sub: argparse.ArgumentParser) -> None:
    limits = sub.add_mutually_exclusive_group()
    for flag, what in (("--time", "a time interval in s"), ("--band", "a frequency band in rad/s")):
        text = f"{what}; B may be inf; repeat for a union"
        limits.add_argument(
            flag, nargs=2, type=float, action="append", metavar=("A", "B"), help=text
        )
    sub.add_argument(
        "--report", type=Path, metavar="OUT.html", help="write a page with figures and errors"
    )


def _solving(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "-o", "--output", type=Path, metavar="ROM", help="a .mat or .npz file, or a folder"
    )
    sub.add_argument(
        "--format",
        choices=["mat", "mat73", "npz", "mtx", "csv"],
        help="of the output, if not by its name",
    )
    sub.add_argument(
        "--solver", type=_solver_name, choices=SOLVERS, metavar="NAME", help=", ".join(SOLVERS)
    )
    sub.add_argument("--solver-tol", type=float, metavar="TOL", help="the Gramians' relative error")
    sub.add_argument("--alpha", type=float, help="Laguerre's scale")
    sub.add_argument("--terms", type=int, help="Laguerre's number of terms")
    sub.add_argument("--damping", type=float, help="Laguerre's damping")


def _solver_name(text: str) -> str:
    spellings = {name.replace("-", ""): name for name in SOLVERS} | {"sign": "sign-iteration"}
    return spellings.get(text.lower().replace("-", "").replace("_", ""), text)


def interval_of(options: argparse.Namespace) -> Interval | None:
    pieces = options.time or options.band
    if not pieces:
        return None
    ends = pieces[0] if len(pieces) == 1 else zip(*pieces, strict=True)
    return (jq.TimeInterval if options.time else jq.FrequencyBand)(*ends)


def solver_of(options: argparse.Namespace) -> Solver | None:
    series = {name: getattr(options, name) for name in ("alpha", "terms", "damping")}
    series = {name: value for name, value in series.items() if value is not None}
    kind = SOLVERS[options.solver or ("laguerre" if series else "auto")]
    if series and kind is not jq.Laguerre:
        raise OptionError(f"--{next(iter(series))} belongs to --solver laguerre; leave one out.")
    if kind is None and options.solver_tol is not None:
        raise OptionError("--solver-tol needs a solver; name one with --solver.")
    return kind and kind(**series, tol=options.solver_tol)


def names_of(options: argparse.Namespace) -> dict[str, Any]:
    names: dict[str, Any] = {}
    for item in options.name:
        role, equals, given = item.partition("=")
        if not equals or role in names:
            raise OptionError(f"--name {item}: write MATRIX=VARIABLE, once for each matrix.")
        values = [
            None if name.strip() in ("", "None", "none") else name.strip()
            for name in given.split(",")
        ]
        names[role] = values if len(values) > 1 else values[0]
    return names
