"""An array's type says which namespace works on it."""

from typing import Any

import numpy as np

from tmmcm.arrays.host import Host
from tmmcm.arrays.traced import Traced

_HOST, _TRACED = Host(), Traced()
_ON_HOST = np.ndarray, np.generic, float, int


def namespace(array: Any) -> Any:
    return _HOST if isinstance(array, _ON_HOST) else _TRACED
