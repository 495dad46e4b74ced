"""What a solver of your own needs to be a pytree."""

from jaxqo._support.arrays import precise
from jaxqo._support.tracing import assign, evolve, has_tracer, is_traced, pytree, static

__all__ = ["assign", "evolve", "has_tracer", "is_traced", "precise", "pytree", "static"]
