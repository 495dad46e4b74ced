"""The points that an optimisation visited."""

import numpy as np

from jaxqo._support.tracing import pytree, static


@pytree
class History:
    """One entry for each point, in order; the first is the start. As a sequence, it is `loss`.

    Attributes:
        loss: The loss, infinite where there was no usable model.
        alpha: `α`, if it was tuned.
        damping: The damping, if it was tuned.
        lower: The lower ends, if the interval was tuned.
        upper: The upper ends, likewise.
        scanned: How many entries come before the descent.
    """

    loss: np.ndarray
    alpha: np.ndarray | None = None
    damping: np.ndarray | None = None
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    scanned: int = static(default=0)

    def __len__(self) -> int:
        return len(self.loss)

    def __getitem__(self, index: int | slice) -> np.ndarray:
        return self.loss[index]

    def __repr__(self) -> str:
        return f"History({len(self)} points, first={self.loss[0]:.3g}, best={self.loss.min():.3g})"
