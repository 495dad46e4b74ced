"""Parts of a larger model: `superelement` reduces one, and `assemble` joins several."""

from jaxqo.substructures.assembly import assemble
from jaxqo.substructures.congruence import galerkin
from jaxqo.substructures.synthesis import Superelement, superelement

__all__ = ["Superelement", "assemble", "galerkin", "superelement"]
