"""What jaxqo raises and warns. Every error is a `ValueError` that names a cause and a remedy."""

import os
import sys
import warnings


class JaxqoError(ValueError):
    """Base class of jaxqo's errors."""


class ModelError(JaxqoError):
    """A matrix has the wrong shape, type or entries."""


class SingularMassError(ModelError):
    """`E` is singular in a way that cannot be handled, or the whole pencil is."""


class UnstableSystemError(ModelError):
    """The Gramians do not exist, because a pole is not stable."""

    pole: complex | None = None


class PrecisionError(JaxqoError):
    """The data does not fit the floating-point type in use."""


class IntervalError(JaxqoError):
    """An interval is empty, reversed or of the wrong kind."""


class OptionError(JaxqoError):
    """An order, a tolerance or another setting is not valid."""


class TooLargeError(JaxqoError):
    """The work would not fit in memory."""


class FileFormatError(JaxqoError):
    """A file cannot be read or written as a model."""


class JaxqoWarning(UserWarning):
    """Base class of jaxqo's warnings."""


class ConvergenceWarning(JaxqoWarning):
    """A computation missed its tolerance."""


class StabilityWarning(JaxqoWarning):
    """The reduced model is unstable."""


class AccuracyWarning(JaxqoWarning):
    """The reduced model is less accurate than its singular values suggest, or than asked for."""


class OrderWarning(JaxqoWarning):
    """The order is above the numerical rank, or cuts between equal singular values."""


def warn(message: str, category: type[JaxqoWarning] = JaxqoWarning) -> None:
    """Warn at the line of the user's code that called into jaxqo."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
