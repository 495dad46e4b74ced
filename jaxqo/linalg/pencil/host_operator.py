"""A known sparse `Operator` in SciPy's terms, for loops that would cross to the host each step."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from jaxqo.linalg.pencil.layouts import cached_lu
from jaxqo.linalg.sparse.backends import HostLU
from jaxqo.linalg.sparse.keeper import KEEPERS
from jaxqo.linalg.sparse.matrix import on_host

_LARGEST_PARALLEL = 1_500_000  # Entries of A. Beyond, a few factors fill the cache.


class HostResolvent(NamedTuple):
    solve: Callable[[np.ndarray], np.ndarray]


class HostOperator:
    """`mass`, `unmass` and `factor` of an `Operator` with a `SparseLayout`, on NumPy arrays."""

    def __init__(self, operator: Any):
        self.pattern, self.E = operator.layout.pattern, on_host(operator.E)
        # SuperLU's plain solve is the quicker one.
        self.transposed = operator.transposed and not operator.is_symmetric()
        self.A_values = np.asarray(operator.A.values)
        identity = self.pattern.rows == self.pattern.columns
        self.E_values = np.asarray(
            identity if self.E is None else operator.E.values, self.A_values.dtype
        )
        # This spares hashing the matrix at each step, and leaves the cache to limit the memory.
        self.known: WeakValueDictionary[Any, HostLU] = WeakValueDictionary()

    def mass(self, X: np.ndarray) -> np.ndarray:
        return X if self.E is None else (self.E.T if self.transposed else self.E) @ X

    def unmass(self, X: np.ndarray) -> np.ndarray:
        return X if self.E is None else self.factor(1.0, 0.0).solve(X)

    def factor(self, shift: Any, step: float = 1.0) -> HostResolvent:
        lu = self._factors(shift, step)
        return HostResolvent(lambda X: lu.solve(X, self.transposed))

    def prepare(self, shifts: list[float]) -> None:
        """Factor at several real shifts side by side, as SuperLU itself uses one core."""
        missing = {shift for shift in shifts if (shift, 1.0) not in self.known}
        if len(missing) > 1 and len(self.A_values) < _LARGEST_PARALLEL:
            with ThreadPoolExecutor(KEEPERS) as pool:
                list(pool.map(self._factors, missing))

    def _factors(self, shift: Any, step: float = 1.0) -> HostLU:
        shift = np.asarray(shift).item()
        found = self.known.get((shift, step))
        found = found or cached_lu(self.pattern, shift * self.E_values - step * self.A_values)
        self.known[shift, step] = found
        return found
