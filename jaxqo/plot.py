"""Figures, on matplotlib. Each function draws on `ax`, or on new axes, and returns them.

Where a function takes `roms`, that is a reduced model, a result that holds one, or a dictionary of
those by label. A response that is already computed can stand in for any model.
"""

from jaxqo.reporting.families import error_over_box
from jaxqo.reporting.plot import (
    frequency_error,
    frequency_response,
    gramian_decay,
    history,
    output,
    output_error,
    poles,
    singular_values,
)
from jaxqo.reporting.spectra import cumulative_rms, response_density, spectrum

__all__ = [
    "cumulative_rms",
    "error_over_box",
    "frequency_error",
    "frequency_response",
    "gramian_decay",
    "history",
    "output",
    "output_error",
    "poles",
    "response_density",
    "singular_values",
    "spectrum",
]
