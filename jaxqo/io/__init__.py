"""Models in files and in other libraries."""

from jaxqo.io.convert import from_control, from_pymor, from_scipy, to_control, to_pymor, to_scipy
from jaxqo.io.files import ModelFile, load, read, read_variables, save
from jaxqo.io.mechanical import second_order

__all__ = [
    "ModelFile", "from_control", "from_pymor", "from_scipy", "load", "read", "read_variables",
    "save", "second_order", "to_control", "to_pymor", "to_scipy",
]  # fmt: skip
