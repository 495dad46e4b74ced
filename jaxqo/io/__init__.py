"""Models in files and in other libraries.

`load` and `save` read and write models, `read_export` reads the matrices of a finite-element
program, and the `from_` and `to_` functions convert to and from other libraries.
"""

# Imports run one way: `tables`, `formats`, then `exports`, `loading` and `writers`, and last
# `files`. `interop` and `simulators` need none of them. The other modules here are shared by all.

from jaxqo.io.exports.export import Export
from jaxqo.io.exports.reader import read_export
from jaxqo.io.files import ModelFile, load, read, read_variables, save
from jaxqo.io.interop.control import from_control, to_control
from jaxqo.io.interop.layers import ComplexLayer, from_complex, to_complex
from jaxqo.io.interop.mechanical import second_order
from jaxqo.io.interop.pymor import from_pymor, to_pymor
from jaxqo.io.interop.scipy_signal import from_scipy, to_scipy
from jaxqo.io.spectra.table import read_spectrum

__all__ = [
    "ComplexLayer", "Export", "ModelFile", "from_complex", "from_control", "from_pymor",
    "from_scipy", "load", "read", "read_export", "read_spectrum", "read_variables", "save",
    "second_order", "to_complex", "to_control", "to_pymor", "to_scipy",
]  # fmt: skip
