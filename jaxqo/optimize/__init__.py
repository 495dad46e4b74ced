"""Better reduced models by gradient: `tune` and `refine`, and the pure step under `tune`."""

from jaxqo.optimize.history import History
from jaxqo.optimize.objective import Objective, tune_step
from jaxqo.optimize.refinement import Refinement, refine
from jaxqo.optimize.tuning import Tuning, tune

__all__ = ["History", "Objective", "Refinement", "Tuning", "refine", "tune", "tune_step"]
