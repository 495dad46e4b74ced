"""How the lower layers recognise parameters and families, which `parametric/` defines."""

import abc
from typing import Any

import jax

from jaxqo.errors import ModelError


class Symbolic:
    """A `Parameter`, or an expression in parameters. It has no value until a family is called."""


class Family(abc.ABC):
    """A `ParametricSystem`."""

    @abc.abstractmethod
    def _reduced(self, interval: Any, balancing: dict[str, Any], truncating: dict[str, Any]) -> Any:
        """What `reduce` gives, for the keywords of `Options.checked` and `Options.truncating`."""


def is_symbolic(*values: object) -> bool:
    """Whether any value is an expression, or holds one as a damping law may."""
    leaves = jax.tree.leaves(values, is_leaf=lambda node: isinstance(node, Symbolic))
    return any(isinstance(leaf, Symbolic) for leaf in leaves)


def refuse_symbolic(*values: object) -> None:
    """Raise if a plain system is given an expression in parameters."""
    if is_symbolic(*values):
        raise ModelError(
            "A matrix or a coefficient depends on a Parameter. Build a family with "
            "ParametricSystem(LQOSystem, ...) or ParametricSystem(SecondOrderSystem, ...)."
        )
