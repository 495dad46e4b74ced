"""Families of systems that depend on parameters, and one small model for a whole range of them."""

from jaxqo.parametric.expressions import Parameter
from jaxqo.parametric.family import ParametricSystem
from jaxqo.parametric.fitting import fit_terms
from jaxqo.parametric.results import FamilyInfo
from jaxqo.parametric.terms import Term

__all__ = ["FamilyInfo", "Parameter", "ParametricSystem", "Term", "fit_terms"]
