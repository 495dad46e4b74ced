"""Balanced truncation of linear systems with quadratic outputs, in time intervals and bands."""

import importlib
from typing import TYPE_CHECKING

from jaxqo import errors, sharding
from jaxqo.analysis.frequency import frequency_response
from jaxqo.analysis.norms import h2_error, h2_norm
from jaxqo.analysis.random.response import RandomResponse, random_response
from jaxqo.analysis.simulation import simulate
from jaxqo.analysis.vibration import natural_frequencies
from jaxqo.balancing.gramians import gramians
from jaxqo.balancing.lyapunov import solve_lyapunov
from jaxqo.balancing.results import Gramians, Info
from jaxqo.intervals import FrequencyBand, Spectrum, TimeInterval
from jaxqo.linalg.sparse.matrix import SparseMatrix
from jaxqo.models.damping import ModalDamping, Rayleigh
from jaxqo.models.quadratic import SumOfSquares
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.models.system import LQOSystem
from jaxqo.reduction.bounds import error_bound
from jaxqo.reduction.reduce import reduce, truncate
from jaxqo.reduction.results import Reduction
from jaxqo.solvers.adi.solver import ADI
from jaxqo.solvers.dense.solver import BartelsStewart, DenseSolver, SignIteration
from jaxqo.solvers.krylov.solver import RationalKrylov
from jaxqo.solvers.laguerre.solver import Laguerre
from jaxqo.solvers.quadrature.solver import Quadrature
from jaxqo.version import __version__

if TYPE_CHECKING:
    from jaxqo import benchmarks, io, optimize, parametric, plot
    from jaxqo.io import load, save
    from jaxqo.optimize import Refinement, Tuning, refine, tune
    from jaxqo.parametric import Parameter, ParametricSystem
    from jaxqo.substructures import Superelement, assemble, galerkin, superelement

__all__ = [
    "ADI", "BartelsStewart", "DenseSolver", "FrequencyBand", "Gramians", "Info", "LQOSystem",
    "Laguerre", "ModalDamping", "Parameter", "ParametricSystem", "Quadrature", "RandomResponse",
    "RationalKrylov", "Rayleigh", "Reduction", "Refinement", "SecondOrderSystem", "SignIteration",
    "SparseMatrix", "Spectrum", "SumOfSquares", "Superelement", "TimeInterval", "Tuning",
    "__version__", "assemble", "benchmarks", "error_bound", "errors", "frequency_response",
    "galerkin", "gramians", "h2_error", "h2_norm", "io", "load", "natural_frequencies", "optimize",
    "parametric", "plot", "random_response", "reduce", "refine", "save", "sharding", "simulate",
    "solve_lyapunov", "superelement", "truncate", "tune",
]  # fmt: skip

# These load on first use, so that a plain reduction does not wait for optax or the file readers.
_MODULES = ("benchmarks", "io", "optimize", "parametric", "plot")
_MEMBERS = dict.fromkeys(("load", "save"), "io")
_MEMBERS |= dict.fromkeys(("Refinement", "Tuning", "refine", "tune"), "optimize")
_MEMBERS |= dict.fromkeys(("Parameter", "ParametricSystem"), "parametric")
_MEMBERS |= dict.fromkeys(("Superelement", "assemble", "galerkin", "superelement"), "substructures")


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return importlib.import_module(f"jaxqo.{name}")
    if name in _MEMBERS:
        return getattr(importlib.import_module(f"jaxqo.{_MEMBERS[name]}"), name)
    raise AttributeError(f"module 'jaxqo' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
