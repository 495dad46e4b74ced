"""Models in files and in other libraries."""

from jaxqo.io.convert import from_control, from_pymor, from_scipy, to_control, to_pymor, to_scipy
from jaxqo.io.exports.export import Export
from jaxqo.io.exports.reader import read_export
from jaxqo.io.files import ModelFile, load, read, read_variables, save
from jaxqo.io.layers import ComplexLayer, from_complex, to_complex
from jaxqo.io.mechanical import second_order

__all__ = [
    "ComplexLayer", "Export", "ModelFile", "from_complex", "from_control", "from_pymor",
    "from_scipy", "load", "read", "read_export", "read_variables", "save", "second_order",
    "to_complex", "to_control", "to_pymor", "to_scipy",
]  # fmt: skip
