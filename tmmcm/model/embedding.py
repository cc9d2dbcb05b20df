"""Between the free parameters, which a sampler sees, and all those that the model takes."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tmmcm.types import HostArray


class Embedding(NamedTuple):
    """A sampler sees a periodic parameter over one period that begins at `origin`, so that a peak
    on the user's bounds need not be cut in two. Points are rows here, as in `Layout`."""

    is_free: NDArray[np.bool_]
    is_periodic: NDArray[np.bool_]
    lower: HostArray  # The user's bounds, whose common value is that of a fixed parameter.
    upper: HostArray
    origin: HostArray

    def _wrap(self, full: Any, begin: HostArray) -> Any:
        if not self.is_periodic.any():
            return full
        xp = full.__array_namespace__()
        period = np.where(self.is_periodic, self.upper - self.lower, 1).astype(full.dtype)
        begin = np.where(self.is_periodic, begin, 0).astype(full.dtype)
        # Whole turns are taken off, so that a value already in range is not rounded.
        return xp.where(self.is_periodic, full - period * xp.floor((full - begin) / period), full)

    def expand(self, free: Any) -> Any:
        """From (..., free) to (..., all), within the user's bounds; for NumPy and JAX alike."""
        if not self.is_free.all():
            xp, source = free.__array_namespace__(), np.maximum(np.cumsum(self.is_free) - 1, 0)
            fixed = np.where(self.is_free, 0, self.lower).astype(free.dtype)
            free = xp.where(self.is_free, free[..., source], fixed)
        return self._wrap(free, self.lower)

    def restrict(self, full: HostArray) -> HostArray:
        """The inverse of `expand`."""
        return self._wrap(full, self.origin)[..., self.is_free]

    def free_bounds(self) -> tuple[HostArray, HostArray]:
        shift = np.subtract(
            self.origin, self.lower, out=np.zeros_like(self.lower), where=self.is_periodic
        )
        return (self.lower + shift)[self.is_free], (self.upper + shift)[self.is_free]
