"""Sparse matrices, and the back ends that factor them on the host."""

from jaxqo.linalg.sparse.matrix import SparseMatrix

__all__ = ["SparseMatrix"]
