"""Balanced truncation of linear systems with quadratic outputs, in time intervals and bands."""

import importlib
from typing import Any

from jaxqo import benchmarks, errors, sharding
from jaxqo.analysis.bounds import error_bound
from jaxqo.analysis.frequency import frequency_response
from jaxqo.analysis.norms import h2_error, h2_norm
from jaxqo.analysis.simulation import simulate
from jaxqo.intervals import FrequencyBand, TimeInterval
from jaxqo.reduction.truncation import reduce, truncate
from jaxqo.results import Gramians, Info, Reduction
from jaxqo.solvers.adi import ADI
from jaxqo.solvers.dense import BartelsStewart, DenseSolver, SignIteration
from jaxqo.solvers.gramians import gramians
from jaxqo.solvers.laguerre import Laguerre
from jaxqo.solvers.lyapunov import solve_lyapunov
from jaxqo.solvers.quadrature import Quadrature
from jaxqo.solvers.rational_krylov import RationalKrylov
from jaxqo.system import LQOSystem
