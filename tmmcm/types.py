"""Type aliases shared across the package."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

PyTree = Any
LogDensity = Callable[..., Any]
HostArray = NDArray[np.floating[Any]]
AnyArray = Any  # NumPy's or JAX's; see `tmmcm.arrays`.
